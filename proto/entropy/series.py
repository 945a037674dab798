"""Soundings that were made on several channels or antennas in turn. Eve knows which was used for each.

Each channel is a series with a mean and a past of its own, and the series may also share a fade. So the rows are put in
order of their series, each less its series' mean, and the rows that came just before in time are side information.
Only the first few rows of a series have lags that reach into another series.
"""

from dataclasses import replace

import numpy as np

from proto.arrays import Floats, Ints
from proto.entropy.knowledge import EveKnowledge, SideInformation
from proto.regression import shifted

_EARLIER_ROWS = (1, 2, 3)


def in_series_order(knowledge: EveKnowledge) -> EveKnowledge:
    """The same block, arranged so that a predictor's lags reach back within a series. Its true entropy is the same."""
    if knowledge.series is None:
        return knowledge
    order = np.argsort(knowledge.series, kind="stable")
    means = _series_means(knowledge.values, knowledge.series)
    own = SideInformation(knowledge.values - means, knowledge.own.quadrature)
    earlier = [SideInformation(shifted(own.values, lag), is_own_past=True) for lag in _EARLIER_ROWS]
    keyed = np.argsort(order)[knowledge.keyed]
    cells = np.argsort(keyed)

    def ordered(rows: Floats | None) -> Floats | None:
        return None if rows is None else rows[order]

    own, *others = (
        replace(each, values=each.values[order], quadrature=ordered(each.quadrature))
        for each in (own, *knowledge.side_information, *earlier)
    )
    intervals = np.abs(np.diff(knowledge.times[order], prepend=knowledge.times[0] - 1))
    return replace(
        knowledge,
        own=own,
        keyed=keyed[cells],
        cell_low=(knowledge.cell_low - means[knowledge.keyed])[cells],
        cell_high=(knowledge.cell_high - means[knowledge.keyed])[cells],
        times=np.cumsum(intervals / np.median(intervals)),
        lengths=knowledge.lengths[order],
        side_information=tuple(others),
        extra_regressors=ordered(knowledge.extra_regressors),
        inverse_power=ordered(knowledge.inverse_power),
        series=None,
    )


def _series_means(values: Floats, series: Ints) -> Floats:
    """For each row, the mean of its series."""
    _, index, counts = np.unique(series, return_inverse=True, return_counts=True)
    sums = np.zeros((len(counts), values.shape[1]))
    np.add.at(sums, index, values)
    return np.asarray((sums / counts[:, None])[index])
