"""Exponential Golomb codes, written as text of 0s and 1s and read from a stream of bits. They are prefix-free.

The code of order k writes n + 2ᵏ in binary, after one zero for each digit beyond the first k + 1. Signed numbers are
first mapped 0, 1, −1, 2, … → 0, 1, 2, 3, …
"""

from collections.abc import Iterator

import numpy as np

from proto.arrays import Bits
from proto.errors import PeerError

_MAX_PREFIX_ZEROS = 32


def unsigned(number: int, order: int = 0) -> str:
    digits = f"{number + (1 << order):b}"
    return "0" * (len(digits) - order - 1) + digits


def signed(number: int, order: int = 0) -> str:
    return unsigned(2 * number - 1 if number > 0 else -2 * number, order)


def as_bits(text: str) -> Bits:
    return np.array(list(map(int, text)), dtype=np.uint8)


def read_bits(stream: Iterator[int], count: int) -> int:
    value = 0
    for _ in range(count):
        if (bit := next(stream, None)) is None:
            raise PeerError("the block's notes are cut short")
        value = 2 * value + bit
    return value


def read_unsigned(stream: Iterator[int], order: int = 0) -> int:
    for zeros in range(_MAX_PREFIX_ZEROS):
        if read_bits(stream, 1):
            return (1 << (zeros + order)) + read_bits(stream, zeros + order) - (1 << order)
    raise PeerError("the block's notes are malformed")


def read_signed(stream: Iterator[int], order: int = 0) -> int:
    code = read_unsigned(stream, order)
    return (code + 1) // 2 if code % 2 else -code // 2
