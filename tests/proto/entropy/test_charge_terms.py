"""Each term of `charge`, on a small block in which it is the only one, against a value that is worked out here."""

from dataclasses import replace

import numpy as np
import pytest
from scipy.stats import chi2

from proto.entropy import predictors
from proto.entropy.charge import charge
from proto.entropy.eve_soundings import EveSoundings
from proto.entropy.knowledge import Prediction
from proto.features.normalization import Normalization, as_real
from proto.reasons import ENTANGLED, REMEMBERS, Refused
from tests.small_blocks import (
    CORRELATION,
    KEYED,
    MODES,
    RESPONSES,
    ROWS,
    TAPS,
    TONES,
    VALUES,
    SmallBlock,
    autoregressive,
    correlated,
    gaussian_bits,
    model_of,
    sounded,
    white,
)

pytestmark = pytest.mark.statistical

ALPHA = 1.1
SHARED_BITS = VALUES * gaussian_bits(CORRELATION)  # between Alice and Bob


@pytest.fixture
def rng():
    return np.random.default_rng(0)


def charged(evidence, assumed_bits=0.0):
    return charge(evidence, ALPHA, assumed_bits)


def deducted(found):
    """Eve's information and the allowances."""
    return found.code_bits - found.net_entropy_bits


def assert_codes_as_the_true_distribution(found, true_bits):
    """In bits a value, of which a correlation of 0.6 saves 0.32. The spread over seeds is about 0.01."""
    assert -0.08 < (found.code_bits - true_bits) / VALUES < 0.04


def renyi_correction_bits(parameters, alpha):
    """The mean of a fit's optimism, which is half a χ² in nats, less its Rényi mean. By numerical integration."""
    optimism = np.linspace(0, 1.5 * parameters, 60_001)
    density = 2 * chi2(parameters).pdf(2 * optimism)
    moment = np.trapezoid(density * np.exp((1 - alpha) * optimism), optimism)
    return parameters / 2 / np.log(2) + np.log2(moment) / (alpha - 1)


# The code.


def test_independent_values_lose_next_to_nothing(rng):
    small = SmallBlock(sounded(rng, white(rng)), model_of())
    found = charged(small.evidence())
    assert -0.02 * VALUES < found.net_entropy_bits - small.true_bits() < 0
    assert 0 <= deducted(found) < 1
    assert (found.known_bits, found.excess_bits) == (0, 0)


@pytest.mark.parametrize("alpha", [1.05, 2])
def test_the_shortest_code_after_the_renyi_correction_is_taken_and_savings_do_not_add(
    rng, alpha, monkeypatch
):
    """The second code is longer on average, but its many parameters make it the shorter at a high order."""
    codes = [
        Prediction(bits, parameters, np.ones((KEYED, MODES)))
        for bits, parameters in ((30_000, 0), (30_020, 400), (31_000, 9))
    ]
    monkeypatch.setattr(predictors, "PREDICTORS", [lambda _, code=code: code for code in codes])
    corrected = 30_020 - renyi_correction_bits(400, alpha)
    assert (corrected < 30_000) == (alpha == 2)
    found = charge(SmallBlock(sounded(rng, white(rng)), model_of()).evidence(), alpha, 0)
    assert found.code_bits == pytest.approx(min(30_000, corrected), abs=0.01)


@pytest.mark.parametrize("lag", [1, 100], ids=["the last row", "the far past"])
def test_memory_is_charged(rng, lag):
    gains = autoregressive(rng, 0.6, lag)
    small = SmallBlock(sounded(rng, gains), model_of())
    assert_codes_as_the_true_distribution(charged(small.evidence()), small.true_bits(gains[:-lag], 0.6))


def power_correlations(first, second):
    """The canonical correlations of two series of power spectra, each reduced to the autocorrelation of its taps."""
    bases = []
    for soundings in (first, second):
        lags = np.fft.fft(np.abs(soundings) ** 2)
        columns = as_real(lags[:, 1:TAPS] / lags[:, :1])
        bases.append(np.linalg.qr(columns - columns.mean(axis=0))[0])
    return np.linalg.svd(bases[0].T @ bases[1], compute_uv=False)


def test_memory_that_shows_only_in_the_power_is_charged_under_timing_errors(rng):
    """The predictors are given white values, as if shifting each sounding in delay had hidden all of the memory."""
    small, soundings = (
        SmallBlock(sounded(rng, white(rng)), model_of()),
        sounded(rng, autoregressive(rng, 0.9)),
    )
    layout = SmallBlock(soundings, model_of("phase-gain-slope")).evidence().layout
    found = charged(replace(small.evidence(), layout=layout))
    expected = KEYED * gaussian_bits(power_correlations(soundings[1:], soundings[:-1])).sum()
    assert expected > 0.3 * VALUES
    assert small.true_bits() - found.code_bits == pytest.approx(expected, rel=0.1)


def from_the_next_tap(rng, correlation):
    """Each tap follows its neighbour of three rows before. Also returns those neighbours."""
    gains = white(rng)
    for row in range(3, ROWS):
        gains[row] = correlated(rng, np.roll(gains[row - 3], 1), correlation)
    return SmallBlock(sounded(rng, gains), model_of()), np.roll(gains[:-3], 1, axis=1)


