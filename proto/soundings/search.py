"""Pairing from the data: each side publishes its oldest soundings, and the other looks for them in its queue.

Whoever started later is found by the other. A probe always comes from the head of a queue and is spent, so its
partner can never be keyed: a block takes only soundings that both sides still hold. Of the soundings that it
searched, a side tells only where the match was, and it discards or publishes all up to there.
"""

import itertools
import math
from collections.abc import Callable, Iterator
from dataclasses import replace

import numpy as np

from proto.arrays import Ints, Soundings
from proto.errors import PeerError
from proto.features.coherence import interval
from proto.settings import MAX_BLOCK
from proto.soundings.locate import FEWEST, locate
from proto.soundings.pairing import MAX_CALIBRATION, CalibrationSet, Pairing, Unpairable
from proto.soundings.queue import REACH, Measured, Queue, join
from proto.soundings.similarity import shape, very_slow
from proto.wire import messages as m

MOST_PROBED = 384  # soundings of Alice's, after which the stamps are taken at their word
_MOST_PROBED_IF_SLOW = 1536  # as many as such a channel calibrates on
_PROBE_BYTES = 2_000_000
_NEAR = 256  # queued soundings that are searched first, since most sides start together
_COMPARED_TONES = 32
_JUMP = 32  # rows; a probe that skips more has left its earlier ones behind
_BACKLOG_S, _BACKLOG_RATE = 0.2, 1000  # a source that gives more soundings a second is reading out a backlog


