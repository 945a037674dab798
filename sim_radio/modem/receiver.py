"""A stream of samples in, soundings out. How the stream is cut into pieces makes no difference."""

from collections import Counter, deque
from dataclasses import dataclass, field, replace

import numpy as np
from numpy.typing import NDArray

from sim_radio.modem import demodulate, frame, kernels
from sim_radio.modem.clock import Clock, Tick
from sim_radio.modem.demodulate import AFTER, BEFORE, Ints, Preambles
from sim_radio.modem.header import ROLES, Header, Role, is_authentic, unpack
from sim_radio.modem.kernels import BLOCK
from sim_radio.ofdm import Samples

DEFAULT_SAMPLE_RATE = 20e6
_PIECE = 2**20  # samples searched at once: their frames share each call to NumPy, and their copy stays small
# A header has its own checksum, so one is tried behind almost anything. A bare preamble must be unmistakable:
# noise has a likeness of 0.5 with a chance under exp(−100·0.5²), and is a candidate in few windows.
_WORTH_DECODING, _SURELY_A_PACKET = 0.2, 0.5


@dataclass(frozen=True)
class ReceivedFrame:
    """One frame, or without a `header` one 802.11 packet from an unknown sender."""

    start: int  # its first sample's place in the stream
    offset_hz: float  # the sender's carrier less the receiver's
    header: Header | None
    csi: Samples = field(repr=False)  # (tones,)


class Detector:
    """Finds frames, and estimates each by its own timing.

    With a `key`, it drops frames whose tag is wrong or whose counter does not rise. With a `full_scale`, it
    drops those in which a sample's real or imaginary part reaches that. `only` names the one sender
    whose frames matter: a radio may hear its own as well.
    """

    def __init__(
        self,
        sample_rate: float = DEFAULT_SAMPLE_RATE,
        key: bytes | None = None,
        full_scale: float = np.inf,
        only: Role | None = None,
    ) -> None:
        self._dropped: Counter[str] = Counter()
        self._only = only
        self._sample_rate, self._key, self._full_scale = sample_rate, key, full_scale
        self._counters = dict.fromkeys(ROLES, -1)
        self._begin(0)

    def _begin(self, position: int) -> None:
        self.position = position  # of the next sample
        self._tail = np.zeros(BEFORE, np.complex64)

    def push(self, samples: Samples, position: int | None = None) -> list[ReceivedFrame]:
        """`position` is the first sample's place in the stream, if samples may have been lost before it."""
        heard = []
        if position is not None and position != self.position:
            heard = self.flush()
            self._begin(position)
        for first in range(0, len(samples), _PIECE):
            heard += self._search(samples[first : first + _PIECE], 0)
        return heard

    def flush(self) -> list[ReceivedFrame]:
        """At the end of the stream: the frames among its last samples."""
        end = self.position
        heard = self._search(np.zeros(AFTER + BLOCK, np.complex64), AFTER + BLOCK)
        self._begin(end)
        return heard

    def take_dropped(self) -> Counter[str]:
        """How many frames were dropped since the last call: "forged_frames" and "clipped_frames"."""
        dropped, self._dropped = self._dropped, Counter()
        return dropped

    def _search(self, piece: Samples, padding: int) -> list[ReceivedFrame]:
        samples = np.concatenate([self._tail, piece], dtype=np.complex64)
        self.position += len(piece)
        judged = max(0, len(samples) - BEFORE - AFTER) // BLOCK * BLOCK
        self._tail = samples[judged:]
        lead = BEFORE - kernels.BLOCKS_BEFORE * BLOCK
        near = lead + kernels.scan(samples[lead : BEFORE + judged + (kernels.BLOCKS_AFTER - 1) * BLOCK])
        if not len(near):
            return []
        with np.errstate(all="ignore"):  # a file may hold NaN or infinities, which then fail every test
            return self._read(samples, near, len(samples) - padding)

    def _read(self, samples: Samples, near: Ints, end: int) -> list[ReceivedFrame]:
        found = demodulate.synchronize(samples, near)
        found = found.only((found.likeness > _WORTH_DECODING) & (found.start + frame.PILOTS <= end))
        if not len(found.start):
            return []
        decoded, refined = demodulate.read_headers(samples, found)
        headers = [unpack(data) for data in decoded]
        ours = np.array([header is not None for header in headers])
        found = found._replace(offset=np.where(ours, refined, found.offset))
        csi = self._estimates(samples, found, ours, [header for header in headers if header])
        origin, heard = self.position - len(samples), []
        for index, (start, header) in enumerate(zip(found.start.tolist(), headers, strict=True)):
            if header is None and found.likeness[index] < _SURELY_A_PACKET:
                continue
            if self._only and (header is None or header.role != self._only):
                continue
            if header and (
                cause := self._fault(header, decoded[index], samples[start : start + frame.HEADER])
            ):
                self._dropped[cause] += 1
            elif np.isfinite(csi[index]).all():
                offset_hz = float(found.offset[index]) * self._sample_rate
                heard.append(ReceivedFrame(origin + start, offset_hz, header, csi[index]))
        return heard

    @staticmethod
    def _estimates(
        samples: Samples, found: Preambles, ours: NDArray[np.bool_], headers: list[Header]
    ) -> Samples:
        csi = found.csi.copy()
        if headers:
            csi[ours] = demodulate.estimate(samples, found.only(ours), frame.pilots(headers))
        return csi

    def _fault(self, header: Header, data: bytes, samples: Samples) -> str | None:
        if self._key is not None:
            if not is_authentic(data, self._key) or header.counter <= self._counters[header.role]:
                return "forged_frames"
            self._counters[header.role] = header.counter
        return "clipped_frames" if np.abs(samples.view(np.float32)).max() >= self._full_scale else None


