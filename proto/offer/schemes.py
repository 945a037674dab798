"""One interface to the two ways of reconciling a block: rate-adaptive LDPC codes, or the paper's fixed system."""

import math
from collections.abc import Sequence
from typing import Protocol

import numpy as np

from proto import paper
from proto.arrays import Bits, Floats, Ints
from proto.errors import PeerError
from proto.reconcile import eve
from proto.reconcile.belief import Belief
from proto.reconcile.choice import Choice, choose
from proto.reconcile.quantizer import Quantizer
from proto.reconcile.receiver import AdaptiveReceiver
from proto.reconcile.sender import AdaptiveSender
from proto.settings import PAPER_BLOCK, Settings
from proto.wire.messages import Offer

Exchanges = Sequence[tuple[Bits, Bits]]  # each request, and the syndrome that answered it


class SyndromeSender(Protocol):
    def answer(self, request: Bits) -> Bits: ...


class SyndromeReceiver(Protocol):
    symbols: Ints | None

    def request(self) -> Bits | None: ...

    def feed(self, answer: Bits) -> None: ...


class Scheme(Protocol):
    adapts: bool  # whether bands, rows, block lengths and recalibration follow the channel
    keys_taps: bool  # whether it keys the channel's taps, and not its eigenmodes
    fixed_block: int | None  # soundings

    def choose(self, correlation: Floats, rows: int, min_step: Floats, fresh: Floats) -> Choice:
        """The modes and quantizer for a block."""

    def check(self, offer: Offer) -> None:
        """Raise PeerError if `choose` could not have given the offer's quantizer."""

    def sender(self, symbols: Ints, quantizer: Quantizer) -> SyndromeSender: ...

    def receiver(self, belief: Belief, quantizer: Quantizer) -> SyndromeReceiver: ...

    def overhear(self, belief: Belief, quantizer: Quantizer, exchanges: Exchanges) -> Ints:
        """Eve's best guess at the symbols, from her belief and the public exchanges."""


class AdaptiveScheme:
    def __init__(self, settings: Settings) -> None:
        self.adapts, self.keys_taps, self.fixed_block = True, False, settings.block
        self._eve_correlation = settings.eve_correlation

    def choose(self, correlation: Floats, rows: int, min_step: Floats, fresh: Floats) -> Choice:
        return choose(correlation, rows, self._eve_correlation, min_step, fresh)

    def check(self, offer: Offer) -> None:
        """Any quantizer will do."""

    def sender(self, symbols: Ints, quantizer: Quantizer) -> SyndromeSender:
        return AdaptiveSender(symbols, quantizer)

    def receiver(self, belief: Belief, quantizer: Quantizer) -> SyndromeReceiver:
        return AdaptiveReceiver(belief, quantizer)

    def overhear(self, belief: Belief, quantizer: Quantizer, exchanges: Exchanges) -> Ints:
        return eve.overhear(belief, quantizer, exchanges)


class PaperScheme:
    def __init__(self, settings: Settings) -> None:
        self.adapts, self.keys_taps = False, settings.features != "rssi"
        self.fixed_block: int | None = settings.block or PAPER_BLOCK
        soft, irregular = settings.decoding == "soft", settings.code == "irregular"
        self._code = paper.PaperCode(settings.levels, soft, irregular, round(100 * settings.rate))

    def choose(self, correlation: Floats, rows: int, min_step: Floats, fresh: Floats) -> Choice:
        modes = len(correlation)
        return Choice(np.ones(modes, dtype=bool), Quantizer((self._code.levels,) * modes, 100), math.inf)

    def check(self, offer: Offer) -> None:
        if set(offer.levels) != {self._code.levels} or offer.width_percent != 100 or offer.even:
            raise PeerError("the offer does not use the paper's quantizer")

    def sender(self, symbols: Ints, quantizer: Quantizer) -> SyndromeSender:
        return paper.PaperSender(symbols, quantizer, self._code)

    def receiver(self, belief: Belief, quantizer: Quantizer) -> SyndromeReceiver:
        return paper.PaperReceiver(belief, quantizer, self._code)

    def overhear(self, belief: Belief, quantizer: Quantizer, exchanges: Exchanges) -> Ints:
        return paper.overhear(belief, quantizer, self._code, exchanges)


def scheme_of(settings: Settings) -> Scheme:
    return PaperScheme(settings) if settings.scheme == "paper" else AdaptiveScheme(settings)
