"""The worst-case charge: its inequality, its terms, the exact test, and channels that beat the predictors."""

from dataclasses import replace

import numpy as np
import pytest
from scipy.special import j0
from scipy.stats import chi2

from proto.entropy import linear_predictors, predictors, worst_case
from proto.entropy.charge import charge
from proto.entropy.worst_case import WorstCase, block_kappa, cell_variance, deficit_bits, least_noise_variance
from proto.reconcile.quantizer import Quantizer
from tests import channels, exact, walks
from tests.small_blocks import (
    KEYED,
    MODES,
    TAPS,
    TONES,
    VALUES,
    SmallBlock,
    autoregressive,
    model_of,
    sounded,
    white,
)


def test_the_inequality_on_random_correlation_matrices():
    rng = np.random.default_rng(0)
    for _ in range(300):
        vectors = rng.standard_normal((12, rng.integers(1, 30))) * rng.random(12)[:, None] + rng.normal()
        vectors /= np.linalg.norm(vectors, axis=1, keepdims=True)
        correlation, snr = vectors @ vectors.T, 10 ** rng.uniform(-1, 4, 12)
        true_bits = np.linalg.slogdet(np.eye(12) + snr[:, None] * correlation)[1] / np.log(4)
        deficits = deficit_bits(snr, np.sum(correlation**2, axis=1))
        assert true_bits >= np.sum(np.log2(1 + snr) / 2 - deficits) - 1e-9


def test_the_deficit_is_exact_for_values_that_are_repeated():
    """Three copies of one value hold what one does at three times the signal-to-noise ratio."""
    assert 3 * (np.log2(101) / 2 - deficit_bits(np.array(100.0), 3)) == pytest.approx(np.log2(301) / 2)


def test_the_deviation_covers_the_tail_of_one_blocks_saving():
    """With 200 values in 40 groups of five copies, the saving is 2·(χ²₄₀ − 40) nats."""
    bound = WorstCase(5.0, np.ones(1), 32).charge_bits(
        np.ones((200, 1))
    )  # there is no signal, and so no deficit
    exact_bits = 2 * (chi2(40).isf(2.0**-32) - 40) / np.log(2)
    assert exact_bits < bound < 1.4 * exact_bits


def test_the_cells_floor_has_the_entropy_of_one_cell():
    (variance,) = cell_variance(Quantizer((8,), 100, even=True))
    assert np.log2(2 * np.pi * np.e * variance) / 2 == pytest.approx(0)


@pytest.mark.statistical
def test_the_noise_is_alices_own_and_not_what_the_sides_differ_by():
    rng = np.random.default_rng(1)
    small = SmallBlock(sounded(rng, white(rng), noise=1e-3), model_of())
    true = 1e-3 * TAPS / len(TONES)  # in a value of unit variance
    found = least_noise_variance(small.evidence().layout, small.soundings, TONES, np.full(MODES, 0.9))
    assert np.all((0.75 * true < found) & (found < 1.05 * true))


def test_no_noise_is_counted_where_every_tap_holds_paths():
    rng = np.random.default_rng(2)
    small = SmallBlock(sounded(rng, white(rng, taps=32)), model_of(taps=32))
    assert not least_noise_variance(small.evidence().layout, small.soundings, TONES, np.full(64, 0.99)).any()


@pytest.mark.statistical
def test_a_block_has_its_own_kappa_and_not_that_of_the_rows_before_it():
    rng = np.random.default_rng(3)
    gains = np.vstack([white(rng)[:-100], autoregressive(rng, 0.7)[-100:]])
    small = SmallBlock(sounded(rng, gains), model_of(), keyed=100)
    evidence = small.evidence()
    assert (
        block_kappa(small.meter(), evidence.layout, evidence.knowledge.keyed) > 2.2
    )  # 2.8, and 1.3 with those


@pytest.mark.statistical
def test_the_lesser_of_the_worst_case_and_the_estimate_counts():
    rng = np.random.default_rng(4)
    floor = np.full(MODES, 1e-3)
    independent = SmallBlock(sounded(rng, white(rng)), model_of()).evidence()
    lost = charge(independent, 1.2, 0).net_entropy_bits
    lost -= charge(independent, 1.2, 0, WorstCase(2, floor, 64)).net_entropy_bits
    assert lost == pytest.approx(VALUES * (np.log2(1000) - np.log2(2000) / 2) / 2, rel=0.15)
    # A κ that misses the memory altogether gives nothing back.
    remembering = SmallBlock(sounded(rng, autoregressive(rng, 0.8)), model_of()).evidence()
    assert charge(remembering, 1.2, 0, WorstCase(1, floor, 64)) == charge(remembering, 1.2, 0)


