"""Bob's requests: their prefix-free code, and what each makes Alice disclose. Integers only."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Literal

import numpy as np

from proto.arrays import Bits, Ints
from proto.errors import PeerError
from proto.ldpc import MIN_LENGTH, Code, code_for
from proto.reconcile.quantizer import Quantizer

MAX_REQUESTS = 60
PLANE_DIGEST_BITS = 8  # a few words in a hundred meet their syndrome and are wrong
CHECK_UNIT_BITS = 4
MAX_CHECK_BITS = 192

_MORE, _OPEN, _CHECK, _FINISH = "0", "10", "110", "111"
_LONGEST_REQUEST_BITS = 64


@dataclass(frozen=True)
class Part:
    """One run of bits in an answer."""

    kind: Literal["plain", "digest", "parity", "free", "check"]
    size: int
    plane: int = 0
    code: Code | None = None
    places: Ints | None = None  # parity: edge counts; check: bit numbers


class Cursor:
    """How far disclosure has come. Alice, Bob and Eve each keep one, moved by the requests alone."""

    def __init__(self, quantizer: Quantizer, rows: int) -> None:
        depths = quantizer.depths
        self.lengths = [rows * int((depths > plane).sum()) for plane in range(depths.max())]
        self.requests = 0
        self.planes = 0  # opened so far
        self.check_bits = 0
        self._code: Code | None = None  # of the last plane, while more of it can be asked for
        self._cuts = 0
        self._checking = False

    def open(self, plain: int, syndrome_bits: float) -> Bits:
        """Ask for `plain` planes outright and, unless it is 0, about that syndrome of the one after."""
        text = _OPEN + _gamma(plain + 1)
        if self.planes + plain < len(self.lengths):
            step, most = _sizes(self.lengths[self.planes + plain])
            size = min(max(round(syndrome_bits / step), 1), most) if syndrome_bits else 0
            text += format(size, f"0{most.bit_length()}b") if most else ""
        return _bits(text)

    def more(self, units: int) -> Bits:
        """Ask for more of the open plane's syndrome."""
        return _bits(_MORE + _gamma(units))

    def finish(self) -> Bits:
        """Ask for all that the open plane's first syndrome leaves free."""
        return _bits(_FINISH)

    def check(self, units: int) -> Bits:
        """Ask for more bits of the digest of all symbols."""
        return _bits((_MORE if self._checking else _CHECK) + _gamma(units))

    def advance(self, request: Bits) -> list[Part]:
        """The parts of the answer to `request`. A request that is refused changes nothing."""
        if self.requests >= MAX_REQUESTS:
            raise PeerError(f"a block allows at most {MAX_REQUESTS} requests")
        if request.ndim != 1 or len(request) > _LONGEST_REQUEST_BITS or not set(request.tolist()) <= {0, 1}:
            raise PeerError("a request is not a short string of bits")
        bits = iter(request.tolist())
        if not _read(bits, 1):
            units = _read_last_gamma(bits)
            parts = self._check(units) if self._checking else self._more(units)
        elif not _read(bits, 1):
            parts = self._open(bits)
        elif not _read(bits, 1):
            parts = self._check(_read_last_gamma(bits))
        else:
            _read_end(bits)
            code, self._code = self._open_code(), None
            parts = [Part("free", len(code.free_positions), self.planes - 1, code)]
        self.requests += 1
        return parts

    def _open(self, bits: Iterator[int]) -> list[Part]:
        plane = self.planes + _read_gamma(bits) - 1
        if plane > len(self.lengths):
            raise PeerError("a request asks for more planes than the symbols have")
        step, most = _sizes(self.lengths[plane]) if plane < len(self.lengths) else (0, 0)
        size = _read(bits, most.bit_length())
        _read_end(bits)
        if size > most or (plane == self.planes and not size):
            raise PeerError("a request asks for a syndrome of an impossible size")
        parts = [Part("plain", self.lengths[p], p) for p in range(self.planes, plane)]
        self.planes, self._code, self._cuts, self._checking = plane, None, 0, False
        if size:
            code = self._code = code_for(self.lengths[plane], size * step)
            parts.append(Part("parity", code.layers * code.lift, plane, code, code.bounds[1:]))
            parts.append(Part("digest", PLANE_DIGEST_BITS, plane))
            self.planes += 1
        return parts

    def _more(self, units: int) -> list[Part]:
        code = self._open_code()
        count = self._cuts + units * unit_layers(code)
        if code.layers + count > code.width or len(cuts := code.cuts(count)) < count:
            raise PeerError("a request asks for a syndrome longer than its plane")
        cuts, self._cuts = cuts[self._cuts :], count
        return [Part("parity", len(cuts) * code.lift, self.planes - 1, code, cuts)]

    def _check(self, units: int) -> list[Part]:
        start, end = self.check_bits, self.check_bits + units * CHECK_UNIT_BITS
        if end > MAX_CHECK_BITS:
            raise PeerError(f"a block allows at most {MAX_CHECK_BITS} check bits")
        self.check_bits, self._code, self._checking = end, None, True
        return [Part("check", end - start, places=np.arange(start, end))]

    def _open_code(self) -> Code:
        if self._code is None:
            raise PeerError("a request asks for more of a plane when none is open")
        return self._code


def unit_layers(code: Code) -> int:
    """Cuts in one unit of `more`: about half the spread of the syndrome size at which words decode."""
    bits = code.layers * code.lift
    return max(1, math.isqrt(bits * max(code.length - bits, 0) // code.length) // code.lift)


def _sizes(length: int) -> tuple[int, int]:
    """First syndromes come in multiples of a step: the step, and the largest multiple (0 for no code)."""
    step = max(math.isqrt(length) // 4, 2)
    if length < MIN_LENGTH:
        return step, 0
    return step, (length - 1) // step


def _bits(text: str) -> Bits:
    return np.array([int(digit) for digit in text], dtype=np.uint8)


def _gamma(number: int) -> str:
    """Elias's γ code of a number from 1 up."""
    return "0" * (number.bit_length() - 1) + format(number, "b")


def _read(bits: Iterator[int], count: int) -> int:
    number = 0
    for _ in range(count):
        if (bit := next(bits, None)) is None:
            raise PeerError("a request ends too early")
        number = 2 * number + int(bit)
    return number


def _read_gamma(bits: Iterator[int]) -> int:
    zeros = 0
    while not _read(bits, 1):
        zeros += 1
    return 1 << zeros | _read(bits, zeros)


def _read_end(bits: Iterator[int]) -> None:
    if next(bits, None) is not None:
        raise PeerError("a request goes on past its end")


def _read_last_gamma(bits: Iterator[int]) -> int:
    number = _read_gamma(bits)
    _read_end(bits)
    return number
