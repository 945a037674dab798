"""Pairing two recordings, and finding their key by running the protocol and throwing the keys away."""

import math
from collections import Counter
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from alice_bob.distillation import InMemoryRun, distill_recordings
from alice_bob.inspection.statistics import FEWEST_PAIRS, Statistics, measure
from alice_bob.recordings import Recording
from alice_bob.recordings.to_queue import measured_from, queue_of
from proto.arrays import Ints, Soundings
from proto.belief.follower import Follower
from proto.eve.audit import Auditor
from proto.features.model import Model
from proto.features.normalization import NormalizationName
from proto.features.subchannel import by_antenna, tones_of
from proto.session.events import BlockDone, Calibrated, Offered, Output
from proto.settings import Settings
from proto.soundings.pairing import Pairing, Unpairable
from proto.soundings.queue import gather

MOST_SOUNDINGS = 40_000
MOST_VALUES = 600_000  # some ten seconds of work
_LEAST_SOUNDINGS = 1000
_CHUNK = 256  # soundings over which two clocks are taken not to drift


@dataclass(frozen=True)
class Paired:
    pairing: Pairing  # as it stood at the start
    alice: Ints = field(repr=False)  # the rows of each recording that pair, in order
    bob: Ints = field(repr=False)


@dataclass
class Trial:
    """The public side of one run of the protocol."""

    summary: dict[str, Any] = field(default_factory=dict)
    model: Calibrated | None = None  # that of the block with the most key, or else the last
    form: NormalizationName | None = None
    keyed_modes: int = 0  # in that block
    barren: Counter[str] = field(default_factory=Counter)  # soundings of blocks without key, by reason


@dataclass(frozen=True, repr=False)
class Findings:
    """`paired` is None if the sides cannot be paired, and `statistics` if too few soundings are."""

    settings: Settings
    soundings: tuple[int, int]
    paired: Paired | None
    examined: int  # pairs
    statistics: Statistics | None
    trial: Trial

    @property
    def pairs(self) -> int:
        return 0 if self.paired is None else len(self.paired.alice)


def examine(alice: Recording, bob: Recording, settings: Settings) -> Findings:
    soundings = len(alice.csi), len(bob.csi)
    most = _most(alice)
    try:
        paired = pair_up(alice, bob, settings)
    except Unpairable:
        paired = None
    if paired is None or not len(paired.alice):
        return Findings(
            settings, soundings, paired, 0, None, _try(_head(alice, most), _head(bob, most), settings)
        )
    ours, theirs = paired.alice[:most], paired.bob[:most]
    if len(paired.alice) > most:
        alice, bob = _head(alice, int(ours[-1]) + 1), _head(bob, int(theirs[-1]) + 1)
    trial, pairing = _try(alice, bob, settings), paired.pairing
    sides = paired_values(alice, ours, pairing), paired_values(bob, theirs, pairing, mirrored=True)
    usable = np.isfinite(sides[0] + sides[1]).all(axis=1)
    statistics = None
    if usable.sum() >= FEWEST_PAIRS:
        ours_seen, theirs_seen = (by_antenna(side[usable], pairing.tones) for side in sides)
        statistics = measure(ours_seen, theirs_seen, tones_of(pairing.tones), trial.form)
    return Findings(settings, soundings, paired, len(ours), statistics, trial)


def pair_up(alice: Recording, bob: Recording, settings: Settings) -> Paired:
    """The rows of two recordings that go together, as the protocol finds them. Raises `Unpairable`."""
    pairing = _agreed(alice, bob, settings)
    follower = Follower(queue_of(bob, mirrored=True), pairing, settings)
    ours, theirs = (measured_from(side).stamps[pairing.kind] for side in (alice, bob))
    at_start, taken = replace(pairing), 0
    found: list[tuple[Ints, Ints]] = []
    for start in range(0, len(ours), _CHUNK):
        chunk = ours[start : start + _CHUNK]
        low = max(taken, int(theirs.searchsorted(chunk[0] + pairing.offset - pairing.tolerance)))
        high = int(theirs.searchsorted(chunk[-1] + pairing.offset + pairing.tolerance, side="right"))
        mask, rows = follower.pair(chunk, (theirs[low:high], np.arange(low, high)))
        found.append((start + np.flatnonzero(mask), rows))
        taken = int(rows[-1]) + 1 if len(rows) else taken
    return Paired(at_start, *(np.concatenate(side) for side in zip(*found, strict=True)))


def _agreed(alice: Recording, bob: Recording, settings: Settings) -> Pairing:
    """Run both sides up to their first model, or for as long as `examine` would, and listen as Eve does."""
    run, auditor = InMemoryRun(alice, bob, settings), Auditor()
    guess = Pairing.agree(run.alice.side.queue.describe(), run.bob.side.queue.describe())
    for _, _, heard in run:
        if heard is not None:
            auditor.follow(heard)
        if auditor.model is not None or run.alice.side.tally.soundings > _most(alice):
            break
    return auditor.pairing or guess


def _most(recording: Recording) -> int:
    return max(_LEAST_SOUNDINGS, min(MOST_SOUNDINGS, MOST_VALUES // math.prod(recording.csi.shape[1:])))


def paired_values(recording: Recording, rows: Ints, pairing: Pairing, mirrored: bool = False) -> Soundings:
    """The chosen soundings as the protocol takes them, with NaN for those that it leaves out."""
    chosen = replace(measured_from(recording)[rows].flat(mirrored), stamps={"row": np.arange(len(rows))})
    kept, values = gather([chosen], "row", pairing.tones, pairing.is_complex)
    filled = np.full((len(rows), len(pairing.tones)), np.nan, dtype=values.dtype)
    filled[kept] = values
    return filled


def _head(recording: Recording, count: int) -> Recording:
    columns = {name: getattr(recording, name) for name in ("csi", "seq", "time", "rows", "series")}
    return replace(recording, **{name: rows[:count] for name, rows in columns.items() if rows is not None})


def _try(alice: Recording, bob: Recording, settings: Settings) -> Trial:
    trial = Trial()
    model: Calibrated | None = None
    form: NormalizationName | None = None
    modes: dict[Model, int] = {}  # of each part
    most = 0

    def watch(output: Output) -> None:
        nonlocal model, form, modes, most
        if isinstance(output, Calibrated):
            model, modes = output, {}
        elif isinstance(output, Offered):
            form, modes[output.model] = output.model.normalization.name, output.symbols.shape[1]
        elif isinstance(output, BlockDone):
            if not output.key_bits:
                trial.barren[output.reason] += output.soundings
            elif output.key_bits > most:
                most, trial.model, trial.form = output.key_bits, model, form
            if output.key_bits and model is trial.model:
                trial.keyed_modes = sum(modes.values())

    trial.summary = distill_recordings(alice, bob, None, settings, watch).summary
    trial.model = trial.model or model
    return trial
