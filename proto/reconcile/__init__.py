"""Reconciliation, first version: Bob asks for whole planes until the rest is certain."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from proto.arrays import Bits, Floats, Ints
from proto.errors import PeerError
from proto.quantizer import Quantizer

__all__ = ["Belief", "Receiver", "Sender", "overhear"]


@dataclass(frozen=True, repr=False)
class Belief:
    mean: Floats
    sigma: Floats
    drift: Floats | None = None
    tail: float = 0.0


class Sender:
    def __init__(self, symbols: Ints, quantizer: Quantizer) -> None:
        self._symbols, self._depths, self._plane = symbols, quantizer.depths, 0

    def answer(self, request: Bits) -> Bits:
        if list(request) != [1] or self._plane >= self._depths.max():
            raise PeerError("the request is malformed")
        self._plane += 1
        bits = self._symbols[:, self._depths >= self._plane] >> (self._plane - 1) & 1
        return bits.astype(np.uint8).ravel()


class Receiver:
    def __init__(self, belief: Belief, quantizer: Quantizer) -> None:
        self._belief, self._quantizer, self._plane = belief, quantizer, 0
        self._low = np.zeros(belief.mean.shape, dtype=np.int64)
        self.symbols: Ints | None = None

    def guess(self) -> Ints:
        stride, top = 1 << self._plane, np.array(self._quantizer.levels) - 1
        steps = np.rint((self._quantizer.quantize(self._belief.mean) - self._low) / stride).astype(np.int64)
        return np.asarray(np.minimum(self._low + stride * steps.clip(0, (top - self._low) // stride), top))

    def request(self) -> Bits | None:
        if self._plane < min(5 if self._belief.drift is None else 6, self._quantizer.depths.max()):
            return np.ones(1, dtype=np.uint8)
        self.symbols = self.guess()
        return None

    def feed(self, answer: Bits) -> None:
        modes = self._quantizer.depths > self._plane
        if len(answer) != len(self._low) * modes.sum():
            raise PeerError("the answer has the wrong length")
        self._low[:, modes] |= answer.reshape(len(self._low), -1).astype(np.int64) << self._plane
        self._plane += 1


def overhear(belief: Belief, quantizer: Quantizer, exchanges: Sequence[tuple[Bits, Bits]]) -> Ints:
    receiver = Receiver(belief, quantizer)
    for _, answer in exchanges:
        receiver.feed(answer)
    return receiver.guess()
