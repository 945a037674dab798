"""Choosing a block's modes and quantizer. This only tunes the rate: the ledger charges whatever is chosen.

A mode gains I(symbol; Bob) − I(symbol; Eve). Modes are taken in order of gain, as far as that raises the expected key
after the overhead of reconciliation and the security margin.
"""

import math
from dataclasses import dataclass

import numpy as np
from scipy.special import ndtri

from proto.arrays import Floats, Ints, Mask
from proto.reconcile.quantizer import MAX_LEVELS, MAX_MODES, Quantizer

# Planes finer than Bob's noise are uniform to him and to Eve alike: sending them outright costs no key, and
# removes the loss of quantizing.
_STEP_SIGMAS = 0.25
_EVEN_REACH = 8  # standard deviations that even cells cover at least
_EPSILON_LOG2 = 64
_FIXED_BITS = 160  # tags, labels, requests and digests of one block
_QUANTILES = ndtri(0.5 + (np.arange(12) + 0.5) / 24)


@dataclass(frozen=True)
class Choice:
    """Which candidate modes to keep, their quantizer (None if no mode pays), and the key to expect."""

    keep: Mask
    quantizer: Quantizer | None
    bits_per_row: float


def choose(
    correlation: Floats,
    rows: int,
    eve_correlation: float,
    min_step: Floats | None = None,
    fresh: Floats | float = 1.0,
) -> Choice:
    """Pick modes, levels and width for a block, from each candidate's Alice-Bob correlation.

    No cell of a mode is narrower than its `min_step`, and `fresh` is its innovation's standard deviation. The key
    is an estimate for planning: the ledger computes the real one.
    """
    correlation = np.asarray(correlation, dtype=np.float64)
    steps = np.zeros(correlation.shape) if min_step is None else np.asarray(min_step, dtype=np.float64)
    if (
        correlation.ndim != 1
        or steps.shape != correlation.shape
        or not np.isfinite(correlation + steps).all()
    ):
        raise ValueError("each candidate mode needs one finite correlation, and one finite step if any has")
    if rows < 1 or not 0 <= eve_correlation <= 1:
        raise ValueError("a block needs at least one row, and Eve's correlation must be from 0 to 1")
    keep = np.zeros(len(correlation), dtype=np.bool_)
    sigma = np.sqrt(1 - correlation.clip(0, 1) ** 2).clip(1e-9)
    eve_sigma = (math.sqrt(1 - eve_correlation**2) * fresh * np.ones(len(sigma))).clip(1e-9)
    useful = sigma < 0.95 * eve_sigma
    if not (sigma < eve_sigma).any():
        return Choice(keep, None, 0.0)

    width_percent = _width_percent(rows, sigma[useful] if useful.any() else sigma)
    width = width_percent / 100
    levels = _levels(sigma, width, steps)
    gains = _information_bits(sigma, levels, width) - _information_bits(eve_sigma, levels, width)
    order = np.argsort(-gains, kind="stable")[:MAX_MODES]
    values = rows * np.arange(1, len(order) + 1)
    # Fitted to what reconciliation discloses beyond the conditional entropy, from 100 to 100,000 values.
    key_bits = rows * np.cumsum(gains[order]) - 0.025 * values - 3.3 * np.sqrt(values)
    key_bits -= _margin_bits(values, eve_correlation) - 2 * _EPSILON_LOG2
    if key_bits.max() <= 0:
        return Choice(keep, None, 0.0)
    keep[order[: key_bits.argmax() + 1]] = True
    bits_per_row = float(key_bits.max() - 2 * _EPSILON_LOG2 - _FIXED_BITS) / rows
    return Choice(keep, Quantizer(tuple(levels[keep]), width_percent), bits_per_row)


def even_quantizer(step: Floats, correlation: Floats) -> Quantizer | None:
    """One cell for each value of a single mode that comes in discrete `step`s; None if those are too fine to help."""
    if len(step) > 1:
        return None
    if step[0] < max(_STEP_SIGMAS * math.sqrt(1 - correlation[0] ** 2), _EVEN_REACH / MAX_LEVELS):
        return None
    return Quantizer((1 << max(2, math.ceil(math.log2(_EVEN_REACH / step[0]))),), 100, even=True)


def _width_percent(rows: int, sigma: Floats) -> int:
    """Equally likely cells (100) need the least Rényi margin; even ones leave the fewest planes to code."""
    extra = np.interp(math.log10(rows * len(sigma)), [2, 3, 4, 5], [15, 25, 45, 65])
    strength = np.clip(-np.log2(sigma).mean() / 2, 0.4, 1)
    return 100 + 5 * round(float(extra * strength) / 5)


def _levels(sigma: Floats, width: float, min_step: Floats) -> Ints:
    """Levels that give every mode the same step in units of Bob's σ, so that the modes' planes are alike."""
    span = width * math.sqrt(2 * math.pi)  # levels times the central step
    wanted = span / (_STEP_SIGMAS * sigma)
    most = np.floor(span / min_step.clip(span / (MAX_LEVELS + 0.5))).clip(2)
    if (wanted > 1.3 * most).any():
        wanted /= 2  # one plane fewer for all costs less than modes that are out of step
    # With few levels, a top plane that is partly empty wastes more than a step that is a little off.
    wanted = np.where(wanted < 40, 2 ** np.ceil(np.log2(wanted) - 0.3), wanted.round())
    return np.asarray(np.minimum(wanted, most), dtype=np.int64)


def _information_bits(sigma: Floats, levels: Ints, width: float) -> Floats:
    """The approximate I(symbol; y) of each mode, for an observation y that leaves a deviation of `sigma`."""
    steps = (width * math.sqrt(2 * math.pi) / levels[:, None] * np.exp(0.5 * (_QUANTILES / width) ** 2)).clip(
        0, 2.5
    )

    def entropy(spread: Floats) -> Floats:
        # Narrow cells add uniform noise; wide ones are uncertain only near their edges.
        return np.minimum(0.5 * np.log2(2 * math.pi * math.e * (spread**2 + 1 / 12)), 2.6 * spread)

    bits = (entropy(1 / steps) - entropy(sigma[:, None] / steps)).mean(axis=1)
    return np.asarray(np.minimum(bits, np.log2(levels)))


def _margin_bits(values: Ints, eve_correlation: float) -> Floats:
    """The approximate cost of the security margin and the Rényi penalties together, at the best α."""
    penalty_per_order = values * (eve_correlation**2 + 0.05) / (2 * math.log(2))
    alpha_less_one = np.sqrt(_EPSILON_LOG2 / penalty_per_order).clip(0, 1)
    return np.asarray(penalty_per_order * alpha_less_one + _EPSILON_LOG2 * (1 + 1 / alpha_less_one))
