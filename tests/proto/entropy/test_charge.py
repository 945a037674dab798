"""Whole runs under the estimate, on channels with a known bound. The key passes it once one defence is taken out."""

from dataclasses import replace

import numpy as np
import pytest

from proto.belief.phase_errors import phase_error_terms
from proto.checks import catalogue
from proto.entropy import allowances, assessment, charge, evidence, predictors, spacing
from proto.entropy.correlation import CorrelationMeter
from proto.entropy.side_information import RowLayout
from proto.reasons import COPIED
from tests import attacks, channels, walks

pytestmark = [pytest.mark.slow, pytest.mark.long, pytest.mark.statistical]


@pytest.fixture(autouse=True)
def under_the_estimate(monkeypatch):
    """The worst case would stand in for several of the defences. test_worst_case.py has its own whole runs."""
    monkeypatch.setattr(CorrelationMeter, "uses_worst_case", lambda *_: False)


@pytest.mark.parametrize("walk", walks.WALKS, ids=lambda walk: walk.__name__)
def test_loss_jitter_pauses_speed_and_gain_do_not_matter(walk):
    assert 0.5 < walks.share(walk(np.random.default_rng(1), 1000)) < 1


def test_a_walk_with_cheap_radios():
    rng = np.random.default_rng(2)
    assert 0.3 < walks.share(walks.with_cheap_radios(rng, walks.steady(rng, 1000))) < 1


def test_bob_solves_for_a_timing_error(monkeypatch):
    rng = np.random.default_rng(3)
    case = walks.with_cheap_radios(rng, channels.fading(rng, 600), timing=0.1)
    solved = walks.share(case)
    assert 0.4 < solved < 1

    def as_noise(*given):
        drift, bend, variance = phase_error_terms(*given)
        return np.zeros_like(drift), np.zeros_like(bend), variance + drift**2

    monkeypatch.setattr("proto.belief.regressors.phase_error_terms", as_noise)
    assert walks.share(case) < 0.6 * solved


def test_rows_by_number_would_credit_amplitudes_with_the_whole_channel(monkeypatch):
    rng = np.random.default_rng(1)
    case = walks.along(rng, np.cumsum(rng.exponential(0.1, 1000)), 45, responses=channels.paths(30))
    case = replace(case, alice=np.abs(case.alice), bob=np.abs(case.bob))
    assert 0 < walks.share(case) < 0.5
    monkeypatch.setattr(spacing, "_is_band_limited", lambda *_: False)
    monkeypatch.setattr(spacing, "_keeps_direction", lambda *_: False)
    assert walks.share(case) > 0.8  # about 1.03, and amplitudes hold at most half of the bound


def test_independent_soundings_of_few_modes_are_not_taken_for_smooth():
    case = channels.short_delay_spread(np.random.default_rng(7), 1500)
    assert 0.75 < walks.share(case) < 1


def test_a_rough_channel_is_keyed_sounding_by_sounding():
    assert 0.45 < walks.share(channels.correlated_in_time(np.random.default_rng(4), 1500)) < 1


@pytest.mark.parametrize("lag", [3, -40])
def test_antennas_in_line_at_any_lag(lag, monkeypatch):
    case = walks.in_line(np.random.default_rng(5), 600, lag)
    assert 0.4 < walks.share(case) < 1
    monkeypatch.setattr(RowLayout, "find_side_information", lambda *_: [])
    assert walks.share(case) > 1


def test_antennas_that_share_their_paths(monkeypatch):
    case = walks.few_paths_many_antennas(np.random.default_rng(6), 600)
    assert 0.3 < walks.share(case) < 1
    monkeypatch.setattr(evidence, "_part_values", lambda *_: None)
    assert walks.share(case) > 1


def test_a_part_is_not_keyed_until_it_can_be_vetted(monkeypatch):
    rng = np.random.default_rng(6)
    cases = [walks.few_paths_many_antennas(rng, 108, paths=30) for _ in range(4)]
    defended = [walks.share(case, block=60) for case in cases]
    assert 0 < min(defended) <= max(defended) < 60 / 108
    monkeypatch.setattr(assessment, "rows_to_regress", lambda _: 0)
    # In some channels even these few rows show the dependence, and the later parts are refused for that.
    assert max(walks.share(case, block=60) for case in cases) > 60 / 108


def test_a_strong_dependence_is_refused_and_not_charged(monkeypatch):
    """Halfway between two soundings, only a long filter would find all of it."""
    rng = np.random.default_rng(7)
    case = walks.along(rng, np.r_[np.arange(500), np.arange(500) - 3.5] / 2, snr_db=35)
    case = replace(
        case,
        alice=np.stack(np.split(case.alice, 2), 2)[..., None],
        bob=np.stack(np.split(case.bob, 2), 2)[:, :, None],
    )
    assert 0.4 < walks.share(case) < 1
    monkeypatch.setattr(charge, "_MISFIT_BITS", np.inf)
    assert walks.share(case) > 1


def test_delays_that_wander(monkeypatch):
    monkeypatch.setattr(catalogue, "OF_THE_SOURCE", ())
    case = walks.wandering_delays(np.random.default_rng(8), 800)
    assert walks.share(case) < 1
    monkeypatch.setattr(allowances, "empty_tap_share", lambda *_: 0.0)
    assert walks.share(case) > 1


