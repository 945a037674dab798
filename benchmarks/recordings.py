"""Whether each recording's key survives a predictor that is not shipped: python -m benchmarks.recordings FOLDER

FOLDER holds folders with alice.* and bob.*, or both.mat. Boosted trees on a linear fit code the keyed symbols from
Alice's earlier rows and the row's earlier modes, out of fold. `spare` is that code less all that was disclosed, less
the key. The key stands if it is not negative. Needs the `bench` extra.
"""

import argparse
from itertools import groupby, product
from pathlib import Path

import numpy as np
from scipy.signal import lfilter
from scipy.special import expit
from sklearn.ensemble import HistGradientBoostingClassifier, HistGradientBoostingRegressor
from sklearn.linear_model import GammaRegressor

from alice_bob.distillation import distill_recordings
from alice_bob.recordings import read_pair
from proto.eve.wiretap import Wiretap
from proto.offer.block import read_offer
from proto.session.events import BlockDone, Offered, Send
from proto.settings import Settings
from proto.wire.messages import Offer

FOLDS, STRETCHES, SPANS = 5, 40, (2, 5, 15, 50, 200)  # a fold is every fifth stretch of the recording
TREES = {"max_iter": 70, "max_leaf_nodes": 12, "min_samples_leaf": 60, "max_features": 0.4}
TREES |= {"learning_rate": 0.06, "early_stopping": False, "random_state": 0}
# The logistic laws that are mixed, as (shift, width) in mean absolute errors.
SHAPES = [(0, 0.1), (0, 0.7), (0, 1.2), (0, 3), (0, 10), *product((-2, -1, -0.4, 0, 0.4, 1, 2), [0.35])]
STEPS = np.arange(-6, 7)  # the whole values around a forecast that the classifier chooses among


def offered_blocks(outputs):
    """(Offered, Block, BlockDone) for each block that Alice offered."""
    wiretap, offered, block = Wiretap(), None, None
    for output in outputs:
        heard = wiretap.hear("alice", output.frame) if isinstance(output, Send) else None
        if isinstance(output, Offered):
            offered = output
        elif heard and isinstance(heard.message, Offer):
            count = len(offered.soundings)
            block, _ = read_offer(heard.message, offered.model, count, Settings(), heard.frame.version)
            assert np.array_equal(block.quantizer.quantize(block.cut(offered.values)), offered.symbols)
        elif isinstance(output, BlockDone) and block:
            yield offered, block, output
            block = None


def lagged(values, lag):
    return lfilter([0] * lag + [1], [1], values, axis=0)


def fading(values, span):
    """For each row, a mean of the rows before it."""
    total, weight = (lfilter([0, 1], [1, 1 / span - 1], x, axis=0) for x in (values, np.ones_like(values)))
    return total / (weight + 1e-9)


def out_of_fold(learner, features, target, folds):
    guesses = np.empty(len(target))
    for held in (folds == fold for fold in range(FOLDS)):
        fit = learner.fit(features[~held], target[~held])
        guesses[held] = getattr(fit, "decision_function", fit.predict)(features[held])
    return guesses


def linear_means(values):
    """Robust ridge fits. Each leaves out a stretch and the rows that lag it, and trusts nearby rows most."""
    rows, means = np.arange(len(values)), np.empty(values.shape)
    lags = [lagged(values, lag) for lag in range(1, 13 if len(rows) > 1000 else 3)]
    own = np.stack([*lags, *(fading(values, span) for span in SPANS)], axis=2)
    shared = np.hstack([*lags[: 1 + (len(rows) > 1000)], fading(values, 15), np.ones((len(rows), 1))])
    changes = np.abs(values - lags[0]).mean(axis=1)
    steady = 1 / (changes + fading(changes, 5) + 0.3 * changes.mean())
    for mode, held in product(range(values.shape[1]), np.array_split(rows, STRETCHES)):
        columns = np.hstack([own[:, mode], values[:, :mode], shared])
        weights = steady / steady.mean() * (0.1 + np.exp(-np.abs(rows - held.mean()) / 600))
        weights[held[0] : held[-1] + 1 + len(lags)] = 0
        gram = (columns.T * weights) @ columns + 4 * changes.mean() ** 2 * np.eye(columns.shape[1])
        means[held, mode] = columns[held] @ np.linalg.solve(gram, (weights * values[:, mode]) @ columns)
    return means


