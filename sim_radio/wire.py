"""The messages between a station and the air, as docs/simulator.md lays them out."""

import socket
import struct
from enum import IntEnum
from typing import Any, NamedTuple

import numpy as np

from sim_radio.channel import check_count
from sim_radio.ofdm import FRAME, Samples

MAGIC = b"fadekey air"
VERSION = 1
ROLES = ("alice", "bob", "eve")

MAX_OUTSTANDING = 4096  # frames that a station has sent and the air has not used
MAX_BATCH = 256  # soundings in one message
MAX_LINK_BYTES = 255
MAX_RESUME = 2**62  # leaves the sequence numbers room to grow inside an int64
MAX_AMPLITUDE = 100.0  # of a sample's parts; the training frame stays under 2

HEADER = struct.Struct("<BI")  # kind, bytes that follow
_GREETING = struct.Struct(f"<{len(MAGIC)}sH")  # magic, version: the part that no later version may change
_HELLO = struct.Struct("<BQ")  # role, resume
_COUNT = struct.Struct("<I")
_SEQ = struct.Struct("<Q")
_SAMPLE = np.dtype("<c8")
FRAME_BYTES = FRAME * _SAMPLE.itemsize


class Kind(IntEnum):
    HELLO = 1
    WELCOME = 2
    REFUSED = 3
    TRANSMIT = 4
    HEARD = 5


_MAX_BYTES = {
    Kind.HELLO: 1024,
    Kind.WELCOME: 0,
    Kind.REFUSED: 1024,
    Kind.TRANSMIT: _COUNT.size + FRAME_BYTES,
    Kind.HEARD: _SEQ.size + MAX_BATCH * 2 * FRAME_BYTES,
}


class WireError(Exception):
    """The other end broke the format."""


class StationRefused(ConnectionError):
    """The air will not take this station, and the text says why."""


class Hello(NamedTuple):
    link: str
    role: str
    resume: int


def message(kind: Kind, body: bytes = b"") -> bytes:
    return HEADER.pack(kind, len(body)) + body


def read_header(header: bytes, *expected: Kind) -> tuple[Kind, int]:
    """A message's kind and length, checked before any of its body is waited for."""
    kind, length = HEADER.unpack(header)
    if kind not in expected or length > _MAX_BYTES[kind]:
        raise WireError("a message of the wrong kind or size")
    return Kind(kind), length


def hello(link: str, role: str, resume: int) -> bytes:
    if role not in ROLES:
        raise ValueError("A station's role must be alice, bob or eve.")
    check_count("The sequence number to resume from", resume, 0, MAX_RESUME)
    name = link.encode()
    if len(name) > MAX_LINK_BYTES:
        raise ValueError(f"A link's name can have at most {MAX_LINK_BYTES} bytes.")
    return message(Kind.HELLO, _GREETING.pack(MAGIC, VERSION) + _HELLO.pack(ROLES.index(role), resume) + name)


def read_hello(body: bytes) -> Hello:
    try:
        magic, version = _GREETING.unpack_from(body)
        if magic != MAGIC:
            raise WireError("a greeting from another program")
        if version != VERSION:
            raise StationRefused(f"The radio speaks version {VERSION} of the air's format, not {version}.")
        role, resume = _HELLO.unpack_from(body, _GREETING.size)
        name = body[_GREETING.size + _HELLO.size :]
        if role >= len(ROLES) or resume > MAX_RESUME or len(name) > MAX_LINK_BYTES:
            raise WireError("a greeting out of range")
        return Hello(name.decode(), ROLES[role], resume)
    except (struct.error, UnicodeDecodeError):
        raise WireError("a malformed greeting") from None


def transmit(frame: Samples, count: int) -> bytes:
    return message(Kind.TRANSMIT, _COUNT.pack(count) + frame.astype(_SAMPLE).tobytes())


def read_transmit(body: bytes) -> tuple[Samples, int]:
    """A frame (128,), and the number of slots to send it in."""
    if len(body) != _MAX_BYTES[Kind.TRANSMIT]:
        raise WireError("a frame of the wrong size")
    (count,) = _COUNT.unpack_from(body)
    if count == 0 or not (np.abs(np.frombuffer(body, "<f4", offset=_COUNT.size)) <= MAX_AMPLITUDE).all():
        raise WireError("a frame out of range")
    return np.frombuffer(body, _SAMPLE, offset=_COUNT.size), count


def heard(seq: int, samples: Samples) -> bytes:
    return message(Kind.HEARD, _SEQ.pack(seq) + samples.astype(_SAMPLE, copy=False).tobytes())


def read_heard(body: bytes, frames: int) -> tuple[int, Samples]:
    """The first sequence number, and the samples (soundings, `frames`, 128)."""
    if len(body) <= _SEQ.size or (len(body) - _SEQ.size) % (frames * FRAME_BYTES):
        raise WireError("samples of the wrong size")
    (seq,) = _SEQ.unpack_from(body)
    samples = np.frombuffer(body, _SAMPLE, offset=_SEQ.size).reshape(-1, frames, FRAME)
    if seq + len(samples) >= 2**63 or not np.isfinite(samples).all():
        raise WireError("samples out of range")
    return seq, samples


def keep_alive(connection: Any) -> None:
    """Notice within about 8 s that the other end's machine has gone, even on a paused link."""
    connection.setsockopt(socket.SOL_SOCKET, socket.SO_KEEPALIVE, 1)
    for name, value in (("TCP_KEEPIDLE", 5), ("TCP_KEEPINTVL", 1), ("TCP_KEEPCNT", 3)):
        if hasattr(socket, name):
            connection.setsockopt(socket.IPPROTO_TCP, getattr(socket, name), value)
