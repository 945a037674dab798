"""The regressors and contexts from which Eve predicts one column of a quantizer's symbols.

She takes the columns in turn, each in time order, so the code lengths add up by the chain rule. She knows
Alice's symbols so far, the lists of dropped positions, and her own levels. A level is a value before quantization.
"""

from collections.abc import Iterator

import numpy as np
from scipy.ndimage import gaussian_filter1d
from scipy.signal import lfilter

from alice_bob.compare.quantizers import Quantized
from proto.arrays import Floats, Ints

_LAGS = 8  # earlier symbols of the column, and rows of the lists on either side
_COLUMNS = 24  # earlier columns
_NEAR = 4  # columns on either side, and rows of Eve's
_SPANS = (4, 16, 64, 256)  # of running means
_GAP_ROWS = (1, 2, 4, 8, 16, 32)  # in rows


def _standardized(levels: Floats) -> Floats:
    """Levels (rows, symbols) at zero mean and unit variance, as (symbols, rows)."""
    return np.asarray(((levels - levels.mean(axis=0)) / levels.std(axis=0).clip(1e-150)).T.copy())


def _delayed(series: Floats, lag: int) -> Floats:
    """Along the last axis, with zeros where there is nothing. A negative lag looks ahead."""
    count = series.shape[-1]
    moved = np.zeros(series.shape)
    if abs(lag) < count:
        moved[..., max(lag, 0) : count + min(lag, 0)] = series[..., max(-lag, 0) : count - max(lag, 0)]
    return moved


def running_means(series: Floats) -> list[Floats]:
    """Exponential moving averages of the values before each, over several spans."""
    return [lfilter([0, 1 / span], [1, 1 / span - 1], series) for span in (1, *_SPANS)]


def mean_by(groups: Ints, values: Floats) -> Floats:
    """For each value, the mean of its group."""
    return np.asarray((np.bincount(groups, values) / np.bincount(groups).clip(1))[groups])


