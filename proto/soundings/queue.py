"""The queue of soundings that a side has measured and not yet used."""

from collections import deque
from dataclasses import dataclass, replace

import numpy as np

from proto.arrays import Ints, Soundings
from proto.features.subchannel import columns_of, pair_of
from proto.wire import older
from proto.wire.frames import VERSION
from proto.wire.messages import MAX_STAMP, Describe, Origin, StampSpan
from proto.wire.messages import StampKind as StampKind

STAMP_KINDS: tuple[StampKind, ...] = ("seq", "time", "row")  # from the most trusted
REACH = 20_000  # queued soundings in which the peer's start is looked for: over three minutes at 100 a second
_TIMED = 8192  # soundings whose times and series are kept once they are taken
_LARGEST = 1e30  # calibration soundings travel as binary32


@dataclass(frozen=True, repr=False)
class Measured:
    """Consecutive soundings, shape (n, tones). `stamps` always has "row", their position in the source.

    "seq" is an unwrapped sequence number and "time" is in microseconds. No stamp ever decreases.
    """

    csi: Soundings
    tones: Ints
    stamps: dict[StampKind, Ints]
    seq_modulus: int = 0
    clock_reset: bool = False  # the source's clock stepped back near here, and "time" is extrapolated
    series: Ints | None = None  # equal for soundings on the same channel or antenna; never sent to the peer

    def __len__(self) -> int:
        return len(self.csi)

    def __getitem__(self, rows: slice | Soundings) -> "Measured":
        stamps = {kind: values[rows] for kind, values in self.stamps.items()}
        series = None if self.series is None else self.series[rows]
        return replace(self, csi=self.csi[rows], stamps=stamps, series=series)

    def flat(self, mirrored: bool) -> "Measured":
        """Soundings of shape (n, tones, receive, transmit) as columns, with the pairs in Alice's order."""
        if self.csi.ndim == 2:
            return self
        csi = self.csi.transpose((0, 3, 2, 1) if mirrored else (0, 2, 3, 1))
        columns = columns_of(self.tones, *csi.shape[1:3])
        return replace(self, csi=csi.reshape(len(csi), len(columns)), tones=columns)


@dataclass
class Arrivals:
    """The times of the soundings added to a queue since they were last looked at."""

    newest_us: int = 0
    longest_gap_us: int = 0
    clock_reset: bool = False


