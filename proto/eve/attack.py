"""Eve's attack: she does all that Bob does, with her own soundings or a prediction, and the syndromes."""

from collections.abc import Generator
from dataclasses import dataclass, replace

import numpy as np

from proto.arrays import Bits, Ints, Soundings
from proto.belief.follower import Follower, Opened
from proto.belief.older.spectral import from_spectrum
from proto.errors import PeerError
from proto.eve.extrapolation import PathPredictor
from proto.eve.wiretap import Heard
from proto.offer.schemes import scheme_of
from proto.secrecy.amplify import amplify
from proto.session.run import BlockTranscript
from proto.settings import Settings
from proto.soundings.pairing import CalibrationSet, Pairing, Unpairable, read_calibration
from proto.soundings.queue import Queue, gather
from proto.soundings.search import Search, place
from proto.soundings.similarity import distance, shape
from proto.wire import messages as m
from proto.wire.frames import VERSION

_NEAR = 0.3  # one less the correlation at which her own soundings serve better than a prediction


@dataclass(frozen=True, repr=False)
class Guess:
    opened: Opened
    exchanges: list[tuple[Bits, Bits]]
    symbols: Ints
    material: bytes = b""  # her guess at the block's key material, once it has been amplified
    verified: bool = False  # Alice's tag shows the guess to be right


