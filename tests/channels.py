"""Channels with a known bound I(Alice; Bob | Eve), built here without the simulator or its formulas."""

import functools
from dataclasses import dataclass, replace

import numpy as np
from scipy.signal import lfilter

from sim_radio.room import LIGHT_M_PER_S, Rays

TONES = np.r_[-26:0, 1:27]


@dataclass
class Case:
    alice: np.ndarray
    bob: np.ndarray
    bound_bits: float
    stationary: bool = True  # and holding key, so that a quarter of the bound is owed
    eve: np.ndarray | None = None
    basis: tuple | None = None  # of steady motion: each path over time, and over the tones


def gaussian(rng, *shape):
    return (rng.standard_normal(shape) + 1j * rng.standard_normal(shape)) / np.sqrt(2)


def paths(decay_ns=400, spread_ns=800, count=300):
    """Each path's response on the tones, shape (paths, tones), at unit power a tone."""
    delays = (np.arange(count) + 0.5) / count * spread_ns
    power = np.exp(-delays / decay_ns)
    return np.sqrt(power / power.sum())[:, None] * np.exp(-2j * np.pi * np.outer(delays, TONES) * 312.5e-6)


def shared_bits(snrs):
    return -np.log2(1 - (snrs / (1 + snrs)) ** 2).sum()


def mode_snrs(responses, snr_db):
    return np.linalg.svd(responses, compute_uv=False) ** 2 * 10 ** (snr_db / 10)


def symmetric_root(covariance):
    """A real covariance's eigenvalues, and its symmetric square root, which colours white draws.

    The root is unique. Eigenvectors are not: their signs, and their basis where eigenvalues repeat, depend on the
    BLAS kernel, so data made from them would differ between machines.
    """
    powers, vectors = np.linalg.eigh(covariance)
    powers = np.where(powers > 1e-12 * powers[-1], powers, 0)  # below that is rounding error
    kept = vectors[:, powers > 0]
    return powers, (kept * np.sqrt(powers[powers > 0])) @ kept.T


def heard(rng, channel, snr_db=20):
    return channel + gaussian(rng, *channel.shape) * 10 ** (-snr_db / 20)


def turned(rng, count):
    return np.exp(2j * np.pi * rng.random((count, 1)))


def fading(rng, count, responses=None, snr_db=20, spectrum=None, line_of_sight=0):
    """`spectrum` is the power at each of `count` frequencies, with mean 1. The bound is then exact."""
    responses = (paths() if responses is None else responses) / np.sqrt(1 + line_of_sight)
    spectrum = np.ones(count) if spectrum is None else spectrum
    gains = np.fft.ifft(
        gaussian(rng, count, len(responses)) * np.sqrt(spectrum)[:, None], axis=0, norm="ortho"
    )
    channel = gains @ responses + np.sqrt(line_of_sight / (1 + line_of_sight)) * np.exp(-0.1j * TONES)
    bound = shared_bits(np.outer(spectrum, mode_snrs(responses, snr_db)))
    return Case(heard(rng, channel, snr_db), heard(rng, channel, snr_db), bound)


def still(rng, count):
    channel = np.tile(gaussian(rng, 300) @ paths(), (count, 1))
    return Case(heard(rng, channel), heard(rng, channel), 0, False)


def still_with_phases(rng, count):
    case = still(rng, count)
    return Case(case.alice * turned(rng, count), case.bob * turned(rng, count), 0, False)


def still_with_shared_wobble(rng, count):
    """Both radios see one random phase, gain and delay. It is reciprocal, but Eve is taken to know it."""
    case = still(rng, count)
    wobble = turned(rng, count) * np.exp(
        rng.normal(0, 0.15, (count, 1)) + 1j * rng.normal(0, 0.02, (count, 1)) * TONES
    )
    return Case(case.alice * wobble, case.bob * wobble, 0, False)


def still_with_opposite_phases(rng, count):
    """As two real oscillators give: the offset that one side sees is minus the other's."""
    case, turn = still(rng, count), turned(rng, count)
    return Case(case.alice * turn, case.bob * turn.conj(), 0, False)


