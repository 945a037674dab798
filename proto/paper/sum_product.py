"""The paper's decoder: sum-product with the parallel schedule, on a graph that joins the two bit planes."""

import numpy as np

from proto.arrays import Bits, Floats, Ints, kernel

# Messages are ratios P(0)/P(1), which needs no logarithms. Checks send at most about 2/_DOUBT.
_DOUBT = 1e-9


@kernel()
def decode(
    evidence: Floats, columns: Ints, bounds: Ints, syndromes: Bits, iterations: int
) -> tuple[Ints, bool]:
    """The likeliest symbols (length,), and whether they have these syndromes (planes, checks).

    `evidence` (length, 2 or 4) is the paper's G: each symbol's probabilities, all above zero. A symbol is
    x = x_L + 2·x_M, and plane 0 is L.
    """
    planes, (length, levels) = len(syndromes), evidence.shape
    to_bit = np.ones((planes, len(columns)))  # from checks
    from_code = np.ones((2, length))  # the product of those at each bit: what it sends to its factor F
    belief, sign = np.empty((planes, length)), np.empty(len(columns))
    symbols = np.zeros(length, np.int64)
    for iteration in range(iterations + 1):
        for i in range(length):
            g, low, high = evidence[i], from_code[0, i], from_code[1, i]
            if levels == 2:
                belief[0, i] = low * g[0] / g[1]
                symbols[i] = belief[0, i] < 1
            else:
                p0, p1, p2, p3 = g[0] * low * high, g[1] * high, g[2] * low, g[3]
                belief[0, i], belief[1, i] = (p0 + p2) / (p1 + p3), (p0 + p1) / (p2 + p3)
                symbols[i] = int(p1 > p0) if max(p0, p1) >= max(p2, p3) else 2 + int(p3 > p2)
        if _satisfied(symbols, columns, bounds, syndromes):
            return symbols, True
        if iteration == iterations:
            break
        from_code[:] = 1
        for plane in range(planes):
            _update_checks(belief[plane], columns, bounds, syndromes[plane], to_bit[plane], sign)
            for edge in range(len(columns)):
                from_code[plane, columns[edge]] *= to_bit[plane, edge]
    return symbols, False


@kernel()
def _satisfied(symbols: Ints, columns: Ints, bounds: Ints, syndromes: Bits) -> bool:
    for check in range(len(bounds) - 1):
        parity = 0
        for edge in range(bounds[check], bounds[check + 1]):
            parity ^= symbols[columns[edge]]
        for plane in range(len(syndromes)):
            if parity >> plane & 1 != syndromes[plane, check]:
                return False
    return True


@kernel()
def _update_checks(
    belief: Floats, columns: Ints, bounds: Ints, syndrome: Bits, to_bit: Floats, sign: Floats
) -> None:
    """Replace every check's messages `to_bit`. `sign` is working space for P(0) − P(1) on each edge."""
    for edge in range(len(columns)):
        sign[edge] = belief[columns[edge]]
    for edge in range(len(columns)):
        sign[edge] = (sign[edge] - to_bit[edge]) / (sign[edge] + to_bit[edge])
    for check in range(len(bounds) - 1):
        before, after = (1 - _DOUBT) * (1.0 - 2.0 * syndrome[check]), 1.0
        for edge in range(bounds[check], bounds[check + 1]):
            to_bit[edge] = before
            before *= sign[edge]
        for edge in range(bounds[check + 1] - 1, bounds[check] - 1, -1):
            to_bit[edge] *= after
            after *= sign[edge]
    for edge in range(len(columns)):
        to_bit[edge] = (1 + to_bit[edge]) / (1 - to_bit[edge])
