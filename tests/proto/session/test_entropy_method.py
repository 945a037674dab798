"""The label `entropy_method` and the block's diversity, from Alice's plan to both sides' stores and events."""

import json
from dataclasses import replace

import numpy as np
import pytest

from alice_bob.cli import main
from alice_bob.common.summary import Totals, block_record
from proto.keying.planner import Plan
from proto.secrecy.amplify import Amplified, amplify, seed_bits
from proto.session import alice, bob
from proto.session.alice_run import AliceRun
from proto.session.custody import Chain, cut
from proto.session.events import BlockDone
from proto.wire import messages as m
from proto.wire.negotiation import negotiate
from tests.harness import forged

pytestmark = pytest.mark.slow


@pytest.fixture
def plans(monkeypatch):
    """Alice's plans say what this dictionary holds."""
    settle, wanted = AliceRun._settle, {"worst_case": True, "diversity": 51}

    def labelled(run, plan):
        if isinstance(plan, Plan):
            plan = replace(plan, offer=plan.offer.model_copy(update=wanted))
        return settle(run, plan)

    monkeypatch.setattr(AliceRun, "_settle", labelled)
    return wanted


def labels(node):
    blocks = [block_record(block) for block in node.of(BlockDone) if block.key_bits]
    totals = Totals()
    for block in node.of(BlockDone):
        totals.add(block)
    return (
        {(block["entropy_method"], block["diversity"]) for block in blocks},
        {key.entropy_method for key in node.store.keys()},
        totals.record()["entropy_method"],
    )


@pytest.mark.long
def test_both_sides_label_blocks_keys_and_totals_alike(make_world, plans, capsys):
    def shown(*words):
        assert main([*words, "--state-dir", str(world.bob.store.directory)]) == 0
        return capsys.readouterr().out

    world = make_world()
    assert world.make(2)
    assert labels(world.alice) == labels(world.bob) == ({("worst-case", 0.2)}, {"worst-case"}, "worst-case")
    for words in (["status"], ["keys", "list"], ["keys", "export"]):
        assert json.loads(shown(*words, "--json").splitlines()[0])["entropy_method"] == "worst-case"
    plans.update(worst_case=False, diversity=0)
    assert world.make(4)
    plans.update(worst_case=True)
    assert world.make(4)
    assert labels(world.alice) == labels(world.bob)
    assert labels(world.bob)[1:] == ({"worst-case", "estimate"}, "estimate")
    assert json.loads(shown("status", "--json"))["entropy_method"] == "estimate"
    assert "is an estimate" in shown("status")
    world.check()  # which counts the bits of `diversity` too


def test_coherent_radios_get_the_worst_case_on_both_sides(make_world):
    world = make_world(entropy="auto", block=100)
    assert world.run(lambda: world.alice.of(BlockDone) and world.alice.keys() == world.bob.keys() != [])
    assert labels(world.alice) == labels(world.bob)
    assert labels(world.bob)[1:] == ({"worst-case"}, "worst-case")
    world.check()


@pytest.mark.long
@pytest.mark.parametrize("old", ["alice", "bob"])
def test_a_version_3_peer_gets_estimates(make_world, monkeypatch, old):
    if old == "alice":
        monkeypatch.setattr(alice, "negotiate", lambda ours, theirs, _: negotiate(ours, theirs))
    else:
        monkeypatch.setattr(bob, "welcome_version", lambda nonce: 1)
    world = make_world(entropy="auto")
    assert world.make(2)
    assert world.alice.party.version == world.bob.party.version == 3
    assert labels(world.alice) == labels(world.bob) == ({("estimate", None)}, {"estimate"}, "estimate")


def test_bob_refuses_terms_that_differ_from_the_offer(make_world, plans):
    def relabel(message):
        if not isinstance(message, m.Amplify):
            return message
        return message.model_copy(update={"terms": message.terms.model_copy(update={"worst_case": True})})

    plans.update(worst_case=False)
    world = make_world(psk=None)
    world.meddle = lambda sender, frame: [
        forged(world, sender, frame, relabel) if b"amplify" in frame else frame
    ]
    assert world.run(lambda: "different entropy methods" in world.bob.said, 20)
    assert not world.alice.keys()


def terms(worst_case, key_bits=8):
    seed = m.BitString.of(np.ones(seed_bits(16, key_bits), dtype=np.uint8))
    fixed = {"after": b"head", "origin": "live", "lead": 0, "refresh": False, "rotate": False}
    return m.Terms(key_bits=key_bits, seed=seed, worst_case=worst_case, **fixed)


def test_the_tags_cover_the_label():
    tags = {amplify(np.ones(16, dtype=np.uint8), terms(label), b"").tag("bob") for label in (True, False)}
    assert len(tags) == 2


@pytest.mark.parametrize(
    ("leftover", "before", "now", "size", "keys", "after"),
    [
        (8, False, True, 60, [False, True], True),
        (8, False, True, 10, [], False),
        (0, False, True, 33, [True], True),
        (8, True, True, 30, [True], True),
        (8, True, False, 30, [False], False),
    ],
)
def test_a_key_is_an_estimate_if_any_of_its_bytes_was(leftover, before, now, size, keys, after):
    chain = Chain(head=b"head", leftover=bytes(leftover), worst_case=before)
    batch = cut(chain, Amplified(bytes(size), b"", bytes(32)), terms(now), None, None)
    assert ([key.worst_case for key in batch.keys], batch.chain.worst_case) == (keys, after)
