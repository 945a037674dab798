"""Finding where a radio that has been moving stands still.

A pause gives no key, so the other checks leave it out. They would take it for a return to the same place, or take a
fan's or a motor's small wobble in it for steady motion. Whether a sounding is paused depends on no later one.
"""

import numpy as np

from proto.arrays import Mask
from proto.checks.window import Window
from proto.features.components import shapes_of
from proto.features.marks import find_pauses, has_shape

_MIN_PAST = 32  # soundings, to know how much the channel varies when it moves


def paused(window: Window) -> Mask:
    rows = window.rows
    if not has_shape(rows) or window.start < _MIN_PAST:
        return np.zeros(len(rows), dtype=bool)
    return find_pauses(shapes_of(rows) if np.iscomplexobj(rows) else rows, window.start)
