"""When to send a board the lines that start its firmware. It is handed the time, and does no I/O."""

import math
import re
from collections import deque
from collections.abc import Sequence

# What Zephyr, and the ROM of an ESP32, print first. Other boards show a reboot by falling silent.
_BOOT = re.compile(rb"\*\*\* Booting|rst:0x[0-9a-f]+ \(")
_LONGEST_BOOT_MARK = 16
SETTLE_S = 1.0  # from opening the port, which may reset the board, or from a boot, until its console listens
SILENCE_S = 4.0  # without a sounding, before the lines are sent again
_MOST_SILENCE_S = 60.0
_SILENT_INTERVALS = 4  # of a board that sounds so slowly that they are longer than `SILENCE_S`
_RESET_S = 4.0  # a reboot this soon after a line may have been caused by it


class Starter:
    """The lines go out when the port opens, when the board boots, and when its soundings stop."""

    def __init__(self, lines: Sequence[str], pause_s: float, now: float) -> None:
        self._lines, self._pause_s = lines, pause_s
        self._waiting = deque(lines)
        self._due_at = now + SETTLE_S
        self._tail = b""
        self._patience_s = SILENCE_S
        self._sounded_at = math.inf
        self._sent = False  # whether anything was, since the last sounding
        self._sent_at = -math.inf
        self._repeated = (
            False  # the lines have been started over once already, for a reboot that followed one
        )

    def rebooted(self, now: float) -> None:
        """The board has booted, or its port has opened.

        Lines sent before a boot are lost, so they start over. If a boot follows a line again, that line is what
        resets the board, and starting over would reset it for ever.
        """
        if len(self._waiting) < len(self._lines):  # otherwise nothing has been sent since the last boot
            follows_line = now - self._sent_at < _RESET_S
            if not (follows_line and self._repeated):
                self._waiting = deque(self._lines)
            if follows_line:
                self._sent_at = now  # one reset may show several times: as a port, a message and a counter
            self._repeated = follows_line
        self._due_at = now + (SETTLE_S if self._waiting else self._patience_s)

    def booted(self, data: bytes, now: float) -> bool:
        """Whether `data`, the next bytes from the port, show a boot."""
        seen = self._tail + data
        boots = any(mark.end() > len(self._tail) for mark in _BOOT.finditer(seen))
        self._tail = seen[-_LONGEST_BOOT_MARK:]
        if boots:
            self.rebooted(now)
        return boots

    def sounded(self, restarted: bool, now: float) -> None:
        """`restarted` if the soundings' counter or clock began again."""
        if self._waiting:
            return
        if restarted and not self._sent:  # it came back by itself, but with its default settings
            self.rebooted(now)
            if self._waiting:
                self._due_at = now  # it already prints, so its console listens
                return
        interval_s = 0.0 if self._sent else now - self._sounded_at
        self._patience_s = min(max(SILENCE_S, _SILENT_INTERVALS * interval_s), _MOST_SILENCE_S)
        self._sounded_at, self._due_at = now, now + self._patience_s
        self._sent = False

    def due(self, now: float) -> str | None:
        """The line to send now, if any."""
        if now < self._due_at or not self._lines:
            return None
        if not self._waiting:
            self._waiting, self._repeated = deque(self._lines), False
            # A board that is slow to start must not be kept from it for ever.
            self._patience_s = min(2 * self._patience_s, _MOST_SILENCE_S)
        line, self._sent, self._sent_at = self._waiting.popleft(), True, now
        self._due_at = now + (self._pause_s if self._waiting else self._patience_s)
        return line
