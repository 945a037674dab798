import numpy as np
import pytest
from scipy import stats
from scipy.linalg import toeplitz
from scipy.special import j0

from sim_radio import Channel, capacity, capacity_bits, reduced


def correlated_taps(snr, taps, count=300_000):
    channel, *noise = np.random.default_rng(1).standard_normal((3, count, taps, 2)) @ [1, 1j]
    return [np.sqrt(snr) * channel + own for own in noise]


def histogram_bits(x, y, bins=60):
    """Mutual information from counts in equally likely cells, less the estimate's first-order bias."""
    counts = np.histogram2d(stats.rankdata(x), stats.rankdata(y), bins)[0]
    bias = (np.count_nonzero(counts) - 2 * bins + 1) / (2 * len(x) * np.log(2))
    return 2 * np.log2(bins) - stats.entropy(counts.ravel(), base=2) - bias


@pytest.mark.statistical
@pytest.mark.parametrize("taps", [1, 5])
def test_chi_square_rssi_matches_a_histogram(taps):
    powers = [(abs(side) ** 2).sum(axis=1) for side in correlated_taps(4, taps)]
    assert reduced.rssi_chi_square_bits(4, taps) == pytest.approx(histogram_bits(*powers), rel=0.03)


@pytest.mark.statistical
def test_phase_matches_a_histogram():
    phases = [np.angle(side[:, 0]) for side in correlated_taps(4, 1)]
    assert reduced.phase_bits(4) == pytest.approx(histogram_bits(*phases), rel=0.02)


def test_rssi_does_not_grow_with_the_taps_and_csi_does():
    for snr in (1, 10, 100, 1000):
        rssi = [reduced.rssi_chi_square_bits(snr, taps) for taps in (2, 5, 10, 52)]
        assert np.abs(np.array(rssi) - reduced.rssi_gaussian_bits(snr)).max() < 0.2
        assert rssi[-1] == pytest.approx(reduced.rssi_gaussian_bits(snr), abs=0.01)
        assert max(rssi) < capacity.mode_bits(snr) / 2


def test_magnitude_and_phase_are_below_real_and_imaginary_at_every_snr():
    for snr in 10 ** np.arange(-2, 10.1, 0.25):
        magnitude, phase = reduced.magnitude_bits(snr), reduced.phase_bits(snr)
        assert 0 < magnitude < phase
        assert magnitude + phase < 0.99 * capacity.mode_bits(snr)


def test_a_phase_offset_costs_what_the_cramer_rao_bound_says():
    snrs = capacity.mode_snrs(Channel())
    variance = 1 / np.sum(2 * snrs**2 / (1 + 2 * snrs))
    expected = np.log2(2 * np.pi) - 0.5 * np.log2(2 * np.pi * np.e * variance)
    assert reduced.phase_loss_bits(snrs) == pytest.approx(expected, abs=0.1)


@pytest.mark.parametrize("doppler_hz", [1, 8])
def test_the_doppler_rate_is_what_one_more_sounding_adds(doppler_hz):
    channel = Channel(doppler_hz=doppler_hz)

    def total_bits(soundings):
        power = np.linalg.eigvalsh(toeplitz(j0(2 * np.pi * doppler_hz * 0.1 * np.arange(soundings))))
        return capacity.mode_bits(np.outer(power.clip(0), capacity.mode_snrs(channel))).sum()

    assert capacity_bits(channel) == pytest.approx((total_bits(600) - total_bits(300)) / 300, rel=0.02)


def test_bounds_against_eve_meet_when_she_is_independent():
    assert capacity.one_way_bits(Channel()) == pytest.approx(capacity_bits(Channel()))
    near, beside = Channel(eve_correlation=0.9), Channel(eve_correlation=1)
    assert capacity.one_way_bits(beside) < 1e-12 < capacity.one_way_bits(near) < capacity_bits(near)


def test_low_snr_favours_few_taps_and_high_snr_many():
    low, high = (
        [capacity_bits(Channel(snr_db=snr_db, delay_spread_s=s, decay_s=s / 2)) for s in (50e-9, 3200e-9)]
        for snr_db in (-15, 20)
    )
    assert low[0] > low[1] and high[0] < high[1]


def test_the_papers_taps_keep_less_than_eigenmodes():
    assert capacity.joint_taps_bits(Channel()) == pytest.approx(96, abs=0.5)
    short = Channel(decay_s=50e-9)
    assert capacity.joint_taps_bits(short) < min(capacity_bits(short), capacity.unequal_taps_bits(short) - 5)
