"""Opening a recording: handing it to its format's reader, and choosing the side."""

import argparse
import contextlib
import dataclasses
import io
import itertools
import logging
import os
import stat
import sys
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np

from alice_bob.common.output import printable
from alice_bob.errors import InputError
from alice_bob.recordings import antennas, formats, packing, samples
from alice_bob.recordings.assemble import assemble_records
from alice_bob.recordings.logs import lines, text
from alice_bob.recordings.options import ReadOptions, read_options, with_eves_flags
from alice_bob.recordings.recording import MAX_BYTES, Reading, Recording
from alice_bob.recordings.stored import arrays, matlab, numpy_files
from alice_bob.recordings.streams import chunks_of, open_stream

log = logging.getLogger(__name__)

DETECT = ReadOptions()
SIDES = {None: None, 0: 0, 1: 1, "alice": 0, "bob": 1}


def is_live(path: str | Path) -> bool:
    """Whether `path` is standard input (`-`), a named pipe or a character device."""
    try:
        mode = os.stat(path).st_mode
    except (OSError, ValueError):
        mode = 0
    return str(path) == "-" or stat.S_ISFIFO(mode) or stat.S_ISCHR(mode)


def read_recording(
    path: str | Path, options: ReadOptions = DETECT, side: int | str | None = None, **flags: Any
) -> Recording:
    """A whole recording, as the commands read it. Bad input raises `InputError`.

    The keywords are the reading flags, with underscores: `antenna="all"`, `seq_column="none"`. `side` is
    "alice" or "bob" (or 0 or 1), and matters only if the file holds both.
    """
    if side not in SIDES:
        raise InputError("`side` is alice or bob.")
    with _opened(path) as file:
        reading, recording = _read(file, path, dataclasses.replace(options, **flags), SIDES[side])
    _require_side(reading)
    return _announced(path, recording)


def read_eve(args: argparse.Namespace, alice: Recording | None = None) -> Recording:
    """All that the file named by `--eve` holds, unless her own reading flags choose. Any refusal names those.

    Her tones and antennas need not be Alice's, so `alice` is not consulted. What the file gives as two sides
    is what she heard of each, and the second becomes further receive antennas.
    """
    try:
        told = read_options(args, eve=True)
        options = dataclasses.replace(told, sides=told.sides or 1, antenna=told.antenna or "all")
        with _opened(args.eve) as file:
            if is_live(args.eve):
                file = _held(Reading(_name(args.eve)), chunks_of(file))
            reading, eve = _read(file, args.eve, options, 0, eve=True)
            if reading.sides == 2:
                file.seek(0)
                eve = antennas.side_by_side(reading, eve, _read(file, args.eve, options, 1, eve=True)[1])
    except InputError as error:
        raise InputError(with_eves_flags(f" {error}")[1:]) from None
    if told.antenna is None and eve.csi.shape[2:] == (1, 1):
        eve.csi = eve.csi[:, :, 0, 0]
    eve.notes = [with_eves_flags(note) for note in eve.notes]
    return _announced(args.eve, eve)


def sides(path: str | Path, options: ReadOptions = DETECT) -> int:
    """How many sides the file holds. A live source is not consumed: it has one unless `options` say two."""
    if is_live(path):
        return options.sides or 1
    with _opened(path) as file:
        return _read(file, path, options, None)[0].sides


def read_pair(
    first: str | Path, second: str | Path | None, options: ReadOptions = DETECT
) -> tuple[Recording, Recording]:
    """Alice's and Bob's recordings, from a file each or from one that holds both."""
    alice, bob = _pair(first, second, options)
    return _announced(first, alice), _announced(second or first, bob)


def _pair(first: str | Path, second: str | Path | None, options: ReadOptions) -> tuple[Recording, Recording]:
    if second is None or _same_file(first, second):
        with _opened(first) as file:
            if is_live(first):
                file = _held(Reading(_name(first)), chunks_of(file))
            reading, alice = _read(file, first, options, 0)
            if reading.sides == 1:
                split = ", or pass --sides 2 if its columns are Alice's and then Bob's" * reading.halves
                raise reading.error(f"it holds only one side; name the other side's file{split}")
            file.seek(0)
            return alice, _read(file, first, options, 1)[1]
    found = []
    for side, path in enumerate((first, second)):
        with _opened(path) as file:
            found.append(_read(file, path, options, side, one_of_two=True))
    (reading, alice), (other, bob) = found
    if reading.sides_guessed and other.sides_guessed and not (is_live(first) or is_live(second)):
        # Two different files of two columns are a side each. Two copies of one are still both sides.
        whole = []
        for path in (first, second):
            with _opened(path) as file:
                whole.append(_read(file, path, dataclasses.replace(options, sides=1), None)[1])
        if not np.array_equal(whole[0].csi, whole[1].csi):
            return whole[0], whole[1]
    return alice, bob


def follow(stream: BinaryIO, options: ReadOptions = DETECT, side: int | None = None) -> Iterator[Recording]:
    """The soundings of a live capture, in batches as they arrive, until it ends.

    The first batch waits for eight records. A batch may be empty, to report what was skipped. Each
    note is logged once.
    """
    name = getattr(stream, "name", None)
    name = "standard input" if name in ("<stdin>", 0) else name if isinstance(name, str) else "the capture"
    reading = Reading(name, options, side, live=True, serial=stream.isatty())
    batches = _recordings(reading, stream)
    said = {""}
    while True:
        with _reported(name), np.errstate(all="ignore"):
            batch = next(batches, None)
        if batch is None:
            return
        _require_side(reading)
        for note in (batch.columns, *batch.notes):
            if note not in said:
                log.info("%s", printable(f"{name}: {note}"))
        said.update(batch.notes, [batch.columns])
        yield batch


