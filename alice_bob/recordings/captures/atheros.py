"""The Atheros CSI Tool's log: a length, a status block, 10-bit CSI, then the frame that was received."""

import re
import struct
from collections.abc import Iterable, Iterator
from functools import partial

import numpy as np

from alice_bob.recordings import antennas
from alice_bob.recordings.captures import framing
from alice_bob.recordings.captures.tones import HT_20, HT_40
from alice_bob.recordings.recording import NOT_CSI, Array, Reading, Record

# Length, time, CSI length, channel, tones, receive antennas, transmit streams, frame length. The byte order is
# the logging machine's, and many routers are big-endian.
HEADERS = [struct.Struct(order + "HQHH4xBBB4xH") for order in "<>"]
HEADER_BYTES = HEADERS[0].size
TONES = {56: HT_20, 114: HT_40}


def _header(data: bytes, start: int) -> tuple[int, ...] | None:
    for layout in HEADERS:
        header = layout.unpack_from(data, start)
        length, _, csi_bytes, _, tones, receivers, streams, frame_bytes = header
        bits = 20 * tones * receivers * streams
        sound = (
            tones in TONES and 1 <= receivers <= 3 and 1 <= streams <= 3 and 0 <= 8 * csi_bytes - bits < 64
        )
        if length + 2 == HEADER_BYTES + csi_bytes + frame_bytes and (sound or not csi_bytes):
            return header
    return None


def _size(data: bytes, start: int) -> int:
    header = _header(data, start)
    return header[0] + 2 if header else 0


FRAMING = framing.Framing(HEADER_BYTES, _size, re.compile(rb"(?s)(?=.{17}[\0\1][\x38\x72][\1-\3]{2})"))


def parse(reading: Reading, chunks: Iterable[bytes]) -> Iterator[list[Record]]:
    reading.seq_modulus, reading.time_modulus_s = framing.WIFI_SEQ_MODULUS, framing.MICROSECOND_WRAP_S
    return framing.records(reading, _without_order_mark(chunks), FRAMING, partial(_decode, reading))


def _without_order_mark(chunks: Iterable[bytes]) -> Iterator[bytes]:
    """Some loggers open the file with one byte that gives the byte order."""
    chunks = iter(chunks)
    head = next(chunks, b"")
    marked = len(head) > HEADER_BYTES and head[0] in (0, 255) and not _size(head, 0) and _size(head, 1)
    yield head[1:] if marked else head
    yield from chunks


def _decode(reading: Reading, record: bytes) -> Record | None:
    header = _header(record, 0)
    if not header or not header[2]:
        reading.skip_row(NOT_CSI)
        return None
    _, time_us, csi_bytes, channel_mhz, tones, receivers, streams, _ = header
    values = values_of(record[HEADER_BYTES : HEADER_BYTES + csi_bytes], tones * receivers * streams)
    seq, sender = framing.frame_stamps(record[HEADER_BYTES + csi_bytes :])
    packet = Record(
        values.reshape(tones, receivers, streams),
        TONES[tones],
        reading.next_row(),
        seq,
        time_us / 1e6,
        sender,
        series=channel_mhz,
    )
    return antennas.record_of(reading, packet)


def values_of(payload: bytes, count: int) -> Array:
    """(count,) values of two 10-bit parts, the imaginary one first."""
    offsets = np.add.outer(20 * np.arange(count), [10, 0]).ravel()
    return framing.as_complex(framing.signed_fields(payload, offsets, 10))
