"""Normalizations: the ways to remove a radio's own gain, phase and timing error from a sounding.

A radio measures g·exp(jφ)·exp(−j2πfτ)·h(f) on the tone at frequency f, with a new gain g, phase φ and timing error τ in
each packet. A normalization estimates some of the three from that sounding alone, and divides them out. The equalizer
then removes the fixed difference between the two radios' frequency responses.

`rows` are soundings of shape (soundings, tones), and `tones` are the tones' numbers.
"""

from dataclasses import dataclass
from typing import Literal

import numpy as np

from proto.arrays import Floats, Ints, Soundings

NormalizationName = Literal[
    "coherent", "phase", "phase-gain", "phase-gain-slope", "power", "decibels", "rssi", "plain"
]
COMPLEX_NORMALIZATIONS: tuple[NormalizationName, ...] = (
    "coherent",
    "phase",
    "phase-gain",
    "phase-gain-slope",
)
# Consecutive paired calibration soundings: Alice's, then the other side's.
Stretch = tuple[Soundings, Soundings]
TINY = 1e-150  # keeps a division or a logarithm finite
DOMINANT = 4.0  # the first principal component dominates if it has this many times the power of the second
_ONE_PATH = 0.7  # share of a frequency response's power that lies at a single delay

MEANINGS: dict[NormalizationName, str] = {
    "coherent": "complex values as measured",
    "phase": "complex values, less each packet's phase",
    "phase-gain": "complex values, less each packet's phase and gain",
    "phase-gain-slope": "complex values, less each packet's phase, gain and phase slope",
    "power": "amplitudes, less each packet's gain",
    "decibels": "amplitudes in dB, less each packet's gain",
    "rssi": "total received power",
    "plain": "real values as measured",
}


def unit_power(rows: Soundings) -> Soundings:
    """Each row scaled to a mean power of 1."""
    return np.asarray(rows / np.sqrt(np.mean(np.abs(rows) ** 2, axis=1, keepdims=True) + TINY))


def _adjacent_tones(tones: Ints) -> tuple[int, Ints]:
    """The commonest spacing of the tones, and the index of the lower tone of each pair with that spacing."""
    gaps = np.diff(tones)
    sizes, counts = np.unique(gaps, return_counts=True)
    gap = int(sizes[counts.argmax()])
    return gap, np.flatnonzero(gaps == gap)


def without_slope(rows: Soundings, tones: Ints) -> Soundings:
    """Remove each sounding's linear phase, estimated as arg Σ h[k + 1]·h*[k]. Its mean delay is then zero."""
    gap, lower = _adjacent_tones(tones)
    phase_step = np.angle((rows[:, 1:] * rows[:, :-1].conj())[:, lower].sum(axis=1))
    return np.asarray(rows * np.exp(-1j * np.outer(phase_step / gap, tones - tones.mean())))


def delay_spread(rows: Soundings, tones: Ints) -> float:
    """The root mean square delay of complex soundings about each one's mean delay, in radians from tone to tone.

    Tones that are g apart correlate by about exp(−(g·spread)²/2).
    """
    gap, first = _adjacent_tones(tones)
    lower, upper = unit_power(rows[:, first]), unit_power(rows[:, first + 1])
    correlation = np.abs(np.mean(upper * lower.conj(), axis=1)).mean()
    return float(np.sqrt(-2 * np.log(np.clip(correlation, TINY, 1))) / gap)


def as_real(rows: Soundings) -> Floats:
    """Real parts, then imaginary parts, along the last axis."""
    return np.concatenate([rows.real, rows.imag], axis=-1)


def impairment_derivatives(rows: Soundings, tones: Ints) -> Soundings:
    """The derivatives of soundings (..., tones) by a radio's phase, gain and timing: shape (3, ..., tones)."""
    return np.stack([1j * rows, rows, 1j * (tones - tones.mean()) / (tones.std() + TINY) * rows])


