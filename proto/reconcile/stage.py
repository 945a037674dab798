"""One stage of multi-stage decoding: a plane's code, iterated with the rows' phase nodes."""

import math

import numpy as np

from proto.arrays import Bits, Floats
from proto.ldpc import Decoder
from proto.reconcile.posterior import Plane, bit_entropies
from proto.reconcile.transcript import Syndrome

_ITERATIONS, _PATIENCE = 300, 25
_PHASE_ROUNDS, _PHASE_ITERATIONS = 25, 10


class Stage:
    """Decodes one plane from a syndrome that may grow between attempts."""

    def __init__(self, plane: Plane, syndrome: Syndrome) -> None:
        self._plane, self._syndrome = plane, syndrome
        self._ratios = plane.ratios
        self._exponent = 1.0
        self._restart()

    def attempt(self) -> bool:
        """Whether `bits` now meets the syndrome and the digest."""
        if not self._converge():
            return False
        if self._syndrome.confirms(self.bits()):
            return True
        self._restart()  # a decoder that has settled on a wrong word does not leave it
        return False

    def bits(self) -> Bits:
        return self._decoder.bits()

    def temper(self, entropy_bits: float) -> None:
        """Raise the likelihood ratios to a power below 1, until they hold the entropy that the failures suggest."""
        before = self._exponent
        while self._exponent > 0.05 and bit_entropies(self._tempered(self._ratios)).sum() < entropy_bits:
            self._exponent *= 0.93
        if self._exponent < before:
            self._restart()

    def surprising(self, bits: Bits) -> bool:
        """Whether the word's self-information under the belief is over three deviations, and 15 bits, from its mean."""
        excess_bits = (bits - 1 / (1 + self._ratios)) @ np.log2(self._ratios.clip(1e-12))
        return bool(abs(excess_bits) > 3 * self._plane.spread_bits() + 15)

    def _tempered(self, ratios: Floats) -> Floats:
        return ratios if self._exponent == 1 else ratios**self._exponent

    def _restart(self) -> None:
        self._decoder = Decoder(self._syndrome.code, self._tempered(self._ratios))

    def _converge(self) -> bool:
        decoder, bounds, parity = self._decoder, self._syndrome.bounds, self._syndrome.parity
        checks = parity[1:] ^ parity[:-1]
        if not self._plane.has_phase:
            return decoder.run(bounds, checks, _ITERATIONS, _PATIENCE)[0]
        least, stalls = math.inf, 0
        for _ in range(_PHASE_ROUNDS):
            if decoder.run(bounds, checks, _PHASE_ITERATIONS, _PHASE_ITERATIONS)[0]:
                return True
            extrinsic = decoder.extrinsic()
            ratios = self._tempered(self._plane.infer(extrinsic)[0])
            decoder.revise(ratios)
            entropy = float(bit_entropies(ratios * extrinsic).sum())
            least, stalls = (entropy, 0) if entropy < 0.995 * least else (least, stalls + 1)
            if stalls == 3:
                break
        return False
