"""How errors in a packet's estimated phase and timing move a whole row, by a second-order Taylor expansion.

Each side's normalization estimates the phase and the timing from a noisy sounding h, so the two rows differ by a
rotation δ·θ of each tone, where δ ~ N(0, 1) is one number for the row:

    h·exp(j·δ·θ) − h ≈ δ·(j·θ·h) + δ²·(−θ²·h/2)

Projected on the modes, those two terms are a `Belief`'s `drift` and `bend`. The decoder solves for δ in the direction
of the larger error. The smaller one is treated as noise.
"""

import numpy as np

from proto.arrays import Floats, Mask, Soundings
from proto.features.model import Features, Model
from proto.features.normalization import TINY, Normalization, as_real, rotations_between

# The phase error has a longer tail than a Gaussian. Widening it saves a round trip, for a slightly longer syndrome.
_ROTATION_MARGIN = 1.25
_MAX_ROTATION = 1.0  # radians; beyond it the expansion fails
_MAX_MOVE = 100  # standard deviations of a value; keeps a wild sounding from overflowing later sums
_MAX_DELTA = 4  # standard deviations
_GAUSS_NEWTON_STEPS = 3
_USUAL_ALIGNMENT = (
    4  # times the median `Features.alignment_variance`, up to which the rotations account for it
)


def difference_sigma(normalization: Normalization, alice: Soundings, own: Soundings) -> float:
    """The standard deviation of each real part of the two sides' difference, once phase and timing are aligned.

    It is from the median over the paired soundings (soundings, tones), so that a few bad ones do not count.
    """
    alice, own = (normalization.except_phase(side) for side in (alice, own))
    difference = alice - own * np.exp(1j * rotations_between(normalization, alice, own))
    return float(np.sqrt(np.median(np.mean(np.abs(difference) ** 2, axis=1)) / 2))


def phase_error_terms(
    model: Model, own: Features, sigma: float, relative_noise: Floats
) -> tuple[Floats, Floats, Floats]:
    """The drift, the bend, and the variance of the errors that δ leaves out. Each is (rows, modes).

    All are zero unless the normalization removes the phase. `sigma` is from `difference_sigma`, and `relative_noise`
    (rows, 1) is each row's noise power over the usual.
    """
    if own.phase_rotations is None or own.soundings is None:
        return np.zeros_like(own.values), np.zeros_like(own.values), np.zeros_like(own.values)
    normalization, soundings = model.normalization, own.soundings
    basis = model.basis if model.filters is None else model.basis @ model.filters[0]

    def first_order(rotations: Floats) -> Floats:
        """From (rows, errors, tones) in radians to (rows, errors, modes). The errors are of phase and of timing."""
        return np.asarray(as_real(1j * rotations * soundings[:, None]) @ basis)

    # Take the errors' principal axes, the largest first, with each mode measured against its own noise.
    rotations = own.phase_rotations * sigma * np.sqrt(relative_noise)[:, :, None]
    whitened = first_order(rotations) / np.sqrt(1 - model.correlation**2)
    axes = np.linalg.eigh(whitened @ whitened.transpose(0, 2, 1))[1][:, :, ::-1]
    rotations = (axes.transpose(0, 2, 1) @ rotations).clip(-_MAX_ROTATION, _MAX_ROTATION)
    rotations[:, 0] *= _ROTATION_MARGIN
    drifts = first_order(rotations).clip(-_MAX_MOVE, _MAX_MOVE)
    bend = (as_real(-(rotations[:, 0] ** 2) / 2 * soundings) @ basis).clip(-_MAX_MOVE, _MAX_MOVE)

    residual_variance = np.sum(drifts[:, 1:] ** 2, axis=1)
    if normalization.fixes_complex_power:  # noise in the estimated power scales the whole row
        uncentred = as_real(soundings) @ basis
        residual_variance += uncentred**2 * sigma**2 / len(normalization.tones) / own.lengths[:, None]
    if own.alignment_variance is not None:
        # Aligning a row's soundings to average them can be unusually sensitive to noise. That excess, which is per
        # entry of the sounding's vector, is shared among the modes in proportion to their power.
        excess = (own.alignment_variance - _USUAL_ALIGNMENT * np.median(own.alignment_variance)).clip(0)
        total_mode_power = np.sum(1 / (np.sum(basis**2, axis=0) + TINY))
        residual_variance += excess[:, None] * normalization.size / total_mode_power
    return drifts[:, 0], bend, residual_variance


def third_order_term(drift: Floats, bend: Floats) -> Floats:
    """The expansion's next term, with its sign, at δ = 1, taken as the bend times its row's ratio of bend to drift."""
    bend_norm, drift_norm = (np.linalg.norm(each, axis=1, keepdims=True) for each in (bend, drift))
    return np.asarray(bend * bend_norm / (drift_norm + TINY))


def likeliest_move(
    residuals: Floats, drift: Floats, bend: Floats, variance: Floats, known: Mask | bool = True
) -> Floats:
    """δ·drift + δ²·bend, at each row's maximum a posteriori δ. All arrays are (rows, modes).

    Gauss–Newton steps minimize δ² + Σ (residual − δ·drift − δ²·bend)²/variance over the `known` values of the row.
    """
    weights = np.where(known, 1 / variance, 0)
    delta = np.zeros((len(residuals), 1))
    for _ in range(_GAUSS_NEWTON_STEPS):
        jacobian = drift + 2 * delta * bend
        unexplained = residuals - delta * drift - delta**2 * bend
        gradient = np.sum(weights * jacobian * unexplained, axis=1, keepdims=True) - delta
        curvature = 1 + np.sum(weights * jacobian**2, axis=1, keepdims=True)
        delta = (delta + gradient / curvature).clip(-_MAX_DELTA, _MAX_DELTA)
    return np.asarray(delta * drift + delta**2 * bend)
