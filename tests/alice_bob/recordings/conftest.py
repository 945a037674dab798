"""Writers of small captures in each format, from the formats' descriptions rather than from the readers."""

import io
import struct

import numpy as np
import pytest

from alice_bob.recordings import ReadOptions, follow, read_recording

MAC = "1a:00:00:00:00:02"


def pack(fields):
    """(value, bits) pairs, least significant bit first."""
    word = place = 0
    for value, bits in fields:
        word |= (int(value) % (1 << bits)) << place
        place += bits
    return word


class Write:
    def __init__(self):
        self.rng = np.random.default_rng(5)

    def csi(self, *shape, limit=100):
        parts = self.rng.integers(1, limit, (2, *shape)) * self.rng.choice([-1, 1], (2, *shape))
        return parts[0] + 1j * parts[1]

    def intel(self, csi, seq=0, time_us=0, order=(0, 1, 2), rate=0x101):
        """csi is (30, antenna, stream); `order` names the antenna on each chain."""
        _, receivers, streams = csi.shape
        fields = []
        for tone in csi[:, list(order[:receivers])]:
            fields += [(0, 3)] + [(part, 8) for value in tone.ravel() for part in (value.real, value.imag)]
        length = 60 * receivers * streams + 12
        permutation = pack((antenna, 2) for antenna in order)
        head = struct.pack("<IHHBB5xBHH", time_us, 7, seq, receivers, streams, permutation, length, rate)
        return struct.pack(">HB", 21 + length, 0xBB) + head + pack(fields).to_bytes(length, "little")

    def atheros(self, csi, seq=0, time_us=0, order="<", mac=MAC):
        tones, receivers, streams = csi.shape
        fields = [(part, 10) for value in csi.ravel() for part in (value.imag, value.real)]
        body = pack(fields).to_bytes(-(-csi.size * 20 // 32) * 4, "little")
        frame = bytes(10) + bytes.fromhex(mac.replace(":", "")) + bytes(6) + struct.pack("<H", seq << 4)
        status = (time_us, len(body), 2437, tones == 114, tones, receivers, streams, len(frame))
        return struct.pack(order + "HQHH3xBBBB4xH", 25 + len(body) + len(frame), *status) + body + frame

    def pcap_header(self, order="<"):
        return struct.pack(order + "IHHiIII", 0xA1B2C3D4, 2, 4, 0, 0, 65535, 1)

    def nexmon(self, words, seq=0, chip=0x65, core=0, order="<"):
        payload = b"\x11" * 4 + bytes(range(6)) + struct.pack("<HHHH", seq << 4, core, 0, chip) + words
        udp = struct.pack(">HHHH", 5500, 5500, 8 + len(payload), 0)
        packet = b"\xff" * 6 + b"NEXMON\x08\0" + bytes(20) + udp + payload
        return struct.pack(order + "IIII", 1_700_000_000, seq * 100, len(packet), len(packet)) + packet

    def esp32_list(self, csi, tones, size=64, fft=False, separator=","):
        buffer = np.zeros(size, complex)
        buffer[(np.asarray(tones) + (0 if fft else size // 2)) % size] = csi
        return separator.join(str(int(part)) for value in buffer for part in (value.imag, value.real))

    def esp_csi(self, numbers, seq=0, mac=MAC):
        length = numbers.count(",") + 1
        return (
            f"CSI_DATA,{seq},{mac},-30,11,1,6,1,0,1,0,1,0,0,-93,0,13,2,{1000 * (seq + 1)},0,67,0,{length},0,"
            f'"[{numbers}]"\n'
        )

    def capture(self, kind, count=12):
        """The bytes before the first record, and the records."""
        rows = range(1, count + 1)
        if kind == "intel5300":
            return b"", [self.intel(self.csi(30, 2, 1), row, 1000 * row) for row in rows]
        if kind == "atheros":
            return b"", [self.atheros(self.csi(56, 2, 1), row, 1000 * row) for row in rows]
        if kind == "nexmon":
            words = self.rng.integers(0, 2**32, (count, 64)).astype("<u4") & 0xFFFFFFC3
            return self.pcap_header(), [self.nexmon(words[row - 1].tobytes(), row, chip=3) for row in rows]
        if kind == "esp32":
            lists = [self.esp32_list(self.csi(52), np.r_[-26:0, 1:27]) for _ in rows]
            return b"", [self.esp_csi(lists[row - 1], row).encode() for row in rows]
        lines = [f"{row},{row / 10},{self.rng.integers(-80, -40)}\n".encode() for row in rows]
        return b"seq,time,rssi\n", lines


class Trickle(io.RawIOBase):
    """A stream that gives one piece a read, and counts them."""

    def __init__(self, pieces):
        self.pieces, self.given = iter(pieces), 0

    def read(self, size=-1):
        self.given += 1
        return next(self.pieces, b"")


@pytest.fixture
def write():
    return Write()


@pytest.fixture
def trickle():
    return Trickle


@pytest.fixture
def read(tmp_path):
    """Read bytes or text from a file whose name says nothing of its format."""

    def read(content, side=None, **options):
        path = tmp_path / "capture"
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return read_recording(path, ReadOptions(**options), side)

    return read


@pytest.fixture
def batches():
    return lambda pieces, side=None, **options: list(follow(Trickle(pieces), ReadOptions(**options), side))
