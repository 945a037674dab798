import numpy as np
import pytest

from proto.belief.estimator import Estimator
from proto.belief.older.filters import RowFilter
from proto.features.model import Model, features_of
from proto.features.normalization import Normalization, equalized, equalizer
from proto.keying.calibration import calibrate
from proto.keying.stillness import is_still
from proto.regression import FORCED, Design, select
from proto.settings import Settings
from tests import channels, walks
from tests.channels import TONES


@pytest.mark.parametrize(("stride", "lags"), [(1, 0), (1, 3), (4, 0), (3, 2)])
def test_the_extractor_against_a_naive_twin(stride, lags):
    rng = np.random.default_rng(0)
    rows, mean, basis, filters = (rng.standard_normal(s) for s in [(96, 5), 5, (5, 2), (lags + 1, 2, 2)])
    model = Model(
        Normalization("plain", np.arange(5), np.zeros(5)),
        mean,
        basis,
        stride,
        *np.zeros((3, 2)),
        0,
        filters=filters,
    )
    averages = ((rows - mean) @ basis).reshape(-1, stride, 2).mean(axis=1)
    expected = [
        sum(averages[t - lag] @ filters[lag] for lag in range(lags + 1)) for t in range(lags, len(averages))
    ]
    extractor = RowFilter(model)
    pushed = [extractor.push(part).values for part in np.split(rows, [stride, 24, 60])]
    assert np.concatenate(pushed) == pytest.approx(np.array(expected))


@pytest.mark.parametrize("name", ["phase-gain-slope", "power"])
def test_a_form_removes_what_a_radio_adds(name):
    rows = channels.fading(np.random.default_rng(1), 20).alice
    form = Normalization(name, TONES, rows[0] / np.linalg.norm(rows[0]))
    assert form.vectors(rows * 7 * np.exp(2j + 0.3j * TONES)) == pytest.approx(form.vectors(rows))


@pytest.mark.statistical
@pytest.mark.parametrize(
    ("channel", "form"),
    [
        (channels.fading, "coherent"),
        (channels.line_of_sight_with_phases, "phase"),
        (channels.cheap_radios, "phase-gain-slope"),
    ],
)
def test_calibration_removes_what_the_radios_add_and_no_more(channel, form):
    case = channel(np.random.default_rng(2), 192)
    assert calibrate([(case.alice, case.bob)], TONES, Settings()).model.normalization.name == form


@pytest.mark.statistical
def test_calibration_falls_back_to_amplitudes_when_phases_are_noise():
    rng = np.random.default_rng(3)
    case = channels.fading(rng, 192)
    scrambled = case.bob * np.exp(2j * np.pi * rng.random(case.bob.shape))
    assert calibrate([(case.alice, scrambled)], TONES, Settings()).model.normalization.name == "power"


@pytest.mark.statistical
def test_a_learnt_model_has_the_channels_capacity_and_whitens_new_soundings():
    case = channels.fading(np.random.default_rng(4), 12_000, channels.paths(100))
    model = calibrate([(case.alice[:3072], case.bob[:3072])], TONES, Settings()).model
    assert -0.5 * np.log2(1 - model.correlation**2).sum() == pytest.approx(case.bound_bits / 12_000, rel=0.03)
    assert np.cov(features_of(model, case.alice[3072:]).values.T) == pytest.approx(
        np.eye(model.modes), abs=0.16
    )


@pytest.mark.statistical
def test_forward_selection_finds_the_true_regressors_and_least_squares_values():
    rng = np.random.default_rng(5)
    design = Design(rng.standard_normal((400, 4)), rng.standard_normal((400, 2, 3)))
    truth = np.array([[2, 0, 0, 0, 0, -1, 0], [0, 0, 0.5, 0, 0, 0, 0]])
    target = design.predict(truth) + 0.1 * rng.standard_normal((400, 2))
    thresholds = np.full((2, 7), 20.0)
    thresholds[1, 6] = FORCED
    coefficients, variance = select(design.moments(target), 400, thresholds)
    assert [list(np.flatnonzero(row)) for row in coefficients] == [[0, 5], [2, 6]]
    columns = np.column_stack([design.shared[:, 0], design.own[:, 0, 1]])
    fitted, squares, *_ = np.linalg.lstsq(columns, target[:, 0])
    assert (*coefficients[0, [0, 5]], variance[0]) == pytest.approx((*fitted, squares[0] / 398))


@pytest.mark.long_except("phases")
@pytest.mark.statistical
@pytest.mark.parametrize(
    "seen",
    [lambda rng, case: case, channels.with_own_phases, walks.with_cheap_radios],
    ids=["coherent", "phases", "timing"],
)
def test_bob_is_as_sure_as_he_should_be(seen):
    rng = np.random.default_rng(6)
    case = seen(rng, channels.fading(rng, 700))
    stretches = [(case.alice[:300], case.bob[:300])]
    model = calibrate(stretches, TONES, Settings(features="complex")).model
    estimator = Estimator(model, stretches)
    belief = estimator.believe(features_of(model, case.bob[300:] * estimator.gains), np.ones(400, dtype=bool))
    errors = (features_of(model, case.alice[300:]).values - belief.mean)[None]
    if belief.drift is not None:
        turn = np.linspace(-3.5, 3.5, 141)[:, None, None]
        errors = errors - turn * belief.drift - turn**2 * belief.bend
    # With timing errors he is less sure than he could be: the ratio is about 0.83, with a deviation of 0.14.
    least = 0.35 if seen is walks.with_cheap_radios else 0.7
    assert least < np.median(np.mean((errors / belief.sigma) ** 2, axis=2).min(axis=0)) < 1.3


@pytest.mark.statistical
def test_a_gain_between_the_radios_is_added_to_decibels():
    rng = np.random.default_rng(7)
    alice = 20 * np.log10(np.abs(channels.fading(rng, 100).alice)) - 70
    form, bob = Normalization("decibels", TONES, np.zeros(52)), alice + rng.normal(0, 2, 52)
    before, after = (
        np.std(form.vectors(rows) - form.vectors(alice))
        for rows in (bob, equalized(form, bob, equalizer(form, alice, bob)))
    )
    assert after < 0.1 * before


@pytest.mark.statistical
@pytest.mark.parametrize("kind", ["channels", "common fade", "unsigned", "line of sight"])
def test_soundings_that_vary_are_not_called_still(kind):
    rng = np.random.default_rng(8)
    rows = {
        "channels": np.round(rng.normal(-60, 5, (500, 8))),
        "common fade": np.round(rng.normal(-60, 6, (500, 1)) + rng.normal(0, 0.3, (500, 8))),
        "unsigned": np.round(rng.normal(190, 5, (500, 1))),
        "line of sight": np.abs(channels.line_of_sight(rng, 500).alice),
    }[kind]
    assert not is_still(rows, np.arange(rows.shape[1]))
    assert is_still(channels.still(rng, 500).alice, TONES)
