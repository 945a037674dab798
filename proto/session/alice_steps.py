"""The steps that Alice's script is made of: asking Bob, waiting for soundings, and pairing them with his.

A script yields a message and is resumed with Bob's answer. It yields None to wait, for soundings or for time to pass.
"""

from collections.abc import Generator
from typing import TypeVar

import numpy as np

from proto.arrays import Ints, Soundings
from proto.errors import PeerError
from proto.keying.schedule import FIRST_CALIBRATION
from proto.session.run import Run
from proto.settings import MAX_BLOCK
from proto.soundings.pairing import Pairing
from proto.wire import messages as m

T = TypeVar("T")
M = TypeVar("M", bound=m.Message)
Script = Generator[m.Message | None, m.Message | None, T]


class BlockDropped(Exception):
    def __init__(self, drop: m.Drop) -> None:
        self.drop = drop


class Steps:
    stock: m.Stock  # Bob's latest, from his answer to `start` onward

    def __init__(self, run: Run) -> None:
        self._run, self._side = run, run.side
        self.bob_ended = self._said_why_waiting = False
        self.wanted = FIRST_CALIBRATION  # soundings that she would like to have queued
        self.awaited = 0  # the queue length that she is waiting for, or 0
        self.hurried = False  # the next key is wanted soon, even from a short block

    def ask(self, message: m.Message, expected: type[M]) -> Script[M]:
        reply = yield message
        if isinstance(reply, expected):
            return reply
        if isinstance(reply, m.Drop) and self._run.ledger is not None:
            raise BlockDropped(reply)
        raise PeerError(f"`{message.name()}` was answered out of turn")

    def tell(self, message: m.Message) -> Script[None]:
        """Send a message that Bob answers with his stock."""
        self.stock = yield from self.ask(message, m.Stock)
        self._run.hear_of_room(peer_full=not self.stock.room)

    @property
    def left(self) -> int | None:
        return len(self._side.queue) if self._side.queue.ended else None

    @property
    def exhausted(self) -> bool:
        return self.bob_ended or self.left == 0

    def wait_for(self, count: int, least: int = MAX_BLOCK, ahead: int = 0) -> Script[None]:
        """Wait for `count` soundings, or only `least` if `hurried` is set, plus `ahead` for the checks."""
        # Twice the count, so that the radio goes on sounding while the block is reconciled.
        self.wanted = 2 * count + ahead
        while not self._side.queue.ended:
            self.awaited = ahead + (min(count, max(least, 1)) if self.hurried else count)
            if len(self._side.queue) >= self.awaited:
                break
            if ahead and len(self._side.queue) >= self.awaited - ahead and not self._said_why_waiting:
                self._said_why_waiting = True
                text = (
                    f"waiting for {ahead:,} more soundings, which the health checks must see first (--watch)"
                )
                self._side.notify(text)
            yield None
        self.awaited = 0

    def sound(
        self, pairing: Pairing, size: int, least: int = MAX_BLOCK, ahead: int = 0
    ) -> Script[tuple[Ints, Soundings, int]]:
        """Gather `size` soundings that Bob has too, or as many as there are. If `hurried`, `least` are enough.

        Returns their stamps and values, and how many left the queue. `ahead` more stay in it.
        """
        shares = self._run.shares
        parts, passed = [self._run.spend([], pairing)], 0
        while shares.soundings < size and not self.exhausted:
            count = min(size - shares.soundings, MAX_BLOCK)
            yield from self.wait_for(count, least - shares.soundings, ahead)
            self.wanted = max(self.wanted, size + ahead)
            count = min(count, len(self._side.queue) - (0 if self._side.queue.ended else ahead))
            stamps, rows = self._run.spend(self._side.queue.take(count), pairing)
            paired = yield from self.ask(m.Sound(stamps=m.to_steps(stamps)), m.Paired)
            if paired.found.length != len(rows):
                raise PeerError("`paired` does not match `sound`")
            found = paired.found.bits() == 1
            parts.append((stamps[found], rows[found]))
            passed += len(rows)
            shares.gather(int(found.sum()))
            self.bob_ended = paired.ended
            self._side.tally.soundings += int(found.sum())
            self._side.tally.unpaired += len(rows) - int(found.sum())
            if found.any():
                self._side.stall.paired()
            else:
                self._run.stalled(len(rows))
            if shares.soundings >= 0.9 * (min(size, least) if self.hurried else size):
                break  # not worth another round trip
        stamps, rows = (np.concatenate(column) for column in zip(*parts, strict=True))
        return stamps, rows, passed
