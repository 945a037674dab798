"""The check for a still room whose soundings change only in a gain or a phase that both sides see.

Eve is granted both. One path that fades is the only channel that looks like this, and it is told apart by its flat
shape and its Rayleigh amplitude.
"""

import numpy as np
from scipy.ndimage import maximum_filter1d, uniform_filter1d

from proto.arrays import Mask, Soundings
from proto.checks.window import Window
from proto.features.components import directions_of
from proto.features.normalization import DOMINANT, TINY, as_real, is_one_path

WOBBLES = "the channel is still: little changes but its overall gain or phase, which Eve is taken to know"

_WINDOW = 30  # rows
_ALIKE = 0.2  # the squared cosine between neighbours in a still room, even at 0 dB
_KEYED = 0.6  # of the shape lies among the modes; a model that knows of the shape leaves it out
_ALONG = 5.0  # times as much change in the gain as in any other direction
_WOBBLING = (
    0.4  # the median change of gain, over the most in any other direction; noise gives 0.13 on 52 tones
)
_BESIDE, _AROUND = 4, 16  # windows on either side over which the changes, and the amplitude's law, are judged
_UNLIKELY_NATS = 8.0


def shared_gain(window: Window) -> Mask:
    """Soundings in or beside a stretch of one fixed shape, whose wobble the model would take for fading."""
    model, total = window.model, len(window.rows)
    size = min(_WINDOW * model.stride, total)
    count = min(total // size, -(-(total - window.start) // size) + _AROUND)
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
    likeness = np.abs(np.vecdot(unit, np.roll(unit, 1, axis=0))) ** 2
    suspects = np.flatnonzero(likeness.reshape(count, -1).mean(axis=1) > _ALIKE)
    windows = windows.reshape(count, -1, windows.shape[1])
    modes = model.basis / (np.linalg.norm(model.basis, axis=0) + TINY)

    fixed, flat = np.zeros((2, count), dtype=bool)
    amplitudes, changes = np.zeros(windows.shape[:2], dtype=complex), np.zeros((3, count))
    for index in suspects:
        rows = model.normalization.canonical(windows[index].astype(complex))
        powers, mixes = np.linalg.eigh(rows @ rows.conj().T)
        shape = model.normalization.canonical(directions_of(mixes[:, -1:].conj().T @ rows))[0]
        if powers[-1] > DOMINANT * powers[-2] and np.linalg.norm(as_real(shape) @ modes) > _KEYED:
            along = amplitudes[index] = rows @ shape.conj()
            others = rows - np.outer(along, shape)
            others -= others.mean(axis=0)
            changes[:2, index] = len(rows) * along.var(), np.linalg.eigvalsh(others @ others.conj().T)[-1]
            # A pause, in which the gain changes no more than noise does, is a row like any other.
            usual = np.median(np.abs(along - np.median(along.real) - 1j * np.median(along.imag)) ** 2)
            fixed[index] = len(rows) * usual > _WOBBLING * changes[1, index]
            flat[index] = is_one_path(shape, model.normalization.tones)
            changes[2, index] = (_memory(along) - 0.5) * fixed[index]

    # A slow fade keeps its shape through a window too, but then the shape drifts as much as the gain does.
    gain_change, shape_change, drift = uniform_filter1d(changes, 2 * _BESIDE + 1, axis=1)
    flags = fixed & ~((drift > 0) & (gain_change < _ALONG * shape_change))
    for index in np.flatnonzero(flags & flat):
        around = slice(max(0, index - _AROUND), index + _AROUND + 1)
        stretches = amplitudes[index], amplitudes[around][fixed[around]].ravel()
        flags[index] = not all(map(_may_be_rayleigh, stretches)) or _steps_scale(stretches[1])
    found[total - count * size :] = np.repeat(maximum_filter1d(flags, 3), size)
    return found


def _memory(values: Soundings) -> float:
    change = values - values.mean()
    return float(np.vdot(change[:-1], change[1:]).real / (np.vdot(change, change).real + TINY))


def _total_nats(each: float, values: Soundings) -> float:
    """The evidence in a series whose values give `each`, counting only as many as are independent."""
    memory = max(0.0, _memory(values))
    return float(each * len(values) * (1 - memory) / (1 + memory))


def _may_be_rayleigh(amplitudes: Soundings) -> bool:
    """Unless the log-normal law of a gain, which takes in a steady one, fits them far better."""
    power = np.abs(amplitudes) ** 2 + TINY
    level = np.log(power / power.mean())
    nats = 1 - level.mean() - np.log(2 * np.pi * np.e * level.var() + TINY) / 2
    return _total_nats(nats, level) < _UNLIKELY_NATS


def _steps_scale(amplitudes: Soundings) -> bool:
    """Whether the steps grow with the level, as a slow gain's do and a slow fade's do not."""
    sizes = np.abs(amplitudes) + TINY
    steps, levels = np.diff(sizes) ** 2 + TINY, (sizes[1:] + sizes[:-1]) ** 2 / 4
    nats = (np.log(steps.mean() / np.mean(steps / levels)) - np.log(levels).mean()) / 2
    return _memory(sizes) > 0.5 and _total_nats(nats, steps) > _UNLIKELY_NATS
