"""Final key per sounding, after every deduction: python -m benchmarks.rates [JOB ...] [RECORDINGS]

RECORDINGS is a folder of folders, each with an alice.* and a bob.* recording.
"""

import argparse
from pathlib import Path

import numpy as np

from alice_bob import distill
from alice_bob.distillation import distill_recordings
from alice_bob.recordings import read_pair
from proto.settings import Settings
from sim_radio import Channel, capacity_bits, simulate
from tests import channels, walks

PUBLISHED = {"model": "paper", "eve_correlation": 0, "entropy": "estimate"}
ARRAYS = {
    "1x1": {},
    "2x2": {"antennas": (2, 2)},
    "3x2, each chain with its own gain and phase": {
        "antennas": (3, 2),
        "gain_mismatch_db": 3,
        "phase_offset": "constant",
    },
    "4x4": {"antennas": (4, 4)},
    "2x2 correlated at 0.95": {"antennas": (2, 2), "antenna_correlation": 0.95},
    "4x4 correlated at 0.95": {"antennas": (4, 4), "antenna_correlation": 0.95},
    "242 tones": {"bandwidth_mhz": 80},
    "996 tones": {"bandwidth_mhz": 80, "grid": "ax"},
    "1,992 tones": {"bandwidth_mhz": 160, "grid": "ax"},
    "TDL-A on 242 tones": {"bandwidth_mhz": 80, "profile": "tdl-a"},
    "TGn B on 242 tones": {"bandwidth_mhz": 80, "profile": "tgn-b"},
}


def cell(channel, count, **keying):
    soundings = simulate(channel, count, seed=1)
    result = distill(soundings.alice, soundings.bob, antenna="all", **keying)
    rate, summary = result.key_bits / count, result.summary
    trips = summary["round_trips"] / summary["blocks"]
    return f"{rate:.1f} ({rate / capacity_bits(channel):.1%}), {trips:.1f} trips, {summary['blocks_failed']} failed"


def reference():
    """Reference channel, published model, Eve independent, under the estimate: 0, 10, 20 and 30 dB"""
    for block, count in ((30, 6000), (300, 12_000), (3000, 30_000)):
        cells = (cell(Channel(snr_db=snr), count, block=block, **PUBLISHED) for snr in (0, 10, 20, 30))
        print(block, *cells, sep=" | ")
    turning = Channel(phase_offset="per-sounding")
    print("New phase each sounding:", cell(turning, 12_000, block=300, **PUBLISHED))


def learnt():
    """At 20 dB: the reference channel with default flags, and others with --block 300 under the estimate"""
    print("reference:", cell(Channel(), 30_000))
    for spread_ns, decay_ns in ((800, 400), (800, 50), (200, 200), (1600, 800), (3000, 2000)):
        channel = Channel(delay_spread_s=spread_ns * 1e-9, decay_s=decay_ns * 1e-9)
        print(
            f"spread {spread_ns} ns, decay {decay_ns} ns:",
            cell(channel, 20_000, block=300, entropy="estimate"),
        )


def antennas():
    """Antennas and wide bands, default flags, 6,000 soundings at 20 dB"""
    for name, flags in ARRAYS.items():
        print(name, cell(Channel(**flags), 6000), flush=True)


def walking():
    """Walks of 2,500 soundings, default flags: bits per sounding and share of the bound, then with cheap radios"""
    for make in walks.WALKS:
        rng = np.random.default_rng(7)
        case = make(rng, 2500)
        keys = [walks.distilled(each).key_bits for each in (case, walks.with_cheap_radios(rng, case))]
        print(
            make.__name__, *(f"{bits / 2500:.1f} ({bits / case.bound_bits:.0%})" for bits in keys), sep=" | "
        )


def hard():
    """Hard channels, 6,000 soundings: key as a share of the bound, with default flags and under the estimate"""
    for make in channels.SUITE:
        case = make(np.random.default_rng(7), 6000)
        results = [distill(case.alice, case.bob, eve=case.eve)]
        if results[0].summary["entropy_method"] == "worst-case" or "--entropy" in results[0].reason:
            results.append(distill(case.alice, case.bob, eve=case.eve, entropy="estimate"))
        keys = [result.key_bits for result in results]
        shares = (f"{bits / case.bound_bits:.0%}" if case.bound_bits else f"{bits} bits" for bits in keys)
        print(make.__name__, *shares, sep=" | ", flush=True)


def measured(folder):
    for first in sorted(folder.glob("*/alice.*")):
        result = distill_recordings(*read_pair(first, first.with_stem("bob")), None, Settings())
        print(
            first.parent.name,
            f"{result.soundings} soundings",
            f"{result.key_bits} bits",
            result.reason,
            sep=" | ",
        )


JOBS = {"reference": reference, "learnt": learnt, "antennas": antennas, "walks": walking, "hard": hard}


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("jobs", nargs="*", metavar="JOB", help=f"{', '.join(JOBS)} or RECORDINGS")
    for job in parser.parse_args().jobs or JOBS:
        if job in JOBS:
            print(JOBS[job].__doc__, flush=True)
            JOBS[job]()
        elif Path(job).is_dir():
            measured(Path(job))
        else:
            parser.error(f"{job} is neither a job nor a folder")


if __name__ == "__main__":
    main()
