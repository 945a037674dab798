"""No baseline keeps more than the channel holds, whatever its parameters."""

import math

import numpy as np
import pytest

from alice_bob.compare import baselines, ceiling, structure
from alice_bob.compare import quantizers as q
from alice_bob.compare.tuning import tuned
from sim_radio import Channel, capacity_bits, simulate
from tests import channels
from tests.alice_bob.compare.pairs import gaussian_pair, run, sides_of

pytestmark = pytest.mark.slow

COUNT = 600


def simulated(**flags):
    def make(rng, count):
        channel = Channel(**flags)
        heard = simulate(channel, count, seed=1)
        eve = heard.eve if channel.eve_correlation else None
        return channels.Case(heard.alice, heard.bob, count * capacity_bits(channel), eve=eve)

    make.__name__ = ",".join(f"{name}={value}" for name, value in flags.items())
    return make


def with_timing_errors(doppler_hz, snr_db):
    return simulated(doppler_hz=doppler_hz, snr_db=snr_db, timing_offset_s=20e-9, phase_offset="per-sounding")


def eve_knows_the_size(rng, count):
    level, *noise = rng.standard_normal((3, 10 * count))
    return channels.Case(level + 0.02 * noise[0], level + 0.02 * noise[1], len(level), eve=np.abs(level))


def made(channel):
    return channel(np.random.default_rng(1), COUNT)


@pytest.mark.statistical
def test_the_ceiling_of_gaussians_is_their_mutual_information():
    alice, bob = gaussian_pair(0.9, 4000, 2)
    found = ceiling.linear_bits(ceiling.modes_of([alice, bob]))
    assert found == pytest.approx(-math.log2(0.19), rel=0.04)
    case = channels.correlated_in_time(np.random.default_rng(1), 2000, memory=0.9)
    parts = [np.hstack([side.real, side.imag]) for side in (case.alice, case.bob)]
    assert ceiling.linear_bits(ceiling.modes_of(parts)) == pytest.approx(case.bound_bits / 2000, rel=0.04)


# The least share of the bound that the ceiling must allow, with features "auto" and "complex": about 0.7 of the lowest
# over six seeds. Complex values hold nothing where each radio has its own phase.
FLOORS = {
    channels.correlated_in_time: (0.15, 0.25),
    channels.doppler_hidden_by_phases: (0.3, 0),
    channels.line_of_sight: (0.25, 0.45),
    channels.line_of_sight_with_phases: (0.25, 0),
    channels.short_delay_spread: (0.2, 0.55),
    channels.two_paths_amplitudes: (0.35, 0.35),
    channels.two_paths_decibels: (0.35, 0.35),
    channels.cheap_radios: (0.25, 0),
    channels.stops_moving: (0.13, 0.25),
    channels.stops_and_wobbles: (0.07, 0.12),
    channels.loses_its_multipath: (0.11, 0.4),
    channels.close_eve: (0.33, 0.55),
    channels.close_eve_with_phases: (0.33, 0),
    channels.three_valued_rssi: (0.55, 0.55),
    channels.held_rows: (0.15, 0.26),
    eve_knows_the_size: (0.6, 0.6),
    with_timing_errors(2, 40): (0.32, 0),
    with_timing_errors(2, 60): (0.24, 0),
}
# The ceiling may refuse these outright. They hold no key, or their structure is not Gaussian, or they are so slow
# that `COUNT` soundings can look like that.
REFUSABLE = [
    *(channel for channel in channels.SUITE if channel not in FLOORS),
    channels.steady_motion,
    channels.slow_with_shared_phases,
    channels.still_with_shared_gain,
    simulated(paths=2, snr_db=60),
    simulated(eve_correlation=1, snr_db=40),
    *(with_timing_errors(hz, snr_db) for hz in (0.2, 0.5) for snr_db in (40, 60)),
]


@pytest.mark.long_except("still", "correlated_in_time", "close_eve", "three_valued_rssi")
@pytest.mark.statistical
@pytest.mark.parametrize("channel", [*FLOORS, *REFUSABLE], ids=lambda channel: channel.__name__)
def test_the_ceiling_is_under_the_bound(channel):
    case = made(channel)
    for features, floor in zip(("auto", "complex"), FLOORS.get(channel, (0, 0)), strict=True):
        ceiling_bits = sides_of(case.alice, case.bob, case.eve, features=features).ceiling_bits
        assert floor * case.bound_bits <= ceiling_bits <= case.bound_bits


