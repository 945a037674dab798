"""Walks and arrays of antennas, each with the exact I(Alice; Bob) of its Gaussian fading, given the track."""

from dataclasses import replace

import numpy as np

from alice_bob.distillation import distill_recordings
from alice_bob.recordings import from_array
from proto.settings import Settings
from tests import channels
from tests.channels import TONES, gaussian


def along(rng, places, snr_db=25, gains=1.0, responses=None):
    """Soundings at `places`, in wavelengths, in a field whose correlation is sinc(2·distance)."""
    responses = channels.paths() if responses is None else responses
    gains = np.broadcast_to(gains, len(places))
    covariance = np.sinc(2 * np.subtract.outer(places, places)) * np.outer(gains, gains)
    powers, root = channels.symmetric_root(covariance)
    channel = root @ (gaussian(rng, len(places), len(responses)) @ responses)
    bound = channels.shared_bits(np.outer(powers, channels.mode_snrs(responses, snr_db)))
    return channels.both_hear(rng, channel, bound, snr_db)


def steady(rng, count):
    return along(rng, 0.1 * np.arange(count))


def irregular(rng, count):
    return along(rng, np.cumsum(rng.exponential(0.15, count)), snr_db=35)


def lossy(rng, count):
    return along(rng, 0.1 * np.cumsum(rng.geometric(0.6, count)), snr_db=35)


def hesitant(rng, count):
    """The speed swings threefold, and for a quarter of the time the walker stands."""
    ticks = np.arange(count)
    return along(rng, np.cumsum((0.2 + 0.1 * np.sin(ticks / 30)) * (ticks % 400 < 300)))


def stepping_gain(rng, count):
    return along(rng, 0.08 * np.arange(count), gains=10 ** (rng.integers(-6, 7, count) / 20))


def with_cheap_radios(rng, case, timing=0.05):
    def radio(rows):
        count = len(rows)
        errors = rng.normal(0, 0.1, (count, 1)) + 1j * rng.normal(0, timing, (count, 1)) * TONES
        return rows * channels.turned(rng, count) * np.exp(errors)

    return replace(case, alice=radio(case.alice), bob=radio(case.bob))


WALKS = [steady, irregular, lossy, hesitant, stepping_gain]


def in_line(rng, count, lag):
    """The second antenna passes where the first was `lag` soundings ago, or will be if that is negative."""
    track = gaussian(rng, count + abs(lag), 300) @ channels.paths()
    pair = [track[abs(lag) :], 0.9 * track[:count]] if lag > 0 else [track[:count], 0.9 * track[-lag:]]
    bound = len(track) * channels.shared_bits(2 * channels.mode_snrs(channels.paths(), 20))
    return channels.both_hear(rng, np.stack(pair, axis=2)[..., None], bound)


def few_paths_many_antennas(rng, count, paths=20):
    """Each of three antennas sees 15 modes, but all of them together only as many as there are paths."""
    rays = channels.random_paths(rng, paths, 1000, 1e9)[:, :, None] * channels.turned(rng, 3 * paths).reshape(
        -1, 1, 3
    )
    bound = count * channels.shared_bits(channels.mode_snrs(rays.reshape(paths, -1), 25))
    return channels.both_hear(rng, np.tensordot(gaussian(rng, count, paths), rays, 1)[..., None], bound, 25)


def wandering_delays(rng, count, paths=6):
    """Eve is granted the delays, so each sounding holds its few gains, and not the 20 taps that they visit."""
    delays = 600 + 600 * np.sin(np.arange(count)[:, None] / rng.uniform(5, 9, paths) + 7 * rng.random(paths))
    rays = np.exp(-2j * np.pi * 312.5e-6 * delays[..., None] * TONES) / np.sqrt(paths)
    bound = channels.shared_bits(100 * np.linalg.svd(rays, compute_uv=False) ** 2)
    return channels.both_hear(rng, np.einsum("np,npt->nt", gaussian(rng, count, paths), rays), bound)


def distilled(case, eve=None, **settings):
    sides = [
        None if rows is None else from_array(rows, antenna="all" if rows.ndim == 4 else None)
        for rows in (case.alice, case.bob, eve)
    ]
    result = distill_recordings(*sides, Settings(**settings))
    assert result.alice_key == result.bob_key
    return result


def share(case, **settings):
    return distilled(case, **settings).key_bits / case.bound_bits
