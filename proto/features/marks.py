"""Marking the soundings at which a channel has moved on, which measures its pace and finds its pauses."""

from collections.abc import Sequence

import numpy as np

from proto.arrays import Array, Floats, Ints, Mask, Soundings, kernel
from proto.features.normalization import Normalization, Stretch, real_normalization

_MOVED = 0.15  # of the mean squared distance between two soundings
# A pause begins once the channel has stood for this many soundings, and this many times as long as it usually does.
_MIN_SOUNDINGS, _TIMES_USUAL = 32, 8


def has_shape(soundings: Soundings) -> bool:
    """Whether they have enough tones to tell a pause by. Up to 16 real values may be those of separate channels."""
    return bool(soundings.shape[1] >= 8 if np.iscomplexobj(soundings) else soundings.shape[1] > 16)


def find_pauses(shapes: Array, known: int, whole: bool = False) -> Mask:
    """Which soundings lie in a pause, judged by how much their real `shapes` vary in the first `known` of them.

    A pause begins when it has lasted long enough to be told, so that no flag depends on a later sounding. With `whole`,
    it begins where the channel stopped.
    """
    marks, _ = find_marks(shapes, _MOVED * 2 * float(shapes[:known].var(axis=0).sum()))
    usual_gap = np.median(np.diff(marks[marks < known], append=known))
    indices = np.arange(len(shapes))
    last = marks.searchsorted(indices, side="right") - 1
    standing, least = indices - marks[last], max(_MIN_SOUNDINGS, _TIMES_USUAL * usual_gap)
    if whole:
        return np.asarray((np.diff(marks, append=len(shapes))[last] > least) & (standing > 0))
    return np.asarray(standing >= least)


def without_pauses(stretches: Sequence[Stretch], tones: Ints) -> Sequence[Stretch]:
    """The calibration soundings that lie in no pause, which would give one place the weight of many."""
    if not stretches or not has_shape(stretches[0][0]):
        return stretches
    alice = np.concatenate([rows for rows, _ in stretches])
    name = "power" if np.iscomplexobj(alice) else real_normalization(alice)
    paused = find_pauses(Normalization.without_reference(name, tones).vectors(alice), len(alice), whole=True)
    masks = np.split(~paused, np.cumsum([len(rows) for rows, _ in stretches])[:-1])
    return [
        (ours[kept], theirs[kept])
        for (ours, theirs), kept in zip(stretches, masks, strict=True)
        if kept.any()
    ]


def find_marks(features: Array, squared_distance: float) -> tuple[Ints, Floats]:
    """The first sounding, and each that is further than this from the last mark; and their squared distances.

    `features` are real, shape (soundings, features).
    """
    distances = np.zeros(len(features))
    _mark(np.ascontiguousarray(features, dtype=float), squared_distance, distances)
    marks = np.concatenate([[0], np.flatnonzero(distances)])
    return marks, distances[marks]


@kernel()
def _mark(features: Floats, least: float, distances: Floats) -> None:
    last = 0
    for row in range(1, len(features)):
        distance = 0.0
        for column in range(features.shape[1]):
            distance += (features[row, column] - features[last, column]) ** 2
        if distance > least:
            distances[row], last = distance, row
