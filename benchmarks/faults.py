"""The long versions of the fault tests: python -m benchmarks.faults JOB"""

import argparse
import itertools
import os
import random
import sys
import tempfile
import time
from collections import Counter
from contextlib import closing, suppress
from pathlib import Path

import numpy as np
from threadpoolctl import threadpool_limits

from proto.wire import frames as wire
from tests import channels
from tests.boards import INTERVAL_US, esp32_line, mistreat
from tests.fuzzing import fuzz_conversation
from tests.harness import World, small_channel, stormy_schedule
from tests.mishaps import (
    ROLES,
    leave_unfetched,
    load_a_gateway_to_its_budget,
    overload_a_gateway,
    part_stores,
    step_clocks,
)
from tests.processes import Lab
from tests.relay import through_a_slow_path
from tests.storm import kill_at_random


def schedules(folder):
    case = small_channel()
    made = []
    for seed in range(1000):
        print(f"\rseed {seed}", end=" ", file=sys.stderr)
        made.append(stormy_schedule(folder / str(seed), seed, case))
    print(f"{len(made)} schedules passed; {sum(made)} keys were made under faults")


def kills(folder):
    """In real time, with default flags. A restarted daemon needs 7.8 s of air, for calibration and a block."""
    with closing(Lab(folder)) as lab:
        for victim, waits in kill_at_random(lab, 50, 1, "1", "--model", "learn").items():
            print(
                f"{victim}: {len(waits)} kills; next key after {np.median(waits):.1f} s, at most {max(waits):.1f} s"
            )


def stores(folder):
    """Real daemons, each side's state lost or restored."""
    for victim, mishap in itertools.product(ROLES, ("lost", "restored", "restored from long ago")):
        with closing(Lab(Path(tempfile.mkdtemp(dir=folder)))) as lab:
            print(
                f"{victim}'s state {mishap}: mended; set aside {part_stores(lab, victim, mishap)}", flush=True
            )


def unfetched(folder):
    with closing(Lab(folder)) as lab:
        leave_unfetched(lab)
    print("the full peer was named, and keys resumed once its unfetched ones expired")


def clocks(folder):
    """Real daemons with default flags, on pipes of 100 soundings a second that pair by time."""
    steps = list(itertools.product(ROLES, (3600, -3600)))
    with closing(Lab(folder)) as lab:
        for (role, step_s), wait in zip(steps, step_clocks(lab, steps), strict=True):
            print(f"{role}'s clock steps by {step_s} s: next key after {wait:.1f} s")


def budget(folder):
    """A gateway of two links in 1 GB of address space, and a peer that sends 16 MB or the largest model allowed."""
    for message in ("model", "maps"):
        with closing(Lab(Path(tempfile.mkdtemp(dir=folder)))) as lab:
            waits, peak = overload_a_gateway(lab, message, 10**9)
        print(
            f"{message}: refused {len(waits)} times, within {max(waits):.2f} s; peak memory {peak / 1e6:.0f} MB"
        )
    with closing(Lab(Path(tempfile.mkdtemp(dir=folder)))) as lab:
        print(
            f"the largest model: keyed; peak memory {load_a_gateway_to_its_budget(lab, 10**9) / 1e6:.0f} MB"
        )


def boards(folder):
    """ESP32 logs on pseudo-terminals at 100 soundings a second, with each way of numbering them."""
    mishaps = list(itertools.product(("unplug", "reset"), ("bob", "alice")))
    for counts in ("probes", "own", None):
        case = channels.cheap_radios(np.random.default_rng(0), 30_000)
        with closing(Lab(Path(tempfile.mkdtemp(dir=folder)))) as lab:
            waits = mistreat(lab, case, counts, mishaps)
        print(
            f"counter {counts}:",
            *(f"{what} {role} {wait:.1f} s;" for (what, role), wait in zip(mishaps, waits, strict=True)),
        )


def slow(folder):
    """Each daemon reaches Mosquitto through a relay of 64 kbit/s, and they stop at 20 keys."""
    case = channels.oversampled_doppler(np.random.default_rng(0), 12_000, doppler=0.012)
    for role in ("alice", "bob"):
        lines = (esp32_line(csi, seq, seq * INTERVAL_US) for seq, csi in enumerate(getattr(case, role)))
        (folder / f"{role}.csv").write_bytes(b"".join(lines))
    sources = {
        "the reference channel": lambda role: ["--model", "learn", "--keys", 20],
        "a slow ESP32 log": lambda role: ["--trace", folder / f"{role}.csv", "--keys", 20],
    }
    for name, flags_of in sources.items():
        with closing(Lab(Path(tempfile.mkdtemp(dir=folder)))) as lab:
            lab.radio(speed="1")
            since = time.monotonic()
            sent, distinct, warnings = through_a_slow_path(lab, 64_000, flags_of, patience_s=1200)
        print(
            f"{name}: {time.monotonic() - since:.0f} s; {sum(sent):,} bytes, {sum(sent) / sum(distinct):.2f} times the "
            f"distinct ones; the largest message {max(sent):,}; warnings: {warnings or 'none'}",
            flush=True,
        )


def fuzz(folder):
    """Ten minutes of changed messages through both state machines and Eve, and of changed bytes through the parser."""
    rng = np.random.default_rng(0)
    cases = [small_channel(1500), channels.cheap_radios(rng, 1500), channels.fading(rng, 800)]
    cases += [channels.correlated_in_time(rng, 1500), channels.doppler_hidden_by_phases(rng, 1500)]
    cases += [channels.antenna_pairs(rng, 600, (2, 1), 0.7), channels.steady_motion(rng, 400, 16)]
    with closing(World(folder / "sample")) as world:
        world.make(2)
    deadline, totals = time.monotonic() + 600, Counter()
    for seed in itertools.takewhile(lambda _: time.monotonic() < deadline, itertools.count()):
        with tempfile.TemporaryDirectory(dir=folder) as name:
            totals["messages"] += fuzz_conversation(Path(name), seed, cases[seed % len(cases)])
        chooser = random.Random(seed)
        for sender, frame in chooser.choices(world.sent, k=1000):
            at = chooser.randrange(min(len(frame), 400))
            with suppress(wire.Dropped):
                wire.Frame.split(
                    frame[:at] + chooser.randbytes(chooser.randrange(4)) + frame[at + chooser.randrange(4) :],
                    sender,
                ).message()
        totals.update(conversations=1, frames=1000)
    print(dict(totals), "with no uncaught exception")


def main():
    jobs = {
        job.__name__: job for job in (schedules, kills, stores, unfetched, clocks, budget, boards, slow, fuzz)
    }
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("job", choices=jobs)
    job = jobs[parser.parse_args().job]
    # The simulated crashes need no real disk, and go faster without one.
    place = "/dev/shm" if job is not kills and os.path.isdir("/dev/shm") else None
    with tempfile.TemporaryDirectory(dir=place) as name, threadpool_limits(1):
        job(Path(name))


if __name__ == "__main__":
    main()
