"""Decorrelating a baseline's values before it quantizes them: principal components, averaging, linear prediction.

Every transform is fitted to Alice's values.
"""

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from proto.arrays import Floats
from proto.features.components import principal_components

_MIN_ROWS = 4  # that a stride must leave, and for each coefficient of a predictor


def _principal(sides: list[Floats], components: int) -> list[Floats]:
    sides = [side - side.mean(axis=0) for side in sides]
    strongest = principal_components(sides[0])[1][:, :components]
    return [side @ strongest for side in sides]


def _averaged(side: Floats, stride: int) -> Floats:
    rows = len(side) // stride
    return np.asarray(side[: rows * stride].reshape(rows, stride, -1).mean(axis=1))


def _prediction_errors(sides: list[Floats], memory: int) -> list[Floats]:
    """Each value less its linear prediction from the `memory` before it in its column."""
    windows = [sliding_window_view(side - side.mean(axis=0), memory + 1, axis=0) for side in sides]
    gram = np.einsum("rci,rcj->cij", windows[0], windows[0])
    weights = (np.linalg.pinv(gram[:, :-1, :-1]) @ gram[:, :-1, -1:])[:, :, 0]
    return [side[:, :, -1] - np.einsum("rci,ci->rc", side[:, :, :-1], weights) for side in windows]


def decorrelated(sides: list[Floats], components: int, stride: int, memory: int) -> list[Floats]:
    """Each side's values (soundings, tones) across the tones, and then along time. 0, 1 and 0 change nothing."""
    if components:
        sides = _principal(sides, components)
    if (stride := min(stride, len(sides[0]) // _MIN_ROWS)) > 1:
        sides = [_averaged(side, stride) for side in sides]
    if memory := min(memory, len(sides[0]) // _MIN_ROWS):
        sides = _prediction_errors(sides, memory)
    return sides
