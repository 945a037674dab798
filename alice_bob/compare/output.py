"""The comparison as a terminal table, LaTeX and a figure, and a sweep as a figure."""

from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from alice_bob.common.tables import COLOURS, Table

CAUTION = "Passing the NIST tests shows no secrecy. A baseline's secret bits are an estimate, not the ledger's bound."
_COUNT, _RATE, _SHARE = "{:,}".format, "{:,.2f}".format, "{:.1%}".format
_COLUMNS: dict[str, tuple[str, str, Callable[[Any], str]]] = {
    "method": ("", "method", str),
    "raw_bits_per_sounding": ("raw bits", "/sounding", _RATE),
    "raw_bits_per_second": ("raw bits", "/second", _RATE),
    "kdr": ("differ", "before", _SHARE),
    "kdr_after": ("differ", "after", _SHARE),
    "eve_agreement": ("Eve", "agrees", _SHARE),
    "nist_passed": ("NIST", "passed", str),
    "entropy_bits": ("entropy", "bits", _COUNT),
    "entropy_method": ("entropy", "is", str),
    "disclosed_bits": ("disclosed", "bits", _COUNT),
    "side_bits": ("of which", "lists", _COUNT),
    "list_leak_bits": ("lists", "tell", _COUNT),
    "worst_case_bits": ("worst", "case", _COUNT),
    "lists_free_bits": ("if lists", "were free", _COUNT),
    "secret_bits": ("secret", "bits", _COUNT),
    "secret_bits_per_sounding": ("secret", "/sounding", "{:,.3f}".format),
}
_LATEX = str.maketrans(
    {c: f"\\{c}" for c in "&%$#_{}"}
    | {c: f"{{{c}}}" for c in "[*"}  # which would be read as an argument of the line's end before them
    | {"\\": r"\textbackslash{}", "~": r"\textasciitilde{}", "^": r"\textasciicircum{}"}
    | {"<": r"\textless{}", ">": r"\textgreater{}", "|": r"\textbar{}"}
)


def _cells(table: Table) -> list[list[str]]:
    """Two rows of headings, then the methods. A column that no method has a figure for is left out."""
    table = [
        row | {"nist_passed": f"{row['nist_passed']}/{row['nist_run']}" if row["nist_run"] else None}
        for row in table
    ]
    columns = [
        [above, below, *("-" if row[name] is None else show(row[name]) for row in table)]
        for name, (above, below, show) in _COLUMNS.items()
        if any(row[name] is not None for row in table)
    ]
    return [list(row) for row in zip(*columns, strict=True)]


def text(table: Table) -> str:
    cells = _cells(table)
    first, *widths = (max(map(len, column)) for column in zip(*cells, strict=True))
    return "\n".join("  ".join([name.ljust(first), *map(str.rjust, rest, widths)]) for name, *rest in cells)


def latex(table: Table) -> str:
    cells = _cells(table)
    lines = [" & ".join(cell.translate(_LATEX) for cell in row) + r" \\" for row in cells]
    begin = rf"\begin{{tabular}}{{l{'r' * (len(cells[0]) - 1)}}}"
    return "\n".join([begin, r"\hline", *lines[:2], r"\hline", *lines[2:], r"\hline", r"\end{tabular}", ""])


def _charged_bits(row: dict[str, Any]) -> int:
    """What is disclosed, with a baseline's lists at what they tell."""
    untold = 0 if row["list_leak_bits"] is None else row["side_bits"] - row["list_leak_bits"]
    return int(row["disclosed_bits"] - untold)


def draw_comparison(table: Table, path: Path) -> None:
    figure = Figure((11, 1.6 + 0.45 * len(table)), dpi=100, layout="constrained")
    rates, key, errors = figure.subplots(1, 3, sharey=True, width_ratios=(3, 2, 2))
    places = np.arange(len(table))
    table = [row | {"charged_bits": _charged_bits(row)} for row in table]
    for number, name in enumerate(("raw", "entropy", "charged")):
        bits = [row[f"{name}_bits"] / row["soundings"] for row in table]
        rates.barh(places + 0.27 * (number - 1), bits, 0.27, color=COLOURS[(4, 0, 1)[number]], label=name)
    rates.legend(fontsize="small")
    rates.set_yticks(places, [row["method"] for row in table], parse_math=False)
    rates.set(xlabel="bits per sounding", ylim=(len(table) - 0.5, -0.5))
    for axes, name, scale, colour, label in (
        (key, "secret_bits_per_sounding", 1, 2, "secret bits per sounding"),
        (errors, "kdr", 100, 3, "raw bits that differ (%)"),
    ):
        bars = axes.barh(places, [scale * (row[name] or 0) for row in table], 0.6, color=COLOURS[colour])
        axes.bar_label(
            bars, ["" if row[name] is None else f"{scale * row[name]:.3g}" for row in table], padding=3
        )
        axes.margins(x=0.25)
        axes.set(xlabel=label, xlim=0)
    figure.savefig(path)


def _curves(axes: Axes, table: Table, flag: str, name: str, label: str) -> None:
    for number, method in enumerate(dict.fromkeys(row["method"] for row in table)):
        rows = [row for row in table if row["method"] == method and row[name] is not None]
        if rows:
            style = {"color": COLOURS[number % len(COLOURS)], "marker": "osv^Dx"[number % 6], "markersize": 4}
            axes.plot([row[flag] for row in rows], [row[name] for row in rows], label=method, **style)  # type: ignore[arg-type]
    axes.set_ylabel(label)
    axes.grid(alpha=0.3)


def draw_sweep(table: Table, flag: str, path: Path) -> None:
    """The key against `flag`, then whichever of the disagreement and Eve's knowledge the sweep bears on."""
    several = len({row["method"] for row in table}) > 1
    panels = {"secret_bits_per_sounding": "secret bits per sounding"}
    if several:
        panels["kdr"] = "share of bits that differ"
    if any(row["eve_measured_correlation"] is not None for row in table):
        panels["eve_measured_correlation"] = "Eve's measured correlation"
    elif any(row["eve_agreement"] is not None for row in table):
        panels["eve_agreement"] = "share of bits that Eve gets"
    figure = Figure((7, 1.2 + 2.6 * len(panels)), dpi=100, layout="constrained")
    stack = figure.subplots(len(panels), sharex=True, squeeze=False)[:, 0]
    points = list({row[flag]: row for row in table}.values())
    guides = {
        "secret_bits_per_sounding": ("capacity_bits_per_sounding", "capacity"),
        "eve_measured_correlation": ("assumed_eve_correlation", "assumed by the ledger"),
    }
    for axes, (name, label) in zip(stack, panels.items(), strict=True):
        _curves(axes, table, flag, name, label)
        column, meaning = guides.get(name, ("", ""))
        if known := [row for row in points if row.get(column) is not None]:
            axes.plot([row[flag] for row in known], [row[column] for row in known], "k--", label=meaning)
        axes.set_ylim(bottom=0)
        if axes.lines:
            axes.legend(fontsize="small")
    values = [row[flag] for row in points]
    if (
        all(isinstance(value, int | float) and value > 0 for value in values)
        and np.median(values) < max(values) / 5
    ):
        stack[-1].set_xscale("log")
        stack[-1].xaxis.set_major_formatter("{x:g}")
    stack[-1].set_xlabel(f"--{flag.replace('_', '-')}")
    figure.savefig(path)
