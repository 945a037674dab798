"""Fitting soundings as a sum of fixed paths, each with a gain, a Doppler shift and a delay, and continuing them.

This is the attack on steady motion. Eve runs it on what is public, and the check runs it where a spectrum alone
leaves doubt.
"""

from dataclasses import dataclass

import numpy as np
import scipy.fft
from scipy.ndimage import maximum_filter

from proto.arrays import Floats, Ints, Soundings
from proto.features.normalization import TINY

MOST_PATHS = 192
_FINER = 4  # points of the search grid to a resolution cell
_LARGEST_GRID = 1 << 23
_NOISE_PEAK = 16.0  # times the mean, which the highest cell of white noise stays under
_WEAKER = 0.25  # paths are added down to this share of the highest peak
_MOST_ADDED = 16
_STEPS = 6
_DAMPING = 1e-3


@dataclass(frozen=True, repr=False)
class Paths:
    gains: Soundings
    dopplers: Floats  # cycles a slot
    delays: Floats  # cycles a tone

    @classmethod
    def none(cls) -> "Paths":
        return cls(np.zeros(0, dtype=complex), np.zeros(0), np.zeros(0))

    def soundings(self, slots: Ints, tones: Ints) -> Soundings:
        return np.asarray((_waves(slots, self.dopplers) * self.gains) @ _waves(tones, self.delays).T)


def fit_paths(rows: Soundings, slots: Ints, tones: Ints, start: Paths | None = None) -> Paths | None:
    """Paths that leave only white noise of complex `rows` (soundings, tones), or None if a few hundred do not.

    The highest peaks of what is left are added, a few at a time, and all are then refined together.
    """
    if _FINER**2 * (int(np.ptp(slots)) + 1) * (int(np.ptp(tones)) + 1) > _LARGEST_GRID:
        return None
    paths = Paths.none() if start is None else _refined(start, rows, slots, tones)
    while len(paths.gains) <= min(MOST_PATHS, 3 * len(rows)):
        found = _peaks(rows - paths.soundings(slots, tones), slots, tones)
        if not len(found.gains):
            return paths
        joined = (
            np.concatenate(pair) for pair in zip(vars(paths).values(), vars(found).values(), strict=True)
        )
        paths = _refined(Paths(*joined), rows, slots, tones)
    return None


def _waves(places: Ints, cycles: Floats) -> Soundings:
    return np.asarray(np.exp(2j * np.pi * np.outer(places, cycles)))


def _peaks(left: Soundings, slots: Ints, tones: Ints) -> Paths:
    shape = [scipy.fft.next_fast_len(_FINER * int(np.ptp(axis) + 1)) for axis in (slots, tones)]
    grid = np.zeros(shape, dtype=np.complex64)
    scale = np.sqrt(np.mean(np.abs(left) ** 2)) + TINY
    grid[np.ix_(slots % shape[0], tones % shape[1])] = left / scale
    spectrum = scipy.fft.fft2(grid)
    power = np.abs(spectrum) ** 2
    least = max(_NOISE_PEAK * left.size, _WEAKER * power.max())
    at = np.argwhere((power > least) & (power == maximum_filter(power, _FINER + 1, mode="wrap")))
    doppler, delay = at[np.argsort(-power[tuple(at.T)])[:_MOST_ADDED]].T
    return Paths(
        spectrum[doppler, delay].astype(complex) * scale / left.size, doppler / shape[0], delay / shape[1]
    )


def _refined(paths: Paths, rows: Soundings, slots: Ints, tones: Ints) -> Paths:
    """Levenberg-Marquardt. Each derivative is a wave in time by a wave in frequency, so their Gram matrix is too."""
    damping, left = _DAMPING, rows - paths.soundings(slots, tones)
    # About the middle, where a change of Doppler does not also turn the gain.
    middle = slots.mean()
    for _ in range(_STEPS if len(paths.gains) else 0):
        along, across = _waves(slots, paths.dopplers), _waves(tones, paths.delays)
        turning = 2j * np.pi * paths.gains * along
        times = np.hstack([along, 1j * along, turning * (slots - middle)[:, None], turning])
        bands = np.hstack([across, across, across, across * tones[:, None]])
        gram = ((times.conj().T @ times) * (bands.conj().T @ bands)).real
        pull = np.sum((times.conj().T @ left) * bands.conj().T, axis=1).real
        step = np.linalg.solve(gram + np.diag(damping * np.diag(gram) + TINY), pull)
        real, imaginary, doppler, delay = step.reshape(4, -1)
        gains = (paths.gains + real + 1j * imaginary) * np.exp(-2j * np.pi * doppler * middle)
        moved = Paths(gains, paths.dopplers + doppler, paths.delays + delay)
        now_left = rows - moved.soundings(slots, tones)
        if np.linalg.norm(now_left) < np.linalg.norm(left):
            paths, left, damping = moved, now_left, damping / 10
        else:
            damping = max(30 * damping, _DAMPING)
    return paths
