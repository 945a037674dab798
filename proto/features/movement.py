"""Making rows follow the channel's movement.

A radio that moves samples a smooth field. Sounded faster than that field changes, each sounding is nearly fixed by
its neighbours, and what a filter leaves of it is mostly what the filter does not know: a late packet, a change of
speed or of gain. So such soundings are averaged into about one row for each independent draw of the channel.

Distance is measured by the correlation ρ of two soundings, as √(−2·ln ρ). For a short way that is the time between
them, times 2π times the root mean square Doppler spread.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy.ndimage import uniform_filter1d

from proto.arrays import Floats, Ints, Soundings
from proto.features.normalization import (
    TINY,
    Normalization,
    Stretch,
    equalized,
    equalizer,
    phase_aligned,
)

# Nyquist's distance is π/√3 = 1.81 for a flat Doppler spectrum and π/√2 = 2.22 for Jakes's. The forecasters charge
# the memory that is left.
ROW_DISTANCE = 2.0
# The correlation of two soundings, given the one between them: 0 for a Markov process, above it for noise, and
# about −0.1 for a flat Doppler spectrum that is sounded a tenth faster than Nyquist's rate.
_SMOOTH = -0.06
_SMOOTH_IF_REAL = -0.2  # real values hold half of what their channel does, or less
# Once soundings are nearly unrelated, their distance can no longer be read. Jakes's spectrum gets there at three
# quarters of Nyquist's distance, so no step counts for more.
_LONGEST_STEP = 0.75
# One value in whole steps, such as RSSI, is keyed by far less than its channel holds, and so may be sounded twice as
# fast. This is the figure of Rayleigh fading in whole decibels at a tenth of a wavelength.
_SMOOTH_IF_WHOLE = -0.33
_FAINT = 0.02  # a squared correlation
_SURE = 3.0  # standard errors
_MOST_MODES = 16
_FEWEST_MODES = 3.0  # complex ones in effect, for the angle between two soundings to measure anything
_POOLED_VALUES = 24  # behind each distance, which then errs by about 15%


@dataclass(frozen=True, repr=False, eq=False)
class MovementMetric:
    """Measures how far the channel moves. It is Alice's alone, and learnt from the calibration."""

    normalization: Normalization
    modes: Soundings  # (size, modes), weighted by how well the sides agree in them
    noise: float  # the squared distance between Alice's point and Bob's
    chance: float  # the squared cosine between unrelated complex points; 0 for real ones
    # Power, and any form that is not linear, moves √2 times as fast as the channel and holds no more.
    bent: bool

    @classmethod
    def learn(cls, normalization: Normalization, stretches: Sequence[Stretch]) -> "MovementMetric":
        alice, bob = (np.concatenate(side) for side in zip(*stretches, strict=True))
        if normalization.removes_slope:  # a timing error leaves only the power alone
            normalization, alice, bob = replace(normalization, name="power"), np.abs(alice), np.abs(bob)
        bob = equalized(normalization, bob, equalizer(normalization, alice, bob))
        if normalization.is_complex:
            ours, theirs = (normalization.except_phase(side) for side in (alice, bob))
            ruler = cls._fit(normalization, ours, phase_aligned(ours, theirs))
            if ruler.chance < 1 / _FEWEST_MODES:
                return ruler
        return cls._fit(normalization, normalization.vectors(alice), normalization.vectors(bob))

    @classmethod
    def _fit(cls, normalization: Normalization, alice: Soundings, bob: Soundings) -> "MovementMetric":
        if np.isrealobj(alice):  # complex soundings keep their mean, which a gain scales with the rest
            alice, bob = alice - alice.mean(axis=0), bob - bob.mean(axis=0)
        _, sizes, shapes = np.linalg.svd(alice, full_matrices=False)
        modes, power = shapes[:_MOST_MODES].conj().T, sizes[:_MOST_MODES] ** 2 / len(alice)
        noise = np.mean(np.abs((alice - bob) @ modes) ** 2, axis=0)
        # Whitened, but for modes that are weak beside the noise or were hardly seen.
        weights = power / (power + 4 * noise + 0.01 * power[0] + TINY) ** 2
        shares, is_complex = weights * power, np.iscomplexobj(alice)
        chance = np.sum(shares**2) / (shares.sum() ** 2 + TINY) if is_complex else 0.0
        linear = (
            is_complex
            or normalization.is_coherent
            or (normalization.is_plain and len(normalization.tones) > 1)
        )
        return cls(normalization, modes * np.sqrt(weights), float(weights @ noise), float(chance), not linear)

    def points(self, soundings: Soundings) -> Soundings:
        normalization = self.normalization
        if np.iscomplexobj(self.modes):
            return np.asarray(normalization.except_phase(soundings) @ self.modes)
        points = normalization.vectors(soundings) @ self.modes
        return np.asarray(points - points.mean(axis=0))

    def is_smooth(self, points: Soundings) -> bool:
        """Whether, at any spacing, a filter of higher order foresees more than the last sounding does."""
        single = points.shape[1] == 1
        for lag in _lags(len(points) // 6):
            first, middle, last = points[: -2 * lag], points[lag:-lag], points[2 * lag :]
            partial, memory, unexplained = _partial_correlation(first, middle, last)
            error = np.sqrt(lag / (len(middle) * _dimensions(points)))
            least = _SMOOTH if np.iscomplexobj(points) else _SMOOTH_IF_REAL
            if single and lag == 1 and 4 * len(np.unique(points)) < len(points):
                least = _SMOOTH_IF_WHOLE
            if (
                partial < min(least, -_SURE * error)
                or unexplained > _FAINT + _SURE * np.sqrt(self.chance) * error
            ):
                return True
            # Power that is sounded up to twice too fast shows no more than a short memory.
            if (
                lag == 1
                and self.bent
                and not single
                and partial < 0
                and max(0.2, _SURE * error) < memory < 0.55
            ):
                return True
            if (
                memory**2 - self.chance < _FAINT
            ):  # nothing is left of a sounding, at this spacing or any wider
                break
        return False

    def steps(self, points: Soundings, times: Floats) -> Floats:
        """The distance from each sounding to the next, in rows: shape (soundings − 1,)."""
        count, gaps = len(points), np.diff(times) + TINY
        steps, settled = np.full(count - 1, np.inf), np.zeros(count - 1, dtype=bool)
        most = np.full(count - 1, np.inf)
        # Each step is read at the shortest lag at which the movement stands clear of the noise.
        for lag in _lags(count // 2):
            squares, noise, pooled = self._squares(points, lag)
            elapsed = uniform_filter1d(times[lag:] - times[:-lag], pooled) + lag * TINY
            at = (np.arange(count - 1) - (lag - 1) // 2).clip(0, count - lag - 1)
            speed = np.sqrt((squares - noise).clip(0)) / elapsed
            clear = squares - noise > np.minimum(3 * noise, 0.3) + 0.01
            # A pause has no more speed than noise could hide, whatever a longer lag reaches on either side.
            most = np.minimum(most, (np.sqrt(squares + noise) / elapsed)[at])
            steps = np.where(settled, steps, np.minimum(speed[at], most) * gaps)
            settled |= clear[at]
            if settled.all():
                break
        return np.asarray((steps / (ROW_DISTANCE * np.sqrt(2 if self.bent else 1))).clip(0, _LONGEST_STEP))

    def _squares(self, points: Soundings, lag: int) -> tuple[Floats, Floats, int]:
        """The squared distances at this lag, the noise's part in them, and how many pairs each is averaged over."""
        first, second = points[:-lag], points[lag:]
        energy = np.vecdot(points, points).real + TINY
        if np.iscomplexobj(points):  # by the angle alone, whatever each packet's gain and phase
            cosines = np.abs(np.vecdot(first, second)) ** 2 / energy[:-lag] / energy[lag:]
            pooled = 1 + int(8 * self.noise / np.median(energy))
            likeness = (uniform_filter1d(cosines, pooled) - self.chance) / (1 - self.chance)
            share = uniform_filter1d(self.noise / energy[:-lag] + self.noise / energy[lag:], pooled) / 4
        else:
            pooled = lag * -(-_POOLED_VALUES // points.shape[1])
            level = uniform_filter1d(energy[:-lag] + energy[lag:], 4 * pooled)
            level = np.maximum(level, 2 * energy.mean())  # a quiet stretch does not count as fast
            change = uniform_filter1d(np.sum((first - second) ** 2, axis=1), pooled)
            likeness, share = (1 - change / level).clip(0) ** 2, self.noise / level
        return -np.log(likeness.clip(1e-6, 1)), -2 * np.log1p(-share.clip(0, 0.9)), pooled


def row_lengths(steps: Floats, held: int = 1) -> Ints:
    """Soundings in each row, if a row ends whenever the `steps` have added up to another whole.

    `held` rows in turn have one length, which makes them cheaper to name. The last row takes what is left over.
    """
    places, lengths, start, due = np.concatenate([[0], np.cumsum(steps)]), [], 0, 0.0
    while start < len(places):
        # A row that ran over shortens the next, by up to a half, so that they are right on average.
        due = max(due + held, places[start] + held - 0.5)
        lengths.append(max(1, round((int(places.searchsorted(due - 1e-9)) - start) / held)))
        start += held * lengths[-1]
    return fitted(np.repeat(lengths, held), len(places))


def fitted(lengths: Ints, soundings: int) -> Ints:
    """As many of the rows as so many soundings fill, at least one, with the rest added to the last."""
    lengths = lengths[: max(1, int(np.cumsum(lengths).searchsorted(soundings, side="right")))].copy()
    lengths[-1] += soundings - lengths.sum()
    return lengths


def _lags(most: int) -> list[int]:
    return [1 << power for power in range(max(1, min(most, 512)).bit_length())] if most else []


def _dimensions(points: Soundings) -> float:
    power = np.mean(np.abs(points) ** 2, axis=0)
    return float(power.sum() ** 2 / (np.sum(power**2) + TINY)) * (1 + np.iscomplexobj(points)) + TINY


def _partial_correlation(first: Soundings, middle: Soundings, last: Soundings) -> tuple[float, float, float]:
    """Of `first` and `last` given `middle`; the correlation of neighbours; and the square of any further likeness.

    That last shows a smooth channel whose neighbours happen to be uncorrelated, and so give no phase to go by.
    """
    energy = np.vecdot(middle, middle).real + TINY
    before, after = np.vecdot(middle, first), np.vecdot(middle, last)
    memory = float(after.real.sum() / energy.sum())
    if np.isrealobj(middle) and _dimensions(middle) < 2 * _FEWEST_MODES:
        first, last = first - memory * middle, last - memory * middle
        return (
            float(np.sum(first * last) / (np.linalg.norm(first) * np.linalg.norm(last) + TINY)),
            memory,
            0.0,
        )
    # Triple by triple, each turned to the phase of the middle one, so that uneven gaps and gains do not matter.
    likeness = np.abs(after) ** 2 / energy / (np.vecdot(last, last).real + TINY)

    def beside(points: Soundings) -> Soundings:
        points = points - (np.vecdot(middle, points) / energy)[:, None] * middle
        return np.asarray(points / (np.linalg.norm(points, axis=1, keepdims=True) + TINY))

    first = beside(first)
    cosines = np.vecdot(first, beside(last))
    partial = float(np.mean((cosines * np.exp(1j * np.angle(before * after.conj()))).real))
    if np.isrealobj(middle):
        return partial, memory, 0.0
    apart = np.vecdot(first, beside(np.roll(last, len(last) // 2, axis=0)))
    further = np.mean(np.abs(cosines) ** 2 - np.abs(apart) ** 2) - 2 * max(0.0, partial)
    return partial, float(np.sqrt(likeness.mean())), float(further)
