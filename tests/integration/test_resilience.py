"""Crashes, strangers, full disks and brokers that want credentials."""

import asyncio
import os
import random
import resource
import subprocess

import aiomqtt
import numpy as np
import pytest

from alice_bob import Batch, FadekeyError, InputError, NoKeyError, Party
from alice_bob.delivery.certificates import make_certificates
from tests import channels
from tests.processes import until
from tests.storm import kill_at_random, made, stored


@pytest.mark.long
def test_kill_9_loses_no_key(lab):
    waits = kill_at_random(lab, 4, 0, "20", "--block", 30)
    assert all(waits.values())


@pytest.mark.long
def test_a_second_daemon_on_one_directory_or_role_is_refused(lab):
    lab.mosquitto()
    first = lab.daemon("bob")
    first.ready()
    same_directory, same_role = lab.daemon("bob"), lab.daemon("bob", state="elsewhere")
    assert same_directory.wait() == same_role.wait() == 1
    assert "already using the state directory" in same_directory.errors
    assert "already Bob on link lab" in same_role.errors
    assert first.stop() == 0


@pytest.mark.long
async def test_garbage_replays_and_retained_messages_are_dropped_and_counted(lab):
    lab.mosquitto(), lab.radio()
    rng, topics = random.Random(0), ["fadekey/lab/alice", "fadekey/lab/bob", "fadekey/lab/bob/claim"]
    async with aiomqtt.Client("127.0.0.1", lab.broker_port) as stranger:
        await stranger.subscribe([(topic, 0) for topic in topics[:2]])
        for topic in topics:
            await stranger.publish(topic, b"left over", qos=1, retain=True)
        daemons = [lab.daemon(role, "--keys", 120, "--block", 30, "--verbose") for role in ("alice", "bob")]
        seen = {b"left over"}
        async for message in stranger.messages:
            if message.payload in seen:
                continue
            if b"finish" in message.payload:
                break
            frame = message.payload
            junk = [
                frame,
                frame[:-1] + b"?",
                frame[:47] + b"\x81" * 5000,
                rng.randbytes(80),
                rng.choice(sorted(seen)),
            ]
            junk += [bytes(1_100_000)] if b"commit" in frame and len(seen) < 300 else []
            seen.update(junk)
            for payload in junk:
                await stranger.publish(rng.choice(topics) if len(payload) < 10**6 else topics[0], payload)
    assert [daemon.wait() for daemon in daemons] == [0, 0]
    assert lab.keys("alice") == lab.keys("bob")
    assert {"retained", "malformed", "stale", "oversized"} <= set(daemons[1].events[-1]["drops"])
    assert not any(event["state"] == "ABORT" for daemon in daemons for event in daemon.named("state"))


@pytest.mark.long
@pytest.mark.skipif(not hasattr(resource, "prlimit"), reason="needs Linux's prlimit")
def test_a_full_disk_stops_key_making_and_loses_nothing(lab):
    lab.mosquitto(), lab.radio(speed="30")
    alice, bob = (lab.daemon(role, "--block", 60) for role in ("alice", "bob"))
    bob.ready()
    until(lambda: made(lab), "a first key")
    size = (lab.folder / "bob" / "keys.sqlite").stat().st_size
    resource.prlimit(bob.popen.pid, resource.RLIMIT_FSIZE, (size, resource.RLIM_INFINITY))
    bob.says("no keys are made until")
    handed_out = stored(lab, "alice")
    resource.prlimit(bob.popen.pid, resource.RLIMIT_FSIZE, (resource.RLIM_INFINITY,) * 2)
    until(lambda: made(lab) > len(handed_out), "keys to flow again")
    assert stored(lab, "bob")[: len(handed_out)] == handed_out
    assert alice.stop() == bob.stop() == 0