class Search:
    """The probes of one search, which are all public. It ends by setting `pairing`."""

    def __init__(self, pairing: Pairing) -> None:
        self._pairing = pairing
        self._probes: dict[m.Role, list[Measured]] = {"alice": [], "bob": []}
        self._backlog: dict[m.Role, bool] = {"alice": False, "bob": False}
        self._doubt_seq = False

    def published(self, role: m.Role) -> Measured:
        return join(self._probes[role], self._pairing.tones, self._pairing.is_complex)

    def next_size(self, first: int, left: int | None) -> int:
        """Soundings for Alice's next probe: as many again, but never most of a short recording."""
        probes = self.published("alice")
        spent = len(probes)
        most = _MOST_PROBED_IF_SLOW if spent and very_slow(shape(probes.csi)) else MOST_PROBED
        most = most if left is None else min(most, (spent + left) // 3)
        size = max(0, min(spent, most - spent)) if self._probes["alice"] else first
        return min(size, max(8, _PROBE_BYTES // (8 * len(self._pairing.tones))))

    def catch_up(self, queue: Queue, now: Callable[[], float]) -> Iterator[None]:
        """After a probe that was not found, wait while the source reads out a backlog that may hold it."""
        while self._probes["bob"] and not queue.ended and (before := len(queue)) < REACH:
            since = now()
            while now() < since + _BACKLOG_S:
                yield None
            if len(queue) - before < _BACKLOG_RATE * (now() - since):
                return

    def write(self, role: m.Role, parts: list[Measured], queue: Queue) -> m.Probe:
        """The message that publishes `parts`, which were just taken from `queue`."""
        probe = join(parts, self._pairing.tones, self._pairing.is_complex)
        message = m.Probe(
            stamps={kind: m.to_steps(stamps) for kind, stamps in probe.stamps.items()},
            soundings=m.pack(probe.csi),
            doubt_seq=_may_count_receptions(parts + queue.peek(REACH), queue.ended),
            backlog=queue.backlog,
            ended=queue.ended and not len(queue),
        )
        self.read(role, message)
        return message

    def read(self, sender: m.Role, message: m.Probe) -> Measured:
        pairing, earlier = self._pairing, self.published(sender)
        stamps = {kind: m.from_steps(steps) for kind, steps in message.stamps.items()}
        if "row" not in stamps or len({len(each) for each in stamps.values()}) > 1:
            raise PeerError("a probe's stamps do not match its soundings")
        rows = m.unpack(message.soundings, (len(stamps["row"]), len(pairing.tones)), pairing.is_complex)
        probe = Measured(rows, pairing.tones, stamps)
        both = join([earlier, probe], pairing.tones, pairing.is_complex)
        if len(both) > MAX_CALIBRATION or any((np.diff(each) < 0).any() for each in both.stamps.values()):
            raise PeerError("the probes are out of order or too many")
        self._probes[sender], self._backlog[sender] = [both], message.backlog
        self._doubt_seq |= message.doubt_seq
        return probe

    def find(self, role: m.Role, queue: Queue) -> Pairing | None:
        """The pairing under which the peer's probes match `role`'s own, or the soundings in its queue."""
        theirs = self.published("alice" if role == "bob" else "bob")
        theirs = max(reversed(_stretches(theirs)), key=len)
        sign = 1 if role == "bob" else -1
        guess = replace(self._pairing, offset=sign * self._pairing.offset)
        found = _locate_in_queue(theirs, self._probes[role], queue, guess, self._doubt_seq)
        return found and replace(found, offset=sign * found.offset)

    def answer(self, queue: Queue, count: int) -> list[Measured]:
        """Take Bob's partners of Alice's probes if he finds them, and otherwise his next `count` soundings."""
        if (found := self.find("bob", queue)) is None:
            return queue.take(count)
        wanted = self.published("alice").stamps[found.kind] + found.offset
        queue.take(queue.count_through(found.kind, int(wanted[0]) - found.tolerance - 1))
        # A side that sounds far more often than the other still answers within a message's size.
        most = min(4 * count, MAX_BLOCK, MAX_CALIBRATION - len(self.published("bob")))
        return queue.take(min(queue.count_through(found.kind, int(wanted[-1]) + found.tolerance), most))

    def proposal(self, found: Pairing | None) -> m.Pair:
        """Alice's conclusion. Her probes before the first that has a partner are not kept for calibration."""
        pairing = found or self._unconfirmed()
        alice, bob = (self._side(role, pairing.kind)[0] for role in ("alice", "bob"))
        pairing = replace(pairing, tolerance=interval(alice) // 2 if pairing.kind == "time" else 0)
        paired = pairing.match(alice, bob)[0]
        if len(paired):
            since = alice[paired[0]]
        elif len(alice):
            since = alice[-1] + 1  # none is kept
        else:
            since = 1 - m.MAX_STAMP
        return m.Pair(kind=pairing.kind, offset=pairing.offset, tolerance=pairing.tolerance, since=int(since))

    def _unconfirmed(self) -> Pairing:
        """The guess, unless it has one side wait for soundings so far off that no further search would come."""
        guess = self._pairing
        alice, bob = (self._side(role, guess.kind)[0] for role in ("alice", "bob"))
        if not len(alice) or not len(bob):
            return guess
        apart = int(bob[0]) - int(alice[0])
        behind: m.Role = "alice" if apart > guess.offset else "bob"
        near = abs(apart - guess.offset) <= REACH * interval(alice)
        return (
            guess
            if near or self._backlog[behind] or abs(apart) >= m.MAX_STAMP
            else replace(guess, offset=apart)
        )

    def settle(self, pair: m.Pair) -> CalibrationSet:
        """Adopt `pair`, and give the probes as the first calibration soundings."""
        pairing, sides = self._pairing, (self._side("alice", pair.kind), self._side("bob", pair.kind))
        pairing.kind, pairing.offset, pairing.tolerance = pair.kind, pair.offset, pair.tolerance
        calibration = CalibrationSet(pairing)
        calibration.add(*sides, pair.since)
        return calibration

    def unpaired_probes(self) -> list[Soundings]:
        """Each side's probes that have no partner under the settled pairing, if enough to detect a replay of."""
        sides = [self._side(role, self._pairing.kind) for role in ("alice", "bob")]
        paired = self._pairing.match(sides[0][0], sides[1][0])
        unpaired = (np.delete(rows, found, axis=0) for (_, rows), found in zip(sides, paired, strict=True))
        return [rows for rows in unpaired if len(rows) >= FEWEST]

    def _side(self, role: m.Role, kind: m.StampKind) -> tuple[Ints, Soundings]:
        probes = self.published(role)
        if kind not in probes.stamps:
            raise PeerError(f"{role.title()}'s probes have no `{kind}` stamps")
        return probes.stamps[kind], probes.csi


def place(alice: m.Describe, own: m.Describe, queue: Queue, public: CalibrationSet) -> Pairing:
    """How a listener's soundings pair with Alice's, given the calibration soundings that Alice and Bob share."""
    theirs = public.pairing
    spans = {kind: span for kind, span in alice.spans.items() if kind in ("row", theirs.kind)}
    shared = {"spans": spans, "tones": theirs.tones.tolist(), "is_complex": theirs.is_complex}
    guess = Pairing.agree(alice.model_copy(update=shared), own)
    # Her row numbers may stand in for a counter, but not for a clock.
    if theirs.kind == "time" and guess.kind != "time":
        raise Unpairable("Alice and Bob paired by time, which her recording lacks")
    stamps, rows = max(
        public.alice, (public.bob[0] - theirs.offset, public.bob[1]), key=lambda side: len(side[0])
    )
    guess.tolerance = theirs.tolerance
    return (
        _locate_in_queue(Measured(rows, theirs.tones, {guess.kind: stamps}), [], queue, guess, False) or guess
    )


def _stretches(probes: Measured) -> list[Measured]:
    cuts = [0, *(np.flatnonzero(np.diff(probes.stamps["row"]) > _JUMP) + 1), len(probes)]
    return [probes[start:stop] for start, stop in itertools.pairwise(cuts)]


def _locate_in_queue(
    theirs: Measured, spent: list[Measured], queue: Queue, guess: Pairing, doubt_seq: bool
) -> Pairing | None:
    tones = guess.tones[:: math.ceil(len(guess.tones) / _COMPARED_TONES)]
    theirs = join([theirs], tones, False)
    for reach in sorted({min(len(queue), count) for count in (len(theirs) + _NEAR, REACH)}):
        if found := locate(theirs, join(spent + queue.peek(reach), tones, False), guess, doubt_seq):
            return found
    return None


def _may_count_receptions(parts: list[Measured], ended: bool) -> bool:
    """Whether the board may number its packets itself. A counter that both sides share skips at each lost packet."""
    if not parts or any({"seq", "time"} - part.stamps.keys() for part in parts):
        return False
    seq, time = (np.concatenate([part.stamps[kind] for part in parts]) for kind in ("seq", "time"))
    skips, pauses = np.diff(seq) > interval(seq), np.diff(time) > 1.5 * interval(time)
    if not ended and not skips.any():  # no evidence yet
        return True
    return bool(np.sum(pauses & ~skips) > skips.sum() / 10)
