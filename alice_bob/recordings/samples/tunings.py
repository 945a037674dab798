"""Receiving samples whose bandwidth and centre are not yet known, by trying each until one gives packets."""

import math
from dataclasses import dataclass, field
from fractions import Fraction

from alice_bob.recordings import shapes
from alice_bob.recordings.samples import front_end
from sim_radio.modem import frame
from sim_radio.modem.demodulate import AFTER, BEFORE
from sim_radio.modem.receiver import Detector, ReceivedFrame
from sim_radio.ofdm import Samples

_SETTLING_PACKETS = 8
_ROUGHEST = 0.45  # noise that passes for a packet is about 0.5, and a channel with 200 ns of delay spread 0.3
_FILTER_DELAY = 2**13  # samples; more than the resampler ever holds back


@dataclass
class Tuning:
    """One way to receive the samples, and what it has found."""

    sample_rate: float  # that the detector sees
    ratio: Fraction = Fraction(1)  # of that to the file's
    steps: int = 0  # by which it is retuned
    heard: list[ReceivedFrame] = field(default_factory=list)
    clipped: int = 0
    evidence: float = 0.0
    count: int = 0
    has_frames: bool = False

    def __post_init__(self) -> None:
        self.detector = Detector(self.sample_rate)


def evidence_of(heard: ReceivedFrame) -> float:
    """A header's checksum is proof. A bare preamble counts as far as its tones are as smooth as a channel's."""
    return 1.0 if heard.header else max(0.0, _ROUGHEST - shapes.roughness(heard.csi))


class Tuner:
    """The modem and 802.11p fill any sample rate, so the file's own is tried as well as 20 MHz."""

    def __init__(self, sample_rate: float, full_scale: float = math.inf) -> None:
        ratio = front_end.ratio_to_20_mhz(sample_rate)
        self._resampler = None if ratio == 1 else front_end.Resampler(ratio)
        self._tunings = [Tuning(sample_rate)] if self._resampler else []
        self._tunings += [Tuning(sample_rate * ratio, ratio, steps) for steps in (0, 1, -1)]
        self._clipping = front_end.Clipping(
            full_scale, int((BEFORE + AFTER) / min(float(ratio), 1)) + _FILTER_DELAY
        )
        self._position, self._dc = 0, 0j
        self.settled = False

    @property
    def best(self) -> Tuning:
        return max(self._tunings, key=lambda tuning: (tuning.has_frames, tuning.evidence, tuning.count))

    def push(self, samples: Samples, position: int | None = None) -> None:
        """`position` is the first sample's place in the stream, if samples were lost before it."""
        if position is not None and position != self._position:
            self._flush()
            self._position = position
            if self._resampler:
                self._resampler.begin(position)
        self._clipping.push(samples, self._position)
        self._dc = front_end.dc_offset(samples, self._dc)
        samples = samples - self._dc if self._dc else samples
        self._detect(samples, self._position, resampled=False)
        if self._resampler:
            self._detect(*self._resampler.push(samples), resampled=True)
        self._position += len(samples)
        if self.settled or self.best.count >= _SETTLING_PACKETS:
            self._settle()

    def finish(self) -> None:
        self._flush()
        self._settle()

    def _settle(self) -> None:
        """The modem's frames count before any packets, so the plain tuning goes on listening for them."""
        best, plain, self.settled = self.best, self._tunings[0], True
        self._tunings = [best]
        if plain is not best and not best.has_frames:
            self._tunings.insert(0, plain)
            plain.heard.clear()
        if best.ratio == 1:
            self._resampler = None

    def _flush(self) -> None:
        if self._resampler:
            self._detect(*self._resampler.flush(), resampled=True)
        for tuning in self._tunings:
            self._keep(tuning, tuning.detector.flush())

    def _detect(self, samples: Samples, position: int, resampled: bool) -> None:
        for tuning in self._tunings:
            if (tuning.ratio != 1) == resampled:
                self._keep(
                    tuning, tuning.detector.push(front_end.retuned(samples, position, tuning.steps), position)
                )

    def _keep(self, tuning: Tuning, heard: list[ReceivedFrame]) -> None:
        for each in heard:
            tuning.has_frames |= each.header is not None
            if not self.settled:
                tuning.evidence += evidence_of(each)
                tuning.count += 1
            used = (0, frame.HEADER) if each.header else (frame.LONG_FIELD, frame.PILOTS)
            first, end = (
                (each.start + at) * tuning.ratio.denominator // tuning.ratio.numerator for at in used
            )
            if self._clipping.between(first, end):
                tuning.clipped += 1
            else:
                tuning.heard.append(each)
