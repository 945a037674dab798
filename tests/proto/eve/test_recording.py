"""What Eve's recording tells is charged, whatever its shape, and a stranger's recording costs next to nothing."""

from dataclasses import replace

import numpy as np
import pytest
from scipy.signal import lfilter

from alice_bob import distill
from proto.entropy import predictors
from tests import channels, walks
from tests.channels import gaussian, heard, mode_snrs, paths, shared_bits

pytestmark = pytest.mark.slow

COUNT = 600
SNRS = mode_snrs(paths(), 20)


def fading(rng):
    return gaussian(rng, COUNT, 300) @ paths()


def left_bits(correlation):
    """Per sounding, by an Eve whose channel correlates so with theirs."""
    return shared_bits(SNRS * (1 - correlation**2 * SNRS / (1 + SNRS)))


@pytest.fixture(scope="module")
def reference():
    rng = np.random.default_rng(0)
    channel = fading(rng)
    case = channels.both_hear(rng, channel, COUNT * shared_bits(SNRS))
    return channel, case, walks.distilled(case, block=COUNT).key_bits


@pytest.mark.statistical
def test_an_unrelated_eve_costs_under_three_percent(reference):
    _, case, unheard = reference
    result = walks.distilled(case, heard(np.random.default_rng(1), fading(np.random.default_rng(2))))
    assert 0.97 * unheard < result.key_bits <= unheard
    assert result.summary["eve"]["known_bits"] < 0.01 * unheard
    assert result.summary["eve"]["measured_correlation"] < 0.15
    assert "after_charging" not in result.summary["eve"]


@pytest.mark.long
@pytest.mark.statistical
def test_her_antennas_count_together(reference):
    channel, case, _ = reference
    rng = np.random.default_rng(3)
    antennas = np.stack([0.6 * channel + 0.8 * fading(rng) for _ in range(3)], axis=2)[..., None]
    one, three = (walks.distilled(case, eve).summary for eve in (antennas[:, :, 0, 0], antennas))
    assert one["eve"]["measured_correlation"] == pytest.approx(0.6, abs=0.06)
    assert three["eve"]["measured_correlation"] == pytest.approx(np.sqrt(3 * 0.36 / (1 + 2 * 0.36)), abs=0.06)
    keyed = one["soundings"] - one["calibration_soundings"]
    told = -np.log2(1 - 0.36 * SNRS / (1 + SNRS))[SNRS > 1].sum()
    assert one["eve"]["known_bits"] / keyed == pytest.approx(told, rel=0.12)


@pytest.mark.long
@pytest.mark.statistical
def test_an_eve_who_is_close_part_of_the_time(reference):
    channel, case, unheard = reference
    rng, near = np.random.default_rng(4), np.arange(COUNT)[:, None] % 20 < 10
    bound = COUNT / 2 * (left_bits(1) + left_bits(0))
    assert (
        0.3 * bound < walks.distilled(case, heard(rng, np.where(near, channel, fading(rng)))).key_bits < bound
    )
    assert unheard > bound


@pytest.mark.long
@pytest.mark.statistical
def test_an_eve_at_the_weaker_antenna(reference):
    channel, _, _ = reference
    rng = np.random.default_rng(5)
    case = channels.both_hear(rng, np.stack([1.3 * fading(rng), channel], axis=2)[..., None], 0)
    bound = COUNT * (shared_bits(1.3**2 * SNRS) + left_bits(1))
    assert 0.4 * bound < walks.distilled(case, heard(rng, channel)).key_bits < bound


@pytest.mark.long
@pytest.mark.statistical
def test_an_eve_who_walks_the_same_track_behind():
    rng, ticks = np.random.default_rng(6), np.arange(900)
    track = walks.along(rng, 0.15 * np.arange(1100), snr_db=60).alice
    case = channels.both_hear(rng, track[150:1050], 0)
    eve = heard(rng, track[50 + ticks + np.round(30 * np.sin(ticks / 70)).astype(int)])
    result = walks.distilled(case, eve)
    assert result.summary["eve"]["measured_correlation"] > 0.9
    assert result.key_bits < 0.3 * walks.distilled(case).key_bits


@pytest.mark.long
@pytest.mark.statistical
@pytest.mark.parametrize(
    "seen",
    [lambda h: np.abs(h)[7:], lambda h: 20 * np.log10(np.abs(h)) - 50],
    ids=["amplitudes", "decibels"],
)
def test_amplitudes_are_charged_though_she_cannot_decode_with_them(reference, seen):
    channel, case, _ = reference
    result = walks.distilled(case, seen(channel))
    # |h| leaves a phase, and a bit for each of about 13 zeros that may be mirrored.
    assert result.key_bits < COUNT * (7 + 13)
    assert result.summary["eve"]["measured_correlation"] > 0.98


