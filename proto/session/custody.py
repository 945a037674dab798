"""What must survive a crash, and how a block's bits are cut into keys.

Each confirmed block is a batch. Bob stores it as pending before he confirms; Alice commits it on hearing
that, and Bob when he hears that she has. So whichever side can hand out a key, the other holds it on disk.
A batch is masked as it is cut, so a pending one needs nothing of its run's key exchange.
"""

import hashlib
from dataclasses import dataclass
from typing import Annotated

from cryptography.hazmat.primitives.keywrap import aes_key_unwrap, aes_key_wrap
from pydantic import BaseModel, ConfigDict, Field

from proto.secrecy.amplify import Amplified
from proto.secrecy.hybrid import Masker
from proto.wire.frames import derive
from proto.wire.messages import Origin, Role, Terms

KEY_BYTES = 32
# The authentication key is renewed at once, and then after this many keys or this long, at the price of one key.
REFRESH_KEYS, REFRESH_S = 64, 3600.0

Secret = Annotated[bytes, Field(repr=False)]


class FrozenModel(BaseModel):
    model_config = ConfigDict(frozen=True, extra="forbid", hide_input_in_errors=True)


class Chain(FrozenModel):
    """The state that one batch passes to the next. `head` is that batch's id."""

    head: bytes = b""
    leftover: Secret = b""
    origin: Origin = "simulated"
    authenticated: bool = False
    auth_key: Secret = (
        b""  # empty until first renewed; wrapped, so that it is no use without the pre-shared key
    )
    auth_root: Secret = b""  # identifies the pre-shared key that `auth_key` derives from
    unrefreshed: int = 0
    hybrid: bool = False  # the batch's keys are masked; `leftover` is radio bits, masked only once it is cut
    secret_pilots: bool = False  # all of the batch's bits come from soundings with secret pilots
    worst_case: bool = False  # all of `leftover` comes from blocks whose entropy was a worst-case bound

    def auth(self, psk: bytes | None) -> bytes:
        """The key that runs are authenticated with. A new pre-shared key starts afresh."""
        if psk is None or not self.renewed(psk):
            return derive(psk or b"", "authentication")
        return self.auth_key if self._bare else aes_key_unwrap(derive(psk, "storage"), self.auth_key)

    def renewal_due(self, psk: bytes | None, age_s: float = 0.0) -> bool:
        """`age_s` is how long the key has been in use."""
        most = 1 if age_s >= REFRESH_S else REFRESH_KEYS
        return psk is not None and (not self.renewed(psk) or self.unrefreshed >= most)

    def renewed(self, psk: bytes | None) -> bool:
        return psk is not None and self.auth_root == derive(psk, "root")

    def wrapped(self, psk: bytes | None) -> "Chain":
        if psk is None or not (self._bare and self.renewed(psk)):
            return self
        return self.model_copy(update={"auth_key": _wrap(self.auth_key, psk)})

    @property
    def _bare(self) -> bool:
        """Whether the authentication key is unwrapped, as key stores before version 3 hold it."""
        return len(self.auth_key) == KEY_BYTES


def _wrap(auth_key: bytes, psk: bytes) -> bytes:
    return aes_key_wrap(derive(psk, "storage"), auth_key)


class StoredKey(FrozenModel):
    key_id: str
    key: Secret
    owner: Role  # the side that may choose it for a new use
    worst_case: bool = False  # all of its bits come from blocks whose entropy was a worst-case bound


class KeyBatch(FrozenModel):
    keys: list[StoredKey]
    rotating: StoredKey | None
    chain: Chain


class Memory(FrozenModel):
    chain: Chain = Chain()
    pending: KeyBatch | None = None  # Bob only
    acknowledged: bool = True  # Alice only: Bob is known to have committed her last batch

    def wrapped(self, psk: bytes | None) -> "Memory":
        pending = self.pending and self.pending.model_copy(update={"chain": self.pending.chain.wrapped(psk)})
        return self.model_copy(update={"chain": self.chain.wrapped(psk), "pending": pending})


@dataclass
class Inventory:
    """A store's counts of keys not yet taken. The caller keeps them up to date between steps."""

    held: int = 0
    own: int = 0
    capacity: int = 1 << 39
    goal: int | None = None

    @property
    def room(self) -> int:
        return max(0, self.capacity - self.held)

    @property
    def satisfied(self) -> bool | None:
        return None if self.goal is None else self.held >= self.goal


def auth_id(auth_key: bytes) -> bytes:
    return derive(auth_key, "id")[:8]


def _as_uuid(digest: bytes) -> bytes:
    """The 16 bytes of a version 4 UUID. The `uuid` module would take as long as hashing the key did."""
    return b"%b%c%c%c%b" % (digest[:6], digest[6] & 15 | 64, digest[7], digest[8] & 63 | 128, digest[9:16])


def _written(key_id: bytes) -> str:
    digits = key_id.hex()
    return f"{digits[:8]}-{digits[8:12]}-{digits[12:16]}-{digits[16:20]}-{digits[20:]}"


def cut(
    chain: Chain,
    amplified: Amplified,
    terms: Terms,
    psk: bytes | None,
    masker: Masker | None,
    secret_pilots: bool = False,
) -> KeyBatch:
    """Join the block's bits to those left over, and cut them into keys, which `masker` makes hybrid."""
    carried = chain.leftover if terms.after else b""
    stream = carried + amplified.material
    whole = len(stream) // KEY_BYTES
    # One label for each piece, and a last for the new leftover. Only the first can hold carried bytes.
    worst_case = [terms.worst_case and (chain.worst_case or not carried)] + [terms.worst_case] * whole
    pieces = []
    for index in range(whole):
        key_id = _as_uuid(hashlib.sha256(amplified.batch_id + index.to_bytes(4, "big")).digest())
        bits = stream[index * KEY_BYTES : (index + 1) * KEY_BYTES]
        pieces.append((key_id, bits if masker is None else masker.mask(bits, key_id), worst_case[index]))
    auth_key, auth_root, unrefreshed = chain.auth_key, chain.auth_root, chain.unrefreshed
    if terms.refresh and psk is not None and pieces:
        auth_key = _wrap(derive(chain.auth(psk) + pieces.pop(0)[1], "renewal"), psk)
        auth_root, unrefreshed = derive(psk, "root"), 0
    keys, lead = [], terms.lead
    for position, (key_id, key, label) in enumerate(pieces):
        owner: Role = "alice" if lead <= 0 else "bob"
        keys.append(StoredKey(key_id=_written(key_id), key=key, owner=owner, worst_case=label))
        if position or not terms.rotate:
            lead += 1 if owner == "alice" else -1
    following = Chain(
        head=amplified.batch_id,
        leftover=stream[whole * KEY_BYTES :],
        origin=terms.origin,
        authenticated=psk is not None,
        auth_key=auth_key,
        auth_root=auth_root,
        unrefreshed=unrefreshed + len(keys),
        hybrid=masker is not None,
        secret_pilots=secret_pilots and (chain.secret_pilots or not terms.after),
        worst_case=worst_case[-1],
    )
    rotating = keys.pop(0) if terms.rotate and keys else None
    return KeyBatch(keys=keys, rotating=rotating, chain=following)
