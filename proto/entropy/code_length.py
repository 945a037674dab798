"""From a predictor's residuals to a code length, under a heteroscedastic scale mixture of Gaussians:

    bits = −Σ log₂ [F((cell_high − μ)/σ) − F((cell_low − μ)/σ)] + the optimism of fitting σ

μ is a value's prediction. ln σ² is linear in the size of recent residuals, much as in an EGARCH model, so bursts are
allowed for. F is the distribution function of a mixture of zero-mean Gaussians, so heavy tails are too. `Prediction`
defines the optimism.
"""

import numpy as np
from scipy.special import digamma, ndtr

from proto.arrays import Floats, kernel
from proto.entropy.knowledge import EveKnowledge, Prediction
from proto.features.scales import fit_log_variance, mixture_weights, variances

LN2 = float(np.log(2))
MANY_MODES = 8  # from here on, a row has enough values to show its own gain
_BURST_SPANS = (
    1,
    3,
    10,
    40,
)  # rows over which recent residuals are averaged; tuned on the measured recordings
_VALUES_PER_REGRESSOR = 10  # the fewest for each regressor of the log variance
_MAX_SQUARE = (
    16  # so that one outlier does not set a mode's variance; a Gaussian passes 4σ once in 16,000 draws
)
_MIXTURE_SIGMAS = np.array([1, 0.1, 0.3, 0.6, 1.5, 3])[:, None]
_MIXTURE_SAMPLES = 4000  # values that the mixture is fitted to; each weight is then known to about 1%
_MAX_READINGS = 128  # distinct cells that may each have a weight
_ROWS_PER_READING = 4
_SCALING_ROUNDS = 10

# The distribution function of each of the mixture's Gaussians, tabulated over ±16 in steps of 1/256.
_TABLE_RANGE, _TABLE_STEPS = 16, 256
_TABLE_POINTS = np.arange(-_TABLE_RANGE * _TABLE_STEPS, _TABLE_RANGE * _TABLE_STEPS + 2) / _TABLE_STEPS
_CDFS = ndtr(_TABLE_POINTS / _MIXTURE_SIGMAS)
_NORMAL_CDF = _CDFS[0]


