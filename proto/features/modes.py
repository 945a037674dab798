"""Learning a model from calibration soundings, by the Karhunen-Loève transform.

The modes are the principal components of Alice's rows or, on a slow channel, of their innovations x[t] − r·x[t − 1].
A mode is kept if its Alice-Bob correlation is significant, and is scaled to unit variance.
"""

from collections.abc import Sequence

import numpy as np

from proto.arrays import Floats, Soundings
from proto.features.components import principal_components
from proto.features.model import Model, row_vectors
from proto.features.normalization import (
    TINY,
    Normalization,
    Stretch,
    as_complex,
    as_real,
    equalized,
    equalizer,
)
from proto.reconcile.quantizer import MAX_MODES

_MAX_BASIS_ENTRIES = 100_000  # so that a model fits in one frame
_ROUNDING = 1e-6  # of the values; what varies less is the rounding of the stored numbers
_SIGNIFICANT = 3.3  # standard errors by which a mode's Alice-Bob correlation must differ from zero
_BEST_SIGNIFICANT = 4.5  # the same for the best mode, which is the best of many


def learn_model(
    normalization: Normalization,
    stretches: Sequence[Stretch],
    stride: int = 1,
    known_to_eve: Floats | None = None,
    max_modes: int = MAX_MODES,
    basis: Floats | None = None,
) -> Model | None:
    """The model of one normalization and stride, or None if no mode is reciprocal.

    `known_to_eve` (directions, size) is left out as known to Eve. A given `basis` (size, modes) replaces the
    eigenmodes, and is used whole.
    """
    gains = equalizer(normalization, *(np.concatenate(side) for side in zip(*stretches, strict=True)))
    alice = [_rows(normalization, rows, stride) for rows, _ in stretches]
    bob = [_rows(normalization, equalized(normalization, rows, gains), stride) for _, rows in stretches]
    if sum(map(len, alice)) < 8:
        return None
    mean, bob_mean = np.concatenate(alice).mean(axis=0), np.concatenate(bob).mean(axis=0)
    alice, bob = [rows - mean for rows in alice], [rows - bob_mean for rows in bob]
    autocorrelation = sum(np.sum(s[1:] * s[:-1]) for s in alice) / (
        sum(np.sum(s[1:] ** 2) for s in alice) + TINY
    )
    if normalization.is_coherent and _is_circular(np.concatenate(_innovations(alice, autocorrelation))):
        # Circular symmetry makes j·h as likely as h, which doubles the sample.
        alice, bob = alice + [_times_j(r) for r in alice], bob + [_times_j(r) for r in bob]
    alice_rows, bob_rows = np.concatenate(alice), np.concatenate(bob)
    samples = len(alice_rows)
    if basis is None:
        innovations, bob_innovations = (
            np.concatenate(_innovations(side, autocorrelation)) for side in (alice, bob)
        )
        basis = _eigenmodes(
            innovations,
            known_to_eve,
            min(max_modes, 2 * samples // 3, _MAX_BASIS_ENTRIES // normalization.size),
            float(mean @ mean),
        )
        reciprocity = _correlation(innovations @ basis, bob_innovations @ basis)
        basis = basis[:, reciprocity > max(0.25, _SIGNIFICANT / np.sqrt(samples))]
        if not basis.size or reciprocity.max() < _BEST_SIGNIFICANT / np.sqrt(samples):
            return None
    sigma = np.sqrt(np.mean((alice_rows @ basis) ** 2, axis=0))
    if sigma.min() <= _ROUNDING * np.linalg.norm(mean) * np.linalg.norm(basis, axis=0).min() + TINY:
        return None
    basis = basis / sigma
    lattice = _lattice(alice_rows @ basis)
    if normalization.size == 1 and lattice.any():
        # Centre on one of the discrete values, so that cells can be laid around them.
        mean = mean + alice_rows[np.abs(alice_rows).argmin()]
    correlation = _correlation(alice_rows @ basis, bob_rows @ basis).clip(0, 1 - 1e-6)
    fresh = _innovation_sigma([rows @ basis for rows in alice])
    return Model(normalization, mean, basis, stride, correlation, fresh, lattice, samples)


def _rows(normalization: Normalization, soundings: Soundings, stride: int) -> Floats:
    return row_vectors(normalization, soundings, np.full(len(soundings) // stride, stride))


def _innovations(stretches: Sequence[Floats], autocorrelation: float) -> Sequence[Floats]:
    """On a slow channel, each row less its first-order prediction. It has few independent rows, but many of these."""
    if autocorrelation > 0.4:
        return [rows[1:] - min(autocorrelation, 1) * rows[:-1] for rows in stretches]
    return stretches


def _times_j(vectors: Floats) -> Floats:
    return as_real(1j * as_complex(vectors))


def _is_circular(vectors: Floats) -> bool:
    """Whether the pseudo-covariance is well below the covariance, as it is for circularly symmetric fading."""
    rows = as_complex(vectors)
    # Each row's product with itself adds the same to both squared norms, and would be most of them in a short sample.
    own_products = np.sum(np.linalg.norm(rows, axis=1) ** 4)
    pseudo_covariance = np.linalg.norm(rows.T @ rows) ** 2 - own_products
    covariance = np.linalg.norm(rows.T @ rows.conj()) ** 2 - own_products
    return bool(pseudo_covariance < covariance / 2)


def _correlation(first: Floats, second: Floats) -> Floats:
    norms = np.linalg.norm(first, axis=0) * np.linalg.norm(second, axis=0)
    return np.asarray((first * second).sum(axis=0) / (norms + TINY))


def _eigenmodes(vectors: Floats, known_to_eve: Floats | None, most: int, mean_energy: float) -> Floats:
    """The strongest directions outside `known_to_eve`, scaled to give unit variance: shape (size, ≤ most)."""
    if known_to_eve is not None:
        span = np.linalg.qr(known_to_eve.T)[0]
        vectors = vectors - vectors @ span @ span.T
    powers, directions = principal_components(vectors / np.sqrt(len(vectors)), "svd")
    sigma = np.sqrt(powers)
    count = min(most, int(np.sum(sigma > _ROUNDING * np.sqrt(powers[0] + mean_energy) + TINY)))
    return np.asarray(directions[:, :count] / sigma[:count])


def _innovation_sigma(stretches: Sequence[Floats]) -> Floats:
    """√(1 − r²) for each mode whose lag-one correlation r is significant, and 1 for the others."""
    before, after = (
        np.concatenate([rows[part] for rows in stretches]) for part in (slice(-1), slice(1, None))
    )
    explained = _correlation(before, after) ** 2
    significant = explained * len(before) > _SIGNIFICANT**2
    return np.asarray(np.sqrt(1 - np.where(significant, explained, 0)).clip(1e-6))


def _lattice(values: Floats) -> Floats:
    """For each mode that takes only a few discrete values, the step between them; 0 for the others."""
    steps = np.zeros(values.shape[1])
    for mode, column in enumerate(values.T):
        distinct = np.unique(column.round(5))
        if 1 < len(distinct) <= len(column) * 0.6:
            steps[mode] = np.quantile(np.diff(distinct), 0.25)
    return steps
