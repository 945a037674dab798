"""Ordered-statistics decoding, of order 2, from the digest of all symbols.

The top planes hold a few dozen bits in all, too few for a sparse code, so they are decoded together. The likeliest
changes to the best guess form a basis over GF(2), in which the digest is solved. Then one or two others are tried too.
"""

import numpy as np

from proto.arrays import Bits, Floats, Ints
from proto.reconcile.digest import CHECK_STREAM, digest, terms, unpack

_SINGLES, _PAIRS = 2048, 320  # changes tried alone, and in pairs, beyond those that the digest solves for
_IMPOSSIBLE_BITS = 1e4


class OrderedStatistics:
    """Looks for likely symbols with a given digest. Takes `Posterior.candidates`."""

    def __init__(self, symbols: Ints, probabilities: Floats) -> None:
        self.guess = symbols[:, 0]
        costs = -np.log2(probabilities.clip(1e-300))
        self.entropy_bits = float((probabilities * costs).sum())
        self._guess_bits = float(costs[:, 0].sum())
        extra = (costs[:, 1:] - costs[:, :1]).ravel()
        changes = np.argpartition(extra, min(_SINGLES, len(extra) - 1))[:_SINGLES]
        changes = changes[extra[changes].argsort()]
        self._positions, ranks = changes // 3, changes % 3 + 1
        self._symbols, self._costs = symbols[self._positions, ranks], extra[changes]
        self._errors = float(probabilities[:, 1:].sum())
        self._probabilities = probabilities[self._positions, ranks]

    def errors_beyond(self, bits: int) -> float:
        """The errors to expect outside the changes that such a digest solves for. Two can be found."""
        return self._errors - float(self._probabilities[:bits].sum())

    def find(self, check: Bits) -> tuple[Ints, float]:
        """The likeliest symbols found with this digest, and −log2 of their probability (huge for none)."""
        bits = len(check)
        target = check ^ digest(CHECK_STREAM, self.guess, bits) if bits else check
        if not target.any():
            return self.guess, self._guess_bits
        old, new = (
            terms(CHECK_STREAM, self._positions, s, bits)
            for s in (self.guess[self._positions], self._symbols)
        )
        # Unit vectors stand behind the real changes, so that there is always a basis.
        effects = np.concatenate([unpack(old ^ new, bits), np.eye(bits, dtype=np.uint8)])
        costs = np.concatenate([self._costs, np.full(bits, _IMPOSSIBLE_BITS)])
        basis, inverse = _first_basis(effects)
        others = np.delete(np.arange(len(costs)), basis)
        reduced = (np.vstack([target, effects[others]]).astype(np.float32) @ inverse).astype(np.int32) & 1
        solution, flips = reduced[0], reduced[1:].astype(np.float64)

        signed = costs[basis] * (1 - 2 * solution)
        alone = flips @ signed + costs[others]
        few = flips[:_PAIRS]
        paired = alone[:_PAIRS, None] + alone[:_PAIRS] - 2 * (few * signed) @ few.T
        np.fill_diagonal(paired, 0)  # a change made twice is no change
        best = [alone.argmin()] if alone.min() < paired.min() else list(divmod(paired.argmin(), len(few)))
        taken = np.zeros(len(costs), dtype=np.int64)
        np.add.at(taken, others[best], 1)
        taken[basis] = solution + flips[best].sum(axis=0)
        chosen = np.flatnonzero(taken & 1)
        if chosen.max() >= len(self._costs) or len(set(self._positions[chosen])) < len(chosen):
            return self.guess, _IMPOSSIBLE_BITS
        symbols = self.guess.copy()
        symbols[self._positions[chosen]] = self._symbols[chosen]
        return symbols, self._guess_bits + float(costs[chosen].sum())


def _first_basis(vectors: Bits) -> tuple[Ints, np.ndarray[tuple[int, ...], np.dtype[np.float32]]]:
    """The first rows that span the space over GF(2), and the inverse of the matrix they form."""
    bits = vectors.shape[1]
    # Each integer is a vector in its low bits and, above them, the basis rows that sum to it.
    pivots: dict[int, int] = {}
    basis: list[int] = []
    for index, row in enumerate(np.packbits(vectors, axis=1, bitorder="little")):
        vector = int.from_bytes(row.tobytes(), "little") | 1 << bits + len(basis)
        while (lowest := vector & -vector) in pivots:
            vector ^= pivots[lowest]
        if lowest >> bits == 0:
            pivots[lowest] = vector
            basis.append(index)
            if len(basis) == bits:
                break
    size = -(-2 * bits // 8)
    packed = b"".join(pivots[1 << bit].to_bytes(size, "little") for bit in range(bits))
    matrix = np.unpackbits(np.frombuffer(packed, np.uint8).reshape(bits, size), axis=1, bitorder="little")
    for bit in range(bits - 1, 0, -1):
        matrix[:bit] ^= matrix[:bit, bit, None] * matrix[bit]
    return np.array(basis), matrix[:, bits : 2 * bits].astype(np.float32)