class Regressors:
    """Every array is (symbols, rows). Without `lists`, Eve still knows which row and column a symbol is from."""

    def __init__(self, quantized: Quantized, lists: bool) -> None:
        self.kept, self.block = quantized.kept.T, quantized.block
        self.lists = quantized.lists.T if lists else np.zeros(self.kept.shape, np.int64)
        self.levels = _standardized(quantized.levels[0])  # Alice's: the target, and never a regressor
        self.eves = [_standardized(levels) for levels in quantized.levels[2:]]
        self.bits = np.split(quantized.bits[0].T, np.cumsum(quantized.depths)[:-1])
        # What a symbol reveals of its level: the mean level and the mean magnitude of all with the same bits.
        self.centroids, self.magnitudes = np.zeros((2, *self.kept.shape))
        self.symbols = np.zeros(self.kept.shape, np.int64)  # from 1, and 0 where dropped
        for column, bits in enumerate(self.bits):
            rows = self.kept[column]
            symbols = self.symbols[column, rows] = 1 + 2 ** np.arange(len(bits)) @ bits[:, rows]
            self.centroids[column, rows] = mean_by(symbols, self.levels[column, rows])
            self.magnitudes[column, rows] = mean_by(symbols, np.abs(self.levels[column, rows]))

    def of_level(self, column: int) -> Floats:
        """Regressors (regressors, kept rows) for the mean of the column's level."""
        rows = np.flatnonzero(self.kept[column])
        everywhere = np.vstack(
            [*self._other_columns(column), *self._from_eve(column), *self._from_lists(column)]
        )
        return np.vstack([everywhere[:, rows], *self._own_past(column, rows)])

    def of_spread(self, column: int, residuals: Floats) -> Floats:
        """Regressors (regressors, kept rows) for the size of the prediction error.

        `residuals` is the absolute error of each symbol's prediction, up to this column.
        """
        rows = np.flatnonzero(self.kept[column])
        around = [np.abs(eve[column]) for eve in self.eves]
        if column:
            earlier = slice(max(column - _COLUMNS, 0), column)
            around += [
                residuals[column - 1],
                residuals[earlier].mean(axis=0),
                self.magnitudes[earlier].mean(axis=0),
            ]
        if self.lists.any():
            around += [(self.lists[column] > 0).astype(np.float64), (self.lists > 0).mean(axis=0)]
        around += [gaussian_filter1d(series, width) for series in around for width in (2, 10)]
        past = [*running_means(residuals[column, rows]), *running_means(self.magnitudes[column, rows])]
        return np.vstack([*(series[rows] for series in around), *past])

    def contexts(self, column: int) -> list[Ints]:
        """Labellings (kept rows,) of what precedes each symbol. Those with one label may be distributed alike."""
        rows = np.flatnonzero(self.kept[column])
        symbols = self.symbols[column, rows]
        last, before = (_delayed(symbols, lag).astype(np.int64) for lag in (1, 2))
        # The next two entries of the list, as one of 9 numbers.
        ahead = sum(3**lag * _delayed(self.lists[column], -1 - lag) for lag in range(2))
        kinds = symbols.max() + 1
        labels = [last, last * kinds + before, last * 9 + np.asarray(ahead, np.int64)[rows]]
        # A symbol that stays for a while is likeliest to leave by the edge that it came in by.
        changed = np.maximum.accumulate(np.where(last != before, np.arange(len(rows)), 0))
        labels.append(last * kinds + before[changed])
        if column:
            labels.append(self.symbols[column - 1, rows] * kinds + last)
        return labels

    def _other_columns(self, column: int) -> Iterator[Floats]:
        earlier = self.centroids[max(column - _COLUMNS, 0) : column]
        yield from (_delayed(earlier, lag) for lag in (-1, 0, 1))
        # The same tone's real part, or its other antenna, can lie far back.
        farther = self.centroids[: column - len(earlier)]
        yield farther[np.argsort(np.abs(farther @ self.levels[column]))[-_COLUMNS:]]
        yield from (_delayed(earlier[-_NEAR:], lag) for lag in (-2, 2))
        # Where few symbols are kept, the nearest in the columns before is seldom in the same row.
        for width in (1, 3):
            nearby = gaussian_filter1d(earlier[-_NEAR:], width)
            yield from (nearby, np.sign(nearby))

    def _from_eve(self, column: int) -> Iterator[Floats]:
        for eve in self.eves:
            yield eve[max(column - _LAGS, 0) : column + _LAGS + 1]
            yield from (_delayed(eve[column], lag) for lag in range(-_NEAR, _NEAR + 1) if lag)

    def _from_lists(self, column: int) -> Iterator[Floats]:
        if not self.lists.any():
            return

        def dropped(reach: int) -> Floats:
            return (self.lists[max(column - reach, 0) : column + reach + 1] > 0).astype(np.float64)

        yield dropped(_COLUMNS)
        yield from (_delayed(dropped(1), lag) for lag in range(-_LAGS, _LAGS + 1) if lag)
        yield from (gaussian_filter1d(dropped(0), width) for width in (4, 16))

    def _own_past(self, column: int, rows: Ints) -> Iterator[Floats]:
        centroids = self.centroids[column, rows]
        yield from (_delayed(centroids, lag) for lag in range(2, _LAGS + 1))
        yield from running_means(centroids)
        if self.block:
            # Thresholds that a block sets for itself make its levels sum to about zero.
            before = np.cumsum(centroids) - centroids
            so_far = before - before[np.searchsorted(rows, rows - rows % self.block)]
            yield so_far / (self.block - rows % self.block)
            yield so_far / (1.0 + rows % self.block)
        if self.lists[column].any():
            # A level seldom crosses its threshold without a drop, and each of Alice's excursions that Bob
            # rejected may have been one to the other side.
            last, gaps = _delayed(centroids, 1), np.diff(rows, prepend=0)
            rejected = np.diff(np.cumsum(self.lists[column] == 1)[rows], prepend=0)
            yield from (np.where(gaps <= gap, last, 0) for gap in _GAP_ROWS)
            yield np.where(rejected % 2, last, 0)
            yield np.where(np.diff(rows, append=rows[-1]) == 1, last, 0)
