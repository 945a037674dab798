"""What a decoder believes about Alice's values before she has said anything."""

from dataclasses import dataclass

import numpy as np

from proto.arrays import Floats

MAX_TAIL = 0.3
TAIL_WIDTHS, TAIL_SHARES = (2.5, 7.0), (0.9, 0.1)


@dataclass(frozen=True, repr=False, eq=False)
class Belief:
    """Alice's value is x ≈ mean + δ·drift + δ²·bend + noise. Arrays are (rows, modes).

    δ ~ N(0, 1) is a row's unknown phase error, and `drift` and `bend` are the first two Taylor coefficients in it.
    The noise has the standard deviation `sigma`. With probability `tail` it is wider, by one of `TAIL_WIDTHS`.
    """

    mean: Floats
    sigma: Floats
    drift: Floats | None = None
    tail: float = 0.0
    bend: Floats | None = None

    def __post_init__(self) -> None:
        arrays = [each for each in (self.mean, self.sigma, self.drift, self.bend) if each is not None]
        if self.mean.ndim != 2 or not self.mean.size or any(a.shape != self.mean.shape for a in arrays):
            raise ValueError("a belief's arrays must share one shape, (rows, modes), that is not empty")
        if not all(np.isfinite(a).all() for a in arrays) or (self.sigma < 0).any():
            raise ValueError("a belief must be finite, and its sigma not negative")
        if not 0 <= self.tail <= MAX_TAIL:
            raise ValueError(f"a belief's tail must be from 0 to {MAX_TAIL}")

    def __repr__(self) -> str:
        return f"Belief(shape={self.mean.shape})"
