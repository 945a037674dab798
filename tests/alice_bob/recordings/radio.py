"""802.11 packets as a software radio would save them."""

import io

import numpy as np
import scipy.io.wavfile

from sim_radio.modem import frame
from tests.alice_bob.recordings.writers import LEGACY

SPACING = 1000  # samples at 20 MHz from one packet to the next
CODINGS = {"sc16": ("<i2", 2**15, 0), "cf32": ("<f4", 1, 0), "cs8": ("i1", 128, 0), "cu8": ("u1", 128, 127.5)}


def packets(count=12, sample_rate=20e6, offset_hz=0, seed=3):
    """Samples of about 0.1 rms in a packet, at 35 dB, and each packet's channel (count, 52)."""
    rng = np.random.default_rng(seed)
    taps = np.exp(2j * np.pi * rng.random((count, 3))) * [0.09, 0.04, 0.02]
    stream = np.zeros((count, SPACING), complex)
    for row, response in zip(stream, taps, strict=True):
        data = frame.symbols(np.exp(0.5j * np.pi * rng.integers(4, size=(1, 2, 52))))[0]
        packet = np.convolve(np.r_[frame.PREAMBLE, data], response)
        row[300 : 300 + len(packet)] = packet
    # Padding the spectrum interpolates exactly, and owes nothing to the reader's filter.
    size, half = (
        round(stream.size * sample_rate / 20e6),
        min(stream.size, round(stream.size * sample_rate / 20e6)) // 2,
    )
    spectrum, padded = np.fft.fft(stream.ravel(), norm="forward"), np.zeros(size, complex)
    padded[:half], padded[-half:] = spectrum[:half], spectrum[-half:]
    samples = np.fft.ifft(padded, norm="forward") * np.exp(
        2j * np.pi * offset_hz / sample_rate * np.arange(size)
    )
    samples += 0.001 * (rng.standard_normal((size, 2)) @ [1, 1j])
    return samples.astype(np.complex64), taps @ np.exp(-2j * np.pi * np.outer(range(3), LEGACY) / 64)


def coded(samples, name):
    part, scale, zero = CODINGS[name]
    parts = samples.astype(np.complex64).view(np.float32) * scale + zero
    if scale > 1:
        parts = parts.round().clip(np.iinfo(part).min, np.iinfo(part).max)
    return parts.astype(part).tobytes()


def wav(data, sample_rate=20e6, part="<i2", channels=2):
    file = io.BytesIO()
    scipy.io.wavfile.write(file, int(sample_rate), np.frombuffer(data, part).reshape(-1, channels))
    return file.getvalue()


def match(recording, channels):
    """The least correlation of a sounding with its channel, at the best phase and phase slope."""
    grid = np.zeros((len(channels), 4096), complex)
    grid[:, recording.tones] = recording.csi * channels.conj()
    norms = np.linalg.norm(recording.csi, axis=1) * np.linalg.norm(channels, axis=1)
    return np.min(np.abs(np.fft.fft(grid)).max(axis=1) / norms)
