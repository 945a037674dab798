"""The paper's channel evidence G: how likely each of Alice's cells is, given what Bob has."""

import numpy as np
from scipy.special import ndtr

from proto.arrays import Floats

_MIN_PROBABILITY = 1e-12  # no cell is impossible, so that the checks can still overrule a wild value
_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(32)


def soft_evidence(mean: Floats, sigma: Floats, edges: Floats) -> Floats:
    """P(cell | Bob's value), (values, cells), for beliefs N(mean, sigma²) of shape (values,)."""
    below = ndtr((edges[1:-1] - mean[:, None]) / sigma[:, None])
    return np.asarray(np.diff(below, axis=1, prepend=0, append=1).clip(_MIN_PROBABILITY))


def hard_evidence(mean: Floats, sigma: Floats, edges: Floats) -> Floats:
    """P(cell | Bob's cell), (values, cells), when he quantizes his own standardized value as Alice does."""
    sigmas, which = np.unique(sigma, return_inverse=True)
    correlation = np.sqrt((1 - sigmas**2).clip(1e-18))
    bob_cells = edges[1:-1].searchsorted(mean / correlation[which], side="right")
    joint = joint_cells(correlation, edges).clip(_MIN_PROBABILITY)
    return np.asarray((joint / joint.sum(axis=2, keepdims=True))[which, bob_cells])


def joint_cells(correlation: Floats, edges: Floats) -> Floats:
    """P(cell, cell) of two standard Gaussians, (correlations, cells, cells), by Plackett's integral."""
    h, k = edges[1:-1, None], edges[1:-1]
    below = np.tile(np.outer(ndtr(edges), ndtr(edges)), (len(correlation), 1, 1))
    half = np.arcsin(correlation)[:, None] / 2
    sine = np.sin(half * (_NODES + 1))[..., None, None]
    integrand = np.exp(-((h - k) ** 2) / (2 * (1 - sine**2)) - h * k / (1 + sine)) / (2 * np.pi)
    below[:, 1:-1, 1:-1] += np.einsum("cn,cnij->cij", half * _WEIGHTS, integrand)
    return np.asarray(np.diff(np.diff(below, axis=1), axis=2))