def unrelated(rng, count):
    return Case(fading(rng, count).alice, fading(rng, count).bob, 0, False)


def correlated_in_time(rng, count, memory=0.99):
    spectrum = 1 / np.abs(1 - memory * np.exp(2j * np.pi * np.fft.fftfreq(count))) ** 2
    return fading(rng, count, spectrum=spectrum / spectrum.mean())


def oversampled_doppler(rng, count, doppler=0.05):
    edges = np.arcsin(((np.fft.fftfreq(count) + np.array([[-0.5], [0.5]]) / count) / doppler).clip(-1, 1))
    return fading(rng, count, spectrum=(edges[1] - edges[0]) / np.pi * count)


def very_slow_doppler(rng, count):
    return oversampled_doppler(rng, 2 * count, doppler=0.012)


def doppler_hidden_by_phases(rng, count):
    """Without its phases, each sounding looks new. Eve is taken to know them, and then it is not."""
    case = oversampled_doppler(rng, count, doppler=0.2)
    return Case(case.alice * turned(rng, count), case.bob * turned(rng, count), case.bound_bits)


def line_of_sight(rng, count):
    return fading(rng, count, line_of_sight=30)


def line_of_sight_with_phases(rng, count):
    case = line_of_sight(rng, count)
    return Case(case.alice * turned(rng, count), case.bob * turned(rng, count), case.bound_bits)


def short_delay_spread(rng, count):
    return fading(rng, count, paths(decay_ns=20))


def two_paths_amplitudes(rng, count):
    """A notch moving over the band: many linear modes, but only two degrees of freedom once gain is gone."""
    case = fading(rng, count, paths(1e9, 400, 2), snr_db=30)
    return Case(np.abs(case.alice), np.abs(case.bob), case.bound_bits / 2, False)  # two of the four


def two_paths_decibels(rng, count):
    case = two_paths_amplitudes(rng, count)
    return Case(20 * np.log10(case.alice) - 50, 20 * np.log10(case.bob) - 50, case.bound_bits, False)


def cheap_radios(rng, count, decay_ns=50):
    """Each radio adds its own phase, gain and timing error to every sounding."""
    case = fading(rng, count, paths(decay_ns), snr_db=25)
    alice, bob = (
        rows
        * turned(rng, count)
        * np.exp(rng.normal(0, 0.2, (count, 1)) + 1j * rng.normal(0, 0.05, (count, 1)) * TONES)
        for rows in (case.alice, case.bob)
    )
    return Case(alice, bob, case.bound_bits)


def _joined(first, second):
    alice, bob = np.concatenate([first.alice, second.alice]), np.concatenate([first.bob, second.bob])
    return Case(alice, bob, first.bound_bits + second.bound_bits, False)


