"""Alice's part of a run, as one generator: what to do next, and how a block becomes keys.

A *gathering* is the soundings that are paired in one go. It gives one block for each part of the channel.
"""

import numpy as np

from proto import reasons
from proto.keying.keyer import Keyer, Outcome
from proto.keying.planner import Plan
from proto.offer.schemes import scheme_of
from proto.reasons import Reason
from proto.secrecy.amplify import amplify, choose_hash
from proto.secrecy.hybrid import Initiator
from proto.secrecy.ledger import Ledger
from proto.session.alice_calibration import Calibrator
from proto.session.alice_steps import BlockDropped, Script, Steps
from proto.session.comparison import Comparison, compare, meet_older_peer, share_takes
from proto.session.custody import KEY_BYTES, cut
from proto.session.events import Notice
from proto.session.run import PairingLost, Run, Side
from proto.soundings.pairing import Unpairable
from proto.wire import messages as m
from proto.wire import older
from proto.wire.negotiation import Agreement

_WRONG_TAG = Reason("Bob's confirmation tag is wrong")

POLL_S = 1.0  # how often Bob is asked about his stock while a store is full
EXCHANGE_S = 300.0  # a key exchange this old is repeated before it masks another key
_MOST_UNDECODED = 3  # gatherings in a row that fail to reconcile, before pairing by time is redone
_WITHHELD = 256  # soundings to skip when the queued ones may not be published for calibration


