"""Bob's part of a run: one answer to each of Alice's messages. An answer yields while it waits for soundings."""

import contextlib
from collections.abc import Generator
from dataclasses import replace

import numpy as np

from proto.arrays import Ints, Soundings
from proto.belief.follower import Follower, Opened
from proto.errors import PeerError
from proto.generators import resume
from proto.offer.schemes import SyndromeReceiver
from proto.secrecy.amplify import amplify
from proto.secrecy.hybrid import respond
from proto.session.comparison import Comparison, meet_older_peer
from proto.session.custody import KEY_BYTES, Chain, Memory, cut
from proto.session.events import Calibrated, Notice
from proto.session.run import Run, Side
from proto.settings import MAX_BLOCK
from proto.soundings.pairing import Pairing, Unpairable, read_calibration
from proto.soundings.queue import Measured
from proto.soundings.search import Search
from proto.wire import messages as m
from proto.wire import older
from proto.wire.negotiation import Agreement

Answer = Generator[None, None, m.Message]

# The simulated air sounds only while Alice wants more, so a sounding that Bob missed may have no successor.
RADIO_PATIENCE_S = 3.0
_WAITING = "waiting for Alice's first block, which her health checks hold back by her --watch"


class BobRun(Run):
    """The attributes declared here are set by earlier messages, whose order the table of states enforces."""

    _kinds: set[m.StampKind]
    _opened: Opened
    _receiver: SyndromeReceiver
    _symbols: Ints

    def __init__(self, side: Side, run: bytes, agreement: Agreement, signed_by: Chain) -> None:
        """`signed_by` holds the authentication key that `start` came under."""
        super().__init__(side, run, agreement)
        self._signed_by, self._alice_head = signed_by, b""
        self._comparison: Comparison | None = None
        self._had_room = False  # in his last `stock`
        self._follower: Follower | None = None
        self._search: Search | None = None
        self._material = b""
        self._started = self._modelled = False
        self.ending: m.Finish | None = None

    @property
    def opened(self) -> Opened | None:
        return getattr(self, "_opened", None)

    def answer(self, message: m.Message) -> Answer:
        comparison = self._comparison
        match message:
            case m.Start():
                return self._start(message)
            case m.Census() if comparison is None:
                ours = self.side.shelf.census()
                self._comparison = Comparison(self, ours, message, self._alice_head)
                return ours
            case m.Holdings() if comparison is not None and comparison.listing:
                self._had_room = False  # the `poll` that follows only asks for his new stock
                return comparison.answer(message)
        if not older.cannot_compare_stores(self.version) and (comparison is None or comparison.listing):
            raise PeerError(f"`{message.name()}` came before the stores were compared")
        if isinstance(message, m.Describe | m.Calibrate | m.Sound):
            self.hear_of_room(peer_full=False)
        match message:
            case m.Taken() if comparison is not None:
                comparison.hear(message)
                return comparison.news()
            case m.Poll():
                self.hear_of_room(peer_full=self._had_room)  # she polls while either store is full
                return self._stock()
            case m.Exchange() if self.hybrid:
                masker, reply = respond(self.id, message, self.side.random)
                self.exchanged(masker)
                return reply
            case m.Describe():
                return (yield from self._describe(message))
            case m.Finish():
                self.ending = message
                return message
        follower = self._follower
        if follower is None:
            raise PeerError(f"`{message.name()}` came before the sources were paired")
        match message:
            case m.Probe():
                self._search = self._search or Search(follower.pairing)
                return (yield from self._probe(self._search, message))
            case m.Pair() if self._search is not None and message.kind in self._kinds:
                follower.calibration, self._search = self._search.settle(message), None
                return message
            case m.Calibrate():
                return (yield from self._calibrate(follower, message))
            case m.Model():
                follower.pairing.offset, follower.pairing.tolerance = message.offset, message.tolerance
                self.announce(Calibrated.of(follower.adopt(message), follower.pairing, self.side.settings))
                held_back = not older.keys_without_looking_ahead(self.version)
                if self.side.queue.origin == "live" and held_back and not self._modelled:
                    self.side.outputs.append(Notice(_WAITING))
                self._modelled = True
                return self._stock()
            case m.Sound():
                return (yield from self._sound(follower, message))
            case m.Offer():
                self._opened = follower.open(message)
                self.ledger = self._opened.ledger
                self.ledger.charge(message)
                self._receiver = follower.receiver(self._opened)
                return self._progress(follower)
            case m.Syndrome():
                self._receiver.feed(message.syndrome.bits())
                return self._progress(follower)
            case m.Amplify():
                return self._confirm(follower, message)
            case m.Commit():
                return self._commit(message)
            case m.Drop():
                follower.observe()
                self.close_block(reason=message.reason, failed=message.failed)
                return self._stock()
        raise PeerError(f"`{message.name()}` has no place in a run")

    def _stock(self) -> m.Stock:
        side, inventory = self.side, self.side.inventory
        self._had_room = inventory.room > 0
        return m.Stock(
            head=side.memory.chain.head,
            own=inventory.own,
            room=inventory.room,
            satisfied=inventory.satisfied,
            rotates=side.rotation_s is not None,
            has_news=not older.cannot_compare_stores(self.version) and side.shelf.has_news(),
        )

    def _start(self, start: m.Start) -> m.Stock:
        """Resolve a batch that a crash left pending. Alice has left the old run, so her last batch is final."""
        if self._started:
            raise PeerError("the run was started twice")
        side, pending = self.side, self.side.memory.pending
        self._started, self._alice_head = True, start.head
        if pending is not None and pending.chain.head == start.head:
            side.commit(pending)
        elif self._signed_by.auth(side.psk) != side.memory.chain.auth(side.psk):
            # He was restored from a backup made during a renewal. The batch is stale, but its key is Alice's.
            renewal = {"auth_key": self._signed_by.auth_key, "auth_root": self._signed_by.auth_root}
            side.save(Memory(chain=side.memory.chain.model_copy(update=renewal)))
        self.started()
        if older.cannot_compare_stores(self.version):
            meet_older_peer(side, start.head)
        return self._stock()

    def _describe(self, theirs: m.Describe) -> Answer:
        queue = self.side.queue
        if self._follower is not None:
            raise PeerError("the sources were described twice")
        if self.hybrid and self.masker is None:
            raise PeerError("the key exchange was left out")
        patience = self._patience()
        while not len(queue) and not queue.ended:
            if self.side.now > patience:
                raise PeerError("Bob has not heard the soundings that Alice has")
            yield None
        ours = queue.describe(self.version)
        self._kinds = set(ours.spans)
        with contextlib.suppress(Unpairable):  # Alice finds the same, and finishes
            self.pairing = Pairing.agree(theirs, ours)
            self._follower = Follower(queue, self.pairing, self.side.settings, self.version)
            if self.may_have_rewound:
                kind, slack = self.pairing.kind, self.pairing.tolerance
                queue.take(
                    queue.count_through(kind, theirs.spans[kind].first + self.pairing.offset - slack - 1)
                )
        return ours

    def _patience(self) -> float:
        return self.side.now + RADIO_PATIENCE_S if self.side.queue.on_demand else np.inf

    def _take(
        self, follower: Follower, stamps: Ints, slack: int
    ) -> Generator[None, None, tuple[Ints, Soundings]]:
        queue, patience = self.side.queue, self._patience()
        collecting = follower.collect(stamps, slack)
        done = resume(collecting)
        while done is None:
            yield None
            arrived = queue.peek(len(queue))
            done = resume(collecting, self.side.now > patience)
            if done is None and arrived:
                self._watch_arrivals(follower.pairing, stamps, slack, arrived)
        self.side.stall.paired()
        return self.spend(done.value, follower.pairing)

    def _watch_arrivals(self, pairing: Pairing, stamps: Ints, slack: int, arrived: list[Measured]) -> None:
        """Detect lost pairing while he waits: some of his new soundings should match the stamps that she sent."""
        own = np.concatenate([part.stamps[pairing.kind] for part in arrived])
        if len(replace(pairing, tolerance=slack).match(stamps, own)[0]):
            self.side.stall.paired()
        else:
            self.stalled(len(own))

    @property
    def _ended(self) -> bool:
        return self.side.queue.ended and not len(self.side.queue)

    def _probe(self, search: Search, theirs: m.Probe) -> Answer:
        queue, count = self.side.queue, len(search.read("alice", theirs))
        patience = self._patience()
        while len(queue) < count and not queue.ended and self.side.now <= patience:
            yield None
        yield from search.catch_up(queue, lambda: self.side.now)
        self.count_calibration(count)
        return self.probe(search, search.answer(queue, count))

    def _calibrate(self, follower: Follower, theirs: m.Calibrate) -> Answer:
        alice = read_calibration(theirs, follower.pairing)
        stamps, rows = yield from self._take(follower, alice[0], follower.slack(alice[0]))
        # A side that sounds far more often than the other still answers within a frame's size.
        most = min(4 * len(alice[0]), MAX_BLOCK)
        stamps, rows = stamps[:most], rows[:most]
        follower.calibration.add(alice, (stamps, rows), theirs.since)
        self.count_calibration(len(alice[0]))
        return m.Calibrate(
            stamps=m.to_steps(stamps), soundings=m.pack(rows), since=theirs.since, ended=self._ended
        )

    def _sound(self, follower: Follower, message: m.Sound) -> Answer:
        stamps = m.from_steps(message.stamps)
        found, rows = follower.pair(
            stamps, (yield from self._take(follower, stamps, follower.pairing.tolerance))
        )
        follower.add(rows)
        self.shares.gather(len(rows))
        self.side.tally.soundings += len(rows)
        self.side.tally.unpaired += len(stamps) - len(rows)
        return m.Paired(found=m.BitString.of(found), ended=self._ended)

    def close_block(self, material: bytes = b"", reason: str = "", failed: bool = False) -> None:
        super().close_block(material, reason, failed)
        self._material = b""
        for name in ("_opened", "_receiver", "_symbols"):  # they take megabytes, and are secret
            vars(self).pop(name, None)

    def _drop(self, reason: str) -> m.Drop:
        self.close_block(reason=reason, failed=True)
        return m.Drop(reason=reason, failed=True)

    def _progress(self, follower: Follower) -> m.Message:
        if (request := self._receiver.request()) is not None:
            return m.Request(request=m.BitString.of(request))
        if self._receiver.symbols is None:
            return self._drop("Bob could not decode the block")
        self._symbols = self._receiver.symbols
        follower.learn(self._opened, self._symbols)
        return m.Decoded()

    def _confirm(self, follower: Follower, message: m.Amplify) -> m.Message:
        side, opened, terms = self.side, self._opened, message.terms
        chain = side.memory.chain
        if not opened.ledger.can_pay(terms.key_bits):
            return self._drop("Alice asked for a longer key than Bob's ledger allows")
        same_kind = (chain.head, chain.origin, chain.authenticated) == (
            terms.after,
            terms.origin,
            side.psk is not None,
        )
        if terms.origin != follower.pairing.origin or (terms.after and not same_kind):
            raise PeerError("the key's terms do not match Bob's store or source")
        if self.offer is None or terms.worst_case != self.offer.worst_case:
            raise PeerError("the key's terms and the block's offer name different entropy methods")
        amplified = amplify(opened.block.quantizer.to_bits(self._symbols), terms, self.transcript.digest())
        if not amplified.confirms("alice", message.tag):
            return self._drop("Alice's confirmation tag is wrong")
        batch = cut(chain, amplified, terms, side.psk, self.masker, follower.pairing.secret_pilots)
        if len(batch.keys) > side.inventory.room:
            return self._drop(f"Bob's store has no room for {terms.key_bits // (8 * KEY_BYTES)} more keys")
        side.save(side.memory.model_copy(update={"pending": batch}))
        self._material = amplified.material
        return m.Confirm(tag=amplified.tag("bob"))

    def _commit(self, message: m.Commit) -> m.Stock:
        pending = self.side.memory.pending
        if pending is None or pending.chain.head != message.batch:
            raise PeerError("`commit` names a batch that Bob does not hold")
        renews = pending.chain.auth_key != self.side.memory.chain.auth_key
        self.side.commit(pending)
        self.close_block(self._material)
        stock = self._stock()
        if renews:
            self.acknowledge_renewal()
        if renews and self.outlived:
            # He is about to leave the run. This keeps an older Alice from using up soundings or finishing in it.
            return stock.model_copy(
                update={"room": 0, "satisfied": None if stock.satisfied is None else False}
            )
        return stock
