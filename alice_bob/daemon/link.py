"""One side of one link: the adapter between a party and the world."""

import asyncio
import contextlib
import logging
import math
import os
import time
from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, get_args

from cryptography.hazmat.primitives.keywrap import InvalidUnwrap

from alice_bob.common import traffic
from alice_bob.common.service import Backoff, off_loop, together
from alice_bob.common.summary import Totals
from alice_bob.daemon.connection import Connection, link_filter
from alice_bob.daemon.expiry import Expiry
from alice_bob.daemon.sources import Source
from alice_bob.daemon.store import Store, StoreError
from alice_bob.daemon.store_shelf import StoreShelf
from alice_bob.errors import FadekeyError, InputError
from alice_bob.keying import reference_channel
from proto.secrecy import hybrid
from proto.session.alice import Alice
from proto.session.bob import Bob
from proto.session.custody import Inventory, Memory
from proto.session.events import BlockDone, Finished, Notice, Offered, Output, Save, Send, Spend
from proto.session.party import Endpoint
from proto.session.role_guard import CLAIM_S, RECLAIM_S, Claimant, ranked_nonce
from proto.session.run import Side, Tally
from proto.settings import MIN_BLOCK, Settings
from proto.wire.frames import Dropped, Frame
from proto.wire.messages import Hybrid, Role

log = logging.getLogger(__name__)

UNAUTHENTICATED = (
    "there is no pre-shared key (--psk-file), so anyone on the broker can interfere with the exchange "
    "or pose as the peer"
)
_NO_MLKEM = "this installation of `cryptography` was built without ML-KEM"
DEFAULT_CAPACITY = 100_000
DEFAULT_HYBRID: Hybrid = "auto"
MIN_PSK_BYTES = 16
MAX_INBOX_FRAMES = 256
MAX_INBOX_BYTES = 8_000_000
_STORE_RETRY_S = 2.0
_STORE_ROOM_BYTES = 600_000  # the largest batch, pending and then committed
_LOSSES_TO_WARN, _LOSSES_TO_GIVE_UP = 3, 6  # of messages that seem too large for the broker


@dataclass(frozen=True)
class LinkOptions:
    settings: Settings
    psk: bytes | None = field(default=None, repr=False)
    goal: int | None = None
    capacity: int = DEFAULT_CAPACITY
    rotation_s: float | None = None
    hybrid: Hybrid = DEFAULT_HYBRID
    unfetched_expiry_s: float | None = None

    def __post_init__(self) -> None:
        if self.hybrid not in get_args(Hybrid):
            raise InputError(f"--hybrid takes one of {', '.join(get_args(Hybrid))}.")
        if self.hybrid == "require" and not hybrid.available():
            raise InputError(f"--hybrid require cannot be met: {_NO_MLKEM}. Its wheel from PyPI has it.")
        if self.unfetched_expiry_s is not None and not 0 < self.unfetched_expiry_s < math.inf:
            raise InputError("--unfetched-expiry must be a positive number of seconds.")
        if self.psk is not None and len(self.psk) < MIN_PSK_BYTES:
            raise InputError(
                f"A pre-shared key needs at least {MIN_PSK_BYTES} bytes; `openssl rand -hex 32` makes a good one."
            )
        if not 1 <= self.capacity <= 10**9:
            raise InputError("--max-keys must be from 1 to 1,000,000,000.")
        if self.goal is not None and not 1 <= self.goal <= self.capacity:
            raise InputError(f"--keys must be from 1 to --max-keys, which is {self.capacity:,}.")


