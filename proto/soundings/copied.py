"""Noticing that the two sides' recordings are one radio's, noise and all."""

import numpy as np

from proto.arrays import Soundings

_SHARE = 0.25  # of the values
_DISTINCT_SHARE, _DISTINCT = 0.9, 2000  # values are fine-grained if one side's hardly recur, or are this many


def is_copy(alice: Soundings, bob: Soundings) -> bool:
    """Whether paired soundings agree exactly in values so fine that noise would part them.

    Coarse values, such as whole decibels, may well agree.
    """
    same = alice == bob
    fine = alice.size >= 32 and len(np.unique(alice)) >= min(_DISTINCT_SHARE * alice.size, _DISTINCT)
    return bool(same.mean() > _SHARE if fine else alice.shape[1] > 1 and same.all())
