"""The column, array or field that names each packet's channel or antenna."""

import io
import struct

import h5py
import numpy as np
import pytest
import scipy.io

from alice_bob.errors import InputError
from alice_bob.recordings import Recording
from alice_bob.recordings.to_queue import queue_of
from tests.alice_bob.recordings.writers import LEGACY

HOPS = np.array([11, 26, 15, 20, 26, 11, 20, 15, 15, 11] * 4)
LEVELS = -50.0 - np.arange(40) ** 2 % 23


def table(header, *columns):
    return header + "\n" + "".join(",".join(map(str, row)) + "\n" for row in zip(*columns, strict=True))


def same_groups(labels, values):
    return np.array_equal(np.equal.outer(labels, labels), np.equal.outer(values, values))


@pytest.mark.parametrize("name", ["channel", "Chan", "ch", "freq_mhz", "Frequency (Hz)", "ant", "rx_antenna"])
def test_a_column_names_the_series(read, name):
    text = table(f"seq,{name},rssi", range(40), HOPS, LEVELS)
    recording = read(text)
    assert np.array_equal(recording.series, HOPS) and np.array_equal(recording.csi[:, 0], LEVELS)
    assert any("4 series" in note for note in recording.notes)
    assert read(text, channel_column="none").series is None


def test_text_and_several_columns_combine(read):
    antennas = ["left", "right", "right", "left"] * 10
    recording = read(table("seq,freq,antenna,rssi", range(40), 2400.5 + HOPS, antennas, LEVELS))
    assert same_groups(recording.series, np.char.add(HOPS.astype(str), antennas))


def test_spellings_of_one_name_share_a_label(read):
    spellings = ["café", "cafe\u0301", "Café.", " café", "11", "11.0", "1.1e1", "11"] * 5
    recording = read(table("seq,antenna,rssi", range(40), spellings, LEVELS))
    assert same_groups(recording.series, np.arange(40) % 8 < 4)


def test_the_flag_names_any_column(read):
    assert read(table("seq,slot,rssi", range(40), HOPS, LEVELS)).series is None
    assert np.array_equal(
        read(table("seq,slot,rssi", range(40), HOPS, LEVELS), channel_column="slot").series, HOPS
    )
    bare = read(table("", HOPS, LEVELS), channel_column="1")
    assert np.array_equal(bare.series, HOPS) and np.array_equal(bare.csi[:, 0], LEVELS)


def test_the_refusal_of_rows_that_may_be_tones_names_the_flag(read):
    text = table("node,channel,rssi", [7] * 40, HOPS, LEVELS)
    with pytest.raises(InputError, match="--channel-column"):
        read(text)
    assert np.array_equal(read(text, channel_column="channel").series, HOPS)


def test_one_channel_or_a_line_for_each_is_no_series(read):
    assert read(table("seq,channel,rssi", range(40), [6] * 40, LEVELS)).series is None
    levels = np.random.default_rng(1).integers(-80, -40, (200, 8))
    turned = read(table("channel," + ",".join(map(str, range(200))), range(11, 19), *levels), tones_in="rows")
    assert turned.series is None and np.array_equal(turned.csi, levels)


def test_labels_hold_across_live_batches_and_skipped_rows(batches):
    names = ["a"] * 20 + ["b", "a", "c", "b"] * 5
    levels = np.where(np.arange(40) == 25, np.nan, LEVELS)
    lines = table("seq,antenna,rssi", range(40), names, levels).encode().splitlines(keepends=True)
    found = batches(lines)
    assert len(found) > 5
    assert same_groups(np.concatenate([batch.series for batch in found]), np.delete(names, 25))


@pytest.mark.parametrize("kind", ["npz", "mat", "hdf5"])
def test_an_array_names_the_series_unless_it_names_the_tones(read, write, kind):
    def saved(**arrays):
        file = io.BytesIO()
        if kind == "hdf5":
            with h5py.File(file, "w") as root:
                root.update(arrays)
        else:
            np.savez(file, **arrays) if kind == "npz" else scipy.io.savemat(file, arrays)
        return file.getvalue()

    csi = write.csi(40, 30)
    assert np.array_equal(read(saved(csi=csi, channel=HOPS)).series, HOPS)
    assert "channel as the channels or antennas; ignored 0" in read(saved(csi=csi, channel=HOPS)).columns
    assert np.array_equal(read(saved(gains=csi, frequency=HOPS * 1.0)).series, HOPS)
    assert np.array_equal(read(saved(csi=csi, slot=HOPS), channel_column="slot").series, HOPS)
    assert read(saved(csi=csi, frequency=np.arange(30.0))).series is None
    with pytest.raises(InputError, match="40 entries"):
        read(saved(csi=csi, slot=HOPS[:7]), channel_column="slot")
    if kind == "npz":
        assert same_groups(read(saved(csi=csi, antenna=np.char.add("port ", HOPS.astype(str)))).series, HOPS)


@pytest.mark.parametrize(
    ("kind", "place"), [("atheros", 12), ("nexmon", 72), ("radiotap", 42), ("picoscenes", 67)]
)
def test_a_capture_names_the_series(read, write, kind, place):
    head, records = write.capture(kind, 10)
    assert read(head + b"".join(records)).series is None
    hopped = [
        each[:place] + struct.pack("<H", hop) + each[place + 2 :]
        for each, hop in zip(records, HOPS, strict=False)
    ]
    assert np.array_equal(read(head + b"".join(hopped)).series, HOPS[:10])


def test_an_esp32_names_the_series(read, write):
    lines = [write.esp_csi(write.esp32_list(write.csi(52), LEGACY), row) for row in range(10)]
    assert read("".join(lines)).series is None
    hopped = [line.replace("-93,0,13,", f"-93,0,{hop},") for line, hop in zip(lines, HOPS, strict=False)]
    assert same_groups(read("".join(hopped)).series, HOPS[:10])


def test_the_queue_remembers_the_series_of_what_was_taken():
    seq, labels = 3 * np.arange(20_000), np.arange(20_000) ** 2 % 7
    queue = queue_of(Recording(np.ones((20_000, 1)), np.array([0]), seq, series=labels))
    for _ in range(19):
        queue.take(1000)
    assert np.array_equal(queue.series_of("seq", seq[14_000:19_000:3]), labels[14_000:19_000:3])
    assert np.array_equal(queue.times_of("seq", seq[18_000:18_005]), seq[18_000:18_005])
    assert queue.series_of("seq", seq[18_990:19_010]) is None and queue.series_of("seq", seq[:5]) is None
    plain = queue_of(Recording(np.ones((9, 1)), np.array([0]), time=np.arange(9.0)))
    plain.take(9)
    assert plain.series_of("row", np.arange(9)) is None
