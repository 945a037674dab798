"""The checks that refute a channel. Each looks at the raw soundings, and marks those that give no key.

They find structure of a kind that no forecaster has, of which a better attack would find more. No check calls
another, and within each list their order does not matter.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from proto.arrays import Mask
from proto.checks.keyhole import KEYHOLE, keyhole
from proto.checks.returns import PLACED, REPEATED, find_returns, fixed_room, replay
from proto.checks.shared_gain import WOBBLES, shared_gain
from proto.checks.steady_paths import STEADY, steady_paths
from proto.checks.window import Window


@dataclass(frozen=True)
class Check:
    find: Callable[[Window], Mask]
    reason: str


SHARED_GAIN, REPLAY = Check(shared_gain, WOBBLES), Check(replay, REPEATED)
STEADY_PATHS, FIXED_ROOM = Check(steady_paths, STEADY), Check(fixed_room, PLACED)

# These mark a stretch. It says nothing of the soundings around it, so it is set aside for the second list.
OF_STRETCHES: tuple[Check, ...] = (SHARED_GAIN, REPLAY)
# What these find is the nature of the source, and stands until the source is seen to have changed.
OF_THE_SOURCE: tuple[Check, ...] = (STEADY_PATHS, FIXED_ROOM, Check(keyhole, KEYHOLE))


def refute(window: Window) -> dict[Check, Mask]:
    found = {check: window.once(check.find) for check in OF_STRETCHES}
    rest = replace(window, aside=np.any([np.zeros(len(window.rows), dtype=bool), *found.values()], axis=0))
    return found | {check: rest.once(check.find) for check in OF_THE_SOURCE}


def leaks_keyed(window: Window) -> Mask:
    """Which of the soundings in question might tell of earlier ones, and so must not be made public."""
    found = [flags for check, flags in refute(window).items() if check is not SHARED_GAIN]
    return np.asarray(np.any([window.once(find_returns).twinned, *found], axis=0)[window.start :])
