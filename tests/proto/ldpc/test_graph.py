"""A second implementation of the code construction, in plain Python, that follows docs/reconciliation.md."""

import itertools
import math
from collections import defaultdict, deque

import pytest

from proto.ldpc import code_for
from proto.ldpc.profiles import profile_for


def word(stream, index):
    z = (int.from_bytes(b"fadekey1") + ((stream << 32) + index + 1) * 0x9E3779B97F4A7C15) % 2**64
    z = (z ^ z >> 30) * 0xBF58476D1CE4E5B9 % 2**64
    z = (z ^ z >> 27) * 0x94D049BB133111EB % 2**64
    return z ^ z >> 31


def offers(stream, first, layers, count):
    rounds = (
        sorted(range(layers), key=lambda i, t=t: word(stream, t * layers + i)) for t in itertools.count()
    )
    return [first + i for i in itertools.islice(itertools.chain.from_iterable(rounds), count)]


def search(start, distance, by_layer, by_column, lift, effort):
    own = start[1]
    queue, visits = deque([(start[0], -start[2] % lift)]), 0
    distance[queue[0]] = 0
    while queue:
        check = queue.popleft()
        for _, column, shift in reversed(by_layer[check[0]]):
            if visits >= effort:
                return
            for layer, _, onward in reversed(by_column[column]) if column != own else ():
                visits += 1
                reached = (layer, (check[1] + shift - onward) % lift)
                if distance[check] + 1 < distance[reached]:
                    distance[reached] = distance[check] + 1
                    queue.append(reached)


def construct(n, m):
    p = profile_for(n, m)
    lift = 2 ** int(math.log2(min(16, max(1, n // 2048, min(m // 24, (n - m) // 12)))))
    width = -(-n // lift)
    layers = min(max(m // lift, 4), width - 2)
    core = min(max((width - layers) * p.core // 1000, 4), layers)
    leaves = layers - core
    chain = min(core * p.chain // 1000, core - 1)
    heavy = (width - leaves - chain) * p.heavy // 1000
    middle = (width - leaves - chain - heavy) * p.middle // 1000
    light = width - leaves - chain - heavy - middle
    most = max(3, core // 2)
    degrees = [0] * chain + [3] * light + [min(6, most)] * middle + [min(p.heavy_degree, most)] * heavy
    pulls = [p.chain_pull] * chain + [p.light_pull] * light + [1000] * (middle + heavy)
    shares = [leaves * p.leaf_degree // 1000 * s // sum(pulls) for s in itertools.accumulate([0, *pulls])]
    leaf_degrees = [min(leaves, b - a) for a, b in itertools.pairwise(shares)]

    fixed = [(core + i, width - leaves + i, 0) for i in range(leaves)]
    fixed += [(j * (core - 1) // chain + k, j, 0) for j in range(chain) for k in (0, 1)]
    by_layer, by_column = defaultdict(list), defaultdict(list)
    for edge in fixed:
        by_layer[edge[0]].append(edge)
        by_column[edge[1]].append(edge)
    effort = min(max(500_000 // (len(fixed) + sum(degrees) + sum(leaf_degrees)), 150), 1000)
    numbers = itertools.count(len(fixed))
    for run, counts in (
        (offers(0, 0, core, sum(degrees)), degrees),
        (offers(1, core, leaves, sum(leaf_degrees)), leaf_degrees),
    ):
        places = itertools.count()
        for column, count in enumerate(counts):
            distance, edges = defaultdict(lambda: math.inf), by_column[column]
            for rank in range(count):
                place, first_shift = next(places), word(2, next(numbers))
                for start in edges[-1:] if rank else edges[::-1]:
                    search(start, distance, by_layer, by_column, lift, effort)
                joined = {edge[0] for edge in edges}
                candidates = itertools.islice((i for i in range(place, len(run)) if run[i] not in joined), 6)
                pairs = [(i, (first_shift + t) % lift) for i in candidates for t in range(lift)]
                if pairs:
                    i, shift = max(pairs, key=lambda pair: distance[run[pair[0]], -pair[1] % lift])
                    run[place], run[i] = run[i], run[place]
                    edges.append((run[place], column, shift))
                    by_layer[run[place]].append(edges[-1])

    size = width * lift
    stride = next(a for a in itertools.count(size * 618034 // 10**6) if math.gcd(a, size) == 1)
    listed = [by_layer[layer][::2] + by_layer[layer][1::2][::-1] for layer in range(layers)]
    return listed, [slot * stride % size for slot in range(size)]


@pytest.mark.parametrize(("n", "m"), [(32, 2), (33, 32), (40, 20), (500, 110), (1001, 880), (3500, 2400)])
def test_construction_is_as_documented(n, m):
    listed, positions = construct(n, m)
    code = code_for(n, m)
    assert code.bounds.tolist() == [0, *itertools.accumulate(map(len, listed))]
    assert list(zip(code.columns, code.shifts, strict=True)) == [e[1:] for layer in listed for e in layer]
    assert code.positions.ravel().tolist() == positions
