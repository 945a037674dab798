"""Loss, crashes and other clients on the broker."""

import random

import numpy as np
import pytest

from proto.reasons import ALL_DISCLOSED
from proto.session.custody import REFRESH_KEYS, Memory
from proto.session.events import BlockDone, Entered, Finished, Send
from proto.session.states import State
from proto.settings import Settings
from proto.wire import messages as m
from tests.harness import PEER, forged, kind_of, small_channel, stormy_schedule

pytestmark = pytest.mark.slow


@pytest.mark.long
@pytest.mark.parametrize("first", [0, 5])
def test_storms_leave_the_stores_alike(tmp_path, first):
    case = small_channel()
    made = [stormy_schedule(tmp_path / str(seed), seed, case) for seed in range(first, first + 5)]
    assert sum(made) > 0, "no key was made under faults, so they were not tested"


@pytest.mark.long_except("alice-commit", "bob-confirm")
@pytest.mark.parametrize("lost", ["amplify", "confirm", "commit"])
@pytest.mark.parametrize("crashing", [["alice"], ["bob"], ["alice", "bob"]], ids="+".join)
def test_a_crash_around_a_commit_settles(make_world, lost, crashing):
    world = make_world()
    assert world.make(1)
    before, mark = len(world.alice.keys()), len(world.sent)
    world.meddle = lambda sender, frame: [] if kind_of(sender, frame) == lost else [frame]
    assert world.run(lambda: any(kind_of(*sent) == lost for sent in world.sent[mark:]))
    assert len(world.bob.keys()) == before
    handed_out = world.alice.keys()
    assert (len(handed_out) > before) == (lost == "commit")
    for role in crashing:
        world.nodes[role].crash()
    world.meddle = lambda sender, frame: [frame]
    assert world.make(2)
    world.check()
    assert world.bob.keys()[: len(handed_out)] == handed_out


@pytest.mark.long_except("False-5")
@pytest.mark.parametrize(("told", "greetings"), [(False, 5), (True, 20)])
def test_news_of_a_new_bob_hastens_the_greeting_but_cannot_flood_it(make_world, told, greetings):
    world = make_world()
    assert world.make(1)
    world.alice.party.side.queue.ended = False
    world.alice.party.side.queue.take(10**6)
    assert world.run(lambda: world.alice.party.missing > 0)
    start, sent = world.now, []
    for step in range(1, 161):
        if told:
            world.alice.party.greet_soon()
        outputs = world.alice.party.step([], start + step / 16)
        sent += [kind_of("alice", output.frame) for output in outputs if isinstance(output, Send)]
    assert set(sent) == {"hello"}
    assert len(sent) == pytest.approx(greetings, abs=1)


def flipped(bits, position=0):
    values = bits.bits()
    values[position] ^= 1
    return m.BitString.of(values)


def with_terms(**changes):
    return lambda a: a.model_copy(
        update={"terms": a.terms.model_copy(update={k: f(a.terms) for k, f in changes.items()})}
    )


TAMPERING = {
    "first syndrome bit": ("syndrome", lambda s: m.Syndrome(syndrome=flipped(s.syndrome))),
    "last syndrome bit": ("syndrome", lambda s: m.Syndrome(syndrome=flipped(s.syndrome, -1))),
    "request": ("request", lambda r: m.Request(request=flipped(r.request, -1))),
    "notes": ("offer", lambda o: o.model_copy(update={"notes": flipped(o.notes, -1)})),
    "Alice's tag": ("amplify", lambda a: a.model_copy(update={"tag": bytes(b ^ 1 for b in a.tag)})),
    "Bob's tag": ("confirm", lambda c: m.Confirm(tag=bytes(b ^ 1 for b in c.tag))),
    "seed": ("amplify", with_terms(seed=lambda t: flipped(t.seed))),
    "leftover": ("amplify", with_terms(after=lambda t: b"")),
    "owners": ("amplify", with_terms(lead=lambda t: t.lead + 1)),
    "rotation": ("amplify", with_terms(rotate=lambda t: True)),
}


@pytest.mark.long_except("notes", "seed")
@pytest.mark.parametrize("target", TAMPERING)
def test_tampering_without_a_pre_shared_key_loses_the_block_and_no_more(make_world, target):
    kind, change = TAMPERING[target]
    world = make_world(psk=None)
    assert world.make(1)
    before, blocks = world.alice.keys(), len(world.alice.of(BlockDone))
    world.meddle = lambda s, frame: [forged(world, s, frame, change) if kind_of(s, frame) == kind else frame]
    assert world.run(lambda: len(world.alice.of(BlockDone)) >= blocks + 3)
    assert world.alice.keys() == world.bob.keys() == before
    # Bob gives up on a damaged syndrome, unless Alice has first stopped paying for more.
    assert any(
        block.failed or block.reason == ALL_DISCLOSED.sentence for block in world.alice.of(BlockDone)[blocks:]
    )
    world.meddle = lambda sender, frame: [frame]
    assert world.make(2)
    assert world.alice.keys() == world.bob.keys()


def test_bob_refuses_a_longer_key_than_his_ledger_allows(make_world, monkeypatch):
    monkeypatch.setattr(
        "proto.secrecy.ledger.Ledger.longest_key_bits", lambda ledger: int(ledger.balance) // 8 * 8 + 8
    )
    world = make_world()
    assert world.run(lambda: len(world.bob.of(BlockDone)) == 2)
    assert all("longer key" in block.reason for block in world.bob.of(BlockDone))
    assert not world.alice.keys()


