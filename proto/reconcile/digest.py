"""Public digests of symbols: a random linear code that both verifies a word and corrects its last few errors.

A digest is the XOR of one pseudo-random word for each (position, symbol), as in Zobrist hashing. Digests are charged
like any other disclosure, and authenticate nothing.
"""

import numpy as np

from proto.arrays import Bits, Ints
from proto.ldpc.generator import Words, words
from proto.reconcile.quantizer import MAX_LEVELS

PLANE_STREAM = 3
CHECK_STREAM = 4  # and the two after it


def terms(stream: int, positions: Ints, symbols: Ints | Bits, bits: int) -> Words:
    """What each symbol, at its position, adds to a digest of `bits` bits, shape (count, words)."""
    index = positions * MAX_LEVELS + symbols
    return np.stack([words(stream + word, index) for word in range(-(-bits // 64))], axis=-1)


def unpack(packed: Words, bits: int) -> Bits:
    """The first `bits` bits along the last axis, each word from its lowest bit up."""
    return np.unpackbits(packed.astype("<u8").view(np.uint8), axis=-1, count=bits, bitorder="little")


def digest(stream: int, symbols: Ints | Bits, bits: int) -> Bits:
    """The XOR of every symbol's term."""
    return unpack(np.bitwise_xor.reduce(terms(stream, np.arange(symbols.size), symbols.ravel(), bits)), bits)


def matches(stream: int, symbols: Ints | Bits, expected: Bits) -> bool:
    """Whether the symbols' digest starts with `expected`."""
    return not len(expected) or np.array_equal(digest(stream, symbols, len(expected)), expected)
