"""Cutting a block, and the recent past that it is judged with, into rows. All parts of the channel share them."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from proto.arrays import Floats, Ints, Mask, Soundings
from proto.entropy.correlation import CorrelationMeter
from proto.entropy.least_squares import ROWS_PER_COLUMN
from proto.entropy.spacing import choose_spacing
from proto.features.model import Model, row_starts
from proto.settings import Settings
from proto.wire import older

# Of the earlier parts' modes that a later part is regressed on: all of them, up to 4 × 4 antennas at 20 MHz.
MOST_PART_COLUMNS = 512
_FITTED_ROWS, _PAST_ROWS = 900, 200  # that the predictors see at least, in all and before the block
_MIN_DISTANCE = 0.7  # of the spacing; a row of a fixed stride that has moved less is skipped


def rows_to_regress(parts: Sequence[Model]) -> int:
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
    lengths: Ints  # soundings in every row
    times: Floats  # of every row, in median intervals between rows
    moved: Mask  # for each of the block's rows, whether the channel moved far enough in it
    series: Ints | None = None  # a label for each sounding's channel or antenna, if there are several

    @property
    def block_lengths(self) -> Ints:
        return self.lengths[len(self.lengths) - len(self.moved) :]


class RowMaker:
    """Spaces the rows by the correlation of the first part, which is the strongest. `meter` measures that."""

    def __init__(
        self, parts: Sequence[Model], meter: CorrelationMeter, settings: Settings, version: int
    ) -> None:
        self.parts, self._meter, self._settings = parts, meter, settings
        self._fixed_stride = older.has_fixed_stride(version)

    def wanted(self, block: int) -> int:
        """How many of the latest soundings `cut` should be given."""
        stride = self.parts[0].stride
        return max(block + _PAST_ROWS * stride, max(_FITTED_ROWS, rows_to_regress(self.parts) + 1) * stride)

    def cut(
        self,
        stamps: Ints,
        times: Ints,
        soundings: Soundings,
        block: int,
        series: Ints | None,
        independent: bool,
    ) -> Rows:
        """The last `block` of the `soundings` are the block.

        If they are expected to be `independent` and the model's stride is 1, no spacing is searched for.
        """
        model, first = self.parts[0], len(soundings) - block
        clock = (times - times[0]).astype(float)
        if not (np.diff(clock) > 0).all():
            clock = np.arange(len(clock), dtype=float)
        spacing, averaged = None, model.max_averaged > model.stride
        if not independent or model.stride > 1:
            spacing = choose_spacing(self._meter, model.view(soundings), clock, self._settings, averaged)
        if spacing is None or self._fixed_stride:
            own = model.strides(block)
            past = model.strides(len(soundings) - int(own.sum()))
        else:
            own = spacing.lengths(first, len(soundings))
            past = spacing.lengths(0, first) if first else model.strides(0)
        moved = np.ones(len(own), dtype=bool)
        if spacing is not None and self._fixed_stride and len(own):
            travelled = spacing.travelled(row_starts(own, len(soundings)), len(soundings))
            wanted = spacing.distance
            if self._meter.uses_worst_case(self._settings):  # which charges rows that are too close
                wanted = min(wanted, float(np.median(travelled)))
            moved = travelled > _MIN_DISTANCE * wanted
        lengths = np.concatenate([past, own])
        middles = model.average(clock, lengths) if len(lengths) else clock[:0]
        usual = np.median(np.diff(middles)) if len(middles) > 1 else 1.0
        return Rows(stamps, soundings, first, lengths, middles / usual, moved, series)
