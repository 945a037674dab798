import json
import stat

import numpy as np
import pytest

from alice_bob import InputError, distill
from alice_bob.cli import main
from alice_bob.distillation import distill_recordings
from alice_bob.recordings import from_array
from proto.settings import Settings
from tests import channels

pytestmark = pytest.mark.slow

CAPACITY = {0: 18.2, 10: 58.2, 20: 108.7, 30: 163.7}  # of the reference channel, as published


def reference(count, seed=0, **options):
    return channels.fading(np.random.default_rng(seed), count, **options)


def command(capsys, *arguments):
    status = main(["distill", "--json", *map(str, arguments)])
    out, errors = capsys.readouterr()
    return status, [json.loads(line) for line in out.splitlines()], errors


@pytest.mark.long_except("300-20-0.9")
@pytest.mark.statistical
@pytest.mark.parametrize(
    ("block", "snr_db", "share"),
    [
        (30, 10, 0.66),
        (30, 20, 0.8),
        (30, 30, 0.86),
        (300, 0, 0.62),
        (300, 10, 0.84),
        (300, 20, 0.9),
        (300, 30, 0.93),
    ],
)
def test_the_share_of_capacity(block, snr_db, share):
    case = reference(10 + max(900, 5 * block), snr_db=snr_db)
    result = distill(case.alice, case.bob, model="paper", eve_correlation=0, block=block, entropy="estimate")
    assert result.alice_key == result.bob_key
    assert share < result.key_bits / len(case.alice) / CAPACITY[snr_db] < 1
    assert result.summary["disclosed_bits"] == result.summary["eve_disclosed_bits"]


@pytest.mark.statistical
def test_the_key_looks_uniform_and_differs_from_run_to_run():
    case = reference(610)
    first, second = (distill(case.alice, case.bob, model="paper").alice_key[:6000] for _ in range(2))
    bits = np.unpackbits(np.frombuffer(first + second, np.uint8)).reshape(2, -1)
    assert abs(bits.mean() - 0.5) < 0.01
    assert abs(np.mean(bits[0] == bits[1]) - 0.5) < 0.015


@pytest.mark.long
@pytest.mark.statistical
@pytest.mark.parametrize(("block", "share"), [(30, 0.55), (300, 0.85)])
def test_the_share_of_capacity_under_the_worst_case(block, share):
    case = reference(10 + max(900, 5 * block))
    result = distill(case.alice, case.bob, model="paper", eve_correlation=0, block=block)
    assert share < result.key_bits / len(case.alice) / CAPACITY[20] < 1
    assert result.summary["entropy_method"] == "worst-case"


@pytest.mark.long
@pytest.mark.statistical
@pytest.mark.parametrize("model", ["paper", "learn"])
def test_phase_offsets_are_found_without_a_flag(model):
    rng, case = np.random.default_rng(1), reference(1510)
    plain, constant, changing = (
        distill(case.alice, case.bob * turn, model=model, block=300, entropy="estimate").key_bits / 1510
        for turn in (1, 0.3 * np.exp(2j), channels.turned(rng, 1510))
    )
    assert constant > plain - 2
    assert plain - (12 if model == "paper" else 20) < changing < plain - 4


@pytest.mark.long
@pytest.mark.statistical
def test_the_papers_system_stays_under_its_own_ceiling():
    case = reference(310, snr_db=25)
    result = distill(case.alice, case.bob, model="paper", scheme="paper", rate=0.6, entropy="estimate")
    assert result.alice_key == result.bob_key
    assert 10 < result.key_bits / 310 < 52 * 0.6


@pytest.mark.long
@pytest.mark.statistical
@pytest.mark.parametrize(("features", "most"), [("rssi", 3.4), ("amplitude", 60)])
def test_poorer_features_give_less(features, most):
    case = reference(2500)
    assert most / 4 < distill(case.alice, case.bob, features=features).key_bits / 2500 < most


@pytest.mark.long
@pytest.mark.parametrize("model", ["learn", "paper"])
@pytest.mark.parametrize("shift", [1, -3, 40, -250])
def test_sides_some_rows_apart_are_paired(shift, model):
    case = reference(1300)
    result = distill(case.alice[max(shift, 0) :], case.bob[max(-shift, 0) :], model=model)
    assert result.alice_key == result.bob_key
    assert result.key_bits > 80 * (800 if abs(shift) < 100 else 400)


@pytest.mark.long_except("wrapping seq")
@pytest.mark.statistical
@pytest.mark.parametrize("by", ["seq", "wrapping seq", "wall clock", "uptime"])
def test_sides_that_dropped_packets_are_paired(by):
    rng, case, numbers = np.random.default_rng(2), reference(1200), np.arange(1200)
    sides = []
    for rows, start, boot_s in ((case.alice, 0, 17.0), (case.bob, 9, 4321.0)):
        kept = (rng.random(1200) > 0.1) & (numbers >= start)
        clock = 0.1 * numbers * (1 + start * 2e-5) + rng.uniform(0, 0.01, 1200)
        stamps = {
            "seq": {"seq": numbers[kept]},
            "wrapping seq": {"seq": (numbers[kept] + 4090) % 4096},
            "wall clock": {"time": 1.7e9 + clock[kept]},
            "uptime": {"time": boot_s + clock[kept]},
        }
        sides.append(from_array(rows[kept], **stamps[by]))
    result = distill_recordings(*sides, None, Settings())
    assert result.alice_key == result.bob_key
    assert result.key_bits > 80 * 0.81 * 1100


