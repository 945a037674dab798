"""Where a daemon's soundings come from: the simulated air, a recording, a live capture, or a program."""

import asyncio
import concurrent.futures
import contextlib
import hashlib
import logging
import os
import stat
import threading
from collections import Counter, deque
from collections.abc import AsyncIterable, AsyncIterator, Awaitable, Callable, Iterator, Mapping
from typing import Literal, NamedTuple, TypeVar

import numpy as np

from alice_bob.common.addresses import Address
from alice_bob.common.output import counts_text
from alice_bob.common.service import Backoff, together
from alice_bob.errors import FadekeyError, InputError
from alice_bob.recordings import ReadOptions, Recording, follow, is_live, read_recording
from alice_bob.recordings.options import Antenna
from alice_bob.recordings.streams import open_stream
from alice_bob.recordings.to_queue import measured_from
from proto.arrays import Ints, Soundings
from proto.soundings.queue import REACH, Measured, Queue
from proto.wire.messages import Origin, Role
from sim_radio.station import Station, StationRefused

log = logging.getLogger(__name__)

Follower = Literal["alice", "bob", "eve"]
T = TypeVar("T")

MAX_QUEUED = REACH  # soundings; as far as pairing searches, and more than Alice ever asks for ahead
_BOB_CREDIT = 512  # frames that Bob keeps with the air, so that Alice alone sets the pace
_NAMING_VALUES = 64  # a recording is known by this many of its first values
# What `status` and the metrics count of a software radio.
RADIO_COUNTS = {
    "late_bursts": "Frames that missed their time on the software radio's clock",
    "overflows": "Times that the software radio lost received samples",
    "clipped_frames": "Frames dropped because they reached the converter's full scale",
    "forged_frames": "Frames dropped for a wrong tag or a repeated counter",
}


class _Place(NamedTuple):
    """Under what name the store keeps a source's cursor, and the row from which that counts."""

    name: str = ""
    first_row: int = 0


class Source:
    """Gathers soundings on the event loop. Its consumer moves them to `queue`, and reports back with `taken`.

    A `bounded` source cannot be made to wait, so it drops its oldest soundings instead.
    """

    def __init__(self, origin: Origin, bounded: bool = False, on_demand: bool = False) -> None:
        self.queue = Queue(origin, MAX_QUEUED if bounded else None, on_demand)
        self.connected = True
        self.joins = 0  # how often a radio has been reached
        self.counts = dict.fromkeys(RADIO_COUNTS, 0)
        self.on_arrival: Callable[[int], None] = lambda count: None
        self.cursor_of: Callable[[str], Awaitable[int]] = _from_the_start
        self._bounded = bounded
        self._arrived: deque[Measured] = deque()
        self._unnamed: list[Measured] = []
        self._place = self._place_of_queue = _Place()
        self._arrived_count = self._queued = self._wanted = self._first_unused = 0
        self._ended = self._restarted = self._secret_pilots = self._has_sounded = False
        self._changed = asyncio.Event()

    def hand_over(self, on_restart: Callable[[], None] = lambda: None) -> None:
        """Call on the event loop, while nothing else is using the queue.

        If the new soundings do not continue the queued ones, those are dropped and `on_restart` is called.
        """
        if self._restarted:
            on_restart()
            self.queue.take(len(self.queue))
        self.queue.secret_pilots = self._secret_pilots
        while self._arrived:
            self.queue.add(self._arrived.popleft())
        self._queued, self._arrived_count, self._restarted = len(self.queue), 0, False
        self._place_of_queue, self.queue.ended = self._place, self._ended

    def cursor(self, position: int) -> tuple[str, int]:
        """A position in the queue, as the store keeps it."""
        return self._place_of_queue.name, position - self._place_of_queue.first_row

    def taken(self, wanted: int = 0) -> None:
        self._queued, self._wanted = len(self.queue), wanted
        self._changed.set()

    @property
    def _backlog(self) -> int:
        return self._queued + self._arrived_count

    def _put(self, measured: Measured) -> None:
        self._has_sounded = True
        self._arrived.append(measured)
        self._arrived_count += len(measured)
        while self._bounded and self._arrived_count - len(self._arrived[0]) >= MAX_QUEUED:
            self._arrived_count -= len(self._arrived.popleft())
        self.on_arrival(len(measured))

    async def _put_unused(self, measured: Measured) -> None:
        """A recording is known by its first values, so a restart or a copy resumes after what was used."""
        held = self._unnamed
        held.append(measured)
        if not self._place.name and sum(part.csi.size for part in held) >= _NAMING_VALUES:
            self._place = self._place._replace(name=_name_of(held))
            used = await self.cursor_of(self._place.name)
            self._first_unused = self._place.first_row + used
            if used and self.queue.origin == "live":
                log.info(
                    "this capture begins as an earlier one did, so its first %d soundings are skipped", used
                )
        while self._place.name and held:
            part = held.pop(0)
            while self._backlog >= MAX_QUEUED and not self._bounded:
                await self._change()
            self._put(part[int(part.stamps["row"].searchsorted(self._first_unused)) :])

    def _start_afresh(self, first_row: int) -> None:
        self._restarted |= bool(self._place.name)
        self._arrived.clear()
        self._arrived_count, self._unnamed, self._place = 0, [], _Place("", first_row)

    def _set_pilots(self, secret: bool) -> None:
        """Soundings with public pilots must never be keyed under the label of secret ones."""
        if secret != self._secret_pilots:
            self._restarted |= self._has_sounded
            self._arrived.clear()
            self._arrived_count, self._unnamed, self._secret_pilots = 0, [], secret

    async def _change(self) -> None:
        await self._changed.wait()
        self._changed.clear()

    async def run(self) -> None:
        """Never returns; raises if the source fails for good."""
        raise NotImplementedError


