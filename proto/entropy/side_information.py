"""Finding the lags at which other soundings correlate with a block's: another antenna's, Eve's, or its own far past.

The method is a noncoherent cross-correlation. Each sounding is reduced to a unit vector u, its *signature*, and two are
compared by the squared cosine |⟨u, v⟩|², which no phase or gain changes. A few of the block's soundings, the *probes*,
are compared with all of the other's. A lag is kept if its mean over the probes is significantly high.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.special import betaincinv

from proto.arrays import Floats, Ints, Soundings
from proto.entropy.knowledge import SideInformation
from proto.features.components import directions_of, modes_of
from proto.features.model import Model, row_starts
from proto.features.normalization import as_complex, as_real

_PROBES = 48
_FALSE_MATCH = 1e-3  # the probability that an unrelated source matches a given probe anywhere
_MIN_MATCHED_PROBES = 3  # before each row is given a lag of its own
_LAG_SIGNIFICANCE = (
    6.0  # standard errors; among thousands of lags, skewed squares reach it under once in 1,000
)
_PRIOR_PROBES = 8  # added to each lag's count, so that one that few probes reach cannot stand out by chance
_MAX_LAGS = 4
_MIN_SIGNATURE_MODES = 8  # a sounding with fewer cannot be recognized alone
_EMBEDDING_SIZE = 32  # signs of recent changes that then make up its signature


@dataclass(frozen=True, repr=False, eq=False)
class RowLayout:
    """How one part's recent soundings become rows, so that other soundings can be made into rows in the same way.

    Attributes:
        soundings: Alice's, of this part, shape (soundings, tones). The last of them are the block.
        lengths: The soundings in each row, shape (rows,). The last row ends with the last sounding.
        basis: Projects a normalized sounding on the keyed modes in the quantizer's units, shape (size, modes).
        first: The index of the block's first sounding.
    """

    model: Model
    soundings: Soundings
    lengths: Ints
    basis: Floats
    first: int

    @cached_property
    def starts(self) -> Ints:
        """The index of each row's first sounding."""
        return row_starts(self.lengths, len(self.soundings))

    @cached_property
    def middles(self) -> Ints:
        """The index of each row's middle sounding."""
        return self.starts + self.lengths // 2

    @cached_property
    def vectors(self) -> Floats:
        """Each row's normalized mean sounding as a real vector, before projection: shape (rows, size)."""
        return self.model.vectors(self.soundings, self.lengths)

    def quadrature(self, vectors: Floats) -> Floats | None:
        """The values (rows, modes) of these `vectors` rotated by 90°, or None if the soundings are real."""
        if not self.model.normalization.is_complex:
            return None
        return as_real(1j * as_complex(vectors)) @ self.basis

    def side_information_at(self, source: Soundings, lags: Ints | int = 0) -> SideInformation:
        """The centred rows that `source` gives if its sounding i + lag stands in for Alice's sounding i.

        `lags` is one for all rows, or one for each. A row that would reach outside `source` is zero.
        """
        starts = self.starts + lags
        inside = ((starts >= 0) & (starts + self.lengths <= len(source)))[:, None]
        lag_of_sounding = np.repeat(starts - self.starts, self.lengths)
        indices = np.arange(self.starts[0], len(self.soundings)) + lag_of_sounding
        vectors = self.model.vectors(source[indices.clip(0, len(source) - 1)], self.lengths)
        mean = np.where(inside, vectors, 0).sum(axis=0) / max(1, inside.sum())
        values, quadrature = np.where(inside, (vectors - mean) @ self.basis, 0), self.quadrature(vectors)
        return SideInformation(values, None if quadrature is None else np.where(inside, quadrature, 0))

    def find_side_information(self, source: Soundings, min_delay: int = 0) -> list[SideInformation]:
        """`source` (soundings, tones) at each lag where it correlates with the block. It may begin and end at any time.

        With `min_delay`, only lags at least so many soundings back count, which is for searching the block's own past.
        Without it, and if single soundings match closely, the first result gives each row the lag of its best match.
        """
        own = self._own_signatures
        other = own if source is self.soundings else self._signatures(source)
        probes = np.unique(np.linspace(self.first, len(own) - 1, _PROBES).astype(np.int64))
        similarity = _squared_cosines(own[probes], other)
        lags = np.arange(len(other)) - probes[:, None]
        allowed = lags <= -min_delay if min_delay else np.ones(lags.shape, dtype=bool)
        if not allowed.any():
            return []
        chance = float(similarity[allowed].mean())
        found: list[Ints | int] = [*_significant_lags(similarity[allowed] - chance, lags[allowed])]

        threshold = _match_threshold(chance, len(other), np.iscomplexobj(own))
        if not min_delay and np.sum(similarity.max(axis=1) > threshold) >= _MIN_MATCHED_PROBES:
            similarity = _squared_cosines(own[self.middles], other)
            best_lags, beyond_source = similarity.argmax(axis=1) - self.middles, len(other)
            found.insert(0, np.where(similarity.max(axis=1) > threshold, best_lags, beyond_source))
        return [self.side_information_at(source, lag) for lag in found]

    def _normalized(self, soundings: Soundings) -> Soundings:
        """In single precision, and normalized but for a common phase, which the squared cosine ignores."""
        normalization = self.model.normalization
        if normalization.is_complex:
            rows = normalization.except_phase(soundings)
        else:
            rows = normalization.vectors(soundings)
            rows = rows - rows.mean(axis=0)
        return np.asarray(rows / (np.abs(rows).max() + 1e-300), dtype="c8" if np.iscomplexobj(rows) else "f4")

    @cached_property
    def _whitener(self) -> Soundings:
        """Projects on the principal components of Alice's soundings, each at unit power: shape (tones, components)."""
        return modes_of(self._normalized(self.soundings))

    @cached_property
    def _own_signatures(self) -> Soundings:
        return self._signatures(self.soundings)

    def _signatures(self, soundings: Soundings) -> Soundings:
        """A unit vector for each sounding: its whitened components, or with few modes their last changes' signs."""
        components = self._normalized(soundings) @ self._whitener
        modes = self.model.modes
        if modes >= _MIN_SIGNATURE_MODES:
            return directions_of(components)
        real = as_real(components) if np.iscomplexobj(components) else components
        signs = np.sign(np.diff(real, axis=0, prepend=0))[:, -modes:]  # the strongest components come last
        # A delay embedding: this sounding's signs, and those of one, two and more strides before it.
        delays = np.arange(_EMBEDDING_SIZE // modes) * self.model.stride
        indices = (np.arange(len(signs))[:, None] - delays).clip(0)
        return directions_of(signs[indices].reshape(len(signs), -1).astype(np.float32))


def _squared_cosines(first: Soundings, second: Soundings) -> Floats:
    """Between each unit vector of `first` and each of `second`: shape (first, second)."""
    cosines = first @ second.conj().T
    return np.asarray(cosines.real**2 + cosines.imag**2 if np.iscomplexobj(cosines) else cosines**2)


def _match_threshold(chance: float, candidates: int, is_complex: bool) -> float:
    """The squared cosine that any of so many unrelated `candidates` passes with probability `_FALSE_MATCH`.

    Between random directions in d dimensions it is Beta(a, a·(d − 1)), with a = 1 if they are complex and ½ if real.
    Its mean is 1/d, so the measured mean, `chance`, gives the effective d.
    """
    a = 1.0 if is_complex else 0.5
    dimensions = 1 / (chance + 1e-6)
    return float(1 - betaincinv(a * max(dimensions - 1, 1e-3), a, _FALSE_MATCH / candidates))


def _significant_lags(excess: Floats, lags: Ints) -> list[int]:
    """The lags at which the summed `excess` of the squared cosines over chance is significant, the clearest first.

    Both arrays have one entry for each pair of a probe and a sounding.
    """
    lowest = int(lags.min())
    counts, sums = np.bincount(lags - lowest), np.bincount(lags - lowest, excess)
    z_scores = sums / np.sqrt(counts + _PRIOR_PROBES) / (excess.std() + 1e-9)
    clearest = np.argsort(-z_scores)[:_MAX_LAGS]
    return [int(index) + lowest for index in clearest if z_scores[index] > _LAG_SIGNIFICANCE]
