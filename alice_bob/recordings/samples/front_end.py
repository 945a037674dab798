"""What is done to samples before the receiver sees them: finding clipping, removing DC, resampling, retuning."""

import math
from fractions import Fraction
from typing import Any

import numpy as np

from alice_bob.recordings.recording import Array
from alice_bob.recordings.samples.raw import DEFAULT_SAMPLE_RATE, LOWEST_RATE
from sim_radio.modem.frame import SHORT_PERIOD, turns
from sim_radio.ofdm import Samples

# The full scales of converters with 8 to 16 bits. As floats they are 1, or 1/16 if 12 bits were scaled as 16.
_INTEGER_RAILS = (2**7, 2**9, 2**11, 2**13, 2**15)
_FLOAT_RAILS = (1 / 16, 1, *_INTEGER_RAILS)
_FEWEST_AT_RAILS = 4  # a signal that is not clipped reaches each of its extremes once
_DC_PROBES = 2048
_FILTER_LOBES = 10  # on each side, as in SciPy's own design: flat to 8.4 MHz, and 50 dB down from 11.6


class Clipping:
    """Where the latest samples reached the converter's full scale, which may be less than their format's."""

    def __init__(self, full_scale: float, memory: int) -> None:
        self._full_scale = self._level = full_scale
        self._rails = _FLOAT_RAILS if math.isinf(full_scale) else _INTEGER_RAILS
        self._memory = memory  # samples before the latest piece
        self._positions: Array = np.zeros(0, np.int64)

    def push(self, samples: Samples, position: int) -> None:
        parts = samples.view(np.float32)
        low, high = float(parts.min(initial=0)), float(parts.max(initial=0))
        least, most = sorted((-low, high))
        # A DC offset drives samples to one end only. So does scaling floats to a peak of 1, which clips nothing.
        level = least if least >= most * 127 / 128 or math.isinf(self._full_scale) else most
        if any(rail * 127 / 128 <= level and most <= rail for rail in self._rails):
            if np.count_nonzero((np.abs(parts) == level) | (np.abs(parts) == most)) >= _FEWEST_AT_RAILS:
                self._level = min(level, self._full_scale)
        elif most > self._level * 128 / 127:
            self._level = self._full_scale
        self._positions = self._positions[self._positions >= position - self._memory]
        if most >= self._level:
            found = position + np.flatnonzero(np.abs(parts) >= self._level) // 2
            self._positions = np.concatenate([self._positions, found])

    def between(self, first: int, end: int) -> bool:
        return bool(self._positions.searchsorted(first) < self._positions.searchsorted(end))


def dc_offset(samples: Samples, last: complex = 0) -> complex:
    """The median, or `last` while that is within the samples' spread: the receiver removes what is left."""
    probes = samples[:: len(samples) // _DC_PROBES | 1]
    if not len(probes := probes[np.isfinite(probes)]):
        return last
    median = complex(np.median(probes.real), np.median(probes.imag))
    return median if abs(median - last) > 0.7 * np.median(np.abs(probes - median)) else last


def ratio_to_20_mhz(sample_rate: float) -> Fraction:
    """By what to resample for 20 MHz packets; 1 if the samples cannot hold any."""
    if sample_rate < LOWEST_RATE:
        return Fraction(1)
    return Fraction(DEFAULT_SAMPLE_RATE / sample_rate).limit_denominator(2048)


def retuned(samples: Samples, position: int, steps: int) -> Samples:
    """As if the radio had been tuned higher by so many sixteenths of the sample rate.

    The receiver follows a carrier offset of up to half a step, and the guard band leaves room for one more.
    """
    if not steps:
        return samples
    period = turns(-steps * (position % SHORT_PERIOD + np.arange(SHORT_PERIOD)) / SHORT_PERIOD)
    return np.asarray(samples * np.tile(period, len(samples) // SHORT_PERIOD + 1)[: len(samples)])


class Resampler:
    """SciPy's polyphase filter over a stream. How that is cut into pieces makes no difference."""

    def __init__(self, ratio: Fraction) -> None:
        from scipy import signal  # which takes a second to import

        self._up, self._down = ratio.numerator, ratio.denominator
        longer = max(self._up, self._down)
        taps = signal.firwin(2 * _FILTER_LOBES * longer + 1, 1 / longer, window=("kaiser", 5.0))
        self._filter: Any = taps.astype(np.float32)  # SciPy takes an array for a window, which its stubs omit
        self._margin = math.ceil(_FILTER_LOBES * longer / self._up / self._down) * self._down
        self.begin(0)

    def begin(self, position: int) -> None:
        """Start at this place in the input. Output samples keep to one grid across gaps."""
        steps, lead = divmod(position, self._down)
        self._held: Samples = np.zeros(self._margin + lead, np.complex64)
        self._position = steps * self._up

    def push(self, samples: Samples) -> tuple[Samples, int]:
        """The output that is complete, and its place in the output stream."""
        from scipy import signal

        held, position = np.concatenate([self._held, samples]), self._position
        steps = max(0, len(held) - 2 * self._margin) // self._down
        self._held, self._position = held[steps * self._down :], position + steps * self._up
        if not steps:
            return held[:0], position
        output = signal.resample_poly(held, self._up, self._down, window=self._filter)
        first = self._margin // self._down * self._up
        return np.asarray(output[first : first + steps * self._up], np.complex64), position

    def flush(self) -> tuple[Samples, int]:
        return self.push(np.zeros(self._margin + self._down, np.complex64))
