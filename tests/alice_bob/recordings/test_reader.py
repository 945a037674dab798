import argparse
import gzip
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

import alice_bob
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
from alice_bob.recordings.to_queue import measured_from
from tests.alice_bob.recordings.writers import STREAMS


@pytest.mark.parametrize("kind", STREAMS)
def test_each_record_is_yielded_before_the_next_is_read(write, trickle, kind):
    head, records = write.capture(kind)
    stream = trickle([head + records[0], *records[1:]])
    assert [(int(batch.seq[-1]), stream.given) for batch in follow(stream)] == [(k, k) for k in range(8, 13)]


@pytest.mark.parametrize("kind", STREAMS)
@pytest.mark.parametrize("size", [pytest.param(1, marks=pytest.mark.long), 37, 4096])
def test_following_equals_reading_however_the_bytes_arrive(write, read, batches, kind, size):
    head, records = write.capture(kind, 60)
    data = head + b"".join(records[:10] + records[9:14] + records[52:] + records[:6])
    whole = read(data)
    parts = batches(data[start : start + size] for start in range(0, len(data), size))
    assert (whole.format, len(whole.csi)) == (kind, 28)
    for name in ("csi", "seq") if kind == "bluetooth" else ("csi", "seq", "time"):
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
    assert read_options(parser.parse_args(["--sample-rate", "20e6"])).sample_rate == 20_000_000
    for rate in ("fast", "nan", "20"):
        with pytest.raises(InputError, match="samples a second"):
            ReadOptions(sample_rate=rate)


@pytest.mark.long_except("npz", "intel5300")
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


@pytest.mark.parametrize("kind", [*STREAMS, "pcapng"])
def test_gzip_in_a_file_and_live(write, read, batches, kind):
    head, records = write.capture(kind)
    whole = read(head + b"".join(records))
    packed = gzip.compress(head + b"".join(records[:5])) + gzip.compress(b"".join(records[5:])) + bytes(9)
    assert_array_equal(read(packed).csi, whole.csi)
    parts = batches(packed[start : start + 100] for start in range(0, len(packed), 100))
    assert_array_equal(np.concatenate([part.csi for part in parts]), whole.csi)


def test_a_cut_off_gzip_file_keeps_what_it_has(write, read):
    _, records = write.capture("esp32", 40)
    recording = read(gzip.compress(b"".join(records))[:-2000])
    assert 20 < len(recording.csi) < 40 and "gzip" in recording.notes[0]


def test_the_public_function_takes_the_flags_as_keywords(write, tmp_path):
    path, values = tmp_path / "both.csv", write.rng.integers(-80, -40, (9, 3))
    np.savetxt(path, values, delimiter=",", header="alice,bob,eve", comments="")
    assert_array_equal(alice_bob.read_recording(path, columns=3).csi, values[:, 2:])
    assert_array_equal(alice_bob.read_recording(path, side="bob").csi, values[:, 1:2])
    with pytest.raises(alice_bob.InputError, match="--antenna"):
        alice_bob.read_recording(path, antenna="both")
    with pytest.raises(TypeError, match="colums"):
        alice_bob.read_recording(path, colums=3)
    assert all(getattr(alice_bob, name) for name in alice_bob.__all__)


BOOT = (
    b"\xff\xfe\x80\x02\x00\xe0\x1c\x03ets Jul 29 2019 12:21:46\r\nrst:0x1 (POWERON_RESET),boot:0x13\r\n"
    + b"".join(
        b"I (%d) boot: loaded segment\r\nheap %d\r\n%d, %d\r\nfree\r\nok\r\n." % (k, k, k, k)
        + b"\r\nwait" * 4
        + b"\r\n"
        for k in range(150)
    )
)


@pytest.mark.parametrize("kind", ["esp32", "bluetooth", "csv"])
def test_a_board_that_boots_and_reboots(write, read, port, kind):
    head, records = write.capture(kind, 60)
    whole = read(head + b"".join(records))
    pieces = [records[38][9:], BOOT, head, *records[40:], records[0][:5], BOOT, head, *records[:20]]
    parts = port([b"\x80\x02" * 20, *filter(None, pieces)])
    assert_array_equal(np.concatenate([part.csi for part in parts]), whole.csi[np.r_[40:60, :20]])
    starts = np.cumsum([0, *(len(part.csi) for part in parts)])
    assert [start + at for start, part in zip(starts, parts, strict=False) for at in part.restarts] == [20]


def test_a_port_that_closes_while_the_board_boots(port):
    with pytest.raises(InputError, match="no soundings"):
        port([BOOT], side=0)


def test_a_port_opened_in_the_middle_of_a_value(port):
    (batch,) = port([b"1\n" + b"-61\n-67\n" * 5])
    assert batch.csi[:, 0].tolist() == [-61, -67] * 5


@pytest.mark.parametrize(
    ("times_s", "restarts"),
    [
        ([100, 100.1, 3, 3.1], 1),
        ([3000, 3000.1, 3, 3.1], 1),
        ([4294.8, 4294.9, 0.1, 0.2], 0),
        ([100, 10, 100.2, 100.3], 0),
        ([100, 900, 100.2, 100.3], 0),
    ],
    ids=["reset", "reset in the upper half", "wrap", "a digit lost", "a digit garbled"],
)
def test_only_a_reset_of_the_clock_is_a_restart(write, batches, times_s, restarts):
    times_s = [times_s[0] - 0.1 * k for k in range(8, 0, -1)] + times_s
    parts = batches([write.intel(write.csi(30, 1, 1), 0, round(1e6 * time_s)) for time_s in times_s])
    assert sum(len(part.restarts) for part in parts) == restarts
    assert sum(measured_from(part).clock_reset for part in parts) == restarts
    assert restarts or parts[-1].time[-1] - parts[0].time[0] < 1.3
