"""From what a parser found to a `Recording`. Every format, from a file or live, passes through here."""

import math
from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from alice_bob.errors import InputError
from alice_bob.recordings import antennas, counters, missing, series, taps
from alice_bob.recordings.options import FORMATS, ReadOptions
from alice_bob.recordings.recording import (
    MAX_ANTENNAS,
    MAX_BYTES,
    NO_ANTENNA,
    NOT_FINITE,
    OTHER_LAYOUT,
    OTHER_SENDER,
    Array,
    Floats,
    Integers,
    Reading,
    Record,
    Recording,
    bare_tones,
)
from alice_bob.recordings.samples.recognize import refuse_samples

# A live capture's tones, transmitter and counter are settled on this many records, since the first is
# often cut and one alone cannot show a counter.
SETTLING_RECORDS = 8
# A capture that yields nothing usable still reports this often, so that a daemon can say why.
REPORTED_SKIPS = 256
FORGIVEN_RECORDS = 8  # that are unreadable, however short the file
CHUNK_VALUES = 2**16  # large arrays are scanned in pieces, so that no temporary is their size
LARGEST_TIME_S = 1e15
RECORD_BYTES = 256  # that a record takes in memory beside its values


class RecordBatch(NamedTuple):
    csi: Array  # (n, tones) or (n, tones, receive, transmit)
    rows: Integers  # (n,)
    seq: Floats  # (n,) NaN where unknown
    time_s: Floats  # (n,) NaN where unknown
    series: Integers  # (n,)


def from_array(
    array: ArrayLike,
    seq: ArrayLike | None = None,
    time: ArrayLike | None = None,
    tones: ArrayLike | None = None,
    antenna: str | int | tuple[int, int] | None = None,
) -> Recording:
    """Validate soundings held in memory. `array` is never changed.

    Its shape is (soundings,), (soundings, tones) or (soundings, tones, receive, transmit), and `antenna` is as
    `--antenna`. Three axes could mean other things, so they are read only if `antenna` is given.
    """
    reading = Reading("the array", ReadOptions(antenna=antenna))  # type: ignore[arg-type]
    try:
        csi = np.asarray(array)
        labels = [None if label is None else np.asarray(label) for label in (seq, time, tones)]
    except ValueError:
        raise reading.error("its rows differ in length") from None
    if csi.dtype.kind in "iufc" and csi.size and csi.ndim > (3 if antenna is None else 2):
        csi = antennas.from_block(reading, csi)
    return assemble_array(reading, csi, *labels)


def assemble_array(
    reading: Reading,
    csi: Array,
    seq: Array | None = None,
    time_s: Array | None = None,
    tones: Array | None = None,
    *,
    owned: bool = False,
    channels: Sequence[Array] = (),
) -> Recording:
    """`owned` allows rows and tones to be dropped in place. `channels` name each sounding's channel or antenna."""
    if csi.dtype.kind not in "iufc":
        raise reading.error("it does not hold numbers")
    if not csi.size:
        raise nothing_read(reading)
    if csi.ndim not in (1, 2, 4):
        raise reading.error(f"its shape is {csi.shape}, and a recording is (soundings, tones)")
    csi = csi[:, None] if csi.ndim == 1 else csi
    count, width = csi.shape[:2]
    reading.check_tone_count(width, count if csi.ndim == 2 and reading.format != "array" else None)
    single, double = (np.complex64, np.complex128) if csi.dtype.kind == "c" else (np.float32, np.float64)
    csi = csi.astype(single if np.can_cast(csi.dtype, single) else double, copy=False)
    indices = vector(reading, "tones", np.array(bare_tones(width)) if tones is None else tones, width)
    if not np.all(np.abs(counters.whole(indices)) < 2**31) or len(set(indices)) < width:
        raise reading.error("its `tones` must be distinct whole numbers")
    stamps = vector(reading, "seq", seq, count), vector(reading, "time", time_s, count)
    batch = RecordBatch(csi, np.arange(count), *stamps, series.labels_of(reading, channels, count))
    recording = Finisher(reading, batch, indices.astype(np.int64), owned).finish(batch, final=True)
    if not len(recording.csi):
        raise nothing_read(reading)
    return recording


