"""`fadekey distill`: a key from two recordings, without a broker."""

import argparse
import contextlib
import json
import logging
from pathlib import Path
from typing import Any

from alice_bob.common import summary
from alice_bob.common.files import write_secret
from alice_bob.common.output import counts_text, emit
from alice_bob.distillation import distill_recordings
from alice_bob.errors import InputError, NoKeyError
from alice_bob.keying import add_keying_arguments, settings_from
from alice_bob.recordings import add_read_arguments, read_eve, read_options, read_pair
from proto.session.events import BlockDone, Calibrated, Notice, Output

log = logging.getLogger(__name__)


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("alice", metavar="ALICE", help="Alice's recording, or a file with both sides")
    parser.add_argument("bob", metavar="BOB", nargs="?", help="Bob's recording")
    parser.add_argument(
        "--eve", metavar="FILE", help="Eve's recording: run her attack, and charge what it tells her"
    )
    parser.add_argument(
        "--out", type=Path, metavar="DIR", help="write alice.key, bob.key, and what `fadekey report` needs"
    )
    add_keying_arguments(parser)
    add_read_arguments(parser, eve=True)


def run(args: argparse.Namespace) -> None:
    settings, options = settings_from(vars(args)), read_options(args)
    alice, bob = read_pair(args.alice, args.bob, options)
    eve = read_eve(args, alice) if args.eve else None
    recordings = {name: r for name, r in (("alice", alice), ("bob", bob), ("eve", eve)) if r}
    skipped = {name: dict(r.skipped) for name, r in recordings.items() if r.skipped}
    for name, recording in recordings.items():
        if recording.skipped:
            log.info("skipped in %s's recording: %s", name.title(), counts_text(recording.skipped))
        for note in recording.notes:
            log.info("%s's recording: %s", name.title(), note)

    def watch(output: Output) -> None:
        if isinstance(output, Notice):
            log.info("%s", output.text)
        elif isinstance(output, Calibrated):
            emit(args.json, {"event": "model", **vars(output)}, summary.model_text(output))
        elif isinstance(output, BlockDone):
            emit(args.json, summary.block_record(output), summary.block_text(output))

    with contextlib.ExitStack() as stack:
        traffic = None
        if args.out is not None:
            try:
                args.out.mkdir(mode=0o700, parents=True, exist_ok=True)
                traffic = stack.enter_context((args.out / "traffic.jsonl").open("w"))
            except OSError as error:
                raise InputError(f"{args.out} cannot be the output directory: {error.strerror}.") from None
        result = distill_recordings(alice, bob, eve, settings, watch, traffic)
    record = {"event": "summary", **result.summary, "skipped": skipped}
    if args.out is not None:
        write_secret(args.out / "alice.key", result.alice_key)
        write_secret(args.out / "bob.key", result.bob_key)
        (args.out / "summary.json").write_text(json.dumps({"version": 1, **record}) + "\n")
    if "after_charging" in record.get("eve", ()):
        log.warning(
            "Eve's recording tells her more than a correlation of %g would, so its %s bits are charged",
            settings.eve_correlation,
            f"{record['eve']['known_bits']:,}",
        )
    emit(args.json, record, _text(record))
    if not result.key_bits:
        raise NoKeyError(f"No key was made, because {result.reason}.")


def _text(record: dict[str, Any]) -> str:
    eve, lines = record.get("eve"), []
    if record["blocks"]:
        ledger = summary.with_eves_recording(record["ledger"], eve["charged_bits"] if eve else 0)
        lines += ["", summary.ledger_text(ledger), "", summary.METHODS[record["entropy_method"]]]
    if eve:
        lines.append(f"Eve, taken to correlate by {eve['assumed_correlation']:g}: {_attack_text(eve)}")
        if "after_charging" in eve:
            lines.append(
                f"Eve, charged the {eve['known_bits']:,} bits that she knows: {_attack_text(eve['after_charging'])}"
            )
    lines.append(
        f"{record['key_bits']:,} key bits from {record['soundings']:,} soundings "
        f"({record['bits_per_sounding']:.2f} each, with {record['calibration_soundings']:,} spent on calibration); "
        f"{record['blocks']} blocks reconciled, {record['blocks_failed']} failed, {record['blocks_skipped']} skipped"
    )
    return "\n".join(lines)


def _attack_text(eve: dict[str, Any]) -> str:
    measured = eve["measured_correlation"]
    text = "" if measured is None else f"measured correlation {measured:.2f}; "
    if not eve["blocks_attacked"]:
        return f"{text}no attack, because {eve['obstacle']}"
    text += (
        f"recovered {eve['blocks_recovered']} of {eve['blocks_attacked']} blocks; "
        f"{eve['symbol_error_rate']:.1%} of symbols wrong"
    )
    return text if eve["key_error_rate"] is None else f"{text}; {eve['key_error_rate']:.1%} of key bits wrong"
