"""The ways to take a radio's own gain, phase and timing out of a sounding. Each looks at one side only."""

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
Stretch = tuple[
    Soundings, Soundings
]  # consecutive paired calibration soundings: Alice's, then the other side's
TINY = 1e-150
DOMINANT = 4.0  # one shape dominates the soundings if it has this many times the power of the next
_ONE_PATH = 0.7  # of a shape's power at a single delay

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
    return np.asarray(rows / np.sqrt(np.mean(np.abs(rows) ** 2, axis=1, keepdims=True) + TINY))


def _neighbours(tones: Ints) -> tuple[int, Ints]:
    """The usual gap between tones, and the first of each pair that is so far apart."""
    gaps = np.diff(tones)
    sizes, counts = np.unique(gaps, return_counts=True)
    gap = int(sizes[counts.argmax()])
    return gap, np.flatnonzero(gaps == gap)


def without_slope(rows: Soundings, tones: Ints) -> Soundings:
    """Shift each sounding so that its mean delay is zero."""
    gap, first = _neighbours(tones)
    turn = np.angle((rows[:, 1:] * rows[:, :-1].conj())[:, first].sum(axis=1))
    return np.asarray(rows * np.exp(-1j * np.outer(turn / gap, tones - tones.mean())))


def as_real(rows: Soundings) -> Floats:
    """Real parts, then imaginary parts, along the last axis."""
    return np.concatenate([rows.real, rows.imag], axis=-1)


def moves(rows: Soundings, tones: Ints) -> Soundings:
    """How soundings (..., tones) change with a radio's phase, its gain and its timing: shape (3, ..., tones)."""
    return np.stack([1j * rows, rows, 1j * (tones - tones.mean()) / (tones.std() + TINY) * rows])


def as_complex(vectors: Floats) -> Soundings:
    real, imaginary = np.split(vectors, 2, axis=-1)
    return np.asarray(real + 1j * imaginary)


def strongest(rows: Soundings) -> Soundings:
    """The unit vector, shape (tones,), along which the soundings have the most power."""
    if len(rows) < rows.shape[1]:
        return np.asarray(np.linalg.svd(rows, full_matrices=False)[2][0])
    return np.asarray(np.linalg.eigh(rows.T @ rows.conj())[1][:, -1])


def noise_edge(powers: Floats, shape: tuple[int, ...]) -> float:
    """The most that noise reaches among the eigenvalues `powers` of a sample of this shape, if a quarter are noise.

    The ratio of the edge to the lower quartile is close to that of Marchenko and Pastur's law.
    """
    aspect = np.sqrt(min(shape) / max(shape))
    return float(np.quantile(powers, 0.25) * ((1 + aspect) / (1 - 0.55 * aspect)) ** 2)


def tap_floor(rows: Soundings, tones: Ints) -> Floats:
    """The median power of each complex sounding's taps, which is its noise if the paths fill under half of them."""
    # Windowed between the gaps in the tones, or the paths would leak into every tap.
    runs = np.split(rows, np.flatnonzero(np.diff(tones) > _neighbours(tones)[0]) + 1, axis=1)
    taps = np.hstack([np.fft.fft(run * np.blackman(run.shape[1] + 2)[1:-1]) for run in runs])
    return np.asarray(np.quantile(np.abs(taps) ** 2, 0.4, axis=1))


def is_one_path(shape: Soundings, tones: Ints) -> bool:
    """Whether a unit vector of shape (tones,) is about what a single path gives."""
    places = (tones - tones.min()) // max(1, np.gcd.reduce(np.diff(tones)))
    size = 1 << min(16, (4 * int(places.max())).bit_length())
    grid = np.zeros(size, dtype=complex)
    np.add.at(grid, places % size, shape)
    return bool(np.max(np.abs(np.fft.fft(grid)) ** 2) > _ONE_PATH * len(tones))


def real_normalization(rows: Soundings) -> NormalizationName:
    """What real soundings hold. Decibels are told from signed values by being negative or skewed to fades."""
    if rows.shape[1] == 1 or rows.min() >= 0:
        return "plain" if rows.shape[1] == 1 else "power"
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
        reference: If the phase is removed, the unit vector (tones,) whose phase is turned to zero.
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
        """The soundings are levels in dB, which are turned into power."""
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


