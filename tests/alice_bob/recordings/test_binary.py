import struct

import csiread
import numpy as np
import pytest
from numpy.testing import assert_array_equal

from alice_bob.errors import InputError

BINARY = ["intel5300", "atheros", "feitcsi", "picoscenes", "nexmon", "pcapng"]


def test_intel_follows_the_antenna_through_permutations_and_counts(write, read):
    csi = write.csi(4, 30, 3, 2)
    data = (
        write.intel(csi[0], 1, order=(2, 0, 1))
        + b"\0\x1e\xc1"
        + bytes(29)
        + write.intel(csi[1], 2, order=(1, 2, 0))
        + write.intel(csi[2, :, :2, :1], 3, order=(1, 0, 2))
        + write.intel(csi[3], 4)
    )
    first = read(data)
    assert_array_equal(first.csi, csi[:, :, 0, 0])
    assert_array_equal(first.tones, csiread.utils.scidx(20, 2))
    assert first.skipped == {"record without CSI": 1}
    last = read(data, antenna=(2, 1))
    assert_array_equal(last.csi, csi[[0, 1, 3], :, 2, 1])
    assert last.seq.tolist() == [1, 2, 4]
    assert last.skipped["record without the chosen antenna"] == 1
    with pytest.raises(InputError, match="--antenna"):
        read(data, antenna=(0, 2))


def test_intel_unwraps_its_counter_and_clock(write, read):
    records = [
        write.intel(write.csi(30, 1, 1), (65534 + k) % 2**16, (2**32 - 1500 + 1000 * k) % 2**32, rate=0x901)
        for k in range(5)
    ]
    recording = read(b"".join(records))
    assert recording.seq.tolist() == list(range(65534, 65539))
    assert np.diff(recording.time) == pytest.approx([0.001] * 4)
    assert_array_equal(recording.tones, csiread.utils.scidx(40, 4))


def test_stock_intel_driver_has_no_sequence_number(write, read):
    recording = read(b"".join(write.intel(write.csi(30, 1, 1), 0, 10 * k) for k in range(5)))
    assert recording.seq is None and len(recording.csi) == 5


@pytest.mark.parametrize(("order", "mark", "tones"), [("<", b"", 56), (">", b"", 114), (">", b"\xff", 56)])
def test_atheros(write, read, order, mark, tones):
    csi = write.csi(3, tones, 3, 2, limit=512)
    data = mark + b"".join(write.atheros(csi[k], (4095 + k) % 4096, 10 * k, order) for k in range(3))
    recording = read(data, antenna=(1, 1))
    assert (recording.format, recording.skipped) == ("atheros", {})
    assert_array_equal(recording.csi, csi[:, :, 1, 1])
    assert_array_equal(recording.tones, csiread.utils.scidx(20 if tones == 56 else 40, 1))
    assert recording.seq.tolist() == [4095, 4096, 4097]


def test_transmitters_are_never_mixed(write, read):
    csi = write.csi(5, 56, 1, 1)
    macs = ["00:00:00:00:00:0" + digit for digit in "ababb"]
    data = b"".join(write.atheros(csi[k], k, k, mac=macs[k]) for k in range(5))
    assert_array_equal(read(data).csi, csi[[1, 3, 4], :, 0, 0])
    assert "--transmitter" in read(data).notes[0]
    assert_array_equal(read(data, transmitter="00-00-00-00-00-0A").csi, csi[[0, 2], :, 0, 0])
    with pytest.raises(InputError, match="--transmitter"):
        read(data, transmitter="00:00:00:00:00:0c")


@pytest.mark.parametrize(("chip", "word"), [("43455c0", 0x65), ("4339", 1), ("4358", 3), ("4366c0", 0x6A)])
@pytest.mark.parametrize(("megahertz", "tones"), [(20, 52), (40, 114), (80, 242)])
def test_nexmon_equals_csiread(write, read, tmp_path, chip, word, megahertz, tones):
    size = megahertz * 16 // 5
    # Exponents stay within a few bits of each other, as a radio's do.
    words = write.rng.integers(0, 2**32, (3, size)).astype("<u4") & 0xFFFFFFC3
    packets = [write.nexmon(words[k].tobytes(), k, word) for k in range(3)]
    recording = read(write.pcap_header() + b"".join(packets))
    peer = csiread.Nexmon(str(tmp_path / "capture"), chip, megahertz, if_report=False)
    peer.read()
    assert len(recording.tones) == tones
    assert_array_equal(recording.csi, peer.csi[:, recording.tones])
    assert recording.seq.tolist() == [0, 1, 2]


def test_nexmon_asks_for_the_chip_only_when_unnamed(write, read):
    packets = [write.nexmon(write.rng.bytes(256), k // 2, 0x77, k % 2, ">") for k in range(6)]
    data = write.pcap_header(">") + b"".join(packets)
    with pytest.raises(InputError, match="--chip"):
        read(data)
    recording = read(data, chip="4339")
    assert len(recording.csi) == 3
    assert recording.skipped == {"record without the chosen antenna": 3}


@pytest.mark.parametrize("kind", BINARY)
@pytest.mark.parametrize("damage", ["cut", "noise", "zeros", "start"])
def test_damage_costs_only_the_damaged_record(write, read, kind, damage):
    head, records = write.capture(kind)
    whole = read(head + b"".join(records))
    at = 0 if damage == "start" else 5
    records[at] = {
        "cut": records[at][:70],
        "noise": write.rng.bytes(333),
        "zeros": bytes(5000),
        "start": records[at][31:],
    }[damage]
    recording = read(head + b"".join(records)[:-9])
    assert_array_equal(recording.csi, np.delete(whole.csi, [at, 11], axis=0))
    assert recording.skipped["damaged record"] == recording.skipped["cut-off last record"] == 1


@pytest.mark.parametrize("counted", [False, True])
def test_an_intel_5300_header_with_the_sender_and_a_shared_counter(read, write, counted):
    csi, seq = write.csi(12, 30, 3, 1), 70_000 + 3 * np.arange(12)
    data = b""
    for k in range(12):
        extra = struct.pack("<II6sI", 1_700_000_000, 1000 * k, bytes([2, 0, 0, 0, 0, k % 3 == 0]), seq[k])
        data += write.intel(csi[k], extra=extra if counted else extra[:-4])
    for kept, sender in ((np.arange(12) % 3 > 0, None), (np.arange(12) % 3 == 0, "02:00:00:00:00:01")):
        recording = read(data, antenna="all", transmitter=sender)
        assert np.array_equal(recording.csi, csi[kept])
        assert np.allclose(recording.time - 1_700_000_000, np.flatnonzero(kept) / 1000, atol=1e-6)
        assert np.array_equal(recording.seq, seq[kept]) if counted else recording.seq is None
