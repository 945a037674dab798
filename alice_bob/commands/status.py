"""`fadekey status`: what a state directory holds, and what its daemon is doing."""

import argparse
from pathlib import Path
from typing import Any

from alice_bob.common.output import counts_text, emit
from alice_bob.daemon.status_file import read_status
from alice_bob.daemon.store import FILE_NAME, PEER_FULL, Store
from alice_bob.daemon.store_file import MIGRATING, daemon_running

# As `Source.counts` names them. Importing that would bring NumPy, which this command does without.
_RADIO_COUNTS = ("late_bursts", "overflows", "clipped_frames", "forged_frames")
_NOT_REPORTING = (
    "the daemon has not reported its state lately: it is starting or stalled, or its disk is full"
)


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
    running = daemon_running(directory)
    live = read_status(directory) if running else {}
    if live.get("state") == MIGRATING:  # the store is locked until that ends
        return {**live, "running": True}
    if running and not live:
        live = {"trouble": _NOT_REPORTING}
    with Store(directory) as store:
        counts, worst_case = store.counts(), store.worst_case_count()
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
            "why_withheld": store.why_withheld(),
            "keys_by_source": store.sources(),
        }


def _text(record: dict[str, Any]) -> str:
    title = f"{record['role'].title()} on link {record['link']}: {'running' if record['running'] else 'not running'}"
    if record.get("state") == MIGRATING:
        return f"{title}\n  {record['progress']}"
    sources = f" ({counts_text(record['keys_by_source'])}; {record['keys_hybrid']:,} hybrid)" * bool(
        record["keys"]
    )
    lines = [
        title,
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
        lines.append(f"  {record['why_withheld']}")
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
    lines += [f"  {record['trouble']}"] if record.get("trouble") else []
    return "\n".join(lines)
