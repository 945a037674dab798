"""The keyhole check: antenna pairs that fade together, as when all paths pass through one point.

Such pairs are uncorrelated, so no linear predictor gets one from another, yet they hold little more entropy than one.
For jointly Gaussian x and y, corr(|x|², |y|²) = |corr(x, y)|². The check tests for an excess of the left side.
"""

import math

import numpy as np

from proto.arrays import Mask, Soundings
from proto.checks.window import Window
from proto.features.components import centred, directions_of

KEYHOLE_REASON = (
    "the antenna pairs fade together, as through a keyhole, so they hold little more than the first does"
)

_FITTED_ROWS, _MIN_ROWS = 1500, 12
_COMPARED = 16  # tones, and taps
_MAX_EXCESS = 0.05  # of the power correlation; tuned on correlated antennas
_STANDARD_ERRORS = 4.5  # by chance about once in 2,000, with the error estimated from 12 batches


def keyhole(window: Window) -> Mask:
    return np.full(len(window.rows), len(window.rows) >= _MIN_ROWS and _fade_together(window))


def _tones_and_taps(window: Window) -> list[Soundings]:
    """Some of the part's tones and, unless each sounding has its own timing, its taps, all without its gain."""
    rows = window.rows[-_FITTED_ROWS:]
    step = math.ceil(rows.shape[1] / _COMPARED)
    if np.iscomplexobj(rows) and rows.shape[1] > 1:
        rows = directions_of(rows)
        if window.model.normalization.keeps_delays:
            return [rows[:, ::step], np.fft.ifft(rows, axis=1)]
    return [rows[:, ::step]]


def _fade_together(window: Window) -> bool:
    """Whether this part fades with an earlier one, on the same tones or taps, more than Gaussian values would."""
    band = window.model.subchannel and window.model.subchannel.band
    same_band = (
        part for part in window.earlier if part.model.subchannel and part.model.subchannel.band is band
    )
    for part in same_band:
        for own, other in zip(window.cached(_tones_and_taps), part.cached(_tones_and_taps), strict=False):
            strongest = np.argsort(-np.sum(np.abs(own[:256]) ** 2, axis=0))[:_COMPARED]
            own, other = (directions_of(rows[:, strongest].T).T for rows in (own, other))
            gaussian_correlation = 0.0
            if np.iscomplexobj(own):
                gaussian_correlation = float(
                    np.mean(np.abs(np.sum(centred(own) * other.conj(), axis=0)) ** 2)
                )
                own, other = (directions_of(centred(np.abs(rows) ** 2).T).T for rows in (own, other))
            products = np.mean(own * other, axis=1)
            batch_sums = np.array([stretch.sum() for stretch in np.array_split(products, 12)])
            if (
                products.sum() - gaussian_correlation
                > _MAX_EXCESS + _STANDARD_ERRORS * batch_sums.std() * np.sqrt(len(batch_sums))
            ):
                return True
    return False