def without(share):
    return structure, "SHARES", [other for other in structure.SHARES if other is not share]


@pytest.mark.parametrize(
    ("channel", "features", "removal"),
    [
        (channels.along_a_rail, "auto", without(structure.without_returns)),
        (channels.steady_motion, "auto", without(structure.unless_steady)),
        (channels.held_rows, "complex", without(structure.while_moving)),
        (with_timing_errors(0.5, 60), "auto", (ceiling, "power_bits", ceiling.linear_bits)),
    ],
    ids=["rail", "steady paths", "held values", "Doppler"],
)
def test_each_part_of_the_ceiling_is_needed(monkeypatch, channel, features, removal, pinned_seeds):
    """One example shows it. With other seeds, another part may refuse the channel as well."""
    case = made(channel)
    assert sides_of(case.alice, case.bob, features=features).ceiling_bits <= case.bound_bits
    monkeypatch.setattr(*removal)
    assert sides_of(case.alice, case.bob, features=features).ceiling_bits > case.bound_bits


@pytest.mark.statistical
def test_bits_that_fool_the_forecasts_keep_no_more_than_the_ceiling():
    """Each of a few values gives many bits that look unrelated."""
    patterns = np.random.default_rng(2).integers(2, size=(1000, 20))
    level = np.random.default_rng(3).integers(4, size=2000) * 1.0

    def stretched(values):
        return (
            patterns[(values[:, 0].astype(int) + 4 * np.arange(len(values))) % 997]
            ^ patterns[np.arange(len(values)) % 991]
        )

    result = run(q.Own(function=stretched), level, level)
    assert len(result.raw) == 40_000 and 3000 < result.secret_bits <= result.ceiling_bits <= 4000


@pytest.mark.long
@pytest.mark.statistical
@pytest.mark.parametrize(
    ("channel", "least"),
    [(channels.along_a_rail, 0), (with_timing_errors(0.5, 60), 0), (channels.two_paths_amplitudes, 0.3)],
    ids=["rail", "Doppler", "two paths"],
)
def test_the_multi_bit_baselines_stay_under_the_bound(channel, least):
    case = made(channel)
    quantizers = q.Asbg(bits=4), q.KltGray(components=20, bits=6, disagreement=0.02)
    most_bits = max(run(quantizer, case.alice, case.bob).secret_bits for quantizer in quantizers)
    assert least * case.bound_bits <= most_bits <= case.bound_bits


@pytest.mark.long
@pytest.mark.statistical
@pytest.mark.parametrize("kind", q.PUBLISHED.values())
def test_what_a_search_gains_is_still_there_on_fresh_soundings(kind):
    count = 16_000 if kind is q.Mean else 2000  # it keeps the fewest bits, so chance weighs most
    samples = [sides_of(*gaussian_pair(0.99, count, seed=seed)) for seed in (1, 2)]
    found = again = 0
    for searched, fresh in (samples, samples[::-1]):
        best, choice_bits = tuned(kind(), searched)
        found += baselines.run("", best, searched, 64, choice_bits).secret_bits
        again += baselines.run("", best, fresh, 64).secret_bits
    assert 0 < found <= 1.02 * again


@pytest.mark.long
def test_a_search_does_not_learn_a_transform_from_too_few_vectors():
    """A transform that is fitted to a few of Alice's vectors spans them, and so would publish them."""
    best, _ = tuned(q.KltGray(), sides_of(*gaussian_pair(0.99, 600)))
    assert 600 // best.length >= 10 * best.length


@pytest.mark.statistical
def test_a_search_decorrelates_for_a_users_own_quantizer_unless_that_breaks_it():
    rng = np.random.default_rng(6)
    channel = rng.standard_normal((600, 1)) @ rng.standard_normal((1, 4))
    sides = sides_of(*(channel + 0.3 * rng.standard_normal(channel.shape) for _ in "ab"))
    assert tuned(q.Own(function=lambda values: values > 0), sides)[0].components == 1
    assert tuned(q.Own(function=lambda values: values[:, 3] > 0), sides)[0].components == 0
