"""The check for a static channel whose soundings change only by a gain or a phase that both sides see.

Such soundings have rank one: h(t) = g(t)·h₀. Eve is granted g. The only fading channel of that kind is a single path,
which is told apart by its flat response h₀ and, in a likelihood-ratio test, by the Rayleigh distribution of |g|.
"""

import math

import numpy as np
from scipy.ndimage import maximum_filter1d, uniform_filter1d

from proto.arrays import Mask, Soundings
from proto.checks.window import Window
from proto.features.components import directions_of, principal_components
from proto.features.normalization import DOMINANT, TINY, as_real, is_one_path

SHARED_GAIN_REASON = (
    "the channel is still: little changes but its overall gain or phase, which Eve is taken to know"
)

_WINDOW = 30  # rows
_MIN_SIMILARITY = 0.2  # the squared cosine between neighbours in a still room, even at 0 dB
_MIN_IN_MODES = 0.6  # norm of h₀ within the modes; a model that has found h₀ leaves it out
_GAIN_DOMINANCE = 5.0  # times as much change in the gain as in any other direction
# The median change of gain, over the most in any other direction. Noise gives 0.13 on 52 tones.
_MIN_GAIN_CHANGE = 0.4
# Windows on either side over which the changes, and the amplitude's distribution, are judged.
_CHANGE_WINDOWS, _DISTRIBUTION_WINDOWS = 4, 16
_UNLIKELY_NATS = 8.0  # the log-likelihood ratio that rejects Rayleigh fading


def shared_gain(window: Window) -> Mask:
    """Soundings in or beside a stretch of rank one, whose changing gain the model would take for fading."""
    model, total = window.model, len(window.rows)
    size = min(_WINDOW * model.stride, total)
    count = min(total // size, math.ceil((total - window.start) / size) + _DISTRIBUTION_WINDOWS)
    found = np.zeros(total, dtype=bool)
    if (
        not model.normalization.is_complex
        or model.normalization.removes_gain
        or len(model.normalization.tones) < 2
        or size < _WINDOW
    ):
        return found
    windows = window.rows[total - count * size :: model.stride]
    windows = windows[: len(windows) // count * count]
    unit = directions_of(windows)
    similarity = np.abs(np.vecdot(unit, np.roll(unit, 1, axis=0))) ** 2
    suspects = np.flatnonzero(similarity.reshape(count, -1).mean(axis=1) > _MIN_SIMILARITY)
    windows = windows.reshape(count, -1, windows.shape[1])
    modes = model.basis / (np.linalg.norm(model.basis, axis=0) + TINY)

    fixed, flat = np.zeros((2, count), dtype=bool)
    amplitudes = np.zeros(windows.shape[:2], dtype=complex)
    gain_change, shape_change, drift = np.zeros((3, count))
    for index in suspects:
        rows = model.normalization.canonical(windows[index].astype(complex))
        powers, in_time = principal_components(rows.conj().T)
        shape = model.normalization.canonical(directions_of(in_time[:, :1].conj().T @ rows))[0]
        if powers[0] > DOMINANT * powers[1] and np.linalg.norm(as_real(shape) @ modes) > _MIN_IN_MODES:
            gains = amplitudes[index] = rows @ shape.conj()
            residuals = rows - np.outer(gains, shape)
            residuals -= residuals.mean(axis=0)
            gain_change[index] = len(rows) * gains.var()
            shape_change[index] = principal_components(residuals.conj().T)[0][0]
            # A pause, in which the gain changes no more than noise does, is a row like any other.
            median_change = np.median(np.abs(gains - np.median(gains.real) - 1j * np.median(gains.imag)) ** 2)
            fixed[index] = len(rows) * median_change > _MIN_GAIN_CHANGE * shape_change[index]
            flat[index] = is_one_path(shape, model.normalization.tones)
            if fixed[index]:
                drift[index] = _autocorrelation(gains) - 0.5  # positive if the gain changes slowly

    # A slow fade keeps its shape through a window too, but then the shape drifts as much as the gain does.
    gain_change, shape_change, drift = (
        uniform_filter1d(series, 2 * _CHANGE_WINDOWS + 1) for series in (gain_change, shape_change, drift)
    )
    slow_fade = (drift > 0) & (gain_change < _GAIN_DOMINANCE * shape_change)
    flags = fixed & ~slow_fade
    for index in np.flatnonzero(flags & flat):
        around = slice(max(0, index - _DISTRIBUTION_WINDOWS), index + _DISTRIBUTION_WINDOWS + 1)
        stretches = amplitudes[index], amplitudes[around][fixed[around]].ravel()
        flags[index] = not all(map(_may_be_rayleigh, stretches)) or _steps_grow_with_level(stretches[1])
    found[total - count * size :] = np.repeat(maximum_filter1d(flags, 3), size)
    return found


def _autocorrelation(values: Soundings) -> float:
    """At a lag of one."""
    change = values - values.mean()
    return float(np.vdot(change[:-1], change[1:]).real / (np.vdot(change, change).real + TINY))


def _total_nats(each: float, values: Soundings) -> float:
    """A log-likelihood ratio of `each` per value, times the effective sample size n·(1 − r)/(1 + r) of the series."""
    autocorrelation = max(0.0, _autocorrelation(values))
    return float(each * len(values) * (1 - autocorrelation) / (1 + autocorrelation))


def _may_be_rayleigh(amplitudes: Soundings) -> bool:
    """True unless a log-normal distribution, as of a radio's gain, fits the amplitudes far better than Rayleigh's."""
    power = np.abs(amplitudes) ** 2 + TINY
    level = np.log(power / power.mean())
    nats = 1 - level.mean() - np.log(2 * np.pi * np.e * level.var() + TINY) / 2
    return _total_nats(nats, level) < _UNLIKELY_NATS


def _steps_grow_with_level(amplitudes: Soundings) -> bool:
    """Whether the steps grow with the level, as a slow gain's do and a slow fade's do not."""
    sizes = np.abs(amplitudes) + TINY
    steps, levels = np.diff(sizes) ** 2 + TINY, (sizes[1:] + sizes[:-1]) ** 2 / 4
    nats = (np.log(steps.mean() / np.mean(steps / levels)) - np.log(levels).mean()) / 2
    return _autocorrelation(sizes) > 0.5 and _total_nats(nats, steps) > _UNLIKELY_NATS
