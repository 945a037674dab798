"""Daemons on the real SoapySDR library, whose only driver is tests/sdr/driver.cpp: the air between them."""

import asyncio
import os
import subprocess
import sys
import time
import urllib.request
from pathlib import Path

import pytest

from alice_bob.daemon.sdr.options import SdrOptions
from alice_bob.daemon.sdr.soapy import Device
from alice_bob.daemon.sdr.source import SdrSource
from alice_bob.errors import InputError
from tests.processes import PATIENCE_S, need, until

pytestmark = pytest.mark.slow


@pytest.fixture(scope="module")
def modules(tmp_path_factory):
    need("g++")
    folder = tmp_path_factory.mktemp("soapy")
    source = Path(__file__).parents[1] / "sdr" / "driver.cpp"
    command = ["g++", "-std=c++17", "-O1", "-shared", "-fPIC", source, "-lSoapySDR", "-o", folder / "air.so"]
    built = subprocess.run(command, capture_output=True, text=True)
    if "SoapySDR/Device.hpp" in built.stderr and not os.environ.get("FADEKEY_REQUIRE_MOSQUITTO"):
        pytest.skip("libsoapysdr-dev is not installed")
    assert built.returncode == 0, built.stderr
    return folder


@pytest.fixture
def device(modules, tmp_path, monkeypatch):
    monkeypatch.setenv("SOAPY_SDR_PLUGIN_PATH", str(modules))
    return lambda side: f"driver=fadekey_test,air={tmp_path},side={side}"


@pytest.fixture
def start(lab, device):
    def daemon(role):
        radio = ["--sdr", device(int(role == "bob")), "--carrier-mhz", 2437, "--sample-rate", "4e6"]
        where = ["--broker", lab.url, "--link", "lab", "--state-dir", lab.folder / role]
        keying = ["--hybrid", "require", "--watch", 0, "--block", 60, "--metrics-listen", "127.0.0.1:0"]
        keying += ["--entropy", "estimate"]  # the worst case leaves few keys of such short blocks
        return lab.start(role, *radio, "--tx-gain-db", 10, *where, "--psk-file", lab.psk, *keying)

    return daemon


@pytest.mark.long
@pytest.mark.parametrize("gone", ["bob", "broker"])
def test_alice_falls_silent_without_bob_or_the_broker_and_resumes(lab, start, gone):
    """Bob has no radio here, so Alice sounds for as long as she is in a run, and a busy machine cannot upset that."""

    def bursts():
        """Alice's, as the driver counts them."""
        with (lab.folder / "air").open("rb") as air:
            return int.from_bytes(air.read(4), sys.byteorder)

    def sent_within(seconds):
        before = bursts()
        time.sleep(seconds)
        return bursts() > before

    bob_flags = ["--serial", lab.folder / "absent", "--block", 60]
    starts = {"broker": lab.mosquitto, "bob": lambda: lab.daemon("bob", *bob_flags)}
    running, alice = {name: begin() for name, begin in starts.items()}, start("alice")
    alice.says("is in use")
    until(lambda: sent_within(0.2), lambda: alice.errors)
    running[gone].kill()
    until(lambda: not sent_within(8), "Alice's radio to fall silent")
    starts[gone]()
    until(lambda: sent_within(0.2), lambda: alice.errors)


@pytest.mark.long
def test_hybrid_keys_go_on_after_late_bursts_overflows_clipping_and_restarts(lab, start):
    lab.mosquitto()

    def count(daemon, name):
        with urllib.request.urlopen(f"http://{daemon.ready()['metrics_listen']}/metrics") as page:
            lines = page.read().decode().splitlines()
        return next(float(line.split()[-1]) for line in lines if name in line and line[0] != "#")

    def more_keys():
        """Two blocks, so that one of them was sounded after this call."""
        before = len(alice.named("block"))
        until(
            lambda: sum(block["key_bits"] > 0 for block in alice.named("block")[before:]) >= 2,
            lambda: f"keys: {alice.errors} {bob.errors} {alice.events[-3:]}",
        )

    alice, bob = start("alice"), start("bob")
    more_keys()
    assert count(alice, "clipped_frames") == 0  # though her own bursts overdrive her receiver
    for daemon, event, name in (
        (alice, "late-0", "late_bursts"),
        (bob, "overflow-1", "overflows"),
        (bob, "loud-1", "clipped_frames"),
    ):
        before = count(daemon, name)
        (lab.folder / event).touch()
        until(lambda: count(daemon, name) > before, name)  # noqa: B023
        (lab.folder / event).unlink(missing_ok=True)
    (lab.folder / "gone-1").touch()
    bob.says("no device found); waiting for it")
    (lab.folder / "gone-1").unlink()
    until(lambda: count(bob, "source_connected"), "the device to be back")
    more_keys()
    alice.kill()
    alice = start("alice")
    more_keys()
    assert (alice.stop(), bob.stop()) == (0, 0)
    ours, theirs = lab.keys("alice"), lab.keys("bob")
    assert len(ours) > 20
    assert all(ours[name] == theirs[name] for name in ours.keys() & theirs.keys())
    assert ours.keys() <= theirs.keys()
    last = alice.named("summary")[0]
    assert (last["keys_hybrid"], last["source"]) == (last["keys"], "live")
    assert {"automatic rx 0", "gain rx 30", "gain tx 10"} <= set(
        (lab.folder / "calls-0").read_text().splitlines()
    )


def options(device, carrier_hz=2437e6, tx_gain_db=10):
    return SdrOptions(device, carrier_hz, 4e6, None, tx_gain_db, None)


async def eventually(condition):
    async with asyncio.timeout(PATIENCE_S):
        while not condition():
            await asyncio.sleep(0.02)


@pytest.mark.long
async def test_eve_only_receives_needs_no_timed_bursts_and_outlives_her_driver(device, tmp_path, caplog):
    alice = SdrSource(options(device(0)), "lab", "alice", b"a secret")
    eve = SdrSource(options(device(2) + ",untimed=1", tx_gain_db=None), "lab", "eve", None)
    alice.taken(wanted=100)
    (tmp_path / "crash-2").touch()
    tasks = [asyncio.create_task(source.run()) for source in (alice, eve)]
    try:
        await eventually(lambda: eve.hand_over() or len(eve.queue))
    finally:
        for task in tasks:
            task.cancel()
        await asyncio.wait(tasks)
    assert eve.queue.secret_pilots
    assert "its driver stopped" in caplog.text
    assert "tx" not in (tmp_path / "calls-2").read_text()


@pytest.mark.parametrize(
    ("extra", "changes", "words"),
    [
        (",untimed=1", {}, "driver=fadekey_test.* cannot send timed bursts"),
        ("", {"carrier_hz": 7e9}, "carrier of 6000 MHz when asked for 7000"),
        ("", {"tx_gain_db": 70}, "--tx-gain-db from 0 to 60"),
    ],
)
def test_a_device_that_cannot_do_as_it_is_told_is_refused_before_it_streams(
    device, tmp_path, extra, changes, words
):
    (tmp_path / "calls-0").touch()
    with pytest.raises(InputError, match=words):
        Device(options(device(0) + extra, **changes))
    assert "stream" not in (tmp_path / "calls-0").read_text()
