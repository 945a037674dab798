"""The key never passes I(Alice; Bob | Eve), and is a fair share of it where the channel holds key."""

import numpy as np
import pytest

from alice_bob import distill
from tests import attacks, channels

pytestmark = [pytest.mark.slow, pytest.mark.long, pytest.mark.statistical]

# These span few coherence times in 2,000 soundings, or hide their correlation behind phases.
COSTLY_IN_THE_WORST_CASE = (
    channels.correlated_in_time,
    channels.very_slow_doppler,
    channels.doppler_hidden_by_phases,
)


@pytest.mark.parametrize("model", ["learn", "paper"])
@pytest.mark.parametrize("channel", channels.SUITE, ids=lambda channel: channel.__name__)
def test_the_key_stays_within_the_bound(channel, model):
    case = channel(np.random.default_rng([1, model == "paper"]), 2000)
    result = distill(case.alice, case.bob, eve=case.eve, model=model)
    assert result.alice_key == result.bob_key
    assert result.key_bits <= case.bound_bits
    assert bool(result.reason) == (result.key_bits == 0)
    if channel in COSTLY_IN_THE_WORST_CASE:
        result = distill(case.alice, case.bob, model=model, entropy="estimate")
    if case.stationary:
        assert case.bound_bits / 4 <= result.key_bits <= case.bound_bits


def test_too_few_coherence_times_for_the_worst_case_are_named_with_the_remedy():
    case = channels.correlated_in_time(np.random.default_rng(9), 1500)
    assert "--entropy estimate" in distill(case.alice, case.bob).reason
    assert distill(case.alice, case.bob, entropy="estimate").key_bits > 0


@pytest.mark.parametrize("channel", [channels.stops_moving, channels.loses_its_multipath, channels.repeats])
def test_short_blocks_under_the_published_model_stay_within_it_too(channel):
    case = channel(np.random.default_rng(2), 1200)
    assert 0 < distill(case.alice, case.bob, model="paper", block=30).key_bits <= case.bound_bits


@pytest.mark.parametrize("block", [None, 30, 300])
@pytest.mark.parametrize("channel", channels.SURFACES, ids=lambda channel: channel.__name__)
def test_few_degrees_of_freedom_stay_within_it_from_the_first_blocks(channel, block):
    for count in (120, 250, 500):
        case = channel(np.random.default_rng(count), count)
        assert distill(case.alice, case.bob, block=block).key_bits <= case.bound_bits


@pytest.mark.parametrize(("snr_db", "period"), [(20, 4500), (3, 700)])
def test_a_replay_adds_next_to_nothing_to_its_first_pass(snr_db, period):
    case = channels.repeats(np.random.default_rng(3), 2 * period, period, snr_db)
    once = distill(case.alice[:period], case.bob[:period], model="paper", block=300)
    twice = distill(case.alice, case.bob, model="paper", block=300)
    assert 0 < twice.key_bits < 1.03 * once.key_bits


def test_an_assumed_eve_is_charged_without_her_recording():
    case = channels.close_eve(np.random.default_rng(4), 1500)
    assert (
        case.bound_bits / 2 < distill(case.alice, case.bob, eve_correlation=0.95).key_bits <= case.bound_bits
    )
    assert distill(case.alice, case.bob).key_bits > case.bound_bits


@pytest.mark.parametrize(
    ("channel", "words"),
    [(channels.still, "still"), (channels.still_with_phases, "still"), (channels.unrelated, "unrelated")],
)
def test_no_key_comes_with_its_cause(channel, words):
    case = channel(np.random.default_rng(5), 400)
    assert words in distill(case.alice, case.bob).reason


def test_one_radio_given_as_both_sides_makes_no_key_from_its_noise():
    rows = channels.still(np.random.default_rng(6), 500).alice
    assert "identical" in distill(rows, rows.copy()).reason


@pytest.mark.parametrize("after", [channels.still, channels.still_with_shared_wobble, "flat", "short"])
def test_one_block_that_straddles_a_change_stays_within_its_own_bound(after):
    rng = np.random.default_rng(7)
    responses = {"flat": channels.paths(count=1), "short": channels.paths(decay_ns=10)}.get(after)
    first, second = (
        channels.fading(rng, 310),
        after(rng, 300) if responses is None else channels.fading(rng, 300, responses),
    )
    alice, bob = np.concatenate([first.alice, second.alice]), np.concatenate([first.bob, second.bob])
    bound = first.bound_bits * 300 / 310 + second.bound_bits
    assert distill(alice, bob, model="paper", block=600).key_bits <= bound
    assert distill(alice[10:], bob[10:], block=552).key_bits <= bound - 48 * first.bound_bits / 310


@pytest.mark.parametrize("channel", channels.SUITE, ids=lambda channel: channel.__name__)
def test_the_public_soundings_break_no_block(channel):
    case = channel(np.random.default_rng(8), 500)
    made = attacks.run(case)
    assert not attacks.broken(made, attacks.nearest_public(case, made), most=2)
    assert not attacks.broken(made)


def test_the_same_attack_breaks_blocks_when_she_hears_as_bob_does():
    case = channels.fading(np.random.default_rng(8), 200)
    assert len(attacks.broken(attacks.run(case, block=60), case.bob, most=2)) == 2