@pytest.mark.long
@pytest.mark.statistical
def test_some_of_the_tones_tell_their_share(reference, monkeypatch):
    channel, case, _ = reference
    unseen = np.linalg.svd(paths()[:, :20])[0][:, 8:]  # 20 tones show at least 8 modes far above the noise
    bound = COUNT * shared_bits(mode_snrs(unseen.conj().T @ paths(), 20))
    assert 0.3 * bound < walks.distilled(case, channel[:, :20]).key_bits < bound
    others = tuple(each for each in predictors.PREDICTORS if each is not predictors.cross_channel)
    monkeypatch.setattr(predictors, "PREDICTORS", others)
    assert walks.distilled(case, channel[:, :20]).key_bits > bound


def series(rng, level, noise):
    return [5 * (level + noise * rng.standard_normal(len(level))) - 60 for _ in range(2)]


@pytest.mark.statistical
def test_an_eve_who_knows_the_size_is_left_the_sign():
    rng = np.random.default_rng(7)
    level = rng.standard_normal(2000)
    sides = series(rng, level, 0.02)
    assert distill(*sides, eve=np.abs(level)).key_bits <= 2000 < distill(*sides).key_bits / 3


@pytest.mark.long
@pytest.mark.statistical
def test_an_eve_who_knows_the_slow_part_leaves_the_rest_and_more_columns_never_tell_less():
    rng = np.random.default_rng(8)
    slow = lfilter([0.8], [1, -0.9], rng.standard_normal(4000))
    sides, idle = series(rng, slow + rng.standard_normal(4000), 0.1), rng.standard_normal(4000)
    bound = 4000 * shared_bits(np.array([100])) / 2
    second, both = (distill(*sides, eve=eve) for eve in (slow, np.column_stack([idle, slow])))
    assert 0.6 * bound < both.key_bits <= second.key_bits < bound
    assert both.summary["eve"]["known_bits"] >= second.summary["eve"]["known_bits"] > 1000


@pytest.mark.long
@pytest.mark.statistical
def test_she_learns_a_fixed_room_where_no_linear_map_leads(monkeypatch):
    monkeypatch.setattr("proto.checks.catalogue.OF_THE_SOURCE", ())
    rng = np.random.default_rng(1)
    places = rng.random((1200, 2)) * 5

    def link():
        angles = 2 * np.pi * rng.random(300)
        turns = np.exp(2j * np.pi * places @ np.stack([np.cos(angles), np.sin(angles)]))
        return turns @ (gaussian(rng, 300, 1) * paths())

    case = channels.both_hear(rng, link(), 0)
    assert walks.distilled(case, heard(rng, link())).summary["eve"]["measured_correlation"] > 0.7


@pytest.mark.long
@pytest.mark.statistical
@pytest.mark.parametrize(("hears", "least"), [("fast", 0), ("slow", 0.25)], ids=["fast", "slow"])
def test_a_part_of_a_slow_channels_spectrum_is_charged(hears, least):
    """What is left when she hears the fast part changes so slowly that it may give no key."""
    rng, count = np.random.default_rng(2), 1500
    spectrum = 1 / np.abs(1 - 0.95 * np.exp(2j * np.pi * np.fft.fftfreq(count))) ** 2
    spectrum /= spectrum.mean()
    waves = gaussian(rng, count, 300) @ paths() * np.sqrt(spectrum)[:, None]
    hidden = (np.abs(np.fft.fftfreq(count)) < 0.02) == (hears == "fast")
    case = channels.both_hear(rng, np.fft.ifft(waves, axis=0, norm="ortho"), 0)
    case = replace(case, bound_bits=shared_bits(np.outer(spectrum[hidden], SNRS)))
    eve = np.fft.ifft(waves * ~hidden[:, None], axis=0, norm="ortho")
    assert least <= walks.share(case, eve=eve, entropy="estimate") < 1


@pytest.mark.long
@pytest.mark.statistical
def test_an_eve_with_her_own_oscillator_on_a_channel_of_few_paths():
    """Her phase turns against theirs, which no fixed regression follows, and many spectra match by chance."""
    rng = np.random.default_rng(12)
    channel = gaussian(rng, COUNT, 3) @ paths(1e9, 400, 3)
    case = channels.both_hear(rng, channel, 0, 25)
    eve = heard(rng, channel, 35) * np.exp(0.37j * np.arange(COUNT))[:, None]
    assert walks.distilled(case, eve).key_bits < 0.05 * walks.distilled(case).key_bits
