"""Bob's side of rate-adaptive Slepian-Wolf coding: he decodes from the lowest plane up, asking for little at a time.

Only the requests' meaning is shared with Alice. When and how much to ask is his affair, and may use floats.
"""

import math
from collections.abc import Generator
from dataclasses import replace

from proto.arrays import Bits, Ints
from proto.errors import PeerError
from proto.ldpc import MIN_LENGTH
from proto.ldpc.profiles import overhead_bits
from proto.reconcile.belief import Belief
from proto.reconcile.digest import CHECK_STREAM, matches
from proto.reconcile.posterior import Plane, Posterior
from proto.reconcile.quantizer import Quantizer
from proto.reconcile.requests import CHECK_UNIT_BITS, MAX_CHECK_BITS, MAX_REQUESTS, Cursor, Part, unit_layers
from proto.reconcile.search import OrderedStatistics
from proto.reconcile.stage import Stage
from proto.reconcile.transcript import Transcript

# Symbols are accepted when the digest is this much longer than their information: a wrong block that likely
# matches it less than once in 2⁹ tries.
_ASSURANCE_BITS = 9
_SEARCH_ENTROPY_BITS = 110
_SEARCH_TRIES = 4
# A plane this long is sized once those below it are known, since a wrong guess at them costs more than a round trip.
_LONG_PLANE = 16_000
_RESERVE = 3  # requests kept back to finish a plane and fetch all the others outright
# What a code must save to earn its requests and round trips.
_WORTH_CODING_BITS, _WORTH_CODING_SHARE = 28, 0.007
# In standard deviations of a plane's need. Smaller ones would save a few bits and cost round trips.
_FIRST_MARGIN, _STEP = 0.3, 1.2


