"""The regressors from which `linear` predicts each mode, and the weights of the rows in its fit.

Each regressor has shape (rows, modes), and its column m serves mode m alone. Lists have the most useful first, since a
short fit leaves out the last. `shifted(x, k)` is x delayed by k rows. The spans and limits here were chosen by trial.
"""

import numpy as np
from scipy.ndimage import uniform_filter1d

from proto.arrays import Floats
from proto.entropy.code_length import MANY_MODES, exponential_mean, knows_row_gain
from proto.entropy.knowledge import EveKnowledge
from proto.entropy.least_squares import SIGNIFICANCE
from proto.regression import shifted

MAX_LAG = 16  # rows; with 24% of the Doppler band empty, a longer filter gains under 0.1 bit a value
FEW_MODES = 3  # up to here, as for RSSI, nonlinear dependence is modelled too
_MEAN_SPANS = (8, 32, 128)  # rows, of the moving averages that stand for the past beyond `MAX_LAG`
_ACTIVITY_SPANS = (2, 10)  # rows, over which the recent rate of change is measured
_UNEVEN_INTERVALS = 0.1  # a range of the intervals, in median intervals, beyond which the times are used
_MAX_EXTRAPOLATION = 4  # times the last change, after a long interval
_WINDOW_ROWS, _WINDOW_VALUES = 17, 64  # a local variance is a mean over so many rows, and so many values more
_VARIANCE_FLOOR = 0.2  # of the mean variance, added to each row's so that no quiet row dominates a fit


def mode_regressors(knowledge: EveKnowledge) -> list[Floats]:
    """The inverse power, the side information, and the past of the mode itself and of the first side information."""
    own, side_information = knowledge.own, knowledge.side_information
    regressors = []
    if knowledge.inverse_power is not None:
        regressors.append(np.broadcast_to(knowledge.inverse_power, own.values.shape))
    for series in side_information:
        regressors += series.components
    if needs_lags(knowledge):
        pasts = [_past_regressors(series.values, knowledge) for series in (own, *side_information[:1])]
        for of_same_rank in zip(
            *pasts, strict=True
        ):  # interleaved, so that a short fit keeps the best of both
            regressors += of_same_rank
    if side_information and not side_information[0].is_own_past:  # Eve has its next rows too
        regressors += [shifted(side_information[0].values, lag) for lag in (-1, -2)]
    if own.quadrature is not None:  # a Doppler shift rotates each row's phase against the last
        regressors += [shifted(own.quadrature, lag) for lag in (1, 2)]
    return regressors


def needs_lags(knowledge: EveKnowledge) -> bool:
    """Whether to fit the lagged regressors, whose many coefficients cost key if they predict nothing.

    They are left out only with many modes, no side information, and no significant autocorrelation r at any lag. For
    white values, rows·r² is χ²(1), so its mean over the modes is 1 ± √(2/modes).
    """
    rows, modes = knowledge.values.shape
    if knowledge.side_information or modes < MANY_MODES:
        return True
    unit = knowledge.values / (np.linalg.norm(knowledge.values, axis=0) + 1e-12)
    chi_squares = [
        rows * np.einsum("tm,tm->m", unit[lag:], unit[:-lag]) ** 2 for lag in range(1, MAX_LAG + 1)
    ]
    return bool(np.max(np.mean(chi_squares, axis=1)) > 1 + SIGNIFICANCE * np.sqrt(2 / modes))


def _past_regressors(series: Floats, knowledge: EveKnowledge) -> list[Floats]:
    """Functions of the rows of `series` before each row: lags, moving averages, and some products of them."""
    lags = [shifted(series, lag) for lag in range(1, MAX_LAG + 1)]
    short_mean, *long_means = (exponential_mean(series, span) for span in _MEAN_SPANS)
    last, last_change = lags[0], lags[0] - lags[1]

    nonlinear = []
    if series.shape[1] <= FEW_MODES:
        # Memory is longer while the channel changes little, and a deep fade soon ends.
        deviation = last - short_mean
        squared_changes = (series - last) ** 2
        mean_square = squared_changes.mean(axis=0) + 1e-12
        nonlinear.append(np.abs(deviation))
        for span in _ACTIVITY_SPANS:
            activity = np.tanh(exponential_mean(squared_changes, span) / mean_square)
            nonlinear += [activity * deviation, activity * last_change]

    timed = []
    intervals = knowledge.intervals[:, None]
    if np.ptp(intervals) > _UNEVEN_INTERVALS:
        # Correlation decays with the time that has passed, and a trend continues in proportion to it.
        extrapolation = (intervals / np.roll(intervals, 1)).clip(0, _MAX_EXTRAPOLATION)
        timed = [last * np.log(intervals), last_change * extrapolation]
    return [*lags[:2], short_mean, *nonlinear, *timed, *lags[2:4], *long_means, *lags[4:]]


def row_weights(knowledge: EveKnowledge) -> Floats:
    """For weighted least squares, one over each row's local standard deviation, shape (rows, 1).

    Otherwise a burst of movement, or a packet with a high gain, would decide the fit. The local variance is a moving
    average of the squared change from row to row.
    """
    values = knowledge.values
    modes = values.shape[1]
    squared_changes = np.mean(np.diff(values, axis=0, prepend=values[:1]) ** 2, axis=1)
    variance = uniform_filter1d(squared_changes, _WINDOW_ROWS + _WINDOW_VALUES // modes, mode="reflect").clip(
        0
    )
    if knows_row_gain(knowledge):
        # Scale by each row's power against its neighbours', shrunk by the part of its variation that is chance.
        log_power = np.log(np.mean(values**2, axis=1) + 1e-12)
        log_power -= uniform_filter1d(log_power, _WINDOW_ROWS, mode="reflect")
        chance_variance = 3 / modes  # the logarithm of a χ² has about 2/modes, and this leaves a margin
        variance *= np.exp(log_power * max(0.0, 1 - chance_variance / (log_power.var() + 1e-12)))
    return np.asarray(1 / np.sqrt(variance + _VARIANCE_FLOOR * variance.mean() + 1e-12))[:, None]