def residual_code(
    knowledge: EveKnowledge, residuals: Floats, parameters: float, row_freedom: float | None = None
) -> Prediction:
    """Fit the variance of each residual, and code the block.

    Args:
        residuals: Studentized, shape (keyed rows, modes). That has already added back the optimism of the predictions.
        parameters: The number that the predictions used.
        row_freedom: The degrees of freedom left in a row, if the predictor fitted weights to each.
    """
    rows, modes = residuals.shape
    mode_variance = np.mean(residuals**2, axis=0) + 1e-12
    squares = residuals**2 / mode_variance
    regressors = _variance_regressors(knowledge, squares)[
        :, :, : max(1, squares.size // _VALUES_PER_REGRESSOR)
    ]
    coefficients = fit_log_variance(squares.ravel(), regressors.reshape(squares.size, -1))
    variance = mode_variance * variances(regressors, coefficients)
    variance *= np.mean(np.minimum(residuals**2 / variance, _MAX_SQUARE), axis=0) + 1e-12
    # One scale for each mode, and half a nat for each coefficient but the constant.
    optimism_nats = modes * _scale_optimism(rows, rows) + (len(coefficients) - 1) / 2
    if knows_row_gain(knowledge):
        variance *= np.mean(residuals**2 / variance, axis=1, keepdims=True) + 1e-12
        optimism_nats += rows * _scale_optimism(modes, row_freedom or modes)
    return _mixture_code(knowledge, residuals, variance, parameters, optimism_nats)


def independent_code(knowledge: EveKnowledge, variance: Floats) -> Prediction:
    """The code of independent zero-mean values of this `variance` (modes,), times one factor fitted to the block."""
    values = knowledge.values[knowledge.keyed]
    variance = variance * (np.mean(values**2 / variance) + 1e-12)
    return _mixture_code(
        knowledge, values, np.broadcast_to(variance, values.shape), parameters=0.0, optimism_nats=0.5
    )


def saved_nats(values: Floats, residuals: Floats, variance: Floats) -> tuple[float, int]:
    """The Gaussian log-likelihood ratio of a fit against independent `values` with variances ∝ `variance` (modes,).

    `residuals` are studentized. With many modes the fit also gets a scale for each row, less the optimism of those.
    Returns the ratio in nats, and the number of those scales.
    """
    rows, modes = residuals.shape
    residual_variance = np.mean(residuals**2, axis=0) + 1e-12
    value_variance = variance * np.mean(values**2 / variance) + 1e-12
    nats = rows / 2 * np.log(value_variance / residual_variance).sum()
    if modes < MANY_MODES:
        return float(nats), 0
    row_scales = np.mean(residuals**2 / residual_variance, axis=1) + 1e-12
    return float(nats - modes / 2 * np.log(row_scales).sum() - rows * _scale_optimism(modes, modes)), rows


def knows_row_gain(knowledge: EveKnowledge) -> bool:
    """Whether Eve is given each row's scale: the values keep the packet's gain, and have enough modes to show it."""
    return knowledge.keeps_gain and knowledge.values.shape[1] >= MANY_MODES


def _scale_optimism(count: int, freedom: float) -> float:
    """The mean nats saved by fitting one variance to `count` Gaussian residuals with `freedom` degrees of freedom.

    It is −(count/2)·E[ln(χ²/freedom)], which tends to ½ for many independent residuals.
    """
    return float(count / 2 * (np.log(freedom / 2) - digamma(freedom / 2)))


def _variance_regressors(knowledge: EveKnowledge, squares: Floats) -> Floats:
    """The regressors of each residual's log variance, the most useful first: shape (keyed rows, modes, regressors).

    `squares` are the squared residuals over their mode's mean, and each regressor uses only earlier ones. The constants
    under the logarithms are floors, chosen by trial, so that a few tiny residuals do not predict a variance of zero.
    """
    rows, modes = squares.shape
    keyed = knowledge.keyed
    padded = np.concatenate([np.ones((1, modes)), squares])  # as if an average row came before the first

    def recent(series: Floats, span: float) -> Floats:
        return exponential_mean(series, span)[1:]

    # The recent size of whole rows.
    of_rows = {span: recent(padded.mean(axis=1, keepdims=True), span) for span in _BURST_SPANS}
    columns = [np.ones((1, 1)), *(np.log(0.05 / span + mean) for span, mean in of_rows.items())]
    # What sets the noise and the innovation: the received power, the time since the last row, and the averaging.
    if knowledge.inverse_power is not None:
        columns.append(np.log(knowledge.inverse_power[keyed]))
    columns += [np.log(knowledge.intervals[keyed, None]), np.log(knowledge.lengths[keyed, None])]
    short_span, long_span = _BURST_SPANS[1:3]
    if modes > 1:
        # The recent size of this mode, as a mean square and as a mean magnitude, which outliers sway less.
        columns += [np.log(0.2 + recent(padded, span), dtype=np.float32) for span in (short_span, long_span)]
        columns.append(np.log(0.1 + recent(np.sqrt(padded), span=15), dtype=np.float32))
    if modes > 1 and not knows_row_gain(knowledge):
        # The mean of this row's earlier modes and of the recent rows.
        earlier_modes = np.cumsum(squares, axis=1) - squares
        columns.append(np.log(0.05 + (of_rows[short_span] + earlier_modes) / (1 + np.arange(modes))))
    if modes < MANY_MODES:  # the level itself, since power in dB changes fastest in a fade
        values = knowledge.values / (knowledge.values.std(axis=0) + 1e-12)
        last, level = (exponential_mean(values, span)[keyed] for span in (1, long_span))
        columns += [np.tanh(last - level), np.log(0.05 + (last - level) ** 2), np.tanh(level / 2)]
    regressors = np.empty((rows, modes, len(columns)), dtype=np.float32)
    for index, column in enumerate(columns):
        regressors[:, :, index] = column
    return regressors  # type: ignore[return-value]


def _mixture_code(
    knowledge: EveKnowledge, residuals: Floats, variance: Floats, parameters: float, optimism_nats: float
) -> Prediction:
    """The shortest code under one Gaussian, under a fitted mixture, or for a single mode with a weight on each cell.

    `optimism_nats` is that of fitting `variance`. It is added back, and counts as two parameters a nat.
    """
    sigma, mean = np.sqrt(variance), knowledge.values[knowledge.keyed] - residuals
    low, high = ((knowledge.cell_low - mean) / sigma).ravel(), ((knowledge.cell_high - mean) / sigma).ravel()
    step = (len(low) // _MIXTURE_SAMPLES) | 1  # odd, so that it does not keep to the same modes
    weights = mixture_weights(np.stack([cell_probability(low[::step], high[::step], cdf) for cdf in _CDFS]))
    mixture_cdf = weights @ _CDFS
    bits = min(-np.log2(cell_probability(low, high, cdf)).sum() for cdf in (_NORMAL_CDF, mixture_cdf))
    if residuals.shape[1] == 1:
        weighted_bits, cell_weights = _weighted_cells_code(knowledge, mean, sigma, mixture_cdf)
        if weighted_bits + cell_weights / 2 / LN2 < bits:
            bits = weighted_bits
            optimism_nats += cell_weights / 2
    return Prediction(float(bits + optimism_nats / LN2), parameters + 2 * optimism_nats, variance)


def _weighted_cells_code(
    knowledge: EveKnowledge, mean: Floats, sigma: Floats, cdf: Floats
) -> tuple[float, int]:
    """The code length of a single mode if each cell's probability is multiplied by a weight fitted to it.

    Radios report some RSSI readings more often than their neighbours. Returns the bits and the number of weights. The
    bits are infinite if too many distinct cells occur.
    """
    low, first_row, cell_of_row, counts = np.unique(
        knowledge.cell_low, return_index=True, return_inverse=True, return_counts=True
    )
    rows = len(mean)
    if len(low) > min(_MAX_READINGS, rows // _ROWS_PER_READING):
        return np.inf, 0
    high = knowledge.cell_high[first_row, 0]
    probabilities = cell_probability((low - mean) / sigma, (high - mean) / sigma, cdf)  # (rows, cells)
    for _ in range(
        _SCALING_ROUNDS
    ):  # iterative proportional fitting, to the number of times that each cell occurs
        probabilities /= probabilities.sum(axis=1, keepdims=True)
        probabilities *= counts / probabilities.sum(axis=0)
    observed = probabilities[np.arange(rows), cell_of_row.ravel()] / probabilities.sum(axis=1)
    return float(-np.log2(observed).sum()), len(low)


def exponential_mean(values: Floats, span: float) -> Floats:
    """For each row of `values` (rows, modes), the exponentially weighted moving average of the rows before it.

    m[t] = m[t − 1] + (x[t − 1] − m[t − 1])/span, from m[0] = x[0]. A span of 1 gives the last row.
    """
    means = np.empty(values.shape)
    _fill_exponential_mean(np.ascontiguousarray(values, dtype=float), 1 / span, means)
    return means


@kernel()
def _fill_exponential_mean(values: Floats, rate: float, means: Floats) -> None:
    for mode in range(values.shape[1]):
        means[0, mode] = values[0, mode]
    for row in range(1, len(values)):
        for mode in range(values.shape[1]):
            means[row, mode] = means[row - 1, mode] + rate * (values[row - 1, mode] - means[row - 1, mode])


def cell_probability(low: Floats, high: Floats, cdf: Floats = _NORMAL_CDF) -> Floats:
    """P(low ≤ x < high) under a tabulated symmetric distribution, by default N(0, 1).

    It is good to about five digits, and never under 10⁻⁹, so no outlier is credited more than 30 bits.
    """
    probabilities = np.empty(low.shape)
    _interpolate_cells(np.ravel(low), np.ravel(high), cdf, probabilities.reshape(-1))
    return probabilities


@kernel()
def _interpolate_cells(low: Floats, high: Floats, cdf: Floats, probabilities: Floats) -> None:
    top = 2.0 * _TABLE_RANGE * _TABLE_STEPS
    for index in range(len(low)):
        # Mirrored into the lower tail, where the table keeps its precision.
        below, above = (-high[index], -low[index]) if low[index] > 0 else (low[index], high[index])
        below = min(top, max(0.0, (below + _TABLE_RANGE) * _TABLE_STEPS))
        above = min(top, max(0.0, (above + _TABLE_RANGE) * _TABLE_STEPS))
        i, j = np.uint32(below), np.uint32(above)
        upper = cdf[j] + (above - j) * (cdf[j + 1] - cdf[j])
        lower = cdf[i] + (below - i) * (cdf[i + 1] - cdf[i])
        probabilities[index] = abs(upper - lower) + 1e-9
