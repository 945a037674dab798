"""Least squares for every mode at once, on regressors that are partly shared and partly the mode's own."""

from dataclasses import dataclass

import numpy as np

from proto.arrays import Floats

FORCED = -1.0  # as a threshold: always take this regressor
_MOST_STEPS = 24
_COLLINEAR = 1e-9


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
    every = np.arange(modes)
    norms = np.einsum("kpp->kp", moments)
    left, cross = norms.copy(), moments[:, :, -1].copy()
    floor = norms * _COLLINEAR + np.finfo(float).tiny
    taken = np.zeros((modes, size - 1), dtype=bool)
    factors: list[Floats] = []
    for _ in range(min(_MOST_STEPS, max(1, int(samples / 6)))):
        usable = ~taken & (left > floor)[:, :-1]
        total = np.where(usable, left[:, :-1] * np.maximum(left, floor)[:, -1:], 1) + np.finfo(float).tiny
        share = np.where(usable, cross[:, :-1] ** 2 / total, 0).clip(0, 1 - 1e-12)
        gain = -(samples - taken.sum(axis=1, keepdims=True) - 1) * np.log1p(-share)
        score = np.where(usable, np.where(thresholds == FORCED, np.inf, gain - thresholds), -np.inf)
        best = score.argmax(axis=1)
        going = score[every, best] > 0
        if not going.any():
            break
        column = moments[every, best] - sum(f * f[every, best, None] for f in factors)
        factor = column * (going / np.sqrt(np.maximum(left, floor)[every, best]))[:, None]
        factors.append(factor)
        left -= factor**2
        cross -= factor * factor[:, -1:]
        taken[every[going], best[going]] = True
    coefficients = np.zeros(taken.shape)
    for mode in every:
        chosen = np.flatnonzero(taken[mode])
        gram = moments[mode]
        coefficients[mode, chosen] = np.linalg.solve(gram[np.ix_(chosen, chosen)], gram[chosen, -1])
    return coefficients, np.maximum(left, floor)[:, -1] / np.maximum(samples - taken.sum(axis=1), 1)
