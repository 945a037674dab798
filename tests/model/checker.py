"""Builds custody.pml with spin, and searches it."""

import os
import re
import shutil
import subprocess
from pathlib import Path
from typing import NamedTuple

MODEL = Path(__file__).with_name("custody.pml")

NO_DISASTER, ONE_SNAPSHOT, TWO_SNAPSHOTS, SECOND_HOLDER = range(4)  # as the model numbers them

# What each fault leads to, under the least bounds that show it: batches, keys in a full store, and the disaster.
_BY_BOUNDS = {
    (2, 1, NO_DISASTER): {
        "NO_REKEY": {"run_outlives_its_key"},
        "NO_SETTLE": {"peer_lacks_the_key", "parted_without_cause"},
        "NO_PENDING_AUTH": {"locked_out"},
        "CONFIRM_BEFORE_WRITE": {"peer_lacks_the_key", "parted_without_cause", "locked_out"},
        "PEERS_ROOM_IGNORED": {"store_overfull"},
        "TAKES_UNTOLD": {"keys_flow"},
    },
    (1, 1, ONE_SNAPSHOT): {
        "HEADS_IGNORED": {"peer_lacks_the_key", "fresh_key_may_expire", "keys_flow"},
        "COUNTS_IGNORED": {"handed_out_twice", "keys_flow"},
        "UNMATCHED_FILL_THE_STORE": {"keys_flow"},
    },
    (2, 2, TWO_SNAPSHOTS): {"SHARED_KEYS_STAY": {"handed_out_twice"}},
    (1, 1, SECOND_HOLDER): {
        "COPY_NOT_WITHHELD": {"handed_out_twice"},
        "COPY_NOT_PARTED": {"handed_out_twice"},
    },
}
BOUNDS = {fault: bounds for bounds, found in _BY_BOUNDS.items() for fault in found}
EXPECTED = {fault: rules for found in _BY_BOUNDS.values() for fault, rules in found.items()}


class Search(NamedTuple):
    violated: set[str]
    states: int


def faults():
    """The model's number for each fault that can be planted."""
    listed = MODEL.read_text().split("can be planted. */")[1].split("\n\n")[0]
    return {name: int(number) for name, number in re.findall(r"#define (\w+) (\d+)", listed)}


def build(folder, optimization="-O0"):
    shutil.copy(MODEL, folder)
    for command in (
        ["spin", "-a", MODEL.name],
        ["gcc", optimization, "-w", "-DNOREDUCE", "-DNOFAIR", "-o", "pan", "pan.c"],
    ):
        done = subprocess.run(command, cwd=folder, capture_output=True, text=True)
        assert done.returncode == 0, done.stdout + done.stderr
    return folder / "pan"


def search(verifier, batches, capacity, disaster, fault=None, first_only=False):
    """Every state within the bounds. A history ends at its first violation, and the search goes on with the others."""
    settings = {"MOST_BATCHES": batches, "CAPACITY": capacity, "DISASTER": disaster}
    settings["FAULT"] = faults()[fault] if fault else 0
    env = os.environ | {name: str(value) for name, value in settings.items()}
    command = [
        verifier,
        "-a",
        f"-c{int(first_only)}",
        "-n",
        "-m200000",
        "-w24" if batches > 1 and disaster else "-w20",
    ]
    output = subprocess.run(
        command, cwd=verifier.parent, env=env, capture_output=True, text=True, check=True
    ).stdout
    assert "too small" not in output and (first_only or "not completed" not in output), output
    errors = re.findall(r"^pan:\d+: (.*) \(at depth", output, re.MULTILINE)
    violated = {
        re.sub(r"^assertion violated|\W", "", error.replace("acceptance cycle", "keys_flow"))
        for error in errors
    }
    assert bool(violated) == ("errors: 0" not in output), output
    return Search(violated, int(float(re.search(r"(\S+) states, stored", output)[1])))


def plant(verifier, fault, first_only=False):
    """What a fault violates, within the least bounds that show it."""
    return search(verifier, *BOUNDS[fault], fault, first_only).violated
