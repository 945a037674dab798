"""Tracking the signal's variance from block to block, and finding the segments where the channel is still.

At calibration a mode has unit variance, of which its Alice-Bob correlation ρ is signal and 1 − ρ is noise. At a
spread of k steps its variance is 1 − ρ + ρ·2^(k/4).
"""

from dataclasses import dataclass

import numpy as np

from proto.arrays import Floats, Ints, Mask

STEPS_PER_OCTAVE = 4
MAX_STEP = 80  # the signal's variance may be 2 ** ±20 times the calibrated one
MODE_STEP = 3  # a single mode departs from the common step by a multiple of this
_MIN_CORRELATION = 0.4  # modes with a lower correlation are mostly noise, and do not steer the spread
_OVERHEAD_BITS = 0.15  # about what reconciling a value costs beyond its conditional entropy
_GRID = np.arange(-MAX_STEP, MAX_STEP + 1)


@dataclass(frozen=True)
class Spread:
    """The signal's variance against calibration, in quarter octaves. The noise is taken not to change."""

    common: int
    departures: tuple[int, ...]  # one per mode, in units of MODE_STEP

    def variance(self, correlation: Floats) -> Floats:
        return _variance(self._steps(), correlation)

    def correlation(self, calibrated: Floats) -> Floats:
        return np.asarray(1 - (1 - calibrated) / self.variance(calibrated))

    def _steps(self) -> Ints:
        return np.asarray(self.common + MODE_STEP * np.array(self.departures)).clip(-MAX_STEP, MAX_STEP)


def _variance(steps: Ints, correlation: Floats) -> Floats:
    return np.asarray(1 - correlation + correlation * 2.0 ** (steps / STEPS_PER_OCTAVE))


def _reciprocal_modes(correlation: Floats) -> Mask:
    return np.asarray(correlation >= min(_MIN_CORRELATION, correlation.max()))


def measure_spread(values: Floats, correlation: Floats) -> Spread:
    """The least spread that covers the values, shape (rows, modes).

    Rounding up is free, since the predictors then credit the entropy that is really there.
    """
    reciprocal = _reciprocal_modes(correlation)
    ratios = np.mean(values**2, axis=0) / _variance(_GRID[:, None], correlation)

    def covering_step(ratio: Floats) -> int:
        # The first step at which the measured variance is within the model's. Where noise is all that is left the
        # ratio stops growing, so a step at which it is within a tenth of its limit is low enough.
        covered = np.flatnonzero(ratio <= min(1, 0.9 * ratio[0]))
        return int(_GRID[covered[0]]) if len(covered) else MAX_STEP

    common = covering_step(ratios[:, reciprocal].mean(axis=1))
    at_common = ratios[common + MAX_STEP, reciprocal] + 1e-12
    at_common /= at_common.mean()
    # The Kullback-Leibler cost of one spread for all modes, against about 4 bits a mode to send their own.
    misfit_bits = len(values) * np.sum(at_common - 1 - np.log(at_common)) / 2 / np.log(2)
    if misfit_bits < 4 * len(correlation):
        return Spread(common, (0,) * len(correlation))
    mode_steps = np.array([covering_step(column) for column in ratios.T])
    common = int(np.median(mode_steps[reciprocal]))
    return Spread(
        common,
        tuple(int(d) for d in np.where(reciprocal, np.ceil((mode_steps - common - 0.5) / MODE_STEP), 0)),
    )


def segment_rows(modes: int) -> int:
    """Rows are kept or skipped in segments of this many."""
    return max(4, 24 // modes)


def moving_segments(values: Floats, correlation: Floats, eve_correlation: float) -> Mask:
    """Which segments of `values` (rows, modes) vary enough to pay for their own reconciliation.

    A segment's variance is estimated from first differences, and gives its local correlation ρ. It is kept if
    −½·log₂(1 − ρ²) exceeds the overhead plus Eve's information, or if it has 40% of the block's mean variance.
    """
    reciprocal = _reciprocal_modes(correlation)
    signal_share, size = correlation[reciprocal], segment_rows(len(correlation))
    starts = np.arange(0, len(values), size)
    changes = np.diff(values[:, reciprocal], axis=0)
    energy = np.mean(np.concatenate([changes[:1], changes]) ** 2, axis=1) / 2
    # Three segments together, so that a stationary channel's chance dips are not taken for stillness.
    sums = np.convolve(np.add.reduceat(energy, starts), [0.5, 1, 0.5])[1:-1]
    counts = np.convolve(np.diff(starts, append=len(values)), [0.5, 1, 0.5])[1:-1]
    local_variance = sums / counts
    signal = np.outer(
        (local_variance - np.mean(1 - signal_share)).clip(0), signal_share / (signal_share.mean() + 1e-12)
    )
    information_bits = -0.5 * np.log2(1 - (signal / (signal + 1 - signal_share + 1e-12)) ** 2 + 1e-12).mean(
        axis=1
    )
    cost_bits = _OVERHEAD_BITS - 0.5 * np.log2(1 - eve_correlation**2 + 1e-12)
    return np.asarray((information_bits > cost_bits) | (local_variance > 0.4 * energy.mean()))
