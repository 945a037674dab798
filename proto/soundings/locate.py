"""Synchronization: finding a few of the peer's public soundings among many of one's own, by cross-correlation.

First the two sides' differences in time are cross-correlated at every offset, which gives the rough position. The same
is done with the peer's soundings reversed in time, which match nowhere and so give the null distribution. Then each
kind of stamp is tried near that position, and the one whose pairs share the most information is chosen.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np
from scipy import fft

from proto.arrays import Floats, Ints, Soundings
from proto.features.coherence import interval
from proto.soundings.pairing import Pairing
from proto.soundings.queue import REACH, STAMP_KINDS, Measured
from proto.soundings.similarity import changes, distance, shape
from proto.wire.messages import MAX_STAMP, StampKind

FEWEST = 8  # soundings that can be looked for
_SCALES = (1, 2, 4, 8, 16, 32, 64)  # soundings averaged before changes are taken, for ever slower channels
_LONGEST_PAUSE = 32  # sounding intervals; a longer pause is shortened to this
_SOUGHT = 400  # soundings of a whole recording that are looked for in another
_MAX_SLOTS = 80_000
# Standard deviations that a peak needs: at the offset that the stamps suggest, and at any other.
_EXPECTED, _ANYWHERE = 4.0, 6.0
_ABOVE_CHANCE = 1.4  # times the highest peak of the reversed soundings
_NEAR_BEST = 0.7  # a preferred offset or kind of stamp is taken if it reaches this share of the best


@dataclass(frozen=True)
class _Peak:
    """Row `theirs` of the peer's goes with row `ours`, give or take about `scale`."""

    score: float
    theirs: int
    ours: int
    scale: int


@dataclass(frozen=True)
class _Trial:
    pairing: Pairing
    pairs: int
    distance: float
    steady: bool  # the paired stamps lie well within the tolerance

    @property
    def information(self) -> float:
        """−n·ln(1 − ρ) for n pairs, which is roughly proportional to their mutual information."""
        return -self.pairs * math.log(min(max(self.distance, 1e-4), 1.0))


def locate(theirs: Measured, ours: Measured, guess: Pairing, doubt_seq: bool = False) -> Pairing | None:
    """The pairing that the soundings confirm, if any. In it and in `guess`, `theirs` stand as Alice's.

    With `doubt_seq`, clocks are preferred to sequence numbers that do no better.
    """
    kinds = [kind for kind in STAMP_KINDS if kind in theirs.stamps and kind in ours.stamps]
    if min(len(theirs), len(ours)) < FEWEST:
        return None
    theirs, ours = (replace(side, csi=shape(side.csi)) for side in (theirs, ours))
    peaks = [peak for kind in kinds for peak in _peaks(theirs, ours, kind, guess)]
    if not peaks:
        return None
    peak = max(peaks, key=lambda peak: peak.score)
    trials = {kind: trial for kind in kinds if (trial := _nearby(theirs, ours, kind, peak, guess))}
    if doubt_seq and "time" in trials and trials["time"].steady:
        trials = {"time": trials["time"], **trials}
    best = max((trial.information for trial in trials.values()), default=0.0)
    return next((t.pairing for t in trials.values() if t.information > _NEAR_BEST * best), None)


