"""A multipath channel's parameters, and the tone covariance that follows from them."""

from dataclasses import dataclass
from numbers import Integral, Real
from typing import Literal

import numpy as np

from sim_radio.ofdm import PREFIX_S, TONE_HZ, Complexes

PhaseOffset = Literal["none", "constant", "per-sounding"]
PHASE_OFFSETS = ("none", "constant", "per-sounding")
MAX_PATHS = 10_000
MAX_DOPPLER_CYCLES = 1000  # between two soundings; long before this they are independent anyway


def check_range(name: str, value: float, low: float, high: float, unit: str = "", scale: float = 1) -> None:
    """Refuse anything but a number from `low` to `high`. The sentence gives the limits times `scale`."""
    number: object = value
    if isinstance(number, bool) or not isinstance(number, Real) or not low <= value <= high:
        limits = f"{low * scale:.10g} to {high * scale:.10g} {unit}".rstrip()
        raise ValueError(f"{name} must be a number from {limits}.")


def check_count(name: str, value: int, low: int, high: int) -> None:
    """Refuse anything but a whole number from `low` to `high`."""
    number: object = value
    if isinstance(number, bool) or not isinstance(number, Integral) or not low <= value <= high:
        raise ValueError(f"{name} must be a whole number from {low:,} to {high:,}.")


@dataclass(frozen=True, kw_only=True)
class Channel:
    """A reciprocal channel with unit power a tone, and its radios. The defaults are the reference channel.

    Attributes:
        snr_db: Signal-to-noise ratio of one tone, line of sight included.
        paths: Scattered paths. Their delays cover the delay spread evenly, and their gains are Gaussian.
        delay_spread_s: The end of the delay profile.
        decay_s: A path's power is proportional to exp(−delay / decay_s).
        coherence_s: The time from one sounding to the next.
        rician_k: Power of a fixed line of sight over that of the scattered paths (a ratio, not dB).
        doppler_hz: None redraws the gains for each sounding. A number is the largest Doppler shift of
            Clarke's model, and 0 holds the channel still.
        eve_correlation: Correlation of Eve's scattered paths with Alice and Bob's.
        phase_offset: How often each receiver's oscillator takes a new uniform phase.
        timing_offset_s: Standard deviation of each receiver's timing error, new in each sounding.
        gain_mismatch_db: Standard deviation of each receiver's constant gain error.
        gain_jitter_db: Standard deviation of each receiver's gain error that is new in each sounding.
    """

    snr_db: float = 20.0
    paths: int = 300
    delay_spread_s: float = 800e-9
    decay_s: float = 400e-9
    coherence_s: float = 0.1
    rician_k: float = 0.0
    doppler_hz: float | None = None
    eve_correlation: float = 0.0
    phase_offset: PhaseOffset = "none"
    timing_offset_s: float = 0.0
    gain_mismatch_db: float = 0.0
    gain_jitter_db: float = 0.0

    def __post_init__(self) -> None:
        check_range("The SNR", self.snr_db, -100, 100, "dB")
        check_count("The number of paths", self.paths, 1, MAX_PATHS)
        check_range("The delay spread", self.delay_spread_s, 0, PREFIX_S, "ns", 1e9)
        check_range("The decay", self.decay_s, 1e-12, 1, "ns", 1e9)
        check_range("The coherence time", self.coherence_s, 1e-5, 3600, "ms", 1e3)
        check_range("The Rician K", self.rician_k, 0, 1e9)
        check_range("Eve's correlation", self.eve_correlation, 0, 1)
        check_range("The timing offset", self.timing_offset_s, 0, 400e-9, "ns", 1e9)
        check_range("The gain mismatch", self.gain_mismatch_db, 0, 20, "dB")
        check_range("The gain jitter", self.gain_jitter_db, 0, 20, "dB")
        if self.doppler_hz is not None and self.doppler_hz != 0:
            most_hz = MAX_DOPPLER_CYCLES / self.coherence_s
            check_range("A Doppler shift other than 0", self.doppler_hz, 1e-6, most_hz, "Hz")
        if self.phase_offset not in PHASE_OFFSETS:
            raise ValueError("The phase offset must be none, constant or per-sounding.")

    @property
    def snr(self) -> float:
        """The SNR of one tone as a ratio."""
        return float(10 ** (self.snr_db / 10))


def tone_covariance(channel: Channel) -> Complexes:
    """E[H Hᴴ] of the scattered paths, (52, 52): without noise, and without the line of sight (the mean)."""
    delay_s = (np.arange(channel.paths) + 0.5) / channel.paths * channel.delay_spread_s
    power = np.exp(-(delay_s - delay_s[0]) / channel.decay_s)
    power /= power.sum() * (1 + channel.rician_k)
    steering = np.exp(-2j * np.pi * np.outer(TONE_HZ, delay_s))
    covariance: Complexes = (steering * power) @ steering.conj().T
    return covariance
