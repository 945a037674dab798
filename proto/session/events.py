"""What an endpoint returns to its caller, who must act on each in order.

`Spend` and `Save` have to be on disk before any later `Send` leaves. If that fails, discard the endpoint and
make a new one from what is on disk.
"""

from dataclasses import dataclass, field

from proto.keying.views import Calibrated as Calibrated
from proto.keying.views import Offered as Offered
from proto.secrecy.ledger import Ledger
from proto.session.custody import KeyBatch, Memory
from proto.session.states import State
from proto.wire.messages import DIVERSITY_UNITS, EntropyMethod, Offer


@dataclass(frozen=True)
class Send:
    frame: bytes = field(repr=False)


@dataclass(frozen=True)
class Spend:
    """Soundings before `position` are used up, and must never be offered again."""

    position: int


@dataclass(frozen=True)
class Save:
    """Replace the stored memory and, in the same transaction, make the keys of `committed` available."""

    memory: Memory
    committed: KeyBatch | None = None


@dataclass(frozen=True)
class Entered:
    state: State


@dataclass(frozen=True)
class Notice:
    """A sentence for the operator."""

    text: str


@dataclass(frozen=True)
class Exchanged:
    """An ML-KEM-768 and X25519 exchange is complete, and masks the keys that follow."""

    fingerprint: str  # public, and the same on both sides


@dataclass(frozen=True)
class BlockDone:
    """`ledger` and `offer` are None for a block that was dropped before it was offered."""

    soundings: int
    ledger: Ledger | None
    round_trips: int
    material: bytes = field(default=b"", repr=False)
    reason: str = ""  # why there is no key
    failed: bool = False
    offer: Offer | None = field(default=None, repr=False)

    @property
    def entropy_method(self) -> EntropyMethod:
        return "worst-case" if self.offer and self.offer.worst_case else "estimate"

    @property
    def diversity(self) -> float | None:
        """1/κ, the share of the block's values that are in effect independent. None if it was not measured."""
        return self.offer.diversity / DIVERSITY_UNITS if self.offer and self.offer.diversity else None

    @property
    def key_bits(self) -> int:
        return 8 * len(self.material)


@dataclass(frozen=True)
class Finished:
    """Nothing more will happen. `reason` is empty if the keys asked for are made."""

    reason: str


Output = Send | Spend | Save | Entered | Notice | Exchanged | Calibrated | Offered | BlockDone | Finished
