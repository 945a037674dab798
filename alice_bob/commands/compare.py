"""`fadekey compare`: the field's methods side by side, on one pair of recordings."""

import argparse
import logging
import runpy
from pathlib import Path

from alice_bob.common.output import emit
from alice_bob.common.tables import make_folder, write_csv
from alice_bob.compare import bench, nist
from alice_bob.errors import InputError
from alice_bob.keying import add_keying_arguments
from alice_bob.recordings import Recording, add_read_arguments, read_eve, read_options, read_pair

log = logging.getLogger(__name__)


def add_method_arguments(parser: argparse.ArgumentParser, default: str) -> None:
    parser.add_argument(
        "--method",
        action="append",
        metavar="NAME[:P=V,...]",
        help=f"{', '.join(bench.METHODS)} or all, with any parameters; may be repeated (default: {default})",
    )
    parser.add_argument(
        "--quantizer",
        action="append",
        default=[],
        metavar="[NAME=]FILE.py:FUNCTION",
        help="run this Python file, and add its function as a method; may be repeated",
    )
    parser.add_argument(
        "--tune",
        action="store_true",
        help="search for each baseline's best decorrelation and parameters, but for those that --method sets",
    )


def _load(text: str) -> tuple[str, bench.Function]:
    where, _, function = text.rpartition(":")
    name, _, path = ("", "", where) if Path(where).is_file() else where.rpartition("=")
    if not Path(path).is_file():
        raise InputError(
            f"--quantizer takes [NAME=]FILE.py:FUNCTION, and {path or text!r} is not a file and a name."
        )
    try:
        found = runpy.run_path(path)
    except Exception as error:
        raise InputError(f"{path} failed with {type(error).__name__}: {error}.") from None
    if not callable(found.get(function)):
        raise InputError(f"{path} has no function {function!r}.")
    return name or function, found[function]


def methods_from(args: argparse.Namespace, default: str) -> dict[str, bench.Method]:
    texts = [
        name for text in args.method or [default] for name in (bench.METHODS if text == "all" else [text])
    ]
    return bench.choose(texts, [_load(text) for text in args.quantizer], vars(args))


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("alice", metavar="ALICE", help="Alice's recording, or a file with both sides")
    add("bob", metavar="BOB", nargs="?", help="Bob's recording")
    add("--eve", metavar="FILE", help="Eve's recording: measure her agreement, and charge what she knows")
    add("--out", type=Path, required=True, metavar="DIR", help="folder for compare.csv, .tex and .png")
    add("--sounding-hz", type=float, metavar="X", help="soundings a second (default: from Alice's times)")
    add_method_arguments(parser, "all")
    add_keying_arguments(parser)
    add_read_arguments(parser, eve=True)


def _sounding_hz(alice: Recording, pairs: int) -> float | None:
    if alice.time is None or alice.time[-1] <= alice.time[0]:
        return None
    return float((len(alice.time) - 1) / (alice.time[-1] - alice.time[0]) * pairs / len(alice.time))


def run(args: argparse.Namespace) -> None:
    from alice_bob.compare import output  # Matplotlib would slow `--help`

    if args.sounding_hz is not None and not 0 < args.sounding_hz <= 1e9:
        raise InputError("--sounding-hz must be above 0 and at most 1,000,000,000.")
    settings, methods, options = (
        bench.shared_settings(vars(args)),
        methods_from(args, "all"),
        read_options(args),
    )
    alice, bob = read_pair(args.alice, args.bob, options)
    eve = read_eve(args, alice) if args.eve else None
    make_folder(args.out)
    if not nist.installed():
        log.warning("%s", nist.ABSENT)
    table = []
    both_entropies = "all" in (args.method or ["all"])
    for result in bench.results(alice, bob, eve, methods, settings, args.tune, both_entropies):
        table.append(
            result.record(args.sounding_hz or _sounding_hz(alice, result.soundings)) | nist.record(result.raw)
        )
        emit(args.json, table[-1], None)
    flat = [
        {name: value for name, value in row.items() if name != "nist"}
        | {f"p_{name}": row["nist"].get(name) for name in nist.NAMES}
        for row in table
    ]
    write_csv(args.out / "compare.csv", flat)
    (args.out / "compare.tex").write_text(output.latex(table), encoding="utf-8")
    output.draw_comparison(table, args.out / "compare.png")
    if not args.json:
        tuned = [row for row in table if args.tune and row["parameters"] is not None]
        found = [f"{row['method']}: best with {row['parameters'] or 'its defaults'}." for row in tuned]
        reasons = [f"{row['method']}: no key, because {row['reason']}." for row in table if row["reason"]]
        wrote = f"Wrote compare.csv, .tex and .png in {args.out}, from {table[0]['soundings']:,} soundings."
        emit(False, {}, "\n".join([output.text(table), "", *found, *reasons, output.CAUTION, wrote]))
