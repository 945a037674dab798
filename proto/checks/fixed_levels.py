"""The check for one value per sounding that only picks among fixed levels.

A radio that stands still, but hops among channels or switches antennas, reads one fixed level on each. The order is
public, so Eve learns every level from the calibration. If the recording does not name the channels, such a series looks
like fast fading: it has no memory. But fading has a smooth histogram with one peak, and fixed levels make lumps.

The histogram is compared with the best fit that has one peak, which finds a few levels, and with the best whose
logarithm is a quartic, which finds many. The statistic is the Poisson deviance, about χ² for a fit that is right.
"""

import numpy as np
from scipy.special import kl_div

from proto.arrays import Floats, Mask
from proto.checks.window import Window, double_precision

FIXED_LEVELS_REASON = (
    "the values jump among a few fixed levels with no memory, as when a still radio hops channels in a public order; "
    "if it does move, log the channel of each packet"
)

_MIN_SOUNDINGS = 100
_MAX_MEMORY = 0.3  # the correlation of neighbours, under which a series counts as having none
_BINS_PER_DEVIATION = 12
_TAIL = 0.01  # of the values at each end, which are left out
_SIGNIFICANT = 6.0  # standard errors of the χ²
_MISFIT = 0.04  # deviance per value that a quartic may leave of a smooth histogram; Laplace's leaves 0.02
_DEGREE, _FIT_ROUNDS = 4, 20


def fixed_levels(window: Window) -> Mask:
    normalization, count = window.model.normalization, len(window.soundings)
    if normalization.size > 1 or count < _MIN_SOUNDINGS:
        return np.zeros(count, dtype=bool)
    values = normalization.vectors(double_precision(window.soundings))[:, 0]
    values = values - np.median(values)
    centred = values - values.mean()
    has_memory = centred[1:] @ centred[:-1] >= _MAX_MEMORY * (centred @ centred)
    return np.full(count, not has_memory and _is_lumpy(_histogram(values)))


def _histogram(values: Floats) -> Floats:
    """Of values about their median. If they come in steps, as whole decibels do, each bin holds as many steps."""
    low, high = np.quantile(values, [_TAIL, 1 - _TAIL], method="nearest")
    values = values[(values >= low) & (values <= high)]
    if low == high:
        return np.array([float(len(values))])
    width = values.std() / _BINS_PER_DEVIATION
    step = float(np.diff(np.unique(values)).min())
    bins = np.rint((values - low) / step) // max(1, round(width / step))
    # The last bin may hold fewer steps than the others.
    counts = np.bincount(bins.astype(np.int64)).astype(float)
    return counts[:-1] if round(width / step) > 1 else counts


def _is_lumpy(counts: Floats) -> bool:
    def excess_deviance(fit: Floats) -> float:
        return float(2 * kl_div(counts, fit).sum() - len(counts) - _SIGNIFICANT * np.sqrt(2 * len(counts)))

    one_peak = min(excess_deviance(_one_peak(counts, peak)) for peak in range(len(counts)))
    return one_peak > 0 or (
        len(counts) > _DEGREE + 1 and excess_deviance(_quartic(counts)) > _MISFIT * counts.sum()
    )


def _one_peak(counts: Floats, peak: int) -> Floats:
    """The likeliest means that rise up to bin `peak`, and fall from there."""
    from scipy.optimize import isotonic_regression  # slow to import, and few channels need it

    rising = isotonic_regression(counts[:peak]).x if peak else counts[:0]
    return np.concatenate([rising, isotonic_regression(counts[peak:], increasing=False).x])


def _quartic(counts: Floats) -> Floats:
    """Poisson regression on the powers of the bin's number, by iteratively reweighted least squares."""
    design = np.polynomial.legendre.legvander(np.linspace(-1, 1, len(counts)), _DEGREE)
    fit = (counts + counts.mean()) / 2
    for _ in range(_FIT_ROUNDS):
        root = np.sqrt(fit)
        coefficients = np.linalg.lstsq(design * root[:, None], (np.log(fit) + counts / fit - 1) * root)[0]
        fit = np.exp((design @ coefficients).clip(-20, 20))
    return np.asarray(fit)