def assemble_records(reading: Reading, groups: Iterable[list[Record]]) -> Iterator[Recording]:
    """One recording for a file; for a live capture, one for each group of records that arrives."""
    groups = iter(groups)
    records: list[Record] = []
    ended, held_bytes = True, 0
    for group in groups:
        group = _from_transmitter(reading, group)
        records += group
        if (held_bytes := held_bytes + sum(RECORD_BYTES + each.values.nbytes for each in group)) > MAX_BYTES:
            raise reading.error(f"its soundings take more than the limit of {MAX_BYTES:,} bytes")
        if reading.live and len(records) >= SETTLING_RECORDS:
            ended = False
            break
    if not records:
        raise nothing_read(reading)
    if reading.unreadable > FORGIVEN_RECORDS:
        reading.require_most(reading.understood, reading.unreadable, "records")
    model = _commonest(reading, records)
    batch = _stack(reading, records, model)
    records.clear()
    finisher = Finisher(reading, batch, np.array(model.tones, np.int64), owned=True)
    recording = finisher.finish(batch, final=ended)
    total = len(recording.csi)
    if total or (recording.skipped and not ended):
        yield recording
    if not ended:
        for group in groups:
            recording = finisher.finish(_stack(reading, group, model), final=False)
            total += len(recording.csi)
            if len(recording.csi) or recording.skipped:
                yield recording
        recording = finisher.finish(_stack(reading, [], model), final=True)
        total += len(recording.csi)
        if total and (len(recording.csi) or recording.skipped):
            yield recording
    if not total:
        raise nothing_read(reading)


def nothing_read(reading: Reading) -> InputError:
    cure = reading.cure or (antennas.choices(reading) if NO_ANTENNA in reading.skipped else "")
    read_as = f"read as {FORMATS[reading.format]}, " if reading.format in FORMATS and reading.skipped else ""
    return reading.error(f"{read_as}it holds no soundings{reading.skips()}" + f"; {cure}" * bool(cure))


