import csiread
import numpy as np
import pytest
from numpy.testing import assert_array_equal

from alice_bob.recordings import ReadOptions, read_pair, read_recording

pytestmark = pytest.mark.slow


@pytest.mark.long
def test_every_file_opens_without_a_flag(measured):
    paths = [path for path in measured.glob("*/*") if not path.name.startswith("LICENSE")]
    paths = [path for path in paths if path.parent.name != "wifi-iq"]  # raw samples need their rate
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


@pytest.mark.long
def test_both_sides_of_a_mat_file_equal_the_split_files(measured):
    folder = measured / "rssi-mobile"
    split = read_pair(folder / "alice.csv", folder / "bob.csv")
    for joined, alone in zip(read_pair(folder / "both.mat", None), split, strict=True):
        assert_array_equal(joined.csi, alone.csi)
        assert_array_equal(joined.seq, alone.seq)


def test_picoscenes_equals_csiread(measured):
    path = measured / "formats" / "picoscenes.csi"
    peer = csiread.Picoscenes(str(path), {"CSI": (56, 3, 1)}, if_report=False)
    peer.read()
    recording = read_recording(path, antenna="all")
    assert_array_equal(recording.csi, peer.raw["CSI"]["CSI"])
    assert_array_equal(recording.seq, peer.raw["StandardHeader"]["Sequence"])


def test_bluetooth_amplitudes_are_reciprocal(measured):
    alice, bob = read_pair(measured / "ble-sounding" / "alice.txt", measured / "ble-sounding" / "bob.txt")
    _, ours, theirs = np.intersect1d(alice.seq, bob.seq, return_indices=True)
    assert alice.csi[ours].shape == (62, 72)
    assert np.corrcoef(alice.csi[ours].ravel(), bob.csi[theirs].ravel())[0, 1] == pytest.approx(
        0.96, abs=0.005
    )


@pytest.fixture
def cases(measured):
    if not (folder := measured.parent / "cases").is_dir():
        pytest.skip("the rebuilt faults are not beside this checkout, in ../shared/cases")
    return folder


@pytest.mark.parametrize(
    "pattern",
    [
        "esp32_amplitude_mode/*.csv",
        "esp32_c5_12bit/*.csv",
        "esp32_plain_columns/[ab]*.txt",
        "esp32_wrapped_lines/*.csv",
        "esp_radar/*.csv",
        "esp_radar_fft_order/*.csv",
        "mat_cell_of_structs/*.mat",
        "nexmon_160mhz/*.pcap",
        "nexmon_long_header/*.pcap",
        "picoscenes_usrp_nanoseconds/*.csi",
        "radiotap_pcap/*.pcap",
        "rssi_127_is_missing/alice.csv",
        "series_in_rows/[ab]*.txt",
        "unnamed_formats/feit.dat",
    ],
)
def test_cases_give_their_expected_values(cases, pattern):
    paths = list(cases.glob(pattern))
    assert paths
    for path in paths:
        recording, expected = read_recording(path), np.load(path.parent / "expected.npz")
        values = expected[path.stem if path.stem in expected else "csi"]
        assert_array_equal(recording.csi, values.reshape(len(values), -1))
        assert_array_equal(recording.tones, expected.get("tones", recording.tones))
        assert_array_equal(
            recording.seq, expected.get(f"{path.stem}_seq", expected.get("seq", recording.seq))
        )


@pytest.mark.parametrize(
    ("first", "second"),
    [
        ("nexmon_status_words/current", "nexmon_status_words/before_2021"),
        ("nexmon_mixed_widths/alice", "nexmon_mixed_widths/alice_wide_only"),
        ("nexmon_mixed_widths/bob", "nexmon_mixed_widths/bob_wide_only"),
    ],
)
def test_cases_equal_their_clean_twins(cases, first, second):
    assert_array_equal(*(read_recording(cases / f"{name}.pcap").csi for name in (first, second)))
