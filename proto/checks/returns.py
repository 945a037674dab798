"""The checks for a fixed room and for a replay, by counting each sounding's near neighbours.

In a fixed room a radio's soundings are a function of its position. So are those of any listener, who can learn one
from the other. They look like fresh fading, except that they come near earlier ones far more often than independent
draws do.

Soundings are whitened and compared by their squared cosine c. For isotropic directions in d real dimensions,
P(c > x) = (1 − x)^(d/2 − 1) if they are complex, and c is Beta(1/2, (d − 1)/2) if they are real. That gives the number
of neighbours to expect by chance. Neighbours that share a lag are a replay, and the others count toward a fixed room.
"""

import itertools
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from scipy.ndimage import uniform_filter1d
from scipy.special import betaincinv

from proto.arrays import Floats, Ints, Mask, Soundings
from proto.checks.pauses import paused
from proto.checks.window import Window
from proto.features.components import FAINT, centred, directions_of, modes_of, principal_components, shapes_of
from proto.features.normalization import as_real

FIXED_ROOM_REASON = (
    "the soundings keep returning to the same few states, as when a radio moves about a fixed room, "
    "and a listener's own soundings tell her the place"
)
REPLAY_REASON = "the channel repeats soundings that it gave before"

_SECTION = 1024  # soundings that are judged together
_PROBES = 96  # of them, whose neighbours are counted
_ENOUGH_MODES = 8  # with fewer, a coherent channel is also compared with its phase left in
_MIN_STEPS = 24
_STEP_SIMILARITY = 0.5  # the squared cosine below which the channel has taken a step
_MIN_SEPARATION = 4  # steps; closer soundings are correlated in time, which the predictors charge
_ROWS_PER_MODE = 8
# (found, expected): a probe is crowded if it has `found` neighbours within a radius where chance gives `expected`.
_CROWDING_LIMITS = ((1, 0.002), (4, 0.1), (24, 3.0))
_REPLAY_CHANCE = 0.005  # expected neighbours within the radius that counts toward a replay
_MAX_LAGS = 16


@dataclass(frozen=True)
class _Tolerance:
    crowded_share: float  # of crowded probes, beyond which the soundings are refuted
    duplicate_chance: float  # expected neighbours within the radius that counts as the same state


_GAUSSIAN = _Tolerance(0.12, 1e-4)
_POWER = _Tolerance(0.38, 1e-6)  # power is not Gaussian, and rich fading crowds up to a fifth of the probes


@dataclass(frozen=True, repr=False)
class Returns:
    """One flag per sounding."""

    placed: Mask  # in a stretch with too many near neighbours, as in a fixed room
    replayed: Mask  # in a stretch that follows an earlier one in order
    duplicate: Mask  # all but the same as an earlier one


def fixed_room(window: Window) -> Mask:
    return window.cached(find_returns).placed


def replay(window: Window) -> Mask:
    return window.cached(find_returns).replayed


def find_returns(window: Window) -> Returns:
    moving = np.flatnonzero(~window.cached(paused))
    if len(moving) == len(window.rows):
        return Returns(*_flags(window))
    return Returns(*window.spread(_flags(window.select(moving)), moving))


