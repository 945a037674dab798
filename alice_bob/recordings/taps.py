"""Impulse responses, as UWB radios give them, as frequency responses.

A packet's timing error moves its taps from column to column. Over tones it is only a phase slope, which
calibration removes.
"""

import numpy as np

from alice_bob.recordings.recording import Array, Integers, Reading

FEWEST_TAPS = 16
_EXAMINED = 64  # soundings


def layout(reading: Reading, csi: Array, delays: Integers) -> tuple[Integers, Integers]:
    """The delays of the taps that hold values, counted from the first, and the tones that they transform to."""
    if csi.dtype.kind != "c":  # a real response's spectrum holds each value twice
        raise reading.error(
            "--domain taps needs complex taps; if its columns are their parts, pass --values re-im"
        )
    count = int(delays[-1] - delays[0]) + 1
    reading.note(f"Each sounding's {count:,} taps were transformed to as many tones.")
    return delays - delays[0], np.arange(count) - count // 2


def as_tones(taps: Array, delays: Integers, count: int) -> Array:
    """(soundings, `count`, …) ascending tones, from (soundings, delays, …), at the same total power."""
    response = np.zeros((len(taps), count, *taps.shape[2:]), taps.dtype)
    response[:, delays] = taps
    return np.fft.fftshift(np.fft.fft(response, axis=1, norm="ortho"), axes=1)


def note_possible_taps(reading: Reading, csi: Array) -> None:
    """An impulse response has its power in a few neighbouring columns, and its transform has not."""
    if csi.dtype.kind != "c" or csi.shape[1] < FEWEST_TAPS:
        return
    rows = np.nan_to_num(csi[:_EXAMINED]).astype(np.complex128)
    if _spread(rows) < 0.5 * _spread(np.fft.fft(rows, axis=1)):
        reading.note("The soundings look like impulse responses; if they are, pass --domain taps.")


def _spread(rows: Array) -> float:
    """The number of columns that the mean power in effect fills."""
    power = np.mean(np.abs(rows) ** 2, axis=(0, *range(2, rows.ndim)))
    return float(power.sum() ** 2 / (power @ power + np.finfo(float).tiny))
