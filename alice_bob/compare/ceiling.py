"""The most key that a pair of recordings can hold, whatever quantizes them: I(Alice; Bob | Eve), erring low.

The forecasts of a quantizer's bits are blind to much that is not linear, and a search for the best parameters
would find their blind spots. So no baseline keeps more than this ceiling, which takes the soundings for a
Gaussian process. `structure` finds where they are not one.
"""

import math

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from proto.arrays import Floats, Ints, Soundings
from proto.features.components import eigenpairs

_MOST_MODES = 256
_MOST_LAGS, _ROWS_PER_LAG = 64, 50  # of one mode's own past
_MOST_ACROSS, _ROWS_PER_REGRESSOR = 384, 6  # values of one side's past that forecast all the modes at once
_EVE_MODES, _EVE_REACH = 32, 2  # her strongest modes, and her soundings on either side of Alice's
_MEMORY_LAGS = 15
_SKIRTS = 1e-3  # −30 dB; by trial on Clarke's spectrum at 20 to 60 dB, where −40 dB can pass capacity


def modes_of(sides: list[Floats]) -> list[Floats]:
    """Each side (soundings, columns) along the directions in which Alice and Bob vary together most."""
    sides = [side - side.mean(axis=0) for side in sides]
    together = sides[0].T @ sides[1]
    directions = eigenpairs(together + together.T)[1][:, :_MOST_MODES]
    return [side @ directions for side in sides]


def _past(values: Floats, lags: int) -> Floats:
    """For each row from `lags` on, the rows before it, side by side."""
    return sliding_window_view(values[:-1], lags, axis=0).reshape(len(values) - lags, -1)


def _around(series: Floats) -> Floats:
    return sliding_window_view(np.pad(series, _EVE_REACH), 2 * _EVE_REACH + 1)


def _rate_bits(alice: Floats, bob: Floats, lags: int, forecasters: int, overheard: list[Floats]) -> Floats:
    """Bits per sounding in each mode: h(a | Alice's past) + h(b | Bob's) − h(a, b | both), all given Eve's values.

    A past is `lags` soundings of the first `forecasters` modes.
    """
    pasts = [_past(side[:, :forecasters], lags) for side in (alice, bob)]
    values = np.hstack([alice[lags:], bob[lags:], *pasts, *(each[lags:] for each in overheard)])
    gram = values.T @ values
    gram += np.diag(1e-11 * gram.diagonal() + 1e-100)
    modes, width = alice.shape[1], lags * forecasters
    now, her_past, his_past, eves = np.split(np.arange(len(gram)), np.cumsum([2 * modes, width, width]))

    def unexplained(*given: Ints) -> Floats:
        known = np.concatenate([*given, eves])
        across = gram[np.ix_(known, now)]
        left = gram[np.ix_(now, now)] - across.T @ np.linalg.solve(gram[np.ix_(known, known)], across)
        return np.asarray(left / max(len(values) - len(known), 1))

    hers = unexplained(her_past).diagonal()[:modes]
    his = unexplained(his_past).diagonal()[modes:]
    both = unexplained(her_past, his_past)
    joint = both.diagonal()[:modes] * both.diagonal()[modes:] - both.diagonal(modes) ** 2
    return np.asarray(np.log2(np.abs(hers * his).clip(1e-250) / np.abs(joint).clip(1e-250)) / 2)


def _chance_bits(modes: Floats) -> float:
    """Twice what picking the best direction through pure noise finds in one mode."""
    rows, count = modes.shape
    return float(2 * max(count, 4) / rows / math.log(2))


def memoryless_bits(modes: list[Floats]) -> Floats:
    """Bits per sounding in each mode, if every sounding were new and Eve had none."""
    alice, bob = modes[:2]
    scale = np.linalg.norm(alice, axis=0) * np.linalg.norm(bob, axis=0)
    # A mode that is only the rounding error of the others holds nothing.
    real = scale > 1e-20 * scale.max()
    correlation = np.divide(np.sum(alice * bob, axis=0), scale, out=np.zeros(len(scale)), where=real)
    bits = -np.log2(1 - correlation.clip(0, 1 - 1e-11) ** 2) / 2
    return np.asarray(np.where(bits > _chance_bits(alice), bits, 0))


