"""Keeping the two stores alike: comparing them as each run starts, and telling each other of the keys taken.

Stores *part* when one is lost, or restored from a backup. Then neither can show that a key is unused, since the
other may have been restored too, so both set all of their keys aside.
Each step is idempotent, and a side reports a parting until the comparison completes, so a crash only delays this.
"""

import itertools

import numpy as np

from proto.errors import PeerError
from proto.session.alice_steps import Script, Steps
from proto.session.custody import Chain, Memory
from proto.session.run import Run, Side
from proto.wire import messages as m
from proto.wire.budget import PAGE_IDS

_PARTED = "the two key stores have parted, as when a state directory is lost or restored from a backup"
_DISCARD = "`fadekey keys discard --unmatched` erases keys that are set aside"
_PROGRESS_S = 5.0  # between reports of a long listing


def rolled_back(own: m.Census, peer: m.Census) -> bool:
    """Whether a store lacks a take that its peer knows it to have made, or to have heard of."""
    return peer.heard > own.takes or (own.listed and peer.listed and own.heard < peer.forgotten)


def meet_older_peer(side: Side, peer_head: bytes) -> None:
    """An older peer reports only its last batch. If that differs, it may lack or have handed out any key."""
    parted = peer_head != side.memory.chain.head
    if (count := side.shelf.meet_older_peer(parted)) or parted:
        side.inventory.held = side.inventory.own = 0
        side.notify(
            f"{_PARTED}. {side.peer.title()} speaks a wire version that cannot compare them, so all {count:,} keys "
            f"here are set aside, and any that {side.peer.title()} holds from before should be discarded; {_DISCARD}"
        )


class Comparison:
    """What both roles do, once each has the other's census."""

    def __init__(self, run: Run, ours: m.Census, theirs: m.Census, peer_head: bytes) -> None:
        self._run, self._side, self._shelf = run, run.side, run.side.shelf
        differ = peer_head != run.side.memory.chain.head or ours.parted or theirs.parted
        self.parted = run.parted = differ or rolled_back(ours, theirs) or rolled_back(theirs, ours)
        self.listing = self.parted or not (ours.listed and theirs.listed)
        self.after = b""  # the ids up to this one have been compared
        self._compared, self._reported_at = 0, run.side.now
        # A listing covers every take so far.
        self._heard = theirs.takes if self.listing else ours.heard
        self._peer_heard = ours.takes if self.listing else theirs.heard
        if self.parted:
            self._set_all_aside()
        elif not self.listing:
            self._shelf.agree(self._heard)

    def _set_all_aside(self) -> None:
        """The listing that follows is then empty, which makes a version 3 peer set its own keys aside too."""
        side, count = self._side, self._shelf.set_all_aside()
        side.inventory.held = side.inventory.own = 0
        # Both begin a new chain, with no leftover bits: a restored store's are already part of a key.
        kept = side.memory.chain.model_dump(include={"auth_key", "auth_root", "unrefreshed"})
        side.save(Memory(chain=Chain(head=self._run.id, **kept)))
        side.notify(f"{_PARTED}, so all {count:,} keys here are set aside; {_DISCARD}")

    def match(self, ids: list[bytes], found: list[bool], last: bool) -> None:
        side = self._side
        self._shelf.match(self.after, None if last else ids[-1], list(itertools.compress(ids, found)))
        if last:
            self._shelf.agree(self._heard)
            self.listing = False
            return
        self.after, self._compared = ids[-1], self._compared + len(ids)
        if side.now - self._reported_at >= _PROGRESS_S:
            self._reported_at = side.now
            side.notify(
                f"comparing the two key stores: {self._compared:,} of Alice's keys are done, and this side "
                f"holds {side.inventory.held:,}"
            )

    def news(self) -> m.Taken:
        return m.Taken(heard=self._heard, ids=self._shelf.takes_after(self._peer_heard, PAGE_IDS))

    def hear(self, taken: m.Taken) -> None:
        if self._heard + len(taken.ids) > m.MAX_COUNT:
            raise PeerError("the peer's count of takes is out of range")
        self._shelf.hear(taken.ids, taken.heard)
        self._heard, self._peer_heard = self._heard + len(taken.ids), taken.heard

    def answer(self, holdings: m.Holdings) -> m.Matched:
        ids = holdings.ids
        if any(a >= b for a, b in itertools.pairwise([self.after, *ids])) or not (ids or holdings.last):
            raise PeerError("the ids in `holdings` do not increase")
        found = self._shelf.holds(ids)
        self.match(ids, found, holdings.last)
        return m.Matched(found=m.BitString.of(np.array(found, dtype=bool)))


def compare(run: Run, steps: Steps) -> Script[Comparison]:
    """Alice's side, once `start` is answered."""
    shelf = run.side.shelf
    ours = shelf.census()
    comparison = Comparison(run, ours, (yield from steps.ask(ours, m.Census)), steps.stock.head)
    listed = comparison.listing
    while comparison.listing:
        ids = shelf.page(comparison.after, PAGE_IDS)
        last = len(ids) < PAGE_IDS
        matched = yield from steps.ask(m.Holdings(ids=ids, last=last), m.Matched)
        if matched.found.length != len(ids):
            raise PeerError("`matched` does not match `holdings`")
        comparison.match(ids, [bool(bit) for bit in matched.found.bits()], last)
    if listed:
        yield from steps.tell(m.Poll())  # his room and his head may have changed
    return comparison


def share_takes(run: Run, steps: Steps, comparison: Comparison) -> Script[None]:
    """Alice's side, between blocks."""
    more = steps.stock.has_news or run.side.shelf.has_news()
    while more:
        ours = comparison.news()
        theirs = yield from steps.ask(ours, m.Taken)
        comparison.hear(theirs)
        more = PAGE_IDS in (len(ours.ids), len(theirs.ids))