class Attack:
    """Where fixed paths explain the calibration, and she has no `queue` or a poor one, she predicts instead."""

    def __init__(self, queue: Queue | None) -> None:
        self._queue = queue
        self._public: CalibrationSet | None = None
        self._alice: m.Describe | None = None
        self._predictor: PathPredictor | None = None
        self._block_stamps: list[Ints] = []
        self.settings, self._version = Settings(), VERSION
        self._transcript = BlockTranscript(b"")
        self._follower: Follower | None = None
        self._own: tuple[Ints, Soundings] | None = None
        self._stamps = np.zeros(0, dtype=np.int64)
        self._opened: Opened | None = None
        self._exchanges: list[tuple[Bits, Bits]] = []
        self._request: Bits = np.zeros(0, dtype=np.uint8)
        self._guess: Guess | None = None
        self.obstacle = "she has not heard a run from its start"  # why there may be no guess

    @property
    def agreed(self) -> Pairing | None:
        """How Alice and Bob pair, if she has heard it."""
        return self._public.pairing if self._public else None

    def source_restarted(self) -> None:
        """Her stamps no longer pair with Alice's. Guesses from them would make her look weaker than she is."""
        if self._predictor is None:
            self._follower = self._opened = self._guess = None
            self.obstacle = "her radio restarted during the run"

    def follow(self, heard: Heard) -> Generator[None, bool, Guess | None]:
        """Yields while her own soundings lag (send True to go on without). Returns her guess at a block's end."""
        if not heard.in_run:
            return None
        message, self._version = heard.message, heard.frame.version
        if isinstance(message, m.Start):
            self.settings, self._transcript, self._follower = (
                message.settings,
                BlockTranscript(heard.frame.run),
                None,
            )
        self._transcript.add(message, heard.frame.body)
        try:
            self._listen(message, heard.frame.sender)
            if isinstance(message, m.Describe) and heard.frame.sender == "alice" and self._queue is not None:
                while not len(self._queue) and not self._queue.ended and not (yield None):
                    pass
                self._begin(message, self._queue)
            elif self._follower is not None:
                if self._predictor is not None:
                    self._predict(self._follower, self._predictor, message)
                elif self._queue is not None:
                    yield from self._gather(self._follower, self._queue, message, heard.frame.sender)
                return self._decode(self._follower, message)
        except (PeerError, Unpairable) as error:
            self.obstacle = f"her soundings cannot be set against Alice's ({error})"
            self._opened = self._guess = None
            if self._follower is not None:
                self._follower.observe()
        return None

    def _begin(self, alice: m.Describe, queue: Queue) -> None:
        self._described = alice, queue.describe()
        self._follower = Follower(queue, Pairing.agree(*self._described), self.settings, self._version)
        self._search = Search(replace(self._follower.pairing))
        self.obstacle = "no block was reconciled"

    def _listen(self, message: m.Message, sender: m.Role) -> None:
        """Keep Alice's public soundings, and at each model see whether fixed paths explain them."""
        public = self._public
        match message:
            case m.Start():
                self._public = self._alice = self._predictor = None
            case m.Describe() if sender == "alice":
                self._alice = message
            case m.Describe() if self._alice is not None:
                self._public = CalibrationSet(Pairing.agree(self._alice, message))
                self._probes = Search(self._public.pairing)
            case m.Probe() if public is not None:
                self._probes.read(sender, message)
            case m.Pair() if public is not None and sender == "alice":
                self._public, self._probes = self._probes.settle(message), Search(public.pairing)
            case m.Calibrate() if public is not None and sender == "alice":
                alice = read_calibration(message, public.pairing)
                public.add(alice, (alice[0][:0], alice[1][:0]), message.since)
                if self._predictor is not None:
                    self._predictor.learn(*alice)
            case m.Model() if public is not None and len(public.alice[0]) and not message.streams:
                if self._predictor is None and self._has_close_soundings():
                    return
                predictor = self._predictor or PathPredictor(public.pairing.tones, *public.alice)
                if predictor.paths is not None:
                    pairing = replace(public.pairing, offset=0, tolerance=0)
                    self._predictor, stamps = predictor, public.alice[0]
                    self._follower = Follower(Queue("recorded"), pairing, self.settings, self._version)
                    self._follower.calibration.add(
                        public.alice, (stamps, predictor.soundings(stamps)), int(stamps[0])
                    )

    def _has_close_soundings(self) -> bool:
        stretches = self._follower.calibration.stretches() if self._follower else []
        return any(distance(shape(alice), shape(own)) < _NEAR for alice, own in stretches)

    def _predict(self, follower: Follower, predictor: PathPredictor, message: m.Message) -> None:
        match message:
            case m.Model():
                self._model = follower.adopt(message)[0]
            case m.Sound():
                self._stamps = m.from_steps(message.stamps)
            case m.Paired() if message.found.length == len(self._stamps):
                stamps = self._stamps[message.found.bits() == 1]
                self._block_stamps = [*(self._block_stamps if follower.soundings else ()), stamps]
                follower.add(predictor.soundings(stamps))

    def _learn_from_broken_block(self, follower: Follower, guess: Guess) -> None:
        opened, block = guess.opened, guess.opened.block
        follower.learn(opened, guess.symbols)
        if self._predictor is not None:
            errors = np.zeros(opened.features.values.shape)
            found = block.quantizer.centroids(guess.symbols)
            differences = (from_spectrum(found) if self._model.spectral else found) - block.cut(
                opened.features.values
            )
            errors[np.ix_(block.rows, block.modes)] = differences * block.scale
            self._predictor.learn_block(
                self._model, np.concatenate(self._block_stamps), errors, block.lengths
            )

    def _take(
        self, follower: Follower, stamps: Ints, slack: int
    ) -> Generator[None, bool, tuple[Ints, Soundings]]:
        pairing = follower.pairing
        return gather(
            (yield from follower.collect(stamps, slack)), pairing.kind, pairing.tones, pairing.is_complex
        )

    def _gather(
        self, follower: Follower, queue: Queue, message: m.Message, sender: m.Role
    ) -> Generator[None, bool, None]:
        match message:
            case m.Probe():
                self._search.read(sender, message)
            case m.Pair() if sender == "alice":
                search, self._search = self._search, Search(replace(follower.pairing))
                public = search.settle(message)
                follower = Follower(
                    queue, place(*self._described, queue, public), self.settings, self._version
                )
                own = yield from self._take(follower, public.alice[0], follower.pairing.tolerance)
                follower.calibration.add(public.alice, own, message.since)
                self._follower = follower
            case m.Calibrate() if sender == "alice":
                alice = read_calibration(message, follower.pairing)
                own = yield from self._take(follower, alice[0], follower.slack(alice[0]))
                follower.calibration.add(alice, own, message.since)
            case m.Model():
                follower.calibration.align()
                follower.adopt(message)
            case m.Sound():
                self._stamps = m.from_steps(message.stamps)
                self._own = yield from self._take(follower, self._stamps, follower.pairing.tolerance)
            case m.Paired() if self._own is not None and message.found.length == len(self._stamps):
                found, rows = follower.pair(self._stamps, self._own)
                # For a sounding that she missed, her best stand-in is the channel's mean.
                known = follower.calibration.bob[1]
                filled = np.tile(known.sum(axis=0) / max(len(known), 1), (len(found), 1)).astype(rows.dtype)
                filled[found] = rows
                follower.add(filled[message.found.bits() == 1])

    def _decode(self, follower: Follower, message: m.Message) -> Guess | None:
        match message:
            case m.Offer():
                self._opened, self._exchanges, self._guess = follower.open(message), [], None
            case m.Request():
                self._request = message.request.bits()
            case m.Syndrome() if self._opened is not None:
                if len(self._exchanges) > 64:
                    raise PeerError("a block has too many syndromes")
                self._exchanges.append((self._request, message.syndrome.bits()))
            case m.Decoded() if self._opened is not None:
                opened, self._opened = self._opened, None
                symbols = scheme_of(self.settings).overhear(
                    opened.belief, opened.block.quantizer, self._exchanges
                )
                self._guess = Guess(opened, self._exchanges, symbols)
            case m.Amplify() if self._guess is not None:
                guess, self._guess = self._guess, None
                bits = guess.opened.block.quantizer.to_bits(guess.symbols)
                amplified = amplify(bits, message.terms, self._transcript.digest())
                if verified := amplified.confirms("alice", message.tag):
                    self._learn_from_broken_block(follower, guess)
                return replace(guess, material=amplified.material, verified=verified)
            case m.Drop():
                follower.observe()
                ended, self._opened, self._guess = self._guess, None, None
                return ended
        return None


def expected_symbol_errors(guess: Guess, settings: Settings, seed: int) -> float:
    """Her error rate, for when she cannot see Alice's symbols.

    It is zero if the tag verifies. Otherwise she draws an Alice from her own belief, answers Bob's requests
    as that Alice would, and counts the errors of the same attack.
    """
    if guess.verified:
        return 0.0
    belief, quantizer = guess.opened.belief, guess.opened.block.quantizer
    noise = np.random.default_rng(seed).standard_normal(belief.mean.shape)
    symbols = quantizer.quantize(belief.mean + belief.sigma * noise)
    scheme = scheme_of(settings)
    sender = scheme.sender(symbols, quantizer)
    exchanges = [(request, sender.answer(request)) for request, _ in guess.exchanges]
    return float(np.mean(scheme.overhear(belief, quantizer, exchanges) != symbols))
