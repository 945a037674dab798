import contextlib
import itertools

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.special import ndtr

from proto.errors import PeerError
from proto.reconcile.belief import Belief
from proto.reconcile.choice import choose
from proto.reconcile.digest import CHECK_STREAM, digest
from proto.reconcile.entropy import best_alpha, renyi_bits
from proto.reconcile.eve import overhear
from proto.reconcile.posterior import Posterior
from proto.reconcile.quantizer import Quantizer
from proto.reconcile.receiver import AdaptiveReceiver
from proto.reconcile.requests import Cursor
from proto.reconcile.search import OrderedStatistics
from proto.reconcile.sender import AdaptiveSender

SNRS = np.geomspace(15, 1500, 32)
CORRELATION = SNRS / (1 + SNRS)


def bits_of(text):
    return np.array(list(text), dtype=np.uint8)


def observe(rng, values, correlation):
    sigma = np.broadcast_to(np.sqrt(1 - correlation**2), values.shape)
    return Belief(correlation * (correlation * values + sigma * rng.normal(size=values.shape)), sigma)


def block(seed, rows, correlation=CORRELATION):
    rng = np.random.default_rng(seed)
    values = rng.normal(size=(rows, len(correlation)))
    return rng, values, observe(rng, values, correlation), choose(correlation, max(rows, 30), 0).quantizer


def reconcile(values, belief, quantizer):
    """Whether Bob got Alice's symbols, and the exchanges."""
    symbols = quantizer.quantize(values)
    sender, receiver, exchanges = AdaptiveSender(symbols, quantizer), AdaptiveReceiver(belief, quantizer), []
    while (request := receiver.request()) is not None:
        exchanges.append((request, sender.answer(request)))
        receiver.feed(exchanges[-1][1])
    return np.array_equal(receiver.symbols, symbols), exchanges


def disclosed(exchanges):
    return sum(len(request) + len(answer) for request, answer in exchanges)


@pytest.mark.long_except("300-10-0.94")
@pytest.mark.statistical
@pytest.mark.parametrize(("rows", "blocks", "share"), [(30, 30, 0.815), (300, 10, 0.94), (3000, 1, 0.97)])
def test_key_comes_close_to_capacity_and_to_the_forecast(rows, blocks, share):
    runs = [reconcile(*block(seed, rows)[1:]) for seed in range(blocks)]
    assert all(agreed for agreed, _ in runs)
    assert np.mean([len(exchanges) for _, exchanges in runs]) <= (7 if blocks > 1 else 12)
    choice = choose(CORRELATION, rows, 0)
    alpha = best_alpha(choice.quantizer, rows, 0)
    spent = np.mean([disclosed(exchanges) for _, exchanges in runs]) + 64 * alpha / (alpha - 1) + 110
    key = renyi_bits(choice.quantizer, 0, alpha).sum() - spent / rows
    assert share < key / (-0.5 * np.log2(1 - CORRELATION**2).sum()) < 1
    assert choice.bits_per_row == pytest.approx(key, rel=0.025)


@given(
    st.integers(1, 120),
    st.lists(st.integers(2, 9) | st.integers(2, 1024), min_size=1, max_size=5),
    st.integers(100, 300),
    st.sampled_from([0.0, 0.5, 0.9, 0.999, 1.0]),
)
def test_any_quantizer_and_size_reconciles(rows, levels, width, correlation):
    rng = np.random.default_rng(rows)
    values = rng.normal(size=(rows, len(levels)))
    assert reconcile(values, observe(rng, values, correlation), Quantizer(tuple(levels), width))[0]


@pytest.mark.long_except("narrow", "certain")
@pytest.mark.statistical
@pytest.mark.parametrize("fault", ["narrow", "wide", "outliers", "unrelated", "certain", "absurd"])
def test_a_wrong_belief_costs_bits_and_not_the_block(fault):
    rng, values, belief, quantizer = block(1, 100)
    mean, sigma = belief.mean, belief.sigma
    wrong = {
        "narrow": Belief(mean, sigma / 2),
        "wide": Belief(mean, sigma * 2),
        "outliers": Belief(mean + 20 * sigma * (rng.random(mean.shape) < 0.01), sigma),
        "unrelated": Belief(mean[::-1], sigma),
        "certain": Belief(mean, sigma * 0),
        "absurd": Belief(mean * 1e200, sigma * 1e-200, mean * 1e200, 0.3),
    }[fault]
    agreed, exchanges = reconcile(values, wrong, quantizer)
    assert agreed and len(exchanges) <= 60
    right = disclosed(reconcile(values, belief, quantizer)[1])
    limit = 1.45 * right if fault in ("narrow", "wide", "outliers") else 1.7 * 100 * quantizer.depths.sum()
    assert right < disclosed(exchanges) < limit


