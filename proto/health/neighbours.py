"""Predicting a row's later modes from the earlier rows that began most like it."""

import numpy as np

from proto.arrays import Floats, Ints, kernel

REACH = 1024  # rows searched, counting back
NEAREST = 6
STAGES = (1, 2, 3, 4, 6, 8, 12, 16)  # the search is made afresh on this many leading modes


@kernel(fastmath=True)
def _search(columns: Floats, first: int, stages: Ints, out: Floats) -> None:
    modes, rows = columns.shape
    distance = np.empty(REACH)
    least = np.empty(NEAREST)
    where = np.empty(NEAREST, dtype=np.int64)
    for row in range(max(first, NEAREST), rows):
        start = max(0, row - REACH)
        count = row - start
        for other in range(count):
            distance[other] = 0.0
        done = 0
        for stage in range(len(stages) - 1):
            for mode in range(done, stages[stage]):
                past, value = columns[mode, start:row], columns[mode, row]
                for other in range(count):
                    distance[other] += (past[other] - value) ** 2
            done = stages[stage]
            for place in range(NEAREST):
                least[place] = 1e300
                where[place] = start
            worst = 1e300
            for other in range(count - 1, -1, -1):
                if distance[other] < worst:
                    place = NEAREST - 1
                    while place > 0 and least[place - 1] > distance[other]:
                        least[place], where[place] = least[place - 1], where[place - 1]
                        place -= 1
                    least[place], where[place] = distance[other], start + other
                    worst = least[NEAREST - 1]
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