class Finisher:
    """Settles the tones, counter and clock on a first batch, then holds every batch to them."""

    def __init__(self, reading: Reading, first: RecordBatch, tones: Integers, owned: bool) -> None:
        self.reading, self.owned = reading, owned
        refuse_samples(reading, first.csi)
        self.markers = missing.markers_among(first.csi)
        used = self._used_tones(first.csi, tones)
        self.columns = np.flatnonzero(used)[np.argsort(tones[used])]
        self.tones = tones[self.columns]
        self.delays = None  # of the columns, if they are taps
        if reading.options.domain == "taps":
            self.delays, self.tones = taps.layout(reading, first.csi, np.flatnonzero(used[np.argsort(tones)]))
        elif reading.options.domain is None:
            taps.note_possible_taps(reading, first.csi)
        self.counter = self.clock = None
        self.held: RecordBatch | None = None
        self.series = series.Series(reading)
        if reading.options.seq_column != "none" and np.isfinite(first.seq).any():
            if counters.is_counter(counters.whole(first.seq), reading.seq_modulus):
                self.counter = counters.Counter(reading)
            elif np.any(first.seq):
                reading.note("The sequence numbers do not count packets, and were ignored.")
        if reading.options.time_column != "none" and np.isfinite(first.time_s).any():
            if counters.is_clock(_plausible(first.time_s)):
                self.clock = counters.Clock(reading)
            else:
                reading.note("The times do not advance, and were ignored.")

    def finish(self, batch: RecordBatch, final: bool) -> Recording:
        """The batch's usable soundings, and what was skipped since the last report."""
        reading = self.reading
        if self.held is not None:
            batch = RecordBatch(*(np.concatenate(pair) for pair in zip(self.held, batch, strict=True)))
            self.held = None
        keep = self._usable(batch)
        settled = len(keep) - bool(not final and self.clock and self.clock.ends_in_jump(batch.time_s[keep]))
        chosen, seq = np.arange(settled), None
        if self.counter:
            chosen, seq, settled = self.counter.unwrap(batch.seq[keep[:settled]].astype(np.int64), final)
        if settled < len(keep):
            self.held = RecordBatch._make(column[keep[settled:]] for column in batch)
        keep = keep[chosen]
        if not self.counter and reading.sides == 2:
            seq = batch.rows[keep]  # a shared row is a shared packet, whichever side lost it
        csi, labels = self._select(batch.csi, keep), self.series.of_batch(batch.series[keep])
        if self.delays is not None:
            csi = taps.as_tones(csi, self.delays, len(self.tones))
        recording = Recording(
            csi=csi[:, :, None, None] if reading.options.antenna == "all" and csi.ndim == 2 else csi,
            tones=self.tones,
            seq=seq,
            seq_modulus=self.counter.modulus if self.counter else None,
            time=self.clock.unwrap(batch.time_s[keep]) if self.clock else None,
            format=reading.format,
            skipped=dict(reading.skipped),
            notes=list(reading.notes),
            rows=batch.rows[keep],
            restarts=sorted({at for each in (self.counter, self.clock) if each for at in each.restarts}),
            columns=reading.columns,
            secret_pilots=reading.secret_pilots,
            series=labels,
        )
        if len(keep) or (reading.live and reading.skipped.total() >= REPORTED_SKIPS):
            reading.skipped.clear()
        elif not final:
            recording.skipped = {}  # these go out with a later batch
        return recording

    def _absent(self, csi: Array) -> Array:
        """Where a value was not measured, in the shape of `csi`."""
        absent: Array = ~np.isfinite(csi)
        if self.markers is not None and len(self.markers):
            marked = np.isin(csi, self.markers)
            for marker in np.unique(csi[marked & csi.any(axis=0)]):  # a null tone has its own note
                self.reading.note(f"{marker:.0f} among levels in dBm was read as a missing value.")
            absent |= marked
        return absent

    def _used_tones(self, csi: Array, tones: Integers) -> Array:
        reading, used = self.reading, np.zeros(len(tones), bool)
        incomplete = []
        for part in _parts(csi):
            values = csi[part].reshape(-1, len(tones), math.prod(csi.shape[2:]))
            absent = self._absent(values)
            used |= (~absent & (values != 0)).any(axis=(0, 2))
            incomplete.append(np.any(absent[absent.any(axis=(1, 2))], axis=2))
        gaps = np.concatenate(incomplete)
        if not used[tones != reading.unsure_tone].any():
            raise reading.error("every value in it is zero or missing")
        if not used.all():
            reading.note(f"Null tones were dropped: {np.count_nonzero(~used)} of {len(used)}.")
        if gaps[:, tones == reading.unsure_tone].any():
            used &= tones != reading.unsure_tone
            reading.note(f"Tone {reading.unsure_tone} was dropped: the firmware writes other data there.")
        costly = np.flatnonzero(used)[missing.costly_tones(gaps[:, used], len(csi))]
        if len(costly):
            reading.note(f"Tones that are too often missing were dropped: {len(costly)} of {used.sum()}.")
            used[costly] = False
        return used

    def _usable(self, batch: RecordBatch) -> Integers:
        if self.markers is None:
            self.markers = missing.markers_among(batch.csi)
        finite, filled = np.ones((2, len(batch.csi)), bool)
        for part in _parts(batch.csi):
            values = batch.csi[part][:, self.columns]
            values = values.reshape(len(values), -1)
            finite[part] = ~self._absent(values).any(axis=1)
            if values.shape[1] > 2:  # one or two zeros can be a measurement
                filled[part] = (values != 0).any(axis=1)
        if self.counter:
            finite &= np.isfinite(counters.whole(batch.seq))
        if self.clock:
            finite &= np.isfinite(_plausible(batch.time_s))
        self.reading.skip(NOT_FINITE, int(np.count_nonzero(~finite)))
        self.reading.skip("sounding of only zeros", int(np.count_nonzero(finite & ~filled)))
        return np.flatnonzero(finite & filled)

    def _select(self, csi: Array, keep: Integers) -> Array:
        shape = len(keep), len(self.columns), *csi.shape[2:]
        if shape == csi.shape and np.all(np.diff(self.columns) > 0):
            return csi
        if not (self.owned and csi.flags.c_contiguous and csi.flags.writeable):
            return csi[np.ix_(keep, self.columns)]
        # Each piece lands at or before where it came from, so nothing unread is overwritten.
        packed = csi.reshape(-1)[: math.prod(shape)].reshape(shape)
        for part in _parts(packed):
            packed[part] = csi[np.ix_(keep[part], self.columns)]
        return packed