@pytest.mark.statistical
def test_what_another_part_tells_is_taken_off_the_worst_case_too():
    rng = np.random.default_rng(5)
    first, second = white(rng), white(rng)
    soundings = np.hstack([sounded(rng, first), sounded(rng, 0.5 * first + np.sqrt(0.75) * second)])
    small, bound = SmallBlock(soundings, model_of(antenna=1)), WorstCase(2, np.full(MODES, 1e-3), 64)
    alone, given = (charge(small.evidence(earlier), 1.2, 0, bound) for earlier in ([], [model_of(antenna=0)]))
    told = -KEYED * MODES * np.log2(0.75) / 2
    assert alone.net_entropy_bits - given.net_entropy_bits == pytest.approx(told, rel=0.25)


def clarke(places):
    return j0(2 * np.pi * np.subtract.outer(places, places))


def flat(places):
    return np.sinc(2 * np.subtract.outer(places, places))


TICKS = np.arange(1000.0)
EXACT = {  # the covariance over time, and the two sides' signal-to-noise ratios
    "clarke": lambda rng: (clarke(0.3 * TICKS),),
    "slow clarke": lambda rng: (clarke(0.12 * TICKS),),
    "flat": lambda rng: (flat(0.4 * TICKS),),
    "nearly white": lambda rng: (flat(0.45 * TICKS),),
    "irregular times": lambda rng: (flat(np.cumsum(rng.exponential(0.3, len(TICKS)))),),
    "pauses": lambda rng: (flat(np.cumsum(0.15 * (TICKS % 400 < 280))),),
    "unequal snrs": lambda rng: (flat(0.4 * TICKS), 55, 15),
    "a change of speed": lambda rng: (clarke(np.cumsum(np.where(TICKS < 500, 0.4, 0.12))),),
}


def excess_bits(name):
    rng = np.random.default_rng(6)
    blocks = exact.blocks(exact.fading(rng, *EXACT[name](rng)), block=480)
    assert sum(block.credited_bits for block in blocks) > 0.55 * sum(block.true_bits for block in blocks)
    return max(block.excess_bits for block in blocks)


@pytest.fixture
def without_predictors(monkeypatch):
    monkeypatch.setattr(predictors, "PREDICTORS", (linear_predictors.independent_rows,))


@pytest.mark.statistical
@pytest.mark.long_except("flat")
@pytest.mark.parametrize("name", EXACT)
def test_no_block_is_credited_more_than_its_true_code_length(name, without_predictors):
    assert excess_bits(name) < 0


@pytest.mark.statistical
@pytest.mark.long_except("flat")
@pytest.mark.parametrize("name", ["clarke", "flat", "nearly white", "a change of speed"])
def test_with_the_deficit_removed_a_block_is_credited_too_much_despite_the_predictors(name, monkeypatch):
    monkeypatch.setattr(worst_case, "deficit_bits", lambda snr, kappa: 0 * snr)
    assert excess_bits(name) > 0


@pytest.mark.long
@pytest.mark.statistical
@pytest.mark.parametrize("width", [0.3, 0.6])
def test_clusters_with_a_phase_in_each_packet(width, monkeypatch):
    rng = np.random.default_rng(7)
    case = channels.with_own_phases(rng, channels.clusters(rng, 1000, width, snr_db=35))
    result = walks.distilled(case)
    assert 0.4 < result.key_bits / case.bound_bits < 1
    assert result.summary["entropy_method"] == "worst-case"
    monkeypatch.setattr("proto.entropy.rows.choose_spacing", lambda *_: None)
    monkeypatch.setattr("proto.keying.calibration.choose_spacing", lambda *_: None)
    assert walks.share(case) < 1, "the spacing sets only the rate"
    assert walks.share(case, entropy="estimate") > 1


@pytest.mark.long
@pytest.mark.statistical
def test_narrow_clusters_are_not_taken_for_steady_motion():
    assert 0.3 < walks.share(channels.clusters(np.random.default_rng(8), 3000, 0.08, number=8)) < 1


@pytest.mark.long
@pytest.mark.statistical
@pytest.mark.parametrize("walk", walks.WALKS, ids=lambda walk: walk.__name__)
def test_walks(walk):
    assert 0.3 < walks.share(walk(np.random.default_rng(9), 1000)) < 1


@pytest.mark.long
@pytest.mark.statistical
def test_waits_with_a_wobble_cost_little_of_a_walks_key():
    """A motor turns while the radio waits, which it does from the start and between its moves."""
    rng, ticks = np.random.default_rng(10), np.arange(3000)
    waiting = ticks % 1000 < 500
    case = walks.along(
        rng, np.cumsum(0.1 * ~waiting) + 0.01 * np.sin(ticks / 3) * waiting, 35, 1.0, channels.paths(60)
    )
    case = walks.with_cheap_radios(rng, case)
    moving = replace(case, alice=case.alice[~waiting], bob=case.bob[~waiting])
    assert 0.6 * walks.share(moving) < walks.share(case) < 1