def stops_moving(rng, count):
    return _joined(fading(rng, count // 5), still(rng, count - count // 5))


def stops_and_wobbles(rng, count):
    return _joined(fading(rng, count // 10), still_with_shared_wobble(rng, count - count // 10))


def loses_its_multipath(rng, count):
    return _joined(fading(rng, count // 5), fading(rng, count - count // 5, paths(count=1)))


def repeats(rng, count, period=None, snr_db=20):
    """The same channel again and again under fresh noise. Each pass adds only to the SNR."""
    period = period or count // 4
    passes = -(-count // period)
    channel = np.tile(gaussian(rng, period, 300) @ paths(), (passes, 1))[:count]
    bound = period * shared_bits(passes * mode_snrs(paths(), snr_db))
    return Case(heard(rng, channel, snr_db), heard(rng, channel, snr_db), bound, False)


def close_eve(rng, count, correlation=0.95):
    channel, other = (gaussian(rng, count, 300) @ paths() for _ in range(2))
    snrs = mode_snrs(paths(), 20)
    bound = count * shared_bits(snrs * (1 - correlation**2 * snrs / (1 + snrs)))
    eve = heard(rng, correlation * channel + np.sqrt(1 - correlation**2) * other)
    return Case(heard(rng, channel), heard(rng, channel), bound, eve=eve)


def close_eve_with_phases(rng, count):
    case = close_eve(rng, count)
    alice, bob, eve = (rows * turned(rng, count) for rows in (case.alice, case.bob, case.eve))
    return Case(alice, bob, case.bound_bits, eve=eve)


def three_valued_rssi(rng, count):
    """Both sides read the same whole number, which mostly stays put. The bound is its entropy rate."""
    moves = rng.choice([0, 1, 2], count, p=[0.8, 0.1, 0.1])
    values = np.array([-70.0, -64.0, -55.0])[np.cumsum(moves) % 3]
    return Case(values, values.copy(), count * -(0.8 * np.log2(0.8) + 0.2 * np.log2(0.1)), False)


def one_spinning_path(rng, count):
    """Only one angle changes, but its harmonics fill many modes. The bound is what that angle can carry."""
    harmonics, basis = np.arange(1, 7), gaussian(rng, 6, 300) @ paths() / np.sqrt(6)
    channel = turned(rng, count) ** harmonics @ basis
    # Where the curve is longest the angle is read best, with the noise's deviation over the curve's speed.
    deviation = 0.1 / np.sqrt(2) / np.linalg.norm(harmonics[:, None] * basis, 2) / np.sqrt(6)
    bound = count * np.log2(2 * np.pi / (deviation * np.sqrt(4 * np.pi * np.e)))
    return Case(heard(rng, channel), heard(rng, channel), bound, False)


def few_positions(rng, count, positions=16):
    """A device that hops between a few fixed places: rich-looking soundings, log2(positions) bits each."""
    channel = (gaussian(rng, positions, 300) @ paths())[rng.integers(positions, size=count)]
    places = positions * shared_bits(count * mode_snrs(paths(), 20))
    return Case(heard(rng, channel), heard(rng, channel), count * np.log2(positions) + places, False)


def in_a_fixed_room(rng, count, wavelengths, snr_db):
    """A radio at a new place each time, in a box with these sides. Eve knows the room, so only the place is news."""
    directions = rng.standard_normal((300, 3))
    directions /= np.linalg.norm(directions, axis=1, keepdims=True)
    strengths, places = gaussian(rng, 300, 1), rng.random((count, len(wavelengths)))
    # The simulator's rays, from sources so far off that their waves are plane here, with the delays of `paths`.
    far_m, carrier_hz, delays_s = 1e5, 6e9, (np.arange(300) + 0.5) / 300 * 800e-9
    arriving = strengths[:, 0] * np.abs(paths()[:, 0]) * np.exp(2j * np.pi * carrier_hz * delays_s)
    rays = Rays(directions * far_m, arriving * far_m, delays_s - far_m / LIGHT_M_PER_S)
    places_m = np.pad(places * wavelengths, ((0, 0), (0, 3 - len(wavelengths)))) * LIGHT_M_PER_S / carrier_hz
    channel = rays.response(places_m, TONES * 312.5e3, carrier_hz)
    # The bound is from plane waves alone: each side reads the place as well as its Fisher information allows.
    waves = 2 * np.pi * directions[:, : len(wavelengths)] * wavelengths
    responses, gains = strengths * paths(), np.exp(1j * places @ waves.T)
    slopes = np.stack([(1j * gains * wave) @ responses for wave in waves.T], axis=1)
    fisher = 2 * 10 ** (snr_db / 10) * np.einsum("nit,njt->nij", slopes, slopes.conj()).real
    bound = np.log2(np.linalg.det(fisher / (4 * np.pi * np.e))).sum() / 2
    return Case(heard(rng, channel, snr_db), heard(rng, channel, snr_db), bound, False)


def along_a_rail(rng, count):
    return in_a_fixed_room(rng, count, [4], snr_db=35)


def about_a_desk(rng, count):
    return in_a_fixed_room(rng, count, [2, 2], snr_db=25)


def within_a_box(rng, count):
    return in_a_fixed_room(rng, count, [1, 1, 1], snr_db=20)


SURFACES = [one_spinning_path, along_a_rail, about_a_desk, within_a_box]
SUITE = [
    still,
    still_with_phases,
    still_with_opposite_phases,
    still_with_shared_wobble,
    unrelated,
    correlated_in_time,
    oversampled_doppler,
    very_slow_doppler,
    doppler_hidden_by_phases,
    line_of_sight,
    line_of_sight_with_phases,
    short_delay_spread,
    two_paths_amplitudes,
    two_paths_decibels,
    cheap_radios,
    stops_moving,
    stops_and_wobbles,
    loses_its_multipath,
    repeats,
    close_eve,
    close_eve_with_phases,
    three_valued_rssi,
    few_positions,
    *SURFACES,
]


# Channels with physical structure. Their bounds grant Eve the delays and the Doppler shifts.


def random_paths(rng, count, spread_ns=800, decay_ns=400):
    delays = rng.random(count) * spread_ns
    power = np.exp(-delays / decay_ns)
    return np.sqrt(power / power.sum())[:, None] * np.exp(-2j * np.pi * np.outer(delays, TONES) * 312.5e-6)


def steady_motion(rng, count, paths=64, doppler=0.4, snr_db=20, antennas=()):
    """Each path keeps its gain, and turns at its own Doppler shift, in cycles per sounding."""
    across = random_paths(rng, paths)
    if antennas:
        across = (across[:, :, None] * turned(rng, paths * np.prod(antennas)).reshape(paths, 1, -1)).reshape(
            paths, -1
        )
    along = np.exp(2j * np.pi * np.outer(np.arange(count), doppler * np.cos(2 * np.pi * rng.random(paths))))
    gains = np.linalg.eigvalsh((along.conj().T @ along) * (across.conj() @ across.T)).clip(0)
    channel = ((along * gaussian(rng, paths)) @ across).reshape(count, len(TONES), *antennas)
    return both_hear(rng, channel, shared_bits(10 ** (snr_db / 10) * gains), snr_db, basis=(along, across))


def both_hear(rng, channel, bound_bits, snr_db=20, **more):
    """With several antennas, Bob's axes are Alice's swapped."""
    mirrored = channel.swapaxes(2, 3) if channel.ndim == 4 else channel
    return Case(heard(rng, channel, snr_db), heard(rng, mirrored, snr_db), bound_bits, False, **more)


def with_own_phases(rng, case):
    return replace(
        case, alice=case.alice * turned(rng, len(case.alice)), bob=case.bob * turned(rng, len(case.bob))
    )


def as_amplitudes(rng, case):
    return replace(case, alice=np.abs(case.alice), bob=np.abs(case.bob))


def short_legs(rng, count, paths=128, doppler=0.4, snr_db=20, leg=200):
    """Steady motion among new paths every `leg` soundings."""
    return functools.reduce(
        _joined, (steady_motion(rng, leg, paths, doppler, snr_db) for _ in range(count // leg))
    )


def turns_steady(rng, count):
    return _joined(fading(rng, count // 2), steady_motion(rng, count - count // 2))


def few_fading_paths(rng, count, paths=6, snr_db=30):
    return fading(rng, count, random_paths(rng, paths, 1500, 1e9), snr_db)


def drifting_paths(rng, count, paths=40, memory=0.95):
    """Each path fades slowly and turns at its own Doppler shift: Gaussian, but coupled in time and delay."""
    across, shifts = random_paths(rng, paths), 0.4 * np.cos(2 * np.pi * rng.random(paths))
    spectra = 1 / np.abs(1 - memory * np.exp(2j * np.pi * (shifts - np.fft.fftfreq(count)[:, None]))) ** 2
    roots = np.sqrt(spectra / spectra.mean(axis=0))
    gains = np.fft.ifft(gaussian(rng, count, paths) * roots, axis=0, norm="ortho")
    powers = np.linalg.eigvalsh(roots[::10, :, None] * roots[::10, None, :] * (across.conj() @ across.T))
    return both_hear(rng, gains @ across, 10 * shared_bits(100 * powers.clip(0)))


def still_with_shared_gain(rng, count, spread_db=3, responses=None, memory=0.0, snr_db=20):
    """Eve is granted the gain, so it holds nothing."""
    responses = paths() if responses is None else responses
    room = gaussian(rng, len(responses)) @ responses
    level = lfilter([np.sqrt(1 - memory**2)], [1, -memory], rng.normal(0, spread_db, count))
    return both_hear(rng, np.outer(10 ** (level / 20), room / np.sqrt(np.mean(np.abs(room) ** 2))), 0, snr_db)


def slow_with_shared_phases(rng, count):
    """A phase that both sides see hides the memory just as well, and Eve is granted it."""
    case, turn = oversampled_doppler(rng, count), turned(rng, count)
    return Case(case.alice * turn, case.bob * turn, case.bound_bits, False)


def held_rows(rng, count, hold=3):
    """A driver that reports each measurement several times."""
    case = fading(rng, count // hold)
    return Case(case.alice.repeat(hold, axis=0), case.bob.repeat(hold, axis=0), case.bound_bits, False)


def antenna_pairs(rng, count, antennas=(2, 2), correlation=0.0):
    """Neighbouring antennas correlate at each end, and all pairs have the reference profile."""
    ends = (correlation ** np.abs(np.subtract.outer(np.arange(n), np.arange(n))) for n in antennas)
    powers, root = symmetric_root(np.kron(*ends))
    alone = (gaussian(rng, count, len(powers), 300) @ paths()).swapaxes(1, 2)
    channel = alone @ root
    bound = count * shared_bits(np.outer(powers, mode_snrs(paths(), 20)))
    return both_hear(rng, channel.reshape(count, len(TONES), *antennas), bound)


def keyhole(rng, count, antennas=(3, 3), flat_ends=False):
    """All paths pass through one point, so each tone's matrix has rank one though its entries are uncorrelated.

    The bound is that of the two ends' own responses, each measured with the power of all antennas at the other.
    """
    ends = [(gaussian(rng, count, n, 300) @ paths(200, 400)).swapaxes(1, 2) for n in antennas]
    snrs = mode_snrs(paths(200, 400), 20)
    bound = sum(n * shared_bits(other * snrs) for n, other in (antennas, antennas[::-1]))
    if flat_ends:
        ends = [gaussian(rng, count, 1, n) for n in antennas]
        ends[0] = ends[0] * (gaussian(rng, count, 300) @ paths())[:, :, None]
        bound = shared_bits(np.prod(antennas) * mode_snrs(paths(), 20))
        bound += (sum(antennas) - 2) * shared_bits(np.array([100 * 52 * max(antennas)]))
    return both_hear(rng, ends[0][..., None] * ends[1][:, :, None], count * bound)


def clusters(rng, count, width, number=16, snr_db=30):
    """A vehicle: each cluster of scatterers has its own delay, and a flat Doppler band of this width about its own
    centre, in cycles per sounding. The clusters' correlation at a lag l is then sinc(width·l) in size."""
    across = np.exp(
        -2j * np.pi * 312.5e-6 * np.outer(60 * (np.arange(number) + rng.random(number) / 2), TONES)
    )
    offsets = (np.fft.fftfreq(count)[:, None] - 0.4 * np.cos(2 * np.pi * rng.random(number)) + 0.5) % 1 - 0.5
    inside = np.abs(offsets) <= width / 2
    roots = np.sqrt(inside / inside.mean(axis=0) / number)
    gains = np.fft.ifft(gaussian(rng, count, number) * roots, axis=0, norm="ortho")
    powers = np.linalg.eigvalsh(roots[:, :, None] * roots[:, None, :] * (across.conj() @ across.T))
    return both_hear(rng, gains @ across, shared_bits(10 ** (snr_db / 10) * powers.clip(0)), snr_db)
