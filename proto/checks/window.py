"""The soundings around a block: those before it, and those that wait behind it."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, TypeVar

import numpy as np

from proto.arrays import Ints, Mask, Soundings
from proto.features.model import Model
from proto.features.normalization import TINY, Normalization, real_normalization

_LONGEST_GAP = 64  # sounding intervals; a longer pause is shortened to this
_LARGEST = 1e4  # times the typical magnitude; keeps one wild sounding from overflowing single precision

T = TypeVar("T")


@dataclass(frozen=True, repr=False, eq=False)
class Window:
    """Consecutive soundings of Alice's, shape (n, tones). Those from `start` on are not yet keyed or dropped.

    One window serves several short blocks, so what is found in it is worked out once.
    """

    model: Model
    soundings: Soundings
    stamps: Ints
    start: int
    earlier: tuple["Window", ...] = ()  # of the parts of the channel that are keyed before this one
    excluded: Mask | None = (
        None  # soundings that are already refuted, and are not to count against the others
    )
    _found: dict[Callable[..., Any], Any] = field(default_factory=dict)

    def cached(self, search: Callable[["Window"], T]) -> T:
        """`search(self)`, computed only once."""
        if search not in self._found:
            self._found[search] = search(self)
        found: T = self._found[search]
        return found

    def select(self, indices: Ints, stamps: Ints | None = None) -> "Window":
        """The window of only these soundings, with their own `stamps` unless others are given."""
        return Window(
            self.model,
            self.soundings[indices],
            self.stamps[indices] if stamps is None else stamps,
            min(int(indices.searchsorted(self.start)), len(indices) - 1),
            excluded=None if self.excluded is None else self.excluded[indices],
        )

    def spread(self, flags: Mask, indices: Ints) -> Mask:
        """The `flags` (..., selected) of a selection, for all soundings. Each takes those of the last one selected."""
        last = indices.searchsorted(np.arange(len(self.soundings)), side="right") - 1
        return flags[..., last.clip(0)]

    @property
    def rows(self) -> Soundings:
        """The soundings in single precision and of about unit size; real ones as power, where they are amplitudes."""
        return self.cached(_scaled)

    @property
    def slots(self) -> Ints:
        """Each sounding's time in sounding intervals, from 0. A lost packet leaves its slot empty."""
        return self.cached(_slots)


def _scaled(window: Window) -> Soundings:
    rows, normalization = window.soundings, window.model.normalization
    if not np.iscomplexobj(rows):
        rows = double_precision(rows)
        rows = Normalization(real_normalization(rows), normalization.tones, normalization.reference).vectors(
            rows
        )
        rows = rows - rows.mean(axis=0)
    sizes = np.abs(rows).max(axis=1).astype(float)
    typical = max(float(np.quantile(sizes, 0.9)), sizes.max() * 1e-30, TINY)
    scale = 1 / np.maximum(typical, sizes / _LARGEST)
    return np.asarray(rows * scale[:, None], dtype="c8" if np.iscomplexobj(rows) else "f4")


def _slots(window: Window) -> Ints:
    count, steps = len(window.stamps), np.diff(window.stamps).astype(float)
    if not (steps > 0).any():
        return np.arange(count)
    steps = (steps / np.median(steps[steps > 0])).clip(0, _LONGEST_GAP)
    # Rounded against one steady clock, so that jitter in the stamps does not add up.
    times = np.concatenate([[0], np.cumsum(steps)])
    slots = np.rint(times * (np.rint(steps).sum() / times[-1])).astype(np.int64)
    return slots if slots[-1] < 4 * count else np.arange(count)


def double_precision(rows: Soundings) -> Soundings:
    """In double precision, where the squares of any unit's values fit."""
    return rows.astype(complex if np.iscomplexobj(rows) else float)
