import json

import numpy as np
import pytest
from scipy.signal import lfilter

from alice_bob.cli import main
from alice_bob.distillation import distill
from alice_bob.inspection import pair
from alice_bob.inspection.statistics import measure
from alice_bob.recordings import from_array
from proto.settings import Settings
from sim_radio import Channel, simulate
from tests.alice_bob.recordings.writers import Write

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("error::RuntimeWarning")]


@pytest.fixture
def inspect(tmp_path, capsys):
    """Runs the command on arrays, dictionaries of arrays or paths, and gives its last line or its text."""

    def run(*sides, flags=(), text=False):
        paths = []
        for number, side in enumerate(sides):
            if isinstance(side, np.ndarray | dict):
                np.savez(tmp_path / f"{number}.npz", **(side if isinstance(side, dict) else {"csi": side}))
                side = tmp_path / f"{number}.npz"
            paths.append(str(side))
        assert main(["inspect", *paths, *map(str, flags), *([] if text else ["--json"])]) == 0
        out = capsys.readouterr().out
        return out if text else [json.loads(line) for line in out.splitlines()][-1]

    return run


def fading(count, memory=0.0, noise=0.05, seed=0):
    """One real value per sounding, of unit variance, as each side measures it."""
    draws = np.random.default_rng(seed).standard_normal((3, count))
    return lfilter([np.sqrt(1 - memory**2)], [1, -memory], draws[0]) + noise * draws[1:]


def advised(record, words):
    return any(words in sentence for sentence in record["advice"])


def test_one_recording(inspect):
    seq = np.delete(np.arange(100), [10, 11, 40])
    time = seq / 20 + 3 * (seq >= 70)
    csi = simulate(Channel(), 97, seed=1).alice
    csi[80, 3] = np.nan
    record = inspect({"csi": csi, "seq": seq, "time": time})
    expected = {
        "format": "npz",
        "soundings": 96,
        "tones": 52,
        "skipped": 1,
        "complex": True,
        "gaps": 3,
        "missing": 4,
        "pauses": 1,
    }
    assert {name: record[name] for name in expected} == expected
    assert list(record["skipped_reasons"].values()) == [1]
    assert record["rate_hz"] == pytest.approx(20, rel=0.05)
    assert record["longest_interval_s"] == pytest.approx(3.05)
    assert "96, each of 52 complex tones, -26 to 26" in inspect({"csi": csi}, text=True)


def test_what_the_stamps_cannot_tell_is_null(inspect):
    record = inspect(fading(50)[0])
    assert (record["tones"], record["complex"], record["rate_hz"], record["gaps"]) == (1, False, None, None)


@pytest.mark.statistical
def test_the_expected_key_is_distills_and_no_file_is_left(inspect, tmp_path):
    soundings = simulate(Channel(phase_offset="per-sounding"), 120, seed=1)
    record = inspect(soundings.alice, soundings.bob, flags=["--eve-correlation", 0.3])
    result = distill(soundings.alice, soundings.bob, eve_correlation=0.3)
    assert record["expected_key_bits"] == result.key_bits > 0 and record["ledger"] == result.summary["ledger"]
    assert record["reciprocity"]["stored"] < 0.3 < 0.95 < record["reciprocity"]["phase"]
    assert record["modes"]["usable"] > 20 and advised(record, "Record for longer")
    assert sorted(path.name for path in tmp_path.iterdir()) == ["0.npz", "1.npz"]


@pytest.mark.statistical
def test_statistics_against_theory():
    alice, bob = fading(40_000, memory=0.8, noise=0.5)[:, :, None]
    statistics = measure(alice + 9, 3 * bob - 2, np.zeros(1, int), None)
    assert statistics.stored == pytest.approx(np.corrcoef(alice.T, bob.T)[0, 1])
    assert statistics.modes == pytest.approx([1 / 1.25], abs=0.01)
    assert statistics.memory[:4] == pytest.approx(0.8 ** np.arange(4), abs=0.02)
    assert (statistics.half_life, statistics.quiet_share) == (4, 0)


