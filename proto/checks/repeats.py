"""Noticing that the channel repeats what it did before, however noisy the copy and long the period."""

import copy
from collections import Counter

import numpy as np
from numpy.typing import NDArray

from proto.arrays import Floats, Mask, Soundings
from proto.features.model import Model

REMEMBERED_SOUNDINGS = 1 << 18
_MOST_MODELS = 12
_PROBES = 24  # places in a block that are looked up in the whole history
_SIGMAS = 7.0  # by chance, under 10⁻⁶ a block even with the history full
_WORD = 64
# Signs a word beyond half: a correlation of 0.55. Fainter echoes are for the predictors.
_LEAST_AGREEMENT = 12
_CHANCE = 20.0  # variance of the number of signs in which two unrelated words agree
_CONTROLS = np.array([0, -4, -3, 3, 4])  # rows out of step

Words = NDArray[np.uint64]


class _Trail:
    """The past under one model: for each sounding, the signs of 64 changes in its strong modes.

    Changes rather than values, because a wandering mean would make all words alike.
    """

    def __init__(self, model: Model) -> None:
        self.model = model
        strong = int(np.clip(np.sum(model.correlation > 0.8), min(model.modes, 8), 16))
        self._modes = np.argsort(-model.correlation, kind="stable")[:strong]
        self._rows = -(-_WORD // strong)
        self.span = self._rows * model.stride  # soundings that a word covers
        self._recent = np.zeros((0, strong))
        self._lags: list[int] = []
        self.words: Words = np.zeros(0, dtype=np.uint64)

    def sketch(self, soundings: Soundings) -> Words:
        """A word for each of these soundings that has enough of a past."""
        model, stride = self.model, self.model.stride
        latest = model.project(model.normalization.vectors(model.view(soundings)))[:, self._modes]
        singles = np.concatenate([self._recent, latest])
        count = max(0, len(singles) - self.span - stride + 1)
        self._recent = singles[count:].copy()
        sums = np.cumsum(np.pad(singles, ((1, 0), (0, 0))), axis=0)
        values = sums[stride:] - sums[:-stride]
        signs = values[stride:] > values[:-stride]
        bits = np.hstack([signs[k * stride : k * stride + count] for k in range(self._rows)])
        return np.ascontiguousarray(np.packbits(bits[:, :_WORD], axis=1)).view(np.uint64).ravel()

    def repeated(self, words: Words, soundings: int, own: bool) -> Mask:
        """Which of the last `soundings` match the past. With `own`, `words` are a past to their successors."""
        flags = np.zeros(soundings, dtype=bool)
        start = len(self.words)
        past = np.concatenate([self.words, words]) if own else self.words
        ends = np.arange(len(words) - 1, -1, -self.span)[::-1]
        votes: Counter[int] = Counter()
        latest = []
        for end in ends[:: -(-len(ends) // _PROBES) or 1]:
            earlier = past[: max(0, start + end - self.span + 1)] if own else past
            if len(earlier):
                distances = np.bitwise_count(earlier ^ words[end])
                nearest = int(distances.argmin())
                votes[int(start + end - nearest)] += _WORD // 2 - int(distances[nearest])
                latest.append(distances[-4096:])
        lags = np.array(list({*(lag for lag, _ in votes.most_common(8)), *self._lags}), dtype=np.int64)
        # Most lags come by chance, and are put aside all at once.
        there = start + ends - lags[:, None]
        if len(past) and there.size:
            alike = _WORD / 2 - np.bitwise_count(past[there.clip(0, len(past) - 1)] ^ words[ends])
            alike = np.where((there >= 0) & (there < len(past)), alike, 0)
            lags = lags[np.any(alike[:, 1:] + alike[:, :-1] > 2 * _LEAST_AGREEMENT, axis=1)]
        # Chance is measured on the words that disagree, which no repeat can inflate.
        spreads = (2 * np.mean((each.clip(_WORD // 2) - _WORD / 2) ** 2) for each in latest if len(lags))
        chance = [_CHANCE, *spreads]
        found = []
        for lag in lags.tolist():
            there = start + ends - lag + self.model.stride * _CONTROLS[:, None]
            valid = (there >= 0) & (there < len(past))
            if valid[0].any():
                distances = np.bitwise_count(past[there.clip(0, len(past) - 1)] ^ words[ends])
                hits = _matching(
                    np.where(valid & (there != start + ends), _WORD / 2 - distances, 0),
                    max(_CHANCE, float(np.mean(chance))),
                )
                for end in ends[hits] + soundings - len(words):
                    flags[max(0, end - 2 * self.span + 1) : end + self.span] = True
                if hits.any():
                    found.append(lag)
        # A replay that goes on keeps its distance, even where the next block's probes miss it.
        self._lags = [lag if own else lag - soundings for lag in found[:8]]
        return flags


def _matching(agreement: Floats, variance: float) -> Mask:
    """Words within any run whose signs agree far beyond chance, which has mean 0 and `variance` a word.

    `agreement` has shape (controls, words). The run must stand out as far from the same run a few rows out
    of step, since signs that are merely biased or sluggish agree there just as well.
    """
    hits = np.zeros(agreement.shape[1], dtype=bool)
    if not np.any(agreement[0, 1:] + agreement[0, :-1] > 2 * _LEAST_AGREEMENT):
        return hits
    totals = np.cumsum(np.pad(agreement, ((0, 0), (1, 0))), axis=1)
    for length in (2, 4, 8, 16, 32, 64):
        if length <= len(hits):
            sums = totals[:, length:] - totals[:, :-length]
            needed = max(_SIGMAS * np.sqrt(length * variance), _LEAST_AGREEMENT * length)
            runs = sums[0] - sums[1:].mean(axis=0).clip(0) > needed
            hits |= np.convolve(runs, np.ones(length)) > 0
    return hits


class Repeats:
    """Remembers a sketch of every sounding. Sketches made under earlier models stay searchable."""

    def __init__(self) -> None:
        self._trails: list[_Trail] = []
        self._latest: Words = np.zeros(0, dtype=np.uint64)

    def begin(self, model: Model, calibration: list[Soundings]) -> None:
        """Sketch from here on with `model`, starting with the soundings that it was calibrated on."""
        kept = [trail for trail in self._trails if len(trail.words)]
        if len(kept) >= _MOST_MODELS:
            kept.remove(min(kept, key=lambda trail: len(trail.words)))
        trail = _Trail(model)
        trail.words = np.concatenate([trail.sketch(rows) for rows in calibration])
        self._trails = [*kept, trail]

    def find(self, soundings: Soundings) -> Mask:
        """Which soundings repeat earlier ones."""
        *earlier, current = self._trails
        self._latest = current.sketch(soundings)
        flags = current.repeated(self._latest, len(soundings), own=True)
        for trail in earlier:
            flags |= trail.repeated(
                trail.sketch(soundings),
                len(soundings),
                own=False,
            )
        return flags

    def echoes(self, soundings: Soundings) -> Mask:
        """Which of these soundings, that are yet to come, repeat earlier ones. Nothing is remembered of them."""
        flags = np.zeros(len(soundings), dtype=bool)
        for trail in map(copy.copy, self._trails):
            flags |= trail.repeated(trail.sketch(soundings), len(soundings), own=False)
        return flags

    def remember(self) -> None:
        """Add the block last searched. One that the model did not fit is left out: its signs are biased."""
        current = self._trails[-1]
        current.words = np.concatenate([current.words, self._latest])
        excess = sum(len(trail.words) for trail in self._trails) - REMEMBERED_SOUNDINGS
        for trail in self._trails:
            cut = min(max(excess, 0), len(trail.words))
            trail.words, excess = trail.words[cut:], excess - cut
        self._trails = [trail for trail in self._trails if len(trail.words) or trail is current]
