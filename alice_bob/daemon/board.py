"""Soundings from a board on a serial port, which may be absent, be unplugged, or reboot."""

import itertools
import logging
import threading
import time
from collections.abc import Iterator
from dataclasses import replace
from typing import BinaryIO, cast

from alice_bob.common.output import printable
from alice_bob.daemon.board_starter import Starter
from alice_bob.daemon.serial_port import QUIET_S, Port, PortError, PortOptions
from alice_bob.daemon.sources import Source, from_thread
from alice_bob.errors import InputError
from alice_bob.recordings import ReadOptions, Recording, follow
from alice_bob.recordings.to_queue import measured_from
from proto.soundings.queue import Measured

log = logging.getLogger(__name__)

_RETRY_S = 0.25


class BoardSource(Source):
    """It never ends. A board cannot be made to wait, so its oldest soundings make way for new ones."""

    def __init__(self, port: PortOptions, options: ReadOptions, side: int | None) -> None:
        super().__init__("live", bounded=True)
        self._port, self._device, self._options, self._side = port, port.device, options, side
        self._stop = threading.Event()
        self._trouble = ""
        self.connected = False

    async def run(self) -> None:
        next_row = shift = 0
        try:
            async for part, afresh in from_thread(self._parts()):
                rows = part.stamps["row"]
                if afresh:
                    shift = next_row - int(rows[0])  # rows go on rising, whatever the board's own numbers do
                    self._start_afresh(next_row)
                next_row = int(rows[-1]) + shift + 1
                await self._put_unused(replace(part, stamps={**part.stamps, "row": rows + shift}))
        finally:
            self._stop.set()

    def _parts(self) -> Iterator[tuple[Measured, bool]]:
        """In a thread: the soundings, and whether they begin a new stretch, whose pairing is unknown."""
        # It outlives each opening, because a board with a USB port of its own drops that port when it is reset.
        starter = Starter(self._port.lines, self._port.pause_s, time.monotonic())
        while not self._stop.is_set():
            try:
                with Port(self._port, starter, self._stop, self._quiet) as port:
                    self.connected = True
                    while not port.ended:
                        yield from self._stretches(port)
                if not self._stop.is_set():
                    self._complain("has gone; waiting for it")
            except PortError as error:
                if not self._trouble.startswith("has gone") or not error.absent:
                    self._complain(f"cannot be opened: {error}; waiting for it")
            self.connected = False
            self._stop.wait(_RETRY_S)

    def _stretches(self, port: Port) -> Iterator[tuple[Measured, bool]]:
        afresh = True
        for batch in self._batches(port):
            whole = replace(measured_from(batch), clock_reset=False)  # a restart begins a new stretch here
            # Without a counter or a clock, only its boot message shows that a board has restarted.
            unstamped = batch.seq is None and batch.time is None
            restarts = [0] if unstamped and port.booted and not afresh else batch.restarts
            for start, end in itertools.pairwise(sorted({0, *restarts, len(whole)})):
                if start in restarts:
                    afresh = True
                    log.warning("%s", printable(f"the board on {self._device} has restarted; pairing afresh"))
                elif self._trouble:
                    log.info("%s", printable(f"{self._device} gives soundings"))
                port.sounded(start in restarts)
                yield whole[start:end], afresh
                afresh, self._trouble = False, ""

    def _batches(self, port: Port) -> Iterator[Recording]:
        try:
            yield from follow(cast(BinaryIO, port), self._options, self._side)
        except InputError as error:  # a boot's messages, perhaps, so what follows is read anew
            if not port.ended:
                cause = str(error).removeprefix(f"{self._device}: ").rstrip(".")
                self._complain(f"cannot be read: {cause}; trying again")

    def _quiet(self, byte_count: int) -> None:
        if not self._trouble.startswith("cannot be read"):
            hint = "; check --baud and the reading flags" if byte_count else ", nor anything else"
            if not self._port.lines:
                hint += "; if the firmware waits for a command, give it with --serial-send"
            self._complain(f"has sent no sounding for {QUIET_S:g} s{hint}")

    def _complain(self, trouble: str) -> None:
        if trouble != self._trouble:
            log.warning("%s", printable(f"{self._device} {trouble}"))
        self._trouble = trouble
