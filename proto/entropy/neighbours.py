"""Exact k-nearest-neighbour search among the earlier rows, by squared Euclidean distance over a row's leading modes.

The search is repeated in stages, on more and more leading modes. Each stage's neighbours estimate the modes up to the
next stage. The code is written so that the compiler can vectorize it.
"""

import numpy as np

from proto.arrays import Floats, Ints, kernel

SEARCHED_ROWS = 1024  # counting back from each row
NEIGHBOURS = 6
STAGES = (1, 2, 3, 4, 6, 8, 12, 16)  # the number of leading modes in each stage
_LANES = 64  # candidate i lies in lane i mod 64, so that the lanes' minima are found in parallel
_FAR = 1e300  # finite, since `fastmath` assumes that there are no infinities


def neighbour_estimates(values: Floats, first: int) -> Floats:
    """For the rows of `values` (rows, modes) from `first` on, two estimates of each value: (rows − first, modes, 2).

    They are that mode in the nearest row, and its mean over the `NEIGHBOURS` nearest. Each uses only earlier rows, and
    earlier modes of its own row. They are zero for the first mode, and for rows with too few before them.
    """
    rows, modes = values.shape
    estimates = np.zeros((rows - first, modes, 2))
    if modes > 1:
        stages = np.array([*(stage for stage in STAGES if stage < modes), modes], dtype=np.int64)
        _search(np.ascontiguousarray(values.T, dtype=np.float64), first, stages, estimates)
    return estimates


@kernel(inline="always")
def _clear(best_distances: Floats, best_rows: Ints) -> None:
    for place in range(NEIGHBOURS):
        best_distances[place], best_rows[place] = _FAR, 0


@kernel(inline="always")
def _insert(distance: float, row: int, best_distances: Floats, best_rows: Ints) -> None:
    """One step of an insertion sort into the nearest rows so far. Of two that are as near, the later comes first."""
    place = NEIGHBOURS
    while place > 0 and (
        best_distances[place - 1] > distance
        or (best_distances[place - 1] == distance and best_rows[place - 1] < row)
    ):
        place -= 1
        if place < NEIGHBOURS - 1:
            best_distances[place + 1], best_rows[place + 1] = best_distances[place], best_rows[place]
    if place < NEIGHBOURS:
        best_distances[place], best_rows[place] = distance, row


@kernel(fastmath=True)
def _search(columns: Floats, first: int, stages: Ints, estimates: Floats) -> None:
    """Fill in `estimates`. `columns` are the values transposed, (modes, rows), and `stages` ends with `modes`."""
    modes, rows = columns.shape
    distance, lane_minima = np.empty(SEARCHED_ROWS), np.empty(_LANES)
    best_distances, best_rows = np.empty(NEIGHBOURS), np.empty(NEIGHBOURS, dtype=np.int64)
    for row in range(max(first, NEIGHBOURS), rows):
        start = max(0, row - SEARCHED_ROWS)
        count = row - start
        for other in range(SEARCHED_ROWS):
            distance[other] = 0.0 if other < count else _FAR
        modes_used = 0
        for stage in range(len(stages) - 1):
            # 1. Add this stage's modes to the distances.
            for mode in range(modes_used, stages[stage]):
                past, value = columns[mode, start:row], columns[mode, row]
                for other in range(count):
                    distance[other] += (past[other] - value) ** 2
            modes_used = stages[stage]
            # 2. Find the least distance in each lane.
            for lane in range(_LANES):
                lane_minima[lane] = distance[lane]
            for offset in range(_LANES, SEARCHED_ROWS, _LANES):
                for lane in range(_LANES):
                    # Unsigned, or the test for a negative index keeps the loop from being vectorized.
                    here, so_far = distance[np.uint64(offset + lane)], lane_minima[lane]
                    lane_minima[lane] = here if here < so_far else so_far
            # 3. Split the lanes into k groups. Each has a row within `bound`, so the k nearest are within it too.
            bound = 0.0
            for group in range(NEIGHBOURS):
                group_minimum = _FAR
                for lane in range(group, _LANES, NEIGHBOURS):
                    group_minimum = min(group_minimum, lane_minima[lane])
                bound = max(bound, group_minimum)
            # 4. Sort only the rows within the bound.
            _clear(best_distances, best_rows)
            for lane in range(_LANES):
                if lane_minima[lane] <= bound:
                    for other in range(lane, count, _LANES):
                        if distance[other] <= bound:
                            _insert(distance[other], start + other, best_distances, best_rows)
                            bound = min(bound, best_distances[NEIGHBOURS - 1])
            # 5. Estimate the modes up to the next stage.
            for mode in range(modes_used, min(stages[stage + 1], modes)):
                estimates[row - first, mode, 0] = columns[mode, best_rows[0]]
                for place in range(NEIGHBOURS):
                    estimates[row - first, mode, 1] += columns[mode, best_rows[place]] / NEIGHBOURS
