"""Corrections for soundings that hold less information than a Gaussian process with their covariance.

Each function in `SHARES` takes Alice's and Bob's shared modes (soundings, modes), and returns a factor from 0 to 1.
"""

import math

import numpy as np

from alice_bob.compare import ceiling
from proto.arrays import Floats, Ints

_STRETCH = 50  # soundings over which the channel's strength is taken not to change
_MIN_MODES = 3  # to tell a pattern across the modes from chance
_MAX_COMPARED = 1500
_DECORRELATED = 0.2  # the correlation in time under which two soundings are no longer neighbours
# By trial on tests/channels.py. Gaussian fading's powers are skewed, and come a little closer than chance.
_RETURN_DISTANCE = 0.7
# By trial too: Gaussian fading and the measured recordings give 0.8 to 1.4, and 16 to 300 steady paths 1.8 to 5.
_STEADY = 1.7


def _directions(values: Floats) -> Floats:
    return np.asarray(values / np.linalg.norm(values, axis=1, keepdims=True).clip(1e-150))


def _standardized(values: Floats) -> Floats:
    return np.asarray(values / values.std(axis=0).clip(1e-150))


def _bits_by_row(alice: Floats, bob: Floats) -> Floats:
    """The mutual information of two Gaussians that correlate as each pair of rows does."""
    correlation = np.sum(_directions(alice) * _directions(bob), axis=1).clip(0, 1 - 1e-11)
    return np.asarray(-np.log2(1 - correlation**2) / 2)


def while_moving(alice: Floats, bob: Floats) -> float:
    """For pauses, bursts and held values: the mean mutual information of pieces, over that of the whole.

    It is taken of the differences between soundings. A piece is a stretch of one mode, or all modes of one sounding.
    """
    ours, theirs = (_standardized(np.diff(side, axis=0)) for side in (alice, bob))
    stretches = np.array_split(np.arange(len(ours)), max(1, len(ours) // _STRETCH))
    by_stretch = np.mean([_bits_by_row(ours[rows].T, theirs[rows].T) for rows in stretches])
    shares = [by_stretch / max(_bits_by_row(ours.T, theirs.T).mean(), 1e-150)]
    if alice.shape[1] >= _MIN_MODES:
        together = _bits_by_row(ours.reshape(1, -1), theirs.reshape(1, -1))[0]
        shares.append(_bits_by_row(ours, theirs).mean() / max(together, 1e-150))
    return float(min(1, *shares))


def _nearest(values: Floats, places: Ints, min_lag: int) -> Floats:
    """For each row, 1 − its largest cosine with a row whose place is at least `min_lag` from its own."""
    unit = _directions(values).astype(np.float32)
    cosines = unit @ unit.T
    cosines[np.abs(places[:, None] - places) < min_lag] = -1
    return np.asarray(1 - cosines.max(axis=1))


def without_returns(alice: Floats, bob: Floats) -> float:
    """The share of soundings that come no closer to one at another time than chance allows.

    A radio on a rail or a desk, or a channel that repeats, fills many modes that are functions of a few. Chance
    is how close the closest 2% come once each mode is shuffled on its own.
    """
    if alice.shape[1] < _MIN_MODES:
        return 1.0
    decorrelated = np.flatnonzero(ceiling.autocorrelation([alice, bob]) < _DECORRELATED)
    min_lag = int(decorrelated[0]) if len(decorrelated) else len(alice)
    values = (_standardized(alice) + _standardized(bob)) * np.sqrt(ceiling.memoryless_bits([alice, bob]))
    rng = np.random.default_rng(0)
    places = rng.permutation(len(values))[:_MAX_COMPARED]
    by_chance = np.quantile(_nearest(rng.permuted(values[places], axis=0), places, min_lag), 0.02)
    return float(np.mean(_nearest(values[places], places, min_lag) >= _RETURN_DISTANCE * by_chance))


def unless_steady(alice: Floats, bob: Floats) -> float:
    """0 if the paths keep their gains and Doppler shifts, so that the channel never decorrelates; otherwise 1.

    Far apart in time, the modes of a fading channel correlate with themselves by chance, each on its own.
    Steady paths make them do so together.
    """
    rows, count = alice.shape
    if count < _MIN_MODES:
        return 1.0
    changes = _directions(_standardized(np.diff(_standardized(alice) + _standardized(bob), axis=0)))
    spectra = np.abs(np.fft.rfft(changes - changes.mean(axis=0), 2 * rows, axis=0)) ** 2
    far = np.fft.irfft(spectra, axis=0)[rows // 10 : rows // 2]
    together, alone = np.sum(far.sum(axis=1) ** 2), np.sum(far**2)
    # A ratio of two mean squares scatters by about sqrt(2 / lags); allow a short recording six times that.
    is_fading = together <= alone * max(_STEADY, 1 + 6 * math.sqrt(2 / len(far)))
    return 1.0 if is_fading else 0.0


SHARES = (while_moving, without_returns, unless_steady)
