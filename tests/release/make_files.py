"""How a release writes files/N: python -m tests.release.make_files N

The files are the record of what users hold. Never make them again to get a test to pass. Each folder was made by
this script as it stood in the commit that added that folder.
"""

import contextlib
import json
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np

from tests.processes import Lab, Process, until
from tests.release import radio, surface, tours
from tests.release.checkout import as_release
from tests.release.tours import PSK

RELEASE = int(sys.argv[1])
FILES, OLD = tours.files(RELEASE), as_release(RELEASE)

# Bob, who dies with a batch pending that Alice has committed, once he has committed one on the air.
DYING_BOB = """
import os, sys
from alice_bob.cli import main
from alice_bob.daemon.store import Store
save = Store.save
def save_or_die(store, memory, committed=None):
    if committed is not None and store.memory().chain.auth_key and "simulated" in store.sources():
        os._exit(9)
    save(store, memory, committed)
Store.save = save_or_die
main(sys.argv[1:])
"""


def run(*words):
    return tours.run_apart(OLD, *words)


@contextlib.contextmanager
def new_lab():
    with tempfile.TemporaryDirectory() as folder, contextlib.closing(Lab(Path(folder))) as lab:
        yield lab


def states(lab):
    """A radio-only run on a recording, and a hybrid one on the air with a rotating key that ends in Bob's crash."""
    rng = np.random.default_rng(1)
    lab.secret("psk", PSK)
    lab.start("broker", "--listen", f"127.0.0.1:{lab.broker_port}", **OLD).ready()
    lab.start("radio", "--listen", lab.air, "--speed", "max", **OLD).ready()
    fading = rng.normal(-60, 6, 1500)
    for role in ("alice", "bob"):
        np.savetxt(FILES / f"{role}.csv", fading + rng.normal(0, 0.3, len(fading)), "%.1f")
    daemons = [
        lab.daemon(role, "--trace", FILES / f"{role}.csv", "--hybrid", "off", **OLD)
        for role in ("alice", "bob")
    ]
    assert [daemon.wait() for daemon in daemons] == [0, 0]

    eve = lab.start("eve", "--broker", lab.url, "--link", "lab", "--log", lab.log, **OLD)
    eve.ready()
    flags = ["--broker", lab.url, "--link", "lab", "--radio", lab.air, "--psk-file", lab.psk]
    flags += ["--model", "paper", "--block", 30, "--json"]
    words = ["bob", *flags, "--state-dir", lab.folder / "bob", "--key-out", lab.folder / "bob.key"]
    bob = Process([sys.executable, "-c", DYING_BOB, *map(str, words)], **OLD)
    lab.processes.append(bob)
    alice = lab.daemon("alice", *flags, "--key-out", lab.folder / "alice.key", **OLD)
    assert bob.wait() == 9
    until(lambda: '"commit"' in lab.log.read_text()[-3000:], "Eve to hear the last message")
    rotating = (lab.folder / "alice.key").read_text().strip()
    assert alice.stop() == eve.stop() == 0
    shutil.copy(lab.log, FILES / "eve.jsonl")
    for role in ("alice", "bob"):
        run("keys", "take", "--count", 3, "--state-dir", lab.folder / role)
        shutil.copytree(lab.folder / role, FILES / role)
    return {"rotating_key": rotating}


def stored(folder):
    """What the release reads from the files that it wrote."""
    alice, bob, eve = (folder / f"{role}.npz" for role in ("alice", "bob", "eve"))
    # Two antenna pairs and a learnt model bring in the search, parts and fragments.
    run("simulate", "--soundings", 160, "--antennas", "2x1", "--seed", 1, "--out", folder)
    run("distill", alice, bob, "--eve", eve, "--antenna", "all", "--out", FILES / "distilled")
    run("simulate", "--soundings", 130, "--seed", 1, "--out", folder)
    keys, status, reports = {}, {}, {}
    for role in ("alice", "bob"):
        listed, exported = (
            run("keys", action, "--state-dir", folder / role) for action in ("list", "export")
        )
        keys[role] = [labels | key for labels, key in zip(listed, exported, strict=True)]
        (status[role],) = run("status", "--state-dir", folder / role)
    for name in ("eve.jsonl", "distilled"):
        (reports[name],) = run("report", FILES / name, "--out", folder / "report.html")
        del reports[name]["out"]
    with np.load(eve) as file:
        seeded = [[value.real, value.imag] for value in file["csi"][::43, ::17].ravel()]
    return {"keys": keys, "status": status, "reports": reports, "seeded": seeded}


def save(promises):
    """As JSON, with a promise or a key on each line."""

    def text(value):
        if isinstance(value, list):
            return "[\n" + ",\n".join(map(json.dumps, value)) + "]"
        if isinstance(value, dict):
            return "{" + ",\n".join(f'"{name}": {text(item)}' for name, item in value.items()) + "}"
        return json.dumps(value)

    (FILES / "promises.json").write_text(text(promises) + "\n")


def main():
    FILES.mkdir()
    promises = json.loads(subprocess.check_output([sys.executable, surface.__file__], **OLD))
    subprocess.run([sys.executable, radio.__file__, FILES / "radio.npz"], check=True, **OLD)
    with new_lab() as lab:
        promises |= states(lab) | stored(lab.folder)
    save(promises)
    with new_lab() as lab:
        promises["offline"] = sorted(tours.offline(lab.folder, RELEASE, run))
    for role in ("alice", "bob"):
        with new_lab() as lab:
            promises[f"live {role}"] = sorted(tours.live(lab, RELEASE, role, OLD, OLD, run))
    promises["demo"] = sorted(tours.demo(OLD))
    save(promises)


if __name__ == "__main__":
    main()
