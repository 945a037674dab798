"""Soundings without a server: the same frames through the same air, straight into arrays."""

from dataclasses import dataclass, field

import numpy as np

from sim_radio import ofdm
from sim_radio.channel import Channel, check_count
from sim_radio.medium import Medium
from sim_radio.ofdm import Complexes
from sim_radio.randomness import link_entropy

MAX_SOUNDINGS = 2_000_000  # 5 GB of estimates
_STEP = 256  # soundings whose samples are in memory at once


@dataclass(frozen=True, eq=False)
class Soundings:
    """Each station's channel estimates, (soundings, 52), on tones −26…−1, 1…26."""

    alice: Complexes = field(repr=False)
    bob: Complexes = field(repr=False)
    eve: Complexes = field(repr=False)


def simulate(channel: Channel, soundings: int, seed: int | None = None, *, link: str = "") -> Soundings:
    """Sound `channel`. With a seed, these are the soundings that the radio gives `link` with that seed."""
    check_count("The number of soundings", soundings, 1, MAX_SOUNDINGS)
    medium = Medium(channel, link_entropy(seed, link))
    estimates = [np.empty((soundings, len(ofdm.TONES)), np.complex128) for _ in range(3)]
    frames = np.broadcast_to(ofdm.training_frame(), (_STEP, 2, ofdm.FRAME))
    for seq in range(0, soundings, _STEP):
        for csi, heard in zip(estimates, medium.carry(seq, frames[: soundings - seq]), strict=True):
            csi[seq : seq + _STEP] = ofdm.estimate(heard)
    return Soundings(*estimates)