def features_of(values, means, unit):
    """Signs of each error's size, and all features. Both have a line for each value."""
    errors, modes = (values - means) / unit, values.shape[1]
    sizes, last = np.abs(errors), lagged(values, 1)
    recent = [fading(sizes, span) for span in (1, *SPANS)]
    signs = [np.log(0.1 + each) for each in recent]
    signs += [np.tanh(means - fading(values, 50)), np.tanh(last - fading(values, 5)), np.tanh(means / 2)]
    rest = [means, last, means - last, *(lagged(errors, lag) for lag in (1, 2, 3)), fading(errors, 15)]
    rest += [lagged(values, lag) - last for lag in (2, 3, 4, 6)] + [fading(values, s) - means for s in SPANS]
    if modes > 1:
        before, whole = np.cumsum(sizes, axis=1) - sizes, [x.mean(axis=1, keepdims=True) for x in recent]
        signs += [np.log(0.1 + each) for each in (*whole, (before + whole[1]) / np.arange(1, modes + 1))]
        signs += [np.log(0.3 + lagged(sizes.T, 1).T), *np.eye(modes)]
        for mode in range(min(modes, 8)):
            rest += [last[:, [mode]], *(x[:, [mode]] * (np.arange(modes) > mode) for x in (values, errors))]
    table = np.stack([np.broadcast_to(each, values.shape).ravel() for each in signs + rest], axis=1)
    return table[:, : len(signs)], table


def fitted_law(values, folds):
    """The signs, each value's mean and scale, and the distribution function, for points (values, any)."""
    means = linear_means(values)
    unit = np.broadcast_to(np.abs(values - means).mean(axis=0), values.shape)
    signs, features = features_of(values, means, unit)
    values, linear, unit = values.ravel(), means.ravel(), unit.ravel()
    rough = unit * out_of_fold(GammaRegressor(alpha=1e-3), signs, abs(values - linear) / unit + 0.01, folds)
    features, errors = np.column_stack([features, rough / unit]), ((values - linear) / rough).clip(-4, 4)
    mean = linear + rough * out_of_fold(HistGradientBoostingRegressor(**TREES), features, errors, folds)
    sizes = (np.abs(values - mean) / rough).clip(0.02, 8)
    scale = rough * out_of_fold(HistGradientBoostingRegressor(loss="gamma", **TREES), features, sizes, folds)
    laws = list(product([(linear, rough), (mean, scale)], SHAPES))

    def below(points):
        return np.stack([expit(((points.T - at) / size - shift) / w) for (at, size), (shift, w) in laws]).T

    each = np.diff(below(values[:, None] + 0.05 * unit[:, None] * [-1, 1]), axis=1)[:, 0] + 1e-12
    weights = np.ones((FOLDS, len(laws)))
    for fold in range(FOLDS):
        seen = each[folds != fold]
        for _ in range(60):  # expectation maximization
            weights[fold] *= (1 / (seen @ weights[fold])) @ seen / len(seen)
    return signs, mean, scale, lambda points: np.einsum("vpl,vl->vp", below(points), weights[folds])


