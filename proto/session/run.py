"""What both roles keep during one run: the state, the open block's ledger, and its transcript."""

import hashlib
import math
from collections.abc import Callable
from dataclasses import dataclass, field

from proto.arrays import Ints, Soundings
from proto.entropy.eve_recording import EveRecording
from proto.errors import PeerError
from proto.keying.keyer import Published
from proto.secrecy.hybrid import Masker, exchange_transcript
from proto.secrecy.ledger import Ledger
from proto.session.custody import REFRESH_S, Inventory, KeyBatch, Memory
from proto.session.events import BlockDone, Calibrated, Entered, Exchanged, Notice, Output, Save, Spend
from proto.session.shares import Shares
from proto.session.shelf import NoShelf, Shelf
from proto.session.states import State, advance
from proto.settings import Settings
from proto.soundings.pairing import Pairing
from proto.soundings.queue import Measured, Queue, gather
from proto.soundings.search import Search
from proto.soundings.stalls import Stall
from proto.wire import older
from proto.wire.messages import Encapsulated, Exchange, Hybrid, Message, Offer, Probe, Role, check_budget
from proto.wire.negotiation import Agreement

_FULL_FOR_S = 5.0  # each `poll` reports a full store, and the report expires after this long
_BETWEEN_BLOCKS = ("start", "census", "holdings", "taken", "exchange", "poll", "model")


class PairingLost(PeerError):
    """The soundings no longer pair. It ends the run, and the next pairs afresh."""

    def __init__(self, cause: str) -> None:
        super().__init__(f"{cause}; pairing afresh")


@dataclass
class Tally:
    """Counts since the endpoint was made. All are public."""

    soundings: int = 0
    calibration_soundings: int = 0
    unpaired: int = 0


@dataclass(repr=False)
class Side:
    """Everything that one side is given, and that outlives its runs."""

    role: Role
    link: str
    settings: Settings
    queue: Queue
    random: Callable[[int], bytes]  # this many unpredictable bytes
    published: Published | None = None
    psk: bytes | None = None
    memory: Memory = field(default_factory=Memory)
    inventory: Inventory = field(default_factory=Inventory)
    rotation_s: float | None = None  # how often a rotating key is wanted
    tally: Tally = field(default_factory=Tally)
    outputs: list[Output] = field(default_factory=list)
    now: float = 0.0
    hybrid: Hybrid = "off"  # whether keys are masked by a key exchange
    shelf: Shelf = field(default_factory=NoShelf)
    stall: Stall = field(default_factory=Stall)

    @property
    def peer(self) -> Role:
        return "bob" if self.role == "alice" else "alice"

    def notify(self, text: str) -> None:
        self.outputs.append(Notice(text))

    listener: EveRecording | None = None  # Eve's own recording, which only `distill` has

    def save(self, memory: Memory) -> None:
        self.memory = memory
        self.outputs.append(Save(memory))

    def commit(self, batch: KeyBatch) -> None:
        self.memory = Memory(chain=batch.chain, acknowledged=self.role == "bob")
        self.outputs.append(Save(self.memory, batch))
        self.inventory.held += len(batch.keys)
        self.inventory.own += sum(key.owner == self.role for key in batch.keys)
        if self.hybrid == "require" and not batch.chain.hybrid and (batch.keys or batch.rotating):
            self.notify(
                f"{len(batch.keys):,} keys that were agreed before this start are now stored, and are not hybrid; "
                "`fadekey keys discard --radio-only` on both sides erases them"
            )


class BlockTranscript:
    """SHA-256 of the run's id and every message body from a block's `offer` to its `decoded`.

    The latest key exchange's transcript comes last, so the block's tags show that both sides saw the same one.
    """

    def __init__(self, run: bytes) -> None:
        self._run = run
        self._digest = hashlib.sha256()
        self._asked: Exchange | None = None
        self._exchange = b""

    def add(self, message: Message, body: bytes) -> None:
        if isinstance(message, Exchange):
            self._asked = message
        elif isinstance(message, Encapsulated) and self._asked is not None:
            self._exchange = exchange_transcript(self._run, self._asked, message.ciphertext, message.x25519)
        elif isinstance(message, Offer):
            self._digest = hashlib.sha256(self._run)
        if message.name() in ("offer", "request", "syndrome", "decoded"):
            self._digest.update(len(body).to_bytes(4, "big") + body)

    def digest(self) -> bytes:
        digest = self._digest.copy()
        digest.update(self._exchange)
        return digest.digest()