def _peaks(theirs: Measured, ours: Measured, kind: StampKind, guess: Pairing) -> Iterator[_Peak]:
    """At each scale, the offset at which the changes agree by more than chance, if there is one."""
    step = interval(theirs.stamps[kind])
    (their_slots, short), (our_slots, long) = (_resampled(side, kind, step) for side in (theirs, ours))
    lags = np.arange(1 - len(short), len(long))
    expected = np.zeros(len(lags), dtype=bool)
    wanted = theirs.stamps[kind] + guess.offset
    inside = np.flatnonzero((wanted >= ours.stamps[kind][0]) & (wanted <= ours.stamps[kind][-1]))
    if kind == guess.kind and len(inside):
        middle, first = inside[len(inside) // 2], ours.stamps[kind][0]
        slot = np.interp(wanted[middle] - first, ours.stamps[kind] - first, our_slots)
        expected = np.abs(lags - (slot - their_slots[middle])) < 0.99
    for scale in _SCALES:
        if min(len(short), len(long)) < FEWEST * scale:
            return
        scores, chance = _cross_correlation(changes(short, scale), changes(long, scale))
        found = scores.max() > max(_ANYWHERE, _ABOVE_CHANCE * chance)
        at_guess = np.where(expected, scores, 0)
        # A channel that repeats itself matches in several places, so the expected one need not be the best.
        needed = max(_EXPECTED, _NEAR_BEST * scores.max()) if found else _EXPECTED
        if at_guess.max() > needed:
            lag = lags[at_guess.argmax()]
        elif found:
            lag = lags[scores.argmax()]
        else:
            continue
        middle_slot = (max(0, -lag) + min(len(short), len(long) - lag)) / 2
        row = int(np.abs(their_slots - middle_slot).argmin())
        yield _Peak(
            float(scores[lag - lags[0]]), row, int(np.abs(our_slots - their_slots[row] - lag).argmin()), scale
        )


def _resampled(side: Measured, kind: StampKind, step: int) -> tuple[Floats, Floats]:
    """Where each sounding falls on a grid of one slot a `step`, and the values interpolated at the slots."""
    stamps = side.stamps[kind]
    slots = np.cumsum(np.minimum(np.diff(stamps, prepend=stamps[0]) / step, _LONGEST_PAUSE))
    rows = np.interp(np.arange(min(round(slots[-1]) + 1, _MAX_SLOTS)), slots, np.arange(len(slots)))
    before = np.minimum(rows.astype(int), len(slots) - 2)
    share = (rows - before)[:, None]
    return slots, side.csi[before] * (1 - share) + side.csi[before + 1] * share


def _cross_correlation(short: Floats, long: Floats) -> tuple[Floats, float]:
    """The cross-correlation at each lag in standard deviations of chance, and the highest that chance gave."""
    count = len(short) + len(long) - 1
    size = fft.next_fast_len(count, real=True)
    spectrum = fft.rfft(long.astype(np.float32), size, axis=0)
    forwards, backwards = (
        fft.irfft(np.sum(spectrum * fft.rfft(rows.astype(np.float32), size, axis=0), axis=1), size)[:count]
        for rows in (short[::-1], short)
    )
    ends = np.arange(1, count + 1)
    spans = np.maximum(ends - len(short), 0), np.minimum(ends, len(long))
    energy = np.concatenate([[0], np.cumsum(np.sum(long**2, axis=1))])
    enough = 2 * (spans[1] - spans[0]) >= min(len(short), len(long))
    weights = np.where(enough, 1 / np.sqrt(energy[spans[1]] - energy[spans[0]] + 1), 0)
    chance = (backwards * weights)[enough]
    deviation = np.sqrt(np.mean(chance**2)) + 1e-3
    return forwards * weights / deviation, float(np.abs(chance).max() / deviation)


def _nearby(theirs: Measured, ours: Measured, kind: StampKind, peak: _Peak, guess: Pairing) -> _Trial | None:
    """The best offset of this kind about the peak; the guess, unless another is clearly better."""
    stamps, own = theirs.stamps[kind], ours.stamps[kind]
    reach, step = 2 * peak.scale + 2, interval(stamps)
    # From several rows, since the peak's own partner may have been lost.
    anchors = stamps[max(0, peak.theirs - 2) : peak.theirs + 3]
    offsets: Ints = np.unique(own[max(0, peak.ours - reach) : peak.ours + reach + 1] - anchors[:, None])
    if kind == "time":
        offsets = offsets[np.unique(offsets // max(1, step // 3), return_index=True)[1]]
    base = replace(guess, kind=kind, tolerance=step // 2 if kind == "time" else 0)
    trials = [
        _try(theirs, ours, replace(base, offset=int(each))) for each in offsets if abs(each) < MAX_STAMP // 2
    ]
    least = max(FEWEST, max((trial.pairs for trial in trials), default=0)) / 2
    best = max(
        (trial for trial in trials if trial.pairs >= least), key=lambda trial: trial.information, default=None
    )
    if best is not None and kind == guess.kind and (guessed := _try(theirs, ours, base)).pairs >= least:
        by_chance = math.exp(max(0.1, 3 / math.sqrt(best.pairs * min(theirs.csi.shape[1], 8))))
        if guessed.distance <= by_chance * best.distance:
            return guessed
    return best


def _try(theirs: Measured, ours: Measured, pairing: Pairing) -> _Trial:
    stamps, own = theirs.stamps[pairing.kind], ours.stamps[pairing.kind]
    low, high = own.searchsorted(
        stamps[[0, -1]] + pairing.offset + [-pairing.tolerance, pairing.tolerance + 1]
    )
    own = own[low:high]
    pairing.centre(stamps, own)
    found, partners = pairing.match(stamps, own)
    errors = np.abs(own[partners] - stamps[found] - pairing.offset)
    steady = np.sum(2 * errors <= pairing.tolerance) >= 0.9 * len(found)
    return _Trial(pairing, len(found), distance(theirs.csi[found], ours.csi[low + partners]), bool(steady))


def rows_together(theirs: Measured, ours: Measured, guess: Pairing) -> tuple[Ints, Ints]:
    """Which rows of two whole recordings go together, even if they differ in shape: then their power is compared."""
    if theirs.csi.shape[1] != ours.csi.shape[1]:
        theirs, ours = (replace(side, csi=_mean_amplitude(side.csi)) for side in (theirs, ours))
    columns = slice(None, None, math.ceil(theirs.csi.shape[1] / 32))
    middle = max(0, min(len(theirs), REACH) // 2 - _SOUGHT // 2)
    sought, searched = (
        replace(side, csi=side.csi[:, columns]) for side in (theirs[middle : middle + _SOUGHT], ours[:REACH])
    )
    guess = replace(guess, tolerance=interval(theirs.stamps["time"]) // 2 if guess.kind == "time" else 0)
    pairing = locate(sought, searched, guess) or guess
    return pairing.match(theirs.stamps[pairing.kind], ours.stamps[pairing.kind])


def _mean_amplitude(rows: Soundings) -> Floats:
    return np.asarray(
        (np.abs(rows) if np.iscomplexobj(rows) else rows).mean(axis=1, keepdims=True), dtype=float
    )
