import json
import tracemalloc

import numpy as np
import pytest
import sigmf
from numpy.testing import assert_allclose

from alice_bob.cli import main
from alice_bob.errors import InputError
from alice_bob.recordings import ReadOptions, follow, read_pair, read_recording
from sim_radio.modem import frame
from tests.modem import frames, noisy

STREAM = noisy(frames(range(10, 20)), 40) / 8


def write_sigmf(folder, data, captures=({"core:sample_start": 0},), **whole):
    whole = {"datatype": "cf32_le", "version": "1.2.0", "sample_rate": 10e6} | whole
    meta = {"global": {f"core:{name}": value for name, value in whole.items()}, "captures": list(captures)}
    (folder / "x.sigmf-meta").write_text(json.dumps(meta))
    (folder / "x.sigmf-data").write_bytes(data)
    return folder / "x.sigmf-meta"


@pytest.mark.statistical
def test_simulated_samples_are_valid_sigmf_and_give_a_key_from_secret_pilots(tmp_path, capsys):
    flags = ["--soundings", "400", "--seed", "1", "--frequency-offset-ppm", "40", "--out", str(tmp_path)]
    assert main(["simulate", "--iq", *flags]) == 0
    peer = sigmf.fromfile(tmp_path / "eve.sigmf-meta")
    peer.validate()
    assert peer.sample_count == pytest.approx(400 * 4096, rel=1e-4)
    assert (tmp_path / "alice.sigmf-data").stat().st_mode & 0o777 == 0o600
    capsys.readouterr()
    assert (
        main(["distill", "--json", str(tmp_path / "alice.sigmf-meta"), str(tmp_path / "bob.sigmf-data")]) == 0
    )
    summary = json.loads(capsys.readouterr().out.splitlines()[-1])
    assert summary["key_bits"] > 4000 and summary["entropy_method"] == "worst-case"


@pytest.mark.parametrize(
    ("datatype", "part", "scale", "zero"),
    [
        ("cf64_be", ">f8", 1, 0),
        ("ci16_le", "<i2", 2**15, 0),
        ("ci8", "i1", 128, 0),
        ("cu8", "u1", 128, 127.5),
    ],
)
def test_sigmf_datatypes_and_channels(tmp_path, datatype, part, scale, zero):
    both = np.stack([np.zeros_like(STREAM), STREAM], axis=1).view(np.float32) * scale + zero
    data = (both if scale == 1 else both.round()).astype(part).tobytes()
    recording = read_recording(write_sigmf(tmp_path, data, datatype=datatype, num_channels=2), antenna=1)
    assert recording.secret_pilots
    assert recording.seq.tolist() == list(range(10, 20))
    assert_allclose(np.diff(recording.time), 3000 / 10e6)
    assert_allclose(np.abs(recording.csi), scale / 8, rtol=0.1)


def test_captures_with_headers_and_the_time_between_them_left_out(tmp_path):
    data = b"".join(b"hdr" + STREAM[3000 * n + 600 : 3000 * n + 2300].tobytes() for n in range(10)) + b"end"
    captures = [
        {"core:sample_start": 1700 * n, "core:global_index": 3000 * n, "core:header_bytes": 3}
        for n in range(10)
    ]
    recording = read_recording(write_sigmf(tmp_path, data, captures, trailing_bytes=3))
    assert_allclose(recording.time * 10e6, 100 + 3000 * np.arange(10))
    assert not any("clock" in note for note in recording.notes)
    for capture in captures:
        del capture["core:global_index"]
    assert "lost 9 times" in read_recording(write_sigmf(tmp_path, data, captures)).notes[-1]


def test_raw_samples_are_read_by_name_or_flag_and_from_a_pipe(tmp_path):
    (tmp_path / "x.cf32").write_bytes(STREAM.tobytes() + b"cut")
    (tmp_path / "x.bin").write_bytes((STREAM.view(np.float32) * 2**15).astype("<i2").tobytes())
    floats = read_recording(tmp_path / "x.cf32")
    assert "20 million samples a second" in floats.notes[0]
    assert_allclose(read_recording(tmp_path / "x.bin", format="sc16").csi / 2**15, floats.csi, atol=1e-3)
    with (tmp_path / "x.cf32").open("rb") as stream:
        (batch,) = follow(stream, ReadOptions(format="cf32"))
    assert_allclose(batch.csi, floats.csi, atol=1e-6)


def test_a_radio_that_hears_itself_keys_from_the_other_side_s_frames(tmp_path):
    for name in ("a.cf32", "b.cf32"):
        np.concatenate([frames(range(5)), frames(range(100, 104), role="bob")]).tofile(tmp_path / name)
    alice, bob = read_pair(tmp_path / "a.cf32", tmp_path / "b.cf32")
    assert (alice.seq[0], bob.seq[0]) == (100, 0)
    assert read_recording(tmp_path / "a.cf32", transmitter="bob").seq[0] == 100


def test_packets_count_only_where_there_are_no_frames(tmp_path):
    packets = np.tile(np.concatenate([frame.PREAMBLE, np.zeros(700, np.complex64)]), 12)
    noisy(packets).tofile(tmp_path / "wifi.cf32")
    noisy(np.concatenate([packets, frames(range(3))])).tofile(tmp_path / "both.cf32")
    wifi, both = (read_recording(tmp_path / name, sample_rate=20e6) for name in ("wifi.cf32", "both.cf32"))
    assert (len(wifi.csi), wifi.secret_pilots, wifi.seq) == (12, False, None)
    assert "sender is unknown" in wifi.notes[0]
    assert (len(both.csi), both.skipped) == (3, {"packet without the modem's header": 12})


@pytest.mark.long
def test_a_long_file_is_read_in_bounded_memory(tmp_path):
    with (tmp_path / "long.cf32").open("wb") as file:
        file.seek(2**27)
        file.write(STREAM.tobytes())
    (tmp_path / "short.cf32").write_bytes(STREAM.tobytes())
    read_recording(tmp_path / "short.cf32")  # loads the kernels
    tracemalloc.start()
    try:
        assert len(read_recording(tmp_path / "long.cf32").csi) == 10
        assert tracemalloc.get_traced_memory()[1] < 2**24
    finally:
        tracemalloc.stop()


@pytest.mark.parametrize(
    ("change", "words"),
    [
        ({"datatype": "rf32_le"}, "samples are real"),
        ({"datatype": "cf16_le"}, "not a SigMF datatype"),
        ({"sample_rate": -1}, "core:sample_rate"),
        ({"dataset": "../x.sigmf-data"}, "core:dataset"),
        ({"dataset": "gone.dat"}, "gone.dat, is not beside it"),
        ({"captures": [{"core:sample_start": 9}, {"core:sample_start": 1}]}, "out of order"),
        ({"captures": [{"core:sample_start": 2**61}]}, "holds no soundings"),
        ({"datatype": "ci16_be"}, "holds no soundings; a sounding is one of the modem's frames"),
    ],
)
def test_bad_sigmf_is_refused_with_its_cause(tmp_path, change, words):
    with pytest.raises(InputError, match=words):
        read_recording(write_sigmf(tmp_path, STREAM.tobytes(), **change))


@pytest.mark.parametrize("text", [b"{", b"[]", b"[" * 100_000, b"\xff\xfe"])
def test_metadata_that_is_no_sigmf(tmp_path, text):
    (tmp_path / "x.sigmf-meta").write_bytes(text)
    with pytest.raises(InputError, match="metadata is not valid"):
        read_recording(tmp_path / "x.sigmf-meta")
