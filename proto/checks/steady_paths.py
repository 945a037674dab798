"""The check for steady motion: Greenwood's test for lines in the Doppler spectrum.

A radio that moves steadily among fixed paths sees each rotate at its own Doppler shift. The soundings are then a sum
of a few hundred sinusoids in time, which anyone who has heard enough of them can extrapolate for ever. Random fading
has a Doppler spectrum that is smooth from one bin to the next; this one has lines, with gaps between them.

For a group of n periodogram bins p, Greenwood's statistic is G = Σp² / (Σp)². Under a flat spectrum it has mean
2/(n + 1) and variance 4(n − 1) / ((n + 1)²(n + 2)(n + 3)). A window's score is the standardized, weighted sum of G over
its groups and series.
"""

import math
from collections.abc import Iterator

import numpy as np
import scipy.fft
from scipy.ndimage import maximum_filter1d

from proto.arrays import Floats, Ints, Mask, Soundings
from proto.checks.path_fit import fit_paths
from proto.checks.window import Window
from proto.features.components import FAINT, centred, directions_of, shapes_of, taps_of

STEADY_PATHS_REASON = (
    "the channel is a fixed set of paths that turn steadily, as when a radio moves at a constant speed, "
    "so its past predicts its future"
)

_FEW_PRODUCTS = 32  # enough on a fast channel whose radios add no phase: the taps themselves show more
_MIN_SERIES_TO_WHITEN = 48
_MIN_BIN_SHARE = 0.15  # of a group's mean; one with a weaker bin lies across the band's edge
_SCORE_ALLOWANCE = 0.5  # standard errors, for series that are not quite Gaussian
_MAX_LEAKAGE = 0.6  # of a group's mean power, that lost packets may leak into it
_EDGES = 2  # groups of bins left out: a smooth spectrum may have two edges, or a moving line of sight
_EQUAL_GROUPS = 6  # the strongest groups weigh alike, so that none decides alone
_SIGNIFICANT, _CERTAIN = 6.0, 20.0  # standard errors
_MIN_SUBSAMPLED = 96  # soundings
_SHORT_RUN = 256  # soundings
_SUSPECT = 2.5  # standard errors
_MAX_PREDICTION_ERROR = 0.1  # relative to the error of repeating the last sounding
_RUNS = (4, 16, 32)  # windows judged together
_CLEAR_NATS = 20.0  # the log-likelihood ratio that clears the end of a run
_POOLED_SLOTS = 3072  # slots; runs of windows reach back so far


