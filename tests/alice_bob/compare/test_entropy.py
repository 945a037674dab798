"""What a baseline's bits are credited with, and what its lists are charged."""

import itertools
import math
from collections import Counter

import numpy as np
import pytest
from scipy.signal import lfilter
from scipy.stats import entropy as shannon
from scipy.stats import norm

from alice_bob.compare import compare, entropy
from alice_bob.compare import quantizers as q
from tests.alice_bob.compare.pairs import gaussian_pair, run

pytestmark = pytest.mark.slow

COUNT = 20_000
AT_20_DB = 100 / 101  # the correlation of two measurements


def h(chance):
    return shannon([chance, 1 - chance], base=2)


def counted_bits(*series):
    """The joint entropy of a few discrete series, by counting."""
    return shannon(list(Counter(zip(*(each.tolist() for each in series), strict=True)).values()), base=2)


def smooth(memory, count=COUNT):
    return lfilter([1], [1, -memory], np.random.default_rng(2).standard_normal((count, 1)), axis=0)


@pytest.mark.long
@pytest.mark.statistical
def test_independent_gaussian_samples_at_20_db():
    found = {result.method: result for result in compare(*gaussian_pair(AT_20_DB, COUNT))}
    capacity_bits = -COUNT * math.log2(1 - AT_20_DB**2) / 2
    assert all(result.secret_bits < capacity_bits for result in found.values())
    asbg, klt = found["asbg"], found["klt-gray"]
    assert asbg.secret_bits >= 0.55 * COUNT and klt.secret_bits >= COUNT
    # The lists are long, and say next to nothing of the bits.
    assert asbg.side_bits > asbg.entropy_bits and asbg.worst_case_bits == 0
    assert asbg.list_leak_bits < 0.01 * asbg.side_bits and klt.list_leak_bits < 0.1 * klt.side_bits
    assert klt.worst_case_bits == klt.entropy_bits - klt.disclosed_bits - 128
    assert klt.secret_bits == klt.worst_case_bits + klt.side_bits - klt.list_leak_bits


@pytest.mark.statistical
def test_the_code_sees_the_past_the_neighbouring_tone_and_eve():
    rng = np.random.default_rng(5)
    fresh, flips = (rng.random((COUNT, 1)) < chance for chance in (0.5, 0.2))

    def estimate(bits, *eve):
        quantized = q.Own(function=np.asarray)([side * 1.0 for side in (bits, bits, *eve)])
        return entropy.code_bits(quantized) / COUNT

    assert estimate(fresh) == pytest.approx(1, abs=0.001)
    assert estimate(flips.cumsum(axis=0) % 2) == pytest.approx(h(0.2), abs=0.01)
    assert estimate(np.hstack([fresh, fresh ^ flips])) == pytest.approx(1 + h(0.2), abs=0.01)
    between = rng.random((2000, 40)) < 0.5
    far_apart = np.hstack([fresh[:2000], between, fresh[:2000]])
    assert 40.5 < estimate(far_apart) * COUNT / 2000 <= 41
    assert estimate(fresh, fresh ^ flips) == pytest.approx(h(0.2), abs=0.01)
    assert estimate(fresh, ~fresh) < 0.001


@pytest.mark.statistical
def test_eve_is_charged_for_her_values_and_not_only_her_bits():
    alice, eve = gaussian_pair(0.9, 4 * COUNT, 1)
    chances = norm.cdf(0.9 * eve[:, 0] / math.sqrt(0.19))
    expected = shannon([chances, 1 - chances], base=2).sum()
    assert entropy.code_bits(q.Mean()([alice, alice, eve])) == pytest.approx(expected, rel=0.03)


def test_ranked_values_are_worth_the_number_of_their_orders():
    (values, _) = gaussian_pair(0, 64, 1)
    quantized = q.KltGray(length=1, bits=3)([values, values])
    assert entropy.code_bits(quantized) == pytest.approx(
        math.log2(math.factorial(64) / math.factorial(8) ** 8)
    )


@pytest.mark.long_except("0-0")
@pytest.mark.statistical
@pytest.mark.parametrize(("delay", "wrong"), [(0, 0), (0, 0.1), (3, 0), (-2, 0.1)])
def test_a_list_that_gives_bits_away_is_charged_what_it_tells(delay, wrong):
    """Every other value is dropped if the sign of another is +, but for a share that is the `wrong` way round."""
    flipped = np.random.default_rng(3).random(COUNT // 2) < wrong

    def telltale(values):
        signs, others = (values[start::2, 0] > 0 for start in (0, 1))
        return np.c_[signs, np.where(np.roll(signs ^ flipped, delay), -1, others)]

    result = run(q.Own(function=telltale), *gaussian_pair(0.99999, COUNT))
    assert result.list_leak_bits == pytest.approx(COUNT / 2 * (1 - h(flipped.mean())), rel=0.04)
    assert result.secret_bits == result.lists_free_bits - result.list_leak_bits > 0


@pytest.mark.statistical
def test_asbgs_list_tells_where_a_smooth_channel_can_change_its_sign():
    values = smooth(0.95)
    quantized = q.Asbg(block=COUNT, alpha=0.4)([values, values])
    rows = np.flatnonzero(quantized.kept)
    bits, gaps = quantized.bits[0][rows, 0], np.diff(rows).clip(max=8)
    alone = counted_bits(bits[1:], bits[:-1]) - counted_bits(bits[:-1])
    with_gaps = counted_bits(bits[1:], bits[:-1], gaps) - counted_bits(bits[:-1], gaps)
    assert with_gaps < 0.6 * alone
    result = run(q.Asbg(block=COUNT, alpha=0.4), values, values)
    assert result.entropy_bits == pytest.approx(len(rows) * alone, rel=0.1)
    # The estimate of what is left lies 11% above the count, even with more data. Its deviation over seeds is 1.5%.
    assert 1 < (result.entropy_bits - result.list_leak_bits) / (len(rows) * with_gaps) < 1.2


@pytest.mark.long
@pytest.mark.statistical
def test_klt_grays_selectors_are_charged_where_they_follow_a_smooth_channel():
    values = smooth(0.98)
    quantizer = q.KltGray(length=1, bits=1)
    quantized = quantizer([values, values])
    selectors = quantized.selectors[:, 0]
    both = 2 * quantized.bits[0][:, 0] + selectors

    def rate(series):
        windows = [series[lag : len(series) - 3 + lag] for lag in range(4)]
        return counted_bits(*windows) - counted_bits(*windows[:-1])

    result = run(quantizer, values, values)
    assert result.list_leak_bits > 0.25 * result.entropy_bits
    left = result.entropy_bits - result.list_leak_bits
    assert left == pytest.approx(COUNT * (rate(both) - rate(selectors)), rel=0.2)


@pytest.mark.statistical
def test_a_block_of_two_holds_one_bit():
    values, _ = gaussian_pair(0, 2000, 1)
    assert 900 < entropy.bits_left(q.Asbg(block=2)([values, values])) <= 1000


def test_columns_with_few_kept_bits():
    for kept, columns in itertools.product(range(4), (1, 3)):
        grid = np.where(np.arange(40)[:, None] < kept, np.eye(40, columns), -1)
        assert 0 <= entropy.bits_left(q.Own(function=np.asarray)([grid, grid, grid])) <= kept * columns
