"""nexmon_csi's UDP packets in a pcap file: one for each core and spatial stream of each frame."""

import itertools
import re
import struct
from collections.abc import Iterable, Iterator
from functools import partial

import numpy as np

from alice_bob.recordings import framing
from alice_bob.recordings.recording import (
    DAMAGED,
    NO_ANTENNA,
    NOT_CSI,
    Array,
    Reading,
    Record,
    symmetric_tones,
)

# The byte order, and the ticks in a second.
MAGICS = {
    b"\xd4\xc3\xb2\xa1": ("<", 10**6),
    b"\xa1\xb2\xc3\xd4": (">", 10**6),
    b"\x4d\x3c\xb2\xa1": ("<", 10**9),
    b"\xa1\xb2\x3c\x4d": (">", 10**9),
}
FILE_HEADER_BYTES = 24
ETHERNET = 1
LONGEST_PACKET = 2**16
SOURCE = slice(22, 28)  # the Ethernet source address, which the firmware sets to its own name
UDP_LENGTH = slice(54, 56)
PAYLOAD_START = 58
# Magic, transmitter, sequence control, core and stream, chip.
HEADER = struct.Struct("<2s2x6sHBB2xH")
CHIPS = {
    0x0001: "4339",
    0x0065: "43455c0",
    0xA6DC: "43455c0",
    0x0003: "4358",
    0xDEAD: "4358",
    0x006A: "4366c0",
    0xE834: "4366c0",
}
FLOAT_BITS = {"4358": (9, 5), "4366c0": (12, 6)}  # of mantissa and exponent; other chips store int16
# At 20 MHz, ±27 and ±28 are empty in all but 802.11n/ac frames, and a capture mixes both kinds.
TONES = {64: symmetric_tones(26), 128: symmetric_tones(58, 2), 256: symmetric_tones(122, 2)}
POSITIONS = {size: np.array(tones) % size for size, tones in TONES.items()}
LANDMARK = re.compile(rb"(?s)(?=.{22}NEXMON)")


def parse(reading: Reading, chunks: Iterable[bytes]) -> Iterator[list[Record]]:
    chunks = iter(chunks)
    head = next(chunks, b"")
    if head[:4] not in MAGICS or len(head) < FILE_HEADER_BYTES:
        raise reading.error("it does not start with a whole pcap header")
    order, ticks = MAGICS[head[:4]]
    if struct.unpack_from(order + "I", head, 20)[0] & 0xFFFF != ETHERNET:
        raise reading.error("it is not an Ethernet capture; run tcpdump on the Wi-Fi interface, not on `any`")
    packet = struct.Struct(order + "IIII")

    def size(data: bytes, start: int) -> int:
        _, fraction, stored, sent = packet.unpack_from(data, start)
        return packet.size + int(stored) if fraction < ticks and 0 < stored <= sent <= LONGEST_PACKET else 0

    reading.seq_modulus = framing.WIFI_SEQ_MODULUS
    return framing.records(
        reading,
        itertools.chain([head[FILE_HEADER_BYTES:]], chunks),
        framing.Framing(SOURCE.stop, size, LANDMARK),
        partial(_decode, reading, packet, ticks),
    )


def _decode(reading: Reading, packet: struct.Struct, ticks: int, record: bytes) -> Record | None:
    if record[SOURCE] != b"NEXMON":
        reading.skip(NOT_CSI)
        return None
    start = PAYLOAD_START + HEADER.size
    # Some firmware pads the packet by a word or a few.
    words = (int.from_bytes(record[UDP_LENGTH]) - 8 - HEADER.size) // 4
    lengths = (words, (len(record) - start) // 4)
    size = next((size for count in lengths for size in TONES if 0 <= count - size < 8), 0)
    if not size or len(record) < start + 4 * size or not record.startswith(b"\x11\x11", PAYLOAD_START):
        reading.skip_row(DAMAGED)
        return None
    _, sender, control, low, high, chip_id = HEADER.unpack_from(record, PAYLOAD_START)
    chains = low | high  # chips differ in which byte they use
    antenna = chains & 7, chains >> 3 & 7
    if reading.options.antenna not in (None, antenna):
        reading.skip(NO_ANTENNA)
        return None
    chip = reading.options.chip or CHIPS.get(chip_id)
    if chip is None:
        if not reading.rows:
            raise reading.error("it does not name a known chip; pass --chip 4339, 43455c0, 4358 or 4366c0")
        reading.skip_row(DAMAGED)
        return None
    if chip in FLOAT_BITS:
        pairs = _unpack_floats(np.frombuffer(record, "<u4", size, start), *FLOAT_BITS[chip])
    else:
        pairs = np.frombuffer(record, "<i2", 2 * size, start)
    seconds, fraction, _, _ = packet.unpack_from(record)
    return Record(
        framing.as_complex(pairs)[POSITIONS[size]],
        TONES[size],
        reading.next_row(),
        seq=control >> 4,
        time_s=seconds + fraction / ticks,
        transmitter=sender.hex(":"),
        antenna=f"{antenna[0]},{antenna[1]}",
    )


def _unpack_floats(words: Array, mantissa_bits: int, exponent_bits: int) -> Array:
    """(n,) words of two sign-and-magnitude parts and a shared exponent, as (2n,) integers.

    Like Nexmon's own tools, this scales each packet so that its largest part has 11 bits.
    """
    wide = words.astype(np.int64)[:, None]
    parts = wide >> np.array([exponent_bits + mantissa_bits, exponent_bits])
    magnitudes = parts & (1 << mantissa_bits - 1) - 1
    signs = 1 - 2 * (parts >> mantissa_bits - 1 & 1)
    half = 1 << exponent_bits - 1
    exponents = ((wide & 2 * half - 1) ^ half) - half
    values = np.ldexp(magnitudes.astype(np.float64), exponents.astype(np.int32))
    scaled: Array = signs * np.floor(np.ldexp(values, 11 - np.frexp(values.max())[1]))
    return scaled.ravel()
