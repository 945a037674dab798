"""Predicting a row's later modes from the earlier rows that began most like it."""

import numpy as np

from proto.arrays import Floats, Ints, kernel

REACH = 1024  # rows searched, counting back
NEAREST = 6
STAGES = (1, 2, 3, 4, 6, 8, 12, 16)  # the search is made afresh on this many leading modes
_LANES = 64
_FAR = 1e300


@kernel(inline="always")
def _forget(least: Floats, where: Ints) -> None:
    for place in range(NEAREST):
        least[place], where[place] = _FAR, 0


@kernel(inline="always")
def _insert(distance: float, row: int, least: Floats, where: Ints) -> None:
    """Keep the nearest in order. Of two that are as near, the later comes first."""
    place = NEAREST
    while place > 0 and (
        least[place - 1] > distance or (least[place - 1] == distance and where[place - 1] < row)
    ):
        place -= 1
        if place < NEAREST - 1:
            least[place + 1], where[place + 1] = least[place], where[place]
    if place < NEAREST:
        least[place], where[place] = distance, row


@kernel(fastmath=True)
def _search(columns: Floats, first: int, stages: Ints, out: Floats) -> None:
    modes, rows = columns.shape
    distance = np.empty(REACH)
    least, minima = np.empty(NEAREST), np.empty(_LANES)
    where = np.empty(NEAREST, dtype=np.int64)
    for row in range(max(first, NEAREST), rows):
        start = max(0, row - REACH)
        count = row - start
        for other in range(REACH):
            distance[other] = 0.0 if other < count else _FAR
        done = 0
        for stage in range(len(stages) - 1):
            for mode in range(done, stages[stage]):
                past, value = columns[mode, start:row], columns[mode, row]
                for other in range(count):
                    distance[other] += (past[other] - value) ** 2
            done = stages[stage]
            # The nearest few lie in the lanes with the least minima, so the other lanes need no closer look.
            for lane in range(_LANES):
                minima[lane] = distance[lane]
            for at in range(_LANES, REACH, _LANES):
                for lane in range(_LANES):
                    # Unsigned, or the test for a negative index keeps the loop from being vectorized.
                    here, so_far = distance[np.uint64(at + lane)], minima[lane]
                    minima[lane] = here if here < so_far else so_far
            # The best of each of as many groups of lanes lie within this bound, so the nearest do too.
            bound = 0.0
            for group in range(NEAREST):
                best = _FAR
                for lane in range(group, _LANES, NEAREST):
                    best = min(best, minima[lane])
                bound = max(bound, best)
            _forget(least, where)
            for lane in range(_LANES):
                if minima[lane] <= bound:
                    for other in range(lane, count, _LANES):
                        if distance[other] <= bound:
                            _insert(distance[other], start + other, least, where)
                            bound = min(bound, least[NEAREST - 1])
            for mode in range(done, min(stages[stage + 1], modes)):
                out[row - first, mode, 0] = columns[mode, where[0]]
                for place in range(NEAREST):
                    out[row - first, mode, 1] += columns[mode, where[place]] / NEAREST


def neighbour_guesses(values: Floats, first: int) -> Floats:
    """For rows from `first` on: the nearest row's value and the mean of the nearest few, (rows, modes, 2).

    A guess at a mode uses only earlier rows, and earlier modes of its own row.
    """
    rows, modes = values.shape
    out = np.zeros((rows - first, modes, 2))
    if modes > 1:
        stages = np.array([*(stage for stage in STAGES if stage < modes), modes], dtype=np.int64)
        _search(np.ascontiguousarray(values.T, dtype=np.float64), first, stages, out)
    return out