async def _from_the_start(name: str) -> int:
    return 0


class CountedSource(Source):
    """A radio that may come and go, and whose soundings have the same numbers on both sides."""

    def __init__(self, origin: Origin, name: str, on_demand: bool = False) -> None:
        super().__init__(origin, bounded=True, on_demand=on_demand)
        self._place = _Place(name)
        self.connected = False
        self._resume = 0

    def _put_counted(self, seq: Ints, csi: Soundings, tones: Ints) -> None:
        """A number is used once, so a sounding whose number does not rise is left out."""
        fresh = seq > np.maximum.accumulate(np.concatenate([[self._resume - 1], seq]))[:-1]
        if fresh.any():
            seq = seq[fresh]
            self._resume = int(seq[-1]) + 1
            self._put(Measured(csi[fresh].astype(np.complex64), tones, {"row": seq, "seq": seq}))

    def _count(self, counts: Mapping[str, int]) -> None:
        for name, count in counts.items():
            self.counts[name] += count


class RadioSource(CountedSource):
    def __init__(
        self,
        where: Address,
        link: str,
        role: Follower,
        antenna: Antenna | None = None,
        psk: bytes | None = None,
        overhear: Role = "alice",
    ) -> None:
        super().__init__("simulated", "radio", on_demand=True)
        self._address, self._link, self._role = where, link, role
        self._antenna, self._psk, self._overhear = antenna, psk, overhear
        self.attempted = asyncio.Event()

    async def run(self) -> None:
        self._resume = await self.cursor_of(self._place.name)
        backoff, refusals = Backoff(log), 0
        while True:
            try:
                station = await Station.connect(
                    *self._address,
                    self._link,
                    self._role,
                    self._resume,
                    psk=self._psk,
                    overhear=self._overhear,
                )
                self._set_pilots(secret=station.modem is not None)
                self.joins, self.connected = self.joins + 1, True
                self.attempted.set()
                backoff.succeeded(f"the radio at {self._address} is reached")
                try:
                    await together(self._listen(station), self._transmit(station))
                finally:
                    self.connected = False
                    await station.close()
            except StationRefused as error:
                # A daemon that was just killed may hold its place for a moment.
                if not self.joins and (refusals := refusals + 1) > 3:
                    raise FadekeyError(str(error)) from None
                await backoff.wait(f"the radio at {self._address} refuses this station")
            except ConnectionError:
                self.attempted.set()
                await backoff.wait(f"the radio at {self._address} cannot be reached")

    async def _listen(self, station: Station) -> None:
        while True:
            seq, csi = await station.receive()
            if station.modem:
                self._count(station.modem.receiver.detector.take_dropped())
            self._put_counted(seq, self._chosen(csi), station.tones)
            self._changed.set()

    def _chosen(self, csi: Soundings) -> Soundings:
        """All antenna pairs, or the one that `--antenna` names in Alice's axes."""
        if self._antenna == "all" or (self._antenna is None and csi.ndim == 2):
            return csi
        csi = csi[:, :, None, None] if csi.ndim == 2 else csi if self._role == "alice" else csi.swapaxes(2, 3)
        receive, transmit = self._antenna or (0, 0)
        if receive >= csi.shape[2] or transmit >= csi.shape[3]:
            raise InputError(
                f"--antenna {receive},{transmit} is not among the air's {csi.shape[2]}x{csi.shape[3]}."
            )
        return csi[:, :, receive, transmit]

    async def _transmit(self, station: Station) -> None:
        while True:
            missing, credit = 0, min(_BOB_CREDIT, station.most_outstanding)
            if self._role == "alice":
                missing = min(self._wanted - self._backlog, station.most_outstanding) - station.outstanding
            elif self._role == "bob" and station.outstanding <= credit // 2:
                missing = credit - station.outstanding
            if missing > 0:
                await station.sound(missing)
            await self._change()


