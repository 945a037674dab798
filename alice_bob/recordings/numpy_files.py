"""`.npy` and `.npz` files, with every size checked before anything is allocated. Nothing is unpickled."""

import math
import tokenize
import warnings
import zipfile
import zlib
from collections.abc import Callable
from functools import partial
from typing import IO

import numpy as np

from alice_bob.recordings.recording import CUT_OFF, MAX_BYTES, Array, Reading

# Measurements are noisy and compress poorly. Past this size, a higher ratio marks a decompression bomb.
TRUSTED_BYTES = 2**26
MAX_RATIO = 100
MAX_VARIABLES = 1000
PIECE_BYTES = 2**20

Variables = dict[str, Callable[[], Array]]


def check_expansion(reading: Reading, packed_bytes: int, unpacked_bytes: int) -> None:
    if unpacked_bytes > min(MAX_BYTES, max(TRUSTED_BYTES, MAX_RATIO * packed_bytes)):
        raise reading.error(
            f"it would unpack from {packed_bytes:,} to {unpacked_bytes:,} bytes, which is past the limit"
        )


def read_npy(reading: Reading, file: IO[bytes], size_bytes: int) -> Array:
    shape, fortran, dtype = _header(reading, file)
    if dtype.hasobject:
        raise reading.error("it holds pickled objects, which are never loaded; save a numeric array")
    if dtype.kind not in "iufcM":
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


ZIP_ERRORS = (zipfile.BadZipFile, zlib.error, EOFError, OSError, ValueError, RuntimeError, OverflowError)


def npz_variables(reading: Reading, file: IO[bytes], size_bytes: int) -> Variables:
    try:
        archive = zipfile.ZipFile(file)
    except ZIP_ERRORS:
        raise reading.error("it is a damaged or cut-off .npz archive") from None
    members = [member for member in archive.infolist() if member.filename.endswith(".npy")]
    if not members:
        raise reading.error("it is a zip archive without NumPy arrays; unpack it, or save a sheet as CSV")
    if len(members) > MAX_VARIABLES:
        raise reading.error(f"it holds more than {MAX_VARIABLES:,} arrays")
    check_expansion(reading, size_bytes, sum(member.file_size for member in members))
    return {member.filename[:-4]: partial(_member, reading, archive, member) for member in members}


def _member(reading: Reading, archive: zipfile.ZipFile, member: zipfile.ZipInfo) -> Array:
    # zipfile bounds what one read unpacks only for these two methods, which are the ones NumPy writes.
    if member.compress_type not in (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED):
        raise reading.error("it is compressed by a method that NumPy does not write")
    try:
        with archive.open(member) as file:
            return read_npy(reading, file, member.file_size)
    except ZIP_ERRORS:
        raise reading.error("it is a damaged or cut-off .npz archive") from None
