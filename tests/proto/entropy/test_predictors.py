"""Each predictor against an entropy that is known. Without it, the others together credit clearly more."""

import numpy as np
import pytest
from scipy.signal import lfilter
from scipy.special import entr, ndtr
from scipy.stats import chi2

from proto.entropy import predictors
from proto.entropy.code_length import cell_probability, exponential_mean
from proto.entropy.knowledge import EveKnowledge, Prediction, SideInformation
from proto.entropy.least_squares import explained_nats, fit_each, fit_in_turn
from proto.entropy.neighbours import NEIGHBOURS, STAGES, neighbour_estimates

pytestmark = pytest.mark.statistical

CELL = 0.01
GAUSSIAN_BITS = np.log2(np.sqrt(2 * np.pi * np.e) / CELL)


def knowledge_of(values, block=600, quadrature=None, times=None, **more):
    rows = len(values)
    keyed, low = np.arange(rows - block, rows), np.floor(values[-block:] / CELL) * CELL
    times = np.arange(rows, dtype=float) if times is None else times
    centre, lengths = np.zeros(values.shape[1]), np.ones(rows, dtype=int)
    return EveKnowledge(
        SideInformation(values, quadrature), keyed, low, low + CELL, centre, times, lengths, **more
    )


def saved(given, without=None):
    """Bits a value that the shortest code saves over N(0, 1)."""
    codes = [each(given) for each in predictors.PREDICTORS if each is not without]
    return GAUSSIAN_BITS - min(code.bits for code in codes if code) / given.cell_low.size


def innovations(rng, rows, modes, block=600):
    """Gaussian draws with a mean square of exactly 1 in the block, so that its true code length is its entropy."""
    noise = rng.standard_normal((rows, modes))
    noise[-block:] /= np.sqrt(np.mean(noise[-block:] ** 2))
    return noise


def autoregressive(noise, memory, lag=1):
    return lfilter([np.sqrt(1 - memory**2)], np.r_[1, np.zeros(lag - 1), -memory], noise, axis=0)


def own_past(rng):
    return knowledge_of(autoregressive(innovations(rng, 3000, 1, 3000), 0.8, lag=12), 3000), -np.log2(0.6)


def other_modes_long_ago(rng):
    values = innovations(rng, 1500, 6)
    for row in range(12, 1500):
        values[row] = 0.6 * np.roll(values[row - 12], 1) + 0.8 * values[row]
    return knowledge_of(values), -np.log2(0.8)


def just_changed(rng):
    values, spreads = innovations(rng, 1500, 16, 200), np.geomspace(0.3, 1.7, 16)
    values[-200:] = (values[-200:] * spreads) @ np.linalg.qr(rng.standard_normal((16, 16)))[0]
    return knowledge_of(values, 200, keeps_gain=False), -np.log2(spreads).mean()


def memory_behind_phases(rng):
    modes = autoregressive(rng.standard_normal((900, 16)) + 1j * rng.standard_normal((900, 16)), 0.95)
    modes *= np.exp(2j * np.pi * rng.random((900, 1)))
    values, quadrature = np.hstack([modes.real, modes.imag]), np.hstack([-modes.imag, modes.real])
    return knowledge_of(values, quadrature=quadrature), -np.log2(1 - 0.95**2) / 2


def curve(rng):
    first = rng.standard_normal((1200, 1))
    rest = np.sqrt(2) * np.cos(first * np.arange(5, 10)) + 0.1 * innovations(rng, 1200, 5)
    return knowledge_of(np.hstack([first, rest])), 5 / 6 * np.log2(10)


def mix_known(rng):
    """Another part all but gives the sum of eight modes, which have side information that tells nothing."""
    values, useless = innovations(rng, 900, 8), innovations(rng, 900, 8)
    others = values.sum(axis=1, keepdims=True) / np.sqrt(8) + 0.01 * rng.standard_normal((900, 1))
    return knowledge_of(
        values, extra_regressors=others, side_information=(SideInformation(useless),)
    ), -np.log2(0.01) / 8


def five_values(rng):
    """Each is mostly followed by the next of a cycle, which no straight line describes."""
    odds = [0.05, 0.8, 0.05, 0.05, 0.05]
    moves = rng.permutation(np.repeat(np.arange(5), np.rint(6000 * np.array(odds)).astype(int)))
    values = np.array([-1.405, 0.705, -0.695, 1.405, 0.005])[np.cumsum(moves) % 5, None]
    return knowledge_of(values, 6000), GAUSSIAN_BITS - entr(odds).sum() / np.log(2)


@pytest.mark.parametrize(
    ("predictor", "process", "within"),
    [
        (predictors.linear, own_past, 0.04),
        (predictors.cross_channel, mix_known, 0.06),
        (predictors.vector_autoregression, other_modes_long_ago, 0.04),
        (predictors.block_regression, just_changed, 0.04),
        (predictors.row_subspace, memory_behind_phases, 0.08),
        # Guessing from noisy neighbours costs about half a bit in each mode.
        (predictors.nearest_neighbours, curve, 0.65),
        (predictors.kernel_density, five_values, 0.1),
    ],
    ids=lambda each: getattr(each, "__name__", ""),
)
def test_each_finds_its_process_and_no_other_does(predictor, process, within):
    given, lacking = process(np.random.default_rng(0))
    assert saved(given) == pytest.approx(lacking, abs=within)
    assert saved(given, without=predictor) < lacking - 2 * within


def test_every_predictor_has_such_a_test():
    assert len(predictors.PREDICTORS) == len(
        test_each_finds_its_process_and_no_other_does.pytestmark[0].args[1]
    )


