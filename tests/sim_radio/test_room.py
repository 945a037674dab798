import numpy as np
import pytest

from sim_radio import Channel, simulate
from sim_radio.room import Rays, Room, rays_from

SIDES = (6, 5, 3)
WAVELENGTH_M = 299_792_458 / 2.437e9


def correlation(first, second):
    return abs(np.vdot(first, second)) / np.linalg.norm(first) / np.linalg.norm(second)


def test_rays_add_up_as_the_plain_sum_does():
    rng = np.random.default_rng(0)
    rays = Rays(rng.random((9, 3)) * 30, rng.standard_normal((9, 2)) @ [1, 1j], rng.random(9) * 1e-7)
    places, tone_hz = rng.random((4, 3)), np.linspace(-80e6, 80e6, 7)
    lengths = np.linalg.norm(places[:, None] - rays.sources_m, axis=2)[..., None]
    waves = np.exp(-2j * np.pi * (5e9 + tone_hz) * (rays.delays_s[:, None] + lengths / 299_792_458))
    expected = (rays.gains[:, None] * waves / np.hypot(lengths, 0.5)).sum(axis=1)
    np.testing.assert_allclose(rays.response(places, tone_hz, 5e9), expected, atol=1e-5)


def test_the_geometry_is_reciprocal_and_has_each_walls_mirror_image():
    rng, sides = np.random.default_rng(1), np.array(SIDES, float)
    here, there, *scatterers = rng.random((12, 3)) * sides
    forth, back = (
        rays_from(radio, sides, np.array(scatterers), np.full(10, 0.2j)) for radio in (here, there)
    )
    tone_hz = np.array([-1e7, 0, 1e7])
    np.testing.assert_allclose(
        forth.response(there[None], tone_hz, 2.4e9), back.response(here[None], tone_hz, 2.4e9), atol=1e-5
    )
    once = forth.sources_m[np.isclose(forth.gains, -0.7)]
    mirrored = [
        np.where(np.arange(3) == axis, 2 * wall - here, here)
        for axis in range(3)
        for wall in (0, sides[axis])
    ]
    np.testing.assert_allclose(sorted(map(tuple, once)), sorted(map(tuple, mirrored)))


@pytest.mark.long_except("sides0")
@pytest.mark.parametrize("sides", [SIDES, (2, 2, 2), (30, 3, 3)])
def test_alice_stays_inside_and_walks_at_about_her_speed(sides):
    places = Room(Channel(room_m=sides), b"seed").places_m(np.arange(6000) * 0.1)
    assert (places > 0).all() and (places < sides).all()
    assert np.linalg.norm(np.diff(places, axis=0), axis=1).mean() == pytest.approx(0.1, rel=0.2)


@pytest.mark.long
@pytest.mark.statistical
def test_eves_correlation_falls_with_her_distance_as_in_a_diffuse_field():
    for wavelengths, tolerance in ((0, 0.02), (0.1, 0.03), (0.25, 0.1), (20, 0.2)):
        heard = simulate(
            Channel(room_m=SIDES, eve_distance_m=wavelengths * WAVELENGTH_M, coherence_s=2), 400, seed=1
        )
        assert correlation(heard.bob, heard.eve) == pytest.approx(np.sinc(2 * wavelengths), abs=tolerance)
    assert np.mean(np.abs(heard.bob) ** 2) == pytest.approx(1, rel=0.25)
    assert np.var(heard.alice - heard.bob) == pytest.approx(0.02, rel=0.05)


@pytest.mark.statistical
def test_a_room_is_still_while_alice_is_and_her_antennas_differ():
    heard = simulate(Channel(room_m=SIDES, walk_m_per_s=0, antennas=(2, 1), snr_db=100), 3, seed=1)
    np.testing.assert_allclose(heard.alice[0], heard.bob[2].swapaxes(1, 2), atol=1e-3)
    assert np.abs(heard.alice[..., 0, 0] - heard.alice[..., 1, 0]).mean() > 0.1
