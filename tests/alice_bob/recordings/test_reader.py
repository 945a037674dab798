import argparse
import io
import itertools
import os
import shutil
import threading
import tracemalloc
import tty

import numpy as np
import pytest
import scipy.io
from numpy.testing import assert_array_equal

from alice_bob.errors import InputError
from alice_bob.recordings import (
    ReadOptions,
    add_read_arguments,
    follow,
    is_live,
    open_stream,
    read_options,
    read_pair,
    read_recording,
    sides,
)

STREAMS = ["intel5300", "atheros", "nexmon", "esp32", "csv"]


@pytest.mark.parametrize("kind", STREAMS)
def test_each_record_is_yielded_before_the_next_is_read(write, trickle, kind):
    head, records = write.capture(kind)
    stream = trickle([head + records[0], *records[1:]])
    assert [(int(batch.seq[-1]), stream.given) for batch in follow(stream)] == [(k, k) for k in range(8, 13)]


@pytest.mark.parametrize("kind", STREAMS)
@pytest.mark.parametrize("size", [1, 37, 4096])
def test_following_equals_reading_however_the_bytes_arrive(write, read, batches, kind, size):
    head, records = write.capture(kind, 60)
    data = head + b"".join(records[:10] + records[9:14] + records[52:] + records[:6])
    whole = read(data)
    parts = batches(data[start : start + size] for start in range(0, len(data), size))
    assert (whole.format, len(whole.csi)) == (kind, 28)
    for name in ("csi", "seq", "time"):
        assert_array_equal(np.concatenate([getattr(part, name) for part in parts]), getattr(whole, name))
    assert all(np.array_equal(part.tones, whole.tones) for part in parts)
    assert sum(sum(part.skipped.values()) for part in parts) == 1


def test_endless_lines_and_noise_take_bounded_memory(write, batches):
    _, records = write.capture("esp32")
    noise = itertools.chain(itertools.repeat(b"7" * 2**16, 100), itertools.repeat(b"\nno carrier" * 500, 8))
    tracemalloc.start()
    parts = batches(itertools.chain(noise, [b"\n"], records))
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert sum(len(part.csi) for part in parts) == 12
    assert parts[0].skipped == {"line too long": 1, "line that is not data": 4000}
    assert peak < 2**21


def test_a_capture_gone_bad_still_reports(write, batches):
    _, records = write.capture("esp32", 8)
    parts = batches([*records, *[b"watchdog\n"] * 300])
    assert [(len(part.csi), sum(part.skipped.values())) for part in parts] == [(8, 0), (0, 256), (0, 44)]


def test_arrays_and_both_sides_through_a_stream(write, batches):
    file, csi = io.BytesIO(), write.csi(5, 3)
    np.savez(file, csi=csi)
    assert_array_equal(batches([file.getvalue()[:50], file.getvalue()[50:]])[0].csi, csi)
    assert batches([b"-50,-51\n-60,-62\n"], side=1)[0].csi.tolist() == [[-51], [-62]]
    with pytest.raises(InputError, match="both sides"):
        batches([b"-50,-51\n-60,-62\n"])


def test_a_named_pipe_is_read_once_to_its_end(tmp_path):
    pipe = tmp_path / "pipe"
    os.mkfifo(pipe)
    assert is_live(pipe) and is_live("-") and not is_live(tmp_path) and not is_live(tmp_path / "absent")
    writer = threading.Thread(target=pipe.write_text, args=["alice,bob\n-50,-51\n-60,-62\n"], daemon=True)
    writer.start()
    alice, bob = read_pair(pipe, None)
    assert (alice.csi.tolist(), bob.csi.tolist()) == ([[-50], [-60]], [[-51], [-62]])


def test_a_serial_port(write):
    board, port = os.openpty()
    tty.setraw(port)
    with open_stream(os.ttyname(port)) as stream:
        assert is_live(stream.name)
        os.write(board, b"".join(write.capture("csv")[1]))
        capture = follow(stream)
        assert len(next(capture).csi) == 12
        os.close(board)
        assert list(capture) == []
    os.close(port)


def test_pairs(write, tmp_path):
    one, two, other, copy = (tmp_path / f"{name}.npy" for name in ("one", "two", "other", "copy"))
    values = write.rng.uniform(1, 9, (9, 4))
    for path, array in ((one, values), (two, values[:, :2]), (other, values[:, 2:])):
        np.save(path, array)
    shutil.copy(two, copy)
    (tmp_path / "link").symlink_to(one)
    assert (sides(one), sides(two), sides(two, ReadOptions(sides=1))) == (1, 2, 1)
    for second in (None, one, tmp_path / "link"):
        with pytest.raises(InputError, match="only one side"):
            read_pair(one, second)
    for second, width in ((None, 2), (two, 2), (copy, 2), (other, 4)):
        assert_array_equal(np.hstack([side.csi for side in read_pair(two, second)]), values[:, :width])


def test_a_path_that_cannot_be_read(tmp_path):
    for path, cause in ((tmp_path / "absent", "no such file"), (tmp_path, "directory")):
        with pytest.raises(InputError, match=cause):
            read_recording(path)


def test_flags():
    parser = argparse.ArgumentParser()
    add_read_arguments(parser)
    assert read_options(parser.parse_args([])) == ReadOptions()
    args = parser.parse_args(["--antenna", "2", "--sides", "2", "--tones-in", "rows"])
    assert read_options(args) == ReadOptions(antenna=(2, 0), sides=2, tones_in="rows")
    with pytest.raises(InputError, match="MAC"):
        ReadOptions(transmitter="router")


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("kind", [*STREAMS, "npy", "npz", "mat"])
def test_a_mutated_file_is_read_soundly_or_refused(write, read, kind):
    file, csi = io.BytesIO(), write.csi(6, 3)
    if kind in STREAMS:
        head, records = write.capture(kind)
        file.write(head + b"".join(records))
    else:
        save = {"npy": np.save, "npz": np.savez, "mat": scipy.io.savemat}[kind]
        save(file, {"csi": csi} if kind == "mat" else csi)
    opened = 0
    for _ in range(120):
        data = bytearray(file.getvalue())
        for at in write.rng.integers(0, len(data), write.rng.integers(0, 4)):
            data[at : at + write.rng.integers(1, 3)] = write.rng.bytes(write.rng.choice([0, 1, 1, 1]))
        try:
            recording = read(data, side=0)
        except InputError:
            continue
        opened += 1
        assert np.isfinite(recording.csi).all() and np.all(np.diff(recording.tones) > 0)
        assert recording.seq is None or np.all(np.diff(recording.seq) > 0)
        assert recording.time is None or np.all(np.diff(recording.time) >= 0)
    assert opened
