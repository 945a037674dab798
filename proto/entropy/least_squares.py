"""Least squares for the forecasters.

Each fit returns studentized errors: each is divided by √(1 − its leverage), which makes it as large on average as
under the true coefficients. It also returns the leverages' sum, the number of parameters that those errors paid for.
"""

import numpy as np
from scipy.linalg import cholesky, solve_triangular

from proto.arrays import Floats

_RIDGE = 1e-7  # of a regressor's own power; keeps twins apart
_MOST_LEVERAGE = 0.9


def _ridged(gram: Floats) -> Floats:
    diagonal = np.einsum("...kk->...k", gram)
    diagonal += _RIDGE * diagonal + 1e-12 * diagonal.max(axis=-1, keepdims=True) + 1e-100
    return gram


def studentized(errors: Floats, leverage: Floats) -> Floats:
    return np.asarray(errors / np.sqrt(1 - leverage.clip(0, _MOST_LEVERAGE)))


def fit_each(terms: Floats, target: Floats) -> tuple[Floats, Floats]:
    """Many separate fits, of `target` (fits, samples) on `terms` (fits, terms, samples): raw errors and leverages."""
    root = np.linalg.cholesky(_ridged(terms @ terms.transpose(0, 2, 1)))
    unit = np.linalg.inv(root) @ terms
    fitted = (unit @ target[:, :, None]).transpose(0, 2, 1) @ unit
    return target - fitted[:, 0], np.einsum("fts,fts->fs", unit, unit)


def fit_in_turn(columns: Floats, target: Floats) -> tuple[Floats, Floats]:
    """Each mode of `target` (rows, modes) on all `columns` and on the modes before it: raw errors and leverages."""
    design, first = np.hstack([columns, target]), columns.shape[1]
    root = cholesky(_ridged(design.T @ design), lower=True, check_finite=False)
    unit = solve_triangular(root, design.T, lower=True, check_finite=False).T
    squares = unit**2
    leverage = squares[:, :first].sum(axis=1, keepdims=True) + np.cumsum(squares[:, first:], axis=1)
    return unit[:, first:] * np.diag(root)[first:], leverage - squares[:, first:]


def explained_nats(columns: Floats, target: Floats, known: int) -> Floats:
    """What the columns after the first `known` tell of each mode of `target`, beyond chance, in nats a row.

    The modes are taken in turn, so the sum is a Gaussian mutual information.
    """
    rows, modes = target.shape
    design = np.hstack([columns, target])
    gram = _ridged(design.T @ design)

    def log_variances(count: int) -> Floats:
        used = np.r_[:count, columns.shape[1] : design.shape[1]]
        root = cholesky(gram[np.ix_(used, used)], lower=True, check_finite=False)
        return np.asarray(np.log(np.diag(root)[count:] ** 2 / (rows - count - np.arange(modes) - 1)))

    return (log_variances(known) - log_variances(columns.shape[1])) / 2
