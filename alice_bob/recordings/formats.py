"""Telling a file's format from its first bytes, or what it is if it is none that is read."""

import re
from collections.abc import Iterator

import numpy as np

from alice_bob.recordings import samples
from alice_bob.recordings.captures import atheros, feitcsi, framing, intel, picoscenes
from alice_bob.recordings.logs import lines
from alice_bob.recordings.packing import GZIP_MAGIC
from alice_bob.recordings.recording import Reading
from alice_bob.recordings.samples import recognize

HEAD_BYTES = 32  # enough for every magic number
# Longer than any record that a cut-off start could leave a part of. A live source cannot be kept waiting so long.
SEARCH_BYTES, LIVE_SEARCH_BYTES = 2**18, 2**13
TEXT_BYTES = 2**13  # that must look like text
# Containers, whose contents tell the format.
GZIP, ZIP, PCAP, TEXT = "gzip", "zip", "pcap", "text"
MAGICS = {
    b"\x93NUMPY": "npy",
    b"MATLAB": "mat",
    b"\x89HDF": "hdf5",
    **dict.fromkeys((b"PK\3\4", b"PK\5\6"), ZIP),
    **dict.fromkeys(map(bytes.fromhex, ("d4c3b2a1", "a1b2c3d4", "4d3cb2a1", "a1b23c4d")), PCAP),
}
PCAPNG = re.compile(rb"(?s)\n\r\r\n.{4}(\x1a\x2b\x3c\x4d|\x4d\x3c\x2b\x1a)")
WAV = re.compile(rb"(?s)(RIFF|RF64).{4}WAVE")
# Formats without a file header, each with `FRAMING` and `parse`. The surest to recognise come first.
CAPTURES = {"picoscenes": picoscenes, "feitcsi": feitcsi, "intel5300": intel, "atheros": atheros}
REFUSED = {
    rb"BZh[1-9]1AY|\xfd7zXZ|\x28\xb5\x2f\xfd|7z\xbc\xaf|Rar!": "it is compressed, but not by gzip; unpack it first",
    rb"(?s).{257}ustar": "it is a tar archive; unpack it first",
    rb"\xd0\xcf\x11\xe0": "it is a spreadsheet in the old .xls format; save it as .xlsx or CSV",
    rb"\x80[\2\3]|\x80[\4\5]\x95": "it is a pickle, which is never loaded; save it as .npy",
}
CONTROL_BYTE = re.compile(rb"[\0-\x08\x0e-\x19]")
DIGIT, NOT_ASCII = re.compile(r"[0-9]"), re.compile(r"[^\t-~]")
BOARD_LOG = re.compile(rb"CSI_DATA|csi raw data|CS Subevent|\+IQ:")


def detect(reading: Reading, chunks: Iterator[bytes]) -> tuple[str, bytes]:
    """The format or its container, and the bytes that were read to tell it."""
    head, kind = b"", None
    for chunk in chunks:
        head += chunk
        if len(head) >= HEAD_BYTES and (kind := _format_of(reading, head)):
            break
        if len(head) >= (LIVE_SEARCH_BYTES if reading.live else SEARCH_BYTES):
            break
    if not head:
        raise reading.error("it is empty")
    kind = kind or _format_of(reading, head)
    # A board that has just been reset sends noise, at another baud rate, before its log.
    if reading.live or (kind and (kind != TEXT or _is_numeric_text(reading, head))):
        return kind or TEXT, head
    longer = _extended(head, chunks, recognize.SEARCH_BYTES)
    if kind := recognize.format_of(reading, longer) or kind:
        return kind, longer
    if _holds_floats(head):
        raise reading.error(
            "it seems to be raw 32-bit floats, and shows no packet; for radio samples pass --format cf32 and their "
            "--sample-rate, and for soundings save `numpy.fromfile(FILE, 'complex64').reshape(-1, TONES)` as .npy"
        )
    body = head.rstrip(b"\0")
    if 20 * len(CONTROL_BYTE.findall(body)) < len(body):
        return TEXT, longer
    raise reading.error(
        f"its first {len(longer):,} bytes are neither text nor in a binary format that is read, and show no packet; "
        "if they are radio samples, name the file NAME.sc16, NAME.cs8 or NAME.cu8, and only if they are "
        "measurements such as RSSI save `numpy.fromfile(FILE, 'int16', offset=HEADER_BYTES)` as .npy"
    )


def _extended(head: bytes, chunks: Iterator[bytes], size: int) -> bytes:
    longer = bytearray(head)
    while len(longer) < size and (chunk := next(chunks, b"")):
        longer += chunk
    return bytes(longer)


def _is_numeric_text(reading: Reading, head: bytes) -> bool:
    """Samples may pass for text: unsigned ones have no control bytes, and −2 is a byte order mark."""
    text = head[:TEXT_BYTES].decode(lines.encoding_of(reading, head), "replace")
    return 50 * len(DIGIT.findall(text)) > len(text) and 10 * len(NOT_ASCII.findall(text)) < len(text)


def _format_of(reading: Reading, head: bytes) -> str | None:
    if head.startswith(GZIP_MAGIC):
        return GZIP
    if named := reading.options.format or samples.format_of(reading.name):
        return named
    if PCAPNG.match(head):
        return PCAP
    if WAV.match(head):
        return "wav"
    for magic, kind in MAGICS.items():
        if head.startswith(magic):
            return kind
    if lines.encoding_of(reading, head) != "utf-8":
        return TEXT
    for kind, capture in CAPTURES.items():
        if CONTROL_BYTE.search(head) and framing.holds_record(capture.FRAMING, head):
            return kind
    for pattern, cause in REFUSED.items():
        if re.match(pattern, head) and not reading.serial:
            raise reading.error(cause)
    return TEXT if BOARD_LOG.search(head) or not CONTROL_BYTE.search(head[:TEXT_BYTES]) else None


def _holds_floats(head: bytes) -> bool:
    """Whether bytes that are not text are nearly all numbers of a size that a radio gives."""
    octets = np.frombuffer(head, np.uint8)
    sizes = np.abs(np.frombuffer(head, "<f4", len(head) // 4))
    sizes = sizes[sizes != 0]
    binary = np.mean((octets < 9) | (octets > 126)) > 0.25
    return bool(binary and len(sizes) >= 16 and np.mean((sizes > 1e-12) & (sizes < 1e9)) > 0.98)
