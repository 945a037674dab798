import dataclasses
import math

import numpy as np
import pytest
from scipy.special import j0

from sim_radio import Channel, capacity_bits, ofdm, simulate, tone_covariance

pytestmark = pytest.mark.slow


def covariance(x, y):
    return x.T @ y.conj() / len(x)


def information_bits(x, y, given=None):
    """I(x; y | given) of Gaussians, from sample covariances."""

    def log_det(*parts):
        joint = np.hstack([part for part in (*parts, given) if part is not None] or [x[:, :0]])
        return np.linalg.slogdet(covariance(joint, joint))[1] / np.log(2)

    return log_det(x) + log_det(y) - log_det(x, y) - log_det()


@pytest.mark.long
@pytest.mark.statistical
@pytest.mark.parametrize(("snr_db", "bits"), [(0, 18.2), (10, 58.2), (20, 108.7), (30, 163.7)])
def test_soundings_hold_the_reference_capacity(snr_db, bits):
    heard = simulate(Channel(snr_db=snr_db), 15_000, seed=snr_db)
    assert information_bits(heard.alice, heard.bob) == pytest.approx(bits, rel=0.03)


@pytest.mark.long
@pytest.mark.statistical
def test_soundings_hold_the_capacity_given_eve_and_a_line_of_sight():
    channel = Channel(eve_correlation=0.95, rician_k=4)
    heard = simulate(channel, 10_000, seed=1)
    centred = [csi - math.sqrt(0.8) for csi in (heard.alice, heard.bob, heard.eve)]
    assert information_bits(*centred) == pytest.approx(capacity_bits(channel), rel=0.02)


def test_the_covariance_is_that_of_paths_with_uniform_random_delays():
    gap_hz = ofdm.REFERENCE.tone_hz[:, None] - ofdm.REFERENCE.tone_hz
    rate = 1 / 400e-9 + 2j * np.pi * gap_hz
    integral = (1 - np.exp(-rate * 800e-9)) / rate
    np.testing.assert_allclose(tone_covariance(Channel()), integral / integral[0, 0], atol=1e-4)


@pytest.mark.long_except("channel1")
@pytest.mark.statistical
@pytest.mark.parametrize(
    "channel",
    [Channel(snr_db=10), Channel(paths=3, eve_correlation=0.6), Channel(delay_spread_s=3.2e-6, decay_s=1)],
)
def test_measured_covariances_are_the_theorys(channel):
    heard, theory = simulate(channel, 8000, seed=2), tone_covariance(channel)
    noise = np.eye(52) / channel.snr
    assert np.abs(covariance(heard.alice, heard.bob) - theory).max() < 0.06
    assert np.abs(covariance(heard.alice, heard.alice) - theory - noise).max() < 0.06
    assert np.abs(covariance(heard.alice, heard.eve) - channel.eve_correlation * theory).max() < 0.06
    assert np.abs(covariance(heard.alice[1:], heard.bob[:-1])).max() < 0.06
    assert np.var(heard.alice - heard.bob) == pytest.approx(2 / channel.snr, rel=0.02)


@pytest.mark.statistical
def test_eve_hears_twice_so_her_noise_is_half():
    heard = simulate(Channel(eve_correlation=1), 500, seed=1)
    assert np.var(heard.eve - heard.bob) == pytest.approx(0.015, rel=0.03)


def test_the_air_is_a_linear_convolution():
    rng = np.random.default_rng(0)
    frame, response = (rng.standard_normal((n, 2)) @ [1, 1j] for n in (128, 52))
    taps = np.exp(2j * np.pi * np.outer(np.arange(64), ofdm.TONES) / 64) @ response / 64
    grid = ofdm.REFERENCE
    np.testing.assert_allclose(grid.convolve(frame, response), np.convolve(frame, taps)[:128], atol=1e-5)
    heard = grid.convolve(grid.training_frame(), response)
    np.testing.assert_allclose(grid.estimate(heard[None, None, None, None])[0], response, atol=1e-5)


