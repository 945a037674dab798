"""A lower bound on a block's entropy, from the measured correlation between its rows.

Let R be the correlation matrix of jointly Gaussian values, sᵢ the signal-to-noise ratio of value i, and κ the mean
over i of Σⱼ Rᵢⱼ². Then

    log det(I + SR) ≥ Σᵢ log(1 + κsᵢ) / κ.

So the rows are coded as if they were independent, and each real value is charged the *deficit*

    ½·[log₂(1 + s) − log₂(1 + κs) / κ].

No predictor could save more. docs/auditing.md has the proof and the assumptions.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from proto.arrays import Array, Floats, Ints, Soundings
from proto.entropy.correlation import NEAR_ROWS, Correlation, CorrelationMeter
from proto.entropy.side_information import RowLayout
from proto.features.model import aligned_means, averaged
from proto.features.normalization import TINY, emptiest_tap_power
from proto.reconcile.quantizer import Quantizer

MEASURED_ROWS = 600  # at least; for coherent radios the confidence margin on κ is then 0.02
_MIN_OWN_ROWS = 24


@dataclass(frozen=True, repr=False)
class WorstCase:
    """The inputs of the bound, for one block.

    Attributes:
        kappa: An upper bound on κ.
        floor_variance: For each keyed mode, a variance that no other row can predict: Alice's noise, and the cells'.
        security_bits: The bound may fail with a probability of 2 to the minus this, beside the error in `kappa`.
    """

    kappa: float
    floor_variance: Floats
    security_bits: int

    def charge_bits(self, values: Floats) -> float:
        """How much shorter the true code of these keyed `values` (rows, modes) can be than that of independent rows."""
        snr = (np.mean(values**2, axis=0) / self.floor_variance - 1).clip(0)
        return len(values) * float(deficit_bits(snr, self.kappa).sum()) + self._deviation_bits(values.size)

    def _deviation_bits(self, count: int) -> float:
        """The deficit bounds the mean saving. One block saves a further Σ aⱼ(uⱼ² − 1) nats, for independent N(0, 1) uⱼ.

        Here aⱼ = (λⱼ − 1)/2 for the eigenvalues λ of R. Their squares add up to `count`·(κ − 1)/4. If rows more than
        `NEAR_ROWS` apart are taken as independent, no λ passes `NEAR_ROWS` + 1, and so no a passes `NEAR_ROWS`/2.
        By Laurent and Massart's inequality the sum passes 2‖a‖√x + 2·max(a)·x with probability at most e⁻ˣ.
        """
        x = self.security_bits * math.log(2)
        norm = math.sqrt(count * (self.kappa - 1)) / 2
        return (2 * norm * math.sqrt(x) + 2 * min(norm, NEAR_ROWS / 2) * x) / math.log(2)


def deficit_bits(snr: Floats, kappa: float) -> Floats:
    """The most that other values can tell of one real value with this signal-to-noise ratio."""
    return np.asarray((np.log2(1 + snr) - np.log2(1 + kappa * snr) / kappa) / 2)


def block_kappa(meter: CorrelationMeter, layout: RowLayout, keyed: Ints, series: Ints | None = None) -> float:
    """An upper bound on κ for the `keyed` rows, measured on the rows as they are keyed.

    A short block is measured together with the rows before it. Its own κ counts too, if that is surely more. If the
    rows belong to several `series`, each row has neighbours in time and neighbours in its series, and both count.
    """
    soundings, powers = _measurable_rows(meter, layout)

    def kappa(rows: Ints, bound: Callable[[Correlation], float] = Correlation.upper_kappa) -> float:
        orders = [rows] if series is None else [rows, rows[np.argsort(series[rows], kind="stable")]]
        return 1 + sum(bound(meter.measure(soundings[order], powers[order])) - 1 for order in orders)

    past = np.arange(keyed[0])[max(0, keyed[0] + len(keyed) - MEASURED_ROWS) :]
    with_past = kappa(np.concatenate([past, keyed]))
    if len(past) and len(keyed) >= _MIN_OWN_ROWS and kappa(keyed, Correlation.lower_kappa) > with_past:
        return kappa(keyed)
    return with_past


def _measurable_rows(meter: CorrelationMeter, layout: RowLayout) -> tuple[Soundings, Array]:
    """The rows as complex soundings where they are keyed so, and their `CorrelationMeter.powers`."""
    model, middles = layout.model, layout.soundings[layout.middles]
    normalization = model.normalization
    if not normalization.is_complex:
        return middles, layout.vectors
    soundings, counts = model.averaged_soundings(layout.soundings, layout.lengths)
    if not normalization.removes_phase or counts.max() == 1:
        rows = averaged(soundings, counts)
    else:
        # Removing a slope shifts each sounding by its own mean delay, which would hide the correlation. It is undone.
        undo = np.exp(1j * np.angle(middles * normalization.except_phase(middles).conj()))
        rows = aligned_means(normalization, soundings, counts) * undo
    return rows, meter.powers(rows)


def cell_variance(quantizer: Quantizer) -> Floats:
    """For each mode, the variance of the Gaussian noise that has the entropy of its narrowest cell, Δ² / 2πe."""
    widths = [np.diff(quantizer.thresholds(mode)).min() for mode in range(len(quantizer.levels))]
    # A two-level quantizer has no finite cell, and holds no more than cells of one standard deviation do.
    return np.asarray(np.minimum(widths, 1.0) ** 2 / (2 * np.pi * np.e))


def least_noise_variance(layout: RowLayout, stream: Soundings, tones: Ints, correlation: Floats) -> Floats:
    """Of Alice's own noise in each keyed mode, erring low. The noise that the sides differ by would include Bob's.

    It is the power of her emptiest delay tap. If that is more than the sides differ by, every tap holds paths, and no
    noise is counted. It is never taken as more than half of their difference.

    Args:
        stream: The part's antennas on all `tones`, for each of the layout's soundings.
        correlation: Between the sides, in each keyed mode.
    """
    model, middles = layout.model, layout.middles
    if not model.normalization.is_complex or len(tones) < 8:
        return np.zeros(layout.basis.shape[1])
    soundings = layout.soundings[middles]
    gains = np.linalg.norm(model.normalization.except_phase(soundings), axis=1) / (
        np.linalg.norm(soundings, axis=1) + TINY
    )
    counts = model.averaged_counts(layout.lengths)
    per_tone = emptiest_tap_power(stream[middles] * (gains / np.sqrt(counts))[:, None], tones)
    noise = per_tone / 2 * np.sum(layout.basis**2, axis=0)
    difference = 2 * (1 - correlation)
    if np.median(noise / (difference + TINY)) > 1:
        return np.zeros(len(noise))
    return np.asarray(np.minimum(noise, difference / 2))