class RecordingSource(Source):
    """Batches of a recording, or of a capture that can wait for its reader."""

    def __init__(self, batches: AsyncIterable[Recording], origin: Origin) -> None:
        super().__init__(origin)
        self._batches = batches

    async def run(self) -> None:
        skipped: Counter[str] = Counter()
        rows = 0
        async for batch in self._batches:
            skipped.update(batch.skipped)
            if len(batch.csi):
                self._set_pilots(batch.secret_pilots)
                await self._put_unused(measured_from(batch, rows))
                rows += len(batch.csi)
        if skipped:
            log.info("skipped in the recording: %s", counts_text(skipped))
        self._ended = True
        self.on_arrival(MAX_QUEUED)
        await asyncio.Event().wait()


def _name_of(parts: list[Measured]) -> str:
    first = np.concatenate([part.csi[:_NAMING_VALUES].ravel() for part in parts])[:_NAMING_VALUES]
    with np.errstate(over="ignore"):
        return "recording " + hashlib.sha256(first.astype("<c8").tobytes()).hexdigest()[:32]


def trace_source(path: str, options: ReadOptions, side: int | None) -> Source:
    """A file is read at once, so that a bad one is refused before the daemon starts."""
    if is_live(path):
        redirected = path == "-" and stat.S_ISREG(os.fstat(0).st_mode)
        return RecordingSource(
            from_thread(_followed(path, options, side)), "recorded" if redirected else "live"
        )
    recording = read_recording(path, options, side)

    async def whole() -> AsyncIterator[Recording]:
        yield recording

    return RecordingSource(whole(), "recorded")


def _followed(path: str, options: ReadOptions, side: int | None) -> Iterator[Recording]:
    try:
        with open(0, "rb", buffering=0, closefd=False) if path == "-" else open_stream(path) as stream:
            yield from follow(stream, options, side)
    except OSError as error:
        raise InputError(f"{path}: {error.strerror}.") from None


async def from_thread(items: Iterator[T]) -> AsyncIterator[T]:
    """Draw `items` in a thread of their own, which the process does not wait for: a quiet pipe blocks for ever."""
    loop = asyncio.get_running_loop()
    waiting: asyncio.Queue[T | Exception | None] = asyncio.Queue(64)
    abandoned = threading.Event()

    def put(item: T | Exception | None) -> None:
        asyncio.run_coroutine_threadsafe(waiting.put(item), loop).result()

    def read() -> None:
        with contextlib.suppress(concurrent.futures.CancelledError, RuntimeError):  # the daemon has stopped
            try:
                for item in items:
                    if abandoned.is_set():
                        return
                    put(item)
                put(None)
            except Exception as error:
                put(error)

    threading.Thread(target=read, daemon=True).start()
    try:
        while (item := await waiting.get()) is not None:
            if isinstance(item, Exception):
                raise item
            yield item
    finally:  # the process may go on, as when a reload removes a link, so let the thread end
        abandoned.set()
        while not waiting.empty():
            waiting.get_nowait()
