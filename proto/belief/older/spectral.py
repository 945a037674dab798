"""Following an Alice of wire version 2 who keys a slow channel frequency by frequency.

Taking out what the past predicts leaves values that are white, but of which the two sides share the slow part far
better than the fast. Row by row, Bob could use only the average. An orthonormal cosine transform along the block
keeps the values independent and their entropy the same, and lets him be as sure of each frequency as he really is.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import scipy.fft

from proto.arrays import Floats, Mask
from proto.belief.estimator import truncated
from proto.belief.older.filters import filtered
from proto.features.model import Features, Model
from proto.features.normalization import Stretch, equalized, equalizer
from proto.reconcile.belief import Belief

_NOISES = np.geomspace(1e-3, 1.3, 20)  # the noise's share of the values at the frequency where it is greatest
_FLOORS = (0.0, 0.003, 0.01, 0.03, 0.1, 0.3, 3.0)  # disagreement that is the same at every frequency
_EDGE = 1.0  # rows' worth of noise that each end of a stretch spreads over all frequencies
_FEWEST_ROWS = 8
_REMEMBERED_ROWS = 500
_FITTED_ROWS = 96  # bands into which a longer stretch is summed


def to_spectrum(values: Floats) -> Floats:
    return np.asarray(scipy.fft.dct(values, norm="ortho", axis=0))


def from_spectrum(coefficients: Floats) -> Floats:
    return np.asarray(scipy.fft.idct(coefficients, norm="ortho", axis=0))


@dataclass(frozen=True, repr=False)
class TrainingBatch:
    """Sums over bands of frequency, each of shape (bands, modes)."""

    colour: Floats
    edge: Floats
    count: Floats
    own: Floats  # Σ own²
    both: Floats  # Σ own × Alice's
    alice: Floats  # Σ Alice's²


class SpectralEstimator:
    """Alice's coefficient is a gain times one's own, give or take noise that the model's filters have coloured."""

    def __init__(self, model: Model, stretches: Sequence[Stretch]) -> None:
        self.model = model
        self.gains = equalizer(
            model.normalization, *(np.concatenate(side) for side in zip(*stretches, strict=True))
        )
        self._training_batches: list[TrainingBatch] = []
        self._noise, self._floor = np.full(model.modes, 0.5), _FLOORS[-1]
        self._gain, self._variance = model.correlation.copy(), np.full(model.modes, 1 / _FLOORS[-1])
        for theirs, ours in stretches:
            alice, own = (
                filtered(model, rows).values
                for rows in (theirs, equalized(model.normalization, ours, self.gains))
            )
            if len(own) >= _FEWEST_ROWS:
                self._remember(np.ones(len(own), dtype=bool), to_spectrum(own), to_spectrum(alice), 0 * own)
        self._refit()

    def believe(self, own: Features, rows: Mask) -> Belief:
        """The belief about the coefficients of these `rows`, in all of Alice's modes and the model's units."""
        shared, apart = _law(self._colour(int(rows.sum())), self._noise, self._floor + _edge(rows))
        return Belief(self._gain * shared * to_spectrum(own.values[rows]), np.sqrt(self._variance * apart))

    def learn(self, own: Features, rows: Mask, low: Floats, high: Floats) -> None:
        """Take in a reconciled block: Alice's coefficients lay from `low` to `high` (infinite where unused)."""
        belief = self.believe(own, rows)
        shift, doubt = truncated((low - belief.mean) / belief.sigma, (high - belief.mean) / belief.sigma)
        self._remember(
            rows, to_spectrum(own.values[rows]), belief.mean + belief.sigma * shift, doubt * belief.sigma**2
        )
        while sum(lesson.count.sum() for lesson in self._training_batches[1:]) >= _REMEMBERED_ROWS:
            del self._training_batches[0]
        self._refit()

    def _colour(self, rows: int) -> Floats:
        """What each mode's filter makes of white noise at each frequency, as a share of its peak: (rows, modes)."""
        own = np.einsum("lkk->lk", np.asarray(self.model.filters))
        cycles = np.concatenate([np.arange(rows) / (2 * rows), np.linspace(0, 0.5, 33)])
        power = np.abs(np.exp(-2j * np.pi * np.outer(cycles, np.arange(len(own)))) @ own) ** 2
        return np.asarray(power[:rows] / (power.max(axis=0) + 1e-300))

    def _remember(self, rows: Mask, own: Floats, alice: Floats, doubt: Floats) -> None:
        # The bands are narrow where the sides agree best.
        starts = np.unique((np.linspace(0, 1, _FITTED_ROWS, endpoint=False) ** 2 * len(own)).astype(np.int64))
        count = np.diff(starts, append=len(own))[:, None].astype(float)
        colour, *sums = (
            np.add.reduceat(each, starts)
            for each in (self._colour(len(own)), own**2, own * alice, alice**2 + doubt)
        )
        self._training_batches.append(TrainingBatch(colour / count, 0 * count + _edge(rows), count, *sums))

    def _refit(self) -> None:
        """The likeliest noise for each mode and floor for all, with each mode's gain and variance fitted to them."""
        if not self._training_batches:
            return
        seen = TrainingBatch(
            *map(
                np.concatenate,
                zip(*(vars(lesson).values() for lesson in self._training_batches), strict=True),
            )
        )
        total, least = seen.count.sum(), np.inf
        for floor in _FLOORS:
            shared, apart = _law(seen.colour, _NOISES[:, None, None], floor + seen.edge)
            pull, push = (
                np.sum(shared * seen.both / apart, axis=1),
                np.sum(shared**2 * seen.own / apart, axis=1),
            )
            gain = pull / (push + 1e-12)
            variance = ((np.sum(seen.alice / apart, axis=1) - gain * pull) / (total - 3)).clip(1e-12)
            nats = total * np.log(variance) + np.sum(seen.count * np.log(apart), axis=1)
            best = nats.argmin(axis=0), np.arange(self.model.modes)
            if nats[best].sum() < least:
                least, self._floor, self._noise = nats[best].sum(), floor, _NOISES[best[0]]
                self._gain, self._variance = gain[best], variance[best] * (1 + 4 / total)


def _law(colour: Floats, noise: Floats, floor: Floats | float) -> tuple[Floats, Floats]:
    """The share of each coefficient that both sides have, and the variance of Alice's given the other's."""
    shared = (1 - noise * colour).clip(0)
    return shared, 1 - shared**2 + floor * np.minimum(noise, 1) + 1e-9


def _edge(rows: Mask) -> float:
    return _EDGE * np.count_nonzero(np.diff(rows, prepend=False, append=False)) / int(rows.sum())
