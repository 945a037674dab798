import csv
import json
import re
from pathlib import Path

import numpy as np
import pytest
from matplotlib.image import imread

from alice_bob import distill
from alice_bob.cli import main
from alice_bob.commands.sweep import values_of
from alice_bob.compare import compare, nist
from sim_radio import Channel, capacity_bits, simulate
from tests.alice_bob.compare.pairs import gaussian_pair

pytestmark = pytest.mark.slow

EXAMPLE = Path(__file__).parents[3] / "examples" / "own_quantizer.py"
CHANNEL = Channel(snr_db=25, eve_correlation=0.1)


@pytest.fixture(scope="module")
def files(tmp_path_factory):
    """Alice's, Bob's and Eve's. Each misses soundings of its own."""
    folder, heard = tmp_path_factory.mktemp("soundings"), simulate(CHANNEL, 330, seed=1)
    for first, role in enumerate(("alice", "bob", "eve")):
        seq = np.delete(np.arange(330), np.s_[first + 1 :: 33])
        np.savez(folder / role, csi=getattr(heard, role)[seq], seq=seq, time=seq / 10)
    return [str(folder / f"{role}.npz") for role in ("alice", "bob", "eve")]


def lines(capsys, *words):
    assert main([*map(str, words), "--json"]) == 0
    return [json.loads(line) for line in capsys.readouterr().out.splitlines()]


@pytest.mark.long
@pytest.mark.statistical
def test_a_line_a_method_and_names_stay_text(files, tmp_path, capsys):
    alice, bob, eve = files
    name = r"=1+1 & $\bad_{50%}$"
    own = f"{name}={EXAMPLE}:differences"
    table = lines(capsys, "compare", alice, bob, "--eve", eve, "--out", tmp_path, "--quantizer", own)
    assert [row["method"] for row in table] == [
        "mean",
        "level-crossing",
        "asbg",
        "klt-gray",
        "paper",
        "fadekey",
        "fadekey:entropy=estimate",
        name,
    ]
    for row in table:
        assert row["soundings"] == 310 and row["kdr"] < 0.3 and row["disclosed_bits"] > 0
        assert row["raw_bits_per_second"] == pytest.approx(row["raw_bits"] / 33, rel=0.01)
        assert row["secret_bits"] <= 310 * capacity_bits(CHANNEL) and 0.4 < row["eve_agreement"] < 0.65
    ours = table[5]
    assert ours["secret_bits"] == lines(capsys, "distill", alice, bob, "--eve", eve)[-1]["key_bits"] > 0
    assert [row["entropy_method"] for row in table[5:7]] == ["worst-case", "estimate"]
    assert ours["secret_bits"] < table[6]["secret_bits"]
    assert ours["kdr"] > ours["kdr_after"] == 0 and ours["raw_bits"] > ours["secret_bits"]

    with (tmp_path / "compare.csv").open() as file:
        rows = list(csv.DictReader(file))
    assert [int(row["secret_bits"]) for row in rows] == [row["secret_bits"] for row in table]
    assert rows[-1]["method"] == f"'{name}"
    assert r"=1+1 \& \$\textbackslash{}bad\_\{50\%\}\$ & " in (tmp_path / "compare.tex").read_text()
    assert imread(tmp_path / "compare.png").std() > 0.05


@pytest.mark.long
def test_without_the_nist_library_the_rest_works(files, tmp_path, capsys, caplog, monkeypatch):
    monkeypatch.setattr(nist, "installed", lambda: False)
    assert main(["compare", *files[:2], f"--out={tmp_path}", "--method=asbg:alpha=0.5,block=20"]) == 0
    assert (
        "asbg:alpha=0.5,block=20  " in capsys.readouterr().out and "pip install sp80022suite" in caplog.text
    )


@pytest.mark.long
@pytest.mark.statistical
def test_bobs_and_eves_antennas_are_put_in_alices_order():
    heard = simulate(Channel(antennas=(2, 2), eve_correlation=1), 100, seed=1)
    (result,) = compare(heard.alice, heard.bob, eve=heard.eve, methods=["mean"], antenna="all")
    assert len(result.raw) == 100 * 52 * 4 and result.kdr < 0.1 and result.eve_agreement > 0.9


@pytest.mark.long
@pytest.mark.statistical
def test_all_of_eves_columns_count_whichever_knows(tmp_path, capsys, monkeypatch):
    monkeypatch.setattr(nist, "installed", lambda: False)
    level, *noise = np.random.default_rng(1).standard_normal((5, 2000))
    columns = {"alice": level + 0.1 * noise[0], "bob": level + 0.1 * noise[1]}
    columns["eve"] = np.c_[noise[2], level + 0.5 * noise[3]]
    for name, values in columns.items():
        np.savetxt(tmp_path / f"{name}.csv", values, delimiter=",")
    alice, bob, eve = (tmp_path / f"{name}.csv" for name in columns)
    command = ["compare", alice, bob, "--eve", eve, "--out", tmp_path, "--method=mean"]
    first, second, both = (
        lines(capsys, *command, *flags)[0] for flags in (["--eve-columns=1"], ["--eve-columns=2"], [])
    )
    assert both["entropy_bits"] == pytest.approx(second["entropy_bits"], rel=0.02)
    assert both["entropy_bits"] < 0.6 * first["entropy_bits"] and both["eve_agreement"] > 0.8


