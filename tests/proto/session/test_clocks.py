"""Live sources that pair by time, at 100 soundings a second, when a clock steps."""

import numpy as np
import pytest

from proto.soundings.queue import Measured, Queue
from proto.soundings.stalls import ClockWatch
from tests.channels import TONES
from tests.harness import small_channel

pytestmark = pytest.mark.slow

RATE = 100


class Live:
    """Feeds a world's two sides as its clock moves. `resets` is what a reader makes of a step back."""

    def __init__(self, world):
        self.world, self.fed = world, 0
        self.skew_s, self.resets = {"alice": 0.0, "bob": 0.0}, set()
        for node in world.nodes.values():
            node.party.side.queue.__init__("live")

    def feed(self):
        rows = np.arange(self.fed, int(self.world.now * RATE))
        self.fed += len(rows)
        for role, node in self.world.nodes.items() if len(rows) else ():
            times = np.rint(1e6 * (1.7e9 + rows / RATE + self.skew_s[role])).astype(np.int64)
            stamps = {"row": rows, "time": times}
            node.party.side.queue.add(
                Measured(node.rows[rows], TONES, stamps, clock_reset=role in self.resets)
            )
            self.resets.discard(role)

    def make(self, count, seconds):
        wanted = len(self.world.bob.keys()) + count
        return self.world.run(lambda: self.feed() or len(self.world.bob.keys()) >= wanted, seconds)


@pytest.mark.long_except("alice-3600-True")
@pytest.mark.parametrize(
    ("role", "step_s", "watching"),
    [
        *[("alice", 3600, True), ("bob", 3600, True), ("alice", -3600, True), ("bob", -3600, True)],
        *[("alice", 3600, False), ("bob", 3600, False), ("bob", 0.3, True)],
    ],
)
def test_keys_resume_after_a_clock_step(make_world, monkeypatch, role, step_s, watching):
    """Without `watching`, only the soundings that fail to pair show the step."""
    if not watching:
        monkeypatch.setattr(ClockWatch, "step", lambda *_: "")
    world = make_world(small_channel(5000), watch=0)
    live = Live(world)
    assert live.make(1, 30)
    live.make(10**6, 3.5 - world.now)
    if step_s < 0:  # a reader lets the times go on from the last, so only one interval is lost
        live.resets.add(role)
    live.skew_s[role] = max(step_s, -1 / RATE)
    live.make(10**6, 0.5)
    assert live.make(2, 5 if watching and abs(step_s) > 1 else 29)
    assert "pairing afresh" in world.nodes[role].said
    assert world.alice.keys()[: len(world.bob.keys())] == world.bob.keys()


@pytest.mark.parametrize(
    ("speed", "pause_s", "step_s", "said"),
    [(1, 0, 60, "forward by 60 s"), (1, 60, 0, ""), (50, 0, 60, "")],
    ids=["a step", "a pause", "a pause in a replay"],
)
def test_only_a_step_is_called_one(speed, pause_s, step_s, said):
    watch, queue, heard = ClockWatch(), Queue("live"), ""
    for tick in range(100):
        now = tick / 10 + pause_s * (tick > 50)
        time_us = int(1e6 * (speed * now + step_s * (tick > 50)))
        queue.add(
            Measured(np.ones((1, 1)), np.arange(1), {"row": np.array([tick]), "time": np.array([time_us])})
        )
        heard += watch.step(queue, now)
    assert heard == said
