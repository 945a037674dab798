"""Estimating the entropy of a quantizer's bits, as the length of the code that Eve's predictions give them.

For each column, stepwise linear regression predicts the level's mean and spread. Logistic regression turns those, and
counts of what followed the same context, into a probability p for each bit. The estimate is −Σ log₂ p.

It is an attack, not a bound. The predictors are fitted to the very bits that they code, so chance makes the code
shorter and never longer.
"""

import math
from typing import NamedTuple

import numpy as np
from scipy.special import chdtri, expit, gammaln, logit, xlogy

from alice_bob.compare.quantizers import Quantized
from alice_bob.compare.regressors import Regressors, mean_by
from proto.arrays import Bits, Floats, Ints

_FALSE_ALARM = 0.01  # the probability that a useless regressor is taken
_SIGNIFICANT = chdtri(1, _FALSE_ALARM)
_ROWS_PER_REGRESSOR = 8
_NEWTON_STEPS = 8
# The recent count covers 4 bits, and each count starts from a prior that weighs as much as 2.
_LATEST, _PRIOR = 4, 2


def _stepwise_fit(regressors: Floats, target: Floats) -> Floats:
    """The least-squares fit of `target` (rows,), by forward selection from `regressors` (regressors, rows)."""
    regressors = regressors - regressors.mean(axis=1, keepdims=True)
    centred = target - target.mean()
    gram, moments, unexplained = regressors @ regressors.T, regressors @ centred, centred @ centred
    powers, floor = gram.diagonal().copy(), 1e-8 * gram.diagonal() + 1e-12
    chosen: list[int] = []
    factor = np.zeros((0, len(gram)))  # the Cholesky factor of those chosen so far
    while len(chosen) < len(target) // _ROWS_PER_REGRESSOR:
        gains = np.where(powers > floor, moments**2 / np.maximum(powers, floor), 0)
        best = int(gains.argmax())
        if gains[best] * len(target) <= _SIGNIFICANT * unexplained or unexplained < 1e-9:
            break
        new = (gram[best] - factor[:, best] @ factor) / math.sqrt(powers[best])
        moments = moments - new * moments[best] / math.sqrt(powers[best])
        powers, unexplained = powers - new**2, unexplained - gains[best]
        chosen.append(best)
        factor = np.vstack([factor, new])
    weights = np.linalg.solve(gram[np.ix_(chosen, chosen)], regressors[chosen] @ centred)
    return np.asarray(target.mean() + weights @ regressors[chosen])


def _logistic_nats(log_odds: Floats, features: Floats, bits: Bits) -> float:
    """The code length of `bits` under logistic regression on `features` (n, rows), with the offset `log_odds`."""

    def nats(weights: Floats) -> float:
        return float(np.logaddexp(0, (1 - 2.0 * bits) * (log_odds + weights @ features)).sum())

    weights = np.zeros(len(features))
    shortest = baseline = nats(weights)
    for _ in range(_NEWTON_STEPS):
        probability = expit(log_odds + weights @ features)
        curvature = (features * probability * (1 - probability)) @ features.T
        step = np.linalg.lstsq(curvature, features @ (bits - probability), rcond=1e-9)[0]
        while (length := nats(weights + step)) > shortest and np.abs(step).max() > 1e-6:
            step /= 4
        weights, gain, shortest = weights + step, shortest - length, min(length, shortest)
        if gain < 0.5:
            break
    # A likelihood-ratio test: each useless feature saves half a nat, which would add up over many short columns.
    return shortest if 2 * (baseline - shortest) > chdtri(len(features), _FALSE_ALARM) else baseline


def _context_log_odds(labels: Ints, bits: Bits, share: Floats) -> Floats:
    """Each bit's log odds from counts of the earlier bits with its label: all, and the latest. Shape (2, rows)."""
    order = labels.argsort(kind="stable")
    first = np.searchsorted(labels[order], labels[order])
    place, ones = np.arange(len(bits)), np.cumsum(bits[order], dtype=np.int64) - bits[order]
    probability = np.empty((2, len(bits)))
    for row, start in zip(probability, (first, np.maximum(first, place - _LATEST)), strict=True):
        row[order] = (ones - ones[start] + _PRIOR * share[order]) / (place - start + _PRIOR)
    return np.asarray(logit(probability))


