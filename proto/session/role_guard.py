"""Finding out whether another daemon has this role on this link, and which of the two must stop.

A daemon claims its role at start, on each reconnection, and now and then. Any other daemon in the role objects. A
starting daemon yields to an objection. Of two that have both held the role, the one that started later yields.
"""

from collections.abc import Callable

from proto.wire import frames as wire
from proto.wire.messages import NONCE_BYTES, Claim, Role

CLAIM_S = 0.4  # how long a starting daemon listens for an incumbent before it greets its peer
OBJECTION_S = 5.0  # a daemon counts as starting for this long, since a busy incumbent may object late
RECLAIM_S = 60.0  # between claims on a steady connection, in case one was lost
_RANKED = (
    b"FKv4"  # ends the nonce of a daemon that yields by rank. An older one never yields once it has started
)


def ranked_nonce(started_s: float, random: Callable[[int], bytes]) -> bytes:
    """It begins with the time of day, so that the daemon which started first has the lower nonce."""
    rank = round(1000 * started_s).to_bytes(6, "big")
    return rank + random(NONCE_BYTES - len(rank) - len(_RANKED)) + _RANKED


class Claimant:
    """Claims carry the greeting key's HMAC, and an objection must echo this daemon's own nonce."""

    def __init__(self, link: str, role: Role, psk: bytes | None, nonce: bytes, now: float) -> None:
        self._link, self._role, self._nonce, self._since = link, role, nonce, now
        self._key = wire.derive(psk or b"", "claim")
        self.refused = False

    def claim(self, echo: bytes = b"") -> bytes:
        return wire.seal(self._key, self._link, self._role, wire.encode(Claim(nonce=self._nonce, echo=echo)))

    def receive(self, data: bytes, now: float) -> bytes | None:
        """Returns the answer to publish, if any. Raises `wire.Dropped`."""
        frame = wire.Frame.split(data, self._role)
        if frame.number or not frame.authentic(self._key, self._link):
            raise wire.Dropped("unauthentic")
        message = frame.message()
        if self.refused or not isinstance(message, Claim) or message.nonce == self._nonce:
            return None
        age_s, outranked = now - self._since, message.nonce < self._nonce
        if not message.echo:
            if age_s <= CLAIM_S and outranked:
                return (
                    self.claim()
                )  # both are starting and the other wins; it may not have heard this one yet
            return self.claim(message.nonce)
        if message.echo != self._nonce:
            return None
        self.refused = age_s < OBJECTION_S or outranked or not message.nonce.endswith(_RANKED)
        return None if self.refused else self.claim(message.nonce)
