"""Slow paths, as queues that lose nothing, and messages too long for one frame."""

import numpy as np
import pytest

from proto.errors import PeerError
from proto.eve.audit import Auditor
from proto.eve.turns import Turns
from proto.session.events import BlockDone
from proto.wire import budget
from proto.wire import frames as wire
from proto.wire import messages as m
from proto.wire.fragments import Courier
from tests.channels import Case, fading
from tests.harness import PEER, kind_of, small_channel

pytestmark = pytest.mark.slow


def throttle(world, bits_per_s, shared):
    """Each side's way to the broker and back is a queue, or all four are one. A side hears its own frames too."""
    free_at = {}

    def cross(leg, size, at):
        leg = shared or leg
        free_at[leg] = max(free_at.get(leg, 0), at) + 8 * (size + 30) / bits_per_s
        return free_at[leg]

    def meddle(sender, frame):
        at_broker = cross((sender, "up"), len(frame), world.now)
        cross((sender, "down"), len(frame), at_broker)
        world.inject(sender, frame, cross((PEER[sender], "down"), len(frame), at_broker) - world.now)
        return []

    world.meddle = meddle


def wide(case, copies):
    """The same channel on many more tones."""
    rng = np.random.default_rng(0)
    sides = (np.repeat(rows, copies, axis=1) for rows in (case.alice, case.bob))
    return Case(*(rows + 0.01 * rng.standard_normal(rows.shape) for rows in sides), case.bound_bits)


@pytest.mark.long_except("reference-False")
@pytest.mark.parametrize("shared", [False, True])
@pytest.mark.parametrize("channel", ["reference", "260 tones"])
def test_a_slow_path_carries_little_twice_and_nobody_is_missed(make_world, channel, shared):
    case = fading(np.random.default_rng(0), 400) if channel == "reference" else wide(small_channel(400), 5)
    world = make_world(case, block=None)
    throttle(world, 64_000, shared)
    assert world.make(3)
    sent = [frame for _, frame in world.sent]
    assert sum(map(len, sent)) < 1.2 * sum(map(len, set(sent)))
    assert "silent" not in world.alice.said + world.bob.said
    world.check()


@pytest.mark.long
@pytest.mark.parametrize("lost", ["probe", "sound", "amplify"])
def test_keys_follow_within_a_second_or_two_of_an_outage(make_world, lost):
    world = make_world()

    def fail(sender, frame):
        world.loss = world.loss or kind_of(sender, frame) == lost
        return [frame]

    world.meddle = fail
    assert world.run(lambda: world.loss)
    world.run(lambda: False, 30)
    world.meddle, world.loss, since = lambda sender, frame: [frame], 0, world.now
    assert world.make(1)
    assert world.now - since < 2.2


@pytest.mark.long
def test_long_messages_cross_in_fragments_despite_faults_and_eve_follows(make_world, monkeypatch):
    monkeypatch.setattr("proto.session.pacing.MAX_FRAME_BYTES_V2", 20_000)
    world = make_world(wide(small_channel(300), 19))
    world.loss = world.doubling = 0.1
    world.delay_s = 0.5
    assert world.make(3)
    world.check()
    heard, turns, auditor = world.heard(), Turns(), Auditor()
    assert max(len(frame) for _, frame in world.sent) <= 40_000
    assert {each.frame.sender for each in heard if isinstance(each.message, m.Fragment)} == {"alice", "bob"}
    blocks = [
        block for each in heard for admitted in turns.admit(each) if (block := auditor.follow(admitted))
    ]
    assert [block.ledger for block in blocks] == [block.ledger for block in world.bob.of(BlockDone)]


def carry(body, frame_bytes):
    alice, bob = Courier("bob"), Courier("alice")
    sent = [alice.send(body, frame_bytes)]
    while isinstance(answer := bob.receive(wire.parse(sent[-1], "alice", 2), sent[-1], frame_bytes), bytes):
        sent.append(alice.receive(wire.parse(answer, "bob", 2), answer, frame_bytes))
    return answer[0], [len(wire.seal(b"", "test", "alice", each)) for each in sent]


def calibrate(size):
    return m.Calibrate(stamps=[], soundings=bytes(size), since=0, ended=False)


@pytest.mark.parametrize("size", [0, 119_850, 119_900, 239_800, budget.MAX_MESSAGE_BYTES - 100])
def test_a_message_of_any_allowed_size_arrives_in_frames_under_the_limit(size):
    message, lengths = carry(wire.encode(calibrate(size)), wire.MAX_FRAME_BYTES_V2)
    assert message == calibrate(size)
    assert max(lengths) <= wire.MAX_FRAME_BYTES_V2


def test_a_message_over_the_limit_is_refused():
    with pytest.raises(PeerError, match="over the limit"):
        carry(wire.encode(calibrate(budget.MAX_MESSAGE_BYTES)), 4000)


def fragment(offset, total, data):
    return m.Fragment(offset=offset, total=total, data=data)


@pytest.mark.parametrize(
    "messages",
    [
        [m.More()],
        [fragment(1, 9, b"a")],
        [fragment(0, 1, b"ab")],
        [fragment(0, 2, b"ab")],
        [fragment(0, 9, b"a"), fragment(1, 8, b"a")],
        [fragment(0, 9, b"a"), m.Poll()],
        [fragment(0, 11, wire.encode(m.More()))],
    ],
    ids=["unasked", "gap", "overlong", "noise", "total", "unfinished", "nested"],
)
def test_fragments_out_of_order_are_the_peers_fault(messages):
    courier = Courier("alice")
    for message in messages[:-1]:
        courier.receive(message, b"", 4000)
    with pytest.raises(PeerError):
        courier.receive(messages[-1], b"", 4000)
