"""How many soundings each row of a block has, in a prefix-free code. These bits precede the notes.

A 0 stands for rows at the model's stride. Otherwise a 1 is followed by the lengths, of which the last is stretched to
the block's end. Wire version 4 gives them as runs, and version 3 as differences from their median.
"""

import itertools
from collections.abc import Iterator

import numpy as np

from proto.arrays import Bits, Ints
from proto.errors import PeerError
from proto.features.model import Model, fitted
from proto.offer import golomb
from proto.wire import older

_ORDERS = range(8)  # of the code for the differences; the shortest is used
_LENGTH_ORDER, _COUNT_ORDER = 2, 5
_MAX_REPEAT = 8  # rows that share one length in version 3
_MISFIT = "the block's rows do not fit its soundings"


def write_lengths(lengths: Ints, model: Model, version: int) -> Bits:
    if (lengths == model.stride).all():
        return golomb.as_bits("0")
    write = _write_differences if older.lacks_row_runs(version) else _write_runs
    return golomb.as_bits("1" + write(lengths))


def read_lengths(bits: Bits, soundings: int, model: Model, version: int) -> tuple[Ints, Bits]:
    """The lengths that `write_lengths` gave for so many `soundings`, and the bits that follow them."""
    stream, lengths = map(int, bits), model.strides(soundings)
    if golomb.read_bits(stream, 1):
        read = _read_differences if older.lacks_row_runs(version) else _read_runs
        lengths = read(stream, soundings)
        if lengths.min() < 1:
            raise PeerError(_MISFIT)
        lengths = fitted(lengths, soundings)
    return lengths, np.array(list(stream), dtype=np.uint8)


def _write_runs(lengths: Ints) -> str:
    """The number of runs and the code's order. Then each run's change of length, and its number of rows."""
    regular = lengths.tolist()
    if len(regular) > 1 and regular[-2] <= regular[-1] < 2 * regular[-2]:
        regular[-1] = regular[-2]
    runs = [(length, len(list(rows))) for length, rows in itertools.groupby(regular)]
    changes = np.diff([length for length, _ in runs], prepend=0).tolist()
    codes = (
        golomb.unsigned(order)
        + "".join(
            golomb.signed(change, order) + golomb.unsigned(rows - 1)
            for change, (_, rows) in zip(changes, runs, strict=True)
        )
        for order in _ORDERS
    )
    return golomb.unsigned(len(runs) - 1) + min(codes, key=len)


def _read_runs(stream: Iterator[int], soundings: int) -> Ints:
    runs, order = golomb.read_unsigned(stream) + 1, golomb.read_unsigned(stream)
    if runs > soundings or order not in _ORDERS:
        raise PeerError(_MISFIT)
    pairs = [(golomb.read_signed(stream, order), golomb.read_unsigned(stream) + 1) for _ in range(runs)]
    changes, rows = np.array(pairs).T
    if rows.sum() > soundings:
        raise PeerError(_MISFIT)
    return np.repeat(np.cumsum(changes), rows)


def _write_differences(lengths: Ints) -> str:
    """How many rows share each length, the lengths' median and number, the code's order, and each difference."""
    repeat = max(
        count
        for count in range(1, _MAX_REPEAT + 1)
        if np.array_equal(fitted(np.repeat(lengths[::count], count), int(lengths.sum())), lengths)
    )
    coded = lengths[::repeat].tolist()
    median = int(np.median(coded))
    codes = (
        golomb.unsigned(order) + "".join(golomb.signed(length - median, order) for length in coded)
        for order in _ORDERS
    )
    return (
        golomb.unsigned(repeat - 1)
        + golomb.unsigned(median - 1, _LENGTH_ORDER)
        + golomb.unsigned(len(coded) - 1, _COUNT_ORDER)
        + min(codes, key=len)
    )


def _read_differences(stream: Iterator[int], soundings: int) -> Ints:
    repeat, median, count = (
        golomb.read_unsigned(stream, order) + 1 for order in (0, _LENGTH_ORDER, _COUNT_ORDER)
    )
    order = golomb.read_unsigned(stream)
    if max(median, (count - 1) * repeat) > soundings or repeat > _MAX_REPEAT or order not in _ORDERS:
        raise PeerError(_MISFIT)
    return np.repeat([median + golomb.read_signed(stream, order) for _ in range(count)], repeat)