@pytest.mark.long
@pytest.mark.statistical
def test_eve_recovers_the_symbols_where_bob_stands_and_half_the_key_bits_far_away():
    rng = np.random.default_rng(3)
    channel = channels.gaussian(rng, 900, 300) @ channels.paths()
    alice, bob, near = (channels.heard(rng, channel, snr_db) for snr_db in (20, 20, 23))
    # With noise of her own she loses the blocks that Bob decoded by luck.
    eve = distill(alice, bob, eve=near).summary["eve"]
    assert eve["blocks_recovered"] > eve["blocks_attacked"] / 2

    result = distill(alice, bob, eve=bob)
    eve = result.summary["eve"]
    assert eve["blocks_recovered"] == eve["blocks_attacked"] > 0
    assert eve["symbol_error_rate"] == eve["key_error_rate"] == 0
    assert result.summary["eve_correlation"] > 0.99
    assert result.key_bits == 0
    assert "Eve" in result.reason

    result = distill(alice, bob, eve=reference(900, seed=4).alice)
    eve = result.summary["eve"]
    assert (eve["blocks_recovered"], result.summary["eve_correlation"]) == (0, 0.2)
    assert eve["key_error_rate"] == pytest.approx(0.5, abs=0.01)


@pytest.mark.long
@pytest.mark.statistical
@pytest.mark.parametrize("correlation", [0.5, 0.9])
def test_eves_measured_correlation_is_charged(correlation):
    case = channels.close_eve(np.random.default_rng(5), 1500, correlation)
    result = distill(case.alice, case.bob, eve=case.eve)
    assert result.summary["eve_correlation"] == pytest.approx(correlation, abs=0.06)
    assert 0.4 * case.bound_bits < result.key_bits < case.bound_bits


def test_the_command_writes_each_sides_key(tmp_path, capsys):
    case = reference(300)
    np.save(tmp_path / "a.npy", case.alice)
    np.save(tmp_path / "b.npy", case.bob)
    status, lines, errors = command(capsys, tmp_path / "a.npy", tmp_path / "b.npy", "--out", tmp_path / "out")
    alice, bob = (tmp_path / "out" / f"{role}.key" for role in ("alice", "bob"))
    assert status == 0
    assert alice.read_bytes() == bob.read_bytes()
    assert lines[-1]["key_bits"] == 8 * alice.stat().st_size == lines[-1]["ledger"]["key"] > 0
    assert (lines[-1]["soundings"], lines[-1]["calibration_soundings"], lines[-1]["blocks_failed"]) == (
        300,
        48,
        0,
    )
    assert stat.S_IMODE(alice.stat().st_mode) == stat.S_IMODE(bob.stat().st_mode) == 0o600
    assert alice.read_bytes()[:8].hex() not in json.dumps(lines) + errors


@pytest.mark.parametrize("count", [1, 12, 50])
def test_a_recording_too_short_says_so(count):
    case = reference(count)
    result = distill(case.alice, case.bob)
    assert result.key_bits == 0
    assert "too short" in result.reason


@pytest.mark.statistical
@pytest.mark.parametrize("scale", [1e-18, 1e18])
def test_the_unit_of_the_values_does_not_matter(scale):
    case = reference(400)
    assert distill(case.alice * scale, case.bob * scale).key_bits > 70 * 400


@pytest.mark.parametrize(
    ("keying", "words"),
    [
        ({"block": 29}, "--block"),
        ({"block": 3001}, "--block"),
        ({"eve_correlation": float("nan")}, "--eve-correlation"),
        ({"rate": 0.5}, "--scheme paper"),
    ],
)
def test_bad_settings_are_refused_by_name(keying, words):
    with pytest.raises(InputError, match=words):
        distill([1.0, 2.0], [1.0, 2.0], **keying)


@pytest.mark.long_except("intel-moving-dat-128")
@pytest.mark.parametrize(
    ("name", "ending", "least"),
    [("drone", "npy", 7000), ("rssi-mobile", "csv", 4000), ("intel-moving", "dat", 128)],
)
def test_measured_recordings_give_key(measured, capsys, name, ending, least):
    status, lines, _ = command(capsys, measured / name / f"alice.{ending}", measured / name / f"bob.{ending}")
    assert status == 0
    assert lines[-1]["key_bits"] >= least


@pytest.mark.long
def test_the_drone_gives_key_with_its_sides_apart(measured):
    alice, bob = (np.load(measured / "drone" / f"{role}.npy") for role in ("alice", "bob"))
    assert distill(alice[3:], bob).key_bits >= 7000


@pytest.mark.long
@pytest.mark.parametrize("name", ["rssi-anechoic", "esp32-static"])
def test_measured_still_rooms_give_none(measured, capsys, name):
    status, lines, errors = command(capsys, measured / name / "alice.csv", measured / name / "bob.csv")
    assert (status, lines[-1]["key_bits"]) == (3, 0)
    assert "the channel is still" in errors
