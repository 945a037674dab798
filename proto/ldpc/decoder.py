"""Layered sum-product decoding of a syndrome, one circulant a vector.

Beliefs are likelihood ratios P(0)/P(1) rather than their logarithms: the exact check rule then needs three
divisions an edge and no transcendental function.
"""

import numpy as np
from numpy.typing import NDArray

from proto.arrays import Bits, Floats, Ints, kernel
from proto.ldpc.code import Code
from proto.ldpc.lanes import LANES, if_less, load, splat, store, total

Singles = NDArray[np.float32]

_SUREST_CHECK = 0.999999  # keeps 1 − tanh away from zero in float32
_SUREST_BIT = 1e24  # leaves float32 room for one message in and one out
_SUREST_PRIOR = 1e9


class Decoder:
    """Decodes one word. Messages persist, so a run on a longer syndrome resumes where the last stopped."""

    def __init__(self, code: Code, ratios: Floats) -> None:
        """`ratios` is each bit's P(0)/P(1), shape (code.length,)."""
        self._code = code
        self._prior = self._spread(ratios)
        self._posterior = self._prior.copy()
        self._messages = _aligned(len(code.columns))
        self._messages.fill(1)
        self._rotated = _aligned(2 * code.width)
        self._frames = np.empty(code.width, dtype=np.int64)
        self._scratch = _aligned(3 * int(np.diff(code.bounds).max()))

    def run(self, bounds: Ints, syndrome: Bits, iterations: int, patience: int) -> tuple[bool, int]:
        """Iterate until the syndrome, shape (layers, lift), is met or progress stops for `patience`.

        `bounds` are the code's own, with any cuts. Returns whether it is met, and the iterations used.
        """
        code = self._code
        sizes = bounds[1:] - bounds[:-1]
        if syndrome.shape != (len(sizes), code.lift) or bounds[0] or bounds[-1] != len(code.columns):
            raise ValueError("the syndrome does not belong to this code")
        if sizes.min() < 1 or 3 * sizes.max() > len(self._scratch):
            raise ValueError("the layers do not belong to this code")
        signs = self._fill_lanes(1 - 2 * syndrome.astype(np.float32))
        used = _iterate(
            code.columns, code.shifts, bounds, signs, self._posterior, self._messages,
            self._rotated, self._frames, self._scratch, iterations, patience,
        )  # fmt: skip
        return used > 0, abs(used)

    def bits(self) -> Bits:
        """The likelier value of each bit, shape (length,)."""
        return (self._gather(self._posterior) < 1).view(np.uint8)

    def extrinsic(self) -> Singles:
        """What the checks alone say of each bit, as P(0)/P(1), shape (length,)."""
        return self._gather(self._posterior / self._prior)

    def revise(self, ratios: Floats) -> None:
        """Replace the priors and keep the checks' messages."""
        prior = self._spread(ratios)
        revised = self._posterior.astype(np.float64) / self._prior * prior
        self._posterior = revised.clip(1 / _SUREST_BIT, _SUREST_BIT).astype(np.float32)
        self._prior = prior

    def _spread(self, ratios: Floats) -> Singles:
        code = self._code
        padded = np.full(code.width * code.lift, _SUREST_PRIOR, dtype=np.float32)
        padded[: code.length] = ratios.clip(1 / _SUREST_PRIOR, _SUREST_PRIOR)
        return self._fill_lanes(padded.take(code.positions))

    def _gather(self, lanes: Singles) -> Singles:
        return lanes[:, : self._code.lift].take(self._code.slots)

    def _fill_lanes(self, blocks: Singles) -> Singles:
        # A smaller circulant, repeated, rotates just as a full one does.
        return blocks if self._code.lift == LANES else np.tile(blocks, LANES // self._code.lift)


def _aligned(vectors: int) -> Singles:
    """Room for that many vectors, each within one cache line."""
    room = np.empty((vectors + 1) * LANES, dtype=np.float32)
    skip = -room.ctypes.data // room.itemsize % LANES
    return room[skip : skip + vectors * LANES].reshape(vectors, LANES)


@kernel()
def _iterate(
    columns: Ints,
    shifts: Ints,
    bounds: Ints,
    signs: Singles,
    posterior: Singles,
    messages: Singles,
    rotated: Singles,
    frames: Ints,
    scratch: Singles,
    iterations: int,
    patience: int,
) -> int:
    """Returns the iterations used, negated if the syndrome is not met.

    `rotated` holds each column twice over, as its last layer saw it (shifted by `frames`), so that any
    rotation is one unaligned load.
    """
    zero, one = splat(0.0), splat(1.0)
    ceiling, floor = splat(_SUREST_BIT), splat(1 / _SUREST_BIT)
    layers = len(bounds) - 1
    for column in range(len(frames)):
        belief = load(posterior, column * LANES)
        store(rotated, 2 * column * LANES, belief)
        store(rotated, (2 * column + 1) * LANES, belief)
        frames[column] = 0

    met, used, best, best_at = False, 0, -1e30, 0
    while not met and used < iterations and used - best_at < patience:
        used += 1
        agreement = zero
        for layer in range(layers):
            first, degree = bounds[layer], bounds[layer + 1] - bounds[layer]
            product = load(signs, layer * LANES) * splat(_SUREST_CHECK)
            for k in range(degree):
                column = columns[first + k]
                turn = (shifts[first + k] - frames[column]) & (LANES - 1)
                ratio = load(rotated, 2 * column * LANES + turn) / load(messages, (first + k) * LANES)
                tanh = (ratio - one) / (ratio + one)
                store(scratch, 3 * k * LANES, ratio)
                store(scratch, (3 * k + 1) * LANES, tanh)
                store(scratch, (3 * k + 2) * LANES, product)
                product = product * tanh
            agreement = agreement + product
            product = one
            for back in range(degree):
                k = degree - 1 - back
                others = product * load(scratch, (3 * k + 2) * LANES)
                product = product * load(scratch, (3 * k + 1) * LANES)
                ratio = load(scratch, 3 * k * LANES)
                belief = ratio * ((one + others) / (one - others))
                belief = if_less(belief, ceiling, belief, ceiling)
                belief = if_less(floor, belief, belief, floor)
                # Keep only what the clipped belief took in: dividing out more would drain it until it flips.
                store(messages, (first + k) * LANES, belief / ratio)
                column = columns[first + k]
                store(rotated, 2 * column * LANES, belief)
                store(rotated, (2 * column + 1) * LANES, belief)
                frames[column] = shifts[first + k]

        progress = total(agreement) / (layers * LANES)
        if progress > best + 2e-4:
            best, best_at = progress, used
        met, layer = True, 0
        while met and layer < layers:
            parity = load(signs, layer * LANES)
            for edge in range(bounds[layer], bounds[layer + 1]):
                column = columns[edge]
                turn = (shifts[edge] - frames[column]) & (LANES - 1)
                parity = if_less(load(rotated, 2 * column * LANES + turn), one, zero - parity, parity)
            met = total(parity) == LANES
            layer += 1

    for column in range(len(frames)):
        store(posterior, column * LANES, load(rotated, 2 * column * LANES + (-frames[column] & (LANES - 1))))
    return used if met else -used
