"""Parity-check matrices for the paper's codes, built from integers alone so that both sides agree."""

from dataclasses import dataclass
from functools import cached_property, lru_cache

import numpy as np

from proto.arrays import Bits, Ints, kernel
from proto.ldpc.generator import words
from proto.paper.code import PaperCode

MAX_LENGTH = 200_000
MAX_INDEX_LENGTH = 20_000  # finding the free positions is cubic

_POSITION_STREAM, _START_STREAM = 1 << 16, (1 << 16) + 1  # apart from the default scheme's streams
_SEARCH_BUDGET = 60_000_000  # edges looked at in building one matrix; 780 bits never reach it


@dataclass(frozen=True, eq=False)
class Matrix:
    """Check r adds the bits at columns[bounds[r] : bounds[r + 1]]."""

    length: int
    columns: Ints  # (edges,)
    bounds: Ints  # (checks + 1,)

    def syndromes(self, planes: Bits) -> Bits:
        """(planes, checks) from (planes, length)."""
        running = np.zeros((len(planes), len(self.columns) + 1), np.uint8)
        np.bitwise_xor.accumulate(planes[:, self.columns], axis=1, out=running[:, 1:])
        return running[:, self.bounds[1:]] ^ running[:, self.bounds[:-1]]

    @cached_property
    def free_positions(self) -> Ints:
        """Positions whose bits tell a coset's words apart: all but a basis of the columns, lightest first."""
        if self.length > MAX_INDEX_LENGTH:
            raise ValueError(f"the coset index takes at most {MAX_INDEX_LENGTH:,} values")
        vectors = [0] * self.length
        checks = np.repeat(np.arange(len(self.bounds) - 1), np.diff(self.bounds))
        for check, column in zip(checks.tolist(), self.columns.tolist(), strict=True):
            vectors[column] |= 1 << check
        basis: dict[int, int] = {}  # by leading bit
        free = []
        for column in sorted(range(self.length), key=lambda column: vectors[column].bit_count()):
            vector = vectors[column]
            while vector.bit_length() in basis:
                vector ^= basis[vector.bit_length()]
            if vector:
                basis[vector.bit_length()] = vector
            else:
                free.append(column)
        return np.array(sorted(free), np.int64)


def matrix_for(code: PaperCode, length: int) -> Matrix:
    if not 1 <= length <= MAX_LENGTH:
        raise ValueError(f"the paper's codes take 1 to {MAX_LENGTH:,} values a block, not {length:,}")
    return _build(length, code.checks(length), tuple(sorted(code.degree_shares.items())))


@lru_cache(maxsize=32)
def _build(length: int, checks: int, shares: tuple[tuple[int, int], ...]) -> Matrix:
    kinds, thousandths = np.array(shares, np.int64).T
    counts = np.diff(np.cumsum(thousandths) * length // 1000, prepend=0)
    degrees = np.minimum(np.repeat(kinds, counts), checks)
    edges = int(degrees.sum())
    starts = (words(_START_STREAM, np.arange(edges)) % np.uint64(checks)).astype(np.int64)
    rows = _grow(degrees, checks, starts, _SEARCH_BUDGET // edges)
    # Shuffled, so that every tap gets columns of every degree. SplitMix64 never repeats: there are no ties.
    positions = words(_POSITION_STREAM, np.arange(length)).argsort()
    columns = np.repeat(positions, degrees)[rows.argsort(kind="stable")]
    return Matrix(length, columns, np.r_[0, np.cumsum(np.bincount(rows, minlength=checks))])


@kernel()
def _grow(degrees: Ints, checks: int, starts: Ints, budget: int) -> Ints:
    """Progressive edge growth: the check of each edge, column by column.

    An edge goes to the check farthest from its column among those with room, then to the emptiest, then to
    the first from `starts[edge]` on. The search for distances stops after `budget` edges.
    """
    edges, far = len(starts), len(starts) + 1
    first = np.zeros(len(degrees) + 1, np.int64)
    first[1:] = np.cumsum(degrees)
    room = -(-edges // checks)
    # When only a column's own checks have room, the emptiest of the others takes the edge: this is its most.
    members = np.empty((checks, edges // (checks - degrees.max() + 1) + 1), np.int64)
    weight, distance = np.zeros(checks, np.int64), np.full(checks, far)
    rows, queue = np.empty(edges, np.int64), np.empty(checks, np.int64)
    least, at_least = 0, checks  # the lowest weight, and how many checks have it
    for column in range(len(degrees)):
        for edge in range(first[column], first[column + 1]):
            head, tail, work = 0, edge - first[column], 0
            for own in range(tail):
                queue[own] = rows[first[column] + own]
                distance[queue[own]] = 0
            while head < tail < checks and work < budget:
                check = queue[head]
                head += 1
                for neighbour in members[check, : weight[check]]:
                    for onward in rows[first[neighbour] : min(first[neighbour + 1], edge)]:
                        work += 1
                        if distance[onward] == far:
                            distance[onward] = distance[check] + 1
                            queue[tail] = onward
                            tail += 1

            best, best_rank = -1, (-1, -1)
            for turn in range(checks):
                check = (starts[edge] + turn) % checks
                rank = (distance[check] if weight[check] < room else 0, -weight[check])
                if distance[check] > 0 and rank > best_rank:
                    best, best_rank = check, rank
                    if distance[check] == far and weight[check] == least:
                        break
            for check in queue[:tail]:
                distance[check] = far

            rows[edge], members[best, weight[best]] = best, column
            at_least -= weight[best] == least
            weight[best] += 1
            if at_least == 0:
                least += 1
                at_least = int((weight == least).sum())
    return rows
