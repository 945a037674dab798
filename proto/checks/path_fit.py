"""Fitting soundings as a sum of fixed paths, by matching pursuit with Levenberg-Marquardt refinement.

    h(slot, tone) = Σ gain · exp(j2π·(doppler·slot + delay·tone))

This is the attack on steady motion. Eve fits what is public and extrapolates. The check does the same where a spectrum
alone leaves doubt.
"""

from dataclasses import dataclass

import numpy as np
import scipy.fft
from scipy.ndimage import maximum_filter

from proto.arrays import Floats, Ints, Soundings
from proto.features.normalization import TINY

MAX_PATHS = 192
_OVERSAMPLING = 4  # points of the search grid to a resolution cell
_LARGEST_GRID = 1 << 23
_NOISE_PEAK = 16.0  # times the mean, which the highest cell of white noise stays under
_MIN_PEAK_SHARE = 0.25  # paths are added down to this share of the highest peak
_MAX_ADDED = 16
_STEPS = 6
_DAMPING = 1e-3


@dataclass(frozen=True, repr=False)
class Paths:
    gains: Soundings
    dopplers: Floats  # cycles per slot
    delays: Floats  # cycles per tone

    @classmethod
    def none(cls) -> "Paths":
        return cls(np.zeros(0, dtype=complex), np.zeros(0), np.zeros(0))

    def soundings(self, slots: Ints, tones: Ints) -> Soundings:
        """The sum of the paths, shape (slots, tones)."""
        return np.asarray(
            (_exponentials(slots, self.dopplers) * self.gains) @ _exponentials(tones, self.delays).T
        )


def fit_paths(rows: Soundings, slots: Ints, tones: Ints, start: Paths | None = None) -> Paths | None:
    """Paths that leave only white noise of complex `rows` (soundings, tones), or None if a few hundred do not.

    The highest peaks of the residual are added, a few at a time, and all are then refined together.
    """
    if _OVERSAMPLING**2 * (int(np.ptp(slots)) + 1) * (int(np.ptp(tones)) + 1) > _LARGEST_GRID:
        return None
    paths = Paths.none() if start is None else _refined(start, rows, slots, tones)
    while len(paths.gains) <= min(MAX_PATHS, 3 * len(rows)):
        found = _peaks(rows - paths.soundings(slots, tones), slots, tones)
        if not len(found.gains):
            return paths
        joined = (
            np.concatenate(pair) for pair in zip(vars(paths).values(), vars(found).values(), strict=True)
        )
        paths = _refined(Paths(*joined), rows, slots, tones)
    return None


def _exponentials(places: Ints, cycles: Floats) -> Soundings:
    return np.asarray(np.exp(2j * np.pi * np.outer(places, cycles)))


def _peaks(residual: Soundings, slots: Ints, tones: Ints) -> Paths:
    """The highest local maxima of the residual's delay-Doppler periodogram, as paths."""
    shape = [scipy.fft.next_fast_len(_OVERSAMPLING * int(np.ptp(axis) + 1)) for axis in (slots, tones)]
    grid = np.zeros(shape, dtype=np.complex64)
    scale = np.sqrt(np.mean(np.abs(residual) ** 2)) + TINY
    grid[np.ix_(slots % shape[0], tones % shape[1])] = residual / scale
    spectrum = scipy.fft.fft2(grid)
    power = np.abs(spectrum) ** 2
    threshold = max(_NOISE_PEAK * residual.size, _MIN_PEAK_SHARE * power.max())
    at = np.argwhere((power > threshold) & (power == maximum_filter(power, _OVERSAMPLING + 1, mode="wrap")))
    doppler, delay = at[np.argsort(-power[tuple(at.T)])[:_MAX_ADDED]].T
    return Paths(
        spectrum[doppler, delay].astype(complex) * scale / residual.size, doppler / shape[0], delay / shape[1]
    )


def _refined(paths: Paths, rows: Soundings, slots: Ints, tones: Ints) -> Paths:
    """Levenberg-Marquardt steps. Each derivative factors into time and frequency, and so does their Gram matrix."""
    damping, residual = _DAMPING, rows - paths.soundings(slots, tones)
    # About the middle, where a change of Doppler does not also rotate the gain.
    middle = slots.mean()
    for _ in range(_STEPS if len(paths.gains) else 0):
        in_time, in_frequency = _exponentials(slots, paths.dopplers), _exponentials(tones, paths.delays)
        derivative = 2j * np.pi * paths.gains * in_time
        time_factors = np.hstack([in_time, 1j * in_time, derivative * (slots - middle)[:, None], derivative])
        tone_factors = np.hstack([in_frequency, in_frequency, in_frequency, in_frequency * tones[:, None]])
        gram = ((time_factors.conj().T @ time_factors) * (tone_factors.conj().T @ tone_factors)).real
        gradient = np.sum((time_factors.conj().T @ residual) * tone_factors.conj().T, axis=1).real
        step = np.linalg.solve(gram + np.diag(damping * np.diag(gram) + TINY), gradient)
        real, imaginary, doppler, delay = step.reshape(4, -1)
        gains = (paths.gains + real + 1j * imaginary) * np.exp(-2j * np.pi * doppler * middle)
        trial = Paths(gains, paths.dopplers + doppler, paths.delays + delay)
        trial_residual = rows - trial.soundings(slots, tones)
        if np.linalg.norm(trial_residual) < np.linalg.norm(residual):
            paths, residual, damping = trial, trial_residual, damping / 10
        else:
            damping = max(30 * damping, _DAMPING)
    return paths
