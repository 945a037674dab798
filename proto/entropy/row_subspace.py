"""A predictor that projects each row on the subspace spanned by the rows before it and by the side information:

    x[t, :] = Σₖ w[t, k]·vₖ[t, :] + residual

The weights w are fitted anew for each row t, with its modes as the samples. That gives Eve what sets them: each
packet's time, gain and phase, and the speed. It finds memory that random phases hide from fixed coefficients.
"""

import numpy as np

from proto.arrays import Floats
from proto.entropy.code_length import residual_code
from proto.entropy.knowledge import EveKnowledge, Prediction, SideInformation
from proto.entropy.least_squares import ROWS_PER_COLUMN, SIGNIFICANCE, fit_each, studentized
from proto.entropy.regressors import MAX_LAG
from proto.regression import shifted

_MIN_MODES = 4  # for two weights, and as many degrees of freedom left
_SPARE_MODES = 8  # degrees of freedom that a row keeps, if it has more than two weights
_TESTED_LAGS = 3  # a band-limited channel correlates with one of its last three rows, wherever its zeros lie


def row_subspace(knowledge: EveKnowledge) -> Prediction | None:
    """It applies only if the rows lie significantly along some of the vectors v."""
    values = knowledge.values
    rows, modes = values.shape
    if modes < _MIN_MODES or rows < ROWS_PER_COLUMN * modes:
        return None
    centred = values - values.mean(axis=0)
    decorrelator = _decorrelator(centred)
    target = centred[knowledge.keyed] @ decorrelator
    vectors = _spanning_vectors(knowledge, centred, decorrelator, target)
    if not vectors:
        return None
    weights_per_row = min(len(vectors), modes // 2, max(2, modes - _SPARE_MODES))
    regressors = np.stack(vectors[:weights_per_row], axis=1)
    sigma = target.std(axis=0) + 1e-9
    for _ in range(2):  # the second fit weights each mode by its residuals in the first
        residuals, leverage = fit_each(regressors / sigma, target / sigma)
        residuals = studentized(residuals, leverage) * sigma
        sigma = np.sqrt(np.mean(residuals**2, axis=0)) + 1e-9
    return residual_code(knowledge, residuals, float(leverage.sum()), modes - weights_per_row)


def _decorrelator(centred: Floats) -> Floats:
    """The matrix (modes, modes) that leaves of each mode what the earlier modes do not predict.

    It is triangular with a unit diagonal, so it preserves entropy.
    """
    covariance = centred.T @ centred / len(centred)
    ridge = 1e-6 * np.diag(np.diag(covariance) + 1e-6)
    whitener = np.linalg.inv(np.linalg.cholesky(covariance + ridge)).T
    return np.asarray(whitener / np.diag(whitener))


def _spanning_vectors(
    knowledge: EveKnowledge, centred: Floats, decorrelator: Floats, target: Floats
) -> list[Floats]:
    """The vectors v that are worth a weight, each (keyed rows, modes): side information, mean channel, past rows."""
    keyed, modes = knowledge.keyed, target.shape[1]
    vectors = []
    for series in knowledge.side_information:
        components = [each[keyed] @ decorrelator for each in series.components]
        if _lies_along(components, target):
            vectors += components

    if knowledge.keeps_gain:  # a change of gain moves a row along the mean channel
        mean_channel = np.broadcast_to(
            (knowledge.values.mean(axis=0) - knowledge.origin) @ decorrelator, target.shape
        )
        if _lies_along([mean_channel], target):
            vectors.append(mean_channel)

    # Weights on the past are fitted to each row only if gain, phase or speed can vary by row. Eve is granted those.
    is_complex = knowledge.own.quadrature is not None
    rows_follow_speed = np.ptp(knowledge.lengths) > 0
    if knowledge.keeps_gain or is_complex or rows_follow_speed:
        own = [each @ decorrelator for each in SideInformation(centred, knowledge.own.quadrature).components]
        order = min(MAX_LAG, modes // 2 // len(own))
        by_lag = [[shifted(each, lag)[keyed] for each in own] for lag in range(1, order + 1)]
        # A long filter predicts band-limited rows even where only the nearest correlate, so all lags are then taken.
        if any(_lies_along(components, target) for components in by_lag[:_TESTED_LAGS]):
            for components in by_lag:
                vectors += components
    return vectors


def _lies_along(vectors: list[Floats], target: Floats) -> bool:
    """Whether the rows of `target` (rows, modes) lie significantly along the same rows of the `vectors`.

    The statistic is the sum of their squared cosines. By chance, each has a mean of 1/modes and a variance of about
    2/modes².
    """
    rows, modes = target.shape
    sigma = target.std(axis=0) + 1e-9
    unit = target / sigma
    unit /= np.linalg.norm(unit, axis=1, keepdims=True) + 1e-12
    excess = np.zeros(rows)
    for vector in vectors:
        scaled = vector / sigma
        squared_norm = np.vecdot(scaled, scaled)
        excess += (np.vecdot(scaled, unit) ** 2 - squared_norm / modes) / (squared_norm + 1e-12)
    return bool(excess.sum() > SIGNIFICANCE * np.sqrt(2 * len(vectors) * rows) / modes)