class AdaptiveReceiver:
    """Recovers one block. Call `request` and `feed` in turn until there is no request, then read `symbols`.

    The decoding happens inside `request`. `symbols` stays None if Bob gives up.
    """

    def __init__(self, belief: Belief, quantizer: Quantizer) -> None:
        self.symbols: Ints | None = None
        self._posterior = Posterior.start(belief, quantizer)
        self._cursor = Cursor(quantizer, len(belief.mean))
        self._transcript = Transcript()
        self._requests = self._reconcile()
        self._pending: tuple[Bits, list[Part]] | None = None

    def request(self) -> Bits | None:
        """The next request (the same one until it is answered), or None when finished."""
        if self._pending is None:
            if (request := next(self._requests, None)) is None:
                return None
            self._pending = request, self._cursor.advance(request)
        return self._pending[0].copy()

    def feed(self, answer: Bits) -> None:
        """Take the answer to the last request. Raises PeerError if it has the wrong length."""
        if self._pending is None:
            raise PeerError("an answer came when none was asked for")
        self._transcript.record(self._pending[1], answer)
        self._pending = None

    @property
    def _spare_requests(self) -> int:
        return MAX_REQUESTS - _RESERVE - self._cursor.requests

    def _reconcile(self) -> Generator[Bits, None, None]:
        cursor, searches = self._cursor, 0
        while cursor.planes < len(cursor.lengths):
            first = cursor.planes
            plain, plane, entropy_bits = self._plan()
            if plane is not None and not plain and entropy_bits < _SEARCH_ENTROPY_BITS:
                search = OrderedStatistics(*self._posterior.candidates(plane))
                if _within_reach(search):
                    # After one failure the belief is in doubt: the bits in hand are tried, and few are added.
                    if (yield from self._search(search, 1 if searches else _SEARCH_TRIES)):
                        return
                    searches += 1
            syndrome_bits = 0.0
            if plane is not None:
                syndrome_bits = _first_syndrome_bits(plane, entropy_bits)
                if plain and entropy_bits < _SEARCH_ENTROPY_BITS:
                    syndrome_bits = 0  # perhaps a search will do, which only the real planes can tell
                elif cursor.lengths[first + plain] < MIN_LENGTH:
                    plain, syndrome_bits = plain + 1, 0
            yield cursor.open(plain, syndrome_bits)
            for index in range(first, first + plain):
                self._posterior = self._posterior.given(self._transcript.plain[index])
            if plane is not None and syndrome_bits:
                yield from self._decode(self._posterior.next_plane() if plain else plane)

        symbols, check = self._posterior.low, self._transcript.check
        if (symbols < self._posterior.quantizer.levels).all() and matches(CHECK_STREAM, symbols, check):
            self.symbols = symbols

    def _plan(self) -> tuple[int, Plane | None, float]:
        """How many planes to fetch outright; then the likelihoods and entropy of the next, if any."""
        posterior, lengths = self._posterior, self._cursor.lengths
        if self._spare_requests <= 0:
            return len(lengths) - posterior.planes, None, 0.0
        for index in range(posterior.planes, len(lengths)):
            length = lengths[index]
            if posterior.is_uniform(index):
                continue
            if index > posterior.planes or index == 0:
                # Would it pay even with every phase known? That is quick to tell, and rules out low planes.
                sample = posterior.sample(1500)
                sample = replace(sample, drift=0 * sample.drift, bend=0 * sample.bend).with_sampled_planes(
                    index
                )
                rough_bits = sample.next_plane().entropy_bits() * len(posterior.mean) / len(sample.mean)
                if not _worth_coding(length, rough_bits):
                    continue
                if index > posterior.planes and length >= _LONG_PLANE and self._spare_requests > _RESERVE:
                    return index - posterior.planes, None, 0.0
            plane = posterior.with_sampled_planes(index).next_plane()
            if _worth_coding(length, entropy_bits := plane.entropy_bits()):
                return index - posterior.planes, plane, entropy_bits
        return len(lengths) - posterior.planes, None, 0.0

    def _decode(self, plane: Plane) -> Generator[Bits, None, None]:
        index = self._posterior.planes
        syndrome = self._transcript.syndromes[index]
        code, stage, failures = syndrome.code, Stage(plane, syndrome), 0
        unit_bits, first_bits = unit_layers(code) * code.lift, syndrome.size
        step_bits, growth = _STEP * _spread_bits(plane, first_bits), 0.5
        if first_bits < 0.05 * code.length:
            # A nearly certain plane fails on outliers, which are costly one by one and may be many.
            step_bits, growth = max(step_bits, 24), 1.0
        while not stage.attempt():
            failures += 1
            added_bits = syndrome.size - first_bits
            units = max(1, round(max(step_bits, growth * added_bits) / unit_bits))
            # Cuts are wasted once the plane is finished outright, so they stop well short of its length.
            if self._spare_requests <= 0 or added_bits + units * unit_bits > 0.8 * (code.length - first_bits):
                yield self._cursor.finish()
                break
            yield self._cursor.more(units)
            if failures >= 3:
                stage.temper(
                    syndrome.size - 2 * overhead_bits(code.length, syndrome.size) - units * unit_bits
                )
        bits = self._transcript.plain.get(index, stage.bits())
        self._posterior = self._posterior.given(bits)
        if stage.surprising(bits):
            self._posterior = self._posterior.refit()

    def _search(self, search: OrderedStatistics, tries: int) -> Generator[Bits, None, bool]:
        cursor = self._cursor
        spread_bits = 2 * math.sqrt(search.entropy_bits) + 2
        wanted_bits = search.entropy_bits + _ASSURANCE_BITS + 0.5 * spread_bits
        for _ in range(tries):
            units = math.ceil((min(wanted_bits, MAX_CHECK_BITS) - cursor.check_bits) / CHECK_UNIT_BITS)
            if units > 0 and self._spare_requests > 0:
                yield cursor.check(units)
            symbols, cost_bits = search.find(self._transcript.check)
            if cost_bits + _ASSURANCE_BITS <= cursor.check_bits:
                self.symbols = symbols.reshape(self._posterior.low.shape)
                return True
            probably_right = cost_bits + 2 < cursor.check_bits
            wanted_bits = (
                cost_bits + _ASSURANCE_BITS if probably_right else cursor.check_bits + spread_bits + 6
            )
        return False


def _within_reach(search: OrderedStatistics) -> bool:
    bits = round(search.entropy_bits) + _ASSURANCE_BITS
    return search.entropy_bits < _SEARCH_ENTROPY_BITS and search.errors_beyond(bits) < 2.5


def _spread_bits(plane: Plane, entropy_bits: float) -> float:
    """The standard deviation of the syndrome size at which a plane decodes."""
    return math.hypot(plane.spread_bits(), 0.2 * overhead_bits(len(plane.ratios), entropy_bits))


def _first_syndrome_bits(plane: Plane, entropy_bits: float) -> float:
    length = len(plane.ratios)
    typical_bits = entropy_bits + overhead_bits(length, entropy_bits)
    return max(typical_bits + _FIRST_MARGIN * _spread_bits(plane, entropy_bits), min(48, length / 2))


def _worth_coding(length: int, entropy_bits: float) -> bool:
    if entropy_bits < min(_SEARCH_ENTROPY_BITS, 0.7 * length):
        return True
    saved_bits = length - entropy_bits - overhead_bits(length, entropy_bits)
    return saved_bits > _WORTH_CODING_BITS + _WORTH_CODING_SHARE * length