class Aligner:
    """Puts one sender's frames on one delay reference. It holds the first back until its clock is known."""

    def __init__(self, sender: Role, sample_rate: float = DEFAULT_SAMPLE_RATE) -> None:
        self.clock = Clock(sample_rate)
        self._sender = sender
        self._waiting: deque[ReceivedFrame] = deque()

    def push(self, heard: list[ReceivedFrame]) -> list[ReceivedFrame]:
        """Whatever is not from the sender is left out."""
        frames = [(each, each.header) for each in heard if each.header and each.header.role == self._sender]
        if not frames:
            return []
        delays = demodulate.mean_delay(np.array([each.csi for each, _ in frames]))
        shifts = []
        for (each, header), delay in zip(frames, delays.tolist(), strict=True):
            self._waiting.append(each)
            shifts += self.clock.push(Tick(header.clock, each.start, delay))
        return self._shifted(shifts)

    def flush(self) -> list[ReceivedFrame]:
        return self._shifted(self.clock.flush())

    def _shifted(self, shifts: list[float]) -> list[ReceivedFrame]:
        ready = [self._waiting.popleft() for _ in shifts]
        if not ready:
            return []
        csi = demodulate.advanced(np.array([each.csi for each in ready]), np.array(shifts))
        return [replace(each, csi=row) for each, row in zip(ready, csi, strict=True)]


class Receiver:
    """The whole receiver, for one sender's frames."""

    def __init__(
        self, sender: Role, sample_rate: float = DEFAULT_SAMPLE_RATE, key: bytes | None = None
    ) -> None:
        self.detector, self.aligner = Detector(sample_rate, key, only=sender), Aligner(sender, sample_rate)

    def push(self, samples: Samples, position: int | None = None) -> list[ReceivedFrame]:
        return self.aligner.push(self.detector.push(samples, position))

    def flush(self) -> list[ReceivedFrame]:
        return self.aligner.push(self.detector.flush()) + self.aligner.flush()
