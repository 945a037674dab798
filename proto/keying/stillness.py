"""Telling a static channel from one that fades. It words the reason for no key, and lengthens a calibration."""

import numpy as np

from proto.arrays import Ints, Soundings
from proto.features.normalization import TINY, Normalization, real_normalization

_FEW_TONES = 16  # up to this many are separate channels, whose levels need not resemble their neighbours'


def is_still(rows: Soundings, tones: Ints, shared: bool = False) -> bool:
    """Whether `rows` (soundings, tones) vary by little more than a receiver's noise.

    If the change is known to be `shared` by both sides, it is no noise, and only its size counts.
    """
    if _is_rssi(rows):
        # In dB the mean says nothing of the change, and a receiver's own noise is under one step.
        return bool(np.mean(np.var(rows, axis=0)) < 1.0)
    if len(tones) == 1:
        return bool(np.var(np.abs(rows)) < 0.001 * np.mean(np.abs(rows)) ** 2 + TINY)
    in_decibels = np.isrealobj(rows) and real_normalization(rows) == "decibels"
    amplitudes = Normalization.without_reference("decibels" if in_decibels else "power", tones).except_phase(
        rows
    )
    change = amplitudes - amplitudes.mean(axis=0)
    # Fading moves neighbouring tones together, however weak it is beside a line of sight. Noise does not.
    adjacent_correlation = np.mean(change[:, 1:] * change[:, :-1]) / (np.mean(change**2) + TINY)
    has_fixed_shape = np.var(amplitudes.mean(axis=0)) > 3 * np.mean(change**2) / len(amplitudes)
    max_variance = 0.003 if adjacent_correlation > 0.5 else 0.03
    only_noise = adjacent_correlation < 0.1 and has_fixed_shape and not shared
    return bool(np.mean(change**2) < max_variance or only_noise)


def are_still(rows: Soundings, series: Ints, tones: Ints) -> bool:
    """Whether the soundings of every channel or antenna are still, each about its own level."""
    return all(is_still(rows[series == label], tones) for label in np.unique(series))


def _is_rssi(rows: Soundings) -> bool:
    """Whether these are a few levels in dB: negative, or integers that fit an unsigned byte."""
    if np.iscomplexobj(rows) or rows.shape[1] > _FEW_TONES:
        return False
    return bool(rows.max() < 0 or (rows.max() < 256 and np.all(rows == np.floor(rows))))
