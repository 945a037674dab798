"""Noticing that a live source no longer pairs with the peer's, so that the two can pair afresh."""

from proto.soundings.queue import REACH, Queue

_STEP_S = 1.0  # a clock that gains less than this at once may only be a busy host's
_PACED_S = 3.0  # of arrivals, before a source is known to run in real time
_REAL_TIME = 1.25  # seconds of stamps for each second, at most
_PATIENCE_S, _MAX_DOUBLINGS = 5.0, 8
_MIN_UNPAIRED = 100


class ClockWatch:
    """Detects a step in a source's clock, against the host's monotonic one. In a pause both advance; in a step, one.

    A source that is read faster than real time cannot be compared, and is left to `Stall`.
    """

    def __init__(self) -> None:
        self._first: tuple[float, float] | None = None  # the host's time and the source's, in seconds
        self._last = 0.0, 0.0

    def step(self, queue: Queue, now: float) -> str:
        """Call it whenever soundings may have arrived. Says how the source's clock stepped, if it did."""
        arrivals, queue.arrivals = queue.arrivals, None
        if arrivals is None:
            return ""
        first, (then, before) = self._first, self._last
        newest = arrivals.newest_us / 1e6
        self._first, self._last = first or (now, newest), (now, newest)
        if first is None or queue.ended or 2 * len(queue) > REACH:
            return ""
        watched_s = then - first[0]
        paced = watched_s >= _PACED_S and before - first[1] <= _REAL_TIME * watched_s
        gained_s = (newest - before) - (now - then)
        stepped = min(gained_s, arrivals.longest_gap_us / 1e6) > _STEP_S
        if stepped or arrivals.clock_reset or (watched_s >= _PACED_S and not paced):
            self._first = now, newest
        if paced and arrivals.clock_reset:
            return "back"
        return f"forward by {gained_s:,.0f} s" if paced and stepped else ""


class Stall:
    """Counts soundings in a row that found no partner.

    A peer that only lags looks the same, so each stall that no key follows doubles the patience for the next.
    """

    def __init__(self) -> None:
        self._unpaired, self._since, self._stalls = 0, 0.0, 0

    def paired(self) -> None:
        self._unpaired = 0

    def keyed(self) -> None:
        self._stalls = 0

    def unpaired(self, count: int, now: float) -> bool:
        """Whether it is time to pair afresh."""
        if not self._unpaired:
            self._since = now
        self._unpaired += count
        patience = 2 ** min(self._stalls, _MAX_DOUBLINGS)
        if self._unpaired < _MIN_UNPAIRED * patience or now - self._since < _PATIENCE_S * patience:
            return False
        self._unpaired, self._stalls = 0, self._stalls + 1
        return True
