"""How many degrees of freedom lie behind a form that bends.

Power is quadratic in the paths' gains, and re-centring a sounding smears each path over its neighbours. Either way
a few paths fill many modes, which are uncorrelated but far from independent. No more modes are keyed than there
are degrees of freedom.
"""

import numpy as np

from proto.arrays import Floats, Ints, Soundings
from proto.features.normalization import TINY, noise_edge, unit_power, without_slope

_MOST_ROWS = 192
_COARSE_ROUNDS, _FINE_ROUNDS = 8, 24
_ABOVE_NOISE = 1.5


def power_freedom(alice: Floats, bob: Floats, modes: int) -> int:
    """For the two sides' shares of power (soundings, tones), which have so many `modes`, where nothing else is known.

    k paths can fill k² − 1 modes with 2k − 2 degrees of freedom. The fewest that explain the modes are assumed,
    unless the depth of the fades shows more: under k equal paths a tone's share has a variance of (k − 1) / (k + 1).
    """
    depths = np.mean((alice - alice.mean(axis=0)) * (bob - bob.mean(axis=0)), axis=1)
    depth = float(np.clip(depths.mean() - 2 * depths.std() / np.sqrt(len(depths)), 0, 0.99))
    return round(2 * max(float(np.ceil(np.sqrt(modes + 1))), (1 + depth) / (1 - depth)) - 2)


def complex_freedom(rows: Soundings, tones: Ints) -> int:
    """For complex soundings, less a phase and a gain: from the modes left once their timing errors are undone."""
    rows = _retimed(unit_power(rows[-_MOST_ROWS:]), tones)
    power = np.linalg.svd(rows, compute_uv=False) ** 2
    return 2 * int(np.sum(power > _ABOVE_NOISE * noise_edge(power, rows.shape))) - 2


def _retimed(rows: Soundings, tones: Ints) -> Soundings:
    """Each sounding shifted in delay to where it is likeliest among the others."""
    unit = max(1, int(np.gcd.reduce(np.diff(tones))))
    places = (tones - tones.min()) // unit
    size = 1 << min(14, (8 * int(places.max())).bit_length())
    rows = without_slope(rows, tones)
    grid = np.zeros((len(rows), size), dtype=complex)
    grid[:, places % size] = rows * np.hanning(places.max() + 3)[places + 1]
    profiles = np.abs(np.fft.fft(grid)) ** 2
    spectra, shifts = np.fft.rfft(profiles), np.zeros(len(rows), dtype=np.int64)
    # First by the profile of power over delay, which finds the right path to line up with.
    for _ in range(_COARSE_ROUNDS):
        usual = np.take_along_axis(profiles, (np.arange(size) + shifts[:, None]) % size, axis=1).mean(axis=0)
        weights = np.fft.rfft(1 / (usual + 1e-3 * usual.max() + TINY))
        shifts = np.fft.irfft(spectra * weights.conj()).argmin(axis=1)
    rows = rows * np.exp(-2j * np.pi * np.outer(shifts, places) / size)
    # Then by Gauss-Newton steps under the inverse covariance, which heeds ever weaker modes.
    slope = 1j * (places - places.mean())
    for floor in np.geomspace(0.3, 1e-4, _FINE_ROUNDS):
        _, sizes, modes = np.linalg.svd(rows, full_matrices=False)
        usual = modes.conj().T * np.sqrt(sizes**2 / (sizes**2 + floor * sizes[0] ** 2 + TINY))
        moved = rows * slope
        along, on = moved @ usual, rows @ usual
        pull = np.sum(moved.conj() * rows, axis=1) - np.sum(along.conj() * on, axis=1)
        stiffness = np.sum(np.abs(moved) ** 2, axis=1) - np.sum(np.abs(along) ** 2, axis=1)
        rows = rows * np.exp(-np.outer(1.5 * pull.real / (stiffness + TINY), slope))
    return rows