class AliceRun(Run):
    def __init__(self, side: Side, run: bytes, agreement: Agreement, keyer: Keyer) -> None:
        super().__init__(side, run, agreement)
        self.steps, self._keyer = Steps(self), keyer
        self._calibrator = Calibrator(self, self.steps, keyer)
        self._rotated_at = self._exchanged_at = -np.inf
        self.ending: m.Finish | None = None
        self._comparison: Comparison | None = None
        self._undecoded: int | None = None  # gatherings since the last key, once there is one

    def script(self, start: m.Start) -> Script[None]:
        yield from self.steps.tell(start)
        self._acknowledge()
        self.started()
        if older.cannot_compare_stores(self.version):
            meet_older_peer(self.side, self.steps.stock.head)
        else:
            self._comparison = yield from compare(self, self.steps)
        if self.steps.stock.rotates != (self.side.rotation_s is not None):
            self.side.outputs.append(Notice("only one side has --key-out, so no rotating key is made"))
        yield from self._exchange()
        self.ending = yield from self._work()
        yield from self.steps.ask(self.ending, m.Finish)

    def _exchange(self) -> Script[None]:
        if self.hybrid and self.side.now - self._exchanged_at >= EXCHANGE_S:
            self._exchanged_at, initiator = self.side.now, Initiator(self.id, self.side.random)
            self.exchanged(initiator.finish((yield from self.steps.ask(initiator.message, m.Encapsulated))))

    def _acknowledge(self) -> None:
        if not self.side.memory.acknowledged:
            self.side.save(self.side.memory.model_copy(update={"acknowledged": True}))

    @property
    def _room(self) -> int:
        return min(self.side.inventory.room, self.steps.stock.room)

    @property
    def _goals(self) -> list[bool]:
        return [
            goal for goal in (self.side.inventory.satisfied, self.steps.stock.satisfied) if goal is not None
        ]

    @property
    def _rotation_due(self) -> bool:
        interval = self.side.rotation_s
        return (
            interval is not None and self.steps.stock.rotates and self.side.now - self._rotated_at >= interval
        )

    def _work(self) -> Script[m.Finish]:
        steps, keyer, described = self.steps, self._keyer, False
        while not (self._goals and all(self._goals)):
            yield from self._share_takes()
            if not self._room and not self._rotation_due:
                yield from self._pause()
            elif not described:
                try:
                    yield from self._calibrator.describe()
                except Unpairable as error:
                    return m.Finish(reason=str(error), final=True)
                described = True
            elif steps.exhausted:
                return m.Finish(reason=keyer.why_none.sentence or "the recording has ended", final=True)
            elif self._goals and self.side.queue.origin != "recorded" and keyer.hopeless:
                return m.Finish(reason=keyer.why_none.sentence, final=False)
            elif not keyer.has_model:
                yield from self._rest(keyer.rest())
                if not (yield from self._calibrator.calibrate(*keyer.calibration_due(steps.left))):
                    keyer.withheld()
                    yield from self._rest(_WITHHELD)
            elif steps.hurried:
                yield from self._block()
            else:
                count, keep = keyer.calibration_due(steps.left)
                if not count or not (yield from self._calibrator.calibrate(count, keep)):
                    yield from self._block()
        yield from self._share_takes()
        return m.Finish(reason="", final=False)

    def _share_takes(self) -> Script[None]:
        if self._comparison is not None:
            yield from share_takes(self, self.steps, self._comparison)

    def _pause(self) -> Script[None]:
        self.steps.wanted, until = 0, self.side.now + POLL_S
        while self.side.now < until:
            yield None
        yield from self.steps.tell(m.Poll())

    def _rest(self, count: int) -> Script[None]:
        if count > 0:
            self._keyer.passed(*(yield from self.steps.sound(self._keyer.pairing, count)))
            reason = self._keyer.why_none.sentence
            self.close_block(reason=reason)
            yield from self.steps.tell(m.Drop(reason=reason, failed=False))

    def _block(self) -> Script[None]:
        """Gather soundings, and make a block of each part of the channel in them."""
        steps, keyer = self.steps, self._keyer
        size, least = keyer.block_size(steps.left, 8 * KEY_BYTES * self._room)
        stamps, soundings, passed = yield from steps.sound(keyer.pairing, size, least, keyer.watch)
        steps.hurried = False
        if not len(soundings):
            return
        outcomes = []
        for plan in keyer.plans(stamps, soundings, passed):
            outcomes.append((yield from self._settle(plan)))
        keyer.record(len(soundings), outcomes, steps.exhausted)
        self._check_pairing(outcomes)

    def _check_pairing(self, outcomes: list[Outcome]) -> None:
        """Detect a small clock step, after which timestamps still match, but pair the wrong soundings."""
        if any(outcome.key_bits for outcome in outcomes):
            self._undecoded = 0
        elif self._undecoded is not None and (
            outcomes[0].failed or outcomes[0].reason is reasons.ALL_DISCLOSED
        ):
            self._undecoded += 1
            by_live_clocks = self._keyer.pairing.kind == "time" and not self.side.queue.ended
            if by_live_clocks and self._undecoded >= _MOST_UNDECODED:
                raise PairingLost("the soundings that pair by time no longer agree, as when a clock steps")

    def _settle(self, plan: Plan | Reason) -> Script[Outcome]:
        if isinstance(plan, Reason):
            return (yield from self._drop(Outcome(None, reason=plan)))
        if not (self._room or self._rotation_due):
            return (yield from self._drop(Outcome(plan.expected_bits, reason=reasons.FULL)))
        self.side.outputs.append(plan.view())
        try:
            return (yield from self._key(plan))
        except BlockDropped as dropped:
            drop = dropped.drop
            self.close_block(reason=drop.reason, failed=drop.failed)
            return Outcome(plan.expected_bits, reason=Reason(drop.reason), failed=drop.failed)

    def _drop(self, outcome: Outcome) -> Script[Outcome]:
        reason = outcome.reason.sentence
        yield from self.steps.tell(m.Drop(reason=reason, failed=outcome.failed))
        self.close_block(reason=reason, failed=outcome.failed)
        return outcome

    def _key(self, plan: Plan) -> Script[Outcome]:
        """RECONCILE, AMPLIFY, CONFIRM and COMMIT."""
        side, self.ledger = self.side, plan.ledger
        symbols, quantizer = plan.symbols, plan.quantizer
        sender = scheme_of(side.settings).sender(symbols, quantizer)
        reply = yield from self.steps.ask(plan.offer, m.Progress)
        while isinstance(reply, m.Request):
            syndrome = m.BitString.of(sender.answer(reply.request.bits()))
            if not plan.ledger.can_pay(syndrome.length):
                return (yield from self._drop(Outcome(plan.expected_bits, reason=reasons.ALL_DISCLOSED)))
            reply = yield from self.steps.ask(m.Syndrome(syndrome=syndrome), m.Progress)
        yield from self._exchange()
        bits = quantizer.to_bits(symbols)
        terms = self._terms(plan.ledger, len(bits), plan.offer.worst_case)
        if terms is None:
            return (yield from self._drop(Outcome(plan.expected_bits, reason=reasons.ALL_DISCLOSED)))
        amplified = amplify(bits, terms, self.transcript.digest())
        confirm = yield from self.steps.ask(m.Amplify(terms=terms, tag=amplified.tag("alice")), m.Confirm)
        if not amplified.confirms("bob", confirm.tag):
            return (yield from self._drop(Outcome(plan.expected_bits, reason=_WRONG_TAG, failed=True)))
        chain, secret_pilots = side.memory.chain, self._keyer.pairing.secret_pilots
        batch = cut(chain, amplified, terms, side.psk, self.masker, secret_pilots)
        side.commit(batch)
        if batch.rotating is not None:
            self._rotated_at = side.now
        yield from self.steps.tell(m.Commit(batch=amplified.batch_id))
        self._acknowledge()
        self.close_block(amplified.material)
        if batch.chain.auth_key != chain.auth_key:
            self.acknowledge_renewal()
            yield None  # the endpoint replaces the run's key before another message or sounding is used
        return Outcome(plan.expected_bits, 8 * len(amplified.material))

    def _room_bits(self, refresh: bool, carry: bool) -> int:
        """The most bits that can be put to use. Less than one further key may be left over for the next block."""
        keys = self._room
        if refresh:
            keys += 1
        if self._rotation_due:
            keys += 1
        carried_bytes = len(self.side.memory.chain.leftover) if carry else 0
        return 8 * (keys * KEY_BYTES + (KEY_BYTES - 1) - carried_bytes)

    def _terms(self, ledger: Ledger, input_bits: int, worst_case: bool) -> m.Terms | None:
        side, chain, origin = self.side, self.side.memory.chain, self._keyer.pairing.origin
        # Leftover bits are used only if Bob has the same ones, and their labels match this block's.
        labels = origin, side.psk is not None, self._keyer.pairing.secret_pilots
        carry = chain.head == self.steps.stock.head and labels == (
            chain.origin,
            chain.authenticated,
            chain.secret_pilots,
        )
        refresh = chain.renewal_due(side.psk, side.now - self.renewed_at)
        key_bits, seed = choose_hash(ledger, input_bits, self._room_bits(refresh, carry), side.random)
        if not key_bits:
            return None
        return m.Terms(
            key_bits=key_bits,
            seed=seed,
            after=chain.head if carry else b"",
            origin=origin,
            lead=side.inventory.own - self.steps.stock.own,
            refresh=refresh,
            rotate=self._rotation_due,
            worst_case=worst_case,
        )
