"""Estimators of the squared correlation between soundings, which no packet's phase or gain can hide.

Let y be a complex Gaussian sounding, whitened to m uncorrelated modes, and R = E[y(t) y(u)ᴴ]. The target is

    c = ‖R‖² / m,

the sum of the squared correlations of one value at t with all values at u. Each *statistic* below is a vector φ of
features of one sounding. Their covariance K = E[φ(t) φ(u)ᵀ] is measured by its trace or its squared norm, over that
for t = u.

    Features φ                  Unchanged by           Trace of K          Squared norm of K
    y                           nothing                                    c
    y yᴴ / ‖y‖²                 phase, gain            |tr R / m|²         c²
    each tap's power            phase, gain            mean of |Rₖₖ|²
    each tone's power           phase, gain, timing    |tr R / m|²         from c² / m to c²

A trace is at most c. |tr R / m|² reaches c if all paths share one Doppler spectrum, and the mean of |Rₖₖ|² does if each
tap has its own. A norm sees any correlation, but one that gives c² cannot see a faint one.

Noise and timing errors weaken a correlation. So each estimate is divided by the features' *reliability*: their
correlation between Alice and Bob at one time, from the public calibration soundings.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from proto.arrays import Array, Floats, Ints, Soundings
from proto.features.components import FAINT, directions_of, modes_of, principal_components
from proto.features.subchannel import by_delay

ROWS_PER_MODE = 6  # with fewer, whitening a sample would take much of its correlation out
_MAX_MODES = 64  # complex ones, which is as many as a model can key
_MAX_PRODUCT_MODES = 16  # the features y yᴴ grow as the square
_MAX_TONES = 64  # of tone powers; neighbouring tones tell the same
_MIN_RELIABILITY = 0.25  # the estimate of a lower one is too rough to divide by
# Timing errors also smear a correlation over neighbouring taps and into weak modes. Dividing by the reliability to this
# power makes up for it, by trial on clusters of scatterers.
_SMEARED = 1.5
_RELIABLE = 0.5  # a component of the tone powers is used from this reliability on
_SEGMENTS = 8  # that a squared norm is estimated from
_GAP_DRAWS = 4  # independent pairs that are left out between two segments


@dataclass(frozen=True)
class Estimate:
    value: float
    error: float  # its standard error

    def exceeds(self, standard_errors: float) -> bool:
        return self.value > standard_errors * self.error


@dataclass(frozen=True)
class Pairs:
    """Pairs of soundings, by index. `per_draw` consecutive pairs are worth one independent pair."""

    first: Ints | slice
    second: Ints | slice
    per_draw: float = 1.0

    @classmethod
    def at_lag(cls, lag: int) -> "Pairs":
        return cls(slice(None, -lag), slice(lag, None))


@dataclass(frozen=True, repr=False)
class Statistic:
    """The features of a sequence of soundings.

    Attributes:
        features: Shape (soundings, features). They are centred, and their variances add up to 1.
        reliabilities: Of each feature.
        modes: How many complex modes were scaled to unit length to make them. That takes a share 1/(modes + 1) off
            a faint correlation, which the trace puts back.
        exponent: Of the mean reliability, in the factor that an estimate is divided by.
    """

    features: Array
    reliabilities: Floats
    modes: float
    exponent: float

    @classmethod
    def of(cls, sides: Sequence[Array], modes: float = math.inf, exponent: float = 1.0) -> "Statistic":
        """From the features of the soundings in question, and of both sides' calibration soundings."""
        own, alice, bob = sides
        own = own - own.mean(axis=0)
        variances = _column_power(own) + FAINT
        reliabilities = 1 - _column_power(alice - bob) / (2 * variances)
        return cls(own / math.sqrt(variances.sum()), reliabilities, modes, exponent)

    @property
    def size(self) -> int:
        return int(self.features.shape[1])

    @property
    def reliability(self) -> float:
        return max(_MIN_RELIABILITY, float(self.reliabilities.mean().clip(0) ** self.exponent))

    def trace(self, pairs: Pairs) -> Estimate:
        """As it would be without noise, and without the scaling to unit length."""
        observed, factor = self.observed_trace(pairs), (1 + 1 / self.modes) / self.reliability
        return Estimate(factor * observed.value, factor * observed.error)

    def observed_trace(self, pairs: Pairs) -> Estimate:
        """The mean of a·b, or of 1 − ‖a − b‖²/2 where that is more precise, as it is for a strong correlation."""
        first, second = self.features[pairs.first], self.features[pairs.second]
        products = np.vecdot(first, second).real
        # Taking out the sample's mean lowers a covariance by the variance of that mean.
        value = float(products.mean()) + pairs.per_draw / len(self.features)
        spread = max(float(products.std()), 1 / math.sqrt(self.size))
        if value > 0.5:
            similarity = 1 - np.vecdot(first - second, first - second).real / 2
            if similarity.std() < spread:
                value, spread = float(similarity.mean()), float(similarity.std())
        return Estimate(value, spread * math.sqrt(pairs.per_draw / len(products)))

    def squared_norm(self, pairs: Pairs) -> Estimate:
        """Without bias: the mean inner product of the K that different segments of the soundings give."""
        first, second = self.features[pairs.first], self.features[pairs.second]
        if len(first) < _SEGMENTS:
            return Estimate(0.0, 1.0)
        # Gaps keep the end of one segment from correlating with the start of the next.
        pitch = len(first) // _SEGMENTS
        length = pitch - min(pitch // 2, round(_GAP_DRAWS * pairs.per_draw))
        segments = [slice(start, start + length) for start in range(0, _SEGMENTS * pitch, pitch)]
        covariances = [first[segment].conj().T @ second[segment] for segment in segments]
        count = _SEGMENTS * length
        # Subtracting the overall mean makes the segments' means correlate negatively. That bias is removed.
        bias = [
            _mean_inner_product([rows[each].mean(axis=0) for each in segments]) for rows in (first, second)
        ]
        value = self.size * (_mean_inner_product(covariances) / length**2 - bias[0] * bias[1])
        cross_share = 1 - 1 / _SEGMENTS

        # The variance of a sum of squared correlations: a part that chance gives, and a part that grows with the sum.
        draws, parts = count / pairs.per_draw, 2 if np.iscomplexobj(first) else 1
        kurtosis = max(1.0, float(np.mean(np.vecdot(first, first).real * np.vecdot(second, second).real)))
        variance = 2 / (parts * cross_share) * (kurtosis / draws) ** 2
        variance += 4 * max(0.0, value) / (parts * self.size * draws)
        return Estimate(value / self.reliability**2, math.sqrt(variance) / self.reliability**2)


def _mean_inner_product(arrays: Sequence[Array]) -> float:
    """Over all pairs of different arrays."""
    total = np.sum(arrays, axis=0)
    cross_terms = np.vdot(total, total).real - sum(np.vdot(each, each).real for each in arrays)
    return float(cross_terms) / (len(arrays) * (len(arrays) - 1))


def _column_power(rows: Array) -> Floats:
    return np.asarray(np.einsum("ij,ij->j", rows, rows.conj()).real / len(rows), dtype=float)


def complex_values(own: Soundings, alice: Soundings, bob: Soundings) -> Statistic:
    """y itself, for radios that add no phase."""
    modes = modes_of(own - own.mean(axis=0), ROWS_PER_MODE, _MAX_MODES)
    return Statistic.of([own @ modes, alice @ modes, bob @ modes])


def products_and_tap_powers(
    own: Soundings, alice: Soundings, bob: Soundings, tones: Ints
) -> tuple[Statistic, Statistic] | None:
    """y yᴴ / ‖y‖², and its diagonal when each mode is a tap. None if there is one mode, and so no direction."""
    modes = modes_of(directions_of(own), ROWS_PER_MODE, _MAX_MODES)
    if modes.shape[1] < 2:
        return None
    taps = modes @ by_delay(directions_of(modes.T).T, tones).astype(modes.dtype)
    strongest = modes[:, -_MAX_PRODUCT_MODES:]
    products = [_outer_products(directions_of(rows @ strongest)) for rows in (own, alice, bob)]
    powers = [np.abs(directions_of(rows @ taps)) ** 2 for rows in (own, alice, bob)]
    return Statistic.of(products, strongest.shape[1], _SMEARED), Statistic.of(powers, taps.shape[1], _SMEARED)


def _outer_products(rows: Soundings) -> Array:
    """A Hermitian matrix's real part is symmetric and its imaginary part antisymmetric, so their sum loses nothing."""
    left = np.stack([rows.real + rows.imag, rows.imag - rows.real], axis=2)
    right = np.stack([rows.real, rows.imag], axis=1)
    return np.asarray((left @ right).reshape(len(rows), -1))


def tone_powers(own: Array, alice: Array, bob: Array) -> Statistic:
    """The reliable principal components of powers (soundings, tones), or the most reliable one."""
    step = math.ceil(own.shape[1] / _MAX_TONES)
    mean = own[:, ::step].mean(axis=0)
    own, alice, bob = (rows[:, ::step] - mean for rows in (own, alice, bob))
    variances, directions = principal_components(own, divisor=len(own))
    count = max(1, min(len(own) // ROWS_PER_MODE, int(np.sum(variances > 1e-6 * variances[0]))))
    whitening = directions[:, :count] / np.sqrt(variances[:count].clip(FAINT))
    reliabilities = 1 - _column_power((alice - bob) @ whitening) / 2
    whitening = whitening[:, reliabilities >= min(_RELIABLE, reliabilities.max())]
    components = [(rows @ whitening).astype(np.float32) for rows in (own, alice, bob)]
    # Shares of the power have about two components for each mode. A single power was not scaled.
    return Statistic.of(components, max(2, whitening.shape[1] / 2) if own.shape[1] > 1 else math.inf)