@pytest.mark.parametrize(
    ("rows", "block", "modes"), [(80, 30, 32), (900, 30, 32), (900, 600, 32), (900, 700, 1)]
)
def test_fitting_independent_values_costs_key_but_little(rows, block, modes):
    rng, losses = np.random.default_rng(rows), []
    for _ in range(6):
        given = knowledge_of(rng.standard_normal((rows, modes)), block)
        true_bits = -np.log2(cell_probability(given.cell_low, given.cell_high)).sum()
        losses.append(
            true_bits - min(code.renyi_bits(2) for each in predictors.PREDICTORS if (code := each(given)))
        )
    assert min(losses) > -8
    assert np.mean(losses) > 0
    assert np.median(losses) < 60 + 0.01 * block * modes  # a false alarm costs one block much more


def test_the_optimism_added_back_is_the_renyi_mean_of_a_chi_square():
    optimism = chi2(40).ppf((np.arange(200_000) + 0.5) / 200_000) / 2
    added_back = -np.log2(np.mean(np.exp(-0.3 * optimism))) / 0.3
    fitted_bits = 1000 - optimism.mean() / np.log(2)
    assert Prediction(1000, 40, np.ones(1)).renyi_bits(1.3) == pytest.approx(
        fitted_bits + added_back, abs=0.01
    )


def test_a_gain_in_each_row_is_known_to_eve():
    rng = np.random.default_rng(1)
    gains = np.exp(rng.normal(0, 0.5, (900, 1)))
    values = innovations(rng, 900, 16) * gains
    assert saved(knowledge_of(values)) == pytest.approx(-np.log2(gains[-600:]).mean(), abs=0.04)
    assert saved(knowledge_of(values, keeps_gain=False)) < saved(knowledge_of(values)) - 0.05


def test_bursts_and_heavy_tails():
    rng = np.random.default_rng(2)
    scale = np.repeat([0.1, 1.4], 100)[np.arange(3000) % 200, None]
    assert saved(knowledge_of(rng.standard_normal((3000, 1)) * scale, 3000)) > 0.75 * -np.log2(scale).mean()
    laplace = rng.laplace(0, 1, (900, 4))
    laplace *= np.sqrt(0.5) / np.abs(laplace[-600:]).mean()  # the true code length is then the entropy
    assert saved(knowledge_of(laplace)) == pytest.approx(np.log2(np.pi / np.e) / 2, abs=0.04)


def test_readings_that_a_radio_favours(monkeypatch):
    rng = np.random.default_rng(6)
    level = autoregressive(rng.standard_normal(3000), 0.9) * 0.1
    given = knowledge_of((np.round(level / 2 / CELL) * 2 + 0.5)[:, None] * CELL, 3000)
    favoured = saved(given, without=predictors.kernel_density)
    monkeypatch.setattr("proto.entropy.code_length._MAX_READINGS", 0)
    assert favoured - saved(given, without=predictors.kernel_density) == pytest.approx(1, abs=0.05)


def test_the_times_are_known_to_eve():
    rng = np.random.default_rng(3)
    gaps = rng.choice([1.0, 30.0], 2000)
    memory, values = 0.97**gaps, innovations(rng, 2000, 4)
    for row in range(1, 2000):
        values[row] = memory[row] * values[row - 1] + np.sqrt(1 - memory[row] ** 2) * values[row]
    lacking = -np.log2(1 - memory[-600:] ** 2).mean() / 2
    assert saved(knowledge_of(values, times=np.cumsum(gaps), keeps_gain=False)) == pytest.approx(
        lacking, abs=0.06
    )
    assert saved(knowledge_of(values, keeps_gain=False)) < lacking - 0.15


def test_the_fits_against_naive_twins():
    rng = np.random.default_rng(4)
    columns, target = rng.standard_normal((50, 3)), rng.standard_normal((50, 2))
    design = np.column_stack([columns, target[:, 0]])
    hat = design @ np.linalg.pinv(design)
    expected = target[:, 1] - hat @ target[:, 1], np.diag(hat)
    assert np.array(fit_in_turn(columns, target))[:, :, 1] == pytest.approx(np.array(expected), abs=1e-5)
    assert np.array(fit_each(design.T[None], target.T[1:]))[:, 0] == pytest.approx(
        np.array(expected), abs=1e-5
    )
    columns = rng.standard_normal((20_000, 2))
    noisy = columns[:, 1:] + rng.standard_normal((20_000, 1)) / 2
    assert explained_nats(columns, noisy, 1) == pytest.approx(np.log(5) / 2, abs=0.02)


def test_the_exponential_mean_against_scipy():
    values = np.random.default_rng(5).standard_normal((50, 3))
    expected = lfilter([0, 0.25], [1, -0.75], values - values[0], axis=0) + values[0]
    assert exponential_mean(values, 4) == pytest.approx(expected)


def test_the_neighbour_search_against_a_naive_twin():
    values = np.random.default_rng(4).standard_normal((60, 7))
    estimates = neighbour_estimates(values, 40)
    for row in range(40, 60):
        for mode in range(1, 7):
            known = max(stage for stage in STAGES if stage <= mode)
            order = np.argsort(((values[:row, :known] - values[row, :known]) ** 2).sum(axis=1))[:NEIGHBOURS]
            assert estimates[row - 40, mode] == pytest.approx(
                [values[order[0], mode], values[order, mode].mean()]
            )


def test_the_table_of_cell_probabilities_against_scipy():
    low = np.random.default_rng(5).uniform(-7, 7, 5000)
    high = low + np.geomspace(0.02, 10, 5000)
    exact = np.where(low > 0, ndtr(-low) - ndtr(-high), ndtr(high) - ndtr(low)) + 1e-9
    assert cell_probability(low, high) == pytest.approx(exact, rel=1e-3, abs=0)
    assert cell_probability(np.array([-np.inf, 0]), np.array([0, np.inf])) == pytest.approx(0.5)
