"""The spacing of rows, the code of their lengths, and the segments and spread that the notes give."""

from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from proto.entropy.correlation import CorrelationMeter
from proto.entropy.spacing import choose_spacing
from proto.errors import PeerError
from proto.features.marks import find_marks, find_pauses
from proto.features.model import row_starts
from proto.features.normalization import Normalization
from proto.offer.row_lengths import read_lengths, write_lengths
from proto.offer.spread import measure_spread, moving_segments
from proto.reconcile.quantizer import Quantizer
from proto.settings import Settings
from tests import channels, walks
from tests.small_blocks import model_of


def rows_of(case, name="coherent", times=None, entropy="worst-case"):
    """The first sounding of each row, or None if the model's stride is kept."""
    count = len(case.alice)
    normalization = Normalization(name, channels.TONES, np.ones(52) / np.sqrt(52))
    meter = CorrelationMeter.learn(normalization, [(case.alice[:200], case.bob[:200])])
    times = np.arange(float(count)) if times is None else times
    spacing = choose_spacing(meter, case.alice, times, Settings(entropy=entropy))
    return spacing and row_starts(spacing.lengths(0, count), count)


@pytest.mark.statistical
@pytest.mark.parametrize("entropy", ["worst-case", "estimate"])
@pytest.mark.parametrize("name", ["coherent", "phase", "power"])
def test_a_row_is_about_half_a_wavelength_at_any_speed(name, entropy):
    places = np.cumsum(np.repeat([0.1, 0.04, 0, 0.16], 200))
    starts = rows_of(walks.along(np.random.default_rng(0), places), name, entropy=entropy)
    rows = np.histogram(starts, [0, 200, 400, 600, 800])[0]
    assert rows == pytest.approx(np.array([20, 8, 0, 32]) / 0.47, rel=0.4, abs=3)


@pytest.mark.statistical
def test_a_steady_walk_does_not_alternate_between_lengths():
    lengths = np.diff(rows_of(walks.along(np.random.default_rng(1), 0.08 * np.arange(900))))
    assert np.count_nonzero(np.diff(lengths)) < len(lengths) / 10


@pytest.mark.statistical
def test_a_bunch_of_packets_is_one_row():
    times = np.arange(900) // 6 + 0.01 * (np.arange(900) % 6)
    starts = rows_of(walks.along(np.random.default_rng(2), 0.6 * times), times=times)
    assert np.mean(starts % 6 == 0) > 0.95
    assert len(starts) > 135


@pytest.mark.statistical
def test_independent_soundings_are_a_row_each_at_any_times():
    rng = np.random.default_rng(3)
    starts = rows_of(channels.fading(rng, 600), times=np.cumsum(rng.exponential(1, 600)))
    assert len(starts) > 590


@pytest.mark.statistical
@pytest.mark.parametrize("memory", [0, 0.7, 0.99])
def test_the_estimate_leaves_a_markov_channel_to_the_predictors(memory):
    case = channels.correlated_in_time(np.random.default_rng(1), 900, memory)
    assert rows_of(case, entropy="estimate") is None


def test_the_marks_against_a_naive_twin():
    points = np.cumsum(np.random.default_rng(4).standard_normal((200, 3)), axis=0)
    marks = [0]
    for index, point in enumerate(points):
        if np.sum((point - points[marks[-1]]) ** 2) > 20:
            marks.append(index)
    found, distances = find_marks(points, 20)
    assert found.tolist() == marks
    assert distances[1:] == pytest.approx(np.sum(np.diff(points[marks], axis=0) ** 2, axis=1))


def test_a_pause_is_told_without_looking_ahead():
    shapes = np.random.default_rng(5).standard_normal((400, 30))
    shapes[200:300] = shapes[200]
    assert np.flatnonzero(find_pauses(shapes, 100)).tolist() == list(range(232, 300))
    assert np.flatnonzero(find_pauses(shapes[:250], 100)).tolist() == list(range(232, 250))
    assert np.flatnonzero(find_pauses(shapes, 100, whole=True)).tolist() == list(range(201, 300))


def test_a_long_row_averages_only_its_middle_soundings():
    model = replace(model_of(), max_averaged=3)
    assert model.average(np.arange(20.0) ** 2, np.array([2, 9, 8])) == pytest.approx(
        [np.mean(np.square(each)) for each in ([1, 2], [6, 7, 8], [15, 16, 17])]
    )


@pytest.mark.parametrize("version", [3, 4])
@given(st.lists(st.tuples(st.integers(1, 40), st.integers(1, 9)), min_size=1, max_size=12))
def test_the_rows_lengths_are_read_back(version, runs):
    lengths, model = np.repeat(*np.transpose(runs)), model_of()
    bits = np.append(write_lengths(lengths, model, version), [1, 0])
    read, rest = read_lengths(bits, lengths.sum(), model, version)
    assert (read.tolist(), rest.tolist()) == (lengths.tolist(), [1, 0])


@pytest.mark.parametrize("version", [3, 4])
@given(st.lists(st.integers(0, 1), max_size=120), st.integers(1, 3000))
def test_any_bits_give_rows_that_fit_or_are_refused(version, bits, soundings):
    try:
        lengths, _ = read_lengths(np.array([1, *bits], dtype=np.uint8), soundings, model_of(), version)
    except PeerError:
        return
    assert lengths.sum() == soundings
    assert lengths.min() > 0


def test_even_cells_hold_one_whole_number_each():
    quantizer, values = Quantizer((8,), 100, even=True), np.array([[-9.0], [-3.4], [0.2], [2.6], [50]])
    symbols = quantizer.quantize(values)
    assert symbols[:, 0].tolist() == [0, 1, 4, 7, 7]
    assert quantizer.centroids(symbols)[:, 0].tolist() == [-4, -3, 0, 3, 3]


@pytest.mark.statistical
def test_the_spread_covers_the_values_and_still_stretches_are_skipped():
    noise, correlation = np.random.default_rng(0).standard_normal((1500, 8)), np.full(8, 0.99)
    for factor in (0.3, 1, 5):
        variance = measure_spread(noise * factor, correlation).variance(correlation)
        assert np.all((factor**2 * 0.97 < variance) & (variance < factor**2 * 1.25))
    assert moving_segments(noise, correlation, 0.2).all()
    noise[400:800] = 0.1 * noise[400:800] + 1
    keyed = np.repeat(moving_segments(noise, correlation, 0.2), 4)
    assert keyed[:400].all()
    assert keyed[800:].all()
    assert keyed[410:790].mean() < 0.2


@pytest.mark.parametrize(
    ("version", "text", "soundings", "expected"),
    [(3, "1 1 110 100001 1 1 010", 7, [3, 4]), (4, "1 010 1 00110 010 010 1", 11, [3, 3, 5])],
)
def test_the_examples_in_the_protocol(version, text, soundings, expected):
    bits = np.array([int(bit) for bit in text.replace(" ", "")], dtype=np.uint8)
    lengths, rest = read_lengths(bits, soundings, model_of(), version)
    assert (lengths.tolist(), len(rest)) == (expected, 0)
