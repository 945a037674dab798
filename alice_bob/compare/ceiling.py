"""An estimate of I(Alice; Bob | Eve) that errs low: the most key that two recordings hold, whatever quantizes them.

The soundings are taken for a Gaussian process. In each mode the information rate is
½·log₂(var(a | Alice's past) · var(b | Bob's past) / det cov(a, b | both pasts)), all given Eve's values, from
autoregressions. `structure` corrects for the ways in which the soundings are not Gaussian.

The predictors of a quantizer's bits miss much that is nonlinear, and a search for the best parameters would exploit
that. So no baseline keeps more than this ceiling.
"""

import math

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from proto.arrays import Floats, Ints, Soundings
from proto.features.components import eigenpairs

_MAX_MODES = 256
_MAX_LAGS, _ROWS_PER_LAG = 64, 50  # of one mode's own past
_MAX_VECTOR_REGRESSORS, _ROWS_PER_REGRESSOR = (
    384,
    6,
)  # values of one side's past that predict all the modes at once
_EVE_MODES, _EVE_LAGS = 32, 2  # her strongest modes, and her soundings on either side of Alice's
_MEMORY_LAGS = 15
_SKIRTS = 1e-3  # −30 dB; by trial on Clarke's spectrum at 20 to 60 dB, where −40 dB can pass capacity


def modes_of(sides: list[Floats]) -> list[Floats]:
    """Each side (soundings, columns) along the directions in which Alice and Bob vary together most."""
    sides = [side - side.mean(axis=0) for side in sides]
    cross_covariance = sides[0].T @ sides[1]
    directions = eigenpairs(cross_covariance + cross_covariance.T)[1][:, :_MAX_MODES]
    return [side @ directions for side in sides]


def _past(values: Floats, lags: int) -> Floats:
    """For each row from `lags` on, the rows before it, side by side."""
    return sliding_window_view(values[:-1], lags, axis=0).reshape(len(values) - lags, -1)


def _around(series: Floats) -> Floats:
    return sliding_window_view(np.pad(series, _EVE_LAGS), 2 * _EVE_LAGS + 1)


def _rate_bits(
    alice: Floats, bob: Floats, lags: int, past_modes: int, eve_regressors: list[Floats]
) -> Floats:
    """Bits per sounding in each mode: h(a | Alice's past) + h(b | Bob's) − h(a, b | both), all given Eve's values.

    A past is `lags` soundings of the first `past_modes` modes.
    """
    pasts = [_past(side[:, :past_modes], lags) for side in (alice, bob)]
    values = np.hstack([alice[lags:], bob[lags:], *pasts, *(each[lags:] for each in eve_regressors)])
    gram = values.T @ values
    gram += np.diag(1e-11 * gram.diagonal() + 1e-100)
    modes, width = alice.shape[1], lags * past_modes
    now, alice_past, bob_past, eves = np.split(np.arange(len(gram)), np.cumsum([2 * modes, width, width]))

    def conditional_covariance(*given: Ints) -> Floats:
        known = np.concatenate([*given, eves])
        cross = gram[np.ix_(known, now)]
        residual = gram[np.ix_(now, now)] - cross.T @ np.linalg.solve(gram[np.ix_(known, known)], cross)
        return np.asarray(residual / max(len(values) - len(known), 1))

    alice_variance = conditional_covariance(alice_past).diagonal()[:modes]
    bob_variance = conditional_covariance(bob_past).diagonal()[modes:]
    both = conditional_covariance(alice_past, bob_past)
    joint = both.diagonal()[:modes] * both.diagonal()[modes:] - both.diagonal(modes) ** 2
    return np.asarray(
        np.log2(np.abs(alice_variance * bob_variance).clip(1e-250) / np.abs(joint).clip(1e-250)) / 2
    )


def _chance_bits(modes: Floats) -> float:
    """Twice the spurious information that the best direction through pure noise shows in one mode."""
    rows, count = modes.shape
    return float(2 * max(count, 4) / rows / math.log(2))


