"""The regressors for the mean and the variance of Alice's values, all made from one's own soundings.

Bob has the whole block, so they use later rows as well as earlier ones. The windows and floors were chosen by trial.
"""

from dataclasses import dataclass

import numpy as np
from scipy.ndimage import uniform_filter1d

from proto.arrays import Floats, Mask
from proto.belief.phase_errors import phase_error_terms
from proto.features.model import Features, Model
from proto.features.normalization import TINY

_LAGS = (
    1,
    -1,
    2,
    -2,
    3,
    -3,
    4,
    -4,
)  # rows: the channel has memory, and the sides sound it at different times
PER_MODE_REGRESSORS = len(_LAGS) + 4  # the lags, three smoothing terms, and the trend
_TREND_ROWS = 17  # of the centred moving average that is called the trend
_ACTIVITY_ROWS = (
    3,
    9,
    33,
)  # windows for the mean squared change from row to row, which is called the activity
_MIN_AVERAGING_FACTOR = 0.2  # of the usual noise, however many soundings a row averages
_NOISE_ESTIMATE_VARIANCE = 6.0  # of the logarithm of `Features.noise` under constant noise, times the tones


@dataclass(frozen=True, repr=False)
class Regressors:
    """For some rows. The arrays are (rows, modes) unless they say otherwise.

    Attributes:
        baseline: Added to the mean with a fixed coefficient of 1: one's own trend in modes with memory, and else 0.
        shared: For the mean of every mode, (rows, 1 + modes): a constant, and one's own row less the baseline.
        per_mode: For the mean of one mode each, (rows, modes, `PER_MODE_REGRESSORS`). The last is the trend.
        of_variance: For the logarithm of the noise's variance, (rows, modes, regressors). The first is a constant.
        noise_factor: Each row's noise variance over the usual, from its length and its noise floor, (rows, 1).
        drift, bend, residual_phase_variance: As `phase_error_terms` returns them.
    """

    baseline: Floats
    shared: Floats
    per_mode: Floats
    of_variance: Floats
    noise_factor: Floats
    drift: Floats
    bend: Floats
    residual_phase_variance: Floats


def regressors_of(model: Model, own: Features, rows: Mask, difference_sigma: float) -> Regressors:
    """For the selected `rows` of `own`. The others still serve as their neighbours."""
    values, count = own.values, len(own.values)
    lagged = [values[(np.arange(count) - lag).clip(0, count - 1)] for lag in _LAGS]
    previous, following = lagged[:2]
    trend = uniform_filter1d(values, _TREND_ROWS, axis=0)
    detrended = values - trend
    change_before, change_after = (np.mean((values - other) ** 2, axis=1) for other in (previous, following))
    activities = [uniform_filter1d(change_before + change_after, size).clip(0) / 2 for size in _ACTIVITY_ROWS]
    short_activity, medium_activity, long_activity = activities
    # The squared change that rounding and noise give by themselves.
    floor = float(model.lattice.max() ** 2 + np.mean(1 - model.correlation**2))
    relative_noise = _relative_noise(model, own)
    noise_factor = (min(model.stride, model.max_averaged) / own.lengths).clip(min=_MIN_AVERAGING_FACTOR)[
        :, None
    ] * relative_noise

    # The mean. A calibration sees only a little of a slow trend's range, and a slope fitted to that would mislead
    # beyond it. So where a mode has memory, its trend is taken to be the same on both sides.
    baseline = np.where(model.fresh < 1, trend, 0)
    shared = np.column_stack([np.ones(count), values - baseline])
    # These are near 1 where the channel is still. A value's changes are then mostly noise, so smoothing helps.
    short_stillness, long_stillness = (
        floor / (floor + each)[:, None] for each in (short_activity, long_activity)
    )
    second_difference = previous + following - 2 * values
    per_mode = [
        *(each - baseline for each in lagged),
        detrended * short_stillness,
        detrended * long_stillness,
        second_difference * short_stillness,
        trend,
    ]

    # The variance. The sides disagree more while the channel changes fast, in noisy packets, and in a fade.
    changes = (change_before, change_after, np.mean(detrended**2, axis=1), *activities)
    of_rows = np.column_stack(
        [
            np.ones(count),
            *(np.log(floor + each) for each in changes),
            _log_over_median(own.noise, count),
            _log_over_median(own.alignment_variance, count),
            np.log(noise_factor),
            np.tanh(detrended[:, 0] / np.sqrt(floor + medium_activity)),  # a fade, in the strongest mode
            np.tanh(trend[:, 0] / 4),
        ]
    )
    of_variance = np.empty((*values.shape, of_rows.shape[1] + 2), dtype=np.float32)
    of_variance[:, :, :-2] = of_rows[:, None]
    of_variance[:, :, -2] = np.log(0.3 + values**2, dtype=np.float32)
    of_variance[:, :, -1] = np.log(floor + uniform_filter1d(detrended**2, 3, axis=0).clip(0))

    phase_terms = phase_error_terms(model, own, difference_sigma, relative_noise)
    arrays = baseline, shared, np.stack(per_mode).transpose(1, 2, 0), of_variance, noise_factor, *phase_terms
    return Regressors(*(array if rows.all() else array[rows] for array in arrays))


def _log_over_median(measure: Floats | None, rows: int) -> Floats:
    """Zeros without a `measure`. Its own level would mislead, as the modes were fitted to the calibration's noise."""
    if measure is None:
        return np.zeros(rows)
    logs = np.log(measure + TINY)
    return np.asarray(logs - np.median(logs))


def _relative_noise(model: Model, own: Features) -> Floats:
    """Each row's noise power over the median, shape (rows, 1). Scaling a faded sounding to unit power raises its noise.

    The measured logarithms are shrunk towards zero by the share of their variance that is only estimation error.
    """
    if own.noise is None or not model.normalization.fixes_complex_power:
        return np.ones((len(own.values), 1))
    logs = np.log(own.noise + TINY)
    estimation_variance = _NOISE_ESTIMATE_VARIANCE / len(model.normalization.tones) * np.mean(1 / own.lengths)
    shrinkage = max(0, 1 - estimation_variance / (logs.var() + TINY))
    return np.asarray(np.exp((logs - np.median(logs)) * shrinkage))[:, None]
