"""Entropies of Alice's symbols X, given Eve's value Z, which is jointly Gaussian with Alice's.

Arimoto's conditional Rényi entropy is H_α(X | Z) = α/(1 − α)·log₂ E[(Σₓ P(x | Z)^α)^(1/α)]. The mean over Z is taken
by quadrature.
"""

import math
from functools import lru_cache

import numpy as np
from scipy.special import ndtr, xlogy

from proto.arrays import Floats
from proto.reconcile.quantizer import Quantizer, cell_edges

ALPHA_UNITS = 4096  # α travels as a whole number of 1/4096ths

# Eve this close to Alice (correlation above 0.999998) is credited with knowing everything.
_MIN_SIGMA = 0.002
_PARAMETERS_PER_VALUE = 0.1  # about what the predictors fit
_REACH = 7.5  # standard deviations; the mass beyond is under 1e-13
_ALPHA_NODES = 1 + np.linspace(1 / 64, 1, 12) ** 2


def eve_bits(eve_correlation: float, alpha: float) -> float:
    """What Z reveals of one value: the order-α Rényi divergence of their joint distribution from independence.

    Quantizing the value can only lessen it.
    """
    _check_correlation(eve_correlation)
    if eve_correlation == 1:
        return math.inf
    s = max(alpha - 1, 1e-6)  # α = 1 + s
    return -(math.log2(1 - eve_correlation**2) + math.log2(1 - (s * eve_correlation) ** 2) / s) / 2


def tuned_alpha(values: int, eve_correlation: float, epsilon_log2: float) -> float:
    """The multiple of 1/4096 in (1, 2] at which the margin and the Rényi penalties of so many values cost least."""
    variance = values * (eve_correlation**2 + _PARAMETERS_PER_VALUE / 2)  # in nats²
    s = math.sqrt(2 * epsilon_log2 * math.log(2) / max(variance, 1))
    return 1 + min(ALPHA_UNITS, max(1, round(s * ALPHA_UNITS))) / ALPHA_UNITS


def shannon_bits(quantizer: Quantizer, eve_correlation: float) -> Floats:
    """H(X | Z) of one symbol of each mode, shape (modes,)."""
    return _per_mode(quantizer, eve_correlation, 1.0)


def renyi_bits(quantizer: Quantizer, eve_correlation: float, alpha: float) -> Floats:
    """Arimoto's H_α(X | Z) of one symbol of each mode, shape (modes,), for 1 < α ≤ 2."""
    if not 1 < alpha <= 2:
        raise ValueError(f"alpha must be above 1 and at most 2, not {alpha}")
    # H_α falls as α grows, so moving away from the cancellation at 1 can only understate.
    return _per_mode(quantizer, eve_correlation, max(alpha, 1 + 1e-6))


def best_alpha(quantizer: Quantizer, rows: int, eve_correlation: float, epsilon_log2: float = 64) -> float:
    """The multiple of 1/4096 in (1, 2] that maximizes rows·ΣH_α − α/(α−1)·epsilon_log2."""
    _check_correlation(eve_correlation)
    # How H_α falls with α changes slowly with the levels, so a nearby cached curve finds the same peak.
    nearby = [k if k <= 8 else round(2 ** (round(2 * math.log2(k)) / 2)) for k in quantizer.levels]
    total = np.sum([_curve(k, quantizer.width_percent, eve_correlation) for k in nearby], axis=0)
    excess = np.arange(1, ALPHA_UNITS + 1) / ALPHA_UNITS
    entropy = np.polynomial.Chebyshev.fit(_ALPHA_NODES - 1, total, 6)(excess)
    return float(1 + excess[np.argmax(rows * entropy - epsilon_log2 / excess)])


def _check_correlation(eve_correlation: float) -> None:
    if not 0 <= eve_correlation <= 1:
        raise ValueError(f"Eve's correlation must be from 0 to 1, not {eve_correlation}")


def _per_mode(quantizer: Quantizer, eve_correlation: float, alpha: float) -> Floats:
    _check_correlation(eve_correlation)
    return np.array([_entropy(k, quantizer.width_percent, eve_correlation, alpha) for k in quantizer.levels])


@lru_cache(maxsize=1024)
def _curve(levels: int, width_percent: int, correlation: float) -> tuple[float, ...]:
    return tuple(_entropy(levels, width_percent, correlation, float(alpha)) for alpha in _ALPHA_NODES)


@lru_cache(maxsize=8192)
def _entropy(levels: int, width_percent: int, correlation: float, alpha: float) -> float:
    weights, cells = _posteriors(levels, width_percent, correlation)
    if alpha == 1:
        nats = -weights @ xlogy(cells, cells).sum(axis=1)
    else:
        nats = alpha / (1 - alpha) * math.log(weights @ (cells**alpha).sum(axis=1) ** (1 / alpha))
    return max(0.0, float(nats) / math.log(2))


@lru_cache(maxsize=48)
def _posteriors(levels: int, width_percent: int, correlation: float) -> tuple[Floats, Floats]:
    """Quadrature weights over z ≥ 0, shape (points,), and P(cell | z) of the cells in reach of each z."""
    sigma = math.sqrt(1 - correlation**2)
    if sigma < _MIN_SIGMA:
        return np.ones(1), np.ones((1, 1))
    # The integrand is even and smooth on the scale of `sigma`: the midpoint rule converges geometrically.
    step = 0.4 * sigma
    z = np.arange(step / 2, _REACH, step) if correlation else np.zeros(1)
    weights = np.exp(-0.5 * z**2)
    edges, centre = cell_edges(levels, width_percent), correlation * z
    first = edges.searchsorted(centre - _REACH * sigma) - 1
    last = edges.searchsorted(centre + _REACH * sigma)
    window = np.minimum(first[:, None] + np.arange((last - first).max() + 1), levels)
    cells = np.diff(ndtr((edges[window] - centre[:, None]) / sigma), axis=1).clip(0)
    return weights / weights.sum(), cells / cells.sum(axis=1, keepdims=True)