class Queue:
    """First in, first out. What is taken is gone: a sounding is used once.

    `on_demand` marks a source that sounds only while Alice wants more, as the simulated air does.
    """

    def __init__(self, origin: Origin, limit: int | None = None, on_demand: bool = False) -> None:
        self.origin, self._limit, self.on_demand = origin, limit, on_demand
        self.ended = False
        self.mirrored = False  # the antenna axes of what is added are Alice's swapped, as Bob's and Eve's are
        self.secret_pilots = False  # the source sounds with pilots that only the two sides can know in time
        self.position = 0  # every sounding before this row has been taken
        self._parts: deque[Measured] = deque()
        self._length = 0
        self.arrivals: Arrivals | None = None
        self._newest_us: int | None = None
        # The stamps and series of the latest soundings taken.
        self._taken: deque[tuple[dict[StampKind, Ints], Ints | None]] = deque()
        self._taken_length = 0

    def __len__(self) -> int:
        return self._length

    @property
    def backlog(self) -> bool:
        """Whether the source may already hold soundings beyond `REACH`. One with a limit keeps no more."""
        return self._limit is None and self._length >= REACH

    def add(self, measured: Measured) -> None:
        """With a limit, the oldest soundings make way."""
        if len(measured):
            self._parts.append(measured.flat(self.mirrored))
            self._length += len(measured)
            self._note_times(measured)
        if self._limit is not None and self._length > self._limit:
            self.take(self._length - self._limit)

    def _note_times(self, measured: Measured) -> None:
        if (times := measured.stamps.get("time")) is None:
            return
        gaps = np.diff(times, prepend=times[0] if self._newest_us is None else self._newest_us)
        arrivals = self.arrivals = self.arrivals or Arrivals()
        arrivals.newest_us = self._newest_us = int(times[-1])
        arrivals.longest_gap_us = max(arrivals.longest_gap_us, int(gaps.max()))
        arrivals.clock_reset |= measured.clock_reset

    def take(self, count: int) -> list[Measured]:
        taken = []
        while count > 0 and self._parts:
            part = self._parts.popleft()
            if len(part) > count:
                self._parts.appendleft(part[count:])
                part = part[:count]
            taken.append(part)
            count, self._length = count - len(part), self._length - len(part)
            self.position = int(part.stamps["row"][-1]) + 1
            self._remember(part)
        return taken

    def _remember(self, part: Measured) -> None:
        if "time" in part.stamps or part.series is not None:
            self._taken.append((part.stamps, part.series))
            self._taken_length += len(part)
            while self._taken_length - len(self._taken[0][0]["row"]) >= _TIMED:
                self._taken_length -= len(self._taken.popleft()[0]["row"])

    def times_of(self, kind: StampKind, stamps: Ints) -> Ints:
        """When the soundings lately taken with these stamps were measured, or the stamps if no clock tells that."""
        parts = [part for part, _ in self._taken if kind in part and "time" in part]
        if parts:
            known, times = (np.concatenate([part[each] for part in parts]) for each in (kind, "time"))
            at = known.searchsorted(stamps).clip(0, len(known) - 1)
            if (known[at] == stamps).all() and (np.diff(times[at]) > 0).all():
                return np.asarray(times[at])
        return stamps

    def series_of(self, kind: StampKind, stamps: Ints) -> Ints | None:
        """The series of the soundings lately taken with these stamps, or None unless each one's is known.

        Labels are arbitrary numbers. Of soundings that share a stamp, the first one's is given.
        """
        parts = [(part[kind], series) for part, series in self._taken if kind in part and series is not None]
        if not parts:
            return None
        known, labels = (np.concatenate(column) for column in zip(*parts, strict=True))
        at = known.searchsorted(stamps).clip(0, len(known) - 1)
        return np.asarray(labels[at]) if (known[at] == stamps).all() else None

    def peek(self, count: int) -> list[Measured]:
        """The next `count` soundings, or all that there are. They stay in the queue."""
        parts = []
        for part in self._parts:
            if count <= 0:
                break
            parts.append(part if len(part) <= count else part[:count])
            count -= len(part)
        return parts

    def count_through(self, kind: StampKind, stamp: int) -> int:
        """How many soundings are stamped no later than `stamp`."""
        count = 0
        for part in self._parts:
            within = int(part.stamps[kind].searchsorted(min(max(stamp, -MAX_STAMP), MAX_STAMP), side="right"))
            count += within
            if within < len(part):
                break
        return count

    def describe(self, version: int = VERSION) -> Describe:
        if not self._parts:
            return Describe(origin=self.origin, tones=[], is_complex=False, spans={}, seq_modulus=0)
        first, last = self._parts[0], self._parts[-1]
        tones = first.tones
        if older.keys_one_part(version):
            tones = tones[pair_of(tones) == 0][: older.MAX_TONES_V1]
        return Describe(
            origin=self.origin,
            tones=tones.tolist(),
            is_complex=np.iscomplexobj(first.csi),
            spans={
                kind: StampSpan(first=int(stamps[0]), last=int(last.stamps[kind][-1]) if self.ended else None)
                for kind, stamps in first.stamps.items()
            },
            seq_modulus=first.seq_modulus if first.seq_modulus < 1 << 40 else 0,
            secret_pilots=self.secret_pilots and not older.ignores_pilots(version),
        )


def join(parts: list[Measured], tones: Ints, is_complex: bool) -> Measured:
    """`parts` as one, on the agreed tones, with the stamps that all have, and without soundings too large to use."""
    parts = [part for part in parts if len(part)]
    rows = [np.zeros((0, len(tones)), dtype=complex if is_complex else float)]
    known, columns = None, np.zeros(0, dtype=bool)
    for part in parts:
        if known is None or not np.array_equal(part.tones, known):
            known, columns = part.tones, np.isin(part.tones, tones)
        values = part.csi if columns.all() else part.csi[:, columns]
        rows.append(np.abs(values) if np.iscomplexobj(values) and not is_complex else values)
    stamps = {
        kind: np.concatenate([np.zeros(0, dtype=np.int64), *(part.stamps[kind] for part in parts)])
        for kind in STAMP_KINDS
        if all(kind in part.stamps for part in parts)
    }
    joined = Measured(np.concatenate(rows, dtype=rows[0].dtype), tones, stamps)
    return joined[np.flatnonzero((np.abs(joined.csi) < _LARGEST).all(axis=1))]


def gather(parts: list[Measured], kind: StampKind, tones: Ints, is_complex: bool) -> tuple[Ints, Soundings]:
    """The stamps of one kind, and the values, of `parts` joined."""
    joined = join(parts, tones, is_complex)
    return joined.stamps[kind], joined.csi
