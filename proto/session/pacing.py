"""Alice's round-trip measurements, and from them her retransmission timeout and fragment size.

The path is TCP through a broker. It keeps frames in order and queues what it cannot carry, so a late answer is
far more often queued than lost, and a needless repeat delays everything behind it.
"""

from collections import deque
from dataclasses import dataclass, field
from statistics import median

from proto.wire.fragments import LEAST_FRAME_BYTES
from proto.wire.frames import MAX_FRAME_BYTES_V2

FIRST_RETRY_S = 0.3  # several round trips through a distant broker
LONGEST_RETRY_S = 2.0  # on a fast path, so that keys flow within seconds of a broker's return
_SLOWEST_RETRY_S = 10.0
_FRAME_S = 1.0  # the target transfer time of a frame, far below the timeout for a silent peer
_GROWTH, _UNTRIED_BYTES = 8, 24_000  # a path may pass a short burst much faster than a long frame
_REMEMBERED = 32  # round trips
_GREETING_BYTES = 400


class PathEstimate:
    def __init__(self) -> None:
        self._trips: deque[tuple[int, float]] = deque(maxlen=_REMEMBERED)  # bytes both ways, and seconds

    def measured(self, size_bytes: int, seconds: float) -> None:
        self._trips.append((size_bytes, seconds))

    def _longest_trips(self) -> list[tuple[int, float]]:
        """The longest frames show the path's rate. Each time includes Bob's work, so the best one counts."""
        longest = max((size for size, _ in self._trips), default=0)
        return [(size, seconds) for size, seconds in self._trips if 2 * size >= longest]

    def frame_bytes(self) -> int:
        sizes = [
            min(size * _FRAME_S / seconds, max(_GROWTH * size, _UNTRIED_BYTES))
            if seconds > 0
            else MAX_FRAME_BYTES_V2  # joined in memory
            for size, seconds in self._longest_trips()
        ]
        return int(min(max([LEAST_FRAME_BYTES, *sizes]), MAX_FRAME_BYTES_V2))

    def retry_s(self, size_bytes: int) -> float:
        """Twice the usual round trip, or twice that of a frame of this size with an answer as long."""
        crossing = min(
            (seconds * 2 * size_bytes / size for size, seconds in self._longest_trips()), default=0.0
        )
        usual = min(median([seconds for _, seconds in self._trips] or [0.0]), LONGEST_RETRY_S / 2)
        return min(max(FIRST_RETRY_S, 2 * crossing, 2 * usual), _SLOWEST_RETRY_S)


@dataclass
class Unanswered:
    """A frame that awaits its answer. `size_bytes` is its length, or that of the answer which it asks for."""

    frame: bytes = field(repr=False)
    size_bytes: int
    first_at: float
    first_gap_s: float
    greeting: bytes  # the nonce of the last `hello` that went before its latest copy
    overtaken: bool = False  # a later `hello` has been answered, so neither it nor its answer is queued
    repeated: bool = False

    def __post_init__(self) -> None:
        self._gap_s = self.first_gap_s
        self.again_at = self.first_at + self._gap_s

    @property
    def worth_repeating(self) -> bool:
        """A frame shorter than a greeting is cheaper to retransmit than to probe for with one."""
        return self.overtaken or self.size_bytes < _GREETING_BYTES

    def repeat(self, now: float, greeting: bytes) -> bytes:
        self.greeting, self.overtaken, self.repeated = greeting, False, True
        self._gap_s = min(2 * self._gap_s, max(LONGEST_RETRY_S, self.first_gap_s))
        self.again_at = now + self._gap_s
        return self.frame
