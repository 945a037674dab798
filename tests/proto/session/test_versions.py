"""Choosing the wire version and the mask, with older peers and against those who would push it down."""

import os

import cbor2
import pytest

from proto.session.events import Exchanged, Finished, Notice
from proto.wire import frames as wire
from proto.wire import messages as m
from tests.harness import PEER, PSK, kind_of

pytestmark = pytest.mark.slow

ROLES = ["alice", "bob"]


def unmark(node):
    """Make the node negotiate as release 1 does, until it next crashes."""
    node.party._fresh_nonce = lambda: os.urandom(m.NONCE_BYTES)
    node.party._nonce, node.party.side.hybrid = node.party._fresh_nonce(), "off"


def versions(world, since=0):
    frames = [wire.Frame.split(frame, sender) for sender, frame in world.sent[since:]]
    return {frame.version for frame in frames if frame.run != wire.NO_RUN}


@pytest.mark.long_except("auto-require-True", "off-auto-False")
@pytest.mark.parametrize(
    ("alice", "bob", "hybrid"),
    [("auto", "require", True), ("require", "auto", True), ("auto", "off", False), ("off", "auto", False)],
)
def test_keys_are_hybrid_unless_a_side_has_it_off(make_world, alice, bob, hybrid):
    world = make_world(hybrid=alice, bob={"hybrid": bob})
    assert world.make(1)
    assert versions(world) == {wire.VERSION}
    for node in world.nodes.values():
        assert node.store.memory().chain.hybrid == node.party.hybrid == hybrid
        assert ("not hybrid" in node.said) == (not hybrid and node.hybrid == "auto")


@pytest.mark.parametrize("role", ROLES)
@pytest.mark.parametrize("peer", ["--hybrid off", "wire version 1"])
def test_require_ends_with_the_reason_and_no_key(make_world, role, peer):
    stances = {role: "require", PEER[role]: "off"}
    world = make_world(hybrid=stances["alice"], bob={"hybrid": stances["bob"]})
    if peer == "wire version 1":
        unmark(world.nodes[PEER[role]])
        world.nodes[PEER[role]].party._vet = lambda greeting, authentic: True
    world.nodes[role].goal = 1
    assert world.run(lambda: world.nodes[role].party.finished, 15)
    assert peer in world.nodes[role].of(Finished)[0].reason
    assert {heard.message.name() for heard in world.heard()} <= {"start"}


@pytest.mark.long
@pytest.mark.parametrize("old", ROLES)
def test_a_version_1_peer_is_warned_of_once_and_upgraded_later(make_world, old):
    world = make_world()
    new = world.nodes[PEER[old]]
    for _ in range(2):
        world.nodes[old].crash()
        unmark(world.nodes[old])
        assert world.make(2)
    assert versions(world) == {1}
    assert ["wire version 1" in notice.text for notice in new.of(Notice)] == [True]
    assert not new.of(Exchanged)
    mark = len(world.sent)
    world.nodes[old].crash()
    assert world.make(4)
    assert wire.VERSION in versions(world, mark)
    assert new.store.memory().chain.hybrid
    world.check()


@pytest.mark.long_except("bob")
@pytest.mark.parametrize("old", ROLES)
def test_a_version_2_peer_gets_hybrid_keys_and_is_upgraded_later(make_world, old):
    world = make_world()
    party = world.nodes[old].party
    party._fresh_nonce = lambda: os.urandom(m.NONCE_BYTES - 4) + b"FK2a"
    party._nonce = party._fresh_nonce()
    assert world.make(1)
    assert versions(world) == {2} and world.bob.store.memory().chain.hybrid
    mark = len(world.sent)
    world.nodes[old].crash()
    assert world.make(2)
    assert wire.VERSION in versions(world, mark)
    world.check()


def edited(frame, sender, key, mark, change):
    """`frame` with the marks in its nonces changed, as version 1. Without `key`, it keeps its old HMAC."""
    parts = wire.Frame.split(frame, sender)
    if parts.number:
        return frame
    fields = cbor2.loads(parts.body)
    # She puts a mark back in an echo, so that neither side misses its own nonce.
    for name, (old, new) in {"nonce": (mark, change), "echo": (change, mark)}.items():
        if name in fields:
            fields[name] = fields[name].replace(old, new)
    sealed = wire.seal(key or b"", "test", sender, cbor2.dumps(fields), parts.run)
    return sealed if key else sealed[:15] + parts.mac + sealed[47:]


@pytest.mark.long_except("no key-FK2a-none")
@pytest.mark.parametrize(("mark", "change"), [(b"FK2a", b"none"), (b"FK2a", b"FK2o"), (b"FKv3", b"none")])
@pytest.mark.parametrize("key", [None, wire.derive(PSK, "greeting")], ids=["no key", "the greeting's key"])
def test_editing_the_marks_gives_no_run(make_world, key, mark, change):
    world = make_world()
    world.meddle = lambda sender, frame: [edited(frame, sender, key, mark, change)]
    world.run(lambda: False, 10)
    assert world.bob.party.version is None
    assert not world.alice.keys()
    # With the greeting's key Alice is fooled, which shows that it is the run's key that holds.
    assert ("start" in {kind_of(*sent) for sent in world.sent}) == bool(key)
    world.meddle = lambda sender, frame: [frame]
    assert world.make(1)
    assert world.bob.store.memory().chain.hybrid


@pytest.mark.parametrize(
    ("meddle", "keys"),
    [
        (lambda frame: [] if frame[2] > 1 else [frame], False),
        (lambda frame: [frame[:2] + b"\1" + frame[3:]], False),
        (lambda frame: [frame[:2] + b"\1" + frame[3:], frame], True),
    ],
    ids=["dropping version 2", "relabelling it", "racing it"],
)
def test_blocking_version_2_does_not_bring_version_1(make_world, meddle, keys):
    world = make_world()
    world.meddle = lambda sender, frame: [frame] if frame[3:11] == wire.NO_RUN else meddle(frame)
    assert world.run(lambda: world.bob.keys(), 40) == keys
    assert versions(world) == {wire.VERSION}


def test_hiding_bobs_offer_of_version_4_gives_no_run(make_world):
    world = make_world()
    world.meddle = lambda sender, frame: [frame[:2] + b"\1" + frame[3:]]
    world.run(lambda: False, 10)
    assert {kind_of(*sent) for sent in world.sent} == {"hello", "welcome"}


@pytest.mark.long
@pytest.mark.parametrize("old", ROLES)
def test_replaying_a_version_1_past_does_not_bring_it_back(make_world, old):
    world = make_world()
    unmark(world.nodes[old])
    assert world.make(1)
    past, mark = [sent for sent in world.sent if sent[1][11:15] == bytes(4)], len(world.sent)
    for node in world.nodes.values():
        node.crash()
    world._flying.clear()

    def replay(sender, frame):
        if sender == "alice":
            for sent in past:
                world.inject(*sent)
        return [frame] if world.now > 10 else []

    world.meddle = replay
    assert world.make(4)
    assert versions(world, mark) == {wire.VERSION}