@pytest.mark.statistical
def test_statistics_of_each_antenna_pair_with_its_own_gain_and_phase():
    soundings = simulate(Channel(), 1200, seed=1)
    alice, bob = (
        np.moveaxis(side.reshape(3, 2, 200, 52), (0, 1), (2, 3)) for side in (soundings.alice, soundings.bob)
    )
    bob = bob * np.array([[1, 3j], [-0.5, 2], [1j, 1]])
    bob[:, :, 2, 0] = bob[::-1, :, 2, 0]
    statistics = measure(alice, bob, np.r_[-26:0, 1:27], "coherent")
    *related, unrelated, last = np.ravel(statistics.antennas)
    assert [*related, last] == pytest.approx([0.99] * 5, abs=0.01)
    assert abs(unrelated) < 0.15  # by chance, 200 soundings give about 0.03
    assert statistics.reciprocity == pytest.approx(0.99 * 5 / 6, abs=0.03)


def test_one_recording_of_every_antenna(inspect):
    csi = np.random.default_rng(0).standard_normal((9, 30, 3, 2))
    record = inspect(csi, flags=["--antenna", "all"])
    assert (record["soundings"], record["tones"], record["antennas"]) == (9, 30, [3, 2])
    assert "3 receive by 2 transmit" in inspect(csi, flags=["--antenna", "all"], text=True)


@pytest.mark.long
def test_two_captures_of_every_antenna(inspect, tmp_path):
    soundings, write = simulate(Channel(), 6 * 500, seed=1), Write()
    for name, side, axes in (("alice", soundings.alice, (2, 3)), ("bob", soundings.bob, (3, 2))):
        csi = np.moveaxis(np.round(300 * side).reshape(3, 2, 500, 52), (0, 1), axes)
        (tmp_path / name).write_bytes(
            b"".join(write.feitcsi(each, k, 10_000 * k) for k, each in enumerate(csi))
        )
    one, every = (
        inspect(tmp_path / "alice", tmp_path / "bob", flags=["--antenna", which]) for which in ("0", "all")
    )
    assert every["antenna_reciprocity"] == pytest.approx(np.full((3, 2), 0.99), abs=0.02)
    assert every["expected_key_bits"] > 4 * one["expected_key_bits"] > 0


def test_pairing_by_row_finds_the_offset(inspect):
    soundings = simulate(Channel(), 100, seed=1)
    pairing = inspect(soundings.alice, soundings.bob[4:])["pairing"]
    assert pairing == {"kind": "row", "offset": -4, "pairs": 96, "unpaired_alice": 4, "unpaired_bob": 0}
    assert inspect(soundings.alice[60:], soundings.bob)["pairing"]["offset"] == 60


@pytest.mark.parametrize("kind", ["seq", "time"])
def test_pairing_by_stamps_survives_losses_and_drift(kind):
    alice, bob = fading(3000)
    ours, theirs = (np.flatnonzero(row > 0.05) for row in np.random.default_rng(3).random((2, 3000)))
    stamps = (ours, theirs) if kind == "seq" else (ours / 10, 500 + theirs / 10 * 1.0004)
    sides = from_array(alice[ours], **{kind: stamps[0]}), from_array(bob[theirs], **{kind: stamps[1]})
    paired = pair.pair_up(*sides, Settings())
    assert paired.pairing.kind == kind
    assert ours[paired.alice].tolist() == theirs[paired.bob].tolist() == np.intersect1d(ours, theirs).tolist()


def test_a_file_with_both_sides_is_a_pair(inspect, tmp_path):
    np.savetxt(tmp_path / "both.csv", fading(600).T - 60, delimiter=",", header="alice,bob", comments="")
    record = inspect(tmp_path / "both.csv")
    assert (record["event"], record["format"], record["soundings"], record["skipped"]) == (
        "pair",
        "csv",
        600,
        0,
    )
    assert record["expected_key_bits"] > 0 and advised(record, "Record CSI on many tones")
    assert not advised(record, "sound more slowly") and not advised(record, "signal-to-noise")


