"""From a forecast's errors to the length of a code. Every forecaster ends here, so all allow for bursts and tails."""

import numpy as np
from scipy.special import digamma, ndtr

from proto.arrays import Floats, kernel
from proto.entropy.knowledge import EveKnowledge, Prediction
from proto.features.scales import fit_log_variance, mixture_weights, variances

LN2 = float(np.log(2))
_WIDTHS = np.array([1, 0.1, 0.3, 0.6, 1.5, 3])[:, None]  # of the Gaussians that are mixed
_SPANS = (1, 3, 10, 40)  # rows over which a burst is looked for
MANY_MODES = 8  # from here on a row shows its own gain, and Eve is granted it
_MOST_READINGS = 128
_MIXED_VALUES = 4000  # then each weight is known to about 1%
_REACH, _STEPS = 16, 256  # the table of a distribution function: ±σ covered, and entries a σ
_AT = np.arange(-_REACH * _STEPS, _REACH * _STEPS + 2) / _STEPS
_TABLES = ndtr(_AT / _WIDTHS)


def code(
    granted: EveKnowledge, errors: Floats, parameters: float, freedom: float | None = None
) -> Prediction:
    """`errors` (keyed, modes) are studentized: as large as those of a fit that had not seen them.

    `freedom` is the number of independent errors in a row, if the forecaster has used up some.
    """
    rows, modes = errors.shape
    usual = np.mean(errors**2, axis=0) + 1e-12
    signs = _signs(granted, errors**2 / usual)
    signs = signs[:, :, : max(1, errors.size // 10)]
    law = fit_log_variance((errors**2 / usual).ravel(), signs.reshape(errors.size, -1))
    variance = usual * variances(signs, law)
    variance *= np.mean(_capped(errors**2 / variance), axis=0) + 1e-12
    fitted = modes * _scale_optimism(rows, rows) + (len(law) - 1) / 2
    if _grants_gain(granted):
        variance *= np.mean(errors**2 / variance, axis=1, keepdims=True) + 1e-12
        fitted += rows * _scale_optimism(modes, freedom or modes)
    return _shaped(granted, errors, variance, parameters, fitted)


def steady_code(granted: EveKnowledge, variance: Floats) -> Prediction:
    """The code of independent values with these variances (modes,), but for one factor that is fitted to the block."""
    values = granted.values[granted.keyed]
    variance = variance * (np.mean(values**2 / variance) + 1e-12)
    return _shaped(granted, values, np.broadcast_to(variance, values.shape), 0.0, 0.5)


def saved_nats(values: Floats, errors: Floats, variance: Floats) -> tuple[float, int]:
    """What studentized `errors` save over `values` of a given variance (modes,), if each row has a scale of its own.

    Also the number of those scales. Both are left out where a row has too few modes to show its scale.
    """
    rows, modes = errors.shape
    squares = np.mean(errors**2, axis=0) + 1e-12
    plain = variance * np.mean(values**2 / variance) + 1e-12
    nats = rows / 2 * np.log(plain / squares).sum()
    if modes < MANY_MODES:
        return float(nats), 0
    scales = np.mean(errors**2 / squares, axis=1) + 1e-12
    return float(nats - modes / 2 * np.log(scales).sum() - rows * _scale_optimism(modes, modes)), rows


def _shaped(
    granted: EveKnowledge, errors: Floats, variance: Floats, parameters: float, fitted: float
) -> Prediction:
    """`fitted` is the optimism, in nats, of what was fitted to the errors' variance."""
    sigma, mean = np.sqrt(variance), granted.values[granted.keyed] - errors
    low, high = ((granted.low - mean) / sigma).ravel(), ((granted.high - mean) / sigma).ravel()
    every = slice(None, None, len(low) // _MIXED_VALUES | 1)
    weights = mixture_weights(np.stack([cell_mass(low[every], high[every], table) for table in _TABLES]))
    bits = min(-np.log2(cell_mass(low, high, table)).sum() for table in (_TABLES[0], weights @ _TABLES))
    if errors.shape[1] == 1:
        favoured_bits, favoured = _favouring(granted, mean, sigma, weights @ _TABLES)
        if favoured_bits + favoured / 2 / LN2 < bits:
            bits, fitted = favoured_bits, fitted + favoured / 2
    return Prediction(float(bits + fitted / LN2), parameters + 2 * fitted, variance)


def _favouring(granted: EveKnowledge, mean: Floats, sigma: Floats, table: Floats) -> tuple[float, int]:
    """The code of one mode if each cell has a weight of its own, as a radio favours some readings; and their number."""
    low, first, which, counts = np.unique(
        granted.low, return_index=True, return_inverse=True, return_counts=True
    )
    if len(low) > min(_MOST_READINGS, len(mean) // 4):
        return np.inf, 0
    chances = cell_mass((low - mean) / sigma, (granted.high[first, 0] - mean) / sigma, table)
    for _ in range(10):  # iterative scaling
        chances /= chances.sum(axis=1, keepdims=True)
        chances *= counts / chances.sum(axis=0)
    return float(-np.log2(chances[np.arange(len(mean)), which.ravel()] / chances.sum(axis=1)).sum()), len(low)


def fading_mean(values: Floats, span: float) -> Floats:
    """For each row, the mean of those before it, with weights that fade over about `span` rows."""
    means = np.empty(values.shape)
    _fade(np.ascontiguousarray(values, dtype=float), 1 / span, means)
    return means


@kernel()
def _fade(values: Floats, rate: float, means: Floats) -> None:
    for mode in range(values.shape[1]):
        means[0, mode] = values[0, mode]
    for row in range(1, len(values)):
        for mode in range(values.shape[1]):
            means[row, mode] = means[row - 1, mode] + rate * (values[row - 1, mode] - means[row - 1, mode])


def _grants_gain(granted: EveKnowledge) -> bool:
    return granted.keeps_gain and granted.values.shape[1] >= MANY_MODES


def _capped(squares: Floats) -> Floats:
    """So that one outlier does not set a mode's width. A Gaussian passes the cap once in 16,000 draws."""
    return np.minimum(squares, 16)


def _scale_optimism(values: int, freedom: float) -> float:
    """The nats that fitting one variance saves on so many Gaussian errors, on average."""
    return float(values / 2 * (np.log(freedom / 2) - digamma(freedom / 2)))


def _signs(granted: EveKnowledge, squares: Floats) -> Floats:
    """What foretells each error's size, the likeliest first: shape (keyed, modes, signs)."""
    rows, modes = squares.shape
    # The first row is taken to follow one of the usual size.
    padded = np.concatenate([np.ones((1, modes)), squares])
    recent = [fading_mean(padded.mean(axis=1, keepdims=True), span)[1:] for span in _SPANS]
    columns = [
        np.ones((1, 1)),
        *(np.log(0.05 / span + each) for each, span in zip(recent, _SPANS, strict=True)),
    ]
    if granted.weakness is not None:
        columns.append(np.log(granted.weakness[granted.keyed]))
    columns += [np.log(each[granted.keyed, None]) for each in (granted.gaps, granted.lengths)]
    if modes > 1:
        columns += [np.log(0.2 + fading_mean(padded, span)[1:]) for span in _SPANS[1:3]]
        columns.append(
            np.log(0.1 + fading_mean(np.sqrt(padded), 15)[1:])
        )  # its size, which outliers sway less
    if modes > 1 and not _grants_gain(granted):
        earlier = np.cumsum(squares, axis=1) - squares
        columns.append(np.log(0.05 + (recent[1] + earlier) / (1 + np.arange(modes))))
    if modes < MANY_MODES:  # power swings furthest in a fade
        values = granted.values / (granted.values.std(axis=0) + 1e-12)
        last, slow = (fading_mean(values, span)[granted.keyed] for span in (1, _SPANS[2]))
        columns += [np.tanh(last - slow), np.log(0.05 + (last - slow) ** 2), np.tanh(slow / 2)]
    signs = np.empty((rows, modes, len(columns)), dtype=np.float32)
    for index, column in enumerate(columns):
        signs[:, :, index] = column
    return signs  # type: ignore[return-value]


def cell_mass(low: Floats, high: Floats, table: Floats = _TABLES[0]) -> Floats:
    """P(low ≤ x < high) under a symmetric law, by default N(0, 1): to about five digits, and never under 10⁻⁹."""
    masses = np.empty(low.shape)
    _look_up(np.ravel(low), np.ravel(high), table, masses.reshape(-1))
    return masses


@kernel()
def _look_up(low: Floats, high: Floats, table: Floats, masses: Floats) -> None:
    top = 2.0 * _REACH * _STEPS
    for index in range(len(low)):
        # Mirrored into the lower tail, where the table keeps its precision.
        below, above = (-high[index], -low[index]) if low[index] > 0 else (low[index], high[index])
        below = min(top, max(0.0, (below + _REACH) * _STEPS))
        above = min(top, max(0.0, (above + _REACH) * _STEPS))
        i, j = np.uint32(below), np.uint32(above)
        upper = table[j] + (above - j) * (table[j + 1] - table[j])
        lower = table[i] + (below - i) * (table[i + 1] - table[i])
        masses[index] = abs(upper - lower) + 1e-9
