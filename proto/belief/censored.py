"""Gaussian statistics of interval-censored values, which are known only to lie in a cell from a to b.

For N(0, 1), with density φ and P = Φ(b) − Φ(a):

    mean = (φ(a) − φ(b))/P,    variance = 1 + (a·φ(a) − b·φ(b))/P − mean²
"""

import numpy as np
from scipy.special import ndtr

from proto.arrays import Floats
from proto.reconcile.belief import MAX_TAIL, TAIL_SHARES, TAIL_WIDTHS

_MAX_SIGMAS = 30  # stands in for an infinite edge
_MIN_PROBABILITY = 1e-100  # of a cell, for the formulas to be numerically safe
_OUTLIER_PROBABILITY = 1e-6  # added to each cell's, so that one outlier does not decide a fit
# The grid that `fit_tail` searches.
_TAIL_PROBABILITIES = np.array([0, 0.01, 0.02, 0.04, 0.07, 0.1, 0.15, 0.22, MAX_TAIL])
_VARIANCE_FACTORS = np.geomspace(0.1, 3, 25)


def truncated_moments(low: Floats, high: Floats) -> tuple[Floats, Floats]:
    """The mean and variance of N(0, 1) truncated to each cell. Far out in a tail, they are the nearer edge and 0."""
    # Cells are mirrored into the lower tail, where Φ keeps its precision.
    sign = np.where(low > 0, -1.0, 1.0)
    low, high = np.minimum(sign * low, sign * high), np.maximum(sign * low, sign * high)
    a, b = low.clip(-_MAX_SIGMAS, _MAX_SIGMAS), high.clip(-_MAX_SIGMAS, _MAX_SIGMAS)
    probability = ndtr(b) - ndtr(a)
    safe = probability > _MIN_PROBABILITY
    density_a, density_b = (
        np.exp(-(edge**2) / 2) / np.sqrt(2 * np.pi) / np.where(safe, probability, 1) for edge in (a, b)
    )
    mean = np.where(safe, density_a - density_b, high.clip(max=0))
    variance = np.where(safe, 1 + a * density_a - b * density_b - mean**2, 0)
    return sign * mean, variance.clip(0, 1)


def fit_tail(low: Floats, high: Floats) -> tuple[float, float]:
    """The maximum-likelihood `Belief.tail`, and factor on the variance, of standardized errors in these cells.

    An error is Gaussian, but with probability `tail` it is wider by one of `TAIL_WIDTHS`, chosen by `TAIL_SHARES`.
    """
    low, high = np.where(low > 0, (-high, -low), (low, high)).astype(np.float32)

    def probabilities(width: float) -> Floats:
        """Shape (variance factors, values)."""
        sigma = np.sqrt(_VARIANCE_FACTORS[:, None], dtype=np.float32) * np.float32(width)
        return np.asarray(ndtr(high / sigma) - ndtr(low / sigma))

    wide = sum(share * probabilities(width) for share, width in zip(TAIL_SHARES, TAIL_WIDTHS, strict=True))
    tails = _TAIL_PROBABILITIES.astype(np.float32)[:, None, None]
    nats = -np.log((1 - tails) * probabilities(1) + tails * wide + _OUTLIER_PROBABILITY).mean(axis=2)
    best_tail, best_factor = np.unravel_index(nats.argmin(), nats.shape)
    return float(_TAIL_PROBABILITIES[best_tail]), float(_VARIANCE_FACTORS[best_factor])
