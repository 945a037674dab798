"""The numeric arrays of a MATLAB level 5 file (`save -v6` and `-v7`).

`scipy.io.loadmat` is compiled code that trusts the file's sizes and types, and unpacks without a limit.
"""

import math
import struct
import zlib
from collections.abc import Iterator
from functools import partial

import numpy as np

from alice_bob.recordings.numpy_files import MAX_VARIABLES, Variables, check_expansion
from alice_bob.recordings.recording import Array, Reading

HEADER_BYTES = 128
MATRIX, COMPRESSED = 14, 15
DTYPES = {1: "i1", 2: "u1", 3: "i2", 4: "u2", 5: "i4", 6: "u4", 7: "f4", 9: "f8", 12: "i8", 13: "u8"}
STRUCT_CLASS, NUMERIC_CLASSES = 2, range(6, 16)
COMPLEX_FLAG = 0x800
DEEPEST_STRUCT = 4
DAMAGE = "it is a damaged or cut-off .mat file"


def mat_variables(reading: Reading, data: bytes) -> Variables:
    """Numeric arrays by name; a structure's fields are `name.field`."""
    order = {b"IM": "<", b"MI": ">"}.get(data[126:HEADER_BYTES])
    if order is None or struct.unpack_from(order + "H", data, 124)[0] != 0x0100:
        raise reading.error("only MATLAB's -v6 and -v7 files are read; save it again with -v7")
    found: Variables = {}
    unpacked_bytes = 0
    try:
        for count, (kind, body) in enumerate(_elements(memoryview(data)[HEADER_BYTES:], order)):
            if count >= MAX_VARIABLES or len(found) > MAX_VARIABLES:
                raise reading.error(f"it holds more than {MAX_VARIABLES:,} arrays")
            if kind == COMPRESSED:
                inflater = zlib.decompressobj()
                kind, size = struct.unpack(order + "II", inflater.decompress(body, 8))
                unpacked_bytes += size
                check_expansion(reading, len(data), unpacked_bytes)
                body = memoryview(inflater.decompress(inflater.unconsumed_tail, size + 1))
                if not inflater.eof:  # reaching the end also checks the checksum
                    raise reading.error(DAMAGE)
            if kind == MATRIX:
                _collect(reading, found, body, order, ())
    except (ValueError, struct.error, zlib.error, StopIteration):
        raise reading.error(DAMAGE) from None
    return found


def _elements(data: memoryview, order: str) -> Iterator[tuple[int, memoryview]]:
    start = 0
    while start + 8 <= len(data):
        kind, size = struct.unpack_from(order + "II", data, start)
        if kind >> 16:  # up to four bytes share the tag's eight
            yield kind & 0xFFFF, data[start + 4 : start + 8][: kind >> 16]
            start += 8
            continue
        if start + 8 + size > len(data):
            raise ValueError("element past the end")
        yield kind, data[start + 8 : start + 8 + size]
        start += 8 + size + (0 if kind == COMPRESSED else -size % 8)


def _collect(reading: Reading, found: Variables, body: memoryview, order: str, path: tuple[str, ...]) -> None:
    if not body:
        return
    elements = _elements(body, order)
    (flags,) = struct.unpack_from(order + "I", next(elements)[1])
    if flags & 0xFF != STRUCT_CLASS and flags & 0xFF not in NUMERIC_CLASSES:
        return
    shape = tuple(np.frombuffer(next(elements)[1][:128], order + "u4").tolist())
    name = _text(next(elements)[1])
    path = path or (name,)
    if flags & 0xFF in NUMERIC_CLASSES:
        parts = [next(elements) for _ in range(2 if flags & COMPLEX_FLAG else 1)]
        if path[0]:  # MATLAB keeps its objects' data in an array without a name
            found[".".join(path)] = partial(_array, reading, parts, shape, order)
    elif math.prod(shape) == 1 and len(path) <= DEEPEST_STRUCT:
        (width,) = struct.unpack(order + "I", next(elements)[1])
        names = next(elements)[1]
        for start in range(0, len(names), width)[:MAX_VARIABLES]:
            _collect(reading, found, next(elements)[1], order, (*path, _text(names[start : start + width])))


def _text(data: memoryview) -> str:
    return bytes(data[:64]).partition(b"\0")[0].decode("ascii", "replace")


def _array(
    reading: Reading, parts: list[tuple[int, memoryview]], shape: tuple[int, ...], order: str
) -> Array:
    try:
        real, *imaginary = (
            np.frombuffer(data, order + DTYPES[kind]).reshape(shape, order="F") for kind, data in parts
        )
    except (KeyError, ValueError):
        raise reading.error(DAMAGE) from None
    if not imaginary:
        return real.copy()
    array = real.astype(np.result_type(real, imaginary[0], np.complex64), order="C")
    array.imag = imaginary[0]
    return array
