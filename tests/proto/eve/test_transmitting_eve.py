"""Each attack on the modem breaks keys once its defence is taken out. `benchmarks.modem attacks` tries more powers."""

import pytest

from sim_radio.modem import frame
from tests.transmitting_eve import Scene, outcome, public_pilots

pytestmark = pytest.mark.slow


@pytest.fixture(scope="module")
def moving():
    return Scene("moving", 1200)


@pytest.fixture(scope="module")
def still():
    return Scene("still", 600)


@pytest.mark.long
@pytest.mark.statistical
def test_a_still_room_gives_no_key_whatever_she_sends(still):
    for tactic, power_db in [
        ("injects", -20),
        ("injects", -10),
        ("injects", 20),
        ("jams", 0),
        ("pulses", 10),
    ]:
        soundings = still.soundings(tactic, power_db)
        assert len(soundings[0]) > 550  # it is not for lack of frames
        assert outcome(*soundings).blocks == 0


@pytest.mark.long
@pytest.mark.statistical
def test_she_recovers_what_is_keyed_from_power(still):
    soundings = still.soundings("pulses", 10)
    assert outcome(*soundings, secret_pilots=False, features="rssi").recovered
    assert outcome(*soundings, features="rssi").blocks == 0


@pytest.mark.statistical
def test_with_public_pilots_she_recovers_every_block_of_a_still_room(monkeypatch):
    monkeypatch.setattr(frame, "pilots", public_pilots)
    found = outcome(*Scene("still", 200).soundings("injects", -10))
    assert found.recovered == found.blocks > 0


@pytest.mark.long
@pytest.mark.statistical
def test_a_moving_room_keeps_its_key_at_minus_10_db(moving):
    soundings = [rows[:400] for rows in moving.soundings("injects", -10)]
    for entropy, least in (("estimate", 25), ("worst-case", 10)):
        found = outcome(*soundings, entropy=entropy)
        assert found.bits_per_sounding >= least
        assert found.recovered == 0


@pytest.mark.long
@pytest.mark.statistical
def test_a_jammer_recovers_none_of_the_blocks_that_she_lets_through(moving):
    found = [outcome(*moving.soundings("jams", power_db, locked=True)) for power_db in (0, 4, 6)]
    assert found[0].blocks > 0
    assert not any(each.recovered for each in found)


@pytest.mark.long
def test_a_jammer_recovers_blocks_only_if_she_is_not_granted_alice_s_noise(pinned_seeds):
    """One example shows that the defence is needed. In many scenes, jamming this loud leaves no key even without it."""
    moving = Scene("moving", 1200)
    jammed = [moving.soundings("jams", power_db, locked=True) for power_db in (6, 7, 8)]
    assert any(outcome(*soundings, secret_pilots=False, entropy="estimate").recovered for soundings in jammed)
    assert not any(outcome(*soundings, entropy="estimate").recovered for soundings in jammed)
