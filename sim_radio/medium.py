"""What the air does to one link's frames: multipath, each receiver's impairments, and its noise."""

from typing import NamedTuple

import numpy as np

from sim_radio import ofdm
from sim_radio.channel import Channel
from sim_radio.fading import BATCH, Fading
from sim_radio.ofdm import Samples
from sim_radio.randomness import Purpose, complex_normal, generator

# A sounding is four receptions: Alice hears Bob, Bob hears Alice, and Eve hears Alice and then Bob.
_RECEIVER = [0, 1, 2, 2]
_TRANSMITTER = [1, 0, 0, 1]


class Heard(NamedTuple):
    """Samples (soundings, frames heard, 128): one frame for Alice and for Bob, and two for Eve."""

    alice: Samples
    bob: Samples
    eve: Samples


class Medium:
    """One link. What happens to a sounding depends only on `entropy` and its sequence number."""

    def __init__(self, channel: Channel, entropy: bytes) -> None:
        self._channel, self._entropy = channel, entropy
        self._fading = Fading(channel, entropy)
        hardware = generator(entropy, Purpose.HARDWARE)
        self._phase = hardware.uniform(0, 2 * np.pi, 3) * (channel.phase_offset == "constant")
        self._gain_db = hardware.standard_normal(3) * channel.gain_mismatch_db
        self._drawn: tuple[int, Samples, Samples] | None = None

    def carry(self, seq: int, frames: Samples) -> Heard:
        """Make soundings `seq`, `seq` + 1, … from Alice's and Bob's frames (soundings, 2, 128)."""
        heard = np.empty((len(frames), len(_RECEIVER), ofdm.FRAME), np.complex64)
        done = 0
        while done < len(frames):
            batch, start = divmod(seq + done, BATCH)
            count = min(BATCH - start, len(frames) - done)
            if self._drawn is None or self._drawn[0] != batch:
                self._drawn = (batch, *self._draw(batch))
            filters, noise = (part[start : start + count] for part in self._drawn[1:])
            sent = frames[done : done + count, _TRANSMITTER]
            heard[done : done + count] = ofdm.convolve(sent, filters) + noise
            done += count
        return Heard(heard[:, :1], heard[:, 1:2], heard[:, 2:])

    def _draw(self, batch: int) -> tuple[Samples, Samples]:
        """Each reception's filter (BATCH, 4, 192) and noise (BATCH, 4, 128)."""
        channel = self._channel
        rng = generator(self._entropy, Purpose.RECEIVERS, batch)
        # Everything is drawn even when it is switched off, so that one option does not reshuffle the rest.
        phase = self._phase + rng.uniform(0, 2 * np.pi, (BATCH, 3)) * (channel.phase_offset == "per-sounding")
        late_s = rng.standard_normal((BATCH, 3, 1)) * channel.timing_offset_s
        gain_db = self._gain_db + rng.standard_normal((BATCH, 3)) * channel.gain_jitter_db
        noise = complex_normal(rng, BATCH, len(_RECEIVER), ofdm.FRAME)

        theirs, hers = self._fading.responses(batch)
        gain = 10 ** (gain_db[..., None] / 20)
        response = np.stack([theirs, theirs, hers], axis=1) * (gain * np.exp(1j * phase[..., None]))
        if channel.timing_offset_s:
            response *= np.exp(-2j * np.pi * ofdm.TONE_HZ * late_s)
        # A receiver's gain scales its noise too, as automatic gain control does.
        noise *= (gain[:, _RECEIVER] / np.sqrt(channel.snr)).astype(np.float32)
        return ofdm.filter_for(response)[:, _RECEIVER], noise
