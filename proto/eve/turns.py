"""Telling a run's frames from stray ones, by the one thing that a log can check: the two sides alternate."""

from collections.abc import Iterator

from proto.eve.wiretap import Heard

_MAX_WAITING = 8  # each may be megabytes


def _position(heard: Heard) -> tuple[bytes, int]:
    """Bob's answer bears the number of Alice's message."""
    frame = heard.frame
    return frame.run, 2 * frame.number + (1 if frame.sender == "bob" else 0)


class Turns:
    """A frame that is not the next of the current run counts only once its own successor is heard."""

    def __init__(self) -> None:
        self.run, self._last = b"", 0
        self._waiting: dict[tuple[bytes, int], Heard] = {}
        self.strays = 0
        self.missed = 0  # frames that a run's numbering shows to be absent
        self.contested = 0  # frames that claim the place of one just heard, with other bytes

    def admit(self, heard: Heard) -> Iterator[Heard]:
        """The frames that are now known to belong to a run, in order."""
        run, position = _position(heard)
        if run == self.run and position <= self._last:
            if position >= self._last - 1:
                self.contested += 1
            else:
                self.strays += 1
        elif (run, position) == (self.run, self._last + 1):
            self._last = position
            yield heard
        elif (before := self._waiting.pop((run, position - 1), None)) is not None:
            self.strays -= 1
            if run == self.run:
                self.missed += position - self._last - 2
            self.run, self._last = run, position
            yield from (before, heard)
        else:
            self.strays += 1
            self._waiting[run, position] = heard
            if len(self._waiting) > _MAX_WAITING:
                del self._waiting[next(iter(self._waiting))]