def _flags(window: Window) -> Mask:
    flags = np.zeros((3, len(window.rows)), dtype=bool)
    first = max(0, min(window.start, len(window.rows) - _SECTION // 2))
    rows, tolerance = _comparable(window)
    # Section by section, each on its own modes, since the channel may change its nature.
    edges = np.linspace(first, len(rows), 1 + max(1, round((len(rows) - first) / _SECTION))).astype(np.int64)
    for start, end in itertools.pairwise(edges if len(rows) >= _MIN_STEPS else ()):
        for points in _whitened_views(rows, slice(start, end), window.model.normalization.is_coherent):
            flags[:, start:end] |= _search(points, start, end, tolerance)
    return flags


def _comparable(window: Window) -> tuple[Soundings, _Tolerance]:
    """Complex values where the radios add no more than a phase and a gain, and otherwise power."""
    rows = window.rows
    if not np.iscomplexobj(rows):
        return rows, _POWER
    if window.model.normalization.keeps_delays:
        return rows, _GAUSSIAN
    return centred(shapes_of(rows)), _POWER


def _whitened_views(rows: Soundings, section: slice, coherent: bool) -> Iterator[Soundings]:
    """The rows, whitened on the section's modes or, if it has moved too little to resolve them, on those of all.

    A coherent channel with few modes is also given as real vectors, whose comparison heeds the phase.
    """
    modes = modes_of(rows[section], _ROWS_PER_MODE)
    steps = _steps(directions_of(rows[section] @ modes))
    fitted: slice | Ints = section
    if len(steps) < min(0.5 * len(rows[section]), 2 * _ROWS_PER_MODE * modes.shape[1]):
        fitted = _steps(directions_of(rows @ modes))
        modes = modes_of(rows[fitted], _ROWS_PER_MODE)
    points = rows @ modes
    yield points
    if coherent and points.shape[1] < _ENOUGH_MODES:
        points = as_real(points)
        points = points - points[fitted].mean(axis=0)
        powers, directions = principal_components(points[fitted])
        whitening = directions / np.sqrt(powers.clip(1e-4 * powers[0] + FAINT))
        yield points @ whitening[:, ::-1]


def _steps(unit: Soundings) -> Ints:
    """The indices of the soundings that have decorrelated from the last one taken. A pause then counts once."""
    moved = np.abs(np.vecdot(unit[:-1], unit[1:])) ** 2 < _STEP_SIMILARITY
    if moved.mean() > 0.98:
        return np.flatnonzero(np.concatenate([[True], moved]))
    steps, look = [0], 1
    while look < len(unit):
        if look == steps[-1] + 1 and moved[look - 1]:
            steps.append(look)
        elif (far := np.abs(unit[look : look + 64] @ unit[steps[-1]].conj()) ** 2 < _STEP_SIMILARITY).any():
            steps.append(look + int(far.argmax()))
        else:
            look += 64
        look = max(look, steps[-1] + 1)
    return np.array(steps)


def _search(points: Soundings, start: int, end: int, tolerance: _Tolerance) -> Mask:
    """The flags of `Returns`, shape (3, end − start). Complex points are compared whatever their phase."""
    unit, is_complex = directions_of(points), np.iscomplexobj(points)
    dimensions = 2 * unit.shape[1] if is_complex else unit.shape[1]
    min_dimensions = 6 if is_complex else 4
    if dimensions < min_dimensions or len(steps := _steps(unit)) < _MIN_STEPS:
        return np.zeros((3, end - start), dtype=bool)
    first, last = steps.searchsorted([start, end])
    spare = max(0, _PROBES - (last - first)) // 2  # a slow section borrows probes from beside it
    probes = np.unique(
        np.linspace(max(0, first - 2 * spare), min(len(steps), last + spare) - 1, _PROBES).astype(np.int64)
    )
    similarity = _squared_cosines(unit[steps[probes]], unit[steps])
    near_in_time = (probes[:, None] + np.arange(-_MIN_SEPARATION, _MIN_SEPARATION + 1)).clip(
        0, len(steps) - 1
    )
    np.put_along_axis(similarity, near_in_time, -1, axis=1)

    def threshold(neighbours: float) -> float:
        """The similarity that a random direction exceeds with this many of the others, on average."""
        probability = min(0.25, neighbours / len(steps))
        if is_complex:
            return float(1 - probability ** (2 / (dimensions - 2)))
        return float(1 - betaincinv((dimensions - 1) / 2, 0.5, 2 * probability))

    probe, other = np.divmod(np.flatnonzero(similarity > threshold(_CROWDING_LIMITS[-1][1])), len(steps))
    pair_similarity, lag = similarity[probe, other], steps[probes[probe]] - steps[other]
    near = pair_similarity > threshold(_REPLAY_CHANCE)
    at_common_lag = _at_common_lags(np.abs(lag) // int(np.median(np.diff(steps))), near, len(probes))

    def per_probe(pairs: Mask) -> Ints:
        return np.bincount(probe[pairs], minlength=len(probes))

    crowded = np.zeros(len(probes), dtype=bool)
    for found, expected in _CROWDING_LIMITS:
        crowded |= per_probe(~at_common_lag & (pair_similarity > threshold(expected))) >= found
    placed = _crowded_stretch(crowded, tolerance.crowded_share)
    # A replay is where at least two of five consecutive probes repeat an earlier sounding at a common lag.
    repeats = per_probe(at_common_lag & near & (lag > 0)) > 0
    replayed = uniform_filter1d(repeats.astype(float), 5, mode="reflect") > 0.3
    duplicate = per_probe((pair_similarity > threshold(tolerance.duplicate_chance)) & (lag > 0)) > 0
    # Each sounding takes the flags of its nearest probe.
    nearest = ((steps[probes][1:] + steps[probes][:-1]) / 2).searchsorted(np.arange(start, end))
    return np.asarray(np.stack([placed, replayed, duplicate])[:, nearest])


def _squared_cosines(probes: Soundings, others: Soundings) -> Floats:
    """Of unit vectors, shape (probes, others). Real ones keep their sign."""
    if np.isrealobj(probes):
        cosines = probes @ others.T
        return np.asarray(cosines * np.abs(cosines))
    # One real product gives the real and imaginary parts apart, which is faster to square than complex numbers are.
    parts = as_real(np.concatenate([probes, 1j * probes])) @ as_real(others).T
    np.square(parts, out=parts)
    return np.asarray(parts[: len(probes)] + parts[len(probes) :])


def _crowded_stretch(crowded: Mask, max_share: float) -> Mask:
    """All probes if too many are `crowded`, except for a long clear run at either end."""
    flags = np.zeros(len(crowded), dtype=bool)
    if crowded.sum() <= max(3, max_share * len(crowded)):
        return flags
    # A run lasts up to the second crowded probe from its end, since one may be chance.
    indices = np.flatnonzero(crowded)
    leading, trailing = indices[1], len(crowded) - 1 - indices[-2]
    # It is long if the density between the runs would have put eight crowded probes in it.
    density = max(crowded[leading : len(crowded) - trailing].mean(), max_share)
    long_run = 8 / density
    start = leading - 2 if leading > long_run else 0
    end = len(crowded) - trailing + 2 if trailing > long_run else len(crowded)
    flags[start:end] = True
    return flags


def _at_common_lags(lags: Ints, near: Mask, probes: int) -> Mask:
    """The pairs at the few lags that many near pairs share. They are a replay, whose first pass is still fresh."""
    counts = np.bincount(lags[near], minlength=1)
    commonest = np.argsort(-counts)[:_MAX_LAGS]
    return np.isin(lags, commonest[counts[commonest] >= max(6, probes // 16)])