def steady_paths(window: Window) -> Mask:
    """Which soundings lie in a window whose Doppler spectrum has lines.

    Where each tap has a narrow Doppler band of its own, that band would pass for a line. The model then keys only some
    of the soundings, far enough apart to be about independent, and those are tested. Real lines stay lines in them.
    """
    model, slots = window.model, window.slots
    step = min(model.stride // model.max_averaged, len(slots) // _MIN_SUBSAMPLED)
    if step <= 1 or len(kept := np.flatnonzero(slots % step == 0)) < _MIN_SUBSAMPLED // 2:
        return _has_lines(window)
    return window.spread(_has_lines(window.select(kept, slots[kept] // step)), kept)


def _has_lines(window: Window) -> Mask:
    slots = window.slots
    found, excluded = np.zeros((2, slots[-1] + 1), dtype=bool)
    if window.excluded is not None:
        excluded[slots[window.excluded]] = True
    views = [(_on_grid(view, window), _error_inflation(view)) for view in _views(window)]
    shorter = 0
    for span, bins, scorer in _SCALES:
        if shorter >= 0.7 * len(found) or len(found) < 6 * bins:
            break
        shorter, reach = span, min(_RUNS[-1] * span, _POOLED_SLOTS)
        first = max(0, min(slots[window.start] - span, len(found) - reach))
        view_scores = [
            scorer(_without(view[:, first:], excluded[first:]), span, bins) / inflation
            for view, inflation in views
        ]
        certain = np.max(view_scores, axis=0) > _CERTAIN
        flags = np.any([_significant(scores, certain) for scores in view_scores], axis=0)
        size = _window(len(found) - first, span, bins)[1]
        found[first:] |= np.repeat(flags, size)[first - len(found) :]
        # What a short window has settled must not mark its neighbours through a longer one.
        excluded[first:] |= np.repeat(certain | (flags & maximum_filter1d(certain, 3)), size)[
            first - len(found) :
        ]
    if len(slots) <= _SHORT_RUN and not found.any() and _extrapolates(window):
        return np.ones(len(slots), dtype=bool)
    return np.asarray(found[slots])


def suspect(rows: Soundings, tones: Ints) -> bool:
    """Whether a few consecutive complex soundings look enough like steady motion for a fit of paths to be tried."""
    taps = centred(taps_of((rows / (np.abs(rows).max() + FAINT)).astype(np.complex64), tones))
    span, bins, _ = _SCALES[0]
    return len(rows) >= 6 * bins and bool(
        line_scores(taps.T, span, bins).mean() > _SUSPECT * _error_inflation(taps)
    )


def _extrapolates(window: Window) -> bool:
    """Whether paths fitted to the first three quarters predict the rest. A short run shows no clear lines."""
    rows, slots, tones = window.rows, window.slots, window.model.normalization.tones
    if not np.iscomplexobj(rows) or not suspect(rows, tones):
        return False
    training = 3 * len(rows) // 4
    paths = fit_paths(rows[:training].astype(complex), slots[:training], tones)
    if paths is None:
        return False
    prediction_error = np.var(rows[training:] - paths.soundings(slots[training:], tones))
    return bool(
        prediction_error < _MAX_PREDICTION_ERROR * np.mean(np.abs(rows[training:] - rows[training - 1]) ** 2)
    )


def line_scores(series: Soundings, span: int, bins: int) -> Floats:
    """For each window of `series` (series, slots), how uneven its Doppler spectrum is, in standard errors.

    Under any spectrum that is level across a group of `bins`, their shares of the group's power are uniform on the
    simplex, whatever that power. So Greenwood's statistic, the sum of the squared shares, has a known mean and
    variance, and the groups can be weighted by their power.
    """
    statistic, total = _greenwood(_periodograms(series, span, bins))
    groups = total.shape[2]
    strong = np.sort(total.mean(axis=0), axis=1)[:, -min(groups, max(_EQUAL_GROUPS, groups // 32)), None]
    weights = np.minimum(total, strong) / strong
    excess = np.sort((weights * (statistic - 2 / (bins + 1))).sum(axis=0), axis=1)[:, :-_EDGES].sum(axis=1)
    return np.asarray(
        excess / np.sqrt(_greenwood_variance(bins) * (weights**2).sum(axis=(0, 2)) + FAINT), dtype=float
    )


def whitened_line_scores(series: Soundings, span: int, bins: int) -> Floats:
    """As `line_scores`, after many series are divided by their mean spectrum, which removes the band's edges.

    So this sees lines in a band of only a few bins, as when the paths are slow and soon give way to others.
    """
    if len(series) < _MIN_SERIES_TO_WHITEN:
        return np.zeros(_window(series.shape[1], span, bins)[0])
    power = _periodograms(series, span, bins)
    common = power.mean(axis=0) + FAINT
    level = common.mean(axis=2)
    strong = np.sort(level, axis=1)[:, -_EQUAL_GROUPS // 2, None]
    weights = np.minimum(level, strong) / strong * (common.min(axis=2) > _MIN_BIN_SHARE * level)
    shape = (len(series) + 1) / (len(series) - 1)  # a share of the common spectrum varies a little less
    excess = (_greenwood(power / common)[0] - (shape + 1) / (bins * shape + 1)).sum(axis=0)
    error = np.sqrt(_greenwood_variance(bins) * len(series) * (weights**2).sum(axis=1) + FAINT)
    return np.asarray((weights * excess).sum(axis=1) / error - _SCORE_ALLOWANCE, dtype=float)


# Windows of about so many soundings, the Doppler bins compared at a time, and how. Short windows see paths that last
# only a while; long ones tell more paths apart.
_SCALES = (
    (48, 4, line_scores),
    (96, 4, whitened_line_scores),
    (192, 8, line_scores),
    (768, 8, line_scores),
    (3072, 8, line_scores),
    (8192, 12, line_scores),
)


def _periodograms(series: Soundings, span: int, bins: int) -> Floats:
    """Shape (series, windows, groups, bins). The first group is centred on no Doppler shift."""
    count, size = _window(series.shape[1], span, bins)
    padded = np.zeros((len(series), count * size), dtype=np.complex64)
    padded[:, -series.shape[1] :] = series
    received = np.ones(count * size, dtype=np.float32)
    received[-series.shape[1] :] = series[0] != 0
    spectra = scipy.fft.fft(padded.reshape(-1, count, size), overwrite_x=True)
    power: Floats = spectra.real**2 + spectra.imag**2  # type: ignore[assignment]

    def grouped(values: Floats) -> Floats:
        return np.roll(values, bins // 2, axis=-1).reshape(*values.shape[:-1], -1, bins)

    if received.all():
        return grouped(power)
    # Lost packets leak power to other Doppler shifts, sharply if they come in a pattern. Such groups are zeroed.
    common, windows = power.mean(axis=0), received.reshape(count, size)
    share = windows.mean(axis=1, keepdims=True)
    pattern = np.abs(scipy.fft.fft(windows - share)) ** 2 / (size * share + 1) ** 2
    leakage = scipy.fft.irfft(scipy.fft.rfft(common) * scipy.fft.rfft(pattern), size)
    usable = np.ptp(grouped(leakage), axis=2) < _MAX_LEAKAGE * grouped(common).mean(axis=2)
    return np.asarray(grouped(power) * usable[:, :, None])


def _greenwood(power: Floats) -> tuple[Floats, Floats]:
    """Over the last axis: the sum of the squared shares, and the total."""
    flat, ones = power.reshape(-1, power.shape[-1]), np.ones(power.shape[-1], dtype=np.float32)
    total = flat @ ones + FAINT
    return (flat**2 @ ones / total / total).reshape(power.shape[:-1]), total.reshape(power.shape[:-1])


def _greenwood_variance(bins: int) -> float:
    return 4 * (bins - 1) / ((bins + 1) ** 2 * (bins + 2) * (bins + 3))


def _views(window: Window) -> Iterator[Soundings]:
    """The taps, and two views of them that keep lines when each sounding has a phase, or a timing, of its own."""
    rows, model, tones = window.rows, window.model, window.model.normalization.tones
    taps = taps_of(rows, tones)
    yield centred(taps)
    if np.iscomplexobj(rows):
        yield taps_of(centred(shapes_of(rows)), tones)
        first, second = np.triu_indices(taps.shape[1], 1)
        if len(first):
            fast = model.normalization.is_coherent and model.stride == 1 and model.fresh.min() == 1
            pairs = np.argsort(first - second, kind="stable")[: _FEW_PRODUCTS if fast else None]
            taps = directions_of(taps) if taps.shape[1] > 3 else taps
            yield centred(taps[:, first[pairs]] * taps[:, second[pairs]].conj())


def _without(view: Soundings, excluded: Mask) -> Soundings:
    return view * ~excluded if excluded.any() else view


def _on_grid(view: Soundings, window: Window) -> Soundings:
    """A view (soundings, series) as (series, slots), with zeros where packets were lost."""
    grid = np.zeros((view.shape[1], window.slots[-1] + 1), dtype=np.complex64)
    grid[:, window.slots] = view.T
    return grid


def _error_inflation(view: Soundings) -> float:
    """The factor by which a score's standard error grows because the series, or their conjugates, are correlated."""
    unit = directions_of(view[:: math.ceil(len(view) / 512)].T)
    overlap = np.abs(unit @ unit.conj().T) ** 4 + np.abs(unit @ unit.T) ** 4
    return float(np.sqrt(max(1.0, overlap.sum() / len(unit))))


def _window(length: int, span: int, bins: int) -> tuple[int, int]:
    """How many windows of about `span` cover `length` slots, counting back from the last, and their size."""
    windows = max(1, round(length / span))
    size = bins * scipy.fft.next_fast_len(math.ceil(length / (windows * bins)))
    return math.ceil(length / size), size


def _significant(scores: Floats, certain: Mask) -> Mask:
    """The windows whose score is significant alone, pooled over a run, or at half the level beside a `certain` one."""
    capped, pooled = np.where(certain, 0, scores.clip(max=_SIGNIFICANT)), np.zeros(len(scores), dtype=bool)
    for run in {min(run, len(scores)) for run in _RUNS}:
        significant_runs = np.convolve(capped, np.ones(run), "valid") > _SIGNIFICANT * np.sqrt(run)
        pooled |= np.convolve(significant_runs, np.ones(run)) > 0
    for start, end in np.flatnonzero(np.diff(pooled, prepend=False, append=False)).reshape(-1, 2):
        stretch = scores[start:end].clip(max=_SIGNIFICANT)
        pooled[start : start + _clear_lead(stretch)] = pooled[end - _clear_lead(stretch[::-1]) : end] = False
    return np.asarray(
        pooled | (scores > _SIGNIFICANT) | (maximum_filter1d(certain, 3) & (scores > _SIGNIFICANT / 2))
    )


def _clear_lead(scores: Floats) -> int:
    """How many windows at the start of a run precede its lines, by a CUSUM change point, less one for safety."""
    level = np.quantile(scores, 0.75)
    nats = np.cumsum(level * (level / 2 - scores))
    return int(nats.argmax()) if nats.max() > _CLEAR_NATS else 0
