"""Cascade (Brassard and Salvail, 1993): Bob corrects his bits by asking for parities of Alice's.

Each pass shuffles the frame and cuts it into blocks, at first of 0.73 / error rate bits. A block whose parities differ
is bisected to find one error. Correcting it flips a block of every earlier pass, which is then checked again.
"""

import heapq
import math

import numpy as np
from scipy.stats import entropy

from proto.arrays import Bits

FRAME_BITS = 2**16
_DOUBLING_PASSES = 4
_HALVING_PASSES = 12  # each finds half of the pairs of errors that the first four left, for one bit


class _Pass:
    """One shuffle of a frame, cut into blocks."""

    def __init__(self, alice: Bits, bob: Bits, size: int, rng: np.random.Generator) -> None:
        self.size, self.order = size, rng.permutation(len(alice))
        self.position = self.order.argsort()
        self.bob = bytearray(bob[self.order].tobytes())
        self._parities = bytes(1) + np.bitwise_xor.accumulate(alice[self.order]).tobytes()
        # The positions up to which Alice has disclosed the running parity. She is never asked for one twice.
        self.disclosed = {0, len(alice)}

    def differs(self, start: int, end: int) -> bool:
        end = min(end, len(self.bob))
        self.disclosed.update((start, end))
        return self._parities[start] ^ self._parities[end] != self.bob.count(1, start, end) % 2

    def error_in(self, start: int) -> int:
        """Bisect the block at `start`, whose parities differ, down to a wrong bit's position in the frame."""
        end = min(start + self.size, len(self.bob))
        while end - start > 1:
            middle = (start + end) // 2
            start, end = (start, middle) if self.differs(start, middle) else (middle, end)
        return int(self.order[start])


def _frame(alice: Bits, bob: Bits, error_rate: float, rng: np.random.Generator) -> int:
    """Correct `bob` in place, and return the number of parities disclosed."""
    half = math.ceil(len(alice) / 2)
    first = max(2, math.ceil(0.73 / error_rate)) if error_rate else half
    passes: list[_Pass] = []
    for size in [min(first * 2**n, half) for n in range(_DOUBLING_PASSES)] + [half] * _HALVING_PASSES:
        passes.append(_Pass(alice, bob, size, rng))
        # The earliest pass comes first, since its blocks are the cheapest to bisect.
        blocks_to_check = [(len(passes) - 1, start) for start in range(0, len(alice), size)]
        while blocks_to_check:
            number, start = heapq.heappop(blocks_to_check)
            if passes[number].differs(start, start + passes[number].size):
                wrong = passes[number].error_in(start)
                bob[wrong] ^= 1
                for other, each in enumerate(passes):
                    position = int(each.position[wrong])
                    each.bob[position] ^= 1
                    heapq.heappush(blocks_to_check, (other, position - position % each.size))
    return 1 + sum(len(each.disclosed) - 2 for each in passes)  # the whole frame's parity is the same in each


def fewest_parities(count: int, error_rate: float) -> float:
    """The Slepian-Wolf limit n·h(p) for `count` bits with independent errors."""
    return float(count * entropy([error_rate, 1 - error_rate], base=2))


def expected_parities(count: int, error_rate: float) -> float:
    """What `reconcile` discloses, by a line fitted to its results from 0.2% to 30% errors."""
    return (1.11 + 0.75 * error_rate) * fewest_parities(count, error_rate)


def reconcile(alice: Bits, bob: Bits, error_rate: float) -> tuple[Bits, int]:
    """Bob's bits afterwards, and how many parities Alice disclosed. The shuffles are public, and fixed."""
    corrected, rng, frames = bob.copy(), np.random.default_rng(0), math.ceil(len(alice) / FRAME_BITS)
    pairs = (
        zip(np.array_split(alice, frames), np.array_split(corrected, frames), strict=True) if frames else ()
    )
    return corrected, sum(_frame(*pair, error_rate, rng) for pair in pairs)
