"""A block's ledger and a run's totals, for programs and for people. Every figure is public."""

from __future__ import annotations

from collections import Counter
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

from proto.features.normalization import MEANINGS

if TYPE_CHECKING:  # they load SciPy and Numba, which `demo` does not need in its own process
    from proto.secrecy.ledger import Ledger
    from proto.session.events import BlockDone, Calibrated
    from proto.wire.messages import EntropyMethod

LINES = {
    "entropy": "entropy of Alice's symbols",
    "eve": "known to Eve from her own soundings",
    "shortfall": "not fresh, given the other rows",
    "syndromes": "disclosed in syndromes",
    "requests": "disclosed in Bob's requests",
    "notes": "disclosed in Alice's notes",
    "tags": "disclosed in confirmation tags",
    "margin": "security margin",
    "unused": "rounded off or dropped",
    "key": "key",
}
SHORT_METHODS = {"worst-case": "the worst case", "estimate": "an estimate"}
METHODS = {
    "worst-case": "The length is the worst case that the measured correlation between rows allows.",
    "estimate": "The length is an estimate, by the best of several predictors, and not a lower bound.",
}


def with_eves_recording(lines: Mapping[str, int], recording_bits: int) -> dict[str, int]:
    """On the wire, what Eve's recording tells is part of the shortfall. This books it with her soundings instead."""
    moved = min(recording_bits, lines["shortfall"])
    return {**lines, "eve": lines["eve"] + moved, "shortfall": lines["shortfall"] - moved}


def ledger_lines(ledger: Ledger, key_bits: int) -> dict[str, int]:
    """Whole bits under the names of `LINES`: the entropy less all the others is the key."""
    entropy = round(ledger.entropy)
    spent = {
        "eve": round(ledger.eve),
        "shortfall": ledger.shortfall,
        **ledger.disclosed,
        "margin": round(ledger.margin),
    }
    lines = {"entropy": entropy, **spent, "unused": entropy - sum(spent.values()) - key_bits, "key": key_bits}
    return {name: lines[name] for name in LINES}


def ledger_text(lines: dict[str, int]) -> str:
    rows = []
    for name, meaning in LINES.items():
        bits = lines.get(name, 0)
        sign = " " if name == "entropy" else "=" if name == "key" else "+" if bits < 0 else "-"
        rows.append(
            f"  {sign} {abs(bits):>10,}  {'overdrawn, in blocks that gave no key' if bits < 0 else meaning}"
        )
    return "\n".join(rows)


def block_record(block: BlockDone) -> dict[str, Any]:
    ledger = block.ledger
    return {
        "event": "block",
        "soundings": block.soundings,
        "key_bits": block.key_bits,
        "disclosed_bits": ledger.disclosed_bits if ledger else 0,
        "round_trips": block.round_trips,
        "failed": block.failed,
        "reason": block.reason,
        "entropy_method": block.entropy_method,
        "diversity": block.diversity,
        "alpha": ledger.alpha if ledger else None,
        "ledger": ledger_lines(ledger, block.key_bits) if ledger else None,
    }


def block_text(block: BlockDone) -> str:
    outcome = f"no key: {block.reason}"
    if block.key_bits:
        outcome = f"{block.key_bits:,} key bits, by {SHORT_METHODS[block.entropy_method]}"
    return f"block of {block.soundings} soundings: {outcome}"


def model_text(model: Calibrated) -> str:
    meaning = next(text for name, text in MEANINGS.items() if name == model.form)
    parts = [f"{'published' if model.published else 'learnt'} model: {model.modes} real modes of {meaning}"]
    if model.parts > 1:
        parts.append(f"in {model.parts} parts, by antenna and delay")
    if model.stride > 1:
        parts.append(f"a row for every {model.stride} soundings")
    if model.lags:
        parts.append(f"less what the last {model.lags} rows predict")
    if model.spectral:
        parts.append("keyed by frequency")
    parts.append(f"paired by {model.pairing}" + (f" with offset {model.offset}" if model.offset else ""))
    return "; ".join(parts)


def eve_text(record: dict[str, Any]) -> str:
    text = f"Eve logged {record['messages']:,} messages, which disclose {record['disclosed_bits']:,} bits."
    if record["blocks_attacked"]:
        text += (
            f"\nHer decoder recovered {record['blocks_recovered']} of {record['blocks_attacked']} blocks, "
            f"with about {record['symbol_error_rate']:.0%} of the symbols wrong."
        )
    return text


@dataclass
class Totals:
    blocks: int = 0  # offered for reconciliation
    blocks_failed: int = 0
    blocks_skipped: int = 0  # never offered: still, repeated or too predictable
    key_bits: int = 0
    disclosed_bits: int = 0
    round_trips: int = 0
    ledger: Counter[str] = field(default_factory=Counter)
    entropy_method: EntropyMethod = "estimate"  # "worst-case" only if all blocks that gave key were

    def add(self, block: BlockDone) -> None:
        # Until there is key, it is the method of the latest block that was offered.
        if (block.ledger and not self.key_bits) or (block.key_bits and block.entropy_method == "estimate"):
            self.entropy_method = block.entropy_method
        self.key_bits += block.key_bits
        self.blocks_failed += block.failed
        if block.ledger is None:
            self.blocks_skipped += 1
            return
        self.blocks += 1
        self.round_trips += block.round_trips
        self.disclosed_bits += block.ledger.disclosed_bits
        self.ledger.update(ledger_lines(block.ledger, block.key_bits))

    def record(self) -> dict[str, Any]:
        return {**vars(self), "ledger": {name: self.ledger[name] for name in LINES}}
