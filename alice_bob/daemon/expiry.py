"""`--unfetched-expiry`: erasing the keys that the peer has taken and that nobody fetches here."""

import math

from alice_bob.daemon.store import Store

_TICK_S = 1.0
_REPORT_S = 60.0  # between log lines, while keys go on expiring
_LONGEST_UNRECORDED_S = 60.0  # of running time, which a restart then counts as downtime


class Expiry:
    def __init__(self, store: Store, age_s: float) -> None:
        self._store, self._age_s = store, age_s
        self.erased = self._reported = 0
        self._ticked_at = self._recorded_at = self._reported_at = -math.inf

    def tick(self, now: float) -> str:
        """Erase what is due. Returns a sentence for the log, or an empty one."""
        if now - self._ticked_at < _TICK_S:
            return ""
        self._ticked_at = now
        if now - self._recorded_at >= min(self._age_s / 10, _LONGEST_UNRECORDED_S):
            self._store.record_running()
            self._recorded_at = now
        self.erased += self._store.expire(self._age_s)
        if self.erased == self._reported or now - self._reported_at < _REPORT_S:
            return ""
        count, self._reported, self._reported_at = self.erased - self._reported, self.erased, now
        return f"erased {count:,} keys that the peer took and nobody fetched here for {self._age_s:g} s"
