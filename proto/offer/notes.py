"""The notes: what Alice says of a block before reconciling it, in exponential Golomb codes.

The code is prefix-free, so its length bounds what it leaks. The code of order k writes n + 2ᵏ in binary, after one
zero for each digit beyond the first k + 1. Signed numbers are first mapped 0, 1, −1, 2, … → 0, 1, 2, 3, …
"""

import itertools
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from proto.arrays import Bits, Ints, Mask
from proto.errors import PeerError
from proto.features.movement import fitted
from proto.offer.spread import MAX_STEP, Spread

SHORTFALL_UNIT = 8  # bits
_RUN_ORDER, _SHORTFALL_ORDER, _COUNT_ORDER = 2, 4, 5  # orders of the Golomb codes
MOST_HELD = 8  # consecutive rows that may share one coded length
_MAX_PREFIX_ZEROS = 32


@dataclass(frozen=True)
class Notes:
    spread: Spread
    segments: Mask  # True where the segment's rows are keyed
    shortfall_bits: int

    def encode(self) -> Bits:
        """In order: the common spread, any departures from it, any skipped segments, and the shortfall."""
        text = _signed(self.spread.common)
        departures = self.spread.departures
        text += "1" + "".join(map(_signed, departures)) if any(departures) else "0"
        if self.segments.all():
            text += "0"
        else:
            text += "11" if self.segments[0] else "10"
            text += "".join(
                _golomb(len(list(run)) - 1, _RUN_ORDER) for _, run in itertools.groupby(self.segments)
            )
        text += _golomb(self.shortfall_bits // SHORTFALL_UNIT, _SHORTFALL_ORDER)
        return np.array(list(map(int, text)), dtype=np.uint8)

    @classmethod
    def decode(cls, bits: Bits, modes: int, segments: int) -> "Notes":
        stream = map(int, bits)
        common = _read_signed(stream)
        departures = tuple(_read_signed(stream) for _ in range(modes)) if _read(stream, 1) else (0,) * modes
        mask = np.ones(segments, dtype=bool)
        if _read(stream, 1):
            keyed, done = _read(stream, 1), 0
            while done < segments:
                run = _read_golomb(stream, _RUN_ORDER) + 1
                mask[done : done + run] = keyed
                keyed, done = 1 - keyed, done + run
        shortfall = _read_golomb(stream, _SHORTFALL_ORDER) * SHORTFALL_UNIT
        if next(stream, None) is not None or max(map(abs, (common, *departures))) > MAX_STEP:
            raise PeerError("the block's notes are malformed")
        return cls(Spread(common, departures), mask, shortfall)


def name_rows(lengths: Ints | None, held: int) -> Bits:
    """Encode the rows' `lengths` in soundings, as differences from their median in the shortest of eight codes.

    Each `held` consecutive rows have one length. None stands for rows at the model's stride. From wire version 3 on,
    these bits precede the notes.
    """
    text = "0"
    if lengths is not None:
        coded = lengths[::held].tolist()
        median = int(np.median(coded))
        codes = (
            _golomb(order, 0) + "".join(_signed(length - median, order) for length in coded)
            for order in range(8)
        )
        text = (
            "1"
            + _golomb(held - 1, 0)
            + _golomb(median - 1, _RUN_ORDER)
            + _golomb(len(coded) - 1, _COUNT_ORDER)
        )
        text += min(codes, key=len)
    return np.array(list(map(int, text)), dtype=np.uint8)


def read_rows(bits: Bits, soundings: int) -> tuple[Ints | None, Bits]:
    """The lengths that `name_rows` encoded, and the bits that follow them."""
    stream, lengths = map(int, bits), None
    if _read(stream, 1):
        held, median, count = (_read_golomb(stream, order) + 1 for order in (0, _RUN_ORDER, _COUNT_ORDER))
        order = _read_golomb(stream, 0)
        if max(median, (count - 1) * held) > soundings or held > MOST_HELD or order >= 8:
            raise PeerError("the block's rows do not fit its soundings")
        coded = np.array([median + _read_signed(stream, order) for _ in range(count)])
        if coded.min() < 1:
            raise PeerError("the block's rows do not fit its soundings")
        lengths = fitted(np.repeat(coded, held), soundings)
    return lengths, np.array(list(stream), dtype=np.uint8)


def _golomb(number: int, order: int) -> str:
    """The exponential Golomb code."""
    digits = f"{number + (1 << order):b}"
    return "0" * (len(digits) - order - 1) + digits


def _signed(number: int, order: int = 0) -> str:
    return _golomb(2 * number - 1 if number > 0 else -2 * number, order)


def _read(stream: Iterator[int], count: int) -> int:
    value = 0
    for _ in range(count):
        if (bit := next(stream, None)) is None:
            raise PeerError("the block's notes are cut short")
        value = 2 * value + bit
    return value


def _read_golomb(stream: Iterator[int], order: int) -> int:
    for zeros in range(_MAX_PREFIX_ZEROS):
        if _read(stream, 1):
            return (1 << (zeros + order)) + _read(stream, zeros + order) - (1 << order)
    raise PeerError("the block's notes are malformed")


def _read_signed(stream: Iterator[int], order: int = 0) -> int:
    code = _read_golomb(stream, order)
    return (code + 1) // 2 if code % 2 else -code // 2
