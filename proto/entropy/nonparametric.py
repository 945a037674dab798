"""Two predictors for dependence that is not linear: nearest-neighbour regression, and a conditional kernel density.

nearest_neighbours  x[t, m] = a + b·(mode m of the nearest earlier row) + c·(its mean over the nearest few) + residual
kernel_density      p(x[t] | context) = the mean of K(x[t] − x[u]) over the rows u ≠ t of most similar context
"""

import numpy as np
from scipy.special import ndtr

from proto.arrays import Floats, Ints
from proto.entropy.code_length import LN2, residual_code
from proto.entropy.knowledge import EveKnowledge, Prediction
from proto.entropy.least_squares import fit_by_mode, studentized
from proto.entropy.neighbours import neighbour_estimates
from proto.entropy.regressors import FEW_MODES
from proto.features.scales import mixture_weights
from proto.regression import shifted

_MIN_NEIGHBOUR_ROWS = 12  # with fewer, no fit could be significant
_TRIAL_ROWS = 200  # enough to show a curve; the search is costly, so it is tried on these first
_MIN_EXPLAINED = 0.1  # of some mode's variance, that the neighbours must explain beyond chance
_MIN_DENSITY_ROWS = 40
_MAX_SIDE_CONTEXTS = 3  # series of side information that serve as contexts
# The rows that an estimate uses, and its kernel's standard deviation over the mode's.
_KERNELS = ((16, 0.01), (16, 0.04), (128, 0.001), (128, 0.1))


def nearest_neighbours(knowledge: EveKnowledge) -> Prediction | None:
    """Predict a row's later modes from the earlier rows that are nearest to it in its leading modes.

    It applies only if the values lie near a curve or a surface, so that this explains a good part of some mode.
    """
    values, keyed = knowledge.values, knowledge.keyed
    if values.shape[1] < 2 or len(keyed) < _MIN_NEIGHBOUR_ROWS:
        return None
    if len(keyed) > _TRIAL_ROWS and _neighbour_fit(values, keyed[-_TRIAL_ROWS:]) is None:
        return None
    fit = _neighbour_fit(values, keyed)
    return None if fit is None else residual_code(knowledge, *fit)


def _neighbour_fit(values: Floats, rows: Ints) -> tuple[Floats, float] | None:
    """The studentized residuals of these `rows` and the number of parameters, or None if too little is explained."""
    estimates = neighbour_estimates(values[: rows[-1] + 1], int(rows[0]))[rows - rows[0]]
    regressors = [np.ones(estimates.shape[:2]), estimates[:, :, 0], estimates[:, :, 1]]
    residuals, leverage = fit_by_mode(regressors, values[rows], np.ones((len(rows), 1)))
    residuals = studentized(residuals, leverage)
    chance_share = 2 / np.sqrt(len(rows))
    needed_variance = (1 - _MIN_EXPLAINED - chance_share) * values[rows].var(axis=0)
    if np.any(np.mean(residuals**2, axis=0) < needed_variance):
        return residuals, float(leverage.sum())
    return None


def kernel_density(knowledge: EveKnowledge) -> Prediction | None:
    """For a few modes, a distribution of any shape, such as that of a radio with a few discrete readings.

    A context is the mode's last value, or its side information. Each mode is coded by the maximum-likelihood mixture of
    one Gaussian and of a leave-one-out density estimate for each context and each of `_KERNELS`.
    """
    values = knowledge.values
    rows, modes = values.shape
    if modes > FEW_MODES or rows < _MIN_DENSITY_ROWS:
        return None
    contexts = [
        shifted(values, 1),
        *(each.values for each in knowledge.side_information[:_MAX_SIDE_CONTEXTS]),
    ]
    # Ties are broken at random, or the rows of equal context would be a row's own neighbours in time.
    shuffle = np.random.default_rng(0).permutation(rows)
    bits = parameters = 0.0
    for mode, column in enumerate(values.T):
        low, high = knowledge.cell_low[:, mode, None], knowledge.cell_high[:, mode, None]
        sigma = column.std() + 1e-9
        probabilities = [np.diff(ndtr((np.hstack([low, high]) - column.mean()) / sigma))[:, 0]]
        for context in contexts:
            by_context = shuffle[np.argsort(context[shuffle, mode], kind="stable")]
            ranks = np.argsort(by_context)[knowledge.keyed]
            for count, width in _KERNELS:
                samples = column[by_context[_nearby_ranks(ranks, count, rows)]]
                probabilities.append(_kernel_probability(low - samples, high - samples, width * sigma))
        likelihoods = np.stack(probabilities) + 1e-9
        bits -= np.log2(mixture_weights(likelihoods) @ likelihoods).sum()
        parameters += len(probabilities) - 1
    variance = np.broadcast_to(values.var(axis=0), knowledge.cell_low.shape)
    return Prediction(bits + parameters / 2 / LN2, parameters, variance)


def _nearby_ranks(ranks: Ints, count: int, rows: int) -> Ints:
    """For each rank, the `count` ranks around it within 0 to rows − 1, itself left out: shape (ranks, count)."""
    count = min(count, rows - 1)
    window = (ranks - count // 2).clip(0, rows - 1 - count)[:, None] + np.arange(count)
    return np.asarray(np.where(window >= ranks[:, None], window + 1, window))


def _kernel_probability(low: Floats, high: Floats, sigma: float) -> Floats:
    """The probability of each cell under uniform kernels of standard deviation `sigma`, one on each sample.

    `low` and `high` (cells, samples) are the cell's edges less each sample.
    """
    half_width = np.sqrt(3) * sigma
    overlap = high.clip(-half_width, half_width) - low.clip(-half_width, half_width)
    return np.asarray(np.mean(overlap, axis=1) / (2 * half_width))
