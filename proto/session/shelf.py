"""The interface to a key store that the comparison of the two stores needs. It deals only in key ids.

A *take* is a key's removal from a store. A side numbers its takes, and lists the latest until the peer has heard
of them. A shelf's writes are on disk when they return.
"""

from collections.abc import Sequence
from typing import Protocol

from proto.wire.messages import Census


class Shelf(Protocol):
    def census(self) -> Census:
        """From now on, list each take for the peer."""

    def withhold(self) -> None:
        """Hand out no key until `release` or `agree`."""

    def release(self) -> None:
        """Undo `withhold`, unless the stores have parted."""

    def set_all_aside(self) -> int:
        """Record that the stores have parted, until `agree`, and set every key aside. Returns how many that was."""

    def page(self, after: bytes, count: int) -> list[bytes]:
        """The lowest `count` ids above `after`."""

    def holds(self, ids: Sequence[bytes]) -> list[bool]: ...

    def match(self, after: bytes, through: bytes | None, shared: Sequence[bytes]) -> None:
        """Of the ids above `after` and up to `through`, the peer holds only `shared`, and has taken the others."""

    def agree(self, heard: int) -> None:
        """The stores have been compared, as of this many of the peer's takes. Keys are handed out again."""

    def takes_after(self, heard: int, count: int) -> list[bytes]:
        """The ids of up to `count` takes that follow the first `heard`."""

    def hear(self, ids: Sequence[bytes], peer_heard: int) -> None:
        """The peer took these next, and has heard of `peer_heard` takes of this side's."""

    def has_news(self) -> bool:
        """Whether there are takes that the peer is not known to have heard of."""

    def meet_older_peer(self, parted: bool) -> int:
        """It cannot compare stores, so stop listing takes. If `parted`, set every key aside; returns how many."""


class NoShelf:
    """For a side that stores no keys, as in `distill`."""

    def census(self) -> Census:
        return Census(takes=0, forgotten=0, heard=0, listed=True, parted=False)

    def withhold(self) -> None:
        pass

    def release(self) -> None:
        pass

    def set_all_aside(self) -> int:
        return 0

    def page(self, after: bytes, count: int) -> list[bytes]:
        return []

    def holds(self, ids: Sequence[bytes]) -> list[bool]:
        return [False] * len(ids)

    def match(self, after: bytes, through: bytes | None, shared: Sequence[bytes]) -> None:
        pass

    def agree(self, heard: int) -> None:
        pass

    def takes_after(self, heard: int, count: int) -> list[bytes]:
        return []

    def hear(self, ids: Sequence[bytes], peer_heard: int) -> None:
        pass

    def has_news(self) -> bool:
        return False

    def meet_older_peer(self, parted: bool) -> int:
        return 0
