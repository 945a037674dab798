"""The public pseudo-random numbers behind every code: SplitMix64, in integers only."""

import numpy as np
from numpy.typing import NDArray

Words = NDArray[np.uint64]

_SEED = int.from_bytes(b"fadekey1")
_GAMMA = 0x9E3779B97F4A7C15


def words(stream: int, index: NDArray[np.integer]) -> Words:
    """Output number `stream`·2³² + `index` (from 0) of SplitMix64, for an array of indices."""
    start = (_SEED + ((stream << 32) + 1) * _GAMMA) % 2**64
    return mix(index.astype(np.uint64) * np.uint64(_GAMMA) + np.uint64(start))


def mix(state: Words) -> Words:
    """SplitMix64's output function."""
    state = (state ^ state >> np.uint64(30)) * np.uint64(0xBF58476D1CE4E5B9)
    state = (state ^ state >> np.uint64(27)) * np.uint64(0x94D049BB133111EB)
    return state ^ state >> np.uint64(31)