def as_complex(vectors: Floats) -> Soundings:
    """The inverse of `as_real`."""
    real, imaginary = np.split(vectors, 2, axis=-1)
    return np.asarray(real + 1j * imaginary)


def noise_edge(powers: Floats, shape: tuple[int, ...]) -> float:
    """The largest eigenvalue that noise gives a sample of this `shape`, if a quarter of its `powers` are noise.

    It is the upper edge of the Marchenko-Pastur distribution, from an approximate ratio to the lower quartile.
    """
    aspect = np.sqrt(min(shape) / max(shape))
    return float(np.quantile(powers, 0.25) * ((1 + aspect) / (1 - 0.55 * aspect)) ** 2)


def tap_floor(rows: Soundings, tones: Ints) -> Floats:
    """Each complex sounding's noise floor: the 40th percentile of its taps' power. Paths must fill under half."""
    taps = np.hstack([np.fft.fft(run * window) for run, window in _tone_runs(rows, tones)])
    return np.asarray(np.quantile(np.abs(taps) ** 2, 0.4, axis=1))


def emptiest_tap_power(rows: Soundings, tones: Ints) -> float:
    """The noise power on one tone of complex soundings, if some delay holds no path. Otherwise it is more."""
    run, window = max(_tone_runs(rows, tones), key=lambda pair: len(pair[1]))
    taps = np.fft.fft(run * window)
    return float(np.vecdot(taps.T, taps.T).real.min() / len(rows) / (window @ window))


def _tone_runs(rows: Soundings, tones: Ints) -> list[tuple[Soundings, Floats]]:
    """The soundings between the gaps in their tones. Each run has a window, or its paths would leak into every tap."""
    runs = np.split(rows, np.flatnonzero(np.diff(tones) > _adjacent_tones(tones)[0]) + 1, axis=1)
    return [(run, np.blackman(run.shape[1] + 2)[1:-1]) for run in runs]


def is_one_path(response: Soundings, tones: Ints) -> bool:
    """Whether a frequency response of unit norm, shape (tones,), has most of its power at one delay."""
    bins = (tones - tones.min()) // max(1, np.gcd.reduce(np.diff(tones)))
    size = 1 << min(16, (4 * int(bins.max())).bit_length())
    grid = np.zeros(size, dtype=complex)
    np.add.at(grid, bins % size, response)
    return bool(np.max(np.abs(np.fft.fft(grid)) ** 2) > _ONE_PATH * len(tones))


def real_normalization(rows: Soundings) -> NormalizationName:
    """Guess what real soundings hold. Levels in dB are all negative, or skewed downward by fades."""
    if rows.shape[1] == 1:
        return "plain"
    if rows.min() >= 0:
        return "power"
    change = rows - rows.mean(axis=0)
    skewed = np.mean(change**3) < -0.4 * np.mean(change**2) ** 1.5
    return "decibels" if (skewed or rows.max() <= 0) and np.ptp(rows) < 200 else "plain"


def from_decibels(levels: Soundings, axis: int | None = None) -> Soundings:
    """As amplitudes, of which the largest along `axis`, or of all, is 1."""
    return np.asarray(10 ** ((levels - levels.max(axis=axis, keepdims=True)).clip(-300) / 20))