@pytest.mark.statistical
def test_drift_is_paid_for_once_a_row():
    rng, values, belief, quantizer = block(2, 200)
    drift = belief.sigma * rng.normal(size=values.shape)
    mean = belief.mean - rng.normal(size=(200, 1)) * drift
    agreed, exchanges = reconcile(values, Belief(mean, belief.sigma, drift), quantizer)
    still = disclosed(reconcile(values, belief, quantizer)[1])
    # Theory: ½·log2(1 + 32) = 2.5 bits a row. Taking drift for noise would cost 14.
    assert agreed and 1.5 < (disclosed(exchanges) - still) / 200 < 5


@pytest.mark.statistical
def test_knowing_the_tail_saves_bits():
    rng, values, belief, quantizer = block(3, 300)
    values = belief.mean + (values - belief.mean) * np.where(rng.random(values.shape) < 0.1, 3, 1)
    runs = [reconcile(values, Belief(belief.mean, belief.sigma, tail=tail), quantizer) for tail in (0.1, 0)]
    assert runs[0][0] and runs[1][0] and disclosed(runs[0][1]) < disclosed(runs[1][1])


@pytest.mark.parametrize("planes", [0, 1, 2, 4])
def test_soft_input_matches_a_sum_over_all_cells_and_phases(planes):
    rng = np.random.default_rng(planes)
    quantizer = Quantizer((23, 4, 40), 130)
    mean, drift = rng.normal(size=(6, 3)) / 10 + 1, rng.normal(size=(6, 3)) / 10
    symbols = quantizer.quantize(mean + 0.3 * rng.normal(size=mean.shape))
    posterior = Posterior.start(Belief(mean, np.full(mean.shape, 0.3), drift, 0.1), quantizer)
    for plane in range(planes):
        posterior = posterior.given((symbols[:, quantizer.depths > plane] >> plane & 1).ravel())

    phases = np.linspace(-5, 5, 101)
    masses = np.zeros((6, 3, 2, 101))
    for row, mode in np.ndindex(6, 3):
        edges = (quantizer.thresholds(mode)[:, None] - mean[row, mode] - phases * drift[row, mode]) / 0.3
        for cell, mass in enumerate(np.diff(0.9 * ndtr(edges) + 0.1 * ndtr(edges / 3), axis=0)):
            if (cell - symbols[row, mode]) % 2**planes == 0:
                masses[row, mode, cell >> planes & 1] += mass
    sums = masses.sum(axis=2, keepdims=True)
    joint = (masses / sums * sums.prod(axis=1, keepdims=True)) @ np.exp(-0.5 * phases**2)
    ones = (joint[..., 1] / joint.sum(axis=2))[:, quantizer.depths > planes]
    np.testing.assert_allclose(1 / (1 + posterior.next_plane().ratios), ones.ravel(), atol=0.01)


@pytest.mark.parametrize("bits", [40, 64, 130])
def test_search_finds_two_errors_beyond_its_basis(bits):
    symbols = np.tile(np.arange(4), (200, 1))
    wrong = np.geomspace(0.4, 0.001, 200)
    chances = np.column_stack([1 - wrong, wrong, np.zeros((200, 2))])
    truth = np.isin(np.arange(200), [0, 3, 7, 20, 150, 190]).astype(np.int64)
    found, cost_bits = OrderedStatistics(symbols, chances).find(digest(CHECK_STREAM, truth, bits))
    assert cost_bits <= -np.log2(chances[np.arange(200), truth]).sum() + 1e-6
    assert np.array_equal(digest(CHECK_STREAM, found, bits), digest(CHECK_STREAM, truth, bits))
    assert bits < 130 or np.array_equal(found, truth)


@pytest.mark.long_except("0.5-0-0")
@pytest.mark.statistical
@pytest.mark.parametrize(
    ("correlation", "least", "most"), [(CORRELATION**0.5, 20, 20), (CORRELATION, 5, 19), (0.5, 0, 0)]
)
def test_eve_recovers_blocks_only_when_she_hears_as_well_as_bob(correlation, least, most):
    recovered = 0
    for seed in range(20):
        rng, values, belief, quantizer = block(seed, 30)
        guess = overhear(
            observe(rng, values, correlation), quantizer, reconcile(values, belief, quantizer)[1]
        )
        quantizer.check(guess)
        recovered += np.array_equal(guess, quantizer.quantize(values))
    assert least <= recovered <= most


