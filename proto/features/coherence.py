"""The coherence time of what the two sides share, from the cross-variogram of their soundings.

    1 − correlation(k) = E[(a[t + k] − a[t])·(b[t + k] − b[t])] / (2·E[a·b])

The two sides' noises are independent, so they drop out of both products.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from proto.arrays import Ints
from proto.features.normalization import TINY, Normalization, Stretch, equalized, equalizer

_LAGS = np.unique(np.geomspace(1, 512, 40).round().astype(int))


@dataclass(frozen=True)
class CoherenceTime:
    half_life: float = 0.0  # soundings until the correlation falls to a half; 0.5 if they are independent

    @property
    def slow(self) -> bool:
        return self.half_life > 0.75


def measure_coherence_time(normalization: Normalization, stretches: Sequence[Stretch]) -> CoherenceTime:
    """The lag at which the correlation falls to a half, by linear interpolation; 0 if the sides share nothing."""
    gains = equalizer(normalization, *(np.concatenate(side) for side in zip(*stretches, strict=True)))
    pairs = [
        (normalization.vectors(alice), normalization.vectors(equalized(normalization, bob, gains)))
        for alice, bob in stretches
    ]
    alice, bob = (rows - rows.mean(axis=0) for rows in map(np.concatenate, zip(*pairs, strict=True)))
    if np.sum(alice * bob) < 0.05 * np.linalg.norm(alice) * np.linalg.norm(bob) + TINY:
        return CoherenceTime()
    covariance = np.sum(alice * bob) / len(alice)

    def variogram(lag: int) -> float:
        """One less the correlation at this lag."""
        count = sum(len(a[lag:]) for a, _ in pairs)
        total = sum(np.sum((a[lag:] - a[:-lag]) * (b[lag:] - b[:-lag])) for a, b in pairs)
        return float(total / count / covariance / 2) if count else 1.0

    last_lag, last = 0, 0.0
    for lag in _LAGS:
        if (now := variogram(lag)) >= 0.5:
            half_life = last_lag + (lag - last_lag) * (0.5 - last) / (now - last)
            break
        last_lag, last = lag, now
    else:
        half_life = last_lag
    return CoherenceTime(float(half_life))


def interval(stamps: Ints) -> int:
    """The median interval between stamps."""
    steps = np.diff(stamps)
    return int(np.median(steps[steps > 0])) if (steps > 0).any() else 1