def test_memory_between_modes_is_charged_up_to_half_a_bit_and_then_refused(rng):
    assert gaussian_bits(0.6) < 0.4 < 0.6 < gaussian_bits(0.8)
    small, neighbours = from_the_next_tap(rng, 0.6)
    assert_codes_as_the_true_distribution(charged(small.evidence()), small.true_bits(neighbours, 0.6))
    with pytest.raises(Refused) as refused:
        charged(from_the_next_tap(rng, 0.8)[0].evidence())
    assert refused.value.reason == REMEMBERS


def test_the_received_power_is_given_to_the_predictors_of_tone_powers(rng):
    """As a packet's gain falls, noise fills the notches: each tone's share of the power is linear in 1/power."""
    spectrum, power = np.where(TONES % 2, 2.0, 0.0), rng.uniform(0.3, 1, (ROWS, 1))
    amplitudes = np.sqrt(power * spectrum + 0.1 + 0.01 * power * rng.standard_normal((ROWS, len(TONES))))
    shares = amplitudes**2 / np.mean(amplitudes**2, axis=1, keepdims=True)
    one_notch = np.eye(len(TONES))[:, :1] / shares[:, 0].std()
    normalization = Normalization.without_reference("power", TONES)
    model = replace(model_of(), normalization=normalization, mean=shares.mean(axis=0), basis=one_notch)
    small = SmallBlock(amplitudes, model)
    noise = (0.01 * power / (power + 0.1))[-KEYED:] / shares[:, 0].std()
    assert (small.true_bits() - charged(small.evidence()).code_bits) / KEYED == pytest.approx(
        -np.log2(noise).mean(), abs=0.3
    )


# The other parts.


def second_antenna(rng, first_gains, second_gains):
    return SmallBlock(np.hstack([sounded(rng, first_gains), sounded(rng, second_gains)]), model_of(antenna=1))


def test_an_earlier_part_is_charged_up_to_half_a_bit_and_then_refused(rng):
    """The antennas share their gains in different taps, which only a regression on all modes finds."""
    other, earlier = white(rng), [model_of(antenna=0)]
    moved = np.roll(other, 3, axis=1)
    small = second_antenna(rng, other, correlated(rng, moved, 0.6))
    assert_codes_as_the_true_distribution(charged(small.evidence(earlier)), small.true_bits(moved, 0.6))
    with pytest.raises(Refused) as refused:
        charged(second_antenna(rng, other, correlated(rng, moved, 0.8)).evidence(earlier))
    assert refused.value.reason == ENTANGLED


def test_an_earlier_part_is_charged_at_a_lag(rng):
    other = white(rng)
    delayed = np.roll(other, 25, axis=0)
    small = second_antenna(rng, other, correlated(rng, delayed, 0.6))
    found = charged(small.evidence(earlier=[model_of(antenna=0)]))
    assert_codes_as_the_true_distribution(found, small.true_bits(delayed, 0.6))


@pytest.mark.parametrize(("lag", "known"), [(KEYED, 0.6), (0, 0)])
def test_a_later_part_is_charged_only_for_its_past_blocks(rng, lag, known):
    other = white(rng)
    delayed = np.roll(other, lag, axis=0)
    gains = np.vstack([white(rng, ROWS - 2 * KEYED), correlated(rng, delayed[-2 * KEYED :], 0.6)])
    small = second_antenna(rng, other, gains)
    found = charged(small.evidence(later=[model_of(antenna=0)]))
    assert_codes_as_the_true_distribution(found, small.true_bits(delayed, known))


# Eve's soundings.


def with_eve(soundings, eve):
    return SmallBlock(soundings, model_of()).evidence(eve=EveSoundings(eve, TONES))


def test_the_assumed_information_is_deducted_without_a_recording(rng):
    evidence = SmallBlock(sounded(rng, white(rng)), model_of()).evidence()
    assert charged(evidence).net_entropy_bits - charged(evidence, 700).net_entropy_bits == pytest.approx(700)


def test_a_recording_costs_what_it_predicts_or_what_was_assumed_if_that_is_more(rng):
    """Her gains are in other taps, so neither the power nor a copy gives her as much."""
    gains = white(rng)
    eves = np.fft.fft(correlated(rng, gains, 0.6), norm="ortho")
    evidence, expected = with_eve(sounded(rng, gains), sounded(rng, eves)), VALUES * gaussian_bits(0.6)
    found = charged(evidence, assumed_bits=500)
    assert deducted(found) == pytest.approx(expected, rel=0.2)
    assert found.known_bits == pytest.approx(expected, rel=0.2)
    assert found.excess_bits == pytest.approx(deducted(found) - 500, abs=1)
    found = charged(evidence, assumed_bits=3000)
    assert (deducted(found), found.excess_bits) == (pytest.approx(3000, abs=1), 0)


