"""Radio samples as people save them: under any name, at any rate, with a radio's faults."""

import bz2
import gzip
import json
import re
import tracemalloc
from fractions import Fraction

import numpy as np
import pytest
import scipy.io
from numpy.testing import assert_allclose, assert_array_equal
from scipy.signal import resample, resample_poly

from alice_bob.errors import InputError
from alice_bob.recordings import from_array, read_recording
from alice_bob.recordings.samples.front_end import Resampler
from alice_bob.recordings.samples.recognize import SEARCH_BYTES
from tests.alice_bob.recordings.radio import CODINGS, SPACING, coded, match, packets, wav
from tests.alice_bob.recordings.test_advice import saved, table
from tests.alice_bob.recordings.test_samples import write_sigmf
from tests.modem import frames, noisy

STREAM, CHANNELS = packets()
PARTS = np.frombuffer(coded(STREAM, "sc16"), "<i2")
CLOSE = 0.997  # another packet's channel gives about 0.9


@pytest.mark.parametrize("coding", CODINGS)
def test_unnamed_samples_are_known_by_their_packets(read, coding):
    for content in (coded(STREAM, coding), gzip.compress(coded(STREAM, coding))):
        recording = read(content)
        assert recording.format == coding and f"--format {coding}" in recording.notes[0]
        assert match(recording, CHANNELS) > CLOSE


@pytest.mark.long
def test_packets_are_found_after_a_long_silence_and_a_chance_byte_order_mark(read):
    idle = np.random.default_rng(1).integers(-30, 30, 2**20).astype("<i2")
    assert match(read(b"\xfe\xff\0\0" + idle.tobytes() + PARTS.tobytes()), CHANNELS) > CLOSE


@pytest.mark.parametrize(
    ("name", "coding"), [("x.cs16", "sc16"), ("x.CS8", "cs8"), ("x.cu8", "cu8"), ("x.cfile.gz", "cf32")]
)
def test_a_name_tells_the_format(tmp_path, name, coding):
    data = coded(STREAM, coding)
    (tmp_path / name).write_bytes(gzip.compress(data) if name.endswith(".gz") else data)
    recording = read_recording(tmp_path / name)
    assert match(recording, CHANNELS) > CLOSE and not any("--format" in note for note in recording.notes)


@pytest.mark.parametrize("coding", ["sc16", "cf32", "cu8"])
def test_wav(read, coding):
    data = wav(coded(STREAM, coding), part=CODINGS[coding][0])
    assert match(read(data), CHANNELS) > CLOSE
    assert match(read(data[:12] + b"auxi\3\0\0\0abc\0" + data[12:]), CHANNELS) > CLOSE
    with pytest.raises(InputError, match="header is damaged"):
        read(data[:34])
    with pytest.raises(InputError, match="two channels"):
        read(wav(PARTS.tobytes(), channels=1))


ARRAYS = {
    "parts": saved(np.save, PARTS),
    "parts after a header": saved(np.save, np.r_[7, PARTS]),
    "bytes": saved(np.save, np.frombuffer(coded(STREAM, "cu8"), "u1")),
    "complex": saved(np.save, STREAM),
    "a packet in each row": saved(np.save, STREAM.reshape(12, -1)),
    "I and Q swapped": saved(np.save, PARTS.reshape(-1, 2)[:, ::-1]),
    "MATLAB row": saved(scipy.io.savemat, {"rx": STREAM}),
    "column": table(PARTS[:4000, None]),
    "named parts": table(PARTS[:4000].reshape(-1, 2), "i,q\n"),
}


@pytest.mark.parametrize("content", ARRAYS.values(), ids=ARRAYS)
def test_samples_are_never_read_as_soundings(read, content):
    with pytest.raises(InputError, match=r"radio samples of packets.*NAME\.cf32"):
        read(content)


@pytest.mark.parametrize("coding", ["cs8", "cu8", "cf32"])
def test_other_samples_that_were_loaded_as_16_bit_ones_are_refused(coding):
    with pytest.raises(InputError, match=r"radio samples of packets.*the file that they came from\.$"):
        from_array(np.frombuffer(coded(STREAM, coding), "<i2"))


def test_the_advice_for_an_array_of_samples_reads_it(tmp_path):
    with pytest.raises(InputError, match=r"NAME\.cf32 as 32-bit floats"):
        from_array(PARTS.reshape(-1, 2))
    PARTS.astype("<f4").tofile(tmp_path / "x.cf32")
    assert match(read_recording(tmp_path / "x.cf32"), CHANNELS) > CLOSE


