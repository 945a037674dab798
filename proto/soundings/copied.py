"""Detecting that the two sides' recordings are copies of one radio's, noise and all."""

import numpy as np

from proto.arrays import Soundings

_SHARE = 0.25  # of the values
_DISTINCT_SHARE, _DISTINCT = 0.9, 2000  # values are fine-grained if one side's hardly recur, or are this many


def is_copy(alice: Soundings, bob: Soundings) -> bool:
    """Whether paired soundings agree exactly, in values so finely resolved that independent noise would differ.

    Coarse values, such as whole decibels, may well agree. They count only if several tones agree throughout.
    """
    same = alice == bob
    fine = alice.size >= 32 and len(np.unique(alice)) >= min(_DISTINCT_SHARE * alice.size, _DISTINCT)
    if fine:
        return bool(same.mean() > _SHARE)
    return bool(alice.shape[1] > 1 and same.all())