class Run:
    def __init__(self, side: Side, run: bytes, agreement: Agreement) -> None:
        self.side, self.id = side, run
        self.version, self.hybrid = agreement.version, agreement.hybrid
        self.masker: Masker | None = None  # of the latest key exchange
        self.state = State.HELLO
        self.transcript = BlockTranscript(run)
        self.ledger: Ledger | None = None
        self.offer: Offer | None = None  # of the open block
        self.shares = Shares()
        self.round_trips = 0
        self.pairing: Pairing | None = None
        self.parted = False  # the two stores were found to differ as it began
        self._peer_full_since = self._peer_full_at = -math.inf  # the first and the latest report in a row
        self.renewed_at = side.now
        self.renewal_acknowledged = False  # until the endpoint has acted on it
        self._began_at, self._began_renewed = side.now, False

    def started(self) -> None:
        """Call it once a pending batch is settled, when the chain holds the key that the run began with."""
        self._began_renewed = self.side.memory.chain.renewed(self.side.psk)

    @property
    def outlived(self) -> bool:
        """Whether a renewal must end this run: its key cannot be replaced, and is the initial one or too old."""
        stale = not self._began_renewed or self.side.now - self._began_at >= REFRESH_S
        return older.keeps_run_key(self.version) and stale

    @property
    def may_have_rewound(self) -> bool:
        """A store that is lost or restored forgets how far its recording was keyed, but the peer's does not."""
        return self.parted and self.side.queue.origin == "recorded"

    @property
    def peer_full(self) -> bool:
        return self.side.now - self._peer_full_at < _FULL_FOR_S

    @property
    def peer_full_for_s(self) -> float:
        """For how long reports of a full store have come without a gap. One old `poll` gives 0."""
        return self._peer_full_at - self._peer_full_since if self.peer_full else 0.0

    def hear_of_room(self, peer_full: bool) -> None:
        if not self.peer_full:
            self._peer_full_since = self.side.now
        self._peer_full_at = self.side.now if peer_full else -math.inf

    def acknowledge_renewal(self) -> None:
        self.renewal_acknowledged, self.renewed_at = True, self.side.now

    def stalled(self, unpaired: int) -> None:
        """This many more soundings have found no partner. Raises `PairingLost` if that has gone on for long."""
        queue = self.side.queue
        if not (queue.ended or queue.on_demand) and self.side.stall.unpaired(unpaired, self.side.now):
            raise PairingLost("no sounding has paired for a while, as when a clock steps or a counter jumps")

    def witness(self, message: Message, body: bytes, sender: Role) -> None:
        """Check a message against the table of states, and charge it. Call it once for each, sent or received."""
        check_budget(message)
        state = advance(self.state, message.name())
        if state != self.state:
            self.state = state
            self.side.outputs.append(Entered(state))
        self.transcript.add(message, body)
        if isinstance(message, Offer):
            self.offer = message
        if self.ledger is not None:
            self.ledger.charge(message)
        if sender == "alice" and state != State.CALIBRATE and message.name() not in _BETWEEN_BLOCKS:
            self.round_trips += 1

    def spend(self, parts: list[Measured], pairing: Pairing) -> tuple[Ints, Soundings]:
        """Record that `parts`, just taken from the queue, are used up; give their stamps and values."""
        self._record(parts)
        return gather(parts, pairing.kind, pairing.tones, pairing.is_complex)

    def probe(self, search: Search, parts: list[Measured]) -> Probe:
        """Record that `parts`, just taken from the queue, are used up; give the message that publishes them."""
        self._record(parts)
        return search.write(self.side.role, parts, self.side.queue)

    def _record(self, parts: list[Measured]) -> None:
        if parts:
            self.side.outputs.append(Spend(self.side.queue.position))

    def count_calibration(self, soundings: int) -> None:
        self.side.tally.soundings += soundings
        self.side.tally.calibration_soundings += soundings

    def exchanged(self, masker: Masker) -> None:
        self.masker = masker
        self.side.outputs.append(Exchanged(masker.fingerprint))

    def announce(self, calibrated: Calibrated) -> None:
        self.shares.parts = calibrated.parts
        self.side.outputs.append(calibrated)

    def close_block(self, material: bytes = b"", reason: str = "", failed: bool = False) -> None:
        if material:
            self.side.stall.keyed()
        if (soundings := self.shares.close()) or self.ledger:
            self.side.outputs.append(
                BlockDone(soundings, self.ledger, self.round_trips, material, reason, failed, self.offer)
            )
        self.ledger, self.offer, self.round_trips = None, None, 0