@pytest.mark.long
@pytest.mark.statistical
def test_advice_follows_the_channel(inspect):
    assert advised(inspect(*fading(1000, memory=0.95)), "sound more slowly")
    assert advised(inspect(*fading(1000, noise=0.5)), "signal-to-noise")
    stopping = fading(1000) * (np.arange(1000) < 500) + 0.02 * fading(1000, noise=1, seed=1)
    assert advised(inspect(*stopping), "Keep the channel moving")
    unrelated = inspect(fading(500)[0], fading(500, seed=1)[0])
    assert advised(unrelated, "two ends of one exchange") and not unrelated["expected_key_bits"]
    assert advised(unrelated, "FDD")
    still = simulate(Channel(doppler_hz=0), 60, seed=1)
    record = inspect(still.alice, still.bob)
    assert advised(record, "Make the channel move") and "still" in record["reason"]


@pytest.mark.parametrize(
    "sides",
    [
        (np.full(200, -61.3), np.full(200, -60.1)),
        (np.ones((40, 8)), np.ones((40, 8), complex)),
        tuple(fading(1)),
        tuple(fading(17)),
        tuple(1e200 * fading(50)),
        (np.ones((50, 8)), np.ones((50, 52))),
    ],
    ids=["constant", "real and complex", "one sounding", "few", "huge", "other tones"],
)
def test_a_hopeless_pair_is_explained_with_status_0(inspect, tmp_path, sides):
    record = inspect(*sides)
    assert record["expected_key_bits"] == 0 and record["reason"] and record["advice"]
    assert "None, because" in inspect(*sides, text=True)


@pytest.mark.long
def test_a_long_pair_is_capped_and_says_so(inspect, monkeypatch):
    monkeypatch.setattr(pair, "MOST_SOUNDINGS", 1000)
    alice, bob = fading(5000)
    late = {"csi": alice, "seq": np.arange(5000)}, {"csi": bob[2000:], "seq": np.arange(2000, 5000)}
    record = inspect(*late)
    assert (record["capped"], record["examined_soundings"], record["pairing"]["pairs"]) == (True, 1000, 3000)
    assert record["expected_key_bits"] == distill(alice[2000:3000], bob[2000:3000]).key_bits > 0
    assert "first 1,000 pairs" in inspect(*late, text=True)


@pytest.mark.long
def test_the_plot(inspect, tmp_path, capsys):
    inspect(*fading(200), flags=["--plot", tmp_path / "plot.png"])
    assert (tmp_path / "plot.png").read_bytes().startswith(b"\x89PNG")
    one = str(tmp_path / "0.npz")
    for arguments, cause in [
        ([one, "--plot", str(tmp_path / "x.png")], "holds one"),
        ([one, one, "--plot", one], "ends in .png"),
    ]:
        assert main(["inspect", *arguments]) == 2 and cause in capsys.readouterr().err


@pytest.mark.long
def test_measured_recordings(inspect, measured):
    record = inspect(measured / "intel-moving/alice.dat", measured / "intel-moving/bob.dat")
    assert (record["pairing"]["kind"], record["pairing"]["pairs"]) == ("seq", 198)
    assert record["reciprocity"]["stored"] < 0.05
    assert record["reciprocity"]["phase-gain-slope"] == pytest.approx(0.85, abs=0.04)
    record = inspect(measured / "rssi-anechoic/alice.csv", measured / "rssi-anechoic/bob.csv")
    assert record["expected_key_bits"] == 0 and advised(record, "Make the channel move")


@pytest.mark.long
@pytest.mark.statistical
def test_a_tilt_in_one_sides_decibels_is_equalized(inspect):
    soundings = simulate(Channel(snr_db=30), 300, seed=1)
    alice, bob = (20 * np.log10(np.abs(side)) - 60 for side in (soundings.alice, soundings.bob))
    tilted = bob + np.linspace(-3, 3, 52)
    level, tilt = (inspect(alice, side)["reciprocity"]["decibels"] for side in (bob, tilted))
    assert tilt == pytest.approx(level, abs=0.01) and level > 0.95
