"""The check for a radio that moves about a fixed room.

Its soundings are then a function of its place, and so are those of any listener, who can learn one from the other.
Such soundings look like fresh fading, except that they keep coming back near earlier ones, far more often than
independent draws would.
"""

import itertools
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from scipy.ndimage import uniform_filter1d
from scipy.special import betaincinv

from proto.arrays import Ints, Mask, Soundings
from proto.checks.window import Window
from proto.features.components import FAINT, centred, directions_of, modes_of, shapes_of
from proto.features.normalization import as_real

PLACED = (
    "the soundings keep returning to the same few states, as when a radio moves about a fixed room, "
    "and a listener's own soundings tell her the place"
)
REPEATED = "the channel repeats soundings that it gave before"

_SECTION = 1024  # soundings that are judged together
_PROBES = 96  # of them, whose neighbours are counted
_AMPLE_MODES = 8  # with fewer, a coherent channel is also compared with its phase left in
_FEWEST_STEPS = 24
_MOVED = 0.5  # the squared cosine below which the channel has taken a step
_APART = 4  # steps; closer ones are alike through memory, which the forecasters charge
_ROWS_PER_MODE = 8
# A probe is crowded if it has so many neighbours where chance would give it so many: (found, expected).
_CROWDS = ((1, 0.002), (4, 0.1), (24, 3.0))
_REPLAYED = 0.005  # the chance of a neighbour so near that it may be a replay
_MOST_LAGS = 16


@dataclass(frozen=True)
class _Tolerance:
    share: float  # of crowded probes, beyond which the soundings are refuted
    twin: float  # the chance of a neighbour so near that it is taken for the same state


_GAUSSIAN = _Tolerance(0.12, 1e-4)
_POWER = _Tolerance(0.38, 1e-6)  # power is not Gaussian, and rich fading crowds up to a fifth of the probes


@dataclass(frozen=True, repr=False)
class Returns:
    """One flag per sounding."""

    placed: Mask  # among many that come near others
    replayed: Mask  # in a stretch that follows an earlier one in order
    twinned: Mask  # all but the same as an earlier one


def fixed_room(window: Window) -> Mask:
    return window.once(find_returns).placed


def replay(window: Window) -> Mask:
    return window.once(find_returns).replayed


