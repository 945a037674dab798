"""The measured κ against the true one, which the channel's spectrum gives."""

from dataclasses import replace

import numpy as np
import pytest

from proto.entropy.correlation import CorrelationMeter
from proto.entropy.statistics import Pairs, Statistic
from proto.features.normalization import Normalization
from proto.settings import Settings
from tests import channels, walks

pytestmark = pytest.mark.statistical


def meter_of(case, name):
    normalization = Normalization(name, channels.TONES, np.ones(52) / np.sqrt(52))
    return CorrelationMeter.learn(normalization, [(case.alice[:200], case.bob[:200])])


def with_radios(rng, case, name):
    if name == "coherent":
        return case
    return (
        channels.with_own_phases(rng, case) if name == "phase" else walks.with_cheap_radios(rng, case, 0.03)
    )


@pytest.mark.parametrize("name", ["coherent", "phase", "phase-gain-slope"])
@pytest.mark.parametrize("width", [0.35, 0.6])
def test_doppler_bands_of_their_own_show_whatever_the_radios_add(width, name):
    rng = np.random.default_rng(1)
    case = with_radios(rng, channels.clusters(rng, 1000, width), name)
    true = 1 + 2 * np.sum(np.sinc(width * np.arange(1, 5)) ** 2)
    assert true < meter_of(case, name).measure(case.alice).upper_kappa() < 1.5 * true


@pytest.mark.parametrize(("name", "most"), [("coherent", 1.05), ("phase", 1.25), ("phase-gain-slope", 1.4)])
def test_independent_soundings_cost_only_the_confidence_margin(name, most):
    rng = np.random.default_rng(2)
    case = with_radios(rng, channels.fading(rng, 800), name)
    correlation = meter_of(case, name).measure(case.alice)
    assert 1.005 < correlation.upper_kappa() < most
    assert correlation.lower_kappa() < 1.1


def test_a_phase_that_both_sides_share_hides_nothing():
    rng = np.random.default_rng(3)
    case, turn = channels.clusters(rng, 1000, 0.35), channels.turned(rng, 1000)
    case = replace(case, alice=case.alice * turn, bob=case.bob * turn)
    assert meter_of(case, "coherent").measure(case.alice).upper_kappa() > 2.6


def test_irregular_times_do_not_cancel_the_correlation():
    rng = np.random.default_rng(4)
    places = np.cumsum(rng.exponential(0.8, 800))
    true = 1 + 2 * sum(np.mean(np.sinc(2 * (places[lag:] - places[:-lag])) ** 2) for lag in range(1, 5))
    case = walks.along(rng, places)
    assert true < meter_of(case, "coherent").measure(case.alice).upper_kappa() < true + 0.35


def test_amplitudes_show_clusters_though_their_powers_have_no_common_correlation():
    rng = np.random.default_rng(5)
    case = channels.as_amplitudes(rng, channels.clusters(rng, 1000, 0.35))
    assert meter_of(case, "power").measure(case.alice).upper_kappa() > 2.6


@pytest.mark.parametrize(
    ("decay_ns", "timing", "steady"), [(400, 0.02, True), (400, 0.1, False), (30, 0.04, False)]
)
def test_the_worst_case_is_the_default_only_where_the_taps_can_be_told_apart(decay_ns, timing, steady):
    rng = np.random.default_rng(6)
    case = walks.with_cheap_radios(rng, channels.fading(rng, 200, channels.paths(decay_ns), 30), timing)
    meter = meter_of(case, "phase-gain-slope")
    used = [meter.uses_worst_case(Settings(entropy=each)) for each in ("auto", "worst-case", "estimate")]
    assert used == [steady, True, False]


def test_the_squared_norm_against_a_known_matrix():
    """Each row is the last one's features in reverse, at a correlation of 0.6: no trace, and a squared norm of 0.36."""
    rows = np.random.default_rng(7).standard_normal((6000, 8))
    for row in range(1, len(rows)):
        rows[row] = 0.6 * rows[row - 1, ::-1] + 0.8 * rows[row]
    statistic = Statistic.of([rows, rows[:10], rows[:10]])
    assert statistic.squared_norm(Pairs.at_lag(1)).value == pytest.approx(0.36, abs=0.04)
    assert statistic.trace(Pairs.at_lag(1)).value == pytest.approx(0, abs=0.05)


@pytest.mark.long
@pytest.mark.parametrize(("name", "rows"), [("coherent", 80), ("coherent", 600), ("phase", 600)])
def test_the_bound_errs_high_as_often_as_its_confidence_level_says(name, rows):
    """At 99%, more than 4 misses in 50 would happen once in 7,000 runs."""
    rng, true = np.random.default_rng(8), 1 + 2 * np.sum(np.sinc(0.8 * np.arange(1, 5)) ** 2)
    cases = [with_radios(rng, channels.clusters(rng, rows, 0.8, snr_db=40), name) for _ in range(50)]
    assert sum(meter_of(case, name).measure(case.alice).upper_kappa() < true for case in cases) <= 4
