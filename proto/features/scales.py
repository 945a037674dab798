"""A heteroscedastic error model, which both Eve's predictors and Bob's belief use.

    log variance = regressors · coefficients

The coefficients are fitted by Fisher scoring under Student's t. The standardized error's distribution is a mixture of
zero-mean Gaussians, whose weights are fitted by expectation-maximization.
"""

import numpy as np

from proto.arrays import Array, Floats

_ROUNDS = 5
_DEGREES_OF_FREEDOM = 6.0  # of Student's t, so that one outlier does not decide the fit
_FITTED_VALUES = 6000  # then each coefficient is known to about 2%


def fit_log_variance(squares: Floats, regressors: Array, shrink: float = 0.0) -> Floats:
    """The coefficients for errors with these `squares` (values,). `regressors` is (values, n), with ones first.

    `shrink` is the weight of a ridge prior toward zero coefficients, relative to that of all the values.
    """
    step = len(squares) // _FITTED_VALUES
    if step % 2 == 0:  # an odd step visits every mode
        step += 1
    squares, regressors = squares[::step], regressors[::step].astype(float)
    prior = np.diag(shrink * len(regressors) * regressors.var(axis=0) + 1e-3)
    inverse = np.linalg.inv(regressors.T @ regressors + prior)
    coefficients = np.zeros(regressors.shape[1])
    coefficients[0] = np.log(np.mean(np.sqrt(squares)) ** 2 + 1e-30)
    for _ in range(_ROUNDS):  # Fisher scoring
        ratios = squares / variances(regressors, coefficients)
        scores = ((_DEGREES_OF_FREEDOM + 1) * ratios / (_DEGREES_OF_FREEDOM + ratios) - 1) * (
            1 + 3 / _DEGREES_OF_FREEDOM
        )
        coefficients += inverse @ (scores @ regressors - prior @ coefficients)
    return coefficients


def variances(regressors: Array, coefficients: Floats) -> Floats:
    """The fitted variance of each value."""
    return np.asarray(np.exp((regressors @ coefficients.astype(regressors.dtype)).clip(-40, 40)), dtype=float)


def mixture_weights(likelihoods: Floats, rounds: int = 25) -> Floats:
    """The maximum-likelihood weights of a mixture, from its components' `likelihoods` (components, values)."""
    weights = np.full(len(likelihoods), 1 / len(likelihoods))
    for _ in range(rounds):  # expectation-maximization
        weights = (weights * (likelihoods @ (1 / (weights @ likelihoods))) / likelihoods.shape[1]).clip(1e-9)
    return np.asarray(weights / weights.sum())
