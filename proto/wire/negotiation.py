"""Choosing the wire version, and whether keys are hybrid, from the greetings.

Version 1 allows no new field in a greeting, so a side states its capabilities in the last bytes of its nonce, as
TLS 1.3 does (RFC 8446, section 4.1.3). Both nonces go into the run's key. Whoever removes a mark therefore
leaves the two sides with different keys, and no run. The mark of version 3 goes before that of version 2,
where a side that speaks only version 2 has random bytes.

A third mark would leave too few random bytes. So Bob offers version 4 in the header of his `welcome`, and Alice
accepts it in the header of her `start`. The frames' HMACs cover both headers.
"""

from collections.abc import Callable
from dataclasses import dataclass

from proto.wire.messages import NONCE_BYTES, Hybrid

_MARKS: dict[Hybrid, bytes] = {"auto": b"FK2a", "require": b"FK2r", "off": b"FK2o"}
_VERSION_3 = b"FKv3"
_OFFERS_VERSION_4 = 3  # as the frame version of a `welcome`. An Alice who speaks version 3 can still read it


def marked_nonce(random: Callable[[int], bytes], hybrid: Hybrid) -> bytes:
    mark = _VERSION_3 + _MARKS[hybrid]
    return random(NONCE_BYTES - len(mark)) + mark


def _stance(nonce: bytes) -> Hybrid | None:
    """None for a side that speaks only version 1."""
    return next((hybrid for hybrid, mark in _MARKS.items() if nonce.endswith(mark)), None)


def _newest(nonce: bytes) -> int:
    if (stance := _stance(nonce)) is None:
        return 1
    return 3 if nonce.endswith(_VERSION_3 + _MARKS[stance]) else 2


@dataclass(frozen=True)
class Agreement:
    version: int
    hybrid: bool
    refused: bool = False  # one side requires hybrid keys, and the other cannot or will not make them


def welcome_version(alice_nonce: bytes) -> int:
    """The frame version in which Bob answers a `hello`."""
    return _OFFERS_VERSION_4 if _newest(alice_nonce) == 3 else 1


def offers_version_4(welcome_frame_version: int) -> bool:
    return welcome_frame_version >= _OFFERS_VERSION_4


def negotiate(nonce: bytes, other_nonce: bytes, peer_speaks_4: bool = False) -> Agreement:
    stances = {_stance(nonce), _stance(other_nonce)}
    hybrid = stances <= {"auto", "require"}
    version = min(_newest(nonce), _newest(other_nonce))
    if version == 3 and peer_speaks_4:
        version = 4
    return Agreement(version, hybrid, "require" in stances and not hybrid)
