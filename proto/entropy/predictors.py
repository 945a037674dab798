"""The list of predictors. Each gives a code length for a block's symbols, and the shortest is taken as their entropy.

As with the estimators of NIST SP 800-90B, they take the same data, none calls another, and their savings are never
added. One that does not apply, or finds nothing significant, returns None. docs/auditing.md says for which
distributions each is exact.
"""

from collections.abc import Callable

from proto.entropy.knowledge import EveKnowledge, Prediction
from proto.entropy.linear_predictors import block_regression, cross_channel, linear, vector_autoregression
from proto.entropy.nonparametric import kernel_density, nearest_neighbours
from proto.entropy.row_subspace import row_subspace

Predictor = Callable[[EveKnowledge], Prediction | None]

# `linear` is first because it always applies.
PREDICTORS: tuple[Predictor, ...] = (
    linear,
    cross_channel,
    vector_autoregression,
    block_regression,
    row_subspace,
    nearest_neighbours,
    kernel_density,
)
