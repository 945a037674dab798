"""A pair's statistics as a picture. No sounding is drawn."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from alice_bob.inspection.pair import Findings
from alice_bob.inspection.statistics import SHARED, Statistics

_BLUE, _ORANGE, _GREEN, _GREY = "#0072B2", "#D55E00", "#009E73", "#9AA5B3"
_LABELS = {
    "coherent": "complex",
    "phase": "less phase",
    "phase-gain": "less phase, gain",
    "phase-gain-slope": "less phase, gain, slope",
    "decibels": "dB less gain",
    "power": "amplitudes less gain",
    "rssi": "total power",
    "plain": "real values",
}


def plot(findings: Findings, statistics: Statistics) -> Figure:
    figure = Figure(figsize=(10, 6.8), dpi=110, layout="constrained")
    (forms, modes), (lags, course) = figure.subplots(2, 2)
    _forms(forms, statistics)
    _modes(modes, statistics)
    _lags(lags, statistics)
    _course(course, statistics)
    for axes in (modes, lags, course):
        axes.xaxis.set_major_locator(MaxNLocator(6, integer=True, min_n_ticks=1))
        axes.grid(alpha=0.3)
        axes.set_axisbelow(True)
        axes.legend(fontsize="small")
    key_bits = findings.trial.summary["key_bits"]
    outcome = f"{key_bits:,} key bits" if key_bits else "No key"
    part = "the first " * (findings.examined < findings.pairs)
    figure.suptitle(f"{outcome} expected from {part}{findings.examined:,} paired soundings", weight="bold")
    return figure


def _forms(axes: Axes, statistics: Statistics) -> None:
    labels = ["as stored", *(_LABELS[name] for name in statistics.forms)]
    values = [statistics.stored, *statistics.forms.values()]
    colours = [_GREY, *(_BLUE if name == statistics.form else _GREY for name in statistics.forms)]
    axes.bar_label(axes.barh(labels, values, 0.6, color=colours), fmt="{:z.2f}", padding=3)
    axes.invert_yaxis()
    axes.set(
        title="Reciprocity (the other panels use the blue form)",
        xlabel="correlation of Alice with Bob",
        xlim=(min(values) - 0.2 if min(values) < -0.01 else 0, 1.12),
    )


def _modes(axes: Axes, statistics: Statistics) -> None:
    count = len(statistics.modes)
    axes.bar(np.arange(1, count + 1), statistics.modes, color=_BLUE)
    axes.axhline(SHARED, color=_ORANGE, linestyle="--", label="counted as shared above this")
    axes.set(
        title="Real modes",
        xlabel="eigenmode, strongest first",
        ylabel="correlation of Alice with Bob",
        xlim=(0, max(count, 5) + 1),
        ylim=(statistics.modes.min(initial=0), 1.15),
    )


def _lags(axes: Axes, statistics: Statistics) -> None:
    axes.plot(statistics.own_lags, ".-", color=_GREY, label="Alice with herself")
    axes.plot(statistics.cross_lags, ".-", color=_BLUE, label="Alice with Bob")
    axes.set(title="Predictability", xlabel="soundings apart", ylabel="correlation")


def _course(axes: Axes, statistics: Statistics) -> None:
    edges, variance = np.r_[0, statistics.window_ends], statistics.window_variance
    spread = np.sqrt(variance / (variance.max() or 1))
    axes.stairs(spread, edges, fill=True, color=_GREEN, alpha=0.3, label="spread, as a share of its peak")
    axes.stairs(
        statistics.window_correlation,
        edges,
        baseline=None,
        color=_BLUE,
        linewidth=2,
        label="correlation with Bob",
    )
    axes.set(title="Along the recording", xlabel="paired soundings")
    axes.set_ylim(top=1.3)