def whole_masses(whole, folds, cells, signs, mean, scale, below):
    """For one mode of whole numbers. A classifier shares out again the mass of those nearest the forecast."""
    near = np.rint(mean[:, None]) + STEPS
    prior, hit = np.diff(below(np.hstack([near - 0.5, near[:, -1:] + 0.5]))) + 1e-12, near == whole
    # How often each reading has come lately, against how often it was forecast: radios favour some.
    places, tallies = (near - near.min()).astype(int), np.zeros((2, len(near), int(np.ptp(near)) + 1))
    np.put_along_axis(tallies, places[None], np.stack([hit, prior]), axis=2)
    own = [near, (near - mean[:, None]) / scale[:, None], *(near - lagged(whole, lag) for lag in (1, 2, 3))]
    for span in (5, 30, 300, 3000):
        came, due = (np.take_along_axis(lfilter([0, 1], [1, 1 / span - 1], x, 0), places, 1) for x in tallies)
        own.append((came + 3) / (due + 3))
    own.append(prior * own[-1] / (prior * own[-1]).sum(axis=1, keepdims=True))
    table = np.column_stack([*(each.ravel() for each in own), signs.repeat(len(STEPS), axis=0)])
    learner = HistGradientBoostingClassifier(**TREES | {"learning_rate": 0.15, "max_leaf_nodes": 20})
    odds = expit(out_of_fold(learner, table, hit.ravel(), folds.repeat(len(STEPS)))).reshape(near.shape)
    moved = (0.6 * odds / odds.sum(axis=1)[:, None] + 0.4 * own[-1]) * prior.sum(axis=1)[:, None] - prior
    inside = (cells[:, :1] <= near) & (near < cells[:, 1:])
    return np.diff(below(np.ceil(cells) - 0.5))[:, 0] + (moved * inside).sum(axis=1)


def code_bits(blocks):
    """The code length of each block's keyed symbols. The blocks follow each other, under one model."""
    values, step = np.concatenate([offered.values for offered, _, _ in blocks]), blocks[0][0].model.lattice
    starts = np.cumsum([0, *(len(offered.values) for offered, _, _ in blocks)])[:-1]
    cells = np.tile([-np.inf, np.inf], (*values.shape, 1))  # a value that is not keyed costs nothing
    for start, (offered, block, _) in zip(starts, blocks, strict=True):
        edges = np.stack(block.quantizer.cells(offered.symbols), axis=2) * block.scale[:, None]
        cells[np.ix_(start + np.flatnonzero(block.rows), block.modes)] = edges
    folds = (np.arange(len(values)) * STRETCHES // len(values) % FOLDS).repeat(values.shape[1])
    cells, (signs, mean, scale, below) = cells.reshape(-1, 2), fitted_law(values, folds)
    masses, zero = np.diff(below(cells)), values[0]
    if len(step) == 1 and step[0] and np.allclose(whole := (values - zero) / step, whole.round(), atol=0.05):
        law = signs, (mean - zero) / step, scale / step, lambda points: below(zero + step * points)
        masses = whole_masses(whole.round(), folds, (cells - zero) / step, *law)
    return np.add.reduceat(-np.log2(masses + 1e-12).reshape(values.shape).sum(axis=1), starts)


def report(folder):
    first, outputs, figures = min(folder.glob("alice.*"), default=None), [], []
    pair = read_pair(first, first.with_stem("bob")) if first else read_pair(folder / "both.mat", None)
    result = distill_recordings(*pair, None, Settings(), outputs.append)
    line = f"{result.soundings} | {result.key_bits} | {result.summary['bits_per_sounding']:.2f}"
    if not result.key_bits:
        return f"{line} | no key, because {result.reason}"
    blocks = sorted(offered_blocks(outputs), key=lambda each: id(each[0].model))
    for group in (list(group) for _, group in groupby(blocks, lambda each: each[0].model)):
        for bits, (_, _, done) in zip(code_bits(group), group, strict=True):
            ledger = done.ledger
            figures.append((bits, ledger.entropy - ledger.shortfall, ledger.disclosed_bits, done.key_bits))
    trees, credited, disclosed, key = np.array([each for each in figures if each[-1]]).T
    spare = trees - disclosed - key
    line += f" | {trees.sum():.0f} | {credited.sum():.0f} | {disclosed.sum():.0f} | {spare.sum():+.0f}"
    return f"{line} | {'yes' if spare.sum() >= 0 else 'NO'}, in {np.sum(spare >= 0)} of {len(spare)} blocks"


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    root = parser.parse_args().folder
    folders = sorted({file.parent for name in ("alice.*", "both.mat") for file in root.rglob(name)})
    if not folders:
        parser.error(f"{root} holds no alice.* or both.mat")
    print("recording | soundings | key | per sounding | trees' code | ledger's | disclosed | spare | stands")
    for folder in folders:
        print(folder.name, report(folder), sep=" | ", flush=True)


if __name__ == "__main__":
    main()
