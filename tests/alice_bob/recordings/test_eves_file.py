"""Eve is given all that her file holds."""

import argparse
import json

import numpy as np
import pytest
import scipy.io
from numpy.testing import assert_array_equal

from alice_bob.cli import main
from alice_bob.errors import InputError
from alice_bob.recordings import read_eve

RSSI = np.random.default_rng(0).integers(-80, -40, (40, 3))


@pytest.fixture
def eve(tmp_path):
    def read(values, header="", **flags):
        np.savetxt(tmp_path / "eve.csv", values, "%d", ",", header=header, comments="")
        return read_eve(argparse.Namespace(eve=tmp_path / "eve.csv", **flags)).csi

    return read


def test_all_of_her_columns_unless_she_is_given_some(eve):
    assert_array_equal(eve(RSSI[:, :2]), RSSI[:, :2])
    assert_array_equal(eve(RSSI[:, :2], "left,right"), RSSI[:, :2])
    assert_array_equal(eve(RSSI, eve_columns="1,2"), RSSI[:, :2])
    assert_array_equal(eve(RSSI, eve_columns="2"), RSSI[:, 1:2])
    with pytest.raises(InputError, match="--eve-columns 4 matches none"):
        eve(RSSI, eve_columns="4")


def test_her_own_column_of_a_file_with_all_three(eve):
    assert_array_equal(eve(RSSI, "alice,bob,eve"), RSSI[:, 2:])


def test_what_she_heard_of_each_side_becomes_two_antennas(eve, tmp_path):
    assert_array_equal(eve(RSSI[:, :2], "from_alice,from_bob")[:, 0, :, 0], RSSI[:, :2])
    np.save(tmp_path / "stacked.npy", [RSSI, RSSI - 1])
    stacked = read_eve(argparse.Namespace(eve=tmp_path / "stacked.npy"))
    assert_array_equal(stacked.csi[..., 0], np.dstack([RSSI, RSSI - 1]))


def test_all_of_her_antennas_whichever_alice_keys(write, tmp_path):
    path, csi = tmp_path / "eve.npy", write.csi(9, 30, 3, 2)
    np.save(path, csi)
    assert_array_equal(read_eve(argparse.Namespace(eve=path, antenna="1,1")).csi, csi)
    assert_array_equal(read_eve(argparse.Namespace(eve=path, eve_antenna="2,1")).csi, csi[:, :, 2, 1])


@pytest.mark.long_except("flags1")
@pytest.mark.statistical
@pytest.mark.parametrize("flags", [[], ["--eve-columns", "2"]])
def test_distill_measures_a_file_of_two_columns(tmp_path, capsys, flags):
    draws = np.random.default_rng(1).standard_normal((4, 1200))
    scipy.io.savemat(tmp_path / "pair.mat", {"A": np.c_[draws[0], draws[0] + 0.05 * draws[1]]})
    scipy.io.savemat(tmp_path / "eve.mat", {"A": draws[2:].T})
    assert (
        main(["distill", str(tmp_path / "pair.mat"), "--eve", str(tmp_path / "eve.mat"), "--json", *flags])
        == 0
    )
    assert json.loads(capsys.readouterr().out.splitlines()[-1])["eve"]["measured_correlation"] < 0.3
