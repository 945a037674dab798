"""Least squares by Cholesky factorization, with leverages.

The leverage h of a sample is its diagonal entry in the hat matrix X(XᵀX)⁻¹Xᵀ. Its residual has 1 − h times the variance
of the true error, which `studentized` undoes. The leverages sum to the number of fitted coefficients, so their sum over
some samples is the number of parameters that those samples are charged for.
"""

import math

import numpy as np
from scipy.linalg import cholesky, solve_triangular

from proto.arrays import Floats

ROWS_PER_COLUMN = 2  # the fewest rows for each regressor with which a regression on whole rows is tried
SIGNIFICANCE = 3.0  # standard errors that an effect must reach to be modelled: once in 740 by chance
_ROWS_PER_MODE_REGRESSOR = 8  # more than `ROWS_PER_COLUMN`, since a regression on whole rows follows
_RIDGE = 1e-7  # of a regressor's own power; keeps the Gram matrix invertible when two regressors are equal
_MAX_LEVERAGE = 0.9  # a sample that is fitted exactly would otherwise give 0/0


def studentized(residuals: Floats, leverage: Floats) -> Floats:
    """The residuals over √(1 − leverage), which are as large on average as under the true coefficients."""
    return np.asarray(residuals / np.sqrt(1 - leverage.clip(0, _MAX_LEVERAGE)))


def fit_each(regressors: Floats, target: Floats) -> tuple[Floats, Floats]:
    """Many separate regressions, of `target` (fits, samples) on `regressors` (fits, regressors, samples).

    Returns the residuals and the leverages, each (fits, samples).
    """
    root = np.linalg.cholesky(_add_ridge(regressors @ regressors.transpose(0, 2, 1)))
    orthonormal = np.linalg.inv(root) @ regressors
    fitted = (orthonormal @ target[:, :, None]).transpose(0, 2, 1) @ orthonormal
    return target - fitted[:, 0], np.einsum("frs,frs->fs", orthonormal, orthonormal)


def fit_in_turn(columns: Floats, target: Floats) -> tuple[Floats, Floats]:
    """Regress each mode of `target` (rows, modes) on all `columns` (rows, columns) and on the modes before it.

    This is Gram–Schmidt orthogonalization. Returns the residuals and the leverages, each (rows, modes).
    """
    design, first_mode = np.hstack([columns, target]), columns.shape[1]
    root = cholesky(_add_ridge(design.T @ design), lower=True, check_finite=False)
    orthonormal = solve_triangular(root, design.T, lower=True, check_finite=False).T
    residuals = orthonormal[:, first_mode:] * np.diag(root)[first_mode:]
    # A mode's leverage is the sum of squares over all the orthonormal columns before its own.
    of_columns, of_modes = np.hsplit(orthonormal**2, [first_mode])
    return residuals, of_columns.sum(axis=1, keepdims=True) + np.cumsum(of_modes, axis=1) - of_modes


def fit_by_mode(regressors: list[Floats], values: Floats, weights: Floats) -> tuple[Floats, Floats]:
    """Regress mode m of `values` (rows, modes) on column m of each of the `regressors`, which have the same shape.

    Each row is multiplied by its entry of `weights` (rows, 1). With too few rows, the last regressors are left out.
    Returns the unweighted residuals and the leverages, each (rows, modes).
    """
    rows, modes = values.shape
    regressors = regressors[: max(1, rows // _ROWS_PER_MODE_REGRESSOR)]
    design = np.empty((modes, len(regressors), rows))
    for index, regressor in enumerate(regressors):
        design[:, index] = (regressor * weights).T
    residuals, leverage = fit_each(design, (values * weights).T)
    return residuals.T / weights, leverage.T


def fit_across_modes(columns: Floats, target: Floats) -> tuple[Floats, Floats]:
    """`fit_in_turn`, but with too few rows the modes are split into groups, and see only the earlier ones of theirs."""
    rows, modes = target.shape
    modes_per_group = max(1, rows // ROWS_PER_COLUMN)
    fits = [
        fit_in_turn(columns, group)
        for group in np.array_split(target, math.ceil(modes / modes_per_group), axis=1)
    ]
    return np.hstack([residuals for residuals, _ in fits]), np.hstack([leverage for _, leverage in fits])


def explained_nats(columns: Floats, target: Floats, known: int) -> Floats:
    """Gaussian conditional mutual information between each mode of `target` and the columns after the first `known`.

    It is ½·ln(residual variance without those columns / with them), in nats a row, shape (modes,). Each mode is also
    conditioned on the earlier ones, so by the chain rule the sum is that of whole rows. The variances are corrected
    for their degrees of freedom, so unrelated columns give about zero, of either sign.
    """
    rows, modes = target.shape
    design = np.hstack([columns, target])
    gram = _add_ridge(design.T @ design)

    def log_variances(count: int) -> Floats:
        """Of each mode, given the first `count` columns and the earlier modes."""
        used = np.r_[:count, columns.shape[1] : design.shape[1]]
        root = cholesky(gram[np.ix_(used, used)], lower=True, check_finite=False)
        degrees_of_freedom = rows - count - np.arange(modes) - 1
        return np.asarray(np.log(np.diag(root)[count:] ** 2 / degrees_of_freedom))

    return (log_variances(known) - log_variances(columns.shape[1])) / 2


def _add_ridge(gram: Floats) -> Floats:
    """Raise the diagonal of Gram matrices (..., k, k) in place, so that even a regressor of zeros can be factored."""
    diagonal = np.einsum("...kk->...k", gram)
    diagonal += _RIDGE * diagonal + 1e-12 * diagonal.max(axis=-1, keepdims=True) + 1e-100
    return gram
