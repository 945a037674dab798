"""Every message of wire versions 1 to 4. docs/protocol.md describes them under the same names.

A field that has a default belongs to version 2, or to the version that `Since` names. It is left out while it has
that value, so a message for an older peer keeps the default. A whole message names its version in `since_version`.
"""

import functools
import itertools
from dataclasses import dataclass
from typing import Annotated, Any, ClassVar, Literal, Self

import numpy as np
from pydantic import BaseModel, ConfigDict, Field, model_validator

from proto.arrays import Array, Bits, Ints
from proto.errors import PeerError
from proto.features.model import MAX_STRIDE
from proto.features.normalization import NormalizationName
from proto.features.parts import MAX_PARTS
from proto.features.subchannel import MAX_ANTENNAS, PAIR_STEP
from proto.reconcile.quantizer import MAX_LEVELS, MAX_MODES
from proto.settings import MAX_BLOCK, Settings
from proto.wire import budget

Role = Literal["alice", "bob"]
Hybrid = Literal["auto", "require", "off"]
StampKind = Literal["seq", "time", "row"]
Origin = Literal["simulated", "recorded", "live"]
ORIGINS: tuple[Origin, ...] = ("simulated", "recorded", "live")  # from the least secret to the most
EntropyMethod = Literal["worst-case", "estimate"]

DIVERSITY_UNITS = 255
MAX_TONES = 2048
_PAIRS = MAX_ANTENNAS**2
MAX_STAMP = 1 << 61
MAX_COUNT = (1 << 40) - 1
NONCE_BYTES = 16
TAG_BITS = 32  # from each side; a key is committed only if both match

