"""Sending a long message as fragments, each of which the peer answers with `more`."""

from proto.errors import PeerError
from proto.wire import budget
from proto.wire import frames as wire
from proto.wire import messages as m

LEAST_FRAME_BYTES = 4000  # a frame this short is never cut: half a second at 64 kbit/s
_OVERHEAD_BYTES = 100  # a frame's header and HMAC, and a fragment's other fields


class Joiner:
    """Puts one sender's fragments together again."""

    def __init__(self) -> None:
        self._body, self._total = bytearray(), 0

    @property
    def waiting(self) -> bool:
        return bool(self._body)

    def add(self, fragment: m.Fragment) -> bytes | None:
        """The whole body, once this is its last fragment."""
        total = self._total if self._body else fragment.total
        end = fragment.offset + len(fragment.data)
        if (fragment.offset, fragment.total) != (len(self._body), total) or end > total:
            raise PeerError("a fragment does not follow the one before")
        if not self._body:
            budget.check_items(fragment.data)
        self._body += fragment.data
        self._total = total
        if end < total:
            return None
        body, self._body = bytes(self._body), bytearray()
        return body


def parse_joined(body: bytes, sender: m.Role, version: int) -> m.Message:
    try:
        message = wire.parse(body, sender, version)
    except wire.Dropped:
        budget.check_items(body)  # raises a more specific error if the cause was too many items
        message = None
    if message is None or isinstance(message, m.Carrier):
        raise PeerError("the fragments do not make a message")
    return message


class Courier:
    """Fragments and reassembles one side's messages. Each method gives the body of the frame to send next."""

    def __init__(self, peer: m.Role, version: int = wire.VERSION) -> None:
        self._peer, self._version = peer, version
        self._joiner = Joiner()
        self._body, self._sent = b"", 0

    def send(self, body: bytes, frame_bytes: int) -> bytes:
        """`body` itself if it fits a frame of `frame_bytes`, and otherwise its first fragment."""
        if len(body) > budget.MAX_MESSAGE_BYTES:
            raise PeerError(
                f"a message of {len(body):,} bytes is over the limit of {budget.MAX_MESSAGE_BYTES:,}"
            )
        self._body, self._sent = b"" if len(body) + _OVERHEAD_BYTES <= frame_bytes else body, 0
        return self._fragment(frame_bytes) if self._body else body

    def receive(self, message: m.Message, body: bytes, frame_bytes: int) -> tuple[m.Message, bytes] | bytes:
        """The peer's whole message and its body; or, while either side has more to come, the body to send."""
        if isinstance(message, m.Abort):
            return message, body
        if isinstance(message, m.More) != bool(self._body):
            raise PeerError(f"`{message.name()}` came out of turn among fragments")
        if self._body:
            return self._fragment(frame_bytes)
        if isinstance(message, m.Fragment):
            whole = self._joiner.add(message)
            if whole is None:
                return wire.encode(m.More())
            return parse_joined(whole, self._peer, self._version), whole
        if self._joiner.waiting:
            raise PeerError("a message was left unfinished")
        return message, body

    def _fragment(self, frame_bytes: int) -> bytes:
        data = self._body[self._sent : self._sent + frame_bytes - _OVERHEAD_BYTES]
        fragment = m.Fragment(offset=self._sent, total=len(self._body), data=data)
        self._sent += len(data)
        if self._sent == len(self._body):
            self._body = b""
        return wire.encode(fragment)
