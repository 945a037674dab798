"""Learning one model from calibration soundings: the eigenmodes that the two sides share."""

from collections.abc import Sequence

import numpy as np

from proto.arrays import Floats, Soundings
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

_MOST_NUMBERS = 100_000  # in the basis, so that a model fits in one frame
_ROUNDING = 1e-6  # of the values; what varies less is the rounding of the stored numbers
_SIGNIFICANT = 3.3  # standard errors by which a mode's Alice-Bob correlation must differ from zero
_CONVINCING = 4.5  # the same for the best mode, which is the best of many


def learn_model(
    normalization: Normalization,
    stretches: Sequence[Stretch],
    stride: int = 1,
    known: Floats | None = None,
    most_modes: int = MAX_MODES,
    basis: Floats | None = None,
) -> Model | None:
    """The model of one form and stride, or None if no mode is reciprocal.

    `known` (directions, size) is left out as known to Eve. A given `basis` (size, modes) replaces the
    eigenmodes, and is used whole.
    """
    gains = equalizer(normalization, *(np.concatenate(side) for side in zip(*stretches, strict=True)))
    alice = [_rows(normalization, rows, stride) for rows, _ in stretches]
    bob = [_rows(normalization, equalized(normalization, rows, gains), stride) for _, rows in stretches]
    if sum(map(len, alice)) < 8:
        return None
    mean, bob_mean = np.concatenate(alice).mean(axis=0), np.concatenate(bob).mean(axis=0)
    alice, bob = [rows - mean for rows in alice], [rows - bob_mean for rows in bob]
    memory = sum(np.sum(s[1:] * s[:-1]) for s in alice) / (sum(np.sum(s[1:] ** 2) for s in alice) + TINY)
    if normalization.is_coherent and _circular(np.concatenate(_changes(alice, memory))):
        # Scatter turned by a quarter is as likely as what was measured, which doubles the sample.
        alice, bob = alice + [_quarter_turn(r) for r in alice], bob + [_quarter_turn(r) for r in bob]
    theirs, ours = np.concatenate(alice), np.concatenate(bob)
    samples = len(theirs)
    if basis is None:
        changes, bob_changes = (np.concatenate(_changes(side, memory)) for side in (alice, bob))
        basis = _eigenmodes(
            changes,
            known,
            min(most_modes, 2 * samples // 3, _MOST_NUMBERS // normalization.size),
            float(mean @ mean),
        )
        reciprocity = _correlation(changes @ basis, bob_changes @ basis)
        basis = basis[:, reciprocity > max(0.25, _SIGNIFICANT / np.sqrt(samples))]
        if not basis.size or reciprocity.max() < _CONVINCING / np.sqrt(samples):
            return None
    spread = np.sqrt(np.mean((theirs @ basis) ** 2, axis=0))
    if spread.min() <= _ROUNDING * np.linalg.norm(mean) * np.linalg.norm(basis, axis=0).min() + TINY:
        return None
    basis = basis / spread
    lattice = _lattice(theirs @ basis)
    if normalization.size == 1 and lattice.any():
        mean = (
            mean + theirs[np.abs(theirs).argmin()]
        )  # one of the few values, so that cells can be laid around them
    correlation = _correlation(theirs @ basis, ours @ basis).clip(0, 1 - 1e-6)
    fresh = _fresh([rows @ basis for rows in alice])
    return Model(normalization, mean, basis, stride, correlation, fresh, lattice, samples)


def _rows(normalization: Normalization, soundings: Soundings, stride: int) -> Floats:
    return row_vectors(normalization, soundings, np.full(len(soundings) // stride, stride))


def _changes(stretches: Sequence[Floats], memory: float) -> Sequence[Floats]:
    """Each row less what the last predicts. A slow channel shows few independent values, but many changes."""
    return [s[1:] - min(memory, 1) * s[:-1] for s in stretches] if memory > 0.4 else stretches


def _quarter_turn(vectors: Floats) -> Floats:
    return as_real(1j * as_complex(vectors))


def _circular(vectors: Floats) -> bool:
    """Whether the pseudo-covariance is well below the covariance, as that of scatter is."""
    rows = as_complex(vectors)
    return bool(np.linalg.norm(rows.T @ rows) < 0.7 * np.linalg.norm(rows.T @ rows.conj()))


def _correlation(first: Floats, second: Floats) -> Floats:
    norms = np.linalg.norm(first, axis=0) * np.linalg.norm(second, axis=0)
    return np.asarray((first * second).sum(axis=0) / (norms + TINY))


def _eigenmodes(vectors: Floats, known: Floats | None, most: int, mean_energy: float) -> Floats:
    """The strongest directions outside `known`, scaled to give unit variance: shape (size, ≤ most)."""
    if known is not None:
        span = np.linalg.qr(known.T)[0]
        vectors = vectors - vectors @ span @ span.T
    _, singular, directions = np.linalg.svd(vectors / np.sqrt(len(vectors)), full_matrices=False)
    count = min(most, int(np.sum(singular > _ROUNDING * np.sqrt(singular[0] ** 2 + mean_energy) + TINY)))
    return np.asarray(directions[:count].T / singular[:count])


def _fresh(stretches: Sequence[Floats]) -> Floats:
    """What the last row leaves of each mode's standard deviation, where its memory stands out from chance."""
    before, after = (
        np.concatenate([rows[part] for rows in stretches]) for part in (slice(-1), slice(1, None))
    )
    explained = _correlation(before, after) ** 2
    return np.asarray(np.sqrt(1 - explained * (explained * len(before) > _SIGNIFICANT**2)).clip(1e-6))


def _lattice(values: Floats) -> Floats:
    """For each mode that keeps returning to the same few values, the usual step between them."""
    steps = np.zeros(values.shape[1])
    for mode, column in enumerate(values.T):
        distinct = np.unique(column.round(5))
        if 1 < len(distinct) <= len(column) * 0.6:
            steps[mode] = np.quantile(np.diff(distinct), 0.25)
    return steps
