"""Radios that hop among channels in a public order."""

from dataclasses import replace

import numpy as np
import pytest
from scipy.signal import lfilter

from alice_bob.distillation import distill_recordings
from alice_bob.recordings import from_array
from proto.checks import catalogue
from proto.checks.fixed_levels import FIXED_LEVELS_REASON, fixed_levels
from proto.checks.window import Window
from proto.features.normalization import Normalization
from proto.reasons import STILL_SERIES
from proto.settings import Settings
from tests import attacks, channels
from tests.small_blocks import model_of

pytestmark = pytest.mark.statistical

COUNT, CHANNELS = 3000, 16


def distilled(alice, bob, hops=None):
    sides = (replace(from_array(side), series=hops) for side in (alice, bob))
    result = distill_recordings(*sides, None, Settings())
    assert result.alice_key == result.bob_key
    return result


def readings(rng, level_db, noise_db=0.4):
    return [np.round(level_db - 70 + rng.normal(0, noise_db, len(level_db))) for _ in "ab"]


def still_and_hopping(rng, number=CHANNELS):
    hops = rng.integers(number, size=COUNT)
    return hops, readings(rng, rng.normal(0, 7, number)[hops])


def remembering(rng, memory, *shape):
    noise = rng.standard_normal((2 * shape[0], *shape[1:]))
    return lfilter([np.sqrt(1 - memory**2)], [1, -memory], noise, axis=0)[shape[0] :]


def gaussian_bits(memory, snr):
    """I(Alice; Bob) for each reading of a first-order autoregression, from its spectrum."""
    spectrum = (1 - memory**2) / np.abs(1 - memory * np.exp(1j * np.linspace(0, np.pi, 2000))) ** 2
    return channels.shared_bits(snr * spectrum) / 2 / len(spectrum)


@pytest.mark.parametrize("named", [True, False])
def test_a_still_radio_that_hops_gives_no_key(named):
    hops, sides = still_and_hopping(np.random.default_rng(0))
    result = distilled(*sides, hops if named else None)
    assert (result.key_bits, result.reason) == (0, STILL_SERIES.sentence if named else FIXED_LEVELS_REASON)


@pytest.mark.long
def test_without_the_check_eve_recovers_its_blocks_from_the_hop_order(monkeypatch):
    monkeypatch.setattr(catalogue, "OF_THE_SOURCE", catalogue.OF_THE_SOURCE[:-1])
    hops, (alice, bob) = still_and_hopping(np.random.default_rng(0))
    made = attacks.run(channels.Case(alice, bob, 0))
    public = np.isin(np.arange(COUNT), made.public)
    levels = [np.mean(((alice + bob) / 2)[public & (hops == hop)]) for hop in range(CHANNELS)]
    assert attacks.broken(made, np.take(levels, hops))


@pytest.mark.long_except("True")
@pytest.mark.parametrize("apart", [True, False])
def test_each_channel_is_charged_its_own_past_and_what_the_others_tell(apart):
    """The channels have levels of their own, and fade slowly: each by itself, or all together."""
    rng, order = np.random.default_rng(1), np.arange(COUNT)
    hops = np.concatenate([rng.permutation(8) for _ in range(COUNT // 8)])
    fades = remembering(rng, 0.9, COUNT // 8, 8)[order // 8, hops] if apart else remembering(rng, 0.9, COUNT)
    sides = readings(rng, 5 * fades + rng.normal(0, 5, 8)[hops])
    bound = COUNT * gaussian_bits(0.9, (5 / 0.4) ** 2)
    assert 0.2 * bound < distilled(*sides, hops).key_bits < bound
    assert distilled(*sides).key_bits > bound, "without the column, the levels pass for fading"


def is_refused(values):
    model = replace(model_of(), normalization=Normalization.without_reference("plain", np.zeros(1, int)))
    return fixed_levels(Window(model, values[:, None], np.arange(len(values)), 0)).all()


@pytest.mark.parametrize("number", [3, 16, 40])
def test_fixed_levels_are_found(number):
    rng = np.random.default_rng(2)
    assert sum(is_refused(still_and_hopping(rng, number)[1][0]) for _ in range(10)) >= 9


@pytest.mark.parametrize("step_db", [1e-6, 0.5, 1, 2])
@pytest.mark.parametrize("count", [150, 4000])
def test_fading_is_not_taken_for_fixed_levels(count, step_db):
    rng = np.random.default_rng(3)
    power = rng.exponential(1, count)
    shapes = [10 * np.log10(power), 8 * np.sqrt(power), rng.normal(0, 5, count), rng.uniform(0, 20, count)]
    assert not any(is_refused(step_db * np.round(values / step_db)) for values in shapes)


def test_a_channel_that_is_used_twice_in_a_row_does_not_predict_itself():
    """The rows before in time are side information, whose later rows would be the very ones to be predicted."""
    rng = np.random.default_rng(4)
    hops = np.repeat(rng.integers(4, size=COUNT // 10), 10)
    sides = readings(rng, rng.normal(0, 5, COUNT) + rng.normal(0, 5, 4)[hops])
    bound = COUNT * gaussian_bits(0, (5 / 0.4) ** 2)
    assert 0.4 * bound < distilled(*sides, hops).key_bits < bound