def test_a_keyhole(monkeypatch):
    case = channels.keyhole(np.random.default_rng(9), 750)
    assert 0 < walks.share(case) < 1
    monkeypatch.setattr(catalogue, "OF_THE_SOURCE", catalogue.OF_THE_SOURCE[:2])
    assert walks.share(case) > 1


def charges(case, monkeypatch, **settings):
    found = []
    monkeypatch.setattr(
        assessment, "charge", lambda *given: found.append((given[0], charge.charge(*given))) or found[-1][1]
    )
    attacks.run(case, eve_correlation=0, **settings)
    return found


def test_a_fixed_power_is_charged_what_it_tells_of_the_last_mode(monkeypatch):
    """Eve knows all modes but the strongest, and works its size out from the power of the sounding."""
    rng = np.random.default_rng(10)
    case = channels.with_own_phases(rng, channels.fading(rng, 500, snr_db=35))
    case = replace(case, alice=case.alice * np.exp(rng.normal(0, 0.3, (500, 1))))
    given, found = charges(case, monkeypatch)[-1]
    values, back = given.knowledge.values[given.knowledge.keyed], np.linalg.pinv(given.layout.basis)
    rest = values[:, 1:] @ back[1:] + given.layout.model.mean
    along = rest @ back[0] / (back[0] @ back[0])
    size = np.sqrt((along**2 + (52 - np.sum(rest**2, axis=1)) / (back[0] @ back[0])).clip(0))
    missed = np.median(np.abs(np.abs(values[:, 0] + along) - size)) / 0.675
    gained = np.log2(values[:, 0].std() / missed) - 1  # she lacks the sign
    assert gained > 2
    assert gained - 0.5 < (found.code_bits - found.net_entropy_bits) / len(values) < gained + 5


def test_what_the_next_soundings_tell_of_a_block_is_charged(monkeypatch):
    case = channels.correlated_in_time(np.random.default_rng(11), 800, memory=0.9)
    given, found = charges(case, monkeypatch, block=300)[-1]
    # The next sounding tells the last row as much as the last tells the next.
    told = -np.log2(given.layout.model.fresh).sum()
    assert told > 15
    assert told < found.code_bits - found.net_entropy_bits < 4 * told


@pytest.mark.parametrize("secret_pilots", [False, True])
def test_secret_pilots_grant_eve_all_of_alices_noise(secret_pilots, monkeypatch):
    case = channels.fading(np.random.default_rng(12), 500, snr_db=10)
    given, found = charges(case, monkeypatch, secret_pilots=secret_pilots)[-1]
    snrs = channels.mode_snrs(channels.paths(), 10)[: given.knowledge.cell_low.shape[1] // 2]
    lacking = np.log2(1 + 1 / snrs).sum() * secret_pilots
    assert (
        lacking - 0.1
        < (found.code_bits - found.net_entropy_bits) / len(given.knowledge.keyed)
        < 5 * lacking + 0.1
    )


def test_secret_pilots_key_no_power():
    case = channels.as_amplitudes(None, channels.fading(np.random.default_rng(13), 300))
    assert attacks.run(case).key_bits > 0
    assert "only complex" in attacks.run(case, secret_pilots=True).reason


def test_a_copy_stays_refused_however_the_later_soundings_look():
    rng = np.random.default_rng(14)
    case = channels.fading(rng, 1600)
    copied = rng.random(case.alice.shape) < np.where(np.arange(1600) < 400, 0.6, 0.2)[:, None]
    result = walks.distilled(replace(case, bob=np.where(copied, case.alice, case.bob)))
    assert (result.key_bits, result.reason) == (0, COPIED.sentence)


def test_long_memory_that_saves_much_is_refused(monkeypatch):
    monkeypatch.setattr(catalogue, "OF_THE_SOURCE", ())
    monkeypatch.setattr(catalogue, "OF_STRETCHES", ())
    monkeypatch.setattr(spacing, "_is_band_limited", lambda *_: False)
    rng = np.random.default_rng(15)
    gains = channels.gaussian(rng, 900, 8)
    for row in range(3, 900):
        gains[row] = 0.97 * np.roll(gains[row - 3], 1) + np.sqrt(1 - 0.97**2) * gains[row]
    case = channels.both_hear(rng, gains @ channels.paths(1e9, 1600, 8), 0)
    assert "longer past" in walks.distilled(case, block=700).reason
    monkeypatch.setattr(predictors, "PREDICTORS", predictors.PREDICTORS[:1])
    assert walks.distilled(case, block=700).key_bits > 0


def test_noise_that_fills_a_still_rooms_notches_as_the_gain_falls_is_no_key(monkeypatch):
    rng = np.random.default_rng(8)
    rooms = [channels.still_with_shared_gain(rng, 3000, 8, snr_db=30) for _ in range(6)]
    cases = [
        replace(room, alice=20 * np.log10(abs(room.alice)) - 60, bob=20 * np.log10(abs(room.bob)) - 60)
        for room in rooms
    ]
    assert [walks.distilled(case).key_bits for case in cases] == [0] * 6
    monkeypatch.setattr(evidence, "_inverse_power", lambda *_: None)
    assert any(walks.distilled(case).key_bits for case in cases)  # not every room has deep notches


def test_a_calibration_that_is_smooth_by_chance_does_not_halve_the_key():
    level, *noise = np.random.default_rng(1).standard_normal((3, 20_000))[:, :3000]
    case = channels.Case(
        level + 0.1 * noise[0], level + 0.1 * noise[1], 3000 * np.log2(1.01**2 / 0.0201) / 2, True
    )
    assert 0.7 < walks.share(case) < 1
