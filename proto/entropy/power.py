"""What is told of the power in Alice's tones, which no phase or timing error changes.

Power is a function of the sounding, so whatever is told of it is told of the sounding too.
"""

import numpy as np

from proto.arrays import Floats
from proto.entropy.least_squares import explained_nats
from proto.entropy.predictors import SURE
from proto.entropy.side_information import RowLayout
from proto.features.components import centred, shapes_of, strongest_columns
from proto.features.normalization import TINY
from proto.regression import shifted

_ROWS_PER_MODE = 12
_MOST_LAGS = 8


def power_nats(layout: RowLayout, columns: Floats) -> Floats:
    """What `columns`, one row for each of Alice's, tell of each mode of her power, in nats a row."""
    target = _power_modes(layout)
    # Her own past comes first, or a drift that both have would count.
    known = [np.ones((len(target), 1)), shifted(target, 1), shifted(target, 2)]
    if (
        not layout.model.normalization.is_complex
    ):  # what is told of the values themselves, the forecasters find
        known.append(
            strongest_columns(
                layout.model.normalization.vectors(layout.soundings[layout.middles]), target.shape[1]
            )
        )
    return _beyond_chance(np.hstack(known), columns, target)


def remembered_nats(layout: RowLayout) -> float:
    """What the past power tells of a row. A form that shifts each sounding in delay hides that from the forecasters."""
    target = _power_modes(layout)
    order = min(_MOST_LAGS, len(target) // 3 // target.shape[1])
    past = np.hstack([target[:, :0], *(shifted(target, lag) for lag in range(1, order + 1))])
    return float(_beyond_chance(np.ones((len(target), 1)), past, target).sum())


def _power_modes(layout: RowLayout) -> Floats:
    """Of each row's middle sounding. For real values, their squares stand in."""
    soundings, normalization = layout.soundings[layout.middles], layout.model.normalization
    if normalization.is_complex:
        power = shapes_of(soundings / (np.abs(soundings).max() + TINY))
    else:
        power = centred(normalization.vectors(soundings)) ** 2
    return strongest_columns(power, min(layout.basis.shape[1], len(soundings) // _ROWS_PER_MODE))


def _beyond_chance(known: Floats, columns: Floats, target: Floats) -> Floats:
    spare = len(target) - known.shape[1] - columns.shape[1] - target.shape[1]
    if spare < max(8, len(target) // 4):
        return np.zeros(1)
    nats = explained_nats(np.hstack([known, columns]), target, known.shape[1])
    error = np.sqrt(columns.shape[1] * target.shape[1] / 2) / spare
    return np.asarray(nats * (nats.sum() > 2 * SURE * error))  # twice, as power has long tails
