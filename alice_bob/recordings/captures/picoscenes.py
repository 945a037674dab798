"""PicoScenes' `.csi` file: frames of named segments, each followed by the 802.11 frame that was received.

`csiread` reads these too, but only from a whole file, and in compiled code that trusts every length in it.
"""

import math
import re
import struct
from collections.abc import Iterable, Iterator
from functools import partial
from typing import NamedTuple

import numpy as np

from alice_bob.recordings import antennas, series
from alice_bob.recordings.captures import atheros, feitcsi, framing, intel, tones
from alice_bob.recordings.recording import DAMAGED, MAX_ANTENNAS, NOT_CSI, Array, Reading, Record

MAGIC = 0x20150315
FRAME = struct.Struct("<IIHB")  # the length of what follows it, magic, version, segments
SEGMENT = struct.Struct("<IB")  # the length of what follows it, and of its name
LONGEST_FRAME = 2**22  # a software radio's frame may carry its baseband signal
LEAST_NANOSECONDS = 10**17  # a card counts microseconds, and a software radio nanoseconds since 1970
# By version: device, bandwidth, tones, streams, antennas, extra streams, antenna order, tone offset, length.
CSI_HEADERS = {
    1: struct.Struct("<HxH20xHBBBB0sI"),
    2: struct.Struct("<HxH20xHBBBB2sI"),
    3: struct.Struct("<HxH20xHBBB2xB2sI"),
    4: struct.Struct("<H2xH20xHBBB2xB2sI"),
}
QCA9300, IWL5300, AX200, AX210, USRP = 0x9300, 0x5300, 0x2000, 0x2100, 0x1234


class Unreadable(Exception):
    """The text is the reason under which the frame is counted."""


class Csi(NamedTuple):
    values: Array  # (tones, receive, transmit)
    tones: tuple[int, ...] | None
    receivers: list[int] | None = None


def _size(data: bytes, start: int) -> int:
    length, magic, _, _ = FRAME.unpack_from(data, start)
    return 4 + int(length) if magic == MAGIC and FRAME.size <= 4 + length <= LONGEST_FRAME else 0


FRAMING = framing.Framing(FRAME.size, _size, re.compile(rb"(?s)(?=.{4}\x15\x03\x15\x20[\1-\x09]\0)"))


def parse(reading: Reading, chunks: Iterable[bytes]) -> Iterator[list[Record]]:
    reading.seq_modulus, reading.time_modulus_s = framing.WIFI_SEQ_MODULUS, framing.MICROSECOND_WRAP_S
    return framing.records(reading, chunks, FRAMING, partial(_decode, reading))


def _decode(reading: Reading, frame: bytes) -> Record | None:
    try:
        segments, received = _segments(frame)
        if b"CSI" not in segments or b"RxSBasic" not in segments:
            raise Unreadable(NOT_CSI)
        (stamp,) = struct.unpack_from("<2xQ", segments[b"RxSBasic"][1])
        csi, layout = _csi(*segments[b"CSI"])
        carrier_at = 6 if segments[b"CSI"][0] >= 4 else 5  # just after the bandwidth
        (carrier_hz,) = struct.unpack_from("<Q", segments[b"CSI"][1], carrier_at)
        if csi.tones is None or len(csi.tones) != len(csi.values):
            raise Unreadable(f"record of {len(csi.values)} tones, which no 802.11 frame has")
    except (Unreadable, struct.error, ValueError) as error:
        reading.skip_row(str(error) if isinstance(error, Unreadable) else DAMAGED)
        return None
    seq, sender = framing.frame_stamps(received)
    time_s = stamp / (1e9 if stamp > LEAST_NANOSECONDS else 1e6)
    packet = Record(csi.values, csi.tones, reading.next_row(), seq, time_s, sender, layout=layout)
    return antennas.record_of(reading, packet._replace(series=series.label_of(carrier_hz)), csi.receivers)


def _segments(frame: bytes) -> tuple[dict[bytes, tuple[int, bytes]], bytes]:
    """Each segment's version and body by name, and the bytes after the last."""
    _, _, version, count = FRAME.unpack_from(frame)
    if version != 1:
        raise Unreadable(f"frame of version {version}, where only 1 is read")
    segments, start = {}, FRAME.size
    for _ in range(count):
        length, letters = SEGMENT.unpack_from(frame, start)
        segment, start = frame[start + SEGMENT.size : start + 4 + length], start + 4 + length
        name, version = struct.unpack_from(f"<{letters}sH", segment)
        segments[name.rstrip(b"\0")] = version, segment[letters + 2 :]
    if start > len(frame):
        raise Unreadable(DAMAGED)
    return segments, frame[start:]


def _csi(version: int, body: bytes) -> tuple[Csi, str]:
    """The CSI, and a name for its place in the band."""
    if not (header := CSI_HEADERS.get(version)):
        raise Unreadable(f"CSI segment of version {version}, where only 1 to {max(CSI_HEADERS)} are read")
    device, megahertz, count, streams, receivers, _, order, offset, length = header.unpack_from(body)
    payload = body[header.size : header.size + length]
    if len(payload) < length or not count or not 1 <= receivers <= MAX_ANTENNAS:
        raise Unreadable(DAMAGED)
    # The older cards also sound any extra streams, so there the length tells how many there are.
    if device == QCA9300:
        streams = 8 * length // (20 * count * receivers)
        values = atheros.values_of(payload, count * streams * receivers).reshape(count, streams, receivers)
        csi = Csi(values.transpose(0, 2, 1), tones.of_frame(count, megahertz))
    elif device == IWL5300:
        values, chains = intel.matrix(payload, receivers, max(length - 12, 0) // (60 * receivers), order)
        csi = Csi(values, intel.TONES_40_MHZ if megahertz == 40 else intel.TONES_20_MHZ, chains)
    elif device in (AX200, AX210):
        values = feitcsi.matrix(payload, count, receivers, streams)
        csi = Csi(values, tones.of_frame(len(values), megahertz))
    elif device == USRP:
        csi = Csi(_signal_matrix(payload[2 * count :]), struct.unpack_from(f"<{count}h", payload))
    else:
        raise Unreadable(f"record of an unknown device, {device:#06x}")
    if not csi.values.size or (csi.tones and len(set(csi.tones)) < len(csi.tones)):
        raise Unreadable(DAMAGED)
    return csi, f"{device} {megahertz} {offset.hex()}"


def _signal_matrix(data: bytes) -> Array:
    """The first estimate in an array of complex doubles, which is (tones, transmit, receive, estimates)."""
    magic, rank = struct.unpack_from("<4sB", data)
    layout = struct.Struct(f"<5x{rank}{'I' if magic == b'BBv1' else 'Q'}2sxc")
    *shape, kind, majority = layout.unpack_from(data)
    if (
        magic not in (b"BBv1", b"BBv2")
        or kind != b"CD"
        or not 1 <= rank <= 4
        or 16 * math.prod(shape) != len(data) - layout.size
        or not all(shape)
    ):
        raise Unreadable(DAMAGED)
    values = np.frombuffer(data, "<c16", offset=layout.size)
    values = values.reshape((*shape, 1, 1, 1)[:4], order="C" if majority == b"R" else "F")
    return values[..., 0].transpose(0, 2, 1)
