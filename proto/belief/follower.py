"""Following Alice's messages with one's own soundings, up to a belief about her values. Bob and Eve share it."""

from collections.abc import Generator
from dataclasses import dataclass

import numpy as np

from proto.arrays import Floats, Ints, Mask, Soundings
from proto.belief.estimator import Estimator
from proto.belief.older.filters import Extractor, filtered
from proto.belief.older.spectral import SpectralEstimator
from proto.errors import PeerError
from proto.features.model import Features, Model, features_of
from proto.features.normalization import equalized
from proto.features.parts import chain_gains
from proto.offer.block import Block, read_offer
from proto.offer.model_message import read_models
from proto.offer.schemes import Receiver, scheme_of
from proto.reconcile.belief import Belief
from proto.secrecy.ledger import Ledger
from proto.settings import MAX_BLOCK, Settings
from proto.soundings.pairing import CalibrationSet, Pairing
from proto.soundings.queue import Measured, Queue
from proto.wire import messages as m
from proto.wire import older
from proto.wire.frames import VERSION


@dataclass(frozen=True, repr=False)
class Opened:
    """An offered block, as the follower sees it."""

    block: Block
    ledger: Ledger
    part: int
    soundings: Soundings  # the follower's own, of this part
    features: Features
    belief: Belief


class Follower:
    def __init__(self, queue: Queue, pairing: Pairing, settings: Settings, version: int = VERSION) -> None:
        self.version = version  # of the wire, in this run
        self._queue, self.pairing, self._settings = queue, pairing, settings
        self.calibration = CalibrationSet(pairing)
        self._estimators: list[Estimator | SpectralEstimator] = []
        self._gains: Soundings | float = 1.0
        self._unopened: dict[int, Soundings] = {}  # each part of the soundings last gathered
        # With an older Alice, the rows are her filters', and are made whether or not she offers them.
        self._extractors: list[Extractor] = []
        self._filtered: list[Features] = []
        self.soundings: list[Soundings] = []  # of the block being gathered

    def collect(self, stamps: Ints, slack: int) -> Generator[None, bool, list[Measured]]:
        """Take the soundings that lie within `slack` of Alice's `stamps`, and drop all earlier ones.

        Yields while they have not all come; send True to stop waiting.
        """
        queue, kind = self._queue, self.pairing.kind
        parts: list[Measured] = []
        if not len(stamps):
            return parts
        first, last = (int(stamp) + self.pairing.offset for stamp in (stamps[0], stamps[-1]))
        while True:
            queue.take(queue.count_through(kind, first - slack - 1))
            parts += queue.take(
                min(queue.count_through(kind, last + slack), 2 * MAX_BLOCK - sum(map(len, parts)))
            )
            reached = parts and parts[-1].stamps[kind][-1] >= last - slack
            if reached or len(queue) or queue.ended or (yield None):
                return parts

    def slack(self, stamps: Ints) -> int:
        """How far outside Alice's calibration span a partner may lie, before any tolerance is agreed."""
        if self.pairing.kind != "time" or len(stamps) < 2:
            return self.pairing.tolerance
        return int(np.median(np.diff(stamps))) // 2

    def adopt(self, message: m.Model) -> list[Model]:
        """Start on a new model of each part. The pairing must already be the one to use."""
        models = read_models(message, self.pairing)
        stretches = self.calibration.stretches()
        if any((model.filters is not None) != older.filters_rows(self.version) for model in models):
            raise PeerError("the model is not of this run's wire version")
        if not stretches or max(model.samples for model in models) > 2 * len(self.calibration.alice[0]):
            raise PeerError("the model does not rest on the calibration soundings")
        alice, own = (np.concatenate(side) for side in zip(*stretches, strict=True))
        self._gains = 1.0 if models[0].subchannel is None else chain_gains(alice, own, self.pairing.tones)
        stretches = [(theirs, ours * self._gains) for theirs, ours in stretches]
        filters = older.filters_rows(self.version)
        self._extractors, self._estimators = [Extractor(model) for model in models if filters], []
        for model in models:
            seen = [(model.view(theirs), model.view(ours)) for theirs, ours in stretches]
            if model.spectral:
                self._estimators.append(SpectralEstimator(model, seen))
            else:
                self._estimators.append(Estimator(model, seen, filtered if filters else features_of))
        self.soundings, self._unopened = [], {}
        return models

    def pair(self, alice: Ints, own: tuple[Ints, Soundings]) -> tuple[Mask, Soundings]:
        """Which of Alice's soundings have a partner among `own`, and those partners."""
        ours, theirs = self.pairing.match(alice, own[0])
        if len(ours) >= 8:
            self.pairing.centre(alice, own[0])  # two clocks drift apart, so the offset follows them
        return np.isin(np.arange(len(alice)), ours), own[1][theirs]

    def add(self, soundings: Soundings) -> None:
        if sum(map(len, self.soundings)) + len(soundings) > MAX_BLOCK:
            raise PeerError("the block is too long")
        if len(soundings):
            self.soundings.append(soundings)
        self._unopened = {}

    def observe(self) -> None:
        """The gathering is over. Whether or not they make a key, these soundings are the past of those that follow."""
        if self._estimators and self.soundings:
            whole = np.concatenate(self.soundings) * self._gains
            self._unopened = dict(enumerate(each.model.view(whole) for each in self._estimators))
            self._filtered = [
                extractor.push(
                    equalized(
                        extractor.model.normalization, self._unopened[part], self._estimators[part].gains
                    )
                )
                for part, extractor in enumerate(self._extractors)
            ]
        self.soundings = []

    def open(self, offer: m.Offer) -> Opened:
        self.observe()
        if offer.part not in self._unopened:
            raise PeerError("a block was offered before its model and soundings")
        estimator, seen = self._estimators[offer.part], self._unopened.pop(offer.part)
        model, features = estimator.model, self._filtered[offer.part] if self._extractors else None
        count = len(seen) if features is None else len(features.values)
        block, ledger = read_offer(offer, model, count, self._settings, self.version)
        features = features or features_of(
            model, equalized(model.normalization, seen, estimator.gains), block.lengths
        )
        return Opened(
            block,
            ledger,
            offer.part,
            seen,
            features,
            _narrowed(block, estimator.believe(features, block.rows)),
        )

    def receiver(self, opened: Opened) -> Receiver:
        return scheme_of(self._settings).receiver(opened.belief, opened.block.quantizer)

    def learn(self, opened: Opened, symbols: Ints) -> None:
        self._estimators[opened.part].learn(
            opened.features, opened.block.rows, *_bounds(opened.block, symbols)
        )


def _narrowed(block: Block, belief: Belief) -> Belief:
    """A belief about all of the model's modes, narrowed to the block's."""
    drift, bend = (None if each is None else block.alike(each) for each in (belief.drift, belief.bend))
    return Belief(block.alike(belief.mean), block.alike(belief.sigma), drift, belief.tail, bend)


def _bounds(block: Block, symbols: Ints) -> tuple[Floats, Floats]:
    """Between what limits each mode of the keyed rows is known to lie, once the block is reconciled."""
    low = np.full((len(symbols), len(block.modes)), -np.inf)
    high = -low
    low[:, block.modes], high[:, block.modes] = (
        edge * block.scale for edge in block.quantizer.cells(symbols)
    )
    return low, high
