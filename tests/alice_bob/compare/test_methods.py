"""The quantizers against plain readings of their definitions, decorrelation, and Cascade."""

import itertools
import math

import numpy as np
import pytest
from scipy.signal import lfilter
from scipy.stats import entropy as shannon

from alice_bob.compare import cascade, compare
from alice_bob.compare import quantizers as q
from alice_bob.compare.decorrelation import decorrelated
from tests.alice_bob.compare.pairs import gaussian_pair, run

pytestmark = pytest.mark.slow


@pytest.mark.long_except("0.9")
@pytest.mark.statistical
@pytest.mark.parametrize("rho", [0.5, 0.9, 0.99])
def test_mean_disagrees_as_the_arcsine_law_says(rho):
    alice, bob = gaussian_pair(rho, 20_000)
    (result,) = compare(alice, bob, methods=["mean"])
    assert result.kdr == pytest.approx(math.acos(rho) / math.pi, abs=0.006)
    assert (len(result.raw), result.kdr_after, result.side_bits) == (20_000, 0, 0)
    assert result.entropy_bits == pytest.approx(20_000, rel=0.05)
    assert result.secret_bits == max(0, result.entropy_bits - result.disclosed_bits - 128)


def test_level_crossing_on_a_worked_case():
    alice = np.array([1, 1, 1, 1, 0, -1, -1, -1, -1, -1, 1, 1, -1, -1, -1, 0, 1, 1, 1, -1], float)[:, None]
    bob = alice.copy()
    bob[[0, 17]] = 0  # the first spares the centre of its excursion, and the second does not
    made = q.LevelCrossing(m=3, alpha=0.5, window=0)([alice, bob])
    assert np.flatnonzero(made.kept).tolist() == [1, 7, 13]
    assert made.bits[1][made.kept].tolist() == [1, 0, 0]
    assert made.side_bits == pytest.approx(math.log2(21 * math.comb(20, 4) * 5 * math.comb(4, 3)))


def test_asbg_follows_each_blocks_own_level_and_drops_its_guard_band():
    values = np.array([0, 4, 5, 6, 10, 100, 104, 105, 106, 110], float)[:, None]
    made = q.Asbg(block=5, alpha=0.5)([values, values])
    assert (
        np.flatnonzero(made.kept).tolist() == [0, 4, 5, 9] and made.bits[0][made.kept].tolist() == [0, 1] * 2
    )
    several = q.Asbg(block=5, bits=2)([values, values])
    assert several.bits[0].tolist() == [[0, 0], [0, 1], [1, 1], [1, 1], [1, 0]] * 2 and not several.side_bits


@pytest.mark.parametrize("depth", [1, 2, 3])
def test_adaptive_quantization_is_its_table_of_codewords(depth):
    bins = 2 ** (depth + 2)
    gray = [[int(bit) for bit in f"{n ^ n >> 1:0{depth}b}"] for n in range(2**depth)]
    for ours, theirs in itertools.product(range(1, bins + 1), repeat=2):
        made = q.adaptive_bits([np.array([[(k - 0.5) / bins]]) for k in (ours, theirs)], np.array([depth]))
        cells = [(k - 1) // 4 if ours % 4 >= 2 else (k + 1) % bins // 4 for k in (ours, theirs)]
        assert [bits[0].tolist() for bits in made] == [gray[cell] for cell in cells]


@pytest.mark.statistical
def test_klt_gray_finds_the_shared_components_and_publishes_a_bit_for_each():
    rng = np.random.default_rng(2)
    shared = rng.standard_normal((2000, 3)) @ rng.standard_normal((3, 50))
    result = run(q.KltGray(bits=3), *(shared + 0.05 * rng.standard_normal(shared.shape) for _ in range(2)))
    assert (len(result.raw), result.side_bits) == (2000 * 9, 2000 * 3)
    assert result.kdr < 0.01 and result.entropy_bits > 0.9 * len(result.raw)


@pytest.mark.statistical
@pytest.mark.parametrize("rate", [0.02, 0.04, 0.06, 0.08])
def test_cascade_mends_everything_for_under_a_quarter_above_the_minimum(rate):
    rng = np.random.default_rng(3)
    alice = rng.integers(2, size=20_000, dtype=np.uint8)
    bob = alice ^ (rng.permutation(20_000) < 20_000 * rate)
    mended, parities = cascade.reconcile(alice, bob, rate)
    np.testing.assert_array_equal(mended, alice)
    assert 1 < parities / (20_000 * shannon([rate, 1 - rate], base=2)) < 1.25


@pytest.mark.parametrize(("count", "rate"), [(0, 0), (1, 1), (2, 0.5), (9, 0), (300, 0.5), (70_000, 0.001)])
def test_cascade_at_the_edges(count, rate):
    alice = np.random.default_rng(4).integers(2, size=count, dtype=np.uint8)
    mended, _ = cascade.reconcile(alice, alice ^ (np.arange(count) < count * rate), rate)
    np.testing.assert_array_equal(mended, alice)


@pytest.mark.statistical
@pytest.mark.parametrize("rate", [0.005, 0.05, 0.2])
def test_the_search_knows_what_cascade_will_cost(rate):
    rng = np.random.default_rng(3)
    alice = rng.integers(2, size=10_000, dtype=np.uint8)
    _, parities = cascade.reconcile(alice, alice ^ (rng.permutation(10_000) < 10_000 * rate), rate)
    assert cascade.expected_parities(10_000, rate) == pytest.approx(parities, rel=0.05)


@pytest.mark.statistical
def test_decorrelation_leaves_values_unrelated_across_tones_and_in_time():
    rng = np.random.default_rng(5)
    values = lfilter([1], [1, -0.9], rng.standard_normal((30_000, 3)), axis=0) @ rng.standard_normal((3, 10))
    alice, bob = decorrelated([values, 2 * values], components=3, stride=1, memory=1)
    np.testing.assert_allclose(np.corrcoef(np.hstack([alice[1:], alice[:-1]]).T), np.eye(6), atol=0.1)
    np.testing.assert_allclose(bob, 2 * alice, atol=1e-9)
    (averaged,) = decorrelated([values], components=0, stride=7, memory=0)
    np.testing.assert_allclose(
        averaged[[0, -1]], [values[:7].mean(axis=0), values[29_988:29_995].mean(axis=0)]
    )


@pytest.mark.long_except("mean:")
@pytest.mark.statistical
@pytest.mark.parametrize("method", ["mean:", "level-crossing:m=2,", "asbg:"])  # klt-gray does it by itself
def test_a_baseline_gains_from_decorrelating_tones_that_fade_together(method):
    rng = np.random.default_rng(6)
    channel = rng.standard_normal((3000, 2)) @ rng.standard_normal((2, 12))
    sides = [channel + 0.5 * rng.standard_normal(channel.shape) for _ in "ab"]
    plain, better = compare(*sides, methods=[f"{method}components={count}" for count in (0, 2)])
    assert better.secret_bits > plain.secret_bits * 1.2


@pytest.mark.parametrize("soundings", [30, 90])
def test_parameters_too_large_for_the_recording_do_no_harm(soundings):
    sides = [side * [1, 1, 0] for side in gaussian_pair(0.99, soundings, 3)]
    for kind, changed in itertools.product(
        q.PUBLISHED.values(), [{}, {"components": 99, "stride": 1000, "memory": 64}]
    ):
        result = run(kind(**changed), *sides)
        assert 0 <= result.entropy_bits <= len(result.raw)
