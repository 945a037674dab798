"""The check for a channel with few degrees of freedom that still fills many modes.

A radio that moves about a small part of a fixed room gives soundings on a curved surface. No predictor sees that
until the surface is sampled as finely as the noise, but the distances between rows show its dimension long before.
"""

import numpy as np
from scipy.special import digamma, gammaln

from proto.arrays import Floats, Rows
from proto.features.model import Model
from proto.health.check import Block

_CLEAR_NOISE = 0.15  # of a mode's variance; noisier modes would blur the distances
_FEWEST_MODES = 3
_FEWEST_ROWS = 40
_PROBES = 96  # rows of the block whose neighbours are measured
_APART = 4  # rows closer than this in time may be alike through memory, which other checks charge
_RANKS = (1, 2, 4, 8, 16, 32)
_OUTER = 3  # a dimension is read between the neighbours at one rank and at this multiple of it
# Among so few rows, independent modes show fewer dimensions than they have, but more than these.
_MOST_DIMENSIONS, _MOST_SHARE = 7.0, 0.6
_STANDARD_ERRORS = 2.5


def surface_shortfall(model: Model, block: Block, past: Rows, values: Floats) -> float:
    """The bits by which the model overstates what the sides share, if rows lie on a surface of few dimensions."""
    noise = ((1 - model.correlation[block.modes]) / block.scale**2).clip(1e-9, 1)
    clear, kept = noise < _CLEAR_NOISE, block.cut(values)
    pool = np.concatenate([block.alike(past), kept])[:, clear]
    if clear.sum() < _FEWEST_MODES or len(pool) < _FEWEST_ROWS:
        return 0.0
    others = len(pool) - 2 * _APART + 1
    nearest = _nearest(pool, len(kept), min(_OUTER * _RANKS[-1], others // 4))

    # The finest scale that is clear of the squared distance that noise alone gives.
    floor = 2 * noise[clear].sum()
    ranks = (rank for rank in _RANKS if _OUTER * rank <= nearest.shape[1])
    rank = next((rank for rank in ranks if np.median(nearest[:, rank - 1]) > 2 * floor), None)
    if rank is None:
        return 0.0
    squares = nearest[:, [rank - 1, _OUTER * rank - 1]]

    # Judged with the noise left in, which can only add dimensions.
    error = ((_OUTER - 1) * len(squares)) ** -0.5
    highest = _dimension(squares.clip(floor / 4), rank) * (1 + _STANDARD_ERRORS * error)
    if highest > min(_MOST_DIMENSIONS, _MOST_SHARE * clear.sum()):
        return 0.0
    squares = (squares - floor).clip(floor / 4)
    dimension = _dimension(squares, rank)
    # Kozachenko and Leonenko's entropy: a ball out to the neighbour at `rank` holds that share of the rows.
    ball = dimension / 2 * np.log(np.pi * squares[:, 0]).mean() - gammaln(dimension / 2 + 1)
    entropy = np.log(others) - digamma(rank) + ball
    # Both sides read a position on the surface, with the precision of all modes together.
    shared = entropy - dimension / 2 * np.log(4 * np.pi * np.e / np.mean(1 / noise[clear]))
    believed = -np.log1p(-((1 - noise) ** 2)).sum() / 2
    return float(len(kept) * max(0.0, believed - max(0.0, shared)) / np.log(2))


def _nearest(pool: Floats, rows: int, count: int) -> Floats:
    """Squared distances from some of the last `rows` to their nearest others, in order, shape (probes, count)."""
    probes = np.linspace(len(pool) - rows, len(pool) - 1, min(rows, _PROBES)).astype(np.int64)
    energy = np.einsum("nk,nk->n", pool, pool)
    squares = -2 * pool[probes] @ pool.T
    squares += energy
    around = (probes[:, None] + np.arange(1 - _APART, _APART)).clip(0, len(pool) - 1)
    np.put_along_axis(squares, around, np.inf, axis=1)
    squares.partition(count, axis=1)
    return np.asarray(np.sort(squares[:, :count], axis=1) + energy[probes, None])


def _dimension(squares: Floats, rank: int) -> float:
    """Levina and Bickel's estimate, from squared distances to the neighbours at `rank` and at its multiple."""
    growth = np.log(squares[:, 1] / squares[:, 0]).mean() / 2
    return float((digamma(_OUTER * rank) - digamma(rank)) / max(growth, 1e-3))
