"""The model of `--model paper`: a published covariance, with only power and noise measured."""

from dataclasses import dataclass

import numpy as np

from proto.arrays import Ints, Soundings
from proto.features.candidates import real_basis
from proto.features.components import eigenpairs
from proto.features.model import Model
from proto.features.normalization import TINY, Normalization, Stretch, as_real, phase_aligned
from proto.features.taps import tap_basis
from proto.reconcile.quantizer import MAX_MODES

_NULL_EIGENVALUE = 1e-6  # eigenvalues below this hold noise alone
_MAX_DIFFERENCE = 1.25  # the power of the sides' difference, over that of their noise
_MIN_CORRELATION = 0.2  # modes with a lower correlation can never pay


@dataclass(frozen=True, repr=False)
class Published:
    """E[h hᴴ] at unit power a tone, over `tones`."""

    tones: Ints
    covariance: Soundings


def published_model(published: Published, stretch: Stretch, tones: Ints, taps: bool) -> Model | None:
    """The model, or None if these few soundings already show that the channel is another.

    With `taps`, its modes are the paper's taps.
    """
    alice, bob = stretch
    if not np.iscomplexobj(alice) or len(alice) < 8 or not np.array_equal(tones, published.tones):
        return None
    eigenvalues, modes = eigenpairs(published.covariance)
    null_space = modes[:, eigenvalues < _NULL_EIGENVALUE].conj()
    noise, bob_noise = (np.mean(np.abs(rows @ null_space) ** 2) for rows in (alice, bob))
    power, bob_power = np.mean(np.abs(alice) ** 2) - noise, np.mean(np.abs(bob) ** 2) - bob_noise
    if min(power, bob_power) <= TINY:
        return None
    noise, bob_noise = max(noise, 1e-7 * power), max(bob_noise * power / bob_power, 1e-7 * power)
    bob = bob * np.sqrt(power / bob_power)
    if not _is_white(alice @ modes.conj() / np.sqrt(power * eigenvalues.clip(0) + noise)):
        return None

    def agrees(other: Soundings) -> bool:
        return bool(np.mean(np.abs(alice - other) ** 2) < _MAX_DIFFERENCE * (noise + bob_noise))

    coherent = agrees(bob * np.exp(1j * np.angle(np.vdot(bob, alice))))
    if not coherent and (taps or not agrees(phase_aligned(alice, bob))):
        return None
    reference = modes[:, 0]
    if taps:
        modes = tap_basis(tones)
    signal = (
        np.repeat(power * np.einsum("ik,ij,jk->k", modes.conj(), published.covariance, modes).real, 2) / 2
    )
    basis, mean = real_basis(modes), np.zeros(2 * len(tones))
    if not coherent:
        # The strongest mode is rotated onto the real axis, which leaves of it a Rayleigh magnitude.
        mean = as_real(reference) * np.sqrt(np.pi / 2 * (signal[0] + noise / 2))
        signal[:2] = signal[0] * (2 - np.pi / 2), 0
    variance = signal.clip(0) + noise / 2
    correlation = signal / np.sqrt(variance * (signal.clip(0) + bob_noise / 2))
    min_correlation = -1 if taps else _MIN_CORRELATION  # the paper keys every tap
    keep = np.flatnonzero(correlation > min_correlation)[:MAX_MODES]
    if not len(keep):
        return None
    normalization = Normalization("coherent" if coherent else "phase", tones, reference)
    scaled = (basis / np.sqrt(variance))[:, keep]
    return Model(
        normalization, mean, scaled, 1, correlation[keep], np.ones(len(keep)), np.zeros(len(keep)), 0
    )


def _is_white(white: Soundings) -> bool:
    """Whether soundings whitened by the model, shape (rows, tones), have even power and no memory."""
    rows, count = white.shape
    ratios = np.mean(np.abs(white) ** 2, axis=0) + TINY
    # A likelihood-ratio statistic. Under the model each term has mean 1/2 and variance 1/2; five deviations pass.
    misfit = rows * np.sum(ratios - 1 - np.log(ratios))
    strong = white[:, :12]
    autocorrelation = (
        np.mean(np.abs(np.sum(strong[1:] * strong[:-1].conj(), axis=1))) / np.mean(np.abs(strong) ** 2) / 12
    )
    return bool(misfit < count / 2 + 5 * np.sqrt(count / 2) and autocorrelation < 0.5)