@pytest.mark.long
def test_with_a_pre_shared_key_strangers_neither_abort_nor_draw_out_syndromes(make_world):
    world, rng = make_world(), random.Random(1)
    assert world.make(2)
    world.alice.crash()  # so that a whole earlier run is there to replay
    assert world.make(1)
    runs = len({heard.frame.run for heard in world.heard()})

    def harass(sender, frame):
        flipped_bit = bytearray(frame)
        flipped_bit[rng.randrange(len(frame))] ^= 1 << rng.randrange(8)
        world.inject(PEER[sender], frame)  # reflected
        for old_sender, old in rng.sample(world.sent, 6):
            world.inject(old_sender, old)
        head = frame[:47]
        return [
            bytes(flipped_bit),
            rng.randbytes(60),
            head + b"\x81" * 900,
            head + bytes(10**6),
            frame,
            frame,
        ]

    world.meddle = harass
    assert world.make(20)
    world.check()
    heard = world.heard()
    assert len({each.frame.run for each in heard}) == runs
    assert Entered(State.ABORT) not in world.alice.outputs + world.bob.outputs
    assert not any(block.failed for block in world.alice.of(BlockDone))
    count = {kind: sum(each.message.name() == kind for each in heard) for kind in ("request", "syndrome")}
    assert count["syndrome"] <= count["request"]
    for node in world.nodes.values():
        assert {"malformed", "oversized", "stale", "unauthentic"} <= set(node.party.drops)


@pytest.mark.parametrize(
    ("bob", "words"),
    [
        ({"psk": b"another key, just as long as that"}, ["pre-shared keys differ"] * 2),
        ({"psk": None}, ["only this side has a pre-shared key", "only Alice has a pre-shared key"]),
        (
            {"settings": Settings(block=60)},
            ["--block is 30 here and 60 there", "--block is 60 here and 30 there"],
        ),
    ],
)
def test_mismatched_peers_say_what_differs_and_disclose_nothing(make_world, bob, words):
    world = make_world(bob=bob)
    world.alice.goal = world.bob.goal = 1
    assert world.run(lambda: world.alice.party.finished and world.bob.party.finished, 15)
    for node, expected in zip(world.nodes.values(), words, strict=True):
        assert expected in node.of(Finished)[0].reason
    assert not world.heard()


def test_another_wire_version_is_named(make_world):
    world = make_world()
    world.meddle = lambda sender, frame: [frame[:2] + b"\x05" + frame[3:]]
    assert world.run(lambda: "wire version 5" in world.bob.said, 5)


@pytest.mark.long
def test_the_authentication_key_is_renewed_and_the_old_one_stops_working(make_world):
    world = make_world(block=300)
    assert world.make(2 * REFRESH_KEYS)
    ours, theirs = (node.store.memory().chain.auth_key for node in world.nodes.values())
    assert ours == theirs != b""
    assert ours not in [key for _, key, _ in world.alice.keys()]
    made = len(world.bob.keys())
    world.alice.store.save(Memory())  # a thief has the pre-shared key, but not the state
    world.alice.crash()
    world.run(lambda: False, 40)
    assert "renewed" in world.alice.said
    assert "renewed" in world.bob.said
    assert len(world.bob.keys()) == made
    for node in world.nodes.values():
        node.psk = b"a new key for both of the sides"
        node.crash()
    assert world.make(1)
    assert world.alice.keys() == world.bob.keys()


def test_a_silent_peer_is_noticed_and_a_full_store_pauses(make_world):
    world = make_world()
    world.bob.capacity = 5
    assert world.make(5)
    world.run(lambda: False, 5)
    used = world.alice.store.cursor("rows")
    world.run(lambda: False, 5)
    assert (len(world.bob.keys()), world.alice.store.cursor("rows")) == (5, used)
    world.bob.store.take(2)
    assert world.make(2)
    world.loss = 1
    assert world.run(
        lambda: "Bob has been silent" in world.alice.said and "Alice has been silent" in world.bob.said, 20
    )


def test_each_side_waits_for_the_larger_goal_and_owners_stay_balanced(make_world):
    world = make_world()
    world.alice.goal, world.bob.goal = 2, 9
    assert world.run(lambda: world.alice.party.finished and world.bob.party.finished, 10)
    assert world.alice.keys() == world.bob.keys()
    owners = np.array([owner == "alice" for _, _, owner in world.bob.keys()])
    assert len(owners) >= 9
    assert abs(2 * owners.sum() - len(owners)) <= 1


@pytest.mark.long
@pytest.mark.parametrize("role", ["alice", "bob"])
def test_a_restarted_source_begins_a_new_run_and_the_peer_waits(make_world, role):
    world = make_world()
    assert world.make(1)
    node = world.nodes[role]
    queue = node.party.side.queue
    later = queue.peek(len(queue))[0][100:]
    node.party.source_restarted()
    queue.ended = False
    assert not world.run(lambda: world.alice.party.finished or world.bob.party.finished, 30)
    queue.add(later)
    assert world.make(2)
    world.check()
    assert len({heard.frame.run for heard in world.heard()}) == 2
