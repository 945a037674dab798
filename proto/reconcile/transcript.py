"""What Alice has disclosed of a block, as Bob or Eve files it."""

from dataclasses import dataclass, field

import numpy as np

from proto.arrays import Bits, Ints
from proto.errors import PeerError
from proto.ldpc import Code
from proto.reconcile.digest import PLANE_STREAM, matches
from proto.reconcile.requests import Part


@dataclass(repr=False)
class Syndrome:
    """A plane's running parity at the places disclosed so far, and its digest."""

    code: Code
    bounds: Ints  # (layers + 1,), ascending
    parity: Bits  # (layers + 1, lift)
    digest: Bits

    @property
    def size(self) -> int:
        return self.parity[1:].size

    def confirms(self, bits: Bits) -> bool:
        return matches(PLANE_STREAM, bits, self.digest)


@dataclass(repr=False)
class Transcript:
    plain: dict[int, Bits] = field(default_factory=dict)  # planes known outright
    syndromes: dict[int, Syndrome] = field(default_factory=dict)
    check: Bits = field(default_factory=lambda: np.zeros(0, dtype=np.uint8))

    def record(self, parts: list[Part], answer: Bits) -> None:
        """File an answer. One that is refused changes nothing."""
        ends = np.cumsum([part.size for part in parts])
        if answer.shape != (ends[-1],):
            raise PeerError(f"an answer has {answer.size} bits where {ends[-1]} were asked for")
        if ((answer != 0) & (answer != 1)).any():
            raise PeerError("an answer is not a string of bits")
        for part, bits in zip(parts, np.split(answer.astype(np.uint8), ends[:-1]), strict=True):
            if part.kind == "check":
                self.check = np.concatenate([self.check, bits])
            elif part.kind == "plain":
                self.plain[part.plane] = bits
            elif part.kind == "digest":
                self.syndromes[part.plane].digest = bits
            elif part.code is not None and part.places is not None:
                self._add_parity(part.plane, part.code, part.places, bits)
            else:
                known = self.syndromes[part.plane]
                first = known.parity[known.bounds.searchsorted(known.code.bounds)]
                self.plain[part.plane] = known.code.solve(first, bits)

    def _add_parity(self, plane: int, code: Code, places: Ints, bits: Bits) -> None:
        start = Syndrome(code, code.bounds[:1], np.zeros((1, code.lift), dtype=np.uint8), bits[:0])
        known = self.syndromes.setdefault(plane, start)
        bounds = np.concatenate([known.bounds, places])
        order = bounds.argsort()
        known.bounds = bounds[order]
        known.parity = np.concatenate([known.parity, bits.reshape(-1, code.lift)])[order]
