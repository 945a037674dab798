"""The look ahead: checking the soundings that wait in Alice's queue, before she keys a block or publishes any."""

from collections.abc import Sequence

from proto.arrays import Ints, Soundings
from proto.checks import catalogue
from proto.checks.history import History
from proto.checks.window import Window
from proto.features.model import Model
from proto.soundings.pairing import Pairing
from proto.soundings.queue import Queue, gather

DEFAULT_WATCH = 1000  # soundings; 0 on the simulated air, whose channel is known
# She checks this many times `watch` if the soundings are there, so that the result serves the next blocks too.
_MAX_WATCHES = 5
_MAX_VALUES = 4_000_000
_BEYOND_CALIBRATION = 256  # soundings; a replay shows only over a stretch


class Lookahead:
    """`watch` is how many soundings the checks must see beyond a block."""

    def __init__(self, history: History, queue: Queue, pairing: Pairing, watch: int | None) -> None:
        self._history, self._queue, self._pairing = history, queue, pairing
        self.watch = (0 if queue.origin == "simulated" else DEFAULT_WATCH) if watch is None else watch
        self._windows: list[Window] = []
        self._withheld_until = 0
        history.restamp()

    def windows(self, parts: Sequence[Model], stamps: Ints) -> tuple[list[Window], Ints, int]:
        """For the history's last block: each part's window, the block's indices in it, and the soundings after it."""
        windows, needed = self._windows, max(1, min(self.watch, len(self._queue)))
        if not windows or windows[0].model is not parts[0] or _soundings_after(windows[0], stamps) < needed:
            farthest = min(
                _MAX_WATCHES * self.watch, max(self.watch, _MAX_VALUES // len(self._pairing.tones))
            )
            windows = self._history.windows(parts, len(stamps), self._peek(farthest))
        first, beyond = windows[0], _soundings_after(windows[0], stamps)
        self._windows = windows if beyond > self.watch or self._queue.ended else []
        return windows, first.stamps.searchsorted(stamps).clip(first.start, len(first.stamps) - 1), beyond

    def may_publish(self, count: int) -> bool:
        """Whether the next `count` soundings tell nothing of those that were keyed."""
        model = self._history.keyed_under
        if model is None:
            return True
        if self._queue.position < self._withheld_until:
            return False
        ahead = self._peek(count + max(self.watch, _BEYOND_CALIBRATION))
        if not len(ahead[0]) or not self._history.holds(ahead[1]):
            return True
        leaking = catalogue.leaks_keyed(
            self._history.windows([model], 0, ahead)[0]
        ) | self._history.repeats.find_ahead(ahead[1])
        found = bool(leaking[: count + _BEYOND_CALIBRATION].any())
        self._history.charge_lookahead(len(ahead[0]), "withheld" if found else (), 0)
        self._withheld_until = self._queue.position
        if found:
            self._withheld_until += count + _BEYOND_CALIBRATION
        return not found

    def _peek(self, count: int) -> tuple[Ints, Soundings]:
        pairing = self._pairing
        return gather(self._queue.peek(count), pairing.kind, pairing.tones, pairing.is_complex)


def _soundings_after(window: Window, stamps: Ints) -> int:
    return len(window.stamps) - int(window.stamps.searchsorted(stamps[-1], side="right"))
