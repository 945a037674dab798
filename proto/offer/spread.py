"""Following the channel's spread from block to block, and finding the stretches where it is still."""

from dataclasses import dataclass

import numpy as np

from proto.arrays import Floats, Ints, Mask

STEPS_PER_OCTAVE = 4
MAX_STEP = 80  # the signal's variance may be 2 ** ±20 times the calibrated one
MODE_STEP = 3  # a single mode departs from the common step by a multiple of this
_USEFUL = 0.4  # modes with a lower correlation are mostly noise, and do not steer the spread
_OVERHEAD_BITS = 0.15  # about what reconciling a value costs beyond its conditional entropy
_GRID = np.arange(-MAX_STEP, MAX_STEP + 1)


@dataclass(frozen=True)
class Spread:
    """The signal's variance against calibration, in quarter octaves. The noise is taken not to change."""

    common: int
    departures: tuple[int, ...]  # one a mode

    def variance(self, correlation: Floats) -> Floats:
        return _variance(self._steps(), correlation)

    def correlation(self, calibrated: Floats) -> Floats:
        return np.asarray(1 - (1 - calibrated) / self.variance(calibrated))

    def _steps(self) -> Ints:
        return np.asarray(self.common + MODE_STEP * np.array(self.departures)).clip(-MAX_STEP, MAX_STEP)


def _variance(steps: Ints, correlation: Floats) -> Floats:
    return np.asarray(1 - correlation + correlation * 2.0 ** (steps / STEPS_PER_OCTAVE))


def _useful(correlation: Floats) -> Mask:
    return np.asarray(correlation >= min(_USEFUL, correlation.max()))


def measure_spread(values: Floats, correlation: Floats) -> Spread:
    """The least spread that covers the values, shape (rows, modes).

    Rounding up is free, since the forecasters then credit the entropy that is really there.
    """
    useful = _useful(correlation)
    ratios = np.mean(values**2, axis=0) / _variance(_GRID[:, None], correlation)

    def covering(ratio: Floats) -> int:
        # No lower than the step at which the ratio stops growing, where noise is all that is left.
        return int(_GRID[min(int(np.argmax(np.append(ratio, 0) <= min(1, 0.9 * ratio[0]))), len(_GRID) - 1)])

    common = covering(ratios[:, useful].mean(axis=1))
    at_common = ratios[common + MAX_STEP, useful] + 1e-12
    at_common /= at_common.mean()
    misfit_bits = len(values) * np.sum(at_common - 1 - np.log(at_common)) / 2 / np.log(2)
    if misfit_bits < 4 * len(correlation):
        return Spread(common, (0,) * len(correlation))
    own = np.array([covering(column) for column in ratios.T])
    common = int(np.median(own[useful]))
    return Spread(
        common, tuple(int(d) for d in np.where(useful, np.ceil((own - common - 0.5) / MODE_STEP), 0))
    )


def segment_rows(modes: int) -> int:
    """Rows are kept or skipped in segments of this many."""
    return max(4, 24 // modes)


def moving_segments(values: Floats, correlation: Floats, eve_correlation: float) -> Mask:
    """Which segments of a block vary enough to pay for their own reconciliation."""
    useful = _useful(correlation)
    shared, size = correlation[useful], segment_rows(len(correlation))
    starts = np.arange(0, len(values), size)
    changes = np.diff(values[:, useful], axis=0)
    energy = np.mean(np.concatenate([changes[:1], changes]) ** 2, axis=1) / 2
    # Three segments together, so that a stationary channel's chance dips are not taken for stillness.
    sums = np.convolve(np.add.reduceat(energy, starts), [0.5, 1, 0.5])[1:-1]
    counts = np.convolve(np.diff(starts, append=len(values)), [0.5, 1, 0.5])[1:-1]
    local = sums / counts
    signal = np.outer((local - np.mean(1 - shared)).clip(0), shared / (shared.mean() + 1e-12))
    bits = -0.5 * np.log2(1 - (signal / (signal + 1 - shared + 1e-12)) ** 2 + 1e-12).mean(axis=1)
    needed = _OVERHEAD_BITS - 0.5 * np.log2(1 - eve_correlation**2 + 1e-12)
    return np.asarray((bits > needed) | (local > 0.4 * energy.mean()))