def memoryless_bits(modes: list[Floats]) -> Floats:
    """Bits per sounding in each mode, −½·log₂(1 − ρ²), if the soundings were independent and Eve had none."""
    alice, bob = modes[:2]
    scale = np.linalg.norm(alice, axis=0) * np.linalg.norm(bob, axis=0)
    # A mode that is only the rounding error of the others holds nothing.
    nonzero = scale > 1e-20 * scale.max()
    correlation = np.divide(np.sum(alice * bob, axis=0), scale, out=np.zeros(len(scale)), where=nonzero)
    bits = -np.log2(1 - correlation.clip(0, 1 - 1e-11) ** 2) / 2
    return np.asarray(np.where(bits > _chance_bits(alice), bits, 0))


def linear_bits(modes: list[Floats]) -> float:
    """Bits per sounding of values that are linear in the channel. Any sides after Bob's are Eve's.

    Each mode is predicted from its own long past, and from the short past of all modes. The lower rate counts.
    """
    bits = memoryless_bits(modes)
    shared = np.flatnonzero(bits)
    if not len(shared):
        return 0.0
    alice, bob, *eves = modes
    lags = min(_MAX_LAGS, max(1, len(alice) // _ROWS_PER_LAG))
    for mode in shared:
        eve_regressors = [_around(eve[:, mode]) for eve in eves]
        scalar_bits = _rate_bits(alice[:, [mode]], bob[:, [mode]], lags, 1, eve_regressors)
        bits[mode] = min(bits[mode], scalar_bits[0])
        if eves:
            # A value is a magnitude and a sign of one bit, and Eve may know the magnitude alone.
            magnitudes = [np.abs(side[:, [mode]]) - np.abs(side[:, mode]).mean() for side in modes]
            magnitude_bits = _rate_bits(
                magnitudes[0], magnitudes[1], lags, 1, eve_regressors + magnitudes[2:]
            )
            bits[mode] = min(bits[mode], 1 + magnitude_bits[0])
    width = min(_MAX_VECTOR_REGRESSORS, len(alice) // _ROWS_PER_REGRESSOR)
    past_modes = min(len(shared), width)
    eve_regressors = [eve[:, : min(_EVE_MODES, width // len(eves))] for eve in eves]
    vector_bits = _rate_bits(
        alice[:, shared], bob[:, shared], min(width // past_modes, lags), past_modes, eve_regressors
    )
    found = np.minimum(bits[shared], vector_bits)
    return float(found[found > _chance_bits(alice)].sum())


def autocorrelation(modes: list[Floats]) -> Floats:
    """The autocorrelation of what Alice and Bob share, from lag 0: their cross-correlation, which has no noise."""
    rows = len(modes[0])
    alice, bob = (np.fft.rfft(side, 2 * rows, axis=0) for side in modes[:2])
    products = np.fft.irfft(np.sum(alice * bob.conj(), axis=1).real)[:rows]
    return np.asarray(products / max(products[0], 1e-300))


def power_bits(modes: list[Floats]) -> float:
    """Bits per sounding of the tones' powers, with each packet's gain removed.

    The Doppler spectrum of |h|² is twice as wide as that of h, and removing the gain adds faint skirts to it. So on an
    oversampled channel the powers seem to hold up to twice the independent samples that they do. The rate is divided by
    that factor, and the skirts are masked with noise. Both are scaled by how oversampled the channel is, from 0 to 1:
    the sum of the powers' autocorrelation over the nonzero lags.
    """
    oversampled = float(np.clip(2 * autocorrelation(modes)[1 : _MEMORY_LAGS + 1].sum(), 0, 1))
    rng = np.random.default_rng(0)
    noise = math.sqrt(_SKIRTS) * oversampled * modes[0].std(axis=0)
    noisy = [side + noise * rng.standard_normal(side.shape) for side in modes[:2]]
    return linear_bits([*noisy, *modes[2:]]) / (1 + oversampled)


def lattice_bits(values: Soundings) -> float:
    """H(x[t] | x[t − 1]) in bits per sounding, for discrete readings such as whole decibels; otherwise infinity.

    It is the 99% lower confidence limit, since two radios that read the same numbers share all of this entropy.
    """
    bits = 0.0
    for tone in values.T:
        levels, index = np.unique(tone, return_inverse=True)
        if len(levels) > min(256, len(tone) / 10):
            return math.inf
        pairs = index[:-1] * len(levels) + index[1:]
        code_lengths = np.log2(np.bincount(index[:-1])[index[:-1]] / np.bincount(pairs)[pairs])
        bits += max(0, code_lengths.mean() - 2.326 * code_lengths.std() / math.sqrt(len(code_lengths)))
    return bits
