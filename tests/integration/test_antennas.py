"""Several antennas through the real daemons and commands."""

import json
import re

import numpy as np
import pytest

from alice_bob.cli import main
from tests import channels
from tests.processes import until


@pytest.mark.long
def test_two_daemons_key_every_pair_on_the_air_and_eve_counts_the_same(lab):
    lab.broker()
    lab.radio("--antennas", "3x2", "--antenna-correlation", 0.5, "--gain-mismatch-db", 3)
    eve = lab.eve()
    eve.ready()
    alice, bob = (lab.daemon(role, "--antenna", "all", "--keys", 600) for role in ("alice", "bob"))
    assert (alice.wait(), bob.wait()) == (0, 0), alice.errors + bob.errors
    assert lab.keys("alice") == lab.keys("bob")
    assert [each.named("model")[0]["parts"] for each in (alice, bob)] == [6, 6]
    made = alice.events[-1]
    assert made["key_bits"] > 300 * (made["soundings"] - made["calibration_soundings"])
    until(lambda: sum(block["key_bits"] for block in eve.named("block")) == made["key_bits"], "Eve's count")
    assert (
        sum(block["soundings"] for block in eve.named("block"))
        == made["soundings"] - made["calibration_soundings"]
    )


@pytest.mark.long
@pytest.mark.statistical
def test_distill_inspect_and_report_take_every_pair(tmp_path, capsys):
    case = channels.antenna_pairs(np.random.default_rng(0), 300, (2, 1))
    files = [str(tmp_path / name) for name in ("alice.npy", "bob.npy")]
    for file, rows in zip(files, (case.alice, case.bob), strict=True):
        np.save(file, rows)
    assert main(["distill", "--json", *files, "--antenna", "all", "--out", str(tmp_path / "out")]) == 0
    key_bits = json.loads(capsys.readouterr().out.splitlines()[-1])["key_bits"]
    assert case.bound_bits / 2 < key_bits < case.bound_bits
    assert main(["inspect", "--json", *files, "--antenna", "all"]) == 0
    assert json.loads(capsys.readouterr().out.splitlines()[-1])["modes"]["usable"] > 50
    assert main(["report", str(tmp_path / "out"), "--out", str(tmp_path / "page.html")]) == 0
    page = (tmp_path / "page.html").read_text()
    assert f"{key_bits:,}" in page
    assert float(re.search(r"≈ ([\d.]+)", page)[1]) == pytest.approx(2 * 108.7, rel=0.1)
