"""The checks that refute a channel. Each tests the raw soundings, and marks those that give no key.

They detect structure that no predictor models, and that a better attack could exploit further. No check calls
another, and within each list their order does not matter.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from proto.arrays import Mask
from proto.checks.fixed_levels import FIXED_LEVELS_REASON, fixed_levels
from proto.checks.keyhole import KEYHOLE_REASON, keyhole
from proto.checks.pauses import paused
from proto.checks.returns import FIXED_ROOM_REASON, REPLAY_REASON, find_returns, fixed_room, replay
from proto.checks.shared_gain import SHARED_GAIN_REASON, shared_gain
from proto.checks.steady_paths import STEADY_PATHS_REASON, steady_paths
from proto.checks.window import Window


@dataclass(frozen=True)
class Check:
    find: Callable[[Window], Mask]
    reason: str


SHARED_GAIN, REPLAY = Check(shared_gain, SHARED_GAIN_REASON), Check(replay, REPLAY_REASON)
STEADY_PATHS, FIXED_ROOM = Check(steady_paths, STEADY_PATHS_REASON), Check(fixed_room, FIXED_ROOM_REASON)
FIXED_LEVELS = Check(fixed_levels, FIXED_LEVELS_REASON)

# These mark a stretch. It says nothing of the soundings around it, so the second list is run without it.
OF_STRETCHES: tuple[Check, ...] = (SHARED_GAIN, REPLAY)
# These find a property of the source. A finding holds until the source is seen to have changed.
OF_THE_SOURCE: tuple[Check, ...] = (STEADY_PATHS, FIXED_ROOM, Check(keyhole, KEYHOLE_REASON), FIXED_LEVELS)


def refute(window: Window) -> dict[Check, Mask]:
    """The soundings of the window that each check marks."""
    found = {check: window.cached(check.find) for check in OF_STRETCHES}
    rest = replace(window, excluded=np.any([window.cached(paused), *found.values()], axis=0))
    return found | {check: rest.cached(check.find) for check in OF_THE_SOURCE}


def leaks_keyed(window: Window) -> Mask:
    """Which soundings from `window.start` on might reveal earlier ones, and so must not be published."""
    found = [flags for check, flags in refute(window).items() if check is not SHARED_GAIN]
    return np.asarray(np.any([window.cached(find_returns).duplicate, *found], axis=0)[window.start :])