@pytest.mark.long
def test_the_advice_for_samples_whose_packets_come_late_reads_them(read, tmp_path):
    data = bytes(SEARCH_BYTES) + PARTS.tobytes()
    with pytest.raises(InputError, match=r"show no packet.*name the file NAME\.sc16"):
        read(data)
    (tmp_path / "x.sc16").write_bytes(data)
    assert match(read_recording(tmp_path / "x.sc16"), CHANNELS) > CLOSE
    with pytest.raises(InputError, match="radio samples of packets"):
        from_array(np.frombuffer(data, "<i2"))


def test_the_advice_for_bare_floats_and_for_other_compression_reads_them(read):
    data = CHANNELS.astype(np.complex64).tobytes()
    with pytest.raises(InputError, match=r"'complex64'\).reshape\(-1, TONES\)` as \.npy"):
        read(data)
    assert_allclose(
        read(saved(np.save, np.frombuffer(data, "complex64").reshape(-1, 52))).csi, CHANNELS, 1e-6
    )
    with pytest.raises(InputError, match="unpack it first"):
        read(packed := bz2.compress(PARTS.tobytes()))
    assert match(read(bz2.decompress(packed)), CHANNELS) > CLOSE


def test_the_advice_for_a_bare_series_reads_it(read):
    rng = np.random.default_rng(2)
    levels = np.tile(rng.integers(20, 90, 32), 100) + rng.integers(
        -1, 2, 3200
    )  # it repeats as a preamble does
    levels[:1000] = 50
    data = b"head" + levels.astype("<i2").tobytes()
    with pytest.raises(InputError, match=r"NAME\.sc16.*'int16', offset=HEADER_BYTES.* as \.npy"):
        read(data)
    assert_array_equal(read(saved(np.save, np.frombuffer(data, "int16", offset=4))).csi[:, 0], levels)


@pytest.mark.long
@pytest.mark.parametrize("rate", [25e6, 40e6, 61.44e6])
def test_a_rate_that_was_not_stated_is_named_in_the_advice(read, rate):
    data = coded(packets(sample_rate=rate)[0], "sc16")
    with pytest.raises(InputError) as refusal:
        read(data)
    coding, told = re.search(r"--format (\w+) .*--sample-rate (\S+e6)", str(refusal.value)).groups()
    assert match(read(data, format=coding, sample_rate=told), CHANNELS) > CLOSE
    with pytest.raises(InputError, match=f"radio samples.*--sample-rate {told}"):
        read(saved(np.save, np.frombuffer(data, "<i2")))


@pytest.mark.long
@pytest.mark.parametrize("rate", [19.2e6, 20.48e6, 25e6, 30.72e6, 100e6 / 3, 200e6])
def test_a_stated_rate_is_resampled(read, tmp_path, rate):
    samples, channels = packets(sample_rate=rate, offset_hz=80e3)
    for recording in (
        read_recording(write_sigmf(tmp_path, samples.tobytes(), sample_rate=rate)),
        read(wav(coded(samples, "sc16"), rate)),
        read(samples.tobytes(), sample_rate=rate),
    ):
        assert match(recording, channels) > CLOSE
        assert_allclose(recording.time * 20e6, 300 + SPACING * np.arange(12), atol=2)


@pytest.mark.long
def test_frames_are_found_at_their_own_rate_or_a_higher_one_and_before_any_packets(read):
    stream = noisy(frames(range(10)), 40) / 8
    faster = resample(stream, len(stream) * 2).astype(np.complex64)
    busy = np.concatenate([packets(sample_rate=40e6)[0], np.zeros(2**18, np.complex64), stream])
    for samples in (stream, faster, busy):
        recording = read(samples.tobytes(), format="cf32", sample_rate=40e6)
        assert recording.secret_pilots and recording.seq.tolist() == list(range(10))


@pytest.mark.long
def test_resampling_in_pieces_equals_resampling_at_once():
    resampler, cuts = Resampler(Fraction(125, 192)), [1, 2, 500, 501, 7000]
    pieces = [*map(resampler.push, np.split(STREAM, cuts)), resampler.flush()]
    assert [position for _, position in pieces[1:]] == np.cumsum(
        [len(each) for each, _ in pieces[:-1]]
    ).tolist()
    whole = resample_poly(STREAM, 125, 192)
    assert_allclose(np.concatenate([each for each, _ in pieces])[: len(whole)], whole, atol=1e-6)


@pytest.mark.long
@pytest.mark.parametrize("name", ["x.cs8", "x.cs8.gz"])
def test_a_long_file_is_resampled_in_bounded_memory(tmp_path, name):
    data = coded(packets(sample_rate=25e6)[0], "cs8")
    idle = np.random.default_rng(1).integers(-2, 3, 2**25, np.int8).tobytes()
    peaks = []
    for content in (data, data + idle[: 2**22] + data, data + idle + data):
        (tmp_path / name).write_bytes(gzip.compress(content, 1) if name.endswith(".gz") else content)
        tracemalloc.start()
        try:
            count = len(read_recording(tmp_path / name, sample_rate=25e6).csi)
            peaks.append(tracemalloc.get_traced_memory()[1])
        finally:
            tracemalloc.stop()
    assert count == 24 and peaks[2] < 1.2 * peaks[1]


