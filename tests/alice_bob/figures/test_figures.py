import csv
import json
from functools import cache

import numpy as np
import pytest
from matplotlib.image import imread

from alice_bob.cli import main
from alice_bob.figures import rates, work
from proto.paper import PaperCode
from sim_radio import Channel, capacity, simulate

pytestmark = pytest.mark.slow

BLOCKS, SEED = 200, 1


@cache
def threshold_db(levels, soft, irregular):
    return rates.threshold_db(PaperCode(levels, soft, irregular, 50), BLOCKS, SEED)


def fails(snr_db, levels=2, soft=True, irregular=False, rate_percent=50):
    code = PaperCode(levels, soft, irregular, rate_percent)
    return rates.key_error_rate(code, snr_db, BLOCKS, SEED, give_up=1e-3) > 1e-3


@pytest.mark.long
@pytest.mark.statistical
@pytest.mark.parametrize("levels", [2, 4])
def test_soft_beats_hard(levels):
    assert fails(threshold_db(levels, True, True) + 3, levels, soft=False, irregular=True)


@pytest.mark.long
@pytest.mark.statistical
@pytest.mark.parametrize(("levels", "soft"), [(2, True), (2, False), (4, True)])
def test_irregular_beats_regular(levels, soft):
    assert fails(threshold_db(levels, soft, True), levels, soft, irregular=False)


@pytest.mark.long
@pytest.mark.statistical
def test_four_levels_beat_two_at_high_snr_only():
    # At 16 dB, 4-ary carries 1.2 bits a value, past all that binary ever can. At 2.5 dB it cannot match 0.24.
    assert not fails(16, levels=4, rate_percent=60) and fails(16, levels=2, rate_percent=85)
    assert not fails(2.5, levels=2, rate_percent=24) and fails(2.5, levels=4, rate_percent=12)


@pytest.mark.long
@pytest.mark.statistical
def test_a_threshold_holds_on_other_blocks_and_lies_under_capacity():
    code, snr_db = PaperCode(2, True, True, 50), threshold_db(2, True, True)
    below, above = (rates.key_error_rate(code, snr_db + shift, BLOCKS, SEED + 1) for shift in (-0.7, 0.7))
    assert above < 1e-3 < below
    assert capacity.joint_taps_bits(Channel(snr_db=snr_db)) > 13


def test_a_seed_draws_the_same_fading_and_noise_at_every_snr():
    clean, loud, middle = (simulate(Channel(snr_db=snr_db), 40, SEED).bob for snr_db in (100, 0, 20))
    np.testing.assert_allclose(clean + (loud - clean) / 10, middle, atol=1e-4)


@pytest.mark.long
def test_figures_writes_five_pictures_with_their_numbers(tmp_path, monkeypatch, capsys):
    monkeypatch.setattr(work, "QUICK", work.Effort(5, range(50, 51), range(20, 21), 300, 2000))
    assert main(["figures", "--json", "--seed=1", f"--out={tmp_path}"]) == 0
    *figures, summary = map(json.loads, capsys.readouterr().out.splitlines())
    assert len(figures) == summary["figures"] == 5
    tables = {}
    for figure in figures:
        assert imread(figure["png"]).std() > 0.05
        with open(figure["csv"]) as file:
            tables[figure["name"]] = list(csv.DictReader(file))
    paper, default = (
        [float(row["bits_per_sounding"]) for row in tables["rate"] if row["scheme"] == scheme]
        for scheme in ("paper", "default")
    )
    assert sorted(paper) == [13] * 4 + [26] * 4
    assert len(default) == 2 and 52 < min(default) <= max(default) < 108.7
    taps = [row for row in tables["correlation"] if row["domain"] == "taps" and row["row"] == row["column"]]
    expected = capacity.tap_covariance(Channel()).diagonal().real
    np.testing.assert_allclose([float(row["covariance"]) for row in taps], expected, rtol=0.1)


def test_bad_flags_are_refused_before_any_work(tmp_path):
    (tmp_path / "file").touch()
    assert main(["figures", f"--out={tmp_path / 'file'}"]) == 2
    assert main(["figures", f"--out={tmp_path}", "--seed=-1"]) == 2