@pytest.mark.long
@pytest.mark.statistical
def test_tune_says_what_it_found_and_that_can_be_run_again(tmp_path, capsys, monkeypatch):
    monkeypatch.setattr(nist, "installed", lambda: False)
    np.save(tmp_path / "both.npy", gaussian_pair(0.99, 2000, 1))
    command = ["compare", str(tmp_path / "both.npy"), "--out", str(tmp_path)]
    assert main([*command, "--method=asbg:block=200", "--tune"]) == 0
    found = re.search(r"best with (\S*block=200\S*)\.", capsys.readouterr().out)[1]
    with (tmp_path / "compare.csv").open() as file:
        (row,) = csv.DictReader(file)
    plain, again = lines(capsys, *command, "--method=asbg:block=200", f"--method=asbg:{found}")
    # The search pays for naming one of 9 × 4 × 8 × 6 settings.
    assert again["secret_bits"] - 11 == int(row["secret_bits"]) > 1.3 * plain["secret_bits"]


@pytest.mark.long
def test_a_still_channel_gives_every_method_nothing():
    heard = simulate(Channel(doppler_hz=0), 150, seed=1)
    results = compare(heard.alice, heard.bob, tune=True)
    assert [(result.secret_bits, bool(result.reason)) for result in results] == [(0, True)] * 7


@pytest.mark.long_except(
    "--method=median-no method 'median'",
    "--method=asbg:alpha=nan-asbg's alpha",
    "--quantizer=missing.py:f-not a file",
    "--quantizer={}:broken-ZeroDivisionError",
)
@pytest.mark.parametrize(
    ("flag", "words"),
    [
        ("--method=median", "no method 'median'"),
        ("--method=asbg:beta=1", "it has components, stride, memory, block, alpha, bits"),
        ("--method=asbg:alpha=nan", "asbg's alpha"),
        ("--method=mean:stride=0", "mean's stride"),
        ("--method=paper:levels=3", "--levels"),
        ("--scheme=paper", "--method paper"),
        ("--sounding-hz=0", "--sounding-hz"),
        ("--quantizer=missing.py:f", "not a file"),
        ("--quantizer={}:absent", "no function 'absent'"),
        ("--quantizer=mean={}:analog", "Two methods"),
        ("--quantizer={}:analog", "0 and 1"),
        ("--quantizer={}:ragged", "different shape"),
        ("--quantizer={}:broken", "ZeroDivisionError"),
    ],
)
def test_bad_methods_get_a_sentence(files, tmp_path, capsys, monkeypatch, flag, words):
    monkeypatch.setattr(nist, "installed", lambda: True)
    monkeypatch.setattr(nist, "record", lambda bits: {})
    script = tmp_path / "own.py"
    script.write_text("analog = lambda x: x\nragged = lambda x: x[x > 1] > 0\nbroken = lambda x: 1 / 0\n")
    assert (
        main(["compare", *files[:2], f"--out={tmp_path}", "--method=level-crossing", flag.format(script)])
        == 2
    )
    error = capsys.readouterr().err
    assert words in error and error.count("\n") == 1


@pytest.mark.long
def test_sweep_gives_what_distill_gives_with_capacity(tmp_path, capsys):
    flags = [
        "--soundings=200",
        "--seed=5",
        "--method=fadekey",
        "--method=mean",
        "--assumed-eve-correlation=0.5",
    ]
    *table, done = lines(capsys, "sweep", "--vary", "snr-db=10:20:10", "--out", tmp_path, *flags)
    assert [(row["snr_db"], row["method"]) for row in table] == [
        (s, m) for s in (10, 20) for m in ("fadekey", "mean")
    ]
    heard = simulate(Channel(), 200, seed=5)
    assert table[2]["secret_bits"] == distill(heard.alice, heard.bob, eve_correlation=0.5).key_bits > 0
    assert [round(row["capacity_bits_per_sounding"]) for row in table] == [58, 58, 109, 109]
    assert len(Path(done["csv"]).read_text().splitlines()) == 5 and imread(done["png"]).std() > 0.05


@pytest.mark.parametrize(
    ("text", "values"),
    [
        ("0:0.3:0.1", "0 0.1 0.2 0.3"),
        ("10:-5:-10", "10 0"),
        ("1:9:x2", "1 2 4 8"),
        ("2x2,4x4", "2x2 4x4"),
        ("3:3:1", "3"),
    ],
)
def test_the_values_of_a_sweep(text, values):
    assert values_of(text) == values.split()


@pytest.mark.parametrize(
    "vary",
    [
        "snr-db",
        "out=1:2:1",
        "snr-db=0:1:0",
        "snr-db=0:1:-1",
        "snr-db=0:nan:1",
        "snr-db=0:1:1e-9",
        "snr-db=0:200:100",
        "paths=1:2:0.5",
        "block=10,300",
        "soundings=1,100",
        "eve-distance-m=1,2",
    ],
)
def test_a_bad_sweep_is_refused_before_any_work(tmp_path, capsys, vary):
    assert main(["sweep", f"--vary={vary}", f"--out={tmp_path / 'new'}"]) == 2
    assert capsys.readouterr().err.count("\n") == 1 and not (tmp_path / "new").exists()
