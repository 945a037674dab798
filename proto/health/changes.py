"""Checks for a block in the course of which the channel changed its nature."""

import numpy as np

from proto.arrays import Floats, Ints, Mask, Rows
from proto.features.forms import TINY, as_real, strongest
from proto.features.model import Model
from proto.health.check import Block, Health

_WINDOW = 30
_DOMINANT = 0.6  # of the power
_STEADY_KURTOSIS = 1.3  # thirty Rayleigh soundings fall below this about once in 300 windows
_KEYED = 0.6  # of the path lies among the modes; a model that knows of the path leaves it out
_FEWEST_MODES = 8
_ALIKE = 2.5  # times as alike as rows of independent modes are


def _likeness(rows: Rows) -> Floats:
    """The squared cosine between each row and the next; about 1 over the number of dimensions in use."""
    power = np.sum(np.abs(rows) ** 2, axis=1) + TINY
    return np.asarray(np.abs(np.sum(rows[1:] * rows[:-1].conj(), axis=1)) ** 2 / power[1:] / power[:-1])


def wobbling(model: Model, soundings: Rows) -> Mask:
    """Soundings in or beside a stretch of one fixed path, whose wobble the model would take for fading."""
    flags = np.zeros(len(soundings), dtype=bool)
    if model.form.name not in ("coherent", "phase") or soundings.shape[1] < 2 or len(soundings) < _WINDOW:
        return flags
    likeness = _likeness(soundings)
    for start in (*range(0, len(soundings) - _WINDOW, _WINDOW), len(soundings) - _WINDOW):
        if likeness[start : start + _WINDOW - 1].mean() > _DOMINANT**2:
            flags[max(0, start - _WINDOW) : start + 2 * _WINDOW] |= _wobbles(
                model, soundings[start : start + _WINDOW]
            )
    return flags


def _wobbles(model: Model, rows: Rows) -> bool:
    path = strongest(rows)
    along = model.form.canonical(rows) @ model.form.canonical(path[None])[0].conj()
    power, change = np.abs(along) ** 2, along - along.mean()
    steady = np.mean(power**2) < _STEADY_KURTOSIS * power.mean() ** 2
    # A slow fade looks fixed too, but it drifts where a wobble jumps.
    drifts = np.vdot(change[:-1], change[1:]).real > 0.5 * np.vdot(change, change).real
    if drifts or not steady or power.sum() < _DOMINANT * np.sum(np.abs(rows) ** 2):
        return False
    modes = model.basis / (np.linalg.norm(model.basis, axis=0) + TINY)
    return bool(np.linalg.norm(as_real(model.form.canonical(path[None])) @ modes) > _KEYED)


def split_shortfall(model: Model, block: Block, values: Floats, symbols: Ints) -> float:
    """The shortfall when stretches that use few of the modes are checked apart from the rest.

    Among other rows, the dependence within them is blurred beyond a linear predictor's reach.
    """
    rows, modes = symbols.shape
    if modes < _FEWEST_MODES or rows < 2 * _WINDOW:
        return 0.0
    window = np.ones(_WINDOW // 2 + 1)
    likeness = np.convolve(_likeness(block.cut(values)), window / len(window), "same")
    narrow = np.append(likeness, likeness[-1]) > _ALIKE / modes + 0.05
    if not _WINDOW // 2 <= narrow.sum() <= rows - _WINDOW // 6:
        return 0.0
    nothing = np.zeros((0, len(model.form.tones)))
    parts = (symbols[part] for part in (narrow, ~narrow))
    return sum(Health(model, nothing).check(block, part).shortfall_bits for part in parts)
