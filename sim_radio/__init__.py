"""The physics: multipath channel, OFDM frames, capacity and the air server."""
