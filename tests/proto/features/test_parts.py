"""Several antenna pairs and wide bands: keyed part by part, near capacity, and never twice."""

import numpy as np
import pytest

from alice_bob import distill
from proto.features.subchannel import Subchannel, by_antenna, columns_of
from proto.soundings.queue import Measured
from tests import channels

pytestmark = pytest.mark.slow


def every_pair(case, **keying):
    result = distill(case.alice, case.bob, antenna="all", **keying)
    assert result.alice_key == result.bob_key
    assert result.summary["disclosed_bits"] == result.summary["eve_disclosed_bits"]
    return result


def test_a_lens_against_a_naive_twin():
    rng = np.random.default_rng(0)
    csi, stream, band = (channels.gaussian(rng, *shape) for shape in [(5, 7, 3, 2), (6,), (7, 4)])
    flat = Measured(csi, np.arange(-3, 4), {}).flat(mirrored=False)
    assert np.array_equal(flat.tones, columns_of(np.arange(-3, 4), 3, 2))
    assert np.array_equal(
        Measured(csi.swapaxes(2, 3), np.arange(-3, 4), {}).flat(mirrored=True).csi, flat.csi
    )
    assert np.array_equal(by_antenna(flat.csi, flat.tones), csi)
    assert Subchannel(stream, band).view(flat.csi) == pytest.approx(
        np.einsum("nfrt,rt,fk->nk", csi, stream.reshape(3, 2), band)
    )


@pytest.mark.long_except("antennas2-1-0.72")
@pytest.mark.statistical
@pytest.mark.parametrize(
    ("antennas", "correlation", "share"), [((3, 2), 0, 0.72), ((2, 2), 0.95, 0.66), ((2, 2), 1, 0.72)]
)
def test_chains_with_gains_and_phases_of_their_own_give_most_of_the_capacity(antennas, correlation, share):
    rng = np.random.default_rng(1)
    case = channels.antenna_pairs(rng, 500, antennas, correlation)
    chains = (np.exp(rng.normal(0, 0.3, n) + 2j * np.pi * rng.random(n)) for n in antennas[::-1])
    case.bob = case.bob * np.outer(*chains)
    assert share < every_pair(case).key_bits / case.bound_bits < 1


@pytest.mark.statistical
def test_one_pair_is_the_default():
    case = channels.antenna_pairs(np.random.default_rng(2), 300)
    assert 60 * 300 < distill(case.alice, case.bob).key_bits < case.bound_bits / 4


@pytest.mark.long_except("keyhole")
@pytest.mark.statistical
@pytest.mark.parametrize(
    "shared", ["keyhole", "flat keyhole", "amplitudes", "unsteady chains", "one after the other"]
)
def test_pairs_that_depend_on_each_other_give_the_key_of_one(shared):
    rng = np.random.default_rng(3)
    case = channels.antenna_pairs(rng, 400, (2, 1), 0.95)
    if "keyhole" in shared:
        case = channels.keyhole(rng, 400, (2, 2), flat_ends="flat" in shared)
    elif shared == "amplitudes":
        case = channels.as_amplitudes(rng, channels.antenna_pairs(rng, 400, (2, 1), 0.99))
    elif shared == "unsteady chains":
        case.alice = case.alice * np.exp(2j * np.pi * rng.random((400, 1, 2, 1)))
    else:
        first = channels.gaussian(rng, 401, 300) @ channels.paths()
        case = channels.both_hear(rng, np.stack([first[1:], first[:-1]], axis=2)[..., None], 0)
    # A keyhole's two pairs that share no antenna are independent, so it holds the key of two, but not of four.
    pairs, key_bits = 2 if shared == "keyhole" else 1, every_pair(case).key_bits
    assert 0 < key_bits < (pairs + 0.3) * distill(case.alice, case.bob).key_bits
    if "keyhole" in shared:
        assert key_bits < case.bound_bits


@pytest.mark.statistical
def test_steady_motion_gives_no_key_on_any_pair():
    result = every_pair(channels.steady_motion(np.random.default_rng(4), 300, antennas=(2, 1)))
    assert (result.key_bits, "turn steadily" in result.reason) == (0, True)


@pytest.mark.long
@pytest.mark.statistical
@pytest.mark.parametrize("own_phases", [False, True])
def test_a_wide_band_is_split_by_delay(own_phases):
    rng, tones = np.random.default_rng(5), np.arange(-121, 121)
    delays = (np.arange(200) + 0.5) / 200 * 400
    responses = np.exp(-delays[:, None] / 400 - 2j * np.pi * np.outer(delays, tones) * 312.5e-6)
    responses /= np.linalg.norm(responses[:, 0])
    bound = 600 * channels.shared_bits(channels.mode_snrs(responses, 20))
    case = channels.both_hear(rng, channels.gaussian(rng, 600, 200) @ responses, bound)
    result = every_pair(channels.with_own_phases(rng, case) if own_phases else case)
    assert (0.45 if own_phases else 0.65) < result.key_bits / case.bound_bits < 1


@pytest.mark.long
def test_an_eve_with_bobs_antennas_recovers_every_part():
    case = channels.antenna_pairs(np.random.default_rng(6), 400, (2, 1))
    eve = every_pair(case, eve=case.bob, block=170).summary["eve"]
    assert eve["blocks_recovered"] == eve["blocks_attacked"] >= 4
