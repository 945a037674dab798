"""Principal component analysis, and the views of soundings that the checks and predictors build on it.

For rows X, the components are the eigenvectors v of XᴴX, and their powers are its eigenvalues ‖Xv‖². Nothing here
uses the calibrated model, which is what the checks test.
"""

import math
from typing import Literal

import numpy as np

from proto.arrays import Floats, Ints, Soundings
from proto.features.normalization import TINY, noise_edge
from proto.features.subchannel import by_delay

_MAX_DIMENSIONS = 32  # real ones; a complex mode has two
_ABOVE_NOISE_EDGE = 5.0  # a mode is strong if its power is this many times the noise edge
_MIN_MODES = 4  # weak modes make up this number, if there are any
_NEGLIGIBLE = 1e-6  # of the strongest mode's power, near the limit of single precision
_SKETCH_RANK = 192  # leading components that a random projection of many columns preserves
_FITTED_ROWS = 512
FAINT = 1e-30  # keeps a division in single precision finite


def eigenpairs(matrix: Soundings) -> tuple[Floats, Soundings]:
    """The eigenvalues of a Hermitian matrix, largest first, and its eigenvectors as columns."""
    values, vectors = np.linalg.eigh(matrix)
    return values[::-1], vectors[:, ::-1]


def principal_components(
    rows: Soundings, solver: Literal["covariance", "smaller", "svd"] = "covariance", divisor: int = 1
) -> tuple[Floats, Soundings]:
    """The eigenvalues of XᴴX / `divisor`, largest first, and its unit eigenvectors, shape (columns, components).

    X is `rows`, which is not centred here. The solvers agree but for each vector's sign or phase:

    - "covariance" decomposes XᴴX, and gives as many components as columns.
    - "smaller" decomposes XXᴴ instead if there are fewer rows than columns.
    - "svd" decomposes X, which keeps weak components accurate.
    """
    if solver == "svd":
        _, singular_values, right_vectors = np.linalg.svd(rows, full_matrices=False)
        return singular_values**2 / divisor, right_vectors.conj().T
    if solver == "smaller" and len(rows) < rows.shape[1]:
        powers, left_vectors = eigenpairs(rows @ rows.conj().T / divisor)
        return powers, rows.conj().T @ left_vectors / np.sqrt(divisor * powers.clip(TINY))
    return eigenpairs(rows.conj().T @ rows / divisor)


def dominant_response(rows: Soundings) -> Soundings:
    """The unit vector h, shape (tones,), whose multiples best fit the `rows` (soundings, tones)."""
    is_wide = len(rows) < rows.shape[1]
    return np.asarray(principal_components(rows, "svd" if is_wide else "covariance")[1][:, 0].conj())


def modes_of(rows: Soundings, rows_per_mode: int = 3, max_modes: int | None = None) -> Soundings:
    """The principal directions above the noise, weakest first, scaled to give unit power: shape (tones, modes)."""
    is_complex = np.iscomplexobj(rows)
    sample = rows[:: math.ceil(len(rows) / _FITTED_ROWS)].astype(complex if is_complex else float)
    powers, directions = principal_components(sample, "smaller", len(sample))
    floor = max(_NEGLIGIBLE * powers[0], FAINT)
    noise = max(noise_edge(powers, sample.shape), floor)
    strong, above_noise = (int(np.sum(powers > ratio * noise)) for ratio in (_ABOVE_NOISE_EDGE, 1.1))
    count = max(strong, min(above_noise, _MIN_MODES), above_noise * 2 // 3)
    if count == 0:  # where nothing stands out, every direction may hold signal
        count = len(powers)
    if max_modes is None:
        max_modes = _MAX_DIMENSIONS // 2 if is_complex else _MAX_DIMENSIONS
    count = min(count, max_modes, max(1, len(rows) // rows_per_mode))
    modes = directions[:, :count] / np.sqrt(powers[:count].clip(floor))
    return np.ascontiguousarray(modes[:, ::-1], dtype=rows.dtype)


def taps_of(rows: Soundings, tones: Ints) -> Soundings:
    """The soundings on `modes_of`, rotated so that each mode is localized in delay: complex, (soundings, taps).

    A path then lies in two or three taps rather than in every mode. The taps of real soundings come in conjugate
    pairs, of which one is kept.
    """
    modes = modes_of(rows)
    if modes.shape[1] > 1:
        rotation = by_delay(directions_of(modes.T).T, tones)
        modes = modes @ (rotation if np.iscomplexobj(rows) else rotation[:, len(rotation) // 2 :])
    return np.asarray(rows @ modes.astype(np.complex64))


def shapes_of(rows: Soundings) -> Soundings:
    """Each tone's power over its sounding's mean, which no gain, phase or timing affects. One tone keeps its power."""
    power = rows.real**2 + rows.imag**2
    return np.asarray(power / (power.mean(axis=1, keepdims=True) + FAINT) if rows.shape[1] > 1 else power)


def directions_of(rows: Soundings) -> Soundings:
    """Each row scaled to unit norm."""
    return np.asarray(rows * (1 / (np.sqrt(np.vecdot(rows, rows).real) + FAINT))[:, None])


def centred(rows: Soundings) -> Soundings:
    return np.asarray(rows - rows.mean(axis=0))


def strongest_columns(columns: Soundings, most: int) -> Soundings:
    """Up to `most` leading principal components of `columns` (rows, n), each of unit variance."""
    columns = centred(columns)
    columns = columns / (np.abs(columns).max() + TINY)
    if columns.shape[1] > 4 * _SKETCH_RANK:  # a randomized range finder, which keeps the leading ones
        sketch = columns.conj().T @ np.random.default_rng(0).standard_normal((len(columns), 2 * _SKETCH_RANK))
        columns = columns @ np.linalg.qr(sketch)[0]
    power, directions = principal_components(columns, divisor=len(columns))
    count = max(1, min(most, int(np.sum(power > 10 * _NEGLIGIBLE * power[0]))))
    return np.asarray(columns @ directions[:, :count] / np.sqrt(power[:count].clip(TINY)))
