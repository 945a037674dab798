"""Gaussian mutual information between some regressors and the power |h|² in Alice's tones.

No phase or timing error changes the power, so a dependence shows in it even where the complex values seem independent.
Power is a function of the sounding, so by the data-processing inequality the sounding is revealed at least as much.
The *power modes* are the leading principal components of the tones' powers.
"""

import numpy as np

from proto.arrays import Floats
from proto.entropy.least_squares import SIGNIFICANCE, explained_nats
from proto.entropy.side_information import RowLayout
from proto.features.components import centred, shapes_of, strongest_columns
from proto.features.normalization import TINY
from proto.regression import shifted

_ROWS_PER_POWER_MODE = 12
_MAX_LAG = 8  # rows
_ROWS_PER_PAST_COLUMN = 3
_MIN_FREEDOM = 8  # residual degrees of freedom for a test, which must also be a quarter of the rows
_POWER_SIGNIFICANCE = 2 * SIGNIFICANCE  # standard errors; twice the usual, as power has long tails


def power_information_nats(layout: RowLayout, columns: Floats) -> Floats:
    """What `columns` (rows, columns) reveal of each power mode, in nats a row. Zeros unless it is significant."""
    target = _power_modes(layout)
    normalization = layout.model.normalization
    # It is conditioned on Alice's last two rows, or a slow drift that both series have would count.
    known = [np.ones((len(target), 1)), shifted(target, 1), shifted(target, 2)]
    if not normalization.is_complex:  # and on real values themselves, whose dependence the predictors find
        vectors = normalization.vectors(layout.soundings[layout.middles])
        known.append(strongest_columns(vectors, target.shape[1]))
    return _significant_nats(np.hstack(known), columns, target)


def past_power_nats(layout: RowLayout) -> float:
    """What the power modes of the last rows reveal of a row's, in nats a row. Zero unless it is significant."""
    target = _power_modes(layout)
    rows, modes = target.shape
    order = min(_MAX_LAG, rows // _ROWS_PER_PAST_COLUMN // modes)
    if order == 0:
        return 0.0
    past = np.hstack([shifted(target, lag) for lag in range(1, order + 1)])
    return float(_significant_nats(np.ones((rows, 1)), past, target).sum())


def _power_modes(layout: RowLayout) -> Floats:
    """Of each row's middle sounding, shape (rows, power modes). For real values, their squared deviations stand in."""
    soundings, normalization = layout.soundings[layout.middles], layout.model.normalization
    if normalization.is_complex:
        power = shapes_of(soundings / (np.abs(soundings).max() + TINY))
    else:
        power = centred(normalization.vectors(soundings)) ** 2
    return strongest_columns(power, min(layout.basis.shape[1], len(soundings) // _ROWS_PER_POWER_MODE))


def _significant_nats(known: Floats, columns: Floats, target: Floats) -> Floats:
    """The information in `columns` about each mode of `target`, given the `known` columns, in nats a row.

    It is all zeros if the sum is not significant, and a single zero if the rows are too few to tell.
    """
    rows, modes = target.shape
    freedom = rows - known.shape[1] - columns.shape[1] - modes
    if freedom < max(_MIN_FREEDOM, rows // 4):
        return np.zeros(1)
    nats = explained_nats(np.hstack([known, columns]), target, known.shape[1])
    standard_error = np.sqrt(columns.shape[1] * modes / 2) / freedom
    return nats if nats.sum() > _POWER_SIGNIFICANCE * standard_error else np.zeros_like(nats)
