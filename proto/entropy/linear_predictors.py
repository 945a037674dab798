"""Four predictors by linear regression. Each fits, for value x[t, m] in row t and mode m, in two stages:

    x[t, m] = Σₖ a[m, k]·rₖ[t, m] + e[t, m]                         the mode's own regressors r
    e[t, m] = Σⱼ b[m, j]·c[t, j] + Σₙ d[m, n]·e[t, n] + residual    columns c that all modes share, and modes n < m

They differ in r, in c, and in the rows that they are fitted to. `code_length` codes the residuals.
"""

from dataclasses import replace

import numpy as np

from proto.arrays import Floats
from proto.entropy.code_length import LN2, MANY_MODES, independent_code, residual_code, saved_nats
from proto.entropy.knowledge import EveKnowledge, Prediction
from proto.entropy.least_squares import (
    ROWS_PER_COLUMN,
    SIGNIFICANCE,
    explained_nats,
    fit_across_modes,
    fit_by_mode,
    studentized,
)
from proto.entropy.regressors import mode_regressors, needs_lags, row_weights
from proto.regression import shifted

_MAX_PAST_COLUMNS = 256  # of the vector autoregression, whose work grows as their square
_ROWS_PER_PAST_COLUMN = 4
_MAX_FITTED_SHARE = 0.5  # parameters per value, beyond which a standard error is widened no further


def linear(knowledge: EveKnowledge) -> Prediction:
    """An autoregression with exogenous inputs (ARX), fitted to the recent past and the block together.

    Each mode is predicted from its own past and the side information, and then from the extra regressors, all of the
    last row, and the earlier modes of its own row.
    """
    return _two_stage_code(knowledge, mode_regressors(knowledge), [shifted(knowledge.values, 1)])


def cross_channel(knowledge: EveKnowledge) -> Prediction | None:
    """A regression on the extra regressors (other parts, or Eve's soundings) and the row's earlier modes alone.

    They may give some linear combination of the modes almost exactly. `linear` blurs that with the estimation error of
    its first stage. Where that stage has no lags, this predictor would add nothing.
    """
    if knowledge.extra_regressors is None or not needs_lags(knowledge):
        return None
    return _two_stage_code(knowledge, [], [])