@pytest.mark.parametrize("offset_hz", [-1.7e6, 0.7e6, 1e6])
def test_a_radio_that_was_tuned_off_centre(read, offset_hz):
    recording = read(packets(offset_hz=offset_hz)[0].tobytes(), format="cf32")
    assert match(recording, CHANNELS) > CLOSE
    assert float(re.search(r"offset of (\S+) kHz", recording.notes[1])[1]) == pytest.approx(
        offset_hz / 1e3, abs=2
    )


def test_the_refusal_of_samples_without_packets_names_the_rate_and_the_tuning(read):
    with pytest.raises(InputError, match=r"rate was 20 million.*tuned"):
        read(packets(offset_hz=4e6)[0].tobytes(), format="cf32")


@pytest.mark.parametrize("dc_db", [3, 10, 30])
def test_a_dc_offset_above_the_signal(read, batches, dc_db):
    dc = np.complex64((0.08 + 0.06j) * 10 ** (dc_db / 20))
    data = (STREAM + dc).tobytes()
    assert match(read(data), CHANNELS) > CLOSE
    live = batches((data[at : at + 999] for at in range(0, len(data), 999)), format="cf32")
    assert sum(len(batch.csi) for batch in live) == 12
    assert len(read((noisy(frames(range(10))) / 10 + dc).tobytes(), format="cf32").csi) == 10


@pytest.mark.parametrize(
    ("coding", "low", "high"),
    [
        ("sc16", -32768, 32767),
        ("sc16", -2048, 2047),
        ("sc16", -32768, 32752),
        ("sc16", -8192, 8191),
        ("cs8", -128, 127),
        ("cf32", -1, 2047 / 2048),
    ],
)
@pytest.mark.parametrize("kind", ["packets", "frames"])
def test_clipping_at_any_converter_s_full_scale(read, coding, low, high, kind):
    stream = STREAM if kind == "packets" else noisy(frames(range(12)), 40) / 10
    parts = stream.view(np.float32).reshape(12, -1) * high
    part = CODINGS[coding][0]
    assert not read(parts.astype(part).tobytes(), format=coding).skipped
    parts[[2, 7, 8]] *= 20
    recording = read(parts.clip(low, high).astype(part).tobytes(), format=coding)
    assert (len(recording.csi), recording.skipped) == (9, {"clipped frame": 3})


def test_clipping_at_one_end_under_a_dc_offset(read):
    parts = STREAM.view(np.float32).reshape(12, -1) * 2047
    parts[5] *= 3
    recording = read((parts + 1400).clip(-2048, 2047).astype("<i2").tobytes(), format="sc16")
    assert (len(recording.csi), recording.skipped) == (11, {"clipped frame": 1})


def test_a_retuned_recording_has_a_series_for_each_carrier_and_follows_its_dates(tmp_path):
    carriers = [2412_000_000, 5180_000_000, 2412_000_000]
    captures = [
        {
            "core:sample_start": 4 * SPACING * k,
            "core:frequency": hz,
            "core:datetime": f"2026-01-01T00:00:0{k}.5Z",
        }
        for k, hz in enumerate(carriers)
    ]
    recording = read_recording(write_sigmf(tmp_path, STREAM.tobytes(), captures, sample_rate=20e6))
    assert_array_equal(recording.series, np.repeat(carriers, 4))
    assert_allclose(
        recording.time, np.add.outer(range(3), (300 + SPACING * np.arange(4)) / 20e6).ravel(), atol=1e-6
    )
    assert "retuned among 2" in recording.notes[0]
    for capture in captures:
        capture |= {"core:frequency": 2412e6, "core:datetime": "2026-01-01T00:00:00Z"}
    recording = read_recording(write_sigmf(tmp_path, STREAM.tobytes(), captures, sample_rate=20e6))
    assert recording.series is None
    assert_allclose(np.diff(recording.time) * 20e6, SPACING, atol=2)


def test_early_sigmf_writers(tmp_path):
    path = write_sigmf(tmp_path, STREAM.tobytes(), datatype="cf32")
    assert "read as cf32_le" in read_recording(path).notes[0]
    path.write_text(json.dumps({"_metadata": json.loads(path.read_text())}), "utf-16")
    assert match(read_recording(path), CHANNELS) > CLOSE


def test_compressed_sigmf_is_told_to_be_unpacked(tmp_path):
    path = write_sigmf(tmp_path, gzip.compress(STREAM.tobytes()))
    packed = (tmp_path / "x.sigmf-data").rename(tmp_path / "x.sigmf-data.gz")
    for each in (path, packed):
        with pytest.raises(InputError, match="unpack"):
            read_recording(each)
