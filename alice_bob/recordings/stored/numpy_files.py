"""`.npy` and `.npz` files, with every size checked before anything is allocated. Nothing is unpickled."""

import math
import tokenize
import warnings
import zipfile
from functools import partial
from typing import IO

import numpy as np

from alice_bob.recordings import packing
from alice_bob.recordings.recording import CUT_OFF, MAX_BYTES, Array, Reading
from alice_bob.recordings.stored.nested import MAX_VARIABLES, Variables

PIECE_BYTES = 2**20


def read_npy(reading: Reading, file: IO[bytes], size_bytes: int) -> Array:
    shape, fortran, dtype = _header(reading, file)
    if dtype.hasobject:
        raise reading.error("it holds pickled objects, which are never loaded; save a numeric array")
    labels = reading.format == "npz" and dtype.kind in "SU" and dtype.itemsize  # which may name channels
    if dtype.kind not in "iufcM" and not labels:
        raise reading.error("it holds an array that is not of plain numbers")
    if len(shape) > 8 or not all(0 <= length <= MAX_BYTES for length in shape):
        raise reading.error("its header gives an impossible shape")
    if (needed := math.prod(max(length, 1) for length in shape) * dtype.itemsize) > MAX_BYTES:
        raise reading.error(f"its header declares {needed:,} bytes and the limit is {MAX_BYTES:,}")
    present = size_bytes - file.tell()
    if present < needed and all(shape):
        rows = present // (needed // shape[0]) if shape and not fortran else 0
        if rows <= 0 or reading.format != "npy" or reading.options.tones_in == "rows":
            raise reading.error("it is cut off before the end of its array")
        reading.skip(CUT_OFF, shape[0] - rows)
        shape = (rows, *shape[1:])
    flat = np.empty(math.prod(shape), dtype)
    octets = flat.view(np.uint8)
    for start in range(0, len(octets), PIECE_BYTES):
        target = octets[start : start + PIECE_BYTES]
        if len(piece := file.read(len(target))) < len(target):
            raise reading.error("it is cut off before the end of its array")
        target[:] = np.frombuffer(piece, np.uint8)
    return flat.reshape(shape, order="F" if fortran else "C")


def _header(reading: Reading, file: IO[bytes]) -> tuple[tuple[int, ...], bool, np.dtype[np.generic]]:
    npy = np.lib.format
    try:
        with warnings.catch_warnings(action="ignore"):
            if npy.read_magic(file) == (1, 0):
                return npy.read_array_header_1_0(file)
            # NumPy reads as much header as the file declares before it applies its own limit.
            if int.from_bytes(file.read(4), "little") < 2**16:
                file.seek(npy.MAGIC_LEN)
                return npy.read_array_header_2_0(file)
    except (ValueError, TypeError, IndexError, SyntaxError, RecursionError, MemoryError, tokenize.TokenError):
        pass
    raise reading.error("its NumPy header is damaged")


def npz_variables(reading: Reading, archive: zipfile.ZipFile, size_bytes: int) -> Variables:
    members = [member for member in archive.infolist() if member.filename.endswith(".npy")]
    if not members:
        raise reading.error(
            "it is a zip archive without NumPy arrays; unpack it, or save a spreadsheet as .xlsx"
        )
    if len(members) > MAX_VARIABLES:
        raise reading.error(f"it holds more than {MAX_VARIABLES:,} arrays")
    packing.check_expansion(reading, size_bytes, sum(member.file_size for member in members))
    return {member.filename[:-4]: partial(_member, reading, archive, member) for member in members}


def _member(reading: Reading, archive: zipfile.ZipFile, member: zipfile.ZipInfo) -> Array:
    try:
        with archive.open(member) as file:
            return read_npy(reading, file, member.file_size)
    except packing.ZIP_ERRORS:
        raise reading.error(packing.ZIP_DAMAGE) from None