class _Prediction(NamedTuple):
    """The predicted distribution of one column's kept levels."""

    mean: Floats
    spread: Floats
    contexts: list[Ints]


def _bit_nats(bits: Bits, context: Ints, levels: Floats, prediction: _Prediction) -> float:
    """The code length of one bit of each symbol, given its higher bits, which `context` numbers."""
    share = mean_by(context, bits.astype(np.float64))
    uncertain = (share > 0) & (share < 1)
    if not uncertain.any():
        return 0.0

    def contrast(values: Floats) -> Floats:
        """Their mean where the bit is 1, less that where it is 0, in each row's context."""
        covariance = mean_by(context, values * (bits - share))
        return np.asarray(covariance[uncertain] / (share * (1 - share))[uncertain])

    # Under a Gaussian prediction the log odds are linear in `ratio`. The other features allow for other distributions.
    first, second = contrast(levels), contrast(levels**2)
    mean, variance = prediction.mean[uncertain], prediction.spread[uncertain] ** 2
    ratio = (first * mean - second / 2) / variance
    features = [ratio, np.arcsinh(ratio), second / variance, second, first]
    log_odds = logit(share[uncertain])
    for history in prediction.contexts:
        labels = history * (context.max() + 1) + context
        features.extend(_context_log_odds(labels[uncertain], bits[uncertain], share[uncertain]) - log_odds)
    return _logistic_nats(log_odds, np.array(features), bits[uncertain])


def _histogram_nats(symbols: Ints) -> float:
    """What knowing each symbol's exact count saves, beyond its frequency. A quantizer that ranks fixes the counts."""

    def beyond(counts: Ints) -> float:
        return float(np.sum(gammaln(counts + 1) - xlogy(counts, counts) + counts))

    return beyond(np.bincount(symbols)) - beyond(np.array([len(symbols)]))


def code_bits(quantized: Quantized, lists: bool = False) -> float:
    """The code length of Alice's kept bits to an Eve who has her own levels, and may have the lists of drops."""
    if not quantized.kept.any():
        return 0.0
    regressors, total = Regressors(quantized, lists), 0.0
    residuals = np.zeros(regressors.kept.shape)
    for column in np.flatnonzero(regressors.kept.any(axis=1)).tolist():
        rows = regressors.kept[column]
        levels, context = regressors.levels[column, rows], np.zeros(rows.sum(), np.int64)
        mean = _stepwise_fit(regressors.of_level(column), levels)
        residuals[column, rows] = np.abs(regressors.centroids[column, rows] - mean)
        errors = np.abs(levels - mean)
        spread = _stepwise_fit(regressors.of_spread(column, residuals), errors).clip(
            errors.mean() / 10 + 1e-3
        )
        prediction, nats = _Prediction(mean, spread, regressors.contexts(column)), 0.0
        for bits in regressors.bits[column][:, rows]:
            nats += _bit_nats(bits, context, levels, prediction)
            context = 2 * context + bits
        total += max(0, nats - _histogram_nats(context))
    return total / math.log(2)


def bits_left(quantized: Quantized) -> float:
    """The code length of Alice's kept bits once Eve also has all that the quantizer published."""
    if quantized.selectors is None:
        return code_bits(quantized, lists=True)
    # Later selectors depend on a symbol in ways that are hard to model. H(X | S) = H(X, S) − H(S) needs
    # only the past, as a selector is the next finer bit of its level.
    selectors, depths = quantized.selectors, quantized.depths
    finer = np.insert(quantized.bits[0], np.cumsum(depths), selectors, axis=1)
    both = quantized._replace(bits=[finer], depths=depths + 1)
    levels = [selectors.astype(np.float64), *quantized.levels[1:]]
    alone = quantized._replace(bits=[selectors], levels=levels, depths=np.ones_like(depths))
    return max(0, code_bits(both) - code_bits(alone))
