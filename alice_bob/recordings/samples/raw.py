"""Bytes of interleaved I and Q as complex samples, a piece at a time."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from alice_bob.recordings.recording import Reading
from sim_radio.ofdm import Samples

DEFAULT_SAMPLE_RATE = 20e6
LOWEST_RATE = 17e6  # that holds the 52 tones of a 20 MHz packet
PIECE_BYTES = 2**20  # holds many frames, which the receiver then reads together
LIVE_PIECE_BYTES = 2**13  # enough to show a DC offset and clipping

# Samples, and the first one's place in the radio's stream if it does not simply follow the piece before.
Piece = tuple[Samples, int | None]


@dataclass(frozen=True)
class Coding:
    part: np.dtype[Any]  # of an I or a Q
    channels: int = 1
    channel: int = 0

    @property
    def sample_bytes(self) -> int:
        return 2 * self.part.itemsize * self.channels

    @property
    def full_scale(self) -> float:
        """The size at which an integer may have been clipped."""
        return np.inf if self.part.kind == "f" else 2.0 ** (8 * self.part.itemsize - 1) - 1

    def samples(self, data: bytes) -> Samples:
        """A cut-off last sample is left out."""
        count = len(data) // self.sample_bytes
        parts = np.frombuffer(data, self.part, 2 * count * self.channels).reshape(count, self.channels, 2)
        chosen = np.ascontiguousarray(parts[:, self.channel], np.float32)
        if self.part.kind == "u":
            chosen -= self.full_scale + 0.5
        return chosen.view(np.complex64)[:, 0]


CODINGS = {
    "sc16": Coding(np.dtype("<i2")),
    "cf32": Coding(np.dtype("<f4")),
    "cs8": Coding(np.dtype("i1")),
    "cu8": Coding(np.dtype("u1")),
}


def pieces(reading: Reading, chunks: Iterable[bytes], coding: Coding) -> Iterator[Piece]:
    held = bytearray()
    for chunk in chunks:
        held += chunk
        while len(held) >= (LIVE_PIECE_BYTES if reading.live else PIECE_BYTES):
            whole = min(len(held), PIECE_BYTES) // coding.sample_bytes * coding.sample_bytes
            yield coding.samples(bytes(held[:whole])), None
            del held[:whole]
    yield coding.samples(bytes(held)), None
