"""A quasi-cyclic code as a list of edges, and the nested syndromes it gives."""

import heapq
from dataclasses import dataclass

import numpy as np

from proto.arrays import Bits, Ints


@dataclass(frozen=True, eq=False)
class Code:
    """Layer r is edges bounds[r] to bounds[r + 1]. Its check l adds lane l + shift of each edge's column.

    Cutting a layer in two discloses `lift` more bits and leaves the edges as they are, which is what nests
    the syndromes.
    """

    length: int  # bits in a word
    lift: int  # circulant size
    columns: Ints  # (edges,)
    shifts: Ints  # (edges,)
    bounds: Ints  # (layers + 1,)
    positions: Ints  # (width, lift): the bit in each lane of each column; `length` and above is a zero
    slots: Ints  # (length,): the inverse, as flat indices
    # The first columns have degree 2 in the core: column c joins layers links[c] and links[c] + 1.
    links: Ints
    leaves: int  # the last columns have degree 1, in the last layers

    @property
    def width(self) -> int:
        return len(self.positions)

    @property
    def layers(self) -> int:
        return len(self.bounds) - 1

    @property
    def free_positions(self) -> Ints:
        """The bits that, with the first syndrome, determine all others."""
        positions = self.positions[len(self.links) : self.width - self.leaves].ravel()
        return np.sort(positions[positions < self.length])

    def running_parity(self, bits: Bits) -> Bits:
        """The XOR of the first e edges for every e, shape (edges + 1, lift)."""
        padded = np.zeros(self.positions.size, dtype=np.uint8)
        padded[: self.length] = bits
        return self._accumulate(padded[self.positions])

    def cuts(self, count: int) -> Ints:
        """The first `count` places to cut, each the middle of the longest layer. Fewer if they run out."""
        starts, lengths = self.bounds[:-1], np.diff(self.bounds)
        # No more than `count` layers are cut. In this order they already form a heap.
        order = np.argsort(-lengths, kind="stable")[:count]
        longest = list(zip((-lengths[order]).tolist(), starts[order].tolist(), strict=True))
        cuts: list[int] = []
        while len(cuts) < count and longest[0][0] < -1:
            negative, start = longest[0]
            half = -negative // 2
            cuts.append(start + half)
            heapq.heapreplace(longest, (-half, start))
            heapq.heappush(longest, (negative + half, start + half))
        return np.array(cuts, dtype=np.int64)

    def solve(self, parity: Bits, free_bits: Bits) -> Bits:
        """The word with these free bits and this running parity at `bounds`, shape (layers + 1, lift)."""
        padded = np.zeros(self.positions.size, dtype=np.uint8)
        padded[self.free_positions] = free_bits
        blocks = padded[self.positions]
        # Along the chain every link but the last appears twice in the running parity.
        blocks[: len(self.links)] = (parity ^ self._accumulate(blocks)[self.bounds])[self.links + 1]
        if self.leaves:
            missing = (parity ^ self._accumulate(blocks)[self.bounds])[-self.leaves - 1 :]
            blocks[-self.leaves :] = missing[1:] ^ missing[:-1]
        return blocks.take(self.slots)

    def _accumulate(self, blocks: Bits) -> Bits:
        rotations = np.lib.stride_tricks.sliding_window_view(np.tile(blocks, 2), self.lift, axis=1)
        parity = np.zeros((len(self.columns) + 1, self.lift), dtype=np.uint8)
        np.bitwise_xor.accumulate(rotations[self.columns, self.shifts], axis=0, out=parity[1:])
        return parity
