"""What the air does to one link's frames: multipath, each receiver's impairments, and its noise."""

from typing import NamedTuple

import numpy as np

from sim_radio.channel import MAX_ANTENNAS, Channel
from sim_radio.fading import BATCH, Fading, Injection
from sim_radio.ofdm import Complexes, Floats, Samples
from sim_radio.randomness import Purpose, complex_normal, generator
from sim_radio.room import Room

# A sounding is four receptions: Alice hears Bob, Bob hears Alice, and Eve hears Alice and then Bob.
_RECEIVER = [0, 1, 2, 2]
_TRANSMITTER = [1, 0, 0, 1]


class StationSamples(NamedTuple):
    """Each station's samples: (soundings, *`Layout.heard_shape`). A radio's antennas transmit in turn."""

    alice: Samples
    bob: Samples
    eve: Samples


def check_aligned(channel: Channel) -> None:
    """These frames reach a station aligned in time and frequency."""
    if channel.frequency_offset_ppm:
        raise ValueError("A frequency offset needs the modem's frames: `simulate --iq` or `radio --modem`.")


class Medium:
    """One link. What happens to a sounding depends only on `entropy` and its sequence number."""

    def __init__(self, channel: Channel, entropy: bytes) -> None:
        check_aligned(channel)
        self._channel, self._entropy = channel, entropy
        self._layout = channel.layout
        self._fading = (Fading if channel.room_m is None else Room)(channel, entropy)
        self._injection = None if channel.eve_transmits_db is None else Injection(channel, entropy)
        hardware = generator(entropy, Purpose.HARDWARE)
        self._phase = hardware.uniform(0, 2 * np.pi, 3) * (channel.phase_offset == "constant")
        self._gain_db = hardware.standard_normal(3) * channel.gain_mismatch_db
        self._chain_phase = self._chains(hardware.uniform(0, 2 * np.pi, (3, 2, MAX_ANTENNAS)))
        self._chain_phase *= channel.phase_offset != "none"
        self._chain_db = self._chains(hardware.standard_normal((3, 2, MAX_ANTENNAS)))
        self._chain_db *= channel.gain_mismatch_db
        self._drawn: tuple[int, Samples, Samples] | None = None

    def _chains(self, errors: Floats) -> Floats:
        """Each receiver's error on each pair (3, A, B): its two antennas' own, against their radios' first."""
        errors[..., 0] = 0
        alice, bob = self._layout.antennas
        return errors[:, 0, :alice, None] + errors[:, 1, None, :bob]

    def carry(self, seq: int, frames: Samples) -> StationSamples:
        """Make soundings `seq`, `seq` + 1, … from Alice's and Bob's frames (soundings, 2, frame)."""
        grid = self._layout.grid
        heard = np.empty((len(frames), len(_RECEIVER), *self._layout.antennas, grid.frame), np.complex64)
        done = 0
        while done < len(frames):
            batch, start = divmod(seq + done, BATCH)
            count = min(BATCH - start, len(frames) - done)
            if self._drawn is None or self._drawn[0] != batch:
                self._drawn = (batch, *self._draw(batch))
            response, noise = (part[start : start + count] for part in self._drawn[1:])
            sent = frames[done : done + count, _TRANSMITTER, None, None]
            heard[done : done + count] = grid.convolve(sent, response) + noise
            done += count
        swapped = heard.swapaxes(2, 3)
        return StationSamples(heard[:, :1], swapped[:, 1:2], swapped[:, 2:])

    def _draw(self, batch: int) -> tuple[Samples, Samples]:
        """Each reception's response (BATCH, 4, A, B, tones) and noise (BATCH, 4, A, B, frame)."""
        channel, grid = self._channel, self._layout.grid
        rng = generator(self._entropy, Purpose.RECEIVERS, batch)
        # Everything is drawn even when it is switched off, so that one option does not reshuffle the rest.
        phase = self._phase + rng.uniform(0, 2 * np.pi, (BATCH, 3)) * (channel.phase_offset == "per-sounding")
        late_s = rng.standard_normal((BATCH, 3, 1, 1, 1)) * channel.timing_offset_s
        gain_db = self._gain_db + rng.standard_normal((BATCH, 3)) * channel.gain_jitter_db
        noise = complex_normal(rng, BATCH, len(_RECEIVER), *channel.antennas, grid.frame)

        theirs, hers = self._fading.responses(batch)
        if self._injection:
            injected = self._injection.responses(batch)
            theirs, hers = theirs + injected, self._injection.guess(theirs, hers) + injected
        gain = 10 ** ((gain_db[..., None, None] + self._chain_db)[..., None] / 20)
        turn = np.exp(1j * (phase[..., None, None] + self._chain_phase)[..., None])
        response: Complexes = np.stack([theirs, theirs, hers], axis=1) * (gain * turn)
        if channel.timing_offset_s:
            response *= np.exp(-2j * np.pi * grid.tone_hz * late_s)
        # A receiver's gain scales its noise too, as automatic gain control does.
        noise *= (gain[:, _RECEIVER] / np.sqrt(channel.snr)).astype(np.float32)
        return response.astype(np.complex64)[:, _RECEIVER], noise
