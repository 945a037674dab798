"""The physics: multipath channel, OFDM frames, capacity and the air server."""

from sim_radio.capacity import capacity_bits
from sim_radio.channel import Channel, tone_covariance
from sim_radio.simulation import Soundings, simulate

__all__ = ["Channel", "Soundings", "capacity_bits", "simulate", "tone_covariance"]
