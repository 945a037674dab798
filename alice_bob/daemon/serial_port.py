"""A board's serial port as a stream of bytes."""

import contextlib
import errno
import io
import os
import stat
import threading
import time
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import serial

from alice_bob.daemon.board_starter import Starter
from alice_bob.errors import InputError

DEFAULT_BAUD = 921_600
MAX_BAUD = 100_000_000
DEFAULT_PAUSE_S, MAX_PAUSE_S = 0.3, 60.0
MAX_LINE = 1024  # characters that are sent at once
FLOW_CONTROLS = ("none", "rtscts", "xonxoff")
_WRITE_S = 1.0  # flow control may hold a line back; it is then given up
QUIET_S = 15.0  # without a sounding, before the operator is told
_GATHER_S = 0.05  # a read collects for this long, since parsing each USB packet alone costs far more
_CAUSES: dict[int | None, str] = {
    errno.EWOULDBLOCK: "another program is using it",
    errno.EACCES: "permission denied (on Linux, join the group dialout)",
}


@dataclass(frozen=True)
class PortOptions:
    """Refuses what no waiting can mend. The port itself may come later."""

    device: str
    baud: int = DEFAULT_BAUD
    lines: tuple[str, ...] = field(default=(), repr=False)  # they may hold a network's password
    pause_s: float = DEFAULT_PAUSE_S
    dtr: bool = True
    rts: bool = True
    flow: str = "none"

    def __post_init__(self) -> None:
        device = self.device
        if not 1 <= self.baud <= MAX_BAUD:
            raise InputError(f"--baud must be from 1 to {MAX_BAUD:,}.")
        if not device or (os.path.exists(device) and not stat.S_ISCHR(os.stat(device).st_mode)):
            raise InputError(f"--serial {device} is not a serial port; a file or a pipe goes with --trace.")
        if not 0 <= self.pause_s <= MAX_PAUSE_S:
            raise InputError(f"--serial-pause must be from 0 to {MAX_PAUSE_S:g} seconds.")
        if any(len(line) > MAX_LINE for line in self.lines):
            raise InputError(f"--serial-send takes a line of up to {MAX_LINE:,} characters.")


class PortError(Exception):
    """The port cannot be opened. The text says why."""

    def __init__(self, error: Exception) -> None:
        number = getattr(error, "errno", None)
        self.absent = number == errno.ENOENT
        super().__init__(_CAUSES.get(number) or (os.strerror(number).lower() if number else error))


class Port(io.RawIOBase):
    """Raw, 8N1 and without echo. The stream ends when the device goes away, or once `stop` is set.

    Reading it also sends the lines that are due. `on_quiet` is given the count of bytes read since the last
    sounding, if that is `QUIET_S` ago.
    """

    def __init__(
        self, options: PortOptions, starter: Starter, stop: threading.Event, on_quiet: Callable[[int], None]
    ) -> None:
        self.name, self.ended, self._stop, self._on_quiet = options.device, False, stop, on_quiet
        self._port = serial.Serial(timeout=_GATHER_S, write_timeout=_WRITE_S, exclusive=True)
        # Set before the port opens, or pyserial would first raise both lines.
        self._port.dtr, self._port.rts = options.dtr, options.rts
        self._port.rtscts, self._port.xonxoff = options.flow == "rtscts", options.flow == "xonxoff"
        try:
            self._port.port, self._port.baudrate = options.device, options.baud
            self._port.open()
        except Exception as error:  # pyserial lets each system's own errors through
            raise PortError(error) from None
        self._starter = starter
        starter.rebooted(time.monotonic())
        self.booted = False  # whether a boot message has been parsed since the last sounding
        self._booting = False  # whether the bytes being parsed hold one
        self._expect_more()

    def sounded(self, restarted: bool) -> None:
        self._starter.sounded(restarted, time.monotonic())
        self.booted = False
        self._expect_more()

    def _expect_more(self) -> None:
        self._quiet_at, self._bytes = time.monotonic() + QUIET_S, 0

    def readable(self) -> bool:
        return True

    def isatty(self) -> bool:
        return True

    def readinto(self, buffer: Any) -> int:
        self.booted |= self._booting
        while not (self.ended or self._stop.is_set()):
            if time.monotonic() > self._quiet_at:
                self._on_quiet(self._bytes)
                self._expect_more()
            try:
                data = self._port.read(len(buffer))
                self._booting = self._starter.booted(data, time.monotonic())
                if (line := self._starter.due(time.monotonic())) is not None:
                    with contextlib.suppress(serial.SerialTimeoutException):
                        self._port.write(os.fsencode(line) + b"\r\n")
            except OSError:
                break
            if data:
                buffer[: len(data)], self._bytes = data, self._bytes + len(data)
                return len(data)
        self.ended = True
        return 0

    def fileno(self) -> int:
        return self._port.fileno()

    def close(self) -> None:
        self._port.close()
        super().close()
