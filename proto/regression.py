"""Forward stepwise least squares for every mode at once, on regressors that are partly shared and partly its own.

With n samples and k regressors taken, one whose partial correlation with the target is r gains
−(n − k − 1)·ln(1 − r²). That is about χ² with one degree of freedom if it is useless.
"""

from dataclasses import dataclass

import numpy as np

from proto.arrays import Floats

FORCED = -1.0  # as a threshold: always take this regressor
_MAX_STEPS = 24
_COLLINEAR = 1e-9  # a regressor is unusable once the others leave no more than this share of its power


@dataclass(frozen=True, repr=False)
class Design:
    """`shared` has shape (rows, s) and `own` (rows, modes, q). Coefficients have shape (modes, s + q)."""

    shared: Floats
    own: Floats

    def __getitem__(self, rows: slice) -> "Design":
        return Design(self.shared[rows], self.own[rows])

    def predict(self, coefficients: Floats) -> Floats:
        split = self.shared.shape[1]
        own = np.einsum("tkq,kq->tk", self.own, coefficients[:, split:])
        return np.asarray(self.shared @ coefficients[:, :split].T + own)

    def moments(self, target: Floats) -> Floats:
        """For each mode, the Gram matrix of its regressors followed by its target: (modes, p + 1, p + 1)."""
        rows, split = self.shared.shape
        own = np.concatenate([self.own, target[:, :, None]], axis=2)
        _, modes, extra = own.shape
        gram = np.empty((modes, split + extra, split + extra))
        mixed = (self.shared.T @ own.reshape(rows, modes * extra)).reshape(split, modes, extra)
        by_mode = np.ascontiguousarray(own.transpose(1, 2, 0))
        gram[:, :split, :split] = self.shared.T @ self.shared
        gram[:, :split, split:] = mixed.transpose(1, 0, 2)
        gram[:, split:, :split] = mixed.transpose(1, 2, 0)
        gram[:, split:, split:] = by_mode @ by_mode.transpose(0, 2, 1)
        return gram


def shifted(values: Floats, lag: int) -> Floats:
    """Row t holds row t − lag, or zeros where there is none."""
    out = np.zeros_like(values)
    count = len(values) - abs(lag)
    if count > 0 and lag >= 0:
        out[lag:] = values[:count]
    elif count > 0:
        out[:count] = values[-lag:]
    return out


def select(moments: Floats, samples: float, thresholds: Floats) -> tuple[Floats, Floats]:
    """Forward selection: a regressor joins while its χ² gain passes its threshold, shape (modes, p).

    Returns the coefficients and each mode's residual variance, corrected for the regressors taken.
    """
    modes, size, _ = moments.shape
    each_mode = np.arange(modes)
    norms = np.einsum("kpp->kp", moments)
    residual_power, cross = norms.copy(), moments[:, :, -1].copy()
    floor = norms * _COLLINEAR + np.finfo(float).tiny
    taken = np.zeros((modes, size - 1), dtype=bool)
    factors: list[Floats] = []
    for _ in range(min(_MAX_STEPS, max(1, int(samples / 6)))):
        usable = ~taken & (residual_power > floor)[:, :-1]
        total = (
            np.where(usable, residual_power[:, :-1] * np.maximum(residual_power, floor)[:, -1:], 1)
            + np.finfo(float).tiny
        )
        partial_r2 = np.where(usable, cross[:, :-1] ** 2 / total, 0).clip(0, 1 - 1e-12)
        gain = -(samples - taken.sum(axis=1, keepdims=True) - 1) * np.log1p(-partial_r2)
        score = np.where(usable, np.where(thresholds == FORCED, np.inf, gain - thresholds), -np.inf)
        best = score.argmax(axis=1)
        advancing = score[each_mode, best] > 0
        if not advancing.any():
            break
        # One more column of the Cholesky factor, which is zero for the modes that have stopped.
        column = moments[each_mode, best] - sum(f * f[each_mode, best, None] for f in factors)
        pivot = np.sqrt(np.maximum(residual_power, floor)[each_mode, best])
        factor = column * np.where(advancing, 1 / pivot, 0)[:, None]
        factors.append(factor)
        residual_power -= factor**2
        cross -= factor * factor[:, -1:]
        taken[each_mode[advancing], best[advancing]] = True
    coefficients = np.zeros(taken.shape)
    for mode in each_mode:
        chosen = np.flatnonzero(taken[mode])
        gram = moments[mode]
        coefficients[mode, chosen] = np.linalg.solve(gram[np.ix_(chosen, chosen)], gram[chosen, -1])
    return coefficients, np.maximum(residual_power, floor)[:, -1] / np.maximum(samples - taken.sum(axis=1), 1)
