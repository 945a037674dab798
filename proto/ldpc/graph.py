"""Building a quasi-cyclic LDPC code for any length and syndrome size, by progressive edge growth.

Only integers are used, so that both sides build the same code on any machine.
"""

import math
from functools import lru_cache

import numpy as np

from proto.arrays import Ints, kernel
from proto.ldpc.code import Code
from proto.ldpc.generator import words
from proto.ldpc.profiles import Profile, profile_for

MIN_LENGTH = 32
MIN_LAYERS = 4

_MIDDLE_DEGREE = 6
_CANDIDATES = 6  # layers tried for each edge
_FAR = 1 << 20
_CORE_STREAM, _LEAF_STREAM, _SHIFT_STREAM = 0, 1, 2


def lift_for(length: int, syndrome_bits: int) -> int:
    """The largest circulant that leaves the graph enough layers and columns to be irregular in."""
    room = min(syndrome_bits // 24, (length - syndrome_bits) // 12)
    size = max(room, length // 2048, 1)
    return min(16, 1 << (size.bit_length() - 1))  # rounded down to a power of two


@lru_cache(maxsize=48)
def code_for(length: int, syndrome_bits: int) -> Code:
    """The code whose first syndrome has about `syndrome_bits` bits."""
    return build(length, syndrome_bits, profile_for(length, syndrome_bits))


def build(length: int, syndrome_bits: int, profile: Profile) -> Code:
    """A core of chained degree-2 columns and heavier ones, then layers that each own one degree-1 leaf."""
    if length < MIN_LENGTH or not 0 < syndrome_bits < length:
        raise ValueError(f"no code has {length} bits and a syndrome of {syndrome_bits}")
    lift = lift_for(length, syndrome_bits)
    width = -(-length // lift)
    layers = min(max(syndrome_bits // lift, MIN_LAYERS), width - 2)
    core_layers = min(max((width - layers) * profile.core // 1000, MIN_LAYERS), layers)
    leaves = layers - core_layers
    core_width = width - leaves

    chained = min(core_layers * profile.chain // 1000, core_layers - 1)
    links = np.arange(chained) * (core_layers - 1) // max(chained, 1)
    heavy = (core_width - chained) * profile.heavy // 1000
    middle = (core_width - chained - heavy) * profile.middle // 1000
    counts = [chained, core_width - chained - heavy - middle, middle, heavy]
    # A column that met most layers would look like every other such column.
    most = max(3, core_layers // 2)
    degrees = np.repeat([0, 3, min(_MIDDLE_DEGREE, most), min(profile.heavy_degree, most)], counts)
    pull = np.cumsum(np.repeat([profile.chain_pull, profile.light_pull, 1000, 1000], counts))
    leaf_degrees = np.diff(leaves * profile.leaf_degree // 1000 * pull // pull[-1], prepend=0)

    core = np.repeat(np.arange(core_width), degrees)
    outer = np.repeat(np.arange(core_width), np.minimum(leaf_degrees, leaves))
    columns = np.concatenate([np.arange(core_width, width), np.arange(chained).repeat(2), core, outer])
    rows = np.concatenate(
        [
            np.arange(core_layers, layers),
            np.stack([links, links + 1], axis=1).ravel(),
            _deal(_CORE_STREAM, core_layers, len(core)),
            _deal(_LEAF_STREAM, leaves, len(outer)) + core_layers,
        ]
    )
    fixed = leaves + 2 * chained
    shifts = (words(_SHIFT_STREAM, np.arange(len(rows))) % np.uint64(lift)).astype(np.int64)
    shifts[:fixed] = 0
    effort = min(max(500_000 // len(rows), 150), 1000)
    tables = np.full((7, max(len(rows), layers * lift, width)), -1, dtype=np.int64)
    _place(columns, rows, shifts, fixed, fixed + len(core), lift, effort, tables)

    order, bounds = _by_layer(rows)
    positions = _scatter(width * lift)
    slots = np.empty_like(positions)
    slots[positions] = np.arange(len(positions))
    positions = positions.reshape(width, lift)
    return Code(length, lift, columns[order], shifts[order], bounds, positions, slots[:length], links, leaves)


def _deal(stream: int, layers: int, count: int) -> Ints:
    """`count` layer numbers, in shuffled rounds, so that each layer gets its share of every kind."""
    if not count:
        return np.zeros(0, dtype=np.int64)
    keys = words(stream, np.arange(-(-count // layers) * layers)).reshape(-1, layers)
    return keys.argsort(axis=1).ravel()[:count]  # SplitMix64 never repeats, so there are no ties


def _by_layer(rows: Ints) -> tuple[Ints, Ints]:
    """Edges by layer, dealt in turn to its front and back so that its halves are alike; and the bounds."""
    placed = np.flatnonzero(rows >= 0)
    placed = placed[rows[placed].argsort(kind="stable")]
    layer = rows[placed]
    bounds = np.concatenate([[0], np.cumsum(np.bincount(layer))])
    rank = np.arange(len(placed)) - bounds[layer]
    order = np.empty_like(placed)
    order[np.where(rank % 2, bounds[layer + 1] - 1 - rank // 2, bounds[layer] + rank // 2)] = placed
    return order, bounds


def _scatter(size: int) -> Ints:
    """A golden-ratio stride, which spreads every mode and row evenly over the kinds of column."""
    stride = size * 618_034 // 1_000_000
    while math.gcd(stride, size) != 1:
        stride += 1
    return np.arange(size) * stride % size


@kernel()
def _place(
    columns: Ints, rows: Ints, shifts: Ints, fixed: int, core_end: int, lift: int, effort: int, tables: Ints
) -> None:
    """Bounded progressive edge growth: each edge takes the farthest check among the next few layers.

    `rows` comes in as the layers on offer and leaves as those taken, with −1 where an edge found none.
    `tables` is working space, filled with −1.
    """
    row_head, row_next, column_head, column_next = tables[0], tables[1], tables[2], tables[3]
    distance, queue, taken = tables[4], tables[5], tables[6]
    mask = lift - 1
    # Distances are stored above a base that falls for each new column, so older ones read as far.
    base = _FAR * (len(rows) + 1)
    for check in range(len(distance)):
        distance[check] = base
    for edge in range(len(rows)):
        column = columns[edge]
        if edge >= fixed:
            fresh = edge in (fixed, core_end) or column != columns[edge - 1]
            if fresh:
                base -= _FAR
            source = column_head[column]
            while source >= 0:
                taken[rows[source]] = base
                queue[0] = rows[source] * lift + (-shifts[source] & mask)
                distance[queue[0]] = base
                head, tail, work = 0, 1, 0
                while head < tail and work < effort:
                    check = queue[head]
                    head += 1
                    via = row_head[check // lift]
                    while via >= 0 and work < effort:
                        onward = column_head[columns[via]] if columns[via] != column else -1
                        while onward >= 0:
                            work += 1
                            reached = rows[onward] * lift + ((check + shifts[via] - shifts[onward]) & mask)
                            if distance[reached] > distance[check] + 1:
                                distance[reached] = distance[check] + 1
                                queue[tail] = reached
                                tail += 1
                            onward = column_next[onward]
                        via = row_next[via]
                source = column_next[source] if fresh else -1

            end = core_end if edge < core_end else len(rows)
            offer, tried, best, best_offer, best_shift = edge, 0, -1, -1, 0
            while offer < end and tried < _CANDIDATES and best < _FAR:
                if taken[rows[offer]] != base:
                    tried += 1
                    for turn in range(lift):
                        shift = (shifts[edge] + turn) & mask
                        away = distance[rows[offer] * lift + (-shift & mask)] - base
                        if away > best and best < _FAR:
                            best, best_offer, best_shift = away, offer, shift
                offer += 1
            if best_offer < 0:
                rows[edge] = -1
                continue
            rows[edge], rows[best_offer] = rows[best_offer], rows[edge]
            shifts[edge] = best_shift
        row_next[edge], row_head[rows[edge]] = row_head[rows[edge]], edge
        column_next[edge], column_head[column] = column_head[column], edge
