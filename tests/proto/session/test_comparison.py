"""Stores that are lost, restored or full, and keys that only one side takes."""

import time

import pytest

from proto.errors import PeerError
from proto.session import comparison
from proto.wire import frames as wire
from proto.wire import messages as m
from tests.harness import PEER, PSK, forged, kind_of, speak_version_2

pytestmark = pytest.mark.slow

ROLES = ["alice", "bob"]
NEW_PSK = b"a new key for both of the sides"


def ids(keys):
    return [key.key_id for key in keys]


def fill(world, count):
    for node in world.nodes.values():
        node.capacity = count
    assert world.run(lambda: len(world.alice.keys()) == len(world.bob.keys()) == count)


def rest(world, seconds=3):
    world.run(lambda: False, seconds)


@pytest.mark.long
@pytest.mark.parametrize("role", ROLES)
def test_a_lost_store_withholds_then_sets_aside_the_peers_keys_even_if_full(make_world, role):
    world = make_world()
    fill(world, 4)
    survivor = world.nodes[PEER[role]]
    old = survivor.store.keys()
    world.nodes[role].replace_store()
    assert world.run(lambda: all("withheld" in node.said for node in world.nodes.values()), 40)
    assert survivor.store.take(1) == survivor.store.take_ids(ids(old[:1])) == []
    world.change_psk(NEW_PSK)
    assert world.run(lambda: len(world.nodes[role].keys()) == 4 and world.alice.keys() == world.bob.keys())
    assert survivor.store.unmatched() == old
    assert "all 4 keys here" in survivor.said
    assert all("have parted" in node.said for node in world.nodes.values())
    assert world.alice.store.take(1)[0].key == world.bob.store.take(1)[0].key


@pytest.mark.long_except("alice-True-True")
@pytest.mark.parametrize(
    ("role", "heads_differ", "noticing"),
    [*((role, differ, True) for role in ROLES for differ in (True, False)), ("alice", False, False)],
)
def test_a_restored_store_gives_no_key_again(make_world, monkeypatch, role, heads_differ, noticing):
    monkeypatch.setattr(comparison, "PAGE_IDS", 2)
    world = make_world()
    fill(world, 7)
    node, peer = world.nodes[role], world.nodes[PEER[role]]
    backup = node.backup()
    if not heads_differ:
        node.capacity = peer.capacity = 1  # so no batch follows
    given = node.store.take(3)
    assert peer.store.take_ids(ids(given[:2]))
    rest(world)
    if not noticing:
        monkeypatch.setattr(comparison, "rolled_back", lambda own, peer: False)
    node.replace_store(backup)
    rest(world, 5)
    assert bool(set(ids(given)) & set(ids(node.store.keys()))) == (not noticing)
    if noticing:
        assert ids(node.store.unmatched())[:3] == ids(given)
        assert len(node.store.unmatched()) == 7
        assert all("have parted" in each.said for each in (node, peer))
        fill(world, 9)
        assert world.alice.keys() == world.bob.keys()
        assert (
            len(set(ids(node.store.keys())) & set(ids(node.store.unmatched() + peer.store.unmatched()))) == 0
        )


@pytest.mark.long
@pytest.mark.parametrize("role", ROLES)
def test_a_lost_store_does_not_publish_what_its_recording_has_keyed(make_world, role):
    world = make_world(psk=None)
    assert world.make(3)
    keyed, mark = world.nodes[PEER[role]].store.cursor("rows"), len(world.heard())
    world.nodes[role].replace_store(rewind=True)
    assert world.run(lambda: world.nodes[role].keys())
    probes = [heard.message for heard in world.heard()[mark:] if heard.message.name() == "probe"]
    assert min(probe.stamps["row"][0] for probe in probes) >= keyed


@pytest.mark.long
def test_bob_restored_in_the_midst_of_a_renewal_keeps_alices_key(make_world):
    world = make_world()
    assert world.run(lambda: world.bob.store.memory().pending)
    backup = world.bob.backup()
    assert world.make(4)
    world.bob.replace_store(backup)
    assert world.run(lambda: world.bob.keys())
    world.alice.crash()
    assert world.run(lambda: len(world.bob.keys()) > 4 and world.alice.keys() == world.bob.keys(), 10)


@pytest.mark.long
@pytest.mark.parametrize("role", ROLES)
def test_with_an_older_peer_whose_head_differs_every_key_is_set_aside(make_world, role):
    world = make_world(psk=None)
    fill(world, 3)
    node, old = world.nodes[role], world.nodes[PEER[role]]
    old.replace_store()
    speak_version_2(old)
    assert world.run(lambda: len(old.keys()) == 3 and old.keys() == node.keys())
    assert node.store.counts().unmatched == 3
    assert "cannot compare" in node.said


@pytest.mark.long
def test_keys_taken_before_an_upgrade_are_no_parting(make_world):
    world = make_world()
    speak_version_2(world.bob)
    fill(world, 4)
    world.alice.capacity = 1
    given = world.alice.store.take(2)
    world.bob.crash()
    rest(world)
    assert (world.bob.store.unfetched(), world.bob.store.counts().unmatched) == (2, 0)
    assert ids(world.bob.store.take(2)) == ids(given)
    assert world.bob.store.counts().compared
    assert "parted" not in world.alice.said + world.bob.said


