"""Cutting a block, and the recent past that the predictors see, into rows. All parts of the channel share them."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from proto.arrays import Floats, Ints, Mask, Soundings
from proto.entropy.least_squares import ROWS_PER_COLUMN
from proto.features.model import Model, averaged, row_starts
from proto.features.movement import MovementMetric, row_lengths
from proto.offer.notes import MOST_HELD
from proto.wire import older

MOST_PART_COLUMNS = (
    512  # of the earlier parts that a later one is regressed on: all, up to 4 × 4 antennas at 20 MHz
)
_FITTED_ROWS, _PAST_ROWS = 900, 200  # that the predictors see at least, in all and before the block
_NAMED_BITS = 170  # shared in the rows that one length is named for, which costs about 3
_SHORT_OF_A_ROW = 0.7  # of a row's distance, for a fixed stride


def rows_to_vet(parts: Sequence[Model]) -> int:
    """The rows in which the last of these parts can be regressed on all before it, and on its own last row."""
    return ROWS_PER_COLUMN * (
        min(MOST_PART_COLUMNS, sum(part.modes for part in parts[:-1])) + 2 * parts[-1].modes
    )


@dataclass(frozen=True, repr=False)
class Rows:
    """The recent soundings, of which the last are the block, and their rows."""

    stamps: Ints
    soundings: Soundings
    first: int  # the block's first sounding
    lengths: Ints  # of every row
    times: Floats  # of every row, in usual intervals
    moved: Mask  # for each of the block's rows, whether the channel moved far enough in it
    named: bool  # whether the block's rows follow the movement, and not the model's stride

    @property
    def block_lengths(self) -> Ints:
        return self.lengths[len(self.lengths) - len(self.moved) :]


class RowMaker:
    """`smooth` is what the calibration found. A block is also tested, since the channel may have slowed."""

    def __init__(
        self, parts: Sequence[Model], ruler: MovementMetric | None, smooth: bool, version: int
    ) -> None:
        self.parts, self._ruler, self._smooth = parts, ruler, smooth
        self._names = not older.has_fixed_stride(version)
        self.held = int(np.clip(_NAMED_BITS // max(1, parts[0].shared_bits.sum()), 1, MOST_HELD))

    def wanted(self, block: int) -> int:
        """How many of the latest soundings `cut` should be given."""
        stride = self.parts[0].stride
        return max(block + _PAST_ROWS * stride, max(_FITTED_ROWS, rows_to_vet(self.parts) + 1) * stride)

    def cut(self, stamps: Ints, times: Ints, soundings: Soundings, block: int) -> Rows:
        model, first = self.parts[0], len(soundings) - block
        clock = (times - times[0]).astype(float)
        if not (np.diff(clock) > 0).all():
            clock = np.arange(len(clock), dtype=float)
        steps = self._steps(model.view(soundings), clock, first)
        named = steps is not None and self._names
        if steps is not None and named:
            past = row_lengths(steps[: first - 1], self.held) if first else model.strides(0)
            own = row_lengths(steps[first:], self.held)
        else:
            own = model.strides(block)
            past = model.strides(len(soundings) - int(own.sum()))
        lengths, moved = np.concatenate([past, own]), np.ones(len(own), dtype=bool)
        if steps is not None and not named and len(own):
            distances = np.add.reduceat(np.append(steps, steps[-1]), row_starts(own, len(soundings)))
            moved = distances > _SHORT_OF_A_ROW
        middles = averaged(clock, lengths) if len(lengths) else clock[:0]
        usual = np.median(np.diff(middles)) if len(middles) > 1 else 1.0
        return Rows(stamps, soundings, first, lengths, middles / usual, moved, named)

    def _steps(self, soundings: Soundings, clock: Floats, first: int) -> Floats | None:
        """None unless the channel is smooth, and sounded faster than it changes."""
        if self._ruler is None or len(soundings) < 2:
            return None
        points = self._ruler.points(soundings)
        # A short block is judged together with the soundings just before it.
        recent = points[min(first, max(0, len(points) - _PAST_ROWS * self.parts[0].stride)) :]
        return self._ruler.steps(points, clock) if self._smooth or self._ruler.is_smooth(recent) else None
