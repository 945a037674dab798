"""Bob's side of keying: from Alice's messages and his own soundings to a belief about her values.

The calls come in this order. An Eve with soundings of her own makes the same calls.

1. Calibration: `collect` the soundings that Alice published, add them to `calibration`, and `adopt` her model.
2. For each stretch of a block: `collect` his soundings, `pair` them with hers, and `add` the partners.
3. For each part that she offers: `open` the offer, decode with `receiver`, and `learn` from the decoded symbols.
   If she offers none, `observe` ends the block.
"""

from collections.abc import Generator
from dataclasses import dataclass

import numpy as np

from proto.arrays import Floats, Ints, Mask, Soundings
from proto.belief.estimator import Estimator
from proto.belief.older.filters import RowFilter, filtered_features
from proto.belief.older.spectral import SpectralEstimator
from proto.errors import PeerError
from proto.features.model import Features, Model, features_of
from proto.features.normalization import equalized
from proto.features.parts import chain_gains
from proto.offer.block import Block, read_offer
from proto.offer.model_message import read_models
from proto.offer.schemes import SyndromeReceiver, scheme_of
from proto.reconcile.belief import Belief
from proto.secrecy.ledger import Ledger
from proto.settings import MAX_BLOCK, Settings
from proto.soundings.pairing import CalibrationSet, Pairing
from proto.soundings.queue import Measured, Queue
from proto.wire import messages as m
from proto.wire import older
from proto.wire.frames import VERSION

_MAX_COLLECTED = 2 * MAX_BLOCK  # bounds the memory, and leaves room for soundings that find no partner
_MIN_PAIRS_FOR_OFFSET = 8  # fewer would move the clock offset by their jitter
# Kept between refits, and shared evenly among a model's parts. With its regressors, a value takes about 230 bytes.
_MAX_TRAINING_VALUES = 300_000


@dataclass(frozen=True, repr=False)
class Opened:
    """One part of a block after Alice's offer has been read, and before it is reconciled."""

    block: Block  # which rows and modes she keys, and her quantizer
    ledger: Ledger  # the account of the key's length, before any syndrome
    part: int
    soundings: Soundings  # Bob's, of this part, shape (soundings, tones)
    features: Features  # Bob's values, in all rows and modes
    belief: Belief  # about Alice's values in the keyed rows and modes, in the quantizer's units


