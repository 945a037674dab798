"""Opening a recording: telling its format from its first bytes, and choosing the side."""

import contextlib
import dataclasses
import io
import itertools
import os
import re
import stat
import sys
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import BinaryIO

import numpy as np

from alice_bob.errors import InputError
from alice_bob.recordings import arrays, atheros, framing, intel, matlab, nexmon, numpy_files, table, text
from alice_bob.recordings.assemble import assemble_records
from alice_bob.recordings.options import ReadOptions
from alice_bob.recordings.recording import MAX_BYTES, Reading, Recording
from alice_bob.recordings.streams import chunks_of, open_stream

DETECT = ReadOptions()
HEAD_BYTES = 32  # enough for every magic number and first record header
SEARCH_BYTES = 2**13  # longer than any record that a cut-off start could leave a part of
RECORD_PARSERS = {"intel5300": intel.parse, "atheros": atheros.parse, "nexmon": nexmon.parse}
MAGICS = {
    b"\x93NUMPY": "npy",
    b"PK\3\4": "npz",
    b"PK\5\6": "npz",
    b"MATLAB": "mat",
    **dict.fromkeys(nexmon.MAGICS, "nexmon"),
}
REFUSED = {
    (b"\n\r\r\n",): "it is pcapng; convert it with `editcap -F pcap`",
    (b"\x1f\x8b\x08", b"BZh", b"\xfd7zXZ", b"\x28\xb5\x2f\xfd"): "it is compressed; unpack it first",
    (b"\x89HDF",): "it is HDF5; save the array as .npy",
    (b"\xd0\xcf\x11\xe0",): "it is a spreadsheet; save it as CSV",
    (
        b"\x80\2",
        b"\x80\3",
        b"\x80\4\x95",
        b"\x80\5\x95",
    ): "it is a pickle, which is never loaded; save it as .npy",
}
CONTROL_BYTE = re.compile(rb"[\0-\x08\x0e-\x19]")


def is_live(path: str | Path) -> bool:
    """Whether `path` is standard input (`-`), a named pipe or a character device."""
    try:
        mode = os.stat(path).st_mode
    except (OSError, ValueError):
        mode = 0
    return str(path) == "-" or stat.S_ISFIFO(mode) or stat.S_ISCHR(mode)


def read_recording(path: str | Path, options: ReadOptions = DETECT, side: int | None = None) -> Recording:
    """A whole recording. `side` is 0 for Alice and 1 for Bob, and matters only if the file holds both."""
    with _opened(path) as file:
        reading, recording = _read(file, path, options, side)
    _require_side(reading)
    return recording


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
    if second is None or _same_file(first, second):
        with _opened(first) as file:
            if is_live(first):
                file = _held(Reading(_name(first)), chunks_of(file))
            reading, alice = _read(file, first, options, 0)
            if reading.sides == 1:
                raise reading.error(
                    "it holds only one side; name the other side's file, "
                    "or pass --sides 2 if its columns are Alice's and then Bob's"
                )
            file.seek(0)
            return alice, _read(file, first, options, 1)[1]
    found = []
    for side, path in enumerate((first, second)):
        with _opened(path) as file:
            found.append(_read(file, path, options, side))
    (reading, alice), (other, bob) = found
    if reading.sides_guessed and other.sides_guessed and not (is_live(first) or is_live(second)):
        # Two different files of two columns are a side each. Two copies of one are still both sides.
        whole = [read_recording(path, dataclasses.replace(options, sides=1)) for path in (first, second)]
        if not np.array_equal(whole[0].csi, whole[1].csi):
            return whole[0], whole[1]
    return alice, bob


def follow(stream: BinaryIO, options: ReadOptions = DETECT, side: int | None = None) -> Iterator[Recording]:
    """The soundings of a live capture, in batches as they arrive, until it ends.

    The first batch waits for eight records. A batch may be empty, to report what was skipped.
    """
    name = getattr(stream, "name", None)
    name = "standard input" if name in ("<stdin>", 0) else name if isinstance(name, str) else "the capture"
    reading = Reading(name, options, side, live=True)
    batches = _recordings(reading, stream)
    while True:
        with _reported(name), np.errstate(all="ignore"):
            batch = next(batches, None)
        if batch is None:
            return
        _require_side(reading)
        yield batch


def _require_side(reading: Reading) -> None:
    if reading.sides == 2 and reading.side is None:
        tones = ", or pass --sides 1 if they are two tones" if reading.sides_guessed else ""
        raise reading.error(f"it holds both sides; choose one with --columns or --variable{tones}")


def _read(
    file: BinaryIO, path: str | Path, options: ReadOptions, side: int | None
) -> tuple[Reading, Recording]:
    if side not in (None, 0, 1):
        raise ValueError("side is 0 for Alice or 1 for Bob")
    reading = Reading(_name(path), options, side)
    with np.errstate(all="ignore"):  # values that overflow are skipped as not finite
        return reading, next(_recordings(reading, file))


def _recordings(reading: Reading, stream: BinaryIO) -> Iterator[Recording]:
    rest = chunks_of(stream)
    kind, head = _detect(reading, rest)
    reading.format = kind
    chunks = itertools.chain([head], rest)
    if kind in RECORD_PARSERS:
        yield from assemble_records(reading, RECORD_PARSERS[kind](reading, chunks))
    elif kind == "mat":
        yield arrays.from_variables(reading, matlab.mat_variables(reading, _held(reading, chunks).getvalue()))
    elif kind in ("npy", "npz"):
        file = stream if not reading.live and stream.seekable() else _held(reading, chunks)
        size_bytes = file.seek(0, os.SEEK_END)
        file.seek(0)
        if kind == "npy":
            yield arrays.from_block(reading, numpy_files.read_npy(reading, file, size_bytes))
        else:
            yield arrays.from_variables(reading, numpy_files.npz_variables(reading, file, size_bytes))
    else:
        lines = text.lines(reading, chunks, text.encoding_of(head))
        yield from assemble_records(reading, table.parse(reading, lines))


def _detect(reading: Reading, chunks: Iterator[bytes]) -> tuple[str, bytes]:
    """The format, and the bytes that were read to tell it."""
    head = b""
    for chunk in chunks:
        head += chunk
        if len(head) >= HEAD_BYTES and (kind := _format_of(reading, head)):
            return kind, head
        if len(head) >= SEARCH_BYTES:
            break
    if not head:
        raise reading.error("it is empty")
    if kind := _format_of(reading, head):
        return kind, head
    body = head.rstrip(b"\0")
    # A board that has just been reset sends noise, at another baud rate, before its log.
    if reading.live or b"CSI_DATA" in head or 20 * len(CONTROL_BYTE.findall(body)) < len(body):
        return "csv", head
    raise reading.error("it is in no format that can be told from its first bytes; pass --format")


def _format_of(reading: Reading, head: bytes) -> str | None:
    if reading.options.format:
        return reading.options.format
    for magic, kind in MAGICS.items():
        if head.startswith(magic):
            return kind
    if text.encoding_of(head) != "utf-8":
        return "csv"
    start = head[:SEARCH_BYTES]
    for kind, layout in (("intel5300", intel.FRAMING), ("atheros", atheros.FRAMING)):
        if framing.holds_record(layout, start):
            return kind
    for magics, cause in REFUSED.items():
        if head.startswith(magics):
            raise reading.error(cause)
    return "csv" if b"CSI_DATA," in head or not CONTROL_BYTE.search(start) else None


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