class Link:
    """`watch` is called on the event loop with each output, after the store has been brought up to date."""

    def __init__(
        self,
        store: Store,
        source: Source,
        connection: Connection,
        options: LinkOptions,
        watch: Callable[[Output], None],
    ) -> None:
        self.name, self.role, self.store, self.options = store.link, store.role, store, options
        self._source, self._connection, self._watch = source, connection, watch
        source.queue.mirrored = self.role == "bob"
        self._peer: Role = "bob" if self.role == "alice" else "alice"
        self.totals, self.tally, self._counts = Totals(), Tally(), store.counts()
        self.inventory = Inventory(self._counts.held, self._counts.own, options.capacity, options.goal)
        self.ready = asyncio.Event()
        self.reason = ""  # why the run finished, once it has
        self._drops: Counter[str] = Counter()
        self._started = time.monotonic()
        self._party: Endpoint | None = None
        self._last_alice: Alice | None = None  # outlasts a store error, with the history of her checks
        self._claimant: Claimant | None = None
        self._claim_nonce = ranked_nonce(time.time(), os.urandom)
        self._claimed_at, self._claimed_on_join = -math.inf, 0
        self._inbox: list[bytes] = []
        self._inbox_bytes = self._fresh_soundings = self._joins = 0
        self._worth_waking = MIN_BLOCK  # fresh soundings
        self._peer_claimed = False
        self._hybrid: Hybrid = options.hybrid if hybrid.available() else "off"
        self._expiry = Expiry(store, options.unfetched_expiry_s) if options.unfetched_expiry_s else None
        self._unfetched = 0
        self._wake = asyncio.Event()
        self._trouble = self._broker_trouble = ""
        self._echoes = connection.subscribe(self.name, self._receive)
        source.on_arrival = self._arrived
        source.cursor_of = lambda name: asyncio.to_thread(store.cursor, name)

    def status(self) -> dict[str, Any]:
        """It reads the store, so while the link runs, call it off the event loop."""
        party, elapsed = self._party, time.monotonic() - self._started
        with contextlib.suppress(StoreError):
            self._counts, self._unfetched = self.store.counts(), self.store.unfetched()
        return {
            "link": self.name,
            "role": self.role,
            "state": str(party.state) if party else "STOPPED" if self._trouble else "STARTING",
            "peer_present": bool(party and party.peer_present),
            "broker_connected": self._connection.connected.is_set(),
            "source_connected": self._source.connected,
            "authenticated": self.options.psk is not None,
            "source": self._source.queue.origin,
            "hybrid": party.hybrid if party else None,
            "wire_version": party.version if party else None,
            "keys": self._counts.held,
            "keys_hybrid": self._counts.hybrid,
            "keys_made": self._counts.made,
            "keys_unmatched": self._counts.unmatched,
            "keys_unfetched": self._unfetched,
            "keys_expired": self._expiry.erased if self._expiry else 0,
            "keys_withheld": self._counts.withheld,
            "peer_full": bool(party and party.peer_full),
            "max_keys": self.options.capacity,
            **vars(self.tally),
            **self._source.counts,
            **self.totals.record(),
            "bits_per_sounding": self.totals.key_bits / max(self.tally.soundings, 1),
            "bits_per_second": self.totals.key_bits / max(elapsed, 1e-3),
            "drops": dict(self._drops),
            "trouble": self._trouble or self._broker_trouble,
        }

    async def run(self) -> None:
        """Returns when the party has finished."""
        if self.options.hybrid == "require" and (plain := self._counts.held - self._counts.hybrid):
            cure = "`fadekey keys discard --radio-only` on both sides erases them"
            self._watch(Notice(f"{plain:,} stored keys are not hybrid, and are still handed out; {cure}"))
        if self._hybrid != self.options.hybrid:
            self._watch(Notice(f"{_NO_MLKEM}, so keys are not hybrid: they rest on the radio alone"))
        try:
            await together(self._work(), self._source.run())
        except MemoryError:
            self._party, self._trouble = None, f"Link {self.name} ran out of memory."
            raise FadekeyError(self._trouble) from None
        except FadekeyError as error:
            self._party, self._trouble = None, str(error)
            raise

    def _receive(self, topic: str, payload: bytes, retained: bool) -> None:
        try:
            if retained:
                raise Dropped("retained")
            if topic == traffic.topic(self.name, self._peer):
                Frame.split(payload, self._peer)
                if len(self._inbox) >= MAX_INBOX_FRAMES or self._inbox_bytes + len(payload) > MAX_INBOX_BYTES:
                    raise Dropped("overflow")
                self._inbox.append(payload)
                self._inbox_bytes += len(payload)
                self._wake.set()
            elif topic == traffic.claim_topic(self.name, self._peer):
                self._peer_claimed = True
                self._wake.set()
            elif topic == traffic.claim_topic(self.name, self.role) and self._claimant is not None:
                objection = self._claimant.receive(payload, time.monotonic())
                if self._claimant.refused:
                    self._wake.set()
                elif objection is not None:
                    self._connection.publish(topic, objection)
        except Dropped as dropped:
            if dropped.cause == "version" and not self._inbox:
                self._inbox.append(payload[:64])  # the party counts it, and says which version it is
            else:
                self._drops[dropped.cause] += 1

    def _arrived(self, count: int) -> None:
        # Soundings that trickle in wait for the next tick, which keeps a gateway's many links cheap.
        self._fresh_soundings += count
        if self._fresh_soundings >= self._worth_waking:
            self._wake.set()

    async def _work(self) -> None:
        await self._connection.connected.wait()
        claimant = Claimant(self.name, self.role, self.options.psk, self._claim_nonce, time.monotonic())
        self._claimant = claimant
        self._claim(claimant)
        await asyncio.sleep(CLAIM_S)
        if self._counts.withheld and self._connection.has_failed:
            # This may be a standby on a copied store, whose first run would set the peer's keys aside. So the
            # original is given time to reconnect and object.
            await asyncio.sleep(Backoff.LONGEST_S)
        while True:
            self._claim(claimant)
            if claimant.refused:
                with contextlib.suppress(StoreError):  # the other daemon may hold the same keys
                    await off_loop(StoreShelf(self.store).withhold)
                raise FadekeyError(f"Another daemon is already {self.role.title()} on link {self.name}.")
            self.ready.set()
            try:
                await self._turn()
            except StoreError as error:
                # What the party did since the last write was never sent, so it can simply start again.
                self._party = None
                self._source.taken()
                self._complain(f"{str(error).rstrip('.')}; no keys are made until it can")
                await asyncio.sleep(_STORE_RETRY_S)
            if self._party and self._party.finished:
                return
            with contextlib.suppress(TimeoutError):
                async with asyncio.timeout(self._party.patience_s if self._party else 0):
                    await self._wake.wait()

    def _claim(self, claimant: Claimant) -> None:
        """Another daemon may have taken the role while this one was cut off, so each connection claims it anew."""
        now, joins = time.monotonic(), self._connection.joins
        due = joins > self._claimed_on_join or now - self._claimed_at >= RECLAIM_S
        if due and self._connection.publish(traffic.claim_topic(self.name, self.role), claimant.claim()):
            self._claimed_at, self._claimed_on_join = now, joins

    async def _turn(self) -> None:
        frames, self._inbox, self._inbox_bytes, self._fresh_soundings = self._inbox, [], 0, 0
        self._wake.clear()
        self._source.hand_over(self._source_restarted)
        self._judge_broker()
        self._report_outages()
        party, outputs = await off_loop(lambda: self._step(frames))
        if self._party is None and self._trouble:
            self._trouble = ""
            self._watch(Notice("the key store can be written again"))
        self._party, self.store.peer_full = party, party.peer_full
        self._drops.update(party.drops)
        party.drops.clear()
        wanted, missing = (party.wanted, party.missing) if isinstance(party, Alice) else (0, 0)
        self._source.taken(wanted if self._connection.connected.is_set() else 0)
        self._worth_waking = min(missing or MIN_BLOCK, MIN_BLOCK)
        for output in outputs:
            if isinstance(output, Send):
                self._connection.publish(traffic.topic(self.name, self.role), output.frame)
            elif isinstance(output, BlockDone):
                self.totals.add(output)
            elif isinstance(output, Finished):
                self.reason = output.reason
            if not isinstance(output, Send | Spend | Offered):
                self._watch(output)

    def _source_restarted(self) -> None:
        if self._party is not None:
            self._party.source_restarted()

    def _report_outages(self) -> None:
        joins = self._connection.joins + self._source.joins
        if isinstance(self._party, Alice):
            if joins > self._joins:
                self._party.hurry()
            if self._peer_claimed:
                self._party.greet_soon()
        self._joins, self._peer_claimed = joins, False

    def _step(self, frames: list[bytes]) -> tuple[Endpoint, list[Output]]:
        """In a worker thread: all of the arithmetic, and the writes that must precede what is sent."""
        store, options, party = self.store, self.options, self._party
        if store.recover_from_copy() or party is None:
            if self._trouble:
                store.check_room(_STORE_ROOM_BYTES)
            side = Side(
                self.role,
                self.name,
                options.settings,
                self._source.queue,
                os.urandom,
                reference_channel(),
                options.psk,
                self._memory(),
                self.inventory,
                options.rotation_s,
                self.tally,
                hybrid=self._hybrid,
                shelf=StoreShelf(store),
            )
            if self.role == "alice":
                party = self._last_alice = Alice(side, time.monotonic(), self._last_alice)
            else:
                party = Bob(side, time.monotonic())
        if self._expiry is not None and (erased := self._expiry.tick(time.monotonic())):
            party.side.notify(erased)
        self._count_keys()
        outputs = party.step(frames, time.monotonic())
        for output in outputs:
            if isinstance(output, Spend):
                store.spend(*self._source.cursor(output.position))
            elif isinstance(output, Save):
                store.save(output.memory, output.committed)
                self._count_keys()
        if self._party is None:
            store.wipe_journal()  # of an authentication key that an older store held unwrapped
        return party, outputs

    def _memory(self) -> Memory:
        memory = self.store.memory()
        try:
            for chain in (memory.chain, *([memory.pending.chain] if memory.pending else [])):
                chain.auth(self.options.psk)
        except InvalidUnwrap:
            raise InputError(f"The key store in {self.store.directory} is damaged.") from None
        return memory

    def _count_keys(self) -> None:
        counts = self.store.counts()
        self.inventory.held, self.inventory.own = counts.held, counts.own

    def _judge_broker(self) -> None:
        echoes, trouble = self._echoes, ""
        if echoes.silent(time.monotonic()):
            trouble = (
                "the broker does not pass this daemon's own messages back to it: check that its ACL lets "
                f"this client read and write {link_filter(self.name)}"
            )
        elif echoes.losses >= _LOSSES_TO_WARN:
            trouble = (
                f"the broker passes small messages but not one of {echoes.suspect:,} bytes: raise its packet "
                "size limit (Mosquitto's max_packet_size or message_size_limit)"
            )
            if echoes.losses >= _LOSSES_TO_GIVE_UP and self.options.goal is not None:
                raise FadekeyError(f"T{trouble[1:]}.")
        if trouble and not self._broker_trouble:
            self._watch(Notice(trouble))
        self._broker_trouble = trouble

    def _complain(self, trouble: str) -> None:
        if not self._trouble:
            self._watch(Notice(trouble))
        self._trouble = trouble
