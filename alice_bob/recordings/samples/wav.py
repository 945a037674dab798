"""I and Q as the two channels of a WAV file, as SDR#, HDSDR and SDR++ record them.

The standard library reads no floats, and SciPy only a whole file.
"""

import itertools
import struct
from collections.abc import Iterable, Iterator

import numpy as np

from alice_bob.recordings.recording import Reading
from alice_bob.recordings.samples.raw import Coding

LONGEST_HEADER = 2**16
_CHUNK = struct.Struct("<4sI")
_FORMAT = struct.Struct("<HHI6xH")  # tag, channels, sample rate, bits
_EXTENSIBLE, _SUBFORMAT_AT = 0xFFFE, 24
_PARTS = {(1, 8): "u1", (1, 16): "<i2", (1, 32): "<i4", (3, 32): "<f4", (3, 64): "<f8"}  # by tag and bits


def opened(reading: Reading, chunks: Iterable[bytes]) -> tuple[Coding, float, Iterator[bytes]]:
    """The coding, the sample rate and the samples' bytes. Those run to the file's end, as recorders that were
    stopped or passed 4 GiB leave a wrong length.
    """
    chunks, head = iter(chunks), b""
    while not (found := _header(head)):
        if len(head) > LONGEST_HEADER or not (chunk := next(chunks, b"")):
            raise reading.error("its WAV header is damaged or cut off")
        head += chunk
    described, start = found
    tag, channels, sample_rate, bits = _FORMAT.unpack_from(described)
    if tag == _EXTENSIBLE:
        tag = int.from_bytes(described[_SUBFORMAT_AT : _SUBFORMAT_AT + 2], "little")
    if channels != 2:
        raise reading.error(f"a receiver needs I and Q as two channels, and this WAV file has {channels:,}")
    if (tag, bits) not in _PARTS or sample_rate < 1000:
        raise reading.error(
            "a WAV file must hold 8-, 16- or 32-bit integers or floats, at 1,000 a second or more; convert it"
        )
    return Coding(np.dtype(_PARTS[tag, bits])), sample_rate, itertools.chain([head[start:]], chunks)


def _header(head: bytes) -> tuple[bytes, int] | None:
    """The format chunk and where the samples start, if `head` reaches them."""
    at, described = 12, b""
    while at + _CHUNK.size <= min(len(head), LONGEST_HEADER):
        name, size = _CHUNK.unpack_from(head, at)
        at += _CHUNK.size
        if name == b"data":
            return (described, at) if len(described) >= _FORMAT.size else None
        if name == b"fmt ":
            described = head[at : at + size]
        at += size + size % 2
    return None