@dataclass(frozen=True, repr=False)
class Normalization:
    """What is taken out of each sounding. Code asks the properties; `name` is for the wire and for people.

    Attributes:
        tones: The number of each tone.
        reference: If the phase is removed, the unit vector (tones,) on which each sounding's projection is made real.
    """

    name: NormalizationName
    tones: Ints
    reference: Soundings

    @classmethod
    def without_reference(cls, name: NormalizationName, tones: Ints) -> "Normalization":
        return cls(name, tones, np.zeros(len(tones), dtype=complex))

    @property
    def is_complex(self) -> bool:
        """The values are real and imaginary parts."""
        return self.name in COMPLEX_NORMALIZATIONS

    @property
    def is_coherent(self) -> bool:
        """The values are complex, and nothing is removed."""
        return self.name == "coherent"

    @property
    def is_tone_power(self) -> bool:
        """The values are each tone's share of the sounding's power."""
        return self.name in ("power", "decibels")

    @property
    def is_total_power(self) -> bool:
        """The one value is the sounding's power, in dB."""
        return self.name == "rssi"

    @property
    def is_plain(self) -> bool:
        """The values are real, and nothing is removed."""
        return self.name == "plain"

    @property
    def takes_decibels(self) -> bool:
        """The soundings are levels in dB, which are converted to power."""
        return self.name == "decibels"

    @property
    def removes_phase(self) -> bool:
        return self.is_complex and not self.is_coherent

    @property
    def removes_gain(self) -> bool:
        return self.fixes_complex_power or self.is_tone_power

    @property
    def fixes_complex_power(self) -> bool:
        """The values are complex, and each sounding is scaled to unit power."""
        return self.name in ("phase-gain", "phase-gain-slope")

    @property
    def removes_slope(self) -> bool:
        """Each sounding is shifted in delay, which undoes the phase slope of a timing error."""
        return self.name == "phase-gain-slope"

    @property
    def keeps_delays(self) -> bool:
        """The values are complex, and each path stays at its own delay."""
        return self.is_complex and not self.removes_slope

    @property
    def size(self) -> int:
        """Real values in a sounding's vector."""
        if self.is_total_power:
            return 1
        return 2 * len(self.tones) if self.is_complex else len(self.tones)

    def except_phase(self, rows: Soundings) -> Soundings:
        """The soundings, normalized in everything but their common phase."""
        if self.takes_decibels:
            rows = from_decibels(rows.real, axis=1)
        elif self.is_tone_power:
            rows = np.abs(rows)
        elif self.removes_slope:
            rows = without_slope(rows, self.tones)
        return unit_power(rows) if self.removes_gain else rows

    def canonical(self, rows: Soundings) -> Soundings:
        """The soundings, fully normalized."""
        rows = self.except_phase(rows)
        if self.removes_phase:
            rows = rows * np.exp(-1j * np.angle(rows @ self.reference.conj()))[:, None]
        return rows

    def vectors(self, rows: Soundings) -> Floats:
        """One real vector per sounding, shape (soundings, size)."""
        rows = self.canonical(rows)
        if self.is_tone_power:
            # Power is linear in the channel's autocorrelation, so its modes are no more than the channel's
            # degrees of freedom. Amplitudes would spread the same few over many modes that look independent.
            return np.asarray(rows**2)
        if self.is_total_power:
            return np.asarray(10 * np.log10(np.mean(np.abs(rows) ** 2, axis=1, keepdims=True) + TINY))
        return np.asarray(rows.real) if self.is_plain else as_real(rows)


def rotation_errors(normalization: Normalization, rows: Soundings) -> Floats:
    """The phase errors that noise causes in the normalization's estimates of phase and, if removed, of timing.

    For canonical `rows` and noise of unit variance in each real part, gives each error's standard deviation on each
    tone, in radians: shape (soundings, errors, tones).
    """
    projection = np.abs(rows @ normalization.reference.conj())[:, None] + TINY
    rotations = [np.ones(len(normalization.tones)) / projection]
    if normalization.removes_slope:
        gap, lower = _adjacent_tones(normalization.tones)
        gradient = np.zeros_like(rows)
        gradient[:, lower + 1] += rows[:, lower]
        gradient[:, lower] -= rows[:, lower + 1]
        slope_error = np.linalg.norm(gradient, axis=1) / (
            np.abs(np.vecdot(rows[:, lower], rows[:, lower + 1])) + TINY
        )
        ramp = (normalization.tones - normalization.tones.mean()) / gap
        # A shift in delay also rotates the projection on the reference, which the normalization rotates back.
        rotations.append(
            slope_error[:, None]
            * (ramp - ((rows * ramp) @ normalization.reference.conj()).real[:, None] / projection)
        )
    return np.stack(rotations, axis=1)