Nonce = Annotated[bytes, Field(min_length=NONCE_BYTES, max_length=NONCE_BYTES)]
Id = Annotated[bytes, Field(max_length=16)]  # empty: none
Tag = Annotated[bytes, Field(min_length=TAG_BITS // 8, max_length=TAG_BITS // 8)]
Bytes32 = Annotated[bytes, Field(min_length=32, max_length=32)]
Count = Annotated[int, Field(ge=0, le=MAX_COUNT)]
Stamp = Annotated[int, Field(gt=-MAX_STAMP, lt=MAX_STAMP)]
Steps = Annotated[list[Stamp], Field(max_length=MAX_BLOCK)]
KeyIds = Annotated[
    list[Annotated[bytes, Field(min_length=16, max_length=16)]], Field(max_length=budget.PAGE_IDS)
]
ReasonText = Annotated[str, Field(max_length=400)]


@dataclass(frozen=True)
class Since:
    """Marks a field, at any depth of a message, as in `rows: Annotated[bytes, Since(3)] = b""`."""

    version: int


class WireMap(BaseModel):
    """A CBOR map: a message, or a structure within one."""

    model_config = ConfigDict(
        frozen=True, strict=True, extra="forbid", hide_input_in_errors=True, defer_build=True
    )
    since_version: ClassVar[int] = 1

    def _sent(self) -> dict[str, Any]:
        """The fields that do not have their default."""
        optional = _optional(type(self))
        return {name: value for name, value in self if name not in optional or value != optional[name][0]}

    def plain(self) -> dict[str, Any]:
        """The map that is sent."""
        return {name: _plain(value) for name, value in self._sent().items()}

    def least_version(self) -> int:
        """The oldest wire version that can encode this."""
        optional, sent = _optional(type(self)), self._sent()
        own = [optional[name][1] for name in sent if name in optional]
        inner = [part.least_version() for value in sent.values() for part in _maps(value)]
        return max([self.since_version, *own, *inner])


@functools.cache
def _optional(kind: type[WireMap]) -> dict[str, tuple[Any, int]]:
    """Each optional field's default and version."""
    return {
        name: (field.default, next((mark.version for mark in field.metadata if isinstance(mark, Since)), 2))
        for name, field in kind.model_fields.items()
        if not field.is_required()
    }


def _maps(value: Any) -> list[WireMap]:
    """The nested maps that a field's value is or holds. A list or map holds one type."""
    items = list(value.values()) if isinstance(value, dict) else value if isinstance(value, list) else [value]
    return items if items and isinstance(items[0], WireMap) else []


def _plain(value: Any) -> Any:
    if isinstance(value, WireMap):
        return value.plain()
    if isinstance(value, Settings):
        return value.model_dump()
    if isinstance(value, dict):
        return {key: _plain(item) for key, item in value.items()}
    return [part.plain() for part in value] if _maps(value) else value


class BitString(WireMap):
    """Bits packed from the most significant, padded with zeros."""

    length: Annotated[int, Field(ge=0, le=budget.MAX_BITS)]
    data: bytes

    @model_validator(mode="after")
    def _whole(self) -> Self:
        spare = -self.length % 8
        if len(self.data) * 8 != self.length + spare or (spare and self.data[-1] % (1 << spare)):
            raise ValueError("the data does not match the length")
        return self

    @classmethod
    def of(cls, bits: Array) -> Self:
        return cls(length=len(bits), data=np.packbits(bits).tobytes())

    def bits(self) -> Bits:
        return np.unpackbits(np.frombuffer(self.data, dtype=np.uint8), count=self.length)


def pack(array: Array) -> bytes:
    """Little-endian binary32, row by row; a complex number is its real part, then its imaginary."""
    return array.astype("<c8" if np.iscomplexobj(array) else "<f4").tobytes()


def unpack(data: bytes, shape: tuple[int, ...], is_complex: bool = False) -> Array:
    kind = np.dtype("<c8" if is_complex else "<f4")
    if len(data) != kind.itemsize * int(np.prod(shape)):
        raise PeerError("an array has the wrong size")
    array = np.frombuffer(data, dtype=kind).reshape(shape)
    if not np.isfinite(array).all():
        raise PeerError("an array holds a value that is not a number")
    return array.astype(complex if is_complex else float)


def to_steps(stamps: Ints) -> list[int]:
    """The first stamp, then each one's distance from the last: a byte per sounding, as a rule."""
    return [int(step) for step in np.diff(stamps, prepend=0)]


def from_steps(steps: list[int]) -> Ints:
    stamps = list(itertools.accumulate(steps))
    if stamps and (min(steps[1:], default=0) < 0 or stamps[-1] >= MAX_STAMP):
        raise PeerError("the stamps do not increase")
    return np.array(stamps, dtype=np.int64)


class Message(WireMap):
    senders: ClassVar[tuple[Role, ...]] = ("alice", "bob")

    @classmethod
    def name(cls) -> str:
        return cls.__name__.lower()

    def disclosed(self) -> dict[str, int]:
        """The bits of this message that depend on a block's observations, by line of the ledger."""
        return {}


class FromAlice(Message):
    senders = ("alice",)


class FromBob(Message):
    senders = ("bob",)


class Claim(Message):
    """With `echo` empty, a daemon claims its role. Otherwise it objects to the claim with that nonce."""

    nonce: Nonce
    echo: Id


class Greeting(Message):
    nonce: Nonce
    echo: Id  # the last nonce heard from the peer
    settings: Settings
    auth_ids: Annotated[list[Id], Field(max_length=2)]  # empty without a pre-shared key


class Hello(Greeting):
    senders = ("alice",)


class Welcome(Greeting):
    senders = ("bob",)
    run: Id  # the run that Bob is in


class Start(FromAlice):
    nonce: Nonce
    settings: Settings
    head: Id  # the last batch that Alice committed


class Stock(FromBob):
    head: Id
    own: Count  # keys that are Bob's to hand out
    room: Count
    satisfied: bool | None  # None: he has no set number of keys to reach
    rotates: bool
    has_news: Annotated[bool, Since(3)] = False  # he has takes to report, so Alice should send `taken`


class Poll(FromAlice):
    pass


class Census(Message):
    """What a side's store remembers of the keys taken from it and from its peer's."""

    since_version = 3
    takes: Count  # the number of keys that it has handed out or erased
    forgotten: Count  # how many of the earliest of those it no longer has the ids of
    heard: Count  # how many of the peer's takes it knows of
    listed: bool  # the two stores have been compared id by id
    parted: bool  # they were found to differ, and the comparison has not completed


class Holdings(FromAlice):
    """The ids of her next keys, in rising order."""

    since_version = 3
    ids: KeyIds
    last: bool


class Matched(FromBob):
    since_version = 3
    found: BitString


class Taken(Message):
    since_version = 3
    heard: Count
    ids: KeyIds  # the sender's takes that follow those which the peer has heard of


class Exchange(FromAlice):
    """Alice's ephemeral public keys."""

    since_version = 2
    mlkem: Annotated[bytes, Field(min_length=1184, max_length=1184)]
    x25519: Bytes32


class Encapsulated(FromBob):
    since_version = 2
    ciphertext: Annotated[bytes, Field(min_length=1088, max_length=1088)]
    x25519: Bytes32
    tag: Bytes32  # of the exchange's secrets, not of any sounding


class StampSpan(WireMap):
    first: Stamp
    last: Stamp | None  # None: the source has not ended


class Describe(Message):
    origin: Origin
    tones: Annotated[
        list[Annotated[int, Field(ge=-(1 << 20), lt=_PAIRS * PAIR_STEP)]],
        Field(max_length=_PAIRS * MAX_TONES),
    ]
    is_complex: bool
    spans: dict[StampKind, StampSpan]  # empty: no soundings are left
    seq_modulus: Count  # 0: unknown
    secret_pilots: Annotated[bool, Since(3)] = False  # only the two sides can know the pilots in time


class Probe(Message):
    """Soundings made public, with every kind of stamp, for the peer to look for among its own."""

    since_version = 2
    stamps: dict[StampKind, Steps]
    soundings: bytes
    doubt_seq: bool  # the sender's sequence numbers may be a local count of packets
    backlog: bool  # it may hold more soundings than it searched
    ended: bool


class Pair(Message):
    """How the sides pair from now on. The probes become calibration soundings, and Bob answers with the same."""

    since_version = 2
    kind: StampKind
    offset: Stamp
    tolerance: Annotated[int, Field(ge=0, lt=MAX_STAMP)]
    since: Stamp


class Calibrate(Message):
    """Soundings made public for calibration. Bob answers with those of his that lie in the same span."""

    stamps: Steps
    soundings: bytes
    since: Stamp  # calibration soundings before this stamp of Alice's are forgotten
    ended: bool


class PartModel(WireMap):
    form: NormalizationName
    modes: Annotated[int, Field(ge=1, le=MAX_MODES)]
    lags: Annotated[int, Field(ge=0, le=8)]
    stride: Annotated[int, Field(ge=1, le=MAX_STRIDE)]
    samples: Count
    curved: bool
    reference: bytes
    mean: bytes
    basis: bytes
    filters: bytes
    correlation: bytes
    lattice: bytes
    spectral: bool = False
    fresh: Annotated[bytes, Since(3)] = b""
    max_averaged: Annotated[int, Field(ge=1, le=MAX_BLOCK), Since(4)] = MAX_BLOCK


class Model(PartModel, FromAlice):
    """The model of the channel or, in version 2, of its first part, followed by those of the others."""

    offset: Stamp
    tolerance: Annotated[int, Field(ge=0, lt=MAX_STAMP)]
    further: Annotated[list[PartModel], Field(max_length=MAX_PARTS - 1)] = []
    streams: Annotated[list[bytes], Field(max_length=MAX_PARTS)] = []
    bands: Annotated[list[bytes], Field(max_length=MAX_PARTS)] = []
    band_of: Annotated[list[Annotated[int, Field(ge=0)]], Field(max_length=MAX_PARTS)] = []


class Sound(FromAlice):
    stamps: Steps


class Paired(FromBob):
    found: BitString
    ended: bool


class Offer(FromAlice):
    notes: BitString
    levels: Annotated[list[Annotated[int, Field(ge=0, le=MAX_LEVELS)]], Field(max_length=MAX_MODES)]
    width_percent: Annotated[int, Field(ge=100, le=300)]
    alpha: Annotated[int, Field(gt=4096, le=8192)]  # in 1/4096ths
    part: Annotated[int, Field(ge=0, lt=MAX_PARTS)] = 0
    even: Annotated[bool, Since(3)] = False
    worst_case: Annotated[bool, Since(4)] = False  # the entropy is a worst-case bound, not an estimate
    diversity: Annotated[int, Field(ge=0, le=DIVERSITY_UNITS), Since(4)] = 0  # 1/κ in 255ths; 0: not measured

    def disclosed(self) -> dict[str, int]:
        diversity_bits = DIVERSITY_UNITS.bit_length() if self.diversity else 0
        # One more bit pays for the choice to offer the block rather than drop it.
        return {"notes": self.notes.length + diversity_bits + 1}


class Progress(FromBob):
    """Bob's answer during reconciliation."""


class Request(Progress):
    request: BitString

    def disclosed(self) -> dict[str, int]:
        return {"requests": self.request.length + 1}  # one more for asking rather than being done


class Syndrome(FromAlice):
    syndrome: BitString

    def disclosed(self) -> dict[str, int]:
        return {"syndromes": self.syndrome.length}


class Decoded(Progress):
    def disclosed(self) -> dict[str, int]:
        return {"requests": 1}


class Terms(WireMap):
    """The parameters of privacy amplification and of cutting keys. The confirmation tags cover them all."""

    key_bits: Annotated[int, Field(gt=0, lt=1 << 22, multiple_of=8)]
    seed: BitString
    after: Id  # the batch whose leftover bits come first
    origin: Origin
    lead: Annotated[int, Field(gt=-(1 << 40), lt=1 << 40)]  # keys Alice may hand out, less Bob's
    refresh: bool  # the first 256 bits renew the authentication key
    rotate: bool  # the next 256 are the rotating key
    worst_case: Annotated[bool, Since(4)] = False  # as in the block's offer


class Amplify(FromAlice):
    terms: Terms
    tag: Tag

    def disclosed(self) -> dict[str, int]:
        return {"tags": 8 * len(self.tag)}


class Confirm(FromBob):
    tag: Tag

    def disclosed(self) -> dict[str, int]:
        return {"tags": 8 * len(self.tag)}


class Commit(FromAlice):
    batch: Id


class Drop(Message):
    """The block gives no key. `failed` is true after a fault, and false if it held too little entropy."""

    reason: ReasonText
    failed: bool


class Finish(Message):
    reason: ReasonText  # empty: the keys asked for are made
    final: bool  # a source has ended, so a later run could make no more


class Abort(Message):
    reason: ReasonText


class Carrier(Message):
    """It only carries another message, and has no place in the table of states."""

    since_version = 2


class Fragment(Carrier):
    offset: Count
    total: Annotated[int, Field(gt=0, le=budget.MAX_MESSAGE_BYTES)]
    data: Annotated[bytes, Field(min_length=1)]


class More(Carrier):
    pass


def check_budget(message: Message) -> None:
    """Raise PeerError if acting on `message` would take more memory than a link may have."""
    if isinstance(message, Model):
        parts = [message, *message.further]
        budget.check_model([part.modes for part in parts], [len(part.reference) // 8 for part in parts])


TYPES: dict[str, type[Message]] = {
    kind.name(): kind
    for kind in (
        *(Claim, Hello, Welcome, Start, Stock, Poll, Describe, Calibrate, Model, Sound, Paired),
        *(Offer, Request, Syndrome, Decoded, Amplify, Confirm, Commit, Drop, Finish, Abort),
        *(Exchange, Encapsulated, Probe, Pair, Fragment, More),
        *(Census, Holdings, Matched, Taken),
    )
}