class Follower:
    """Follows one run. `queue` holds Bob's unused soundings, and `pairing` matches their stamps to Alice's."""

    def __init__(self, queue: Queue, pairing: Pairing, settings: Settings, version: int = VERSION) -> None:
        self.version = version  # of the wire, in this run
        self._queue, self.pairing, self._settings = queue, pairing, settings
        self.calibration = CalibrationSet(pairing)
        self.soundings: list[Soundings] = []  # of the block being gathered
        self._estimators: list[Estimator | SpectralEstimator] = []  # one for each part
        self._chain_gains: Soundings | float = (
            1.0  # give Bob's antenna chains the gains and phases of Alice's
        )
        # The block last gathered. A part is cut from it only when it is opened, since all would not fit in memory.
        self._block: Soundings = np.zeros((0, 0))
        self._unopened: set[int] = set()
        # Before wire version 3, each part's rows come from a filter, which must see even the blocks not offered.
        self._row_filters: list[RowFilter] = []

    def collect(self, stamps: Ints, slack: int) -> Generator[None, bool, list[Measured]]:
        """Take from the queue the soundings in the span of Alice's `stamps`, and discard all earlier ones.

        The span is widened at each end by `slack`, in the stamps' units. Yields while more soundings may yet come;
        send True to stop waiting.
        """
        queue, kind = self._queue, self.pairing.kind
        taken: list[Measured] = []
        if not len(stamps):
            return taken
        first, last = (int(stamp) + self.pairing.offset for stamp in (stamps[0], stamps[-1]))
        while True:
            queue.take(queue.count_through(kind, first - slack - 1))
            room = _MAX_COLLECTED - sum(map(len, taken))
            taken += queue.take(min(queue.count_through(kind, last + slack), room))
            reached_last = bool(taken) and taken[-1].stamps[kind][-1] >= last - slack
            # Anything still queued lies beyond the span, or has no room.
            if reached_last or len(queue) or queue.ended:
                return taken
            stop_waiting = yield None
            if stop_waiting:
                return taken

    def slack(self, stamps: Ints) -> int:
        """The `slack` for a calibration, when no tolerance is agreed yet: for timestamps, half the median interval."""
        if self.pairing.kind != "time" or len(stamps) < 2:
            return self.pairing.tolerance
        return int(np.median(np.diff(stamps))) // 2

    def adopt(self, message: m.Model) -> list[Model]:
        """Read Alice's model of each part, and train an estimator for it on the calibration soundings.

        `pairing` must already be the one to use.
        """
        models = read_models(message, self.pairing)
        stretches = self.calibration.stretches()
        uses_filters = older.filters_rows(self.version)
        if any((model.filters is not None) != uses_filters for model in models):
            raise PeerError("the model is not of this run's wire version")
        if not stretches or max(model.samples for model in models) > 2 * len(self.calibration.alice[0]):
            raise PeerError("the model does not rest on the calibration soundings")
        self._chain_gains = 1.0
        if models[0].subchannel is not None:
            all_alice, all_own = (np.concatenate(side) for side in zip(*stretches, strict=True))
            self._chain_gains = chain_gains(all_alice, all_own, self.pairing.tones)
        stretches = [(alice, own * self._chain_gains) for alice, own in stretches]
        self._row_filters = [RowFilter(model) for model in models] if uses_filters else []
        self._estimators = []
        for model in models:
            of_part = [(model.view(alice), model.view(own)) for alice, own in stretches]
            if model.spectral:
                self._estimators.append(SpectralEstimator(model, of_part))
            else:
                extract = filtered_features if uses_filters else features_of
                self._estimators.append(Estimator(model, of_part, extract))
            self._estimators[-1].limit_training(_MAX_TRAINING_VALUES // len(models))
        self.soundings, self._unopened = [], set()
        return models

    def pair(self, alice_stamps: Ints, own: tuple[Ints, Soundings]) -> tuple[Mask, Soundings]:
        """Which of Alice's stamps have a partner among Bob's `own` (stamps, soundings), and those partners."""
        own_stamps, own_soundings = own
        alice_indices, own_indices = self.pairing.match(alice_stamps, own_stamps)
        if len(alice_indices) >= _MIN_PAIRS_FOR_OFFSET:
            self.pairing.centre(
                alice_stamps, own_stamps
            )  # two clocks drift apart, so the offset follows them
        return np.isin(np.arange(len(alice_stamps)), alice_indices), own_soundings[own_indices]

    def add(self, soundings: Soundings) -> None:
        """Append paired soundings to the block being gathered. The block before can no longer be opened."""
        if sum(map(len, self.soundings)) + len(soundings) > MAX_BLOCK:
            raise PeerError("the block is too long")
        if len(soundings):
            self.soundings.append(soundings)
        self._close_block()

    def observe(self) -> None:
        """End the gathering, so that its parts can be opened. A second call does nothing."""
        if self._estimators and self.soundings:
            self._block = np.concatenate(self.soundings) * self._chain_gains
            self._unopened = set(range(len(self._estimators)))
        self.soundings = []

    def _close_block(self) -> None:
        if self._row_filters:
            for part in self._unopened:
                self._filter(part)
        self._block, self._unopened = np.zeros((0, 0)), set()

    def _filter(self, part: int) -> Features:
        """Pass the block through this part's row filter, which must see each block exactly once."""
        model, gains = self._estimators[part].model, self._estimators[part].gains
        return self._row_filters[part].push(equalized(model.normalization, model.view(self._block), gains))

    def open(self, offer: m.Offer) -> Opened:
        """Cut Bob's soundings into the rows that `offer` names, and estimate Alice's values. A part opens only once."""
        self.observe()
        if offer.part not in self._unopened:
            raise PeerError("a block was offered before its model and soundings")
        self._unopened.remove(offer.part)
        estimator = self._estimators[offer.part]
        model, soundings = estimator.model, estimator.model.view(self._block)
        if self._row_filters:
            features = self._filter(offer.part)
            block, ledger = read_offer(offer, model, len(features.values), self._settings, self.version)
        else:
            block, ledger = read_offer(offer, model, len(soundings), self._settings, self.version)
            features = features_of(
                model, equalized(model.normalization, soundings, estimator.gains), block.lengths
            )
        belief = _in_keyed_modes(block, estimator.believe(features, block.rows))
        return Opened(block, ledger, offer.part, soundings, features, belief)

    def receiver(self, opened: Opened) -> SyndromeReceiver:
        """The decoder that recovers Alice's symbols from this belief and her syndromes."""
        return scheme_of(self._settings).receiver(opened.belief, opened.block.quantizer)

    def learn(self, opened: Opened, symbols: Ints) -> None:
        """Train the part's estimator on Alice's decoded `symbols`, shape (keyed rows, keyed modes)."""
        low, high = _cell_edges(opened.block, symbols)
        self._estimators[opened.part].learn(opened.features, opened.block.rows, low, high)
        self._estimators[opened.part].limit_training(_MAX_TRAINING_VALUES // len(self._estimators))


def _in_keyed_modes(block: Block, belief: Belief) -> Belief:
    """From all modes in the model's units to the keyed modes in the quantizer's."""
    drift, bend = (None if each is None else block.scaled(each) for each in (belief.drift, belief.bend))
    return Belief(block.scaled(belief.mean), block.scaled(belief.sigma), drift, belief.tail, bend)


def _cell_edges(block: Block, symbols: Ints) -> tuple[Floats, Floats]:
    """The limits of Alice's values in the model's units, each (keyed rows, all modes). Unkeyed modes have ±∞."""
    low = np.full((len(symbols), len(block.modes)), -np.inf)
    high = np.full(low.shape, np.inf)
    cell_low, cell_high = block.quantizer.cells(symbols)
    low[:, block.modes], high[:, block.modes] = cell_low * block.scale, cell_high * block.scale
    return low, high
