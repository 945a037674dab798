"""Alice's side: she answers each request from her symbols, and needs no model of Bob."""

import numpy as np

from proto.arrays import Bits, Ints
from proto.reconcile.digest import CHECK_STREAM, PLANE_STREAM, digest
from proto.reconcile.quantizer import Quantizer
from proto.reconcile.requests import MAX_CHECK_BITS, Cursor, Part


class AdaptiveSender:
    """Answers the requests of one block. `symbols` has shape (rows, modes)."""

    def __init__(self, symbols: Ints, quantizer: Quantizer) -> None:
        quantizer.check(symbols)
        if not len(symbols):
            raise ValueError("a block needs at least one row")
        self._symbols = symbols.astype(np.int64)
        self._short, self._depths = symbols.astype(np.uint16), quantizer.depths
        self._cursor = Cursor(quantizer, len(symbols))

    def answer(self, request: Bits) -> Bits:
        """The bits that `request` asks for. Raises PeerError if it is malformed or asks for too much."""
        return np.concatenate([self._disclose(part) for part in self._cursor.advance(request)])

    def _disclose(self, part: Part) -> Bits:
        if part.kind == "check":
            return digest(CHECK_STREAM, self._symbols, MAX_CHECK_BITS)[part.places]
        bits = (
            (self._short >> part.plane & 1)
            .astype(np.uint8)
            .compress(self._depths > part.plane, axis=1)
            .ravel()
        )
        if part.code is None:
            return bits if part.kind == "plain" else digest(PLANE_STREAM, bits, part.size)
        if part.kind == "free":
            return bits[part.code.free_positions]
        return part.code.running_parity(bits)[part.places].ravel()
