"""`fadekey status`: what a state directory holds, and what its daemon is doing."""

import argparse
import contextlib
import json
from pathlib import Path
from typing import Any

from alice_bob.common.output import counts_text, emit
from alice_bob.daemon.store import FILE_NAME, PEER_FULL, STATUS_NAME, WITHHELD, Store

# As `Source.counts` names them. Importing that would bring NumPy, which this command does without.
_RADIO_COUNTS = ("late_bursts", "overflows", "clipped_frames", "forged_frames")


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--state-dir",
        type=Path,
        required=True,
        metavar="DIR",
        help="one link's, or a gateway's with one a link",
    )


def run(args: argparse.Namespace) -> None:
    top: Path = args.state_dir
    found = [] if (top / FILE_NAME).exists() else sorted(path.parent for path in top.glob(f"*/{FILE_NAME}"))
    for directory in found or [top]:
        record = _status(directory)
        emit(args.json, record, _text(record))


def _status(directory: Path) -> dict[str, Any]:
    with Store(directory) as store:
        counts, running, live = store.counts(), store.daemon_running(), {}
        if running:
            with contextlib.suppress(OSError, ValueError):  # not written yet
                live = json.loads((directory / STATUS_NAME).read_text())
        worst_case = store.worst_case_count()
        return {
            **live,
            "link": store.link,
            "role": store.role,
            "running": running,
            "keys": counts.held,
            "keys_hybrid": counts.hybrid,
            "keys_worst_case": worst_case,
            "entropy_method": "worst-case" if 0 < counts.held == worst_case else "estimate",
            "keys_made": counts.made,
            "keys_taken": counts.made - counts.held - counts.unmatched,
            "keys_unmatched": counts.unmatched,
            "keys_unfetched": store.unfetched(),
            "keys_withheld": counts.withheld,
            "keys_by_source": store.sources(),
        }


def _text(record: dict[str, Any]) -> str:
    sources = f" ({counts_text(record['keys_by_source'])}; {record['keys_hybrid']:,} hybrid)" * bool(
        record["keys"]
    )
    lines = [
        f"{record['role'].title()} on link {record['link']}: {'running' if record['running'] else 'not running'}",
        f"  {record['keys']:,} keys in store{sources}; {record['keys_made']:,} made, {record['keys_taken']:,} taken",
    ]
    if record["entropy_method"] == "worst-case":
        lines.append("  the entropy of all of them is a worst-case bound")
    elif count := record["keys"] - record["keys_worst_case"]:
        lines.append(f"  the entropy of {count:,} of them is an estimate, not a worst-case bound")
    if count := record["keys_unfetched"]:
        lines.append(f"  {count:,} of those in store have been taken on the peer's side")
    if count := record["keys_unmatched"]:
        lines.append(f"  {count:,} more are set aside, because the peer does not hold them")
    if record["keys_withheld"]:
        lines.append(f"  {WITHHELD}")
    if "state" in record:
        paused = "; paused, the store is full" if record["keys"] >= record["max_keys"] else ""
        lines += [
            f"  {record['state']}; broker {'reached' if record['broker_connected'] else 'not reached'}; "
            f"peer {'present' if record['peer_present'] else 'silent'}{paused}",
            f"  {record['bits_per_sounding']:.1f} bits per sounding, {record['bits_per_second']:.0f} a second; "
            f"{record['blocks']} blocks, {record['blocks_failed']} failed, {record['blocks_skipped']} skipped",
        ]
        if record.get("wire_version"):  # absent between runs, and from an older daemon's status
            layers = "hybrid" if record["hybrid"] else "radio-only"
            lines.append(f"  making {layers} keys, on wire version {record['wire_version']}")
        lines += [f"  {PEER_FULL}"] if record.get("peer_full") else []
        if radio := {name.replace("_", " "): record[name] for name in _RADIO_COUNTS if record.get(name)}:
            lines.append(f"  radio: {counts_text(radio)}")
        lines += [] if record.get("source_connected", True) else ["  waiting for the source of soundings"]
        lines += [f"  dropped messages: {counts_text(record['drops'])}"] if record["drops"] else []
        lines += [f"  {record['trouble']}"] if record["trouble"] else []
    return "\n".join(lines)