@pytest.mark.long
def test_a_private_ca_client_certificates_and_a_password(lab):
    ours, theirs = (make_certificates(lab.folder / name) for name in ("ours", "theirs"))
    server, client = ours.servers["broker"], ours.saes["sae-alice"]
    passwords = lab.secret("passwords", "radio:open sesame\n")
    lab.mosquitto().stop()  # skips the test if there is none
    subprocess.run(["mosquitto_passwd", "-U", passwords], check=True)
    lab.mosquitto(
        f"cafile {ours.ca}", f"certfile {server.cert}", f"keyfile {server.key}", "require_certificate true",
        f"password_file {passwords}",
    )  # fmt: skip
    lab.radio()
    url = ["--broker", lab.url.replace("mqtt", "mqtts"), "--broker-user", "radio", "--keys", 1]
    trust, prove = ["--broker-ca", ours.ca], ["--broker-cert", client.cert, "--broker-key", client.key]
    right, wrong = (
        {**os.environ, "FADEKEY_BROKER_PASSWORD": text} for text in ("open sesame", "open barley")
    )
    refused = {
        "refused these credentials": lab.daemon("bob", *url, *trust, *prove, state="1", env=wrong),
        "cannot be verified": lab.daemon("bob", *url, "--broker-ca", theirs.ca, *prove, state="2", env=right),
        "client certificate": lab.daemon("bob", *url, *trust, state="3", env=right),
    }
    for words, daemon in refused.items():
        assert daemon.wait() == 1
        assert words in daemon.errors
        assert "open " not in daemon.errors
    alice = lab.daemon("alice", *url, *trust, *prove, env=right)
    bob = lab.daemon(
        "bob", *url, *trust, *prove, "--broker-password-file", lab.secret("password", "open sesame\r\n")
    )
    assert (alice.wait(), bob.wait()) == (0, 0)
    assert lab.keys("alice") == lab.keys("bob") != {}


@pytest.mark.long
@pytest.mark.parametrize("limit", ["max_packet_size", "message_size_limit"])
def test_a_brokers_packet_limit_is_named(lab, limit):
    lab.mosquitto("allow_anonymous true", f"{limit} 2000"), lab.radio()
    alice, _ = (lab.daemon(role) for role in ("alice", "bob"))
    alice.says("packet size limit")


async def batches(*items):
    for item in items:
        yield item


@pytest.mark.parametrize(
    ("items", "error", "words"),
    [
        ([Batch([[1.0, 2.0]] * 300)], NoKeyError, "identical"),
        ([Batch([[1, 2]]), Batch([[1, 2, 3]])], InputError, "same tones"),
        ([Batch([1, 2], seq=[5, 5])], InputError, "increasing"),
        ([Batch(["a"])], InputError, "must be numbers"),
    ],
)
async def test_a_party_raises_what_went_wrong_and_frees_its_store(lab, items, error, words):
    lab.mosquitto()

    def party(role):
        return Party(role, batches(*items), broker=lab.url, link="api", state_dir=lab.folder / role)

    async with party("alice") as alice, party("bob"):
        with pytest.raises(error, match=words):
            await anext(alice)
        with pytest.raises(FadekeyError, match="Another daemon"):
            await party("alice").__aenter__()
    async with party("alice"):
        pass


@pytest.mark.parametrize(("mode", "hybrid"), [({}, True), ({"hybrid": "off"}, False)])
async def test_a_partys_keys_say_whether_they_are_hybrid(lab, mode, hybrid):
    lab.mosquitto()
    case = channels.fading(np.random.default_rng(1), 120)

    def party(role, **options):
        soundings = batches(Batch(getattr(case, role)))
        return Party(role, soundings, broker=lab.url, link="api", state_dir=lab.folder / role, **options)

    with pytest.raises(InputError, match="auto, require, off"):
        party("alice", hybrid=True)
    async with party("alice") as alice, party("bob", **mode) as bob:
        ours, theirs = await anext(alice), await anext(bob)
    assert (ours.key, ours.hybrid, theirs.hybrid) == (theirs.key, hybrid, hybrid)


async def test_a_party_stops_whenever_it_is_left(lab):
    lab.mosquitto()
    for step in range(100):
        async with (
            asyncio.timeout(20),
            Party("bob", batches(), broker=lab.url, link="api", state_dir=lab.folder / "bob"),
        ):
            await asyncio.sleep(step / 10_000)
    await asyncio.sleep(0.1)  # aiomqtt cancels its own timer task without waiting for it
    assert asyncio.all_tasks() == {asyncio.current_task()}