def _plausible(time_s: Floats) -> Floats:
    return np.where(np.abs(time_s) < LARGEST_TIME_S, time_s, np.nan)


def _parts(csi: Array) -> Iterator[slice]:
    step = max(1, CHUNK_VALUES // math.prod(csi.shape[1:]))
    return (slice(start, start + step) for start in range(0, len(csi), step))


def vector(reading: Reading, name: str, values: Array | None, length: int) -> Floats:
    if values is None:
        return np.broadcast_to(np.nan, length)
    if values.dtype.kind not in "iuf" or values.size != length or max(values.shape, default=1) != length:
        raise reading.error(f"its `{name}` must be {length:,} real numbers, to match the soundings")
    return values.reshape(-1).astype(np.float64, copy=False)


def _from_transmitter(reading: Reading, records: list[Record]) -> list[Record]:
    wanted = reading.options.transmitter
    if wanted is None:
        return records
    if any(not record.transmitter for record in records):
        reading.note("--transmitter does not apply to records that name no sender.")
    kept = [record for record in records if record.transmitter in (wanted, "")]
    reading.skip(OTHER_SENDER, len(records) - len(kept))
    if records and not kept:
        reading.cure = f"one that it does hold is --transmitter {records[-1].transmitter}"
    return kept


def _commonest(reading: Reading, records: list[Record]) -> Record:
    """A record of the commonest transmitter, layout and antenna. Mixing them would mix channels."""

    def kind_of(record: Record) -> tuple[str, int, str]:
        return record.transmitter, len(record.tones), record.layout

    kinds = Counter(map(kind_of, records))
    kind = kinds.most_common(1)[0][0]
    alike = [record for record in records if kind_of(record) == kind]
    counts = Counter(record.antenna for record in alike)
    # The most antennas, or the first, of those that many packets have: one lost packet cannot change the choice.
    usual = {name for name, count in counts.items() if 2 * count >= max(counts.values())}
    model = min((r for r in alike if r.antenna in usual), key=lambda r: (-r.values.size, r.antenna))
    reading.check_tone_count(len(model.tones))
    if max(model.values.shape[1:], default=1) > MAX_ANTENNAS:
        raise reading.error(f"it has more than the limit of {MAX_ANTENNAS} antennas a side")
    if (senders := len({transmitter for transmitter, _, _ in kinds})) > 1:
        reading.note(
            f"Of {senders} transmitters the commonest was read, {model.transmitter or 'an unnamed one'}; "
            "--transmitter chooses another."
        )
    antennas.note_choice(reading, model.antenna)
    return model


def _stack(reading: Reading, records: list[Record], model: Record) -> RecordBatch:
    kept = []
    for record in records:
        if record.transmitter != model.transmitter:
            reading.skip(OTHER_SENDER)
        elif record.layout != model.layout or record.tones != model.tones:
            reading.skip(OTHER_LAYOUT)
        elif record.antenna != model.antenna:
            reading.skip(NO_ANTENNA)
        else:
            kept.append(record)
    return RecordBatch(
        np.array([record.values for record in kept], model.values.dtype).reshape(-1, *model.values.shape),
        np.array([record.row for record in kept], np.int64),
        np.array([record.seq for record in kept], np.float64),
        np.array([record.time_s for record in kept], np.float64),
        np.array([record.series for record in kept], np.int64),
    )
