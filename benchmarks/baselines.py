"""The tables of docs/comparing.md: python -m benchmarks.baselines FOLDER [--only METHOD ...] [--write]

FOLDER holds the measured recordings, as drone/{alice,bob}.npy and rssi-mobile/{alice,bob}.csv.
`--only fadekey paper` redoes just the rows that follow fadekey's ledger, and `--only edges` the last table.
"""

import argparse
import itertools
import re
import time
from pathlib import Path

import numpy as np

from alice_bob.compare import bench
from alice_bob.compare.quantizers import PUBLISHED
from alice_bob.recordings import from_array, read_pair
from sim_radio import Channel, capacity_bits, simulate
from tests import channels

PAGE = Path(__file__).parents[1] / "docs" / "comparing.md"
# Without a recording of Eve the baselines pay nothing for her, so fadekey is told to do the same. Their entropy
# is an estimate, and so is its own here.
KEYING = {"eve_correlation": 0.0, "entropy": "estimate"}
PAPERS = [
    f"paper:block={block},levels={levels},rate={rate}"
    for block, levels, rate in itertools.product((300, 3000), (2, 4), (0.3, 0.5, 0.7))
]


def recordings(folder):
    """Each table's name, with a function that gives its recordings and the values that the baselines get."""

    def gaussian():
        level, *noise = np.random.default_rng(1).standard_normal((3, 20_000))
        return [from_array(level + 0.1 * each) for each in noise], "auto"

    def reference():
        heard = simulate(Channel(), 3000, seed=1)
        return [from_array(side, tones=heard.tones) for side in (heard.alice, heard.bob)], "complex"

    def measured(name, suffix):
        return lambda: (read_pair(*(folder / name / f"{side}.{suffix}" for side in ("alice", "bob"))), "auto")

    return {
        "gaussian": gaussian,
        "reference": reference,
        "drone": measured("drone", "npy"),
        "rssi-mobile": measured("rssi-mobile", "csv"),
    }


def run(pair, texts, features="auto", tune=False):
    keying = KEYING | {"features": features}
    methods = bench.choose(texts, [], keying)
    return list(bench.results(*pair, None, methods, bench.shared_settings(keying), tune))


def per_sounding(result, bits):
    return "–" if bits is None else f"{bits / result.soundings:.2f}"


def row(pair, features, method):
    if method in PUBLISHED:
        (default,), (best,) = (run(pair, [method], features, tune) for tune in (False, True))
        parameters = best.parameters
    else:
        results = run(pair, [method, *(PAPERS if method == "paper" else [])])
        default, best = results[0], max(results, key=lambda result: result.secret_bits)
        parameters = best.method.partition(":")[2]
    untold = 0 if best.list_leak_bits is None else best.side_bits
    figures = (best.entropy_bits, best.list_leak_bits, best.disclosed_bits - untold)
    return [
        f"`{method}`",
        ", ".join(f"`{each}`" for each in parameters.split(",") if each) or "–",
        per_sounding(best, len(best.raw)),
        "–" if best.kdr is None else f"{best.kdr:.1%}",
        *(per_sounding(best, bits) for bits in figures),
        f"**{per_sounding(best, best.secret_bits)}**",
        per_sounding(best, best.worst_case_bits),
        per_sounding(default, default.secret_bits),
    ]


def edges(count=1000):
    """Channels that fool forecasts of bits, and the most that a tuned multi-bit baseline keeps of each."""

    def doppler(snr_db):
        channel = Channel(doppler_hz=0.5, snr_db=snr_db, timing_offset_s=20e-9, phase_offset="per-sounding")
        heard = simulate(channel, count, seed=1)
        return channels.Case(heard.alice, heard.bob, count * capacity_bits(channel))

    cases = {
        "Doppler with timing errors, 40 dB": lambda rng: doppler(40),
        "Doppler with timing errors, 60 dB": lambda rng: doppler(60),
        "A rail of four wavelengths": lambda rng: channels.along_a_rail(rng, count),
        "A box of one wavelength": lambda rng: channels.within_a_box(rng, count),
        "Steady motion among 64 paths": lambda rng: channels.steady_motion(rng, count),
        "Steady motion among 128 paths that change every 200 soundings": lambda rng: channels.short_legs(
            rng, count
        ),
    }
    for name, make in cases.items():
        case = make(np.random.default_rng(1))
        results = run([from_array(case.alice), from_array(case.bob)], ["asbg", "klt-gray"], tune=True)
        best = max(results, key=lambda result: result.secret_bits)
        yield [
            name,
            *(per_sounding(best, bits) for bits in (case.bound_bits, best.ceiling_bits, best.secret_bits)),
        ]


def put(table, cells, write):
    """Print a row, and perhaps put it in place of the one that starts alike after the page's mark for `table`."""
    line = f"| {' | '.join(cells)} |"
    print(f"{table:12} {line}", flush=True)
    if write:
        head, mark, rest = PAGE.read_text(encoding="utf-8").partition(f"<!-- {table} -->")
        rest, found = re.subn(rf"(?m)^\| {re.escape(cells[0])} \|.*$", lambda _: line, rest, count=1)
        if not found:
            raise SystemExit(f"{PAGE.name} has no row {cells[0]} in a table marked {table}.")
        PAGE.write_text(head + mark + rest, encoding="utf-8")


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    everything = [*bench.METHODS, "edges"]
    parser.add_argument("--only", nargs="+", choices=everything, default=everything)
    parser.add_argument("--write", action="store_true", help=f"put the rows into {PAGE.name}")
    args = parser.parse_args()
    loaded = {table: load() for table, load in recordings(args.folder).items()}
    for (table, (pair, features)), method in itertools.product(loaded.items(), bench.METHODS):
        if method in args.only:
            put(table, row(pair, features, method), args.write)
    for cells in edges() if "edges" in args.only else []:
        put("edges", cells, args.write)
    print(f"{time.process_time():.0f} CPU seconds")


if __name__ == "__main__":
    main()
