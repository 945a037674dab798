"""The notes: what Alice says of a block before reconciling it, in exponential Golomb codes.

The code is prefix-free, so its length bounds what it leaks.
"""

import itertools
from dataclasses import dataclass

import numpy as np

from proto.arrays import Bits, Mask
from proto.errors import PeerError
from proto.offer import golomb
from proto.offer.spread import MAX_STEP, Spread

SHORTFALL_UNIT = 8  # bits
_RUN_ORDER, _SHORTFALL_ORDER = 2, 4  # orders of the Golomb codes


@dataclass(frozen=True)
class Notes:
    spread: Spread
    segments: Mask  # True where the segment's rows are keyed
    shortfall_bits: int

    def encode(self) -> Bits:
        """In order: the common spread, any departures from it, any skipped segments, and the shortfall."""
        text = golomb.signed(self.spread.common)
        departures = self.spread.departures
        text += "1" + "".join(map(golomb.signed, departures)) if any(departures) else "0"
        if self.segments.all():
            text += "0"
        else:
            text += "11" if self.segments[0] else "10"
            text += "".join(
                golomb.unsigned(len(list(run)) - 1, _RUN_ORDER) for _, run in itertools.groupby(self.segments)
            )
        text += golomb.unsigned(self.shortfall_bits // SHORTFALL_UNIT, _SHORTFALL_ORDER)
        return golomb.as_bits(text)

    @classmethod
    def decode(cls, bits: Bits, modes: int, segments: int) -> "Notes":
        stream = map(int, bits)
        common = golomb.read_signed(stream)
        departures = (
            tuple(golomb.read_signed(stream) for _ in range(modes))
            if golomb.read_bits(stream, 1)
            else (0,) * modes
        )
        mask = np.ones(segments, dtype=bool)
        if golomb.read_bits(stream, 1):
            keyed, done = golomb.read_bits(stream, 1), 0
            while done < segments:
                run = golomb.read_unsigned(stream, _RUN_ORDER) + 1
                mask[done : done + run] = keyed
                keyed, done = 1 - keyed, done + run
        shortfall = golomb.read_unsigned(stream, _SHORTFALL_ORDER) * SHORTFALL_UNIT
        if next(stream, None) is not None or max(map(abs, (common, *departures))) > MAX_STEP:
            raise PeerError("the block's notes are malformed")
        return cls(Spread(common, departures), mask, shortfall)
