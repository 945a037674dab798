"""What befalls real daemons over months. The tests do a little of it, and benchmarks/faults.py all."""

import json
import os
import shutil
import subprocess
import sys
import threading
import time

import numpy as np

from alice_bob.daemon.store import Store
from tests.harness import small_channel
from tests.processes import Process, fadekey, until
from tests.storm import made, stored

ROLES = ("alice", "bob")
RATE_HZ = 100


def take(lab, role, count=1):
    with Store(lab.folder / role) as store:
        return [(key.key_id, key.key) for key in store.take(count)]


def status(lab, role):
    return json.loads(fadekey("status", "--json", "--state-dir", lab.folder / role).stdout)


def part_stores(lab, victim, mishap):
    """`mishap` is "lost", "restored", or "restored from long ago". Returns each side's count of unmatched keys."""
    capacity, survivor = 12, ROLES[victim == "alice"]
    folder, backup = lab.folder / victim, lab.folder / "backup"

    def start():
        return {role: lab.daemon(role, "--max-keys", capacity) for role in ROLES}

    def full():
        return len(keys := stored(lab, "alice")) == capacity and keys == stored(lab, "bob")

    def said():
        return str({role: daemon.errors for role, daemon in daemons.items()})

    lab.mosquitto(), lab.radio()
    daemons, given = start(), []
    for daemon in daemons.values():
        daemon.ready()
    until(full, said)
    shutil.copytree(folder, backup)
    for count in [capacity] * 7 if mishap == "restored from long ago" else [4]:  # past a renewal, or not
        given += take(lab, "alice", count)
        assert take(lab, "bob", count) == given[-count:]
        until(full, said)
    assert daemons[victim].stop() == 0
    shutil.rmtree(folder)
    if mishap != "lost":
        shutil.copytree(backup, folder)
    daemons[victim] = lab.daemon(victim, "--max-keys", capacity)
    if mishap != "restored":
        for role, daemon in daemons.items():
            daemon.says("give both sides a new pre-shared key")
            assert fadekey("keys", "take", "--state-dir", lab.folder / role).returncode == 3
        assert all(daemon.stop() == 0 for daemon in daemons.values())
        lab.secret("psk", os.urandom(32).hex())
        daemons = start()
    for daemon in daemons.values():
        daemon.says("the two key stores have parted")
    until(full, said)
    keys = take(lab, survivor, capacity)
    assert take(lab, victim, capacity) == keys
    assert not set(keys) & set(given)
    return {role: status(lab, role)["keys_unmatched"] for role in (victim, survivor)}


def leave_unfetched(lab):
    """Only Alice's application takes keys. The link stops and says why, until Bob lets them expire."""
    lab.mosquitto(), lab.radio()
    alice, bob = (lab.daemon(role, "--max-keys", 6) for role in ROLES)
    alice.ready(), bob.ready()
    until(lambda: made(lab) == 6, lambda: alice.errors)
    take(lab, "alice", 6)
    alice.says("Bob's store is full")
    assert "peer's key store is full" in fadekey("status", "--state-dir", lab.folder / "alice").stdout
    assert status(lab, "bob")["keys_unfetched"] == 6
    assert bob.stop() == 0
    lab.daemon("bob", "--max-keys", 6, "--unfetched-expiry", 1)
    until(lambda: made(lab) == 12, lambda: alice.errors)
    assert stored(lab, "alice") == stored(lab, "bob")