def vector_autoregression(knowledge: EveKnowledge) -> Prediction | None:
    """Each mode from the past rows of all modes, for paths whose Doppler shift depends on their delay.

    The order is the highest that the rows allow. It applies only if the lags beyond the first are significant.
    """
    values = knowledge.values
    rows, modes = values.shape
    spare_columns = rows // ROWS_PER_COLUMN - modes
    if knowledge.extra_regressors is not None:
        spare_columns -= knowledge.extra_regressors.shape[1]
    order = min(_MAX_PAST_COLUMNS, spare_columns, rows // _ROWS_PER_PAST_COLUMN) // modes
    if modes < 2 or order < 2:
        return None
    weights = row_weights(knowledge)
    past = [shifted(values, lag) for lag in range(1, order + 1)]
    columns = np.hstack([np.ones((rows, 1)), *past])
    nats_per_row = explained_nats(columns * weights, values * weights, known=1 + modes).sum()
    # By chance, twice the total is a centred χ² with (order − 1)·modes² degrees of freedom.
    standard_error = np.sqrt((order - 1) / 2) * modes / (rows - columns.shape[1])
    if nats_per_row <= SIGNIFICANCE * standard_error:
        return None
    return _two_stage_code(knowledge, [], past + [series.values for series in knowledge.side_information])


def block_regression(knowledge: EveKnowledge) -> Prediction | None:
    """A small regression fitted to the keyed rows alone, for a channel whose statistics have just changed.

    Each mode is predicted from its last value and the side information, and then from the row's earlier modes. It
    applies only if it saves significantly over independent values.
    """
    keyed = knowledge.keyed
    values = knowledge.values[keyed]
    rows, modes = values.shape
    regressors = [np.ones_like(knowledge.values), *(shifted(each, 1) for each in knowledge.own.components)]
    for series in knowledge.side_information:
        regressors += series.components
    residuals, first_leverage = fit_by_mode([each[keyed] for each in regressors], values, np.ones((rows, 1)))
    residuals, second_leverage = fit_across_modes(np.zeros((rows, 0)), studentized(residuals, first_leverage))
    residuals = studentized(residuals, second_leverage)
    parameters = float(first_leverage.sum() + second_leverage.sum())

    # The modes' variances are fitted to the block too: one more parameter each, which saves half a nat by chance.
    variance = np.mean(knowledge.values**2, axis=0) + 1e-12
    nats, threshold = _saving_and_threshold(values, residuals, parameters + modes, variance)
    return residual_code(knowledge, residuals, parameters) if nats > threshold + modes / 2 else None


def independent_rows(knowledge: EveKnowledge) -> Prediction:
    """Each mode from the earlier modes of its own row, and from no other row. `worst_case` starts from this code."""
    return _two_stage_code(replace(knowledge, extra_regressors=None), [], [])


def _two_stage_code(knowledge: EveKnowledge, regressors: list[Floats], shared: list[Floats]) -> Prediction:
    """Fit both stages to all rows, past and block, by weighted least squares, and code the keyed ones.

    `regressors` are the r of the formula, and `shared` the c after the extra regressors. Each is (rows, modes).
    """
    values, keyed = knowledge.values, knowledge.keyed
    rows, modes = values.shape
    weights = row_weights(knowledge)
    residuals, first_leverage = fit_by_mode([np.ones_like(values), *regressors], values, weights)

    extra = np.zeros((rows, 0)) if knowledge.extra_regressors is None else knowledge.extra_regressors
    # A single mode has had its constant and its past in the first stage.
    columns = np.hstack([np.ones((rows, 1)), extra, *shared]) if modes > 1 else extra
    columns = columns[:, : max(0, rows // ROWS_PER_COLUMN - modes)]
    residuals, second_leverage = fit_across_modes(
        columns * weights, studentized(residuals, first_leverage) * weights
    )
    residuals = studentized(residuals, second_leverage) / weights
    leverage = first_leverage + second_leverage

    keyed_share = len(keyed) / rows
    variance = np.mean(values**2, axis=0) + 1e-12
    nats, threshold = _saving_and_threshold(values, residuals, float(leverage.sum()), variance)
    if nats < threshold and modes >= MANY_MODES:
        # No significant dependence. Rather than pay for all those parameters, code the values as independent, and
        # take off the block's share of the saving's upper confidence limit. The modes' variances were fitted to these
        # rows, which has already shortened that code by half a nat each.
        undetected_nats = max(0.0, nats) + threshold - modes / 2
        independent = independent_code(knowledge, variance)
        return replace(independent, bits=independent.bits - keyed_share * undetected_nats / LN2)
    # A fit to all rows shortens the block's code by wᵀu − q‖w‖²/2 nats. Here q is the block's share of the rows, u its
    # score in k parameters and w the score of all rows. The mean is qk/2 and the variance q(2 − q)k/2, so it varies
    # as half a χ² with q(2 − q)k degrees of freedom does. The keyed rows' leverage is qk.
    return residual_code(knowledge, residuals[keyed], float(leverage[keyed].sum()) * (2 - keyed_share))


def _saving_and_threshold(
    values: Floats, residuals: Floats, parameters: float, variance: Floats
) -> tuple[float, float]:
    """The nats that a fit saves over independent `values` of this `variance`, and the nats that would be significant.

    With k parameters, the saving on independent values has a variance of k/2, and more where k is a large share of
    the number of values.
    """
    nats, row_scales = saved_nats(values, residuals, variance)
    fitted_share = min(_MAX_FITTED_SHARE, parameters / values.size)
    return nats, SIGNIFICANCE * float(np.sqrt((parameters + row_scales) / 2 / (1 - fitted_share)))