def test_a_recording_is_charged_after_the_renyi_correction_and_reported_before_it(rng, monkeypatch):
    def predictor(knowledge):
        bits, parameters = (30_000, 0) if knowledge.extra_regressors is None else (29_000, 400)
        return Prediction(bits, parameters, np.ones((KEYED, MODES)))

    monkeypatch.setattr(predictors, "PREDICTORS", [predictor])
    found = charged(with_eve(sounded(rng, white(rng)), sounded(rng, white(rng))))
    assert found.excess_bits == pytest.approx(1000 + renyi_correction_bits(400, ALPHA), abs=0.01)
    assert found.known_bits == 1000


def test_an_unrelated_recording_costs_next_to_nothing(rng):
    found = charged(with_eve(sounded(rng, white(rng)), sounded(rng, white(rng))))
    assert 0 <= deducted(found) < 0.04 * VALUES


def test_a_recording_of_amplitudes_costs_what_its_channel_would(rng):
    """Amplitudes predict no complex value. Powers correlate by ρ², from which ρ is charged in each of their modes."""
    gains = white(rng)
    soundings, eve = sounded(rng, gains), np.abs(sounded(rng, correlated(rng, gains, 0.6)))
    expected = KEYED * gaussian_bits(np.sqrt(power_correlations(soundings, eve))).sum()
    assert expected > 0.2 * VALUES
    assert deducted(charged(with_eve(soundings, eve))) == pytest.approx(expected, rel=0.15)


def test_rows_of_which_eve_has_a_close_copy_cost_all_that_bob_shares(rng):
    """She has amplitudes only, of three tenths of the block and at three different lags."""
    soundings, eve = sounded(rng, white(rng)), sounded(rng, white(rng))
    for start, lag in ((620, -500), (700, -300), (800, 50)):
        eve[start + lag : start + lag + 30] = soundings[start : start + 30]
    assert deducted(charged(with_eve(soundings, np.abs(eve)))) / SHARED_BITS == pytest.approx(0.3, abs=0.05)


def test_an_eve_who_follows_at_a_fixed_lag_costs_all_that_bob_shares(rng):
    gains = white(rng)
    eve = np.abs(sounded(rng, correlated(rng, np.roll(gains, -20, axis=0), 0.65)))
    assert deducted(charged(with_eve(sounded(rng, gains), eve))) == pytest.approx(SHARED_BITS, abs=1)


# The allowances.


def test_a_fixed_power_costs_how_closely_the_modes_obey_it(rng):
    """The modes' total power is fixed but for the noise outside them. Independent modes' would vary far more."""
    soundings = sounded(rng, white(rng), noise=1e-3)
    tap_shares = np.abs(soundings @ RESPONSES.conj().T)[-KEYED:] ** 2
    tap_shares /= tap_shares.sum(axis=1, keepdims=True)
    # Each real mode's share of a fixed total is Beta(1/2, (modes − 1)/2).
    independent_sigma = np.sqrt(MODES * 2 * (MODES - 1) / (MODES**2 * (MODES + 2)))
    expected = np.log2(independent_sigma / tap_shares[:, :TAPS].sum(axis=1).std())
    assert expected > 8
    found = charged(SmallBlock(soundings, model_of("phase-gain")).evidence())
    assert deducted(found) / KEYED == pytest.approx(expected, abs=0.3)


def test_later_soundings_cost_twice_what_one_row_reveals_of_the_next(rng):
    found = charged(SmallBlock(sounded(rng, autoregressive(rng, 0.9)), model_of()).evidence())
    assert deducted(found) == pytest.approx(2 * MODES * gaussian_bits(0.9), rel=0.3)


def test_later_soundings_cost_a_whole_row_if_rows_are_averages(rng):
    small = SmallBlock(sounded(rng, white(rng).repeat(2, axis=0)), model_of(), length=2)
    assert deducted(charged(small.evidence())) == pytest.approx(small.true_bits() / KEYED, abs=1)


@pytest.mark.parametrize("empty", [0, 0.5])
def test_empty_taps_cost_their_share_of_what_bob_shares(rng, empty):
    """A random set of the 32 taps is empty in each sounding. The first eight are keyed."""
    occupied = rng.permuted(np.tile(np.arange(32) >= 32 * empty, (ROWS, 1)), axis=1)
    gains = white(rng, taps=32) * occupied * np.sqrt(32 / TAPS / (1 - empty))
    found = charged(SmallBlock(sounded(rng, gains), model_of()).evidence())
    assert deducted(found) / SHARED_BITS == pytest.approx(empty, abs=0.08)


@pytest.mark.parametrize(("calibrated", "present"), [(0.3, 0.001), (0.01, 0.3)])
def test_secret_pilots_cost_alices_noise_as_calibrated_or_as_measured_if_that_is_more(
    rng, calibrated, present
):
    """Both are shares of a value's variance. A mode has a quarter of the noise on a tone."""
    soundings = sounded(rng, white(rng) * np.sqrt(1 - present), noise=present * len(TONES) / TAPS)
    model = model_of(correlation=1 - calibrated)
    assert deducted(charged(SmallBlock(soundings, model).evidence())) < 1
    found = charged(SmallBlock(soundings, model, secret_pilots=True).evidence())
    assert deducted(found) / VALUES == pytest.approx(-np.log2(1 - 0.3) / 2, rel=0.15)