def find_returns(window: Window) -> Returns:
    flags = np.zeros((3, len(window.rows)), dtype=bool)
    first = max(0, min(window.start, len(window.rows) - _SECTION // 2))
    rows, tolerance = _compared(window)
    # Section by section, each on its own modes, since the channel may change its nature.
    edges = np.linspace(first, len(rows), 1 + max(1, round((len(rows) - first) / _SECTION))).astype(np.int64)
    for start, end in itertools.pairwise(edges if len(rows) >= _FEWEST_STEPS else ()):
        for points in _views(rows, slice(start, end), window.model.normalization.is_coherent):
            flags[:, start:end] |= _search(points, start, end, tolerance)
    return Returns(*flags)


def _compared(window: Window) -> tuple[Soundings, _Tolerance]:
    """Complex values where the radios add no more than a phase and a gain, and otherwise power."""
    rows = window.rows
    if not np.iscomplexobj(rows):
        return rows, _POWER
    if window.model.normalization.keeps_delays:
        return rows, _GAUSSIAN
    return centred(shapes_of(rows)), _POWER


def _views(rows: Soundings, section: slice, coherent: bool) -> Iterator[Soundings]:
    """The rows on the modes of the section or, if it has moved too little to show them, on those of all."""
    modes = modes_of(rows[section], _ROWS_PER_MODE)
    steps = _steps(directions_of(rows[section] @ modes))
    fitted: slice | Ints = section
    if len(steps) < min(0.5 * len(rows[section]), 2 * _ROWS_PER_MODE * modes.shape[1]):
        fitted = _steps(directions_of(rows @ modes))
        modes = modes_of(rows[fitted], _ROWS_PER_MODE)
    points = rows @ modes
    yield points
    if coherent and points.shape[1] < _AMPLE_MODES:
        points = as_real(points)
        points = points - points[fitted].mean(axis=0)
        powers, directions = np.linalg.eigh(points[fitted].T @ points[fitted])
        yield points @ (directions / np.sqrt(powers.clip(1e-4 * powers[-1] + FAINT)))


def _steps(unit: Soundings) -> Ints:
    """The soundings by which the channel has moved on from the last one taken. A pause counts once."""
    moved = np.abs(np.vecdot(unit[:-1], unit[1:])) ** 2 < _MOVED
    if moved.mean() > 0.98:
        return np.flatnonzero(np.concatenate([[True], moved]))
    steps, look = [0], 1
    while look < len(unit):
        if look == steps[-1] + 1 and moved[look - 1]:
            steps.append(look)
        elif (far := np.abs(unit[look : look + 64] @ unit[steps[-1]].conj()) ** 2 < _MOVED).any():
            steps.append(look + int(far.argmax()))
        else:
            look += 64
        look = max(look, steps[-1] + 1)
    return np.array(steps)


def _search(points: Soundings, start: int, end: int, tolerance: _Tolerance) -> Mask:
    """The flags of `Returns`, shape (3, end − start). Complex points are compared whatever their phase."""
    unit, is_complex = directions_of(points), np.iscomplexobj(points)
    dimensions = unit.shape[1] * (1 + is_complex)
    if dimensions < 4 + is_complex or len(steps := _steps(unit)) < _FEWEST_STEPS:
        return np.zeros((3, end - start), dtype=bool)
    first, last = steps.searchsorted([start, end])
    spare = max(0, _PROBES - (last - first)) // 2  # a slow section borrows probes from beside it
    probes = np.unique(
        np.linspace(max(0, first - 2 * spare), min(len(steps), last + spare) - 1, _PROBES).astype(np.int64)
    )
    cosines = unit[steps[probes]] @ unit[steps].conj().T
    likeness = np.abs(cosines) ** 2 if is_complex else cosines * np.abs(cosines)
    near_in_time = (probes[:, None] + np.arange(-_APART, _APART + 1)).clip(0, len(steps) - 1)
    np.put_along_axis(likeness, near_in_time, -1, axis=1)

    def by_chance(neighbours: float) -> float:
        """The likeness that a direction drawn at random has with so many of the others."""
        share = min(0.25, neighbours / len(steps))
        if is_complex:
            return float(1 - share ** (2 / (dimensions - 2)))
        return float(1 - betaincinv((dimensions - 1) / 2, 0.5, 2 * share))

    probe, other = np.divmod(np.flatnonzero(likeness > by_chance(_CROWDS[-1][1])), len(steps))
    like, lag = likeness[probe, other], steps[probes[probe]] - steps[other]
    near = like > by_chance(_REPLAYED)
    in_order = _in_order(np.abs(lag) // int(np.median(np.diff(steps))), near, len(probes))

    def counted(pairs: Mask) -> Ints:
        return np.bincount(probe[pairs], minlength=len(probes))

    crowded = np.any([counted(~in_order & (like > by_chance(e))) >= found for found, e in _CROWDS], axis=0)
    placed = np.zeros(len(probes), dtype=bool)
    if crowded.sum() > max(3, tolerance.share * len(probes)):
        # Except where a long stretch at either end of the section is clear.
        lead, trail = (int(np.cumsum(side).searchsorted(2)) for side in (crowded, crowded[::-1]))
        clear = 8 / max(crowded[lead : len(probes) - trail].mean(), tolerance.share)
        placed[(lead - 2) * (lead > clear) : len(probes) - (trail - 2) * (trail > clear)] = True
    replayed = (
        uniform_filter1d((counted(in_order & near & (lag > 0)) > 0).astype(float), 5, mode="reflect") > 0.3
    )
    twinned = counted((like > by_chance(tolerance.twin)) & (lag > 0)) > 0
    nearest = ((steps[probes][1:] + steps[probes][:-1]) / 2).searchsorted(np.arange(start, end))
    return np.asarray(np.stack([placed, replayed, twinned])[:, nearest])


def _in_order(lags: Ints, near: Mask, probes: int) -> Mask:
    """The pairs at the few lags that many near pairs share. They are a replay, whose first pass is still fresh."""
    counts = np.bincount(lags[near], minlength=1)
    commonest = np.argsort(-counts)[:_MOST_LAGS]
    return np.isin(lags, commonest[counts[commonest] >= max(6, probes // 16)])
