"""Opening a recording."""

import os
import stat
from collections.abc import Iterator
from pathlib import Path
from typing import BinaryIO

import numpy as np

from alice_bob.recordings import intel, numpy_files
from alice_bob.recordings.assemble import assemble_array, assemble_records
from alice_bob.recordings.options import ReadOptions
from alice_bob.recordings.recording import Reading, Recording

DETECT = ReadOptions()


def is_live(path: str | Path) -> bool:
    return str(path) == "-" or (os.path.exists(path) and not stat.S_ISREG(os.stat(path).st_mode))


def read_recording(path: str | Path, options: ReadOptions = DETECT, side: int | None = None) -> Recording:
    suffix, size = Path(path).suffix, os.path.getsize(path)
    reading = Reading(str(path), options, side, format={".dat": "intel5300"}.get(suffix, suffix[1:]))
    with open(path, "rb") as file:
        if suffix == ".npy":
            return assemble_array(reading, numpy_files.read_npy(reading, file, size))
        if suffix == ".npz":
            found = {name: load() for name, load in numpy_files.npz_variables(reading, file, size).items()}
            return assemble_array(reading, found["csi"], *map(found.get, ("seq", "time", "tones")))
        if suffix == ".dat":
            return next(assemble_records(reading, intel.parse(reading, [file.read()])))
        table = np.loadtxt(file, delimiter=",", skiprows=1)
        return assemble_array(reading, table[:, 1:], table[:, 0])


def read_pair(
    first: str | Path, second: str | Path | None, options: ReadOptions = DETECT
) -> tuple[Recording, Recording]:
    return read_recording(first, options, 0), read_recording(second or first, options, 1)


def sides(path: str | Path, options: ReadOptions = DETECT) -> int:
    return 1


def follow(stream: BinaryIO, options: ReadOptions = DETECT, side: int | None = None) -> Iterator[Recording]:
    reading = Reading("the capture", options, side, live=True, format="intel5300")
    return assemble_records(reading, intel.parse(reading, iter(lambda: stream.read(95), b"")))