def step_clocks(lab, steps):
    """Two live logs with only a time column. Each step is a role and seconds; returns the wait for a key after each."""
    lab.mosquitto()
    case, skew_s, done = (
        small_channel(RATE_HZ * 60 * (len(steps) + 1)),
        dict.fromkeys(ROLES, 0.0),
        threading.Event(),
    )
    daemons = {role: lab.daemon(role, "--trace", "-", stdin=subprocess.PIPE) for role in ROLES}
    header = ",".join(["time", *(f"{part}{tone}" for tone in range(52) for part in ("re", "im"))])

    def write(role, line):
        daemons[role].popen.stdin.write(line.encode() + b"\n")
        daemons[role].popen.stdin.flush()

    def sound():
        since = time.monotonic()
        for role in ROLES:
            write(role, header)
        for index in range(len(case.alice)):
            if done.wait(since + index / RATE_HZ - time.monotonic()):
                return
            for role in ROLES:
                values = np.ascontiguousarray(getattr(case, role)[index], complex).view(float)
                write(
                    role,
                    f"{1.7e9 + index / RATE_HZ + skew_s[role]:.3f}," + ",".join(f"{x:.4f}" for x in values),
                )

    def said():
        return str({role: daemon.errors for role, daemon in daemons.items()})

    for daemon in daemons.values():
        daemon.ready()
    thread, waits = threading.Thread(target=sound), []
    thread.start()
    try:
        until(lambda: made(lab), said)
        for role, step_s in steps:
            before, since = daemons[role].errors.count("pairing afresh"), time.monotonic()
            skew_s[role] += step_s
            until(lambda: daemons[role].errors.count("pairing afresh") > before, said)  # noqa: B023
            time.sleep(0.5)  # for a commit that was on its way
            count = made(lab)
            until(lambda: made(lab) > count, said)  # noqa: B023
            waits.append(time.monotonic() - since)
    finally:
        done.set(), thread.join()
    assert stored(lab, "bob")[:5] == stored(lab, "alice")[:5]
    return waits


def _gateway_with_a_greedy_peer(lab, message, cap_bytes, radio_flags, model, block):
    """Bob serves two links in `cap_bytes` of address space. One peer is ordinary, and the other sends `message`."""
    lab.mosquitto(), lab.radio(*radio_flags, speed="10")
    config = lab.secret(
        "gateway.toml", f'[[links]]\nlink = "lab"\n[[links]]\nlink = "greedy"\nblock = {block}\n'
    )
    shared = ["--broker", lab.url, "--radio", lab.air, "--model", model, "--psk-file", lab.psk, "--json"]

    def start(*command):
        lab.processes.append(Process([str(word) for word in (*command, *shared)]))
        return lab.processes[-1]

    python = [sys.executable, "-m"]
    where = ["--config", config, "--state-dir", lab.folder / "gateway", "--max-keys", 10**6]
    gateway = start("prlimit", f"--as={cap_bytes}", *python, "alice_bob", "bob", *where)
    gateway.ready()
    lab.daemon("alice", "--model", model, "--max-keys", 20)
    where = ["--link", "greedy", "--state-dir", lab.folder / "greedy", "--block", block]
    return gateway, start(*python, "tests.oversized", message, "alice", *where)


def _peak_once_the_other_link_keys(lab, gateway):
    """The gateway's peak memory in bytes."""
    until(lambda: len(stored(lab, "alice")) == 20, lambda: gateway.errors)
    take(lab, "alice", 20)
    until(lambda: len(stored(lab, "gateway/lab")) > 20, lambda: gateway.errors)
    with open(f"/proc/{gateway.popen.pid}/status") as file:
        return 1000 * next(int(line.split()[1]) for line in file if line.startswith("VmHWM"))


def overload_a_gateway(lab, message, cap_bytes):
    """One of a gateway's two peers sends a message past the budget, again and again.

    Returns the seconds from its last frame to each refusal, and the gateway's peak memory in bytes.
    """
    gateway, greedy = _gateway_with_a_greedy_peer(lab, message, cap_bytes, [], "paper", 100)
    until(lambda: len(greedy.named("refused")) >= 3, lambda: greedy.errors + gateway.errors, 200)
    assert all("past a link's budget" in event["reason"] for event in greedy.named("refused"))
    return [event["seconds"] for event in greedy.named("refused")], _peak_once_the_other_link_keys(
        lab, gateway
    )


def load_a_gateway_to_its_budget(lab, cap_bytes):
    """One of its two peers keys under some 250 parts of 34 modes on 114 tones. Returns the peak memory in bytes."""
    gateway, _ = _gateway_with_a_greedy_peer(
        lab, "largest", cap_bytes, ["--bandwidth-mhz", 40], "learn", 3000
    )

    def keyed():
        assert gateway.running and "stopped" not in gateway.errors and "aborted" not in gateway.errors, (
            gateway.errors
        )
        return any(block["link"] == "greedy" and block["key_bits"] for block in gateway.named("block"))

    until(keyed, lambda: gateway.errors, 250)
    assert max(model["parts"] for model in gateway.named("model")) > 240
    return _peak_once_the_other_link_keys(lab, gateway)
