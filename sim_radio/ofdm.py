"""OFDM sounding frames on 802.11a's tones: making one, passing it through a channel, and estimating."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.float64]
Complexes = NDArray[np.complex128]
Samples = NDArray[np.complex64]

FFT_SIZE = 64
SPACING_HZ = 312_500.0
TONES = np.r_[-26:0, 1:27].astype(np.int64)
TONE_HZ = TONES * SPACING_HZ
# 802.11a's data prefix is 0.8 µs. A whole symbol lets the tones tell every delay apart, up to 3.2 µs.
PREFIX = FFT_SIZE
PREFIX_S = PREFIX / (FFT_SIZE * SPACING_HZ)
FRAME = PREFIX + FFT_SIZE
_CONVOLUTION = FRAME + FFT_SIZE  # long enough that a frame's echo does not wrap around

# 802.11a's long training sequence, on tones −26…−1 and 1…26.
_SIGNS = "++--++-+-++++++--++-+-++++" + "+--++-+-+-----++--+-+-++++"
TRAINING = np.array([1 if sign == "+" else -1 for sign in _SIGNS], np.float32)


def _on_bins(tones: NDArray[Any]) -> Samples:
    bins = np.zeros((*tones.shape[:-1], FFT_SIZE), np.complex64)
    bins[..., TONES] = tones
    return bins


def training_frame() -> Samples:
    """The (128,) samples that a station transmits: a cyclic prefix and one training symbol."""
    symbol = np.fft.ifft(_on_bins(TRAINING), norm="ortho")
    return np.concatenate([symbol[-PREFIX:], symbol]).astype(np.complex64)


def filter_for(response: NDArray[Any]) -> Samples:
    """The spectrum (..., 192) of the 64-tap filter that has `response` (..., 52) on the tones."""
    taps = np.fft.ifft(_on_bins(response))
    return np.fft.fft(taps, _CONVOLUTION).astype(np.complex64, copy=False)


def convolve(frames: Samples, spectrum: Samples) -> Samples:
    """Pass frames (..., 128) through filters from `filter_for`. The echo after the slot is cut off."""
    heard = np.fft.ifft(np.fft.fft(frames, _CONVOLUTION) * spectrum)
    return heard[..., :FRAME].astype(np.complex64, copy=False)


def estimate(heard: Samples) -> Complexes:
    """Least-squares channel estimates (soundings, 52) from samples (soundings, frames heard, 128)."""
    symbol = heard[..., PREFIX:].mean(axis=1, dtype=np.complex128)
    csi: Complexes = np.fft.fft(symbol, norm="ortho")[:, TONES] / TRAINING
    return csi
