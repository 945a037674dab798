"""The public model of a link, and the rows of values that it makes of soundings.

    values = (mean over the row's soundings of their normalized vectors − mean) · basis

`lengths` is always the number of soundings in each row, shape (rows,).
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from proto.arrays import Array, Floats, Ints, Soundings
from proto.features.normalization import (
    TINY,
    Normalization,
    as_complex,
    rotation_errors,
    rotations_between,
    tap_floor,
    unit_power,
)
from proto.features.subchannel import Subchannel
from proto.settings import MAX_BLOCK

MAX_STRIDE = 64
_NOISE_DRAWS = 6
FARTHEST = 1e6  # standard deviations; keeps a wild sounding, or a wild model, from overflowing later sums


@dataclass(frozen=True, repr=False, eq=False)
class Model:
    """How soundings become values of about unit variance. Nothing is assumed of their entropy.

    A sounding's vector, less `mean`, is projected on `basis` (size, modes). Consecutive soundings make one
    row: `stride` of them at the speed of the calibration. The row is the mean of its middle `max_averaged` soundings,
    or of all if it has no more.
    """

    normalization: Normalization
    mean: Floats
    basis: Floats
    stride: int
    correlation: Floats  # (modes,) between Alice's value and Bob's best estimate of it
    fresh: Floats  # (modes,) the innovation: a value's standard deviation given the rows before it
    lattice: Floats  # (modes,) the step between the values a mode can take; 0 where it is continuous
    samples: int  # rows that the statistics were estimated from; 0 for the published ones
    curved: bool = False  # the normalization confines the values to a surface
    subchannel: Subchannel | None = None  # the part of the channel that this models; None for the whole
    # Only an Alice of wire version 1 or 2 sends these (proto/belief/older).
    filters: Floats | None = None
    spectral: bool = False
    max_averaged: int = MAX_BLOCK

    def view(self, soundings: Soundings) -> Soundings:
        """This model's part of whole soundings. Every other function here takes soundings in that view."""
        return soundings if self.subchannel is None else self.subchannel.view(soundings)

    @property
    def shared_bits(self) -> Floats:
        """The sides' mutual information in each mode of a row, given the earlier rows: log₂(fresh / √(1 − ρ²))."""
        return np.asarray((np.log2(self.fresh + TINY) - np.log2(1 - self.correlation**2) / 2).clip(0))

    @property
    def modes(self) -> int:
        return int(self.basis.shape[1])

    @property
    def lags(self) -> int:
        return 0 if self.filters is None else len(self.filters) - 1

    @cached_property
    def span(self) -> Floats:
        """An orthonormal basis of the modes."""
        return np.asarray(np.linalg.qr(self.basis)[0])

    def vectors(self, soundings: Soundings, lengths: Ints) -> Floats:
        """The rows' normalized vectors, shape (rows, size)."""
        soundings, counts = self.averaged_soundings(soundings, lengths)
        return row_vectors(self.normalization, soundings, counts, aligns=self.filters is None)

    def averaged_counts(self, lengths: Ints) -> Ints:
        """How many soundings are averaged in rows of these lengths."""
        return np.minimum(lengths, self.max_averaged)

    def averaged_soundings(self, soundings: Array, lengths: Ints) -> tuple[Array, Ints]:
        """The soundings that enter the rows, and how many each row has."""
        counts = self.averaged_counts(lengths)
        if np.array_equal(counts, lengths):
            return soundings, lengths
        firsts = row_starts(lengths, len(soundings)) + lengths // 2 - counts // 2
        offsets = np.repeat(firsts - row_starts(counts, int(counts.sum())), counts)
        return soundings[np.arange(len(offsets)) + offsets], counts

    def average(self, values: Array, lengths: Ints) -> Array:
        """Anything that each sounding has, along the first axis, averaged into rows as the soundings are."""
        return averaged(*self.averaged_soundings(values, lengths))

    def project(self, vectors: Floats) -> Floats:
        """Vectors (rows, size) as values (rows, modes)."""
        values = (vectors - self.mean) @ self.basis
        return np.asarray(values.clip(-FARTHEST, FARTHEST, out=values))

    def strides(self, soundings: int) -> Ints:
        """Row lengths at the fixed stride."""
        return np.full(soundings // self.stride, self.stride)


@dataclass(frozen=True, repr=False)
class Features:
    """One side's view of a block. What does not apply to its normalization is None.

    Attributes:
        values: Shape (rows, modes).
        lengths: Soundings averaged in each row.
        soundings: The normalized rows (rows, tones), if the phase is removed.
        phase_rotations: The phase errors that noise then causes (rows, errors, tones), as in `rotation_errors`.
        noise: Proportional to the noise power of each row's soundings, shape (rows,).
        alignment_variance: The variance that noise gives a row through the alignment of its soundings, shape (rows,).
    """

    values: Floats
    lengths: Ints
    soundings: Soundings | None = None
    phase_rotations: Floats | None = None
    noise: Floats | None = None
    alignment_variance: Floats | None = None


def row_starts(lengths: Ints, soundings: int) -> Ints:
    """The index of each row's first sounding. The last row ends with the last sounding, so the first may start late."""
    return np.asarray(soundings - np.cumsum(lengths[::-1])[::-1])


def fitted(lengths: Ints, soundings: int) -> Ints:
    """As many of the rows as so many soundings fill, and at least one. The last also takes the soundings left over."""
    lengths = lengths[: max(1, int(np.cumsum(lengths).searchsorted(soundings, side="right")))].copy()
    lengths[-1] += soundings - lengths.sum()
    return lengths


def averaged(values: Array, lengths: Ints) -> Array:
    """The mean of each row's soundings, along the first axis."""
    if (lengths == 1).all():
        return values[len(values) - len(lengths) :]
    sums = np.add.reduceat(values, row_starts(lengths, len(values)))
    return np.asarray(sums / lengths.reshape(-1, *[1] * (values.ndim - 1)))


def row_vectors(
    normalization: Normalization, soundings: Soundings, lengths: Ints, aligns: bool = True
) -> Floats:
    """One vector for each row, shape (rows, size).

    With `aligns`, each sounding of a row is rotated to match the one before it, and then their average is normalized.
    Wire versions 1 and 2 normalize each sounding on its own.
    """
    if not (aligns and normalization.removes_phase and len(lengths) and lengths.max() > 1):
        return averaged(normalization.vectors(soundings), lengths)
    return normalization.vectors(aligned_means(normalization, soundings, lengths))


def aligned_means(normalization: Normalization, soundings: Soundings, lengths: Ints) -> Soundings:
    """The mean of each row's complex soundings, once each is rotated to match the one before it."""
    rows = normalization.except_phase(soundings[len(soundings) - lengths.sum() :])
    rotations = np.cumsum(
        rotations_between(normalization, np.concatenate([rows[:1], rows[:-1]]), rows), axis=0
    )
    # Each row keeps the phase of its middle sounding.
    rotations -= np.repeat(rotations[row_starts(lengths, len(rows)) + lengths // 2], lengths, axis=0)
    return averaged(rows * np.exp(1j * rotations), lengths)


def features_of(model: Model, soundings: Soundings, lengths: Ints | None = None) -> Features:
    """Project a block's soundings, in rows of `lengths` or else at the model's stride."""
    lengths = model.strides(len(soundings)) if lengths is None else lengths
    soundings, lengths = model.averaged_soundings(soundings, lengths)
    vectors = model.vectors(soundings, lengths)
    rows = rotations = alignment_variance = None
    noise = outside_power(model, vectors)
    if model.normalization.fixes_complex_power:
        # Scaling up a faded sounding raises its noise, which shows best in the taps that hold no path.
        noise = averaged(tap_floor(unit_power(soundings), model.normalization.tones), lengths)
    if model.normalization.removes_phase:
        rows = as_complex(vectors)
        rotations = rotation_errors(model.normalization, rows) / np.sqrt(lengths)[:, None, None]
    if model.normalization.removes_slope and len(lengths) and lengths.max() > 1:
        alignment_variance = _alignment_variance(model, soundings, lengths, vectors)
    return Features(model.project(vectors), lengths, rows, rotations, noise, alignment_variance)


def _alignment_variance(model: Model, soundings: Soundings, lengths: Ints, vectors: Floats) -> Floats:
    """A Monte Carlo estimate of how far added noise moves each row. Aligning soundings can be ill-conditioned."""
    noise_sigma = np.sqrt(tap_floor(soundings, model.normalization.tones) / soundings.shape[1] * 4)[:, None]
    draws = np.random.default_rng(0).standard_normal((_NOISE_DRAWS, len(soundings), 2 * soundings.shape[1]))
    changes = [model.vectors(soundings + noise_sigma * as_complex(draw), lengths) - vectors for draw in draws]
    return np.asarray(np.mean(np.square(changes), axis=(0, 2)))


def outside_power(model: Model, vectors: Floats) -> Floats | None:
    """Each vector's power per dimension outside the modes' span, which is mostly noise; None if they span it all."""
    if (spare := model.normalization.size - model.modes) < 1:
        return None
    vectors = vectors - model.mean
    inside = vectors @ model.span
    return np.asarray((np.vecdot(vectors, vectors) - np.vecdot(inside, inside)).clip(0) / spare)
