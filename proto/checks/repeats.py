"""Detecting a replay of earlier soundings, however noisy and however late, by locality-sensitive hashing.

Each sounding is sketched as a word of 64 sign bits. The agreement of two words is 32 less their Hamming distance, so
it has mean 0 by chance. A few words of a block are looked up in the whole history, and their nearest neighbours vote
for lags. At such a lag, n consecutive words are a replay if their agreement exceeds max(7·√(n·variance), 12·n).
"""

import copy
import math
from collections import Counter

import numpy as np
from numpy.typing import NDArray

from proto.arrays import Floats, Mask, Soundings
from proto.features.model import Model

REMEMBERED_SOUNDINGS = 1 << 18
_MAX_MODELS = 12
_PROBES = 24  # places in a block that are looked up in the whole history
_SIGMAS = 7.0  # by chance, under 10⁻⁶ a block even with the history full
_WORD_BITS = 64
# Per word, which is a correlation of 0.55. Weaker repeats are left to the predictors.
_MIN_AGREEMENT = 12
_CHANCE_VARIANCE = 20.0  # of the agreement of two unrelated words
_CONTROL_OFFSETS = np.array([0, -4, -3, 3, 4])  # in rows: the lag itself, and then its controls

Words = NDArray[np.uint64]


class _Sketches:
    """The history under one model: for each sounding, the signs of 64 differences in time of its strong modes.

    Differences rather than values, because a drifting mean would make all words alike.
    """

    def __init__(self, model: Model) -> None:
        self.model = model
        strong = int(np.clip(np.sum(model.correlation > 0.8), min(model.modes, 8), 16))
        self._modes = np.argsort(-model.correlation, kind="stable")[:strong]
        self._rows = math.ceil(_WORD_BITS / strong)
        self.span = self._rows * model.stride  # soundings that a word covers
        self._recent = np.zeros((0, strong))
        self._lags: list[int] = []
        self.words: Words = np.zeros(0, dtype=np.uint64)

    def sketch(self, soundings: Soundings) -> Words:
        """A word for each of these soundings that has enough of a past."""
        model, stride = self.model, self.model.stride
        latest = model.project(model.normalization.vectors(model.view(soundings)))[:, self._modes]
        projected = np.concatenate([self._recent, latest])
        count = max(0, len(projected) - self.span - stride + 1)
        self._recent = projected[count:].copy()
        sums = np.cumsum(np.pad(projected, ((1, 0), (0, 0))), axis=0)
        values = sums[stride:] - sums[:-stride]
        signs = values[stride:] > values[:-stride]
        bits = np.hstack([signs[k * stride : k * stride + count] for k in range(self._rows)])
        return np.ascontiguousarray(np.packbits(bits[:, :_WORD_BITS], axis=1)).view(np.uint64).ravel()

    def repeated(self, words: Words, soundings: int, search_self: bool) -> Mask:
        """Which of the last `soundings` match the history. With `search_self`, `words` may also match each other."""
        flags = np.zeros(soundings, dtype=bool)
        start = len(self.words)
        past = np.concatenate([self.words, words]) if search_self else self.words
        ends = np.arange(len(words) - 1, -1, -self.span)[::-1]
        votes: Counter[int] = Counter()
        latest = []
        for end in ends[:: max(1, math.ceil(len(ends) / _PROBES))]:
            earlier = past[: max(0, start + end - self.span + 1)] if search_self else past
            if len(earlier):
                distances = np.bitwise_count(earlier ^ words[end])
                nearest = int(distances.argmin())
                votes[int(start + end - nearest)] += _WORD_BITS // 2 - int(distances[nearest])
                latest.append(distances[-4096:])
        lags = np.array(list({*(lag for lag, _ in votes.most_common(8)), *self._lags}), dtype=np.int64)
        # Most lags are voted for by chance. Drop those at which no two consecutive words agree.
        indices = start + ends - lags[:, None]
        if len(past) and indices.size:
            agreement = _WORD_BITS / 2 - np.bitwise_count(past[indices.clip(0, len(past) - 1)] ^ words[ends])
            agreement = np.where((indices >= 0) & (indices < len(past)), agreement, 0)
            lags = lags[np.any(agreement[:, 1:] + agreement[:, :-1] > 2 * _MIN_AGREEMENT, axis=1)]
        # The chance variance is measured on the words that disagree, which no repeat can inflate.
        variances = (
            2 * np.mean((each.clip(_WORD_BITS // 2) - _WORD_BITS / 2) ** 2) for each in latest if len(lags)
        )
        chance = [_CHANCE_VARIANCE, *variances]
        found = []
        for lag in lags.tolist():
            indices = start + ends - lag + self.model.stride * _CONTROL_OFFSETS[:, None]
            valid = (indices >= 0) & (indices < len(past))
            if valid[0].any():
                distances = np.bitwise_count(past[indices.clip(0, len(past) - 1)] ^ words[ends])
                hits = _matching(
                    np.where(valid & (indices != start + ends), _WORD_BITS / 2 - distances, 0),
                    max(_CHANCE_VARIANCE, float(np.mean(chance))),
                )
                for end in ends[hits] + soundings - len(words):
                    flags[max(0, end - 2 * self.span + 1) : end + self.span] = True
                if hits.any():
                    found.append(lag)
        # A replay that goes on keeps its lag, even where the next block's probes miss it.
        self._lags = [lag if search_self else lag - soundings for lag in found[:8]]
        return flags


def _matching(agreement: Floats, variance: float) -> Mask:
    """Words within any run whose signs agree far beyond chance, which has mean 0 and `variance` a word.

    `agreement` has shape (controls, words). The run must stand out as far from the same run a few rows out
    of step, since signs that are merely biased or autocorrelated agree there just as well.
    """
    hits = np.zeros(agreement.shape[1], dtype=bool)
    if not np.any(agreement[0, 1:] + agreement[0, :-1] > 2 * _MIN_AGREEMENT):
        return hits
    totals = np.cumsum(np.pad(agreement, ((0, 0), (1, 0))), axis=1)
    for length in (2, 4, 8, 16, 32, 64):
        if length <= len(hits):
            sums = totals[:, length:] - totals[:, :-length]
            needed = max(_SIGMAS * np.sqrt(length * variance), _MIN_AGREEMENT * length)
            runs = sums[0] - sums[1:].mean(axis=0).clip(0) > needed
            hits |= np.convolve(runs, np.ones(length)) > 0
    return hits


class Repeats:
    """Remembers a sketch of every sounding. Sketches made under earlier models stay searchable."""

    def __init__(self) -> None:
        self._sketches: list[_Sketches] = []
        self._latest: Words = np.zeros(0, dtype=np.uint64)

    def begin(self, model: Model, calibration: list[Soundings]) -> None:
        """Sketch from here on with `model`, starting with the soundings that it was calibrated on."""
        kept = [sketches for sketches in self._sketches if len(sketches.words)]
        if len(kept) >= _MAX_MODELS:
            kept.remove(min(kept, key=lambda sketches: len(sketches.words)))
        sketches = _Sketches(model)
        sketches.words = np.concatenate([sketches.sketch(rows) for rows in calibration])
        self._sketches = [*kept, sketches]

    def find(self, soundings: Soundings) -> Mask:
        """Which soundings repeat earlier ones."""
        *earlier, current = self._sketches
        self._latest = current.sketch(soundings)
        flags = current.repeated(self._latest, len(soundings), search_self=True)
        for sketches in earlier:
            flags |= sketches.repeated(sketches.sketch(soundings), len(soundings), search_self=False)
        return flags

    def find_ahead(self, soundings: Soundings) -> Mask:
        """Which of these soundings, that are yet to come, repeat earlier ones. Nothing is remembered of them."""
        flags = np.zeros(len(soundings), dtype=bool)
        for sketches in map(copy.copy, self._sketches):
            flags |= sketches.repeated(sketches.sketch(soundings), len(soundings), search_self=False)
        return flags

    def remember(self) -> None:
        """Add the block last searched. One that the model did not fit is left out: its signs are biased."""
        current = self._sketches[-1]
        current.words = np.concatenate([current.words, self._latest])
        excess = sum(len(sketches.words) for sketches in self._sketches) - REMEMBERED_SOUNDINGS
        for sketches in self._sketches:
            cut = min(max(excess, 0), len(sketches.words))
            sketches.words, excess = sketches.words[cut:], excess - cut
        self._sketches = [
            sketches for sketches in self._sketches if len(sketches.words) or sketches is current
        ]
