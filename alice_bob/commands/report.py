"""`fadekey report`: one HTML page from Eve's log or a `distill` run."""

import argparse
import logging
from pathlib import Path

from alice_bob.common.output import emit, printable
from alice_bob.common.summary import LINES
from alice_bob.errors import InputError
from alice_bob.recordings import add_read_arguments, read_eve
from alice_bob.report.digest import read_digest
from alice_bob.report.outcome import read_outcome
from alice_bob.report.page import render

log = logging.getLogger(__name__)


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("input", type=Path, metavar="INPUT", help="Eve's log, or the --out directory of `distill`")
    add(
        "--out",
        type=Path,
        default=Path("report.html"),
        metavar="FILE",
        help="the page (default: report.html)",
    )
    add("--eve", metavar="FILE", help="Eve's recording, to draw her channel beside Alice's and Bob's")
    add_read_arguments(parser, eve=True)


def run(args: argparse.Namespace) -> None:
    traffic, outcome, precious = args.input, None, [args.input, *([Path(args.eve)] if args.eve else [])]
    if args.input.is_dir():
        traffic, summary = args.input / "traffic.jsonl", args.input / "summary.json"
        if not traffic.is_file():
            raise InputError(f"{args.input} holds no traffic.jsonl, so it is not the --out of `distill`.")
        if (outcome := read_outcome(summary)) is None:
            log.warning("%s cannot be read, so the page shows the traffic alone", printable(str(summary)))
        precious += [traffic, summary, args.input / "alice.key", args.input / "bob.key"]
    if args.out.exists() and any(path.exists() and path.samefile(args.out) for path in precious):
        raise InputError(f"--out would overwrite {args.out}, which is part of the input.")
    eve = read_eve(args) if args.eve else None
    digest = read_digest(traffic)
    page = render(digest, outcome, eve)
    try:
        args.out.write_text(page, encoding="utf-8")
    except OSError as error:
        raise InputError(f"{args.out} cannot be written: {error.strerror}.") from None
    links = [
        {
            "link": link.name,
            "runs": link.runs,
            "soundings": link.rates.total.soundings,
            "key_bits": link.rates.total.key_bits,
            "disclosed_bits": link.wiretap.disclosed_bits,
            "estimated_capacity_bits": link.rates.total.capacity,
            "entropy_method": link.entropy_method,
            "ledger": {name: link.ledger[name] for name in LINES},
        }
        for link in digest.links.values()
    ]
    record = {
        "event": "report",
        "out": str(args.out),
        "messages": digest.messages,
        "damaged_lines": digest.damaged_lines,
        "links": links,
    }
    emit(args.json, record, f"Wrote {args.out} from {digest.messages:,} messages.")
