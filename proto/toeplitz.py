"""Toeplitz hashing, the universal family behind privacy amplification."""

import numpy as np
from scipy import fft

from proto.arrays import Bits


def toeplitz_hash(bits: Bits, seed_bits: Bits, out_bits: int) -> Bits:
    """y[i] = XOR over j of seed[(i − j) mod L]·bits[j], for n bits in and L = n + out_bits − 1 seed bits."""
    n = len(bits)
    if n < 1 or out_bits < 0 or len(seed_bits) != n + out_bits - 1:
        raise ValueError(f"hashing {n} bits to {out_bits} takes {n + out_bits - 1} seed bits")
    if out_bits == 0:
        return np.zeros(0, dtype=np.uint8)
    size = fft.next_fast_len(len(seed_bits), real=True)
    seed = np.roll(seed_bits, n - 1).astype(np.float64)
    sums = fft.irfft(fft.rfft(seed, size) * fft.rfft(bits.astype(np.float64), size), size)
    return (np.rint(sums[n - 1 : n - 1 + out_bits]).astype(np.int64) & 1).astype(np.uint8)
