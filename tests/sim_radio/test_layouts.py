"""Several antennas, wide bands and the standard profiles."""

import numpy as np
import pytest

from sim_radio import Channel, capacity_bits, simulate, tone_covariance
from sim_radio.capacity import mode_snrs
from sim_radio.channel import scattered_paths


@pytest.mark.statistical
def test_each_radio_has_its_own_axes_and_every_pair_its_own_noise():
    heard = simulate(Channel(antennas=(3, 2), eve_correlation=1), 200, seed=1)
    assert (heard.alice.shape, heard.bob.shape, heard.eve.shape) == ((200, 52, 3, 2), *[(200, 52, 2, 3)] * 2)
    noise = (heard.alice - heard.bob.swapaxes(2, 3)).reshape(-1, 6)
    np.testing.assert_allclose(np.cov(noise.T), 0.02 * np.eye(6), atol=1e-3)
    assert np.var(heard.eve - heard.bob) == pytest.approx(0.015, rel=0.03)


@pytest.mark.statistical
@pytest.mark.parametrize("doppler_hz", [None, 4])
def test_antennas_correlate_as_the_kronecker_model_says(doppler_hz):
    heard = simulate(Channel(antennas=(3, 2), antenna_correlation=0.7, doppler_hz=doppler_hz), 600, seed=2)
    expected = np.kron([[1, 0.7, 0.49], [0.7, 1, 0.7], [0.49, 0.7, 1]], [[1, 0.7], [0.7, 1]])
    np.testing.assert_allclose(np.cov(heard.alice.reshape(-1, 6).T), expected, atol=0.08)


def test_capacity_with_antennas_is_that_of_the_whole_covariance():
    assert capacity_bits(Channel(antennas=(4, 4))) == pytest.approx(1739, abs=0.5)
    alike = Channel(antennas=(2, 2), antenna_correlation=1)
    assert capacity_bits(alike) == pytest.approx(capacity_bits(Channel(snr_db=20 + 10 * np.log10(4))))
    channel = Channel(antennas=(2, 1), antenna_correlation=0.95, bandwidth_mhz=40, profile="tgn-d")
    signal = np.kron([[1, 0.95], [0.95, 1]], tone_covariance(channel)) * 100
    one = signal + np.eye(228)
    nats = 2 * np.linalg.slogdet(one)[1] - np.linalg.slogdet(np.block([[one, signal], [signal, one]]))[1]
    assert capacity_bits(channel) == pytest.approx(nats / np.log(2))
    assert mode_snrs(channel).shape == (228,)


@pytest.mark.statistical
def test_each_antenna_chain_has_its_own_constant_gain_and_phase():
    channel = Channel(
        antennas=(3, 2), snr_db=100, rician_k=1e6, gain_mismatch_db=2, phase_offset="per-sounding"
    )
    heard = simulate(channel, 20, seed=1)
    ratio = heard.bob.swapaxes(2, 3) / heard.alice
    chains = ratio / ratio[..., :1, :1]
    np.testing.assert_allclose(chains / chains[0, 0], 1, atol=1e-3)
    assert np.linalg.matrix_rank(chains[0, 0], 1e-3) == 1
    assert np.ptp(np.abs(chains[0, 0])) > 0.1 and np.ptp(np.angle(chains[0, 0])) > 1


@pytest.mark.parametrize(
    ("grid", "counts", "edges"),
    [
        ("legacy", (52, 114, 242, 484), (26, 58, 122, 250)),
        ("ax", (242, 484, 996, 1992), (122, 244, 500, 1012)),
    ],
)
def test_the_grids(grid, counts, edges):
    for mhz, count, edge in zip((20, 40, 80, 160), counts, edges, strict=True):
        channel = Channel(grid=grid, bandwidth_mhz=mhz, paths=1, snr_db=100)
        heard = simulate(channel, 2, seed=1)
        assert heard.alice.shape == (2, count) and heard.tones[[0, -1]].tolist() == [-edge, edge]
        # One path 400 ns late is a slope of phase, which tells the tones' frequencies.
        tone_hz = heard.tones * (312_500 if grid == "legacy" else 78_125)
        flat = heard.alice[0] * np.exp(2j * np.pi * tone_hz * 400e-9)
        np.testing.assert_allclose(flat, flat[0], atol=1e-3)


@pytest.mark.parametrize(
    ("profile", "rms_ns"),
    {
        "tgn-b": 15,
        "tgn-c": 30,
        "tgn-d": 50,
        "tgn-e": 100,
        "tgn-f": 150,
        "tdl-a": 100,
        "tdl-b": 100,
        "tdl-c": 100,
    }.items(),
)
def test_a_profile_has_the_delay_spread_that_its_standard_names(profile, rms_ns):
    delay_s, power = scattered_paths(Channel(profile=profile))
    spread_ns = 1e9 * np.sqrt(power @ delay_s**2 - (power @ delay_s) ** 2)
    assert spread_ns == pytest.approx(rms_ns, rel=0.12 if profile == "tgn-c" else 0.05)  # its taps give 33


@pytest.mark.statistical
def test_a_profiles_soundings_have_its_covariance():
    channel = Channel(profile="tdl-c", rms_delay_s=300e-9, bandwidth_mhz=40)
    heard = simulate(channel, 2000, seed=1)
    assert np.abs(heard.alice.T @ heard.bob.conj() / 2000 - tone_covariance(channel)).max() < 0.08
    assert scattered_paths(channel)[0].max() == pytest.approx(8.6523 * 300e-9)


@pytest.mark.parametrize(
    "fields",
    [
        {"antennas": (5, 1)},
        {"antennas": (2, 2, 2)},
        {"bandwidth_mhz": 30},
        {"profile": "tgn-b", "paths": 5},
        {"profile": "tgn-b", "rms_delay_s": 50e-9},
        {"eve_distance_m": 1},
        {"room_m": (6, 5, 3), "eve_distance_m": 5.5},
        {"room_m": (6, 5, 3), "doppler_hz": 1},
    ],
)
def test_what_cannot_be_is_refused(fields):
    with pytest.raises(ValueError, match="must be"):
        Channel(**fields)


def test_the_limit_on_soundings_follows_their_size():
    with pytest.raises(ValueError, match="to 125,000"):
        simulate(Channel(antennas=(4, 4)), 125_001)
