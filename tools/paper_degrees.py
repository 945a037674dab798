"""Find the irregular degree distributions of the paper's codes by density evolution.

    python tools/paper_degrees.py > proto/paper/degrees.py

For each rate, this searches for the column degrees whose sum-product threshold is lowest on the source
that the codes really meet: the signs of the reference channel's 13 taps, given Bob's unquantized values.
Densities are evolved on a grid of log-likelihood ratios, with a table for the check nodes.
"""

import itertools
import math
import sys

import numpy as np
from scipy.special import expit, ndtr, ndtri

from proto.arrays import Floats
from sim_radio import Channel
from sim_radio.capacity import tap_covariance

ITERATIONS = 50
TARGET_ERROR = 1e-4
# Density evolution knows nothing of cycles. These limits keep its answer good at the paper's 780 bits.
LENGTH = 780
DEGREES = (2, 3, 4, 5, 6, 8, 10)
MOST_TWOS = 0.8  # degree-2 columns for each check: from 1 up, they alone form codewords
MOST_PAIRS = 0.5  # share of all pairs of checks that columns join: near 1, four-cycles cannot be avoided

STEP, HALF = 0.125, 112  # the grid is −HALF…HALF steps
_FFT = 4096
_SIZE = np.tanh(np.arange(HALF + 1) * STEP / 2)
_TABLE = np.rint(2 * np.arctanh(np.outer(_SIZE, _SIZE)) / STEP).astype(np.int64).ravel()

Shares = dict[int, int]  # column degree → thousandths of the columns


def tap_density(snr_db: float) -> Floats:
    """The density of Bob's log-likelihood ratio toward Alice's true sign, over the 13 taps."""
    snr = np.diag(tap_covariance(Channel())).real[:13] * 10 ** (snr_db / 10)
    spread = snr / np.sqrt(1 + 2 * snr)  # of t = mean/σ of his belief, whose ratio is Φ(t)/Φ(−t)
    edges = ndtri(expit((np.arange(-HALF, HALF) + 0.5) * STEP))
    mass = np.diff(ndtr(edges / spread[:, None]).mean(axis=0), prepend=0, append=1)
    return np.asarray(2 * mass * expit(np.arange(-HALF, HALF + 1) * STEP))


def _join(a: Floats, b: Floats) -> Floats:
    """A check of two inputs, each given as the sum and difference of its two signs' masses, (2, HALF + 1)."""
    return np.array(
        [np.bincount(_TABLE, np.outer(x, y).ravel(), HALF + 1) for x, y in zip(a, b, strict=True)]
    )


def _check_nodes(density: Floats, mean_degree: float) -> Floats:
    """What checks send, when their degrees are the two whole numbers around `mean_degree`."""
    plus, minus = density[HALF:], np.r_[0, density[:HALF][::-1]]
    one = power = np.array([plus + minus, plus - minus])
    low = math.floor(mean_degree)
    for digit in f"{low - 1:b}"[1:]:
        power = _join(power, power)
        if digit == "1":
            power = _join(power, one)
    upper = (mean_degree - low) * (low + 1) / mean_degree
    total, signed = (1 - upper) * power + upper * _join(power, one)
    return np.asarray(np.r_[(total - signed)[:0:-1] / 2, total[0], (total + signed)[1:] / 2])


def _spectrum(density: Floats) -> np.ndarray:
    return np.fft.rfft(np.roll(np.r_[density, np.zeros(_FFT - len(density))], -HALF))


def _saturated(spectrum: np.ndarray) -> Floats:
    wide = np.fft.irfft(spectrum).clip(0)
    index = np.fft.fftfreq(_FFT, 1 / _FFT).astype(np.int64).clip(-HALF, HALF) + HALF
    return np.asarray(np.bincount(index, wide) / wide.sum())


def converges(channel: Floats, shares: Shares, rate: float, iterations: int = ITERATIONS) -> bool:
    """Whether the error probability of the messages falls below the target in time."""
    edges = sum(degree * share for degree, share in shares.items())
    evidence, density, error = _spectrum(channel), channel, 1.0
    for _ in range(iterations):
        checks = _spectrum(_check_nodes(density, edges / 1000 / (1 - rate)))
        density = _saturated(
            evidence * sum(d * n / edges * checks ** (d - 1) for d, n in shares.items() if n)
        )
        before, error = error, density[:HALF].sum() + density[HALF] / 2
        if error < TARGET_ERROR or error >= before:
            break
    return bool(error < TARGET_ERROR)


def threshold_db(shares: Shares, rate: float, low: float = -15, high: float = 60) -> float:
    """The lowest SNR a tone at which decoding converges, within 0.005 dB."""
    while high - low > 0.005:
        middle = (low + high) / 2
        low, high = (low, middle) if converges(tap_density(middle), shares, rate) else (middle, high)
    return high


def _buildable(shares: Shares, rate: float) -> bool:
    pairs = sum(math.comb(degree, 2) * share for degree, share in shares.items()) / 1000
    room = max(MOST_PAIRS * math.comb(round(LENGTH * (1 - rate)), 2) / LENGTH, 3)
    return min(shares.values()) >= 0 and shares[2] <= MOST_TWOS * (1 - rate) * 1000 and pairs <= room


def search(rate: float) -> tuple[Shares, float]:
    """Climb from the regular code, moving ever smaller shares of columns from one degree to another."""
    best = dict.fromkeys(DEGREES, 0) | {3: 1000}
    best_db = threshold_db(best, rate)
    for step in (80, 40, 20, 10):
        moved = True
        while moved:
            moved = False
            for source, target in itertools.permutations(DEGREES, 2):
                trial = best | {source: best[source] - step, target: best[target] + step}
                if _buildable(trial, rate) and converges(tap_density(best_db - 0.01), trial, rate):
                    best, best_db, moved = trial, threshold_db(trial, rate, best_db - 1.28, best_db), True
    return {degree: share for degree, share in best.items() if share}, best_db


def main() -> None:
    print(
        '"""Irregular degree distributions, written by tools/paper_degrees.py. Both sides must share them."""'
    )
    print("\n# Rate in percent → column degree → thousandths of the columns.")
    print("# After each: its threshold in dB a tone for soft binary decoding, and the regular code's.")
    print("IRREGULAR: dict[int, dict[int, int]] = {")
    for percent in range(5, 100, 5):
        print(f"rate {percent}%", file=sys.stderr)
        shares, found_db = search(percent / 100)
        print(f"    {percent}: {shares},  # {found_db:.2f}, {threshold_db({3: 1000}, percent / 100):.2f}")
    print("}")


if __name__ == "__main__":
    main()
