"""The pace at which the channel changes, and cutting soundings into rows at an even pace.

A *mark* is set whenever the tone powers have lost 30% of their correlation with the last mark, or more if they are
noisy. The distance between two marks whose correlation is c is √(ln c / ln 0.7), so 1 for a loss of 30%. For a short
way it is in proportion to the way that the radios have moved.

The speed is the distance over the time, averaged over several marks.
"""

import bisect
import math
from dataclasses import dataclass

import numpy as np
from scipy.ndimage import median_filter, uniform_filter1d

from proto.arrays import Array, Floats, Ints, Mask
from proto.entropy.statistics import Statistic
from proto.features.marks import find_marks
from proto.features.model import fitted

_MARK_LOSS = 0.3
_MAX_LOSS = 0.9  # beyond this, the distance between two soundings can no longer be read
_NOISE_MARGIN = 3.0  # a mark needs this many times the loss that noise alone gives
_RELIABLE = 0.7  # components that are less so are left out
# A stretch that takes this many times the usual time to its mark is not averaged with the others.
_STALL = 4.0
_MARKS = 15  # that a speed is the mean of
_MIN_COMPONENTS = 3  # fewer linger near their extremes by chance, which would look like a change of speed
_STEADY = 1.25  # a speed, or a row's distance, counts as unchanged within this factor


@dataclass(frozen=True, repr=False)
class Pace:
    """How far the channel has come at each sounding, in distances between marks."""

    distance: Floats
    jumps: Mask  # the sounding is a mark's distance from the one before it

    def __getitem__(self, span: slice) -> "Pace":
        return Pace(self.distance[span], self.jumps[span])

    def __len__(self) -> int:
        return len(self.distance)

    @property
    def step(self) -> float:
        """The mean distance from one sounding to the next."""
        return float(self.distance[-1] - self.distance[0]) / max(1, len(self) - 1)

    def reach(self, spacing: float) -> float:
        """How far a row must reach to be `spacing` long, to the nearest sounding."""
        return max(spacing - self.step / 2, spacing / 2)


def measure_pace(powers: Statistic, intervals: Floats) -> Pace:
    """`intervals` are the times between the soundings. With too few reliable components, the speed is constant."""
    times, reliable = np.concatenate([[0.0], np.cumsum(intervals)]), powers.reliabilities > _RELIABLE
    jumps = np.zeros(len(times), dtype=bool)
    marks, losses = _find_marks(powers.features[:, reliable], powers.reliabilities[reliable])
    if len(marks) < 2:
        return Pace(times / intervals.mean(), jumps)
    distances = np.sqrt(np.log1p(-losses[1:].clip(max=_MAX_LOSS)) / math.log1p(-_MARK_LOSS))
    elapsed = np.diff(times[marks])
    usual_elapsed = median_filter(elapsed, _MARKS, mode="reflect")
    stalled = elapsed > _STALL * usual_elapsed
    speeds = uniform_filter1d(distances, _MARKS) / uniform_filter1d(
        np.where(stalled, usual_elapsed, elapsed), _MARKS
    )
    usual = np.median(np.repeat(speeds, np.where(stalled, 1, np.diff(marks))))
    speeds = np.where(np.abs(np.log(speeds / usual)) < math.log(_STEADY), usual, speeds)
    speeds = np.where(stalled, distances / elapsed, speeds)
    # Each step lies in the stretch that ends with the next mark. Those after the last keep its speed.
    stretch = marks[1:].searchsorted(np.arange(1, len(times))).clip(max=len(speeds) - 1)
    jumps[marks[1:][np.diff(marks) == 1]] = True
    return Pace(np.concatenate([[0.0], np.cumsum(speeds[stretch] * intervals)]), jumps)


def _find_marks(features: Array, reliabilities: Floats) -> tuple[Ints, Floats]:
    """The marks, from the first sounding on, and the correlation that each has lost with the one before."""
    if len(reliabilities) < _MIN_COMPONENTS:
        return np.zeros(1, dtype=np.int64), np.zeros(1)
    scaled = features / np.sqrt(2 * np.mean(np.vecdot(features, features)))
    return find_marks(scaled, max(_MARK_LOSS, _NOISE_MARGIN * float(1 - reliabilities.mean())))


def row_lengths(pace: Pace, spacing: float) -> Ints:
    """Soundings in each row, if rows are `spacing` apart. The last takes what is left.

    A row keeps the length of the one before it while that gives about the right distance. Lengths that alternated
    would make a smooth channel look rough to the predictors, and cost more to publish.
    """
    distance, count = pace.distance.tolist(), len(pace.distance)
    reach = pace.reach(spacing)
    lengths, start, length = [], 0, 0
    while start < count:
        travelled = distance[min(start + length, count - 1)] - distance[start]
        if not spacing / _STEADY < travelled < spacing * _STEADY:
            length = max(1, bisect.bisect_left(distance, distance[start] + reach, start) - start)
        lengths.append(length)
        start += length
    return fitted(np.array(lengths), count)