def errors_of(normalization: Normalization, rows: Soundings) -> Floats:
    """Noise misleads a form about each sounding's phase and timing, and so turns all of its tones together.

    For canonical `rows`, and noise of unit variance in each real part, gives the standard deviation of the turn of
    each tone for each of those errors: shape (soundings, errors, tones).
    """
    anchor = np.abs(rows @ normalization.reference.conj())[:, None] + TINY
    turns = [np.ones(len(normalization.tones)) / anchor]
    if normalization.removes_slope:
        gap, first = _neighbours(normalization.tones)
        gradient = np.zeros_like(rows)
        gradient[:, first + 1] += rows[:, first]
        gradient[:, first] -= rows[:, first + 1]
        size = np.linalg.norm(gradient, axis=1) / (
            np.abs(np.vecdot(rows[:, first], rows[:, first + 1])) + TINY
        )
        ramp = (normalization.tones - normalization.tones.mean()) / gap
        # A shift turns the reference too, and the form turns that back.
        turns.append(
            size[:, None] * (ramp - ((rows * ramp) @ normalization.reference.conj()).real[:, None] / anchor)
        )
    return np.stack(turns, axis=1)


def fixed_by(normalization: Normalization, rows: Soundings) -> list[Floats]:
    """What a form that removes a gain holds constant in complex `rows`: their power, and perhaps their mean delay."""
    if not normalization.removes_slope:
        return [np.vecdot(rows, rows).real]
    first = _neighbours(normalization.tones)[1]
    return [np.vecdot(rows, rows).real, np.vecdot(rows[:, first], rows[:, first + 1]).imag]


def phase_aligned(first: Soundings, second: Soundings) -> Soundings:
    """`second`, with each sounding turned to agree best with `first`."""
    return np.asarray(second * np.exp(1j * np.angle((first * second.conj()).sum(axis=1)))[:, None])


def turns_between(normalization: Normalization, first: Soundings, second: Soundings) -> Floats:
    """The turn of each tone that makes each of `second` agree best with `first`: a phase, and perhaps a shift."""
    products, turns = first * second.conj(), np.zeros(first.shape)
    weights = np.abs(products) + TINY
    ramps = normalization.tones - (weights @ normalization.tones / weights.sum(axis=1))[:, None]
    if (
        normalization.removes_slope
    ):  # a rough shift first, which cannot fall into the wrong one of several fits
        gap, lower = _neighbours(normalization.tones)
        turns += np.angle(np.vecdot(products[:, lower], products[:, lower + 1]))[:, None] / gap * ramps
    turns += np.angle(np.sum(products * np.exp(-1j * turns), axis=1))[:, None]
    for _ in range(4 if normalization.removes_slope else 0):  # Gauss and Newton
        left = products * np.exp(-1j * turns)
        shifts = np.vecdot(left.imag, ramps) / (np.vecdot(weights, ramps**2) + TINY)
        turns += np.angle(left.sum(axis=1))[:, None] + shifts[:, None] * ramps
    return turns


def equalized(normalization: Normalization, own: Soundings, gains: Soundings) -> Soundings:
    """Soundings with the `gains` of `equalizer`, which add to levels in dB."""
    return np.asarray(
        own + 20 * np.log10(np.abs(gains) + TINY) if normalization.takes_decibels else own * gains
    )


def equalizer(normalization: Normalization, alice: Soundings, own: Soundings) -> Soundings:
    """The gain of each tone, shape (tones,), that makes this radio's soundings look like Alice's."""
    if normalization.is_total_power or normalization.is_plain:
        return np.ones(len(normalization.tones))
    alice, own = normalization.except_phase(alice), normalization.except_phase(own)
    if normalization.removes_phase:
        products = alice * own.conj()
        shape = np.linalg.svd(products / np.sqrt(np.abs(products) + TINY), full_matrices=False)[2][0]
        own = own * np.exp(1j * np.angle(products @ (shape.conj() * shape.sum())))[:, None]
    power = np.sum(np.abs(own) ** 2, axis=0) + TINY
    gains = np.sum(alice * own.conj(), axis=0) / power
    common = np.sum(gains * power) / power.sum()
    # Differences between tones are kept only as far as they stand out from their own estimation error.
    error = np.mean(np.abs(alice - gains * own) ** 2) * len(own) / max(len(own) - 1, 1)
    seen = np.mean(np.abs(gains - common) ** 2 * power)
    gains = common + (gains - common) * (1 - error / seen if seen > 1.6 * error else 0)
    return np.asarray(gains * np.sqrt(np.sum(np.abs(alice) ** 2) / (np.abs(gains) ** 2 @ power + TINY)))
