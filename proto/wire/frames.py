"""Frames: a fixed header, an HMAC, and one message in CBOR. The cheap checks come before the HMAC and the parser."""

import hashlib
import hmac
import re
import struct
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Any

import cbor2
from cryptography.hazmat.primitives.hashes import SHA256
from cryptography.hazmat.primitives.kdf.hkdf import HKDF

from proto.errors import PeerError
from proto.wire import budget
from proto.wire.messages import TYPES, Message, Role

VERSION = 4  # the newest. `claim` and `hello` are version 1 frames, which every peer can read
MAX_FRAME_BYTES = 1_000_000  # under the 1 MiB and 2 MB that brokers commonly allow
MAX_FRAME_BYTES_V2 = 120_000  # with its topic, under the 128 KB of hosted brokers
MAX_UNTRUSTED_BYTES = 1024  # the most that is parsed before its HMAC has been checked
NO_RUN = bytes(8)
LINK_NAME = re.compile(r"[A-Za-z0-9][A-Za-z0-9_.-]{0,63}")

_LONGEST = {1: MAX_FRAME_BYTES} | dict.fromkeys(range(2, VERSION + 1), MAX_FRAME_BYTES_V2)
_MAGIC = b"FK"
_HEADER = struct.Struct(">2sB8sI")
_MAC_BYTES = 32
_MAX_DEPTH = 4


class Dropped(Exception):
    """A frame that is ignored. `cause` is one of a fixed few words, fit for a counter's label."""

    def __init__(self, cause: str, version: int = VERSION) -> None:
        super().__init__(cause)
        self.cause, self.version = cause, version


class _NoTags(Mapping[int, Any]):
    """CBOR's tags build regular expressions, huge numbers and cycles. No message uses one."""

    def __getitem__(self, tag: int) -> Any:
        raise ValueError("a CBOR tag")

    def __iter__(self) -> Iterator[int]:
        return iter(())

    def __len__(self) -> int:
        return 1


def derive(secret: bytes, label: str, context: bytes = b"") -> bytes:
    """HKDF-SHA256 to 32 bytes, with no salt. The prefix is the same in every wire version."""
    return HKDF(SHA256(), 32, None, f"fadekey 1 {label}\0".encode() + context).derive(secret)


def run_id(alice_nonce: bytes, bob_nonce: bytes) -> bytes:
    return hashlib.sha256(alice_nonce + bob_nonce).digest()[:8]


def encode(message: Message) -> bytes:
    return cbor2.dumps({"type": message.name(), **message.plain()})


def _mac(key: bytes, link: str, sender: Role, header: bytes, body: bytes) -> bytes:
    return hmac.digest(key, f"{link}\0{sender}\0".encode() + header + body, "sha256")


def seal(
    key: bytes, link: str, sender: Role, body: bytes, run: bytes = NO_RUN, number: int = 0, version: int = 1
) -> bytes:
    header = _HEADER.pack(_MAGIC, version, run, number)
    return header + _mac(key, link, sender, header, body) + body


@dataclass(frozen=True, repr=False)
class Frame:
    sender: Role
    run: bytes
    number: int
    mac: bytes
    body: bytes
    version: int = 1

    @classmethod
    def split(cls, data: bytes, sender: Role) -> "Frame":
        if len(data) > MAX_FRAME_BYTES:
            raise Dropped("oversized")
        if len(data) < _HEADER.size + _MAC_BYTES or not data.startswith(_MAGIC):
            raise Dropped("malformed")
        _, version, run, number = _HEADER.unpack_from(data)
        if version not in _LONGEST:
            raise Dropped("version", version)
        if len(data) > (_LONGEST[version] if number else MAX_UNTRUSTED_BYTES):
            raise Dropped("oversized")
        start = _HEADER.size + _MAC_BYTES
        return cls(sender, run, number, data[_HEADER.size : start], data[start:], version)

    def authentic(self, key: bytes, link: str) -> bool:
        header = _HEADER.pack(_MAGIC, self.version, self.run, self.number)
        return hmac.compare_digest(self.mac, _mac(key, link, self.sender, header, self.body))

    def message(self) -> Message:
        return parse(self.body, self.sender, self.version)


def parse(body: bytes, sender: Role, version: int) -> Message:
    try:
        if len(body) > budget.MAX_ITEMS:  # an item takes at least a byte
            budget.check_items(body)
    except PeerError:
        raise Dropped("oversized") from None
    try:
        fields = cbor2.loads(
            body,
            semantic_decoders=_NoTags(),
            max_depth=_MAX_DEPTH,
            allow_indefinite=False,
            allow_duplicate_keys=False,
            strict_hashable_types=True,
        )
        message = TYPES[fields.pop("type")].model_validate(fields)
    except (cbor2.CBORError, ValueError, KeyError, TypeError, AttributeError):
        raise Dropped("malformed") from None
    if sender not in message.senders or message.least_version() > version:
        raise Dropped("malformed")
    return message