def fixed_by(normalization: Normalization, rows: Soundings) -> list[Floats]:
    """What a gain-removing normalization holds constant in complex `rows`: power, and perhaps the phase slope."""
    if not normalization.removes_slope:
        return [np.vecdot(rows, rows).real]
    lower = _adjacent_tones(normalization.tones)[1]
    return [np.vecdot(rows, rows).real, np.vecdot(rows[:, lower], rows[:, lower + 1]).imag]


def phase_aligned(first: Soundings, second: Soundings) -> Soundings:
    """`second`, with each sounding rotated by the common phase that best matches it to `first`."""
    return np.asarray(second * np.exp(1j * np.angle((first * second.conj()).sum(axis=1)))[:, None])


def rotations_between(normalization: Normalization, first: Soundings, second: Soundings) -> Floats:
    """The phase rotations, in radians (soundings, tones), that best match each sounding of `second` to `first`.

    They are a common phase and, if the normalization removes the slope, a linear one.
    """
    products, rotations = first * second.conj(), np.zeros(first.shape)
    weights = np.abs(products) + TINY
    ramps = normalization.tones - (weights @ normalization.tones / weights.sum(axis=1))[:, None]
    if normalization.removes_slope:  # a coarse slope first, which has no local optima
        gap, lower = _adjacent_tones(normalization.tones)
        rotations += np.angle(np.vecdot(products[:, lower], products[:, lower + 1]))[:, None] / gap * ramps
    rotations += np.angle(np.sum(products * np.exp(-1j * rotations), axis=1))[:, None]
    if normalization.removes_slope:
        for _ in range(4):  # Gauss-Newton steps
            residuals = products * np.exp(-1j * rotations)
            slopes = np.vecdot(residuals.imag, ramps) / (np.vecdot(weights, ramps**2) + TINY)
            rotations += np.angle(residuals.sum(axis=1))[:, None] + slopes[:, None] * ramps
    return rotations


def equalized(normalization: Normalization, own: Soundings, gains: Soundings) -> Soundings:
    """Apply the `gains` of `equalizer` to a radio's soundings."""
    return np.asarray(
        own + 20 * np.log10(np.abs(gains) + TINY) if normalization.takes_decibels else own * gains
    )


def equalizer(normalization: Normalization, alice: Soundings, own: Soundings) -> Soundings:
    """The gain of each tone, shape (tones,), that matches this radio's soundings to Alice's.

    The least-squares gains Σ a·b* / Σ |b|² are shrunk toward their mean, and then scaled to give Alice's power.
    """
    if normalization.is_total_power or normalization.is_plain:
        return np.ones(len(normalization.tones))
    alice, own = normalization.except_phase(alice), normalization.except_phase(own)
    if normalization.removes_phase:
        # A rank-one fit separates each packet's phase from the fixed response.
        products = alice * own.conj()
        response = np.linalg.svd(products / np.sqrt(np.abs(products) + TINY), full_matrices=False)[2][0]
        own = own * np.exp(1j * np.angle(products @ (response.conj() * response.sum())))[:, None]
    power = np.sum(np.abs(own) ** 2, axis=0) + TINY
    gains = np.sum(alice * own.conj(), axis=0) / power
    common = np.sum(gains * power) / power.sum()
    # Differences between tones are kept only as far as they stand out from their own estimation error.
    error = np.mean(np.abs(alice - gains * own) ** 2) * len(own) / max(len(own) - 1, 1)
    dispersion = np.mean(np.abs(gains - common) ** 2 * power)
    shrinkage = 1 - error / dispersion if dispersion > 1.6 * error else 0
    gains = common + (gains - common) * shrinkage
    return np.asarray(gains * np.sqrt(np.sum(np.abs(alice) ** 2) / (np.abs(gains) ** 2 @ power + TINY)))
