"""Noticing a broker's packet size limit, which MQTT 3.1.1 gives it no way to announce."""


class PacketLimit:
    """A daemon hears its own messages. One larger than any heard so far, never heard while others are, is too big."""

    def __init__(self) -> None:
        self._largest_heard = self._tries = 0
        self._suspect = b""
        self._others_heard = False

    def sent(self, frame: bytes) -> int:
        """How often this frame has gone missing while the broker was passing others."""
        if len(frame) <= self._largest_heard or len(frame) < len(self._suspect):
            return 0
        if frame != self._suspect:
            self._suspect, self._tries = frame, 0
        elif not self._others_heard:
            return 0
        else:
            self._tries += 1
        self._others_heard = False
        return self._tries

    def echoed(self, frame: bytes) -> None:
        self._largest_heard = max(self._largest_heard, len(frame))
        self._others_heard = True
        if len(self._suspect) <= self._largest_heard:
            self._suspect = b""
