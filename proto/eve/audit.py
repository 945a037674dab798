"""Rebuilding each block's ledger from the traffic alone."""

from dataclasses import dataclass, replace

import numpy as np

from proto.belief.older.filters import RowFilter
from proto.errors import PeerError
from proto.eve.wiretap import Heard
from proto.features.model import Model
from proto.offer.block import read_offer
from proto.offer.model_message import read_models
from proto.secrecy.ledger import Ledger
from proto.session.shares import Shares
from proto.session.states import TRANSITIONS, State, advance
from proto.settings import MAX_BLOCK, Settings
from proto.soundings.pairing import Pairing, Unpairable
from proto.wire import messages as m
from proto.wire import older


@dataclass(frozen=True)
class Audited:
    """A block as the traffic shows it. `ledger` is None if it was not offered, or its model was not heard."""

    soundings: int
    ledger: Ledger | None
    key_bits: int
    reason: str
    worst_case: bool = False  # as the terms of its key said


class Auditor:
    """Follows one link. She may have come late or missed messages, so nothing she hears is an error."""

    def __init__(self) -> None:
        self.state = State.HELLO
        self.settings: Settings | None = None
        self.pairing: Pairing | None = None
        self.model: Model | None = None
        self._alice: m.Describe | None = None
        self._extractors: list[RowFilter] = []  # one for each part of the channel
        self._rows: list[int] = []  # that each gave of the soundings last gathered
        self._shares = Shares()
        self._ledger: Ledger | None = None
        self._gathered = self._key_bits = 0
        self._worst_case = False

    @property
    def parts(self) -> list[Model]:
        """The models of all parts of the channel. `model` is the first."""
        return [extractor.model for extractor in self._extractors]

    def follow(self, heard: Heard) -> Audited | None:
        """Returns a block when `heard` ends one."""
        if not heard.in_run:
            return None
        self._track(heard.message)
        try:
            return self._follow(heard.message, heard.frame.sender, heard.frame.version)
        except (PeerError, Unpairable):
            self._ledger = None
            return None

    def _track(self, message: m.Message) -> None:
        name = message.name()
        try:
            self.state = State.HELLO if name == "start" else advance(self.state, name)
        except PeerError:
            targets = (
                target for row in TRANSITIONS.values() for target, names in row.items() if name in names
            )
            self.state = next(targets, self.state)

    def _follow(self, message: m.Message, sender: m.Role, version: int) -> Audited | None:
        match message:
            case m.Start():
                self.settings = message.settings
                self.pairing = self.model = self._alice = None
                self._extractors, self._shares.parts = [], 1
                return self._close(0, "a new run began")
            case m.Describe() if sender == "alice":
                self._alice = message
            case m.Describe() if self._alice is not None:
                self.pairing = Pairing.agree(self._alice, message)
            case m.Pair() if self.pairing is not None:
                self.pairing = replace(
                    self.pairing, kind=message.kind, offset=message.offset, tolerance=message.tolerance
                )
            case m.Model() if self.pairing is not None:
                parts = read_models(message, self.pairing)
                self.model, self._shares.parts = parts[0], len(parts)
                self.pairing = replace(self.pairing, offset=message.offset, tolerance=message.tolerance)
                self._extractors, self._rows = [RowFilter(part) for part in parts], []
            case m.Paired():
                count = min(MAX_BLOCK - self._gathered, int(message.found.bits().sum()))
                self._gathered += count
                self._shares.gather(count)
            case m.Offer() if self.settings is not None:
                self._count_rows(version)
                if message.part < min(len(self._rows), len(self._extractors)):
                    model = self._extractors[message.part].model
                    self._ledger = read_offer(
                        message, model, self._rows[message.part], self.settings, version
                    )[1]
            case m.Amplify():
                self._key_bits, self._worst_case = message.terms.key_bits, message.terms.worst_case
            case m.Commit():
                return self._close(self._key_bits, "")
            case m.Drop() | m.Abort():
                self._count_rows(version)
                return self._close(0, message.reason)
        if self._ledger is not None:
            self._ledger.charge(message)
        return None

    def _count_rows(self, version: int) -> None:
        """How many rows an older Alice's filters give does not depend on the values. A newer one names her rows."""
        if self._gathered and not older.has_fixed_stride(version):
            self._rows = [self._gathered] * len(self._extractors)
        elif self._gathered:
            self._rows = [
                len(each.push(np.ones((self._gathered, len(each.model.normalization.tones)))).values)
                for each in self._extractors
            ]
        self._gathered = 0

    def _close(self, key_bits: int, reason: str) -> Audited | None:
        soundings = self._shares.close()
        block = (
            Audited(soundings, self._ledger, key_bits, reason, self._worst_case)
            if soundings or key_bits
            else None
        )
        self._ledger, self._gathered, self._key_bits = None, 0, 0
        return block
