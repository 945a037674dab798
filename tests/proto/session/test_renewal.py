"""Retiring a run's key, against a thief who has the pre-shared key and the whole log, or a copy of the state."""

import os

import cbor2
import pytest

from alice_bob.daemon.store import FILE_NAME
from proto.session.custody import REFRESH_KEYS, REFRESH_S, Memory
from proto.session.events import BlockDone, Calibrated
from proto.session.party import Endpoint, run_key
from proto.wire import frames as wire
from proto.wire import messages as m
from tests.harness import PEER, PSK, kind_of, speak_version_2

pytestmark = pytest.mark.slow


def stolen_key(world):
    """The first key of the latest run, from the pre-shared key and the public nonces."""
    frames = [wire.Frame.split(frame, sender) for sender, frame in world.sent]
    opening = [(frame, frame.message()) for frame in frames if frame.number == 0]
    frame, start = [each for each in opening if isinstance(each[1], m.Start)][-1]
    nonces = (message.nonce for _, message in opening if isinstance(message, m.Welcome))
    nonce = next(nonce for nonce in nonces if wire.run_id(start.nonce, nonce) == frame.run)
    return run_key(wire.derive(PSK, "authentication"), start.nonce, nonce)


def thief_is_heard(world, victim):
    """Whether the victim acts on a frame that the thief signs, as the next of the run."""
    node, sender = world.nodes[victim], PEER[victim]
    frames = (wire.Frame.split(frame, "alice") for by, frame in reversed(world.sent) if by == "alice")
    last = next(frame for frame in frames if frame.run != wire.NO_RUN)
    body = wire.encode(m.Abort(reason="signed by a thief"))
    for number in (last.number, last.number + 1):
        node.step([wire.seal(stolen_key(world), "test", sender, body, last.run, number, last.version)])
    return "signed by a thief" in node.said


def stop_after(world, kind):
    """Run until Bob has answered the first message of this kind, and Alice has acted on his answer."""
    assert world.run(lambda: world.sent and kind_of(*world.sent[-1]) == kind)
    for role in ("bob", "alice"):
        world.nodes[role].step([world.sent[-1][1]])


@pytest.mark.long_except("3-describe-True-True-alice", "2-commit-True-False-bob")
@pytest.mark.parametrize("victim", ["alice", "bob"])
@pytest.mark.parametrize(
    ("version", "after", "retiring", "heard"),
    [
        (3, "describe", True, True),
        (3, "commit", True, False),
        (3, "commit", False, True),
        (2, "describe", True, True),
        (2, "commit", True, False),
    ],
)
def test_a_thief_signs_only_until_the_first_renewal(
    make_world, monkeypatch, victim, version, after, retiring, heard
):
    if not retiring:
        monkeypatch.setattr(
            Endpoint, "_retire_key", lambda party, run: setattr(run, "renewal_acknowledged", False)
        )
    world = make_world()
    if version == 2:
        speak_version_2(world.nodes[PEER[victim]])
    stop_after(world, after)
    if not retiring:
        assert world.run(lambda: kind_of(*world.sent[-1]) == "sound")
    assert thief_is_heard(world, victim) == heard


@pytest.mark.long
def test_renewals_cost_neither_the_model_nor_a_sounding(make_world):
    world, keys = make_world(block=300), set()
    assert world.run(lambda: keys.add(world.bob.party._key) or len(world.bob.keys()) > 3 * REFRESH_KEYS)
    assert len(keys - {b""}) >= 3
    assert len({heard.frame.run for heard in world.heard()}) == 1
    tally = world.bob.party.side.tally
    assert (
        sum(block.soundings for block in world.bob.of(BlockDone)) + tally.calibration_soundings
        == tally.soundings
    )
    assert not tally.unpaired


@pytest.mark.long
@pytest.mark.parametrize("version", [2, 3])
def test_an_old_key_is_retired_by_its_age(make_world, version):
    world = make_world()
    if version == 2:
        speak_version_2(world.bob)
    assert world.make(3)
    key, models = world.alice.party._key, len(world.alice.of(Calibrated))
    assert world.make(2)
    assert world.alice.party._key == key
    world.now += REFRESH_S
    assert world.make(6)
    assert world.alice.party._key != key
    assert len({heard.frame.run for heard in world.heard()}) == (3 if version == 2 else 1)
    assert version == 3 or len(world.alice.of(Calibrated)) > models
    world.check()


@pytest.mark.parametrize("mark", [b"FK2a", b"FKv3FK2a"])
def test_a_copied_state_starts_no_run_without_the_pre_shared_key(make_world, mark):
    world = make_world()
    assert world.make(1)
    chain, bob = world.alice.store.memory().chain, world.bob.party
    nonce = os.urandom(m.NONCE_BYTES - len(mark)) + mark
    run, start = (
        wire.run_id(nonce, bob._nonce),
        m.Start(nonce=nonce, settings=bob.side.settings, head=chain.head),
    )
    for auth, accepted in ((chain.auth_key, False), (chain.auth(PSK), True)):
        key, version = run_key(auth, nonce, bob._nonce), 3 if b"v3" in mark else 2
        world.bob.step([wire.seal(key, "test", "alice", wire.encode(start), run, 0, version)])
        assert (bob._run.id == run) == accepted


@pytest.mark.long
def test_an_older_stores_bare_key_is_wrapped_at_start(make_world):
    world = make_world()
    assert world.make(1)
    store = world.bob.store
    chain = store.memory().chain
    store.save(Memory(chain=chain.model_copy(update={"auth_key": chain.auth(PSK)})))
    assert chain.auth(PSK) in (store.directory / FILE_NAME).read_bytes()
    world.bob.crash()
    assert world.make(1)
    assert chain.auth(PSK) not in (store.directory / FILE_NAME).read_bytes()


def test_removing_the_mark_of_version_3_gives_no_run(make_world):
    def strip(sender, frame):
        parts = wire.Frame.split(frame, sender)
        fields = cbor2.loads(parts.body)
        for name, (old, new) in {"nonce": (b"FKv3", b"none"), "echo": (b"none", b"FKv3")}.items():
            if name in fields and parts.run == wire.NO_RUN:
                fields[name] = fields[name].replace(old, new)
        greeting = wire.seal(wire.derive(PSK, "greeting"), "test", sender, cbor2.dumps(fields))
        return [greeting if parts.run == wire.NO_RUN else frame]

    world = make_world()
    world.meddle = strip
    world.run(lambda: False, 5)
    assert "start" in {kind_of(*sent) for sent in world.sent}
    assert world.bob.party.version is None
