import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from alice_bob.recordings import from_array


def numbered(seq):
    return from_array(np.arange(len(seq)) + 1.0, seq=seq)


@pytest.mark.parametrize(
    ("seq", "expected"),
    [
        ([4093, 4095, 1, 2], [4093, 4095, 4097, 4098]),
        ([254, 255, 255, 0, 1], [254, 255, 256, 257]),
        ([5, 6, 8, 7, 9, 10], [5, 6, 8, 9, 10]),
        ([5, 6, 9000, 7, 8, 9], [5, 6, 7, 8, 9]),
        ([700, 701, 3, 702, 703, 704], [700, 701, 702, 703, 704]),
        ([9000, 5, 6, 7, 8], [5, 6, 7, 8]),
        ([5, 6, 900, 900, 901], [5, 6, 900, 901]),
        ([698, 699, 700, 0, 1, 2, 3], [698, 699, 700, 1024, 1025, 1026, 1027]),
        ([1, 2, 3, 4, 5, 1, 2, 3, 4, 5, 6], [1, 2, 3, 4, 5, 9, 10, 11, 12, 13, 14]),
    ],
)
def test_unwrapping(seq, expected):
    recording = numbered(seq)
    assert recording.seq.tolist() == expected
    assert sum(recording.skipped.values()) == len(seq) - len(expected)


def test_a_restart_is_noted_and_a_wrap_gives_the_modulus():
    assert "restarts" in numbered([698, 699, 700, 0, 1, 2, 3]).notes[0]
    assert numbered([4093, 4095, 1, 2]).seq_modulus == 4096


@pytest.mark.parametrize(
    "seq", [[7] * 40, np.random.default_rng(1).integers(0, 4096, 200), np.arange(40) / 7]
)
def test_what_is_no_counter_costs_no_rows(seq):
    recording = numbered(seq)
    assert recording.seq is None and len(recording.csi) == len(seq)


@given(st.lists(st.integers(1, 30), min_size=20, max_size=200), st.integers(0, 255))
def test_losses_across_wraps_are_recovered(steps, start):
    true = start + np.cumsum([0, *steps])
    assert numbered(true % 256).seq.tolist() == true.tolist()


def test_clock_spikes_and_resets():
    recording = from_array(np.ones(9), time=[100, 101, 9e8, 103, 104, 0, 1, 2, 3])
    assert recording.time.tolist() == [100, 101, 101, 103, 104, 104, 105, 106, 107]
    assert from_array(np.ones(3), time=[4, 4, 4]).time is None
