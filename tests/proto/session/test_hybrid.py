"""Hybrid keys: what an Eve gets who breaks one layer or both, and the exchange under faults."""

import hashlib
import itertools
import os
import uuid

import numpy as np
import pytest

from proto.eve.attack import Attack
from proto.generators import finish
from proto.secrecy.hybrid import Initiator, Masker, respond
from proto.session.events import BlockDone, Exchanged, Save
from proto.session.run import Run
from proto.soundings.queue import Measured, Queue
from proto.wire import frames as wire
from proto.wire import messages as m
from tests.channels import TONES, still
from tests.harness import PSK, forged, kind_of, small_channel

pytestmark = pytest.mark.slow


@pytest.fixture
def maskers(monkeypatch):
    """The secrets of every exchange, as if Eve had broken both ML-KEM and X25519."""
    stolen, exchanged = [], Run.exchanged
    monkeypatch.setattr(Run, "exchanged", lambda run, masker: (stolen.append(masker), exchanged(run, masker)))
    return stolen


def batches(node):
    return [output.committed for output in node.of(Save) if output.committed]


def attack(world, soundings, maskers):
    """Eve's guess at each block's radio bits, and at every key: each piece bare, and under each mask she has."""
    queue = Queue("recorded")
    queue.add(Measured(soundings, TONES, {"row": np.arange(len(soundings))}))
    queue.ended = True
    eve, materials, keys, leftover = Attack(queue), [], set(), b""
    for heard in world.heard():
        if guess := finish(eve.follow(heard)):
            material, carried = guess.material, bool(guess.material and heard.message.terms.after)
        if isinstance(heard.message, m.Commit):
            materials.append(material)
            stream = leftover * carried + material
            leftover = stream[len(stream) // 32 * 32 :]
            for index in range(len(stream) // 32):
                digest = hashlib.sha256(heard.message.batch + index.to_bytes(4)).digest()
                piece, key_id = stream[32 * index :][:32], uuid.UUID(bytes=digest[:16], version=4).bytes
                keys |= {piece, *(masker.mask(piece, key_id) for masker in maskers)}
    root = wire.derive(PSK, "authentication")
    return materials, keys | {wire.derive(root + key, "renewal") for key in keys}


def test_eve_needs_both_the_soundings_and_the_exchange(make_world, maskers, monkeypatch):
    monkeypatch.setattr("proto.session.alice_run.EXCHANGE_S", 0)
    case = small_channel()
    world = make_world(case)
    for node in world.nodes.values():
        node.party.side.rotation_s = 1000
    assert world.make(12)
    made = batches(world.bob)
    rotating, auth = (
        [batch.rotating.key for batch in made if batch.rotating],
        world.bob.store.memory().chain.auth(world.bob.psk),
    )
    delivered = {auth, *rotating, *(key for _, key, _ in world.bob.keys())}
    assert auth
    assert rotating
    radio_bits = [block.material for block in world.bob.of(BlockDone) if block.material]

    materials, keys = attack(world, case.bob, [])
    assert materials == radio_bits
    assert not keys & delivered
    halves = [
        Masker(secrets, masker.transcript)
        for masker in maskers
        for secrets in (masker.secrets[:32] + bytes(32), bytes(32) + masker.secrets[32:])
    ]
    assert not attack(world, case.bob, halves)[1] & delivered

    materials, keys = attack(world, small_channel(seed=1).bob, maskers)
    assert [len(each) for each in materials] == [len(each) for each in radio_bits]
    assert not keys & delivered

    assert delivered <= attack(world, case.bob, maskers)[1]


def test_without_the_mask_the_soundings_are_enough(make_world):
    case = small_channel()
    world = make_world(case, hybrid="off")
    assert world.make(4)
    assert {key for _, key, _ in world.bob.keys()} <= attack(world, case.bob, [])[1]
    assert not any(batch.chain.hybrid for batch in batches(world.bob))
    assert not world.alice.of(Exchanged)


@pytest.mark.long
def test_a_still_room_gives_no_key_for_all_its_exchange(make_world):
    world = make_world(still(np.random.default_rng(0), 600))
    assert world.run(lambda: world.alice.party.finished)
    assert world.alice.of(Exchanged)
    assert not world.alice.keys()


@pytest.mark.long
def test_a_pending_batch_outlives_its_exchange_whose_secrets_are_never_stored(make_world, maskers, tmp_path):
    world = make_world()
    assert world.make(1)
    world.meddle = lambda sender, frame: [] if kind_of(sender, frame) == "commit" else [frame]
    assert world.run(lambda: len(world.alice.keys()) > len(world.bob.keys()))
    disk = b"".join(path.read_bytes() for path in tmp_path.rglob("*") if path.is_file())
    assert world.bob.store.memory().pending.keys[0].key in disk
    assert not any(half in disk for each in maskers for half in (each.secrets[:32], each.secrets[32:]))
    world.meddle, before = lambda sender, frame: [frame], len(batches(world.alice))
    for node in world.nodes.values():
        node.hybrid = "off"
        node.crash()
    assert world.make(3)
    assert world.alice.keys() == world.bob.keys()
    labels = [batch.chain.hybrid for batch in batches(world.bob)]
    assert labels == [True] * before + [False] * (len(labels) - before)


@pytest.mark.long
def test_bits_left_over_from_a_plain_run_are_masked_in_a_hybrid_one(make_world):
    world = make_world(hybrid="off")
    assert world.run(lambda: len(world.bob.store.memory().chain.leftover) >= 8)
    leftover, before = world.bob.store.memory().chain.leftover, len(world.bob.keys())
    for node in world.nodes.values():
        node.hybrid = "auto"
        node.crash()
    mark = len(world.heard())
    assert world.make(2)
    assert next(h.message for h in world.heard()[mark:] if isinstance(h.message, m.Amplify)).terms.after
    assert leftover not in b"".join(key for _, key, _ in world.bob.keys()[before:])
    assert world.alice.keys() == world.bob.keys()


@pytest.mark.long
def test_no_key_is_masked_by_an_exchange_ten_minutes_old(make_world):
    world, times = make_world(), []
    for _ in range(16):
        world.now += 100
        assert world.make(1)
        times += [world.now] * (len(world.alice.of(Exchanged)) - len(times))
    assert max(b - a for a, b in itertools.pairwise([*times, world.now])) <= 600
    assert world.alice.of(Exchanged) == world.bob.of(Exchanged)
    assert len(set(world.alice.of(Exchanged))) == len(times) < 8
    assert len({heard.frame.run for heard in world.heard()}) == 1
    world.check()


@pytest.mark.long
@pytest.mark.parametrize(
    ("kind", "field"),
    [("exchange", "mlkem"), ("exchange", "x25519")]
    + [("encapsulated", name) for name in ("ciphertext", "x25519", "tag")],
)
def test_a_damaged_exchange_never_gives_differing_keys(make_world, monkeypatch, kind, field):
    monkeypatch.setattr("proto.session.alice_run.EXCHANGE_S", 0)  # so that one falls within a block
    world = make_world(psk=None)
    assert world.make(1)

    def damage(message):
        data = bytearray(getattr(message, field))
        data[world.rng.randrange(len(data))] ^= 1 << world.rng.randrange(8)
        return message.model_copy(update={field: bytes(data)})

    before = world.alice.keys()
    world.meddle = lambda s, frame: [forged(world, s, frame, damage) if kind_of(s, frame) == kind else frame]
    world.run(lambda: False, 20)
    assert world.alice.said.count("aborted") > 5
    assert world.alice.keys() == world.bob.keys() == before
    world.meddle = lambda sender, frame: [frame]
    assert world.make(2)
    assert world.alice.keys() == world.bob.keys()


def test_an_exchange_made_with_each_side_apart_fails_the_blocks_tags(make_world):
    world, answers = make_world(psk=None), []

    def between(sender, frame):
        parts = wire.Frame.split(frame, sender)
        if isinstance(message := parts.message(), m.Exchange):
            answers.append(respond(parts.run, message, os.urandom)[1])
            return [forged(world, sender, frame, lambda _: Initiator(parts.run, os.urandom).message)]
        return (
            [forged(world, sender, frame, lambda _: answers[-1])]
            if isinstance(message, m.Encapsulated)
            else [frame]
        )

    world.meddle = between
    assert world.run(lambda: len(world.bob.of(BlockDone)) == 3)
    assert all("tag is wrong" in block.reason for block in world.bob.of(BlockDone))
    assert not world.alice.keys()


def test_bob_goes_no_further_in_a_hybrid_run_without_the_exchange(make_world, monkeypatch):
    monkeypatch.setattr("proto.session.alice_run.AliceRun._exchange", lambda run: iter(()))
    world = make_world()
    assert not world.run(lambda: world.bob.keys(), 3)
    assert "exchange was left out" in world.bob.said


def test_the_first_bits_of_a_link_renew_its_authentication(make_world):
    world = make_world()
    assert world.make(6)
    keys = [batch.chain.auth(PSK) for batch in batches(world.bob) if batch.keys]
    assert len(set(keys)) == 1
    assert keys[0] != wire.derive(PSK, "authentication")
