"""The Linux 802.11n CSI Tool's log of an Intel 5300: a big-endian length, a code, then the record."""

import re
import struct
from collections.abc import Iterable, Iterator
from functools import lru_cache, partial

import numpy as np

from alice_bob.recordings import antennas
from alice_bob.recordings.captures import framing
from alice_bob.recordings.recording import NOT_CSI, Array, Reading, Record

CSI_CODE = 0xBB
# Time, the driver's own count, two spare bytes, antenna counts, gains, permutation, length, rate.
HEADER = struct.Struct("<3xI2xHBB5xBHH")
# The WSR Toolbox's driver adds the host's seconds and microseconds and the sender. Its later versions follow them
# with four bytes of a counter that both sides share.
EXTENSION = struct.Struct("<II6s")
EXTRA_BYTES = (0, EXTENSION.size, EXTENSION.size + 4)
LONGEST_RECORD = 4096
RATE_40_MHZ = 0x800
TONES_20_MHZ = (*range(-28, -1, 2), -1, *range(1, 28, 2), 28)
TONES_40_MHZ = tuple(range(-58, 59, 4))


def _size(data: bytes, start: int) -> int:
    size = 2 + int.from_bytes(data[start : start + 2])
    if data[start + 2] != CSI_CODE:
        return size if 3 < size <= LONGEST_RECORD and data[start + 2] >= 0x80 else 0
    _, _, receivers, streams, _, length, _ = HEADER.unpack_from(data, start)
    sound = 1 <= receivers <= 3 and 1 <= streams <= 3 and length == 60 * receivers * streams + 12
    return size if sound and size - HEADER.size - length in EXTRA_BYTES else 0


FRAMING = framing.Framing(HEADER.size, _size, re.compile(rb"(?s)(?=[\0-\2].\xbb.{8}[\1-\3]{2})"))


def parse(reading: Reading, chunks: Iterable[bytes]) -> Iterator[list[Record]]:
    reading.seq_modulus, reading.time_modulus_s = 2**16, framing.MICROSECOND_WRAP_S
    return framing.records(reading, chunks, FRAMING, partial(_decode, reading))


def _decode(reading: Reading, record: bytes) -> Record | None:
    if record[2] != CSI_CODE:
        reading.skip(NOT_CSI)
        return None
    # The stock driver leaves the spare bytes zero; drivers patched for two-way probing put the probe's
    # number there. The driver's own count is no use: it does not step over a lost packet.
    time_us, seq, receivers, streams, permutation, length, rate = HEADER.unpack_from(record)
    time_s, sender = time_us / 1e6, ""
    if len(record) > HEADER.size + length:
        seconds, microseconds, address = EXTENSION.unpack_from(record, HEADER.size)
        time_s, sender = seconds + microseconds / 1e6, address.hex(":")
        if counter := record[HEADER.size + EXTENSION.size : -length]:
            seq, reading.seq_modulus = int.from_bytes(counter, "little"), 2**32
    values, chains = matrix(record[-length:], receivers, streams, permutation)
    tones = TONES_40_MHZ if rate & RATE_40_MHZ else TONES_20_MHZ
    return antennas.record_of(reading, Record(values, tones, reading.next_row(), seq, time_s, sender), chains)


def matrix(payload: bytes, receivers: int, streams: int, permutation: int) -> tuple[Array, list[int]]:
    """The CSI as (30, receive, transmit), and the connectors that its receive antennas are on."""
    parts = framing.signed_fields(payload, _bit_offsets(receivers * streams), 8)
    values = framing.as_complex(parts).reshape(30, receivers, streams)
    # The card orders its chains by signal strength, so one antenna's position changes between packets.
    connectors = [permutation >> 2 * chain & 3 for chain in range(receivers)]
    if len(set(connectors)) < receivers:  # the order was not recorded
        return values, list(range(receivers))
    return values[:, np.argsort(connectors)], sorted(connectors)


@lru_cache(maxsize=16)
def _bit_offsets(pairs: int) -> Array:
    """Each tone is three bits of padding, then a real and an imaginary byte for every antenna pair."""
    return np.add.outer(np.arange(30) * (3 + 16 * pairs) + 3, 8 * np.arange(2 * pairs)).ravel()
