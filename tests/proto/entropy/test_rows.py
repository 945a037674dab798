"""Rows by movement, their names, and the segments and spread that the notes give."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from proto.errors import PeerError
from proto.features.movement import MovementMetric, row_lengths
from proto.features.normalization import Normalization
from proto.offer.notes import name_rows, read_rows
from proto.offer.spread import measure_spread, moving_segments
from proto.reconcile.quantizer import Quantizer
from tests import channels, walks


def ruled(case, name):
    form = Normalization(name, channels.TONES, np.ones(52) / np.sqrt(52))
    ruler = MovementMetric.learn(form, [(case.alice[:200], case.bob[:200])])
    return ruler, ruler.points(case.alice)


@pytest.mark.parametrize("name", ["coherent", "phase", "power"])
def test_a_row_is_about_half_a_wavelength_at_any_speed(name):
    places = np.cumsum(np.repeat([0.15, 0.03, 0, 0.25], 150))
    ruler, points = ruled(walks.along(np.random.default_rng(0), places), name)
    steps = ruler.steps(points, np.arange(600.0))
    assert ruler.is_smooth(points)
    assert np.add.reduceat(steps, [0, 150, 300, 450]) == pytest.approx(
        np.array([22.5, 4.5, 0, 37.5]) / 0.54, rel=0.25, abs=2
    )


@pytest.mark.parametrize("memory", [0, 0.7, 0.99])
def test_a_markov_channel_is_not_smooth(memory):
    ruler, points = ruled(channels.correlated_in_time(np.random.default_rng(1), 600, memory), "coherent")
    assert not ruler.is_smooth(points)


@given(st.lists(st.floats(0, 1), max_size=80), st.integers(1, 8))
def test_named_rows_are_read_back_and_take_every_sounding(steps, held):
    lengths = row_lengths(np.array(steps), held)
    read, rest = read_rows(np.append(name_rows(lengths, held), [1, 0]), len(steps) + 1)
    assert (read.tolist(), rest.tolist()) == (lengths.tolist(), [1, 0])
    assert lengths.sum() == len(steps) + 1
    assert lengths.min() > 0


@given(st.lists(st.integers(0, 1), max_size=120), st.integers(1, 3000))
def test_any_names_give_rows_that_fit_or_are_refused(bits, soundings):
    try:
        lengths, _ = read_rows(np.array([1, *bits], dtype=np.uint8), soundings)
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


def test_the_example_in_the_protocol():
    bits = np.array([int(bit) for bit in "1 1 110 100001 1 1 010".replace(" ", "")], dtype=np.uint8)
    lengths, rest = read_rows(bits, 7)
    assert (lengths.tolist(), len(rest)) == ([3, 4], 0)
