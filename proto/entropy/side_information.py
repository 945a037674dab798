"""Finding where other soundings resemble a block's: another antenna's, or Eve's, at any lag and in any phase."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.special import betaincinv

from proto.arrays import Floats, Ints, Soundings
from proto.entropy.knowledge import SideInformation
from proto.features.components import directions_of, modes_of
from proto.features.model import Model, row_starts
from proto.features.normalization import as_complex, as_real

_PROBES = 48  # soundings of the block that are looked for at every lag
_FALSE_MATCH = 1e-3  # the chance that an unrelated source matches a probe anywhere
_SURE = 6.0  # standard errors for one steady lag among thousands: by chance under once in 1,000, as squares are skewed
_MOST_LAGS = 4
_EMBEDDED = 32  # changes that stand for a sounding, where it has too few modes to be recognized by


@dataclass(frozen=True, repr=False, eq=False)
class RowLayout:
    """How one part's recent soundings, the last of which are the block, become rows of the keyed modes."""

    model: Model
    soundings: Soundings
    lengths: Ints
    basis: Floats  # the model's, for the keyed modes and in the quantizer's units
    first: int  # the block's first sounding

    @cached_property
    def starts(self) -> Ints:
        return row_starts(self.lengths, len(self.soundings))

    @cached_property
    def middles(self) -> Ints:
        return self.starts + self.lengths // 2

    @cached_property
    def vectors(self) -> Floats:
        return self.model.vectors(self.soundings, self.lengths)

    def guide(self, source: Soundings, lags: Ints | int = 0) -> SideInformation:
        """The rows that `source` gives, each `lags` soundings away. It is zero where the source does not reach."""
        starts = self.starts + lags
        reached = ((starts >= 0) & (starts + self.lengths <= len(source)))[:, None]
        places = np.arange(self.starts[0], len(self.soundings)) + np.repeat(
            starts - self.starts, self.lengths
        )
        vectors = self.model.vectors(source[places.clip(0, len(source) - 1)], self.lengths)
        mean = np.sum(vectors * reached, axis=0) / max(1, reached.sum())
        turned = self.turned(vectors)
        return SideInformation(
            (vectors - mean) @ self.basis * reached, None if turned is None else turned * reached
        )

    def turned(self, vectors: Floats) -> Floats | None:
        """The values of complex rows a quarter turn on."""
        return as_real(1j * as_complex(vectors)) @ self.basis if self.model.normalization.is_complex else None

    def resembling(self, source: Soundings, least_lag: int = 0) -> list[SideInformation]:
        """Guides from `source`, which may begin and end at any time.

        With `least_lag`, only those at least so far back count.
        """
        own = self._own
        other = own if source is self.soundings else self._points(source)
        probes = np.unique(np.linspace(self.first, len(own) - 1, _PROBES).astype(np.int64))
        likeness, lags = _likeness(own[probes], other), np.arange(len(other)) - probes[:, None]
        usable = lags <= -least_lag if least_lag else np.ones(lags.shape, dtype=bool)
        if not usable.any():
            return []
        chance = float(likeness[usable].mean())
        found: list[Ints | int] = [*_steady_lags(likeness[usable] - chance, lags[usable])]
        # A squared cosine by chance has a beta law, of as many dimensions as its mean shows.
        half = 1.0 if np.iscomplexobj(own) else 0.5
        sure = 1 - betaincinv(half * max(1 / (chance + 1e-6) - 1, 1e-3), half, _FALSE_MATCH / len(other))
        if not least_lag and np.sum(likeness.max(axis=1) > sure) >= 3:
            likeness = _likeness(own[self.middles], other)
            best = likeness.argmax(axis=1) - self.middles
            found.insert(0, np.where(likeness.max(axis=1) > sure, best, len(other)))
        return [self.guide(source, lags) for lags in found]

    def _comparable(self, soundings: Soundings) -> Soundings:
        normalization = self.model.normalization
        if normalization.is_complex:
            rows = normalization.except_phase(soundings)
        else:
            rows = normalization.vectors(soundings)
            rows = rows - rows.mean(axis=0)
        return np.asarray(rows / (np.abs(rows).max() + 1e-300), dtype="c8" if np.iscomplexobj(rows) else "f4")

    @cached_property
    def _modes(self) -> Soundings:
        return modes_of(self._comparable(self.soundings))

    @cached_property
    def _own(self) -> Soundings:
        return self._points(self.soundings)

    def _points(self, soundings: Soundings) -> Soundings:
        points = self._comparable(soundings) @ self._modes
        if (count := self.model.modes) < 8:
            changes = np.sign(
                np.diff(as_real(points) if np.iscomplexobj(points) else points, axis=0, prepend=0)
            )
            changes = changes[:, -count:]
            back = np.arange(len(points))[:, None] - np.arange(_EMBEDDED // count) * self.model.stride
            points = changes[back.clip(0)].reshape(len(points), -1).astype(np.float32)
        return directions_of(points)


def _likeness(probes: Soundings, others: Soundings) -> Floats:
    cosines = probes @ others.conj().T
    return np.asarray(cosines.real**2 + cosines.imag**2 if np.iscomplexobj(cosines) else cosines**2)


def _steady_lags(excess: Floats, lags: Ints) -> list[int]:
    """The lags at which the probes together are alike beyond chance, the clearest first."""
    least = int(lags.min())
    counts = np.bincount(lags - least)
    scores = np.bincount(lags - least, excess) / np.sqrt(counts + 8) / (excess.std() + 1e-9)
    return [int(lag) + least for lag in np.argsort(-scores)[:_MOST_LAGS] if scores[lag] > _SURE]