def linear_bits(modes: list[Floats]) -> float:
    """Bits per sounding of values that are linear in the channel. Any sides after Bob's are Eve's.

    Each mode is forecast from its own long past, and from the short past of all. The better forecast counts.
    """
    bits = memoryless_bits(modes)
    shared = np.flatnonzero(bits)
    if not len(shared):
        return 0.0
    alice, bob, *eves = modes
    lags = min(_MOST_LAGS, max(1, len(alice) // _ROWS_PER_LAG))
    for mode in shared:
        overheard = [_around(eve[:, mode]) for eve in eves]
        alone = _rate_bits(alice[:, [mode]], bob[:, [mode]], lags, 1, overheard)
        bits[mode] = min(bits[mode], alone[0])
        if eves:
            # A value is a size and a sign of one bit, and Eve may know the size alone.
            sizes = [np.abs(side[:, [mode]]) - np.abs(side[:, mode]).mean() for side in modes]
            of_sizes = _rate_bits(sizes[0], sizes[1], lags, 1, overheard + sizes[2:])
            bits[mode] = min(bits[mode], 1 + of_sizes[0])
    width = min(_MOST_ACROSS, len(alice) // _ROWS_PER_REGRESSOR)
    forecasters = min(len(shared), width)
    overheard = [eve[:, : min(_EVE_MODES, width // len(eves))] for eve in eves]
    across = _rate_bits(
        alice[:, shared], bob[:, shared], min(width // forecasters, lags), forecasters, overheard
    )
    found = np.minimum(bits[shared], across)
    return float(found[found > _chance_bits(alice)].sum())


def autocorrelation(modes: list[Floats]) -> Floats:
    """Of what Alice and Bob share, from lag 0. Their own noise does not enter it."""
    rows = len(modes[0])
    alice, bob = (np.fft.rfft(side, 2 * rows, axis=0) for side in modes[:2])
    products = np.fft.irfft(np.sum(alice * bob.conj(), axis=1).real)[:rows]
    return np.asarray(products / max(products[0], 1e-300))


def power_bits(modes: list[Floats]) -> float:
    """Bits per sounding of the tones' powers, with each packet's gain taken out.

    Power has twice the bandwidth of an oversampled channel, and taking out the gain adds faint skirts to that.
    A Gaussian process with such a spectrum holds more than the channel does, so the doubling is undone and the
    skirts are buried in noise. Power's autocorrelation, the square of the channel's, sums to the number of
    soundings in which the channel is new once. That says how far to do both.
    """
    oversampled = float(np.clip(2 * autocorrelation(modes)[1 : _MEMORY_LAGS + 1].sum(), 0, 1))
    rng = np.random.default_rng(0)
    noise = math.sqrt(_SKIRTS) * oversampled * modes[0].std(axis=0)
    noisy = [side + noise * rng.standard_normal(side.shape) for side in modes[:2]]
    return linear_bits([*noisy, *modes[2:]]) / (1 + oversampled)


def lattice_bits(values: Soundings) -> float:
    """Bits per sounding in measurements that take few values, such as whole decibels, each given the last.

    It is the 99% lower limit, since two radios that read the same numbers share all of this entropy.
    """
    bits = 0.0
    for tone in values.T:
        levels, index = np.unique(tone, return_inverse=True)
        if len(levels) > min(256, len(tone) / 10):
            return math.inf
        pairs = index[:-1] * len(levels) + index[1:]
        surprise = np.log2(np.bincount(index[:-1])[index[:-1]] / np.bincount(pairs)[pairs])
        bits += max(0, surprise.mean() - 2.326 * surprise.std() / math.sqrt(len(surprise)))
    return bits
