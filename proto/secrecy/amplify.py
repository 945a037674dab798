"""Privacy amplification by a Toeplitz hash, and key confirmation by HMAC tags keyed with 64 further bits of it."""

import hashlib
import hmac
import math
import struct
from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np

from proto.arrays import Bits
from proto.errors import PeerError
from proto.secrecy.ledger import Ledger
from proto.secrecy.toeplitz import toeplitz_hash
from proto.wire.messages import ORIGINS, TAG_BITS, BitString, Role, Terms

CHECK_BITS = 2 * TAG_BITS


def seed_bits(input_bits: int, key_bits: int) -> int:
    return input_bits + key_bits + CHECK_BITS - 1


@dataclass(frozen=True)
class Amplified:
    """A block's hash, cut in two. The tags come from `check` alone, so they tell nothing of `material`."""

    material: bytes = field(repr=False)
    check: bytes = field(repr=False)
    context: bytes  # public: digest of the block's messages and terms

    @property
    def batch_id(self) -> bytes:
        return self.context[:16]

    def tag(self, role: Role) -> bytes:
        return hmac.digest(self.check, role.encode() + self.context, "sha256")[: TAG_BITS // 8]

    def confirms(self, role: Role, tag: bytes) -> bool:
        return hmac.compare_digest(self.tag(role), tag)


def choose_hash(
    ledger: Ledger, input_bits: int, room_bits: int, random: Callable[[int], bytes]
) -> tuple[int, BitString]:
    """Alice's choice: the longest key that the ledger and the stores allow, which may be 0, and a fresh seed."""
    key_bits = min(ledger.longest_key_bits(), room_bits)
    if key_bits <= 0:
        return 0, BitString(length=0, data=b"")
    length = seed_bits(input_bits, key_bits)
    seed = np.unpackbits(np.frombuffer(random(math.ceil(length / 8)), dtype=np.uint8), count=length)
    return key_bits, BitString.of(seed)


def amplify(symbol_bits: Bits, terms: Terms, transcript: bytes) -> Amplified:
    if terms.seed.length != seed_bits(len(symbol_bits), terms.key_bits):
        raise PeerError("the hash seed has the wrong length")
    output = np.packbits(toeplitz_hash(symbol_bits, terms.seed.bits(), terms.key_bits + CHECK_BITS)).tobytes()
    fixed = struct.pack(
        ">IqB??B",
        terms.key_bits,
        terms.lead,
        ORIGINS.index(terms.origin),
        terms.refresh,
        terms.rotate,
        len(terms.after),
    )
    method = b"\1" if terms.worst_case else b""  # absent by default, as it is before wire version 4
    context = hashlib.sha256(transcript + fixed + terms.after + terms.seed.data + method).digest()
    return Amplified(output[: terms.key_bits // 8], output[terms.key_bits // 8 :], context)
