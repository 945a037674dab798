"""The check for antenna pairs that fade together, as when all paths pass through one point.

Such pairs are uncorrelated, so no forecaster foresees one from another, and yet they hold little more than one does.
"""

import numpy as np

from proto.arrays import Mask, Soundings
from proto.checks.window import Window
from proto.features.components import centred, directions_of

KEYHOLE = (
    "the antenna pairs fade together, as through a keyhole, so they hold little more than the first does"
)

_FITTED_ROWS, _FEWEST_ROWS = 1500, 12
_COMPARED = 16  # tones, and taps
_TOGETHER = (
    0.05  # correlation of two streams' fades beyond what their values explain; tuned on correlated antennas
)
_SURE = 4.5  # standard errors: by chance about once in 2,000, with the error taken from 12 stretches


def keyhole(window: Window) -> Mask:
    return np.full(len(window.rows), len(window.rows) >= _FEWEST_ROWS and _fade_together(window))


def _fades(window: Window) -> list[Soundings]:
    """Some of the part's tones and, unless each sounding has its own timing, its taps, all without its gain."""
    rows = window.rows[-_FITTED_ROWS:]
    if np.iscomplexobj(rows) and rows.shape[1] > 1:
        rows = directions_of(rows)
        if window.model.normalization.keeps_delays:
            return [rows[:, :: -(-rows.shape[1] // _COMPARED)], np.fft.ifft(rows, axis=1)]
    return [rows[:, :: -(-rows.shape[1] // _COMPARED)]]


def _fade_together(window: Window) -> bool:
    """Whether this part fades with an earlier one, on the same tones or taps, more than Gaussian values would."""
    band = window.model.subchannel and window.model.subchannel.band
    alike = (part for part in window.earlier if part.model.subchannel and part.model.subchannel.band is band)
    for part in alike:
        for own, other in zip(window.once(_fades), part.once(_fades), strict=False):
            strongest = np.argsort(-np.sum(np.abs(own[:256]) ** 2, axis=0))[:_COMPARED]
            own, other = (directions_of(rows[:, strongest].T).T for rows in (own, other))
            linear = 0.0
            if np.iscomplexobj(own):
                linear = float(np.mean(np.abs(np.sum(centred(own) * other.conj(), axis=0)) ** 2))
                own, other = (directions_of(centred(np.abs(rows) ** 2).T).T for rows in (own, other))
            products = np.mean(own * other, axis=1)
            stretches = np.array([stretch.sum() for stretch in np.array_split(products, 12)])
            if products.sum() - linear > _TOGETHER + _SURE * stretches.std() * np.sqrt(len(stretches)):
                return True
    return False