@pytest.mark.long_except("4")
@pytest.mark.statistical
@pytest.mark.parametrize("doppler_hz", [1, 4, 17])
def test_doppler_follows_clarkes_autocorrelation(doppler_hz):
    heard = simulate(Channel(doppler_hz=doppler_hz), 6000, seed=3)
    for lag in (0, 1, 2, 5, 9):
        measured = np.mean(heard.alice[lag:] * heard.bob[: 6000 - lag].conj())
        assert abs(measured - j0(2 * np.pi * doppler_hz * 0.1 * lag)) < 0.05


@pytest.mark.long
@pytest.mark.statistical
def test_doppler_is_band_limited_across_segments():
    csi = simulate(Channel(doppler_hz=1, snr_db=100), 8192, seed=4).alice[:, 0]
    power = np.abs(np.fft.fft(csi * np.kaiser(8192, 14))) ** 2
    assert power[np.abs(np.fft.fftfreq(8192, 0.1)) > 1.1].sum() < 1e-8 * power.sum()


@pytest.mark.statistical
def test_a_still_channel_changes_only_by_noise():
    assert simulate(Channel(doppler_hz=0), 200, seed=1).bob.var(axis=0).mean() == pytest.approx(
        0.01, rel=0.05
    )


DEVIATION_TOLERANCE = 4.5 / math.sqrt(2 * 1000)  # 4.5 standard errors of a deviation from 1,000 values


def mismatch(seed=5, **impairments):
    """Bob's estimate over Alice's, (soundings, 52), on a flat and all but noiseless channel."""
    heard = simulate(Channel(snr_db=100, rician_k=1e6, **impairments), 1000, seed)
    return heard.bob / heard.alice


@pytest.mark.statistical
def test_phase_offsets():
    constant, changing = mismatch(phase_offset="constant"), mismatch(phase_offset="per-sounding")
    np.testing.assert_allclose(mismatch(), 1, atol=1e-3)
    np.testing.assert_allclose(constant, constant[0, 0], atol=1e-3)
    np.testing.assert_allclose(changing / changing[:, :1], 1, atol=1e-3)
    assert abs(changing.mean()) < 0.13  # four times its RMS value
    # The constant is random, so on any one link it may be near 1.
    assert max(abs(mismatch(seed, phase_offset="constant")[0, 0] - 1) for seed in range(4)) > 0.2


@pytest.mark.statistical
def test_a_timing_offset_is_a_phase_slope():
    ratio = mismatch(timing_offset_s=20e-9)
    late_s = np.angle(ratio[:, 1] / ratio[:, 0]) / (2 * np.pi * 312_500)
    assert late_s.std() == pytest.approx(20e-9 * math.sqrt(2), rel=DEVIATION_TOLERANCE)


@pytest.mark.statistical
def test_gain_errors():
    constant, changing = (
        20 * np.log10(abs(mismatch(**{k: 2}))) for k in ("gain_mismatch_db", "gain_jitter_db")
    )
    assert constant.std() < 0.01
    assert max(abs(20 * np.log10(abs(mismatch(seed, gain_mismatch_db=2))).mean()) for seed in range(4)) > 0.2
    assert changing.std() == pytest.approx(2 * math.sqrt(2), rel=DEVIATION_TOLERANCE)


def test_only_a_seed_repeats_a_run():
    np.testing.assert_array_equal(simulate(Channel(), 40, 7).bob, simulate(Channel(), 300, 7).bob[:40])
    assert not np.allclose(simulate(Channel(), 4).bob, simulate(Channel(), 4).bob)
    assert repr(simulate(Channel(), 1)) == "Soundings()"


@pytest.mark.parametrize("field", [field.name for field in dataclasses.fields(Channel)])
@pytest.mark.parametrize("value", [math.nan, math.inf, -1e3, 1e30, "3", True])
def test_nonsense_is_refused_in_a_sentence(field, value):
    with pytest.raises(ValueError, match=r"must be .*\.$"):
        Channel(**{field: value})


@pytest.mark.parametrize(("soundings", "seed"), [(0, 1), (10**12, 1), (1.5, 1), (1, -1), (1, 0.5)])
def test_bad_counts_and_seeds_are_refused(soundings, seed):
    with pytest.raises(ValueError, match="whole number"):
        simulate(Channel(), soundings, seed)