def test_eve_with_bobs_belief_or_with_no_exchanges():
    _, values, belief, quantizer = block(4, 100)
    symbols = quantizer.quantize(values)
    assert np.array_equal(overhear(belief, quantizer, reconcile(values, belief, quantizer)[1]), symbols)
    assert np.abs(overhear(belief, quantizer, []) - symbols).mean() < 5


@pytest.mark.long_except("0")
@pytest.mark.parametrize("seed", range(5))
def test_garbage_answers_end_in_range(seed):
    rng, _, belief, quantizer = block(seed, 30)
    receiver, cursor = AdaptiveReceiver(belief, quantizer), Cursor(quantizer, 30)
    while (request := receiver.request()) is not None:
        receiver.feed(rng.integers(0, 2, sum(part.size for part in cursor.advance(request)), dtype=np.uint8))
    assert receiver.symbols is None or (receiver.symbols < quantizer.levels).all()


def test_a_bad_answer_is_refused_and_changes_nothing():
    _, values, belief, quantizer = block(5, 30)
    receiver = AdaptiveReceiver(belief, quantizer)
    with pytest.raises(PeerError):
        receiver.feed(bits_of("1"))
    exchanges = reconcile(values, belief, quantizer)[1]
    for request, answer in exchanges:
        for bad in (answer[1:], answer + 2):
            assert np.array_equal(receiver.request(), request)
            with pytest.raises(PeerError):
                receiver.feed(bad)
        receiver.feed(answer)
    assert receiver.request() is None and np.array_equal(receiver.symbols, quantizer.quantize(values))


def example_sender():
    return AdaptiveSender(np.arange(40).reshape(40, 1) * 7 % 12, Quantizer((12,), 100))


EXAMPLE = [
    ("1001001010", "01010101010101010101010101010101010101011001100000110001010110000110"),
    ("01", "010"),
    ("111", "001100101100111100110"),
    ("110011", "001010011010"),
]


def test_the_documented_exchange():
    sender = example_sender()
    assert [
        (request, "".join(map(str, sender.answer(bits_of(request))))) for request, _ in EXAMPLE
    ] == EXAMPLE


@pytest.mark.long_except("0")
@pytest.mark.parametrize("done", range(4))
def test_the_requests_that_alice_accepts_are_prefix_free(done):
    accepted = []
    for text in ("".join(t) for size in range(12) for t in itertools.product("01", repeat=size)):
        cursor = Cursor(Quantizer((12,), 100), 40)
        for request, _ in EXAMPLE[:done]:
            cursor.advance(bits_of(request))
        with contextlib.suppress(PeerError):
            assert sum(part.size for part in cursor.advance(bits_of(text))) > 0
            accepted.append(text)
    accepted.sort()
    assert accepted and not any(b.startswith(a) for a, b in itertools.pairwise(accepted))


@pytest.mark.parametrize(
    "requests",
    [
        [""],
        ["01"],
        ["111"],
        ["1102"],
        ["0" * 10_000],
        ["10100000"],
        ["10111111"],
        ["1000110"],
        ["1000101"] * 2,
        ["1101"] * 49,
    ],
)
def test_alice_refuses_malformed_and_excessive_requests(requests):
    sender = example_sender()
    for request in requests[:-1]:
        sender.answer(bits_of(request))
    with pytest.raises(PeerError):
        sender.answer(bits_of(requests[-1]))


def test_alice_answers_sixty_requests_at_most():
    sender = AdaptiveSender(np.zeros((3000, 1), dtype=np.int64), Quantizer((2,), 100))
    for request in ["10100001010"] + ["01"] * 59:
        sender.answer(bits_of(request))
    with pytest.raises(PeerError, match="at most 60"):
        sender.answer(bits_of("01"))


def test_beliefs_are_checked_and_never_printed():
    ones = np.full((2, 3), 0.123)
    assert "123" not in repr(Belief(ones, ones, ones))
    for args in (
        (ones, ones[:1]),
        (ones * np.nan, ones),
        (ones, -ones),
        (ones, ones, None, 0.5),
        (ones[:0],) * 2,
    ):
        with pytest.raises(ValueError):
            Belief(*args)
