"""The findings on a pair, for programs and for people."""

import textwrap
from collections.abc import Iterator
from typing import Any

from alice_bob.common.summary import METHODS, ledger_text
from alice_bob.inspection.advice import advice
from alice_bob.inspection.pair import Findings
from alice_bob.inspection.statistics import SHARED, Statistics
from proto.features.normalization import MEANINGS

_PAIRED_BY = {"seq": "sequence number", "time": "time", "row": "row"}


def verdict(findings: Findings) -> dict[str, Any]:
    statistics, summary, paired = findings.statistics, findings.trial.summary, findings.paired
    record: dict[str, Any] = {
        **dict.fromkeys(("pairing", "reciprocity", "antenna_reciprocity", "modes", "predictability")),
        "examined_soundings": findings.examined,
        "capped": findings.examined < findings.pairs,
        "expected_key_bits": summary["key_bits"],
        **{
            name: summary[name]
            for name in ("bits_per_sounding", "calibration_soundings", "ledger", "reason", "entropy_method")
        },
        "advice": advice(findings),
    }
    if paired is not None:
        record["pairing"] = {
            "kind": paired.pairing.kind,
            "offset": paired.pairing.offset / 1e6 if paired.pairing.kind == "time" else paired.pairing.offset,
            "pairs": findings.pairs,
            "unpaired_alice": findings.soundings[0] - findings.pairs,
            "unpaired_bob": findings.soundings[1] - findings.pairs,
        }
    if statistics is not None:
        record["reciprocity"] = {"stored": statistics.stored, **statistics.forms}
        record["antenna_reciprocity"] = statistics.antennas.tolist()
        record["modes"] = {
            "form": statistics.form,
            "shared": int((statistics.modes > SHARED).sum()),
            "usable": findings.trial.keyed_modes,
        }
        record["predictability"] = {
            "next_correlation": float(statistics.memory[1]),
            "half_life_soundings": statistics.half_life,
            "quiet_share": statistics.quiet_share,
        }
    return record


def verdict_text(findings: Findings, record: dict[str, Any]) -> str:
    lines = []
    if pairing := record["pairing"]:
        offset = f"{pairing['offset']:,.6f} s" if pairing["kind"] == "time" else f"{pairing['offset']:,}"
        lines += _section(
            "Pairing",
            f"{pairing['pairs']:,} pairs by {_PAIRED_BY[pairing['kind']]}, at an offset of {offset}. "
            f"Unpaired: {pairing['unpaired_alice']:,} of Alice's and {pairing['unpaired_bob']:,} of Bob's.",
            f"To limit the work, all that follows is of the first {findings.examined:,} pairs."
            * record["capped"],
        )
    if findings.statistics is not None:
        lines += _measurements(findings, findings.statistics, record)
    lines += _section("Expected key", *_key(findings))
    if record["ledger"]["entropy"]:
        lines += ["", ledger_text(record["ledger"])]
    if record["advice"]:
        lines += ["", "What would help"]
        lines += [
            textwrap.fill(text, 100, initial_indent="  - ", subsequent_indent="    ")
            for text in record["advice"]
        ]
    return "\n".join(lines)


def _section(title: str, *paragraphs: str) -> list[str]:
    indented = (
        textwrap.fill(text, 100, initial_indent="  ", subsequent_indent="  ") for text in paragraphs if text
    )
    return ["", title, *indented]


def _measurements(findings: Findings, statistics: Statistics, record: dict[str, Any]) -> Iterator[str]:
    trial = findings.trial
    yield from _section("Reciprocity (correlation between the sides' changes)")
    yield f"  {statistics.stored:z5.2f}  as stored"
    for name, value in statistics.forms.items():
        yield f"  {value:z5.2f}  {MEANINGS[name]}{'  <- keyed from' * (name == trial.form)}"
    if statistics.antennas.size > 1:
        yield from _section(
            "By antenna pair (a row for each of Alice's receive antennas, a column for each of Bob's)"
        )
        yield from ("  " + "  ".join(f"{value:z5.2f}" for value in row) for row in statistics.antennas)
    yield from _section(
        f"Real modes (of {MEANINGS[statistics.form]})",
        f"{record['modes']['shared']} with a correlation above {SHARED}; "
        + (f"{trial.keyed_modes} used in the best block." if trial.keyed_modes else "none gave key."),
    )
    model, remedies = trial.model, []
    if model is not None and model.stride > 1:
        remedies.append(f"makes one row of every {model.stride} soundings")
    if model is not None and model.lags:
        remedies.append(
            f"takes out what the last {f'{model.lags} rows predict' if model.lags > 1 else 'row predicts'}"
        )
    half_life = statistics.half_life or f"more than {len(statistics.memory) - 1}"
    yield from _section(
        "Predictability",
        f"A sounding correlates with the next by {statistics.memory[1]:z.2f}"
        + ("." if half_life == 1 else f", and by under a half after {half_life} soundings."),
        f"The model {' and '.join(remedies)}." * bool(remedies),
    )


def _key(findings: Findings) -> Iterator[str]:
    summary = findings.trial.summary
    if not summary["key_bits"]:
        yield f"None, because {summary['reason']}."
        return
    yield (
        f"{summary['key_bits']:,} bits, {summary['bits_per_sounding']:.2f} per sounding, found by running the"
        f" protocol and discarding the keys. Calibration took {summary['calibration_soundings']:,} soundings."
    )
    yield METHODS[summary["entropy_method"]]
    if findings.examined < findings.pairs:
        whole = float(f"{summary['key_bits'] * findings.pairs / findings.examined:.2g}")
        yield f"If the rest is like this part, the whole holds about {whole:,.0f} bits."
    for reason, soundings in findings.trial.barren.most_common(3):
        yield f"{soundings:,} soundings gave none, because {reason}."
