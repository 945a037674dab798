"""Counting the degrees of freedom behind a nonlinear normalization.

Power is quadratic in the paths' gains, and shifting a sounding in delay leaks each path into its neighbours. Either way
a few paths fill many modes, which are uncorrelated but far from independent. No more modes are keyed than there
are degrees of freedom: 2k − 2 for k complex paths, less a common gain and phase.
"""

import numpy as np

from proto.arrays import Floats, Ints, Soundings
from proto.features.components import principal_components
from proto.features.normalization import TINY, noise_edge, unit_power, without_slope

_MAX_ROWS = 192
_COARSE_ROUNDS, _FINE_ROUNDS = 8, 24
_ABOVE_NOISE = 1.5  # a mode counts if its power is this many times the noise edge


def power_freedom(alice: Floats, bob: Floats, modes: int) -> int:
    """From the sides' normalized tone powers (soundings, tones), which fill `modes` modes.

    k paths can fill k² − 1 modes. The fewest paths that explain the modes are assumed, unless the depth of the fades
    shows more: under k equal paths a tone's normalized power has a variance of (k − 1) / (k + 1).
    """
    covariances = np.mean((alice - alice.mean(axis=0)) * (bob - bob.mean(axis=0)), axis=1)
    two_errors = 2 * covariances.std() / np.sqrt(len(covariances))
    variance = float(np.clip(covariances.mean() - two_errors, 0, 0.99))
    paths = max(float(np.ceil(np.sqrt(modes + 1))), (1 + variance) / (1 - variance))
    return round(2 * paths - 2)


def complex_freedom(rows: Soundings, tones: Ints) -> int:
    """From complex soundings: k is the number of modes above the noise once their timing errors are removed."""
    rows = _without_timing_errors(unit_power(rows[-_MAX_ROWS:]), tones)
    power = np.linalg.svd(rows, compute_uv=False) ** 2
    return 2 * int(np.sum(power > _ABOVE_NOISE * noise_edge(power, rows.shape))) - 2


def _without_timing_errors(rows: Soundings, tones: Ints) -> Soundings:
    """Each sounding shifted to the delay at which it is likeliest, under a Gaussian fitted to all of them."""
    spacing = max(1, int(np.gcd.reduce(np.diff(tones))))
    bins = (tones - tones.min()) // spacing
    size = 1 << min(14, (8 * int(bins.max())).bit_length())
    rows = without_slope(rows, tones)
    grid = np.zeros((len(rows), size), dtype=complex)
    grid[:, bins % size] = rows * np.hanning(bins.max() + 3)[bins + 1]
    profiles = np.abs(np.fft.fft(grid)) ** 2
    spectra, shifts = np.fft.rfft(profiles), np.zeros(len(rows), dtype=np.int64)
    # Coarse: by the power delay profile, which finds the right path to align with.
    for _ in range(_COARSE_ROUNDS):
        mean_profile = np.take_along_axis(profiles, (np.arange(size) + shifts[:, None]) % size, axis=1).mean(
            axis=0
        )
        weights = np.fft.rfft(1 / (mean_profile + 1e-3 * mean_profile.max() + TINY))
        shifts = np.fft.irfft(spectra * weights.conj()).argmin(axis=1)
    rows = rows * np.exp(-2j * np.pi * np.outer(shifts, bins) / size)
    # Fine: Gauss-Newton steps on the Mahalanobis norm. As the regularization falls, ever weaker modes count.
    slope = 1j * (bins - bins.mean())
    for regularization in np.geomspace(0.3, 1e-4, _FINE_ROUNDS):
        powers, directions = principal_components(rows, "svd")
        subspace = directions * np.sqrt(powers / (powers + regularization * powers[0] + TINY))
        derivative = rows * slope
        derivative_inside, rows_inside = derivative @ subspace, rows @ subspace
        gradient = np.sum(derivative.conj() * rows, axis=1) - np.sum(
            derivative_inside.conj() * rows_inside, axis=1
        )
        curvature = np.sum(np.abs(derivative) ** 2, axis=1) - np.sum(np.abs(derivative_inside) ** 2, axis=1)
        rows = rows * np.exp(-np.outer(1.5 * gradient.real / (curvature + TINY), slope))
    return rows