@pytest.mark.long_except("alice")
@pytest.mark.parametrize("role", ROLES)
def test_keys_that_the_peer_never_fetches_are_named_and_can_expire(make_world, monkeypatch, role):
    monkeypatch.setattr(comparison, "PAGE_IDS", 2)
    world = make_world()
    fill(world, 6)
    node, peer = world.nodes[role], world.nodes[PEER[role]]
    given = node.store.take(5)
    assert world.run(lambda: "store is full" in node.said, 20)
    assert (node.party.peer_full, peer.party.peer_full, peer.store.unfetched()) == (True, False, 5)
    assert peer.store.expire(60) == 0
    with monkeypatch.context() as patch:
        later = time.time() + 61
        patch.setattr(time, "time", lambda: later)
        assert peer.store.expire(60) == 5
    fill(world, 6)
    assert world.alice.keys() == world.bob.keys()
    assert not set(ids(given)) & set(ids(peer.store.keys()))
    rest(world)
    assert not any(each.party.side.shelf.has_news() for each in (node, peer))


@pytest.mark.parametrize("was_full", [False, True])
def test_an_alice_who_waits_for_soundings_is_not_called_full(make_world, was_full):
    world = make_world()
    if was_full:
        fill(world, 2)
        world.bob.capacity = 9
        assert world.run(lambda: world.bob.party.peer_full, 5)
        world.alice.capacity = 9
    queue = world.alice.party.side.queue
    queue.take(len(queue))
    queue.ended = False
    rest(world, 20)
    assert not world.bob.party.peer_full
    assert "full" not in world.bob.said


def test_one_old_poll_does_not_make_bob_call_alices_store_full(make_world):
    world = make_world()
    assert world.make(1)
    world.alice.capacity = 1
    assert world.run(lambda: kind_of(*world.sent[-1]) == "poll")
    world.alice.capacity = 100
    world.now += 16  # one of his steps has blocked
    world.bob.step([world.sent[-1][1]])
    assert world.bob.party.peer_full
    assert "full" not in world.bob.said


@pytest.mark.parametrize("role", ROLES)
def test_a_side_withholds_at_the_first_greeting_of_a_peer_that_lost_its_state(make_world, role):
    world = make_world()
    fill(world, 3)
    world.nodes[role].replace_store()
    assert world.run(lambda: world.nodes[PEER[role]].store.counts().withheld, 4)


def test_a_thiefs_greeting_withholds_keys_only_until_the_peer_is_heard(make_world):
    world = make_world()
    fill(world, 3)
    bob, run = world.bob.party, world.bob.party._run
    hello = m.Hello(
        nonce=bob._fresh_nonce(), echo=bob._nonce, settings=bob.side.settings, auth_ids=[b"stolen"]
    )
    world.bob.step([wire.seal(wire.derive(PSK, "greeting"), "test", "alice", wire.encode(hello))])
    assert world.bob.store.counts().withheld
    assert world.run(lambda: not world.bob.store.counts().withheld, 3)
    assert bob._run is run


@pytest.mark.long
def test_a_long_listing_reports_its_progress(make_world, monkeypatch):
    monkeypatch.setattr(comparison, "PAGE_IDS", 1)
    monkeypatch.setattr(comparison, "_PROGRESS_S", 0)
    world = make_world()
    speak_version_2(world.bob)
    fill(world, 3)
    world.bob.crash()
    assert world.run(
        lambda: all("2 of Alice's keys are done" in node.said for node in world.nodes.values()), 10
    )


def test_a_count_of_takes_cannot_be_pushed_out_of_range(make_world):
    world = make_world(psk=None)

    def boast(message):
        return message.model_copy(update={"takes": m.MAX_COUNT}) if isinstance(message, m.Census) else message

    world.meddle = lambda sender, frame: [
        forged(world, sender, frame, boast) if frame[11:15] == b"\0\0\0\1" else frame
    ]
    assert world.run(lambda: world.bob.store.counts().compared)
    with pytest.raises(PeerError, match="out of range"):
        world.bob.party._run._comparison.hear(m.Taken(heard=0, ids=[bytes(16)]))
    assert world.bob.party.side.shelf.census().heard == m.MAX_COUNT


def test_old_greetings_cannot_make_a_side_withhold_its_keys(make_world):
    world = make_world()
    assert world.make(3)
    greetings = [(sender, frame) for sender, frame in world.sent if frame[3:15] == bytes(12)]
    world.alice.party.greet_soon()
    world.loss = 1
    rest(world, 17)
    for sender, frame in greetings:
        world.nodes[PEER[sender]].step([frame])
    assert not any(node.store.counts().withheld for node in world.nodes.values())


def test_a_radio_only_pending_batch_is_committed_aloud_under_require(make_world):
    world = make_world(hybrid="off", psk=None)
    assert world.run(lambda: world.alice.keys())
    world._flying.clear()
    for node in world.nodes.values():
        node.hybrid = "require"
        node.crash()
    assert world.run(lambda: world.bob.keys())
    assert "are not hybrid" in world.bob.said


@pytest.mark.long_except("True-True")
@pytest.mark.parametrize(("alice", "bob"), [(True, True), (True, False), (False, True)])
def test_keys_are_labelled_with_secret_pilots_only_if_both_sides_have_them(make_world, alice, bob):
    world = make_world()
    world.alice.party.side.queue.secret_pilots, world.bob.party.side.queue.secret_pilots = alice, bob
    assert world.make(2)
    assert {key.secret_pilots for node in world.nodes.values() for key in node.store.keys()} == {
        alice and bob
    }