@contextlib.contextmanager
def unannounced() -> Iterator[None]:
    """Do not log which columns were read, for a command that shows `Recording.columns` itself."""
    log.disabled = True
    try:
        yield
    finally:
        log.disabled = False


def _announced(path: str | Path, recording: Recording) -> Recording:
    if recording.columns:
        log.info("%s", printable(f"{_name(path)}: {recording.columns}"))
    return recording


def _require_side(reading: Reading) -> None:
    if reading.sides == 2 and reading.side is None:
        tones = ", or pass --sides 1 if they are two tones" if reading.sides_guessed else ""
        raise reading.error(f"it holds both sides; {reading.side_cure}{tones}")


def _read(
    file: BinaryIO, path: str | Path, options: ReadOptions, side: int | None, **known: Any
) -> tuple[Reading, Recording]:
    reading = Reading(_name(path), options, side, **known)
    with np.errstate(all="ignore"):  # values that overflow are skipped as not finite
        return reading, next(_recordings(reading, file))


def _recordings(reading: Reading, stream: BinaryIO, unpacked: bool = False) -> Iterator[Recording]:
    """dpkt, h5py, Numba and openpyxl are imported only for a file that needs them: each takes up to half a second."""
    rest = chunks_of(stream)
    kind, head = formats.detect(reading, rest)
    if kind == formats.GZIP and not unpacked:
        rest = packing.gunzipped(reading, itertools.chain([head], rest))
        # Held, so that one past the limit is refused before any of it is parsed. Samples are too long to hold.
        if (
            not reading.live
            and (reading.options.format or samples.format_of(reading.name)) not in samples.KINDS
        ):
            yield from _recordings(reading, _held(reading, rest), unpacked=True)
            return
        kind, head = formats.detect(reading, rest)
    if kind == formats.GZIP:
        raise reading.error("it is compressed twice; unpack it first")
    reading.format = kind
    chunks = itertools.chain([head], rest)
    if kind in formats.CAPTURES:
        yield from assemble_records(reading, formats.CAPTURES[kind].parse(reading, chunks))
    elif kind in (formats.PCAP, "nexmon", "radiotap"):
        from alice_bob.recordings.captures import pcap

        yield from assemble_records(reading, pcap.parse(reading, chunks))
    elif kind in samples.KINDS:
        from alice_bob.recordings.samples import soundings

        yield from assemble_records(reading, soundings.parse(reading, chunks))
    elif kind in (formats.ZIP, "npy", "npz", "mat", "hdf5", "xlsx"):
        file = stream if not reading.live and stream.seekable() else _held(reading, chunks)
        yield _stored(reading, file, head)
    else:
        found = lines.lines(reading, chunks, lines.encoding_of(reading, head))
        yield from assemble_records(reading, text.parse(reading, found))


def _stored(reading: Reading, file: BinaryIO, head: bytes) -> Recording:
    reading.live = False  # it is all here
    size_bytes = file.seek(0, os.SEEK_END)
    file.seek(0)
    if reading.format == "npy":
        return arrays.from_block(reading, numpy_files.read_npy(reading, file, size_bytes))
    if reading.format == "mat" and not head.startswith(matlab.HDF5_MAGIC):
        return arrays.from_variables(
            reading, matlab.variables(reading, _held(reading, chunks_of(file)).getvalue())
        )
    if reading.format in ("mat", "hdf5"):
        from alice_bob.recordings.stored import hdf5

        with hdf5.variables(reading, file, size_bytes) as variables:
            return arrays.from_variables(reading, variables)
    archive = packing.open_zip(reading, file)
    if reading.format == formats.ZIP:
        reading.format = "xlsx" if "[Content_Types].xml" in archive.namelist() else "npz"
    if reading.format == "npz":
        return arrays.from_variables(reading, numpy_files.npz_variables(reading, archive, size_bytes))
    from alice_bob.recordings.stored import spreadsheet

    found = spreadsheet.lines(reading, archive, file, size_bytes)
    return next(assemble_records(reading, text.parse(reading, found)))


def _held(reading: Reading, chunks: Iterable[bytes]) -> io.BytesIO:
    held = io.BytesIO()
    for chunk in chunks:
        if held.write(chunk) and held.tell() > MAX_BYTES:
            raise reading.error(f"it is longer than the limit of {MAX_BYTES:,} bytes")
    held.seek(0)
    return held


def _name(path: str | Path) -> str:
    return "standard input" if str(path) == "-" else str(path)


def _same_file(first: str | Path, second: str | Path) -> bool:
    with contextlib.suppress(OSError, ValueError):
        return os.path.samefile(first, second)
    return str(first) == str(second)


@contextlib.contextmanager
def _reported(name: str) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        raise InputError(f"{name}: {(error.strerror or 'it cannot be read').lower()}.") from None
    except MemoryError:
        raise InputError(f"{name}: it does not fit in memory.") from None


@contextlib.contextmanager
def _opened(path: str | Path) -> Iterator[BinaryIO]:
    with _reported(_name(path)):
        if str(path) == "-":
            yield sys.stdin.buffer
        else:
            with open_stream(path) as file:
                yield file
