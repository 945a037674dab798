import csiread
import numpy as np
import pytest
from numpy.testing import assert_array_equal

from alice_bob.recordings import ReadOptions, read_pair, read_recording


def test_every_file_opens_without_a_flag(measured):
    paths = [path for path in measured.glob("*/*") if path.suffix != ".md"]
    assert paths
    assert all(len(read_recording(path, side=0).csi) for path in paths)


@pytest.mark.parametrize("antenna", [(0, 0), (1, 1), (2, 0)])
@pytest.mark.parametrize(("name", "parser"), [("intel5300", csiread.Intel), ("atheros", csiread.Atheros)])
def test_intel_and_atheros_equal_csiread(measured, name, parser, antenna):
    path = measured / "formats" / f"{name}.dat"
    peer = parser(str(path), 3, 2, if_report=False)
    peer.read()
    recording = read_recording(path, ReadOptions(antenna=antenna, seq_column="none"))
    assert_array_equal(recording.csi, peer.csi[:, :, *antenna])


def test_nexmon_equals_csiread(measured):
    path = measured / "formats" / "nexmon.pcap"
    peer = csiread.Nexmon(str(path), "4358", 80, if_report=False)
    peer.read()
    for packet, antenna in enumerate(zip(peer.core, peer.spatial, strict=True)):
        recording = read_recording(path, ReadOptions(antenna=antenna))
        assert_array_equal(recording.csi[0], peer.csi[packet, recording.tones])


def test_esp32_equals_csiread(measured):
    path = measured / "formats" / "esp32-csi-tool.csv"
    peer = csiread.ESP32(str(path), if_report=False)
    peer.read()
    recording = read_recording(path)
    assert recording.csi.shape == (13, 52)
    assert_array_equal(recording.csi, peer.csi[:, recording.tones + 32])


def test_esp_csi_rows_of_two_chips(measured):
    path = measured / "formats" / "esp-csi.csv"
    assert read_recording(path).csi.shape == (1, 52)
    assert read_recording(path, ReadOptions(transmitter="1a:00:00:00:00:00")).csi.shape == (1, 114)


@pytest.mark.parametrize(("folder", "probes"), [("intel-moving", 198), ("intel-slow", 299)])
def test_intel_probes_match_by_number(measured, folder, probes):
    alice, bob = read_pair(measured / folder / "alice.dat", measured / folder / "bob.dat")
    assert len(np.intersect1d(alice.seq, bob.seq)) == probes


def test_both_sides_of_a_mat_file_equal_the_split_files(measured):
    folder = measured / "rssi-mobile"
    split = read_pair(folder / "alice.csv", folder / "bob.csv")
    for joined, alone in zip(read_pair(folder / "both.mat", None), split, strict=True):
        assert_array_equal(joined.csi, alone.csi)
        assert_array_equal(joined.seq, alone.seq)
