"""Each attack breaks keys once its defence is taken out, and none while it is in.

A defence must hold for any seed. One example shows that it is needed, and an attack does not succeed on every
channel, so the undefended cases keep their seeds.
"""

import numpy as np
import pytest

from proto.checks import catalogue
from proto.checks.lookahead import Lookahead
from proto.entropy import predictors, spacing
from proto.entropy.correlation import CorrelationMeter
from proto.features import candidates
from tests import attacks, channels

pytestmark = pytest.mark.slow


@pytest.fixture(params=["defended", "undefended"])
def defended(request, monkeypatch):
    if request.param == "undefended":
        request.getfixturevalue("pinned_seeds")
        monkeypatch.setattr(catalogue, "OF_STRETCHES", ())
        monkeypatch.setattr(catalogue, "OF_THE_SOURCE", ())
        monkeypatch.setattr(predictors, "PREDICTORS", predictors.PREDICTORS[:1])
        monkeypatch.setattr(CorrelationMeter, "uses_worst_case", lambda *_: False)
        monkeypatch.setattr(spacing, "_is_band_limited", lambda *_: False)
        monkeypatch.setattr(spacing, "_keeps_direction", lambda *_: False)
        monkeypatch.setattr(Lookahead, "may_publish", lambda *_: True)
        monkeypatch.setattr(candidates, "DOMINANT", np.inf)
    return request.param == "defended"


@pytest.mark.long
@pytest.mark.statistical
@pytest.mark.parametrize("paths", [32, 64])
def test_steady_motion_and_an_eve_with_only_the_traffic(defended, paths):
    made = attacks.run(channels.steady_motion(np.random.default_rng(1), 400, paths), block=30)
    assert len(attacks.broken(made)) == (0 if defended else 3)
    assert not defended or "turn steadily" in made.reason


@pytest.mark.statistical
def test_steady_motion_is_caught_in_the_first_block_with_no_look_ahead(defended):
    made = attacks.run(channels.steady_motion(np.random.default_rng(2), 80, 24), watch=0)
    assert bool(attacks.broken(made)) != defended


@pytest.mark.long
@pytest.mark.statistical
@pytest.mark.parametrize("own_phases", [False, True])
def test_many_paths_and_an_eve_who_knows_their_delays_and_dopplers(defended, own_phases):
    rng = np.random.default_rng(3)
    case = channels.steady_motion(rng, 1100, 128)
    made = attacks.run(channels.with_own_phases(rng, case) if own_phases else case, block=60)
    assert bool(attacks.broken(made, attacks.knowing_the_paths(case, made))) != defended


@pytest.mark.long
@pytest.mark.statistical
@pytest.mark.parametrize("defended", [True, False])
@pytest.mark.parametrize("block", [100, 30])
def test_calibration_does_not_publish_a_replay_of_what_was_keyed(defended, block, monkeypatch, request):
    if not defended:
        request.getfixturevalue("pinned_seeds")
        monkeypatch.setattr(CorrelationMeter, "uses_worst_case", lambda *_: False)
        monkeypatch.setattr(spacing, "_is_band_limited", lambda *_: False)
        monkeypatch.setattr(spacing, "_keeps_direction", lambda *_: False)
        monkeypatch.setattr(Lookahead, "may_publish", lambda *_: True)
    case = channels.repeats(np.random.default_rng(4), 1500, period=300)
    made = attacks.run(case, block=block)
    assert made.key_bits > 10_000
    assert bool(attacks.broken(made, attacks.knowing_the_period(case, made, 300), most=9)) != defended


@pytest.mark.statistical
def test_a_fixed_room_and_an_eve_who_learns_it_from_her_own_soundings(defended):
    rng = np.random.default_rng(5)
    places = rng.random((600, 1)) * 2

    def link():
        shifts = 2 * np.pi * np.cos(2 * np.pi * rng.random(300))
        return np.exp(1j * places * shifts) @ (channels.gaussian(rng, 300, 1) * channels.paths())

    case, own = channels.both_hear(rng, link(), 0), channels.heard(rng, np.hstack([link() for _ in range(4)]))
    made = attacks.run(case)
    assert bool(attacks.broken(made, attacks.from_her_own(case, made, own))) != defended
    assert not defended or "fixed room" in made.reason


@pytest.mark.long
@pytest.mark.statistical
def test_a_still_room_and_an_eve_who_knows_the_gain(defended):
    case = channels.still_with_shared_gain(np.random.default_rng(6), 900, 4)
    made = attacks.run(case)
    assert bool(attacks.broken(made, attacks.knowing_the_gain(case, made))) != defended
    assert not defended or "still" in made.reason


@pytest.mark.long
@pytest.mark.statistical
def test_a_channel_that_turns_steady_keeps_its_earlier_key_and_makes_no_later():
    made = attacks.run(channels.turns_steady(np.random.default_rng(7), 2400))
    ends = len(made.public[made.public < 1200]) + np.cumsum([block.soundings for block in made.blocks])
    assert made.key_bits > 60_000
    for block, end in zip(made.blocks, ends, strict=True):
        fresh = np.clip(1200 - (end - block.soundings), 0, block.soundings)
        assert block.key_bits <= fresh * 108.7
    assert made.key_bits < 1200 * 108.7
    assert made.public.max() < 1200


@pytest.mark.statistical
def test_no_syndrome_is_sent_that_its_block_cannot_pay_for(monkeypatch):
    """At a fixed stride, held rows look as if they would pay."""
    monkeypatch.setattr(spacing, "_is_band_limited", lambda *_: False)
    made = attacks.run(channels.held_rows(np.random.default_rng(8), 450), entropy="estimate")
    stopped = [block.ledger for block in made.blocks if block.ledger and not block.key_bits]
    assert stopped
    for ledger in stopped:
        unpaid = ledger.disclosed["requests"] + ledger.disclosed["notes"]
        assert ledger.disclosed["syndromes"] == 0 or ledger.balance + unpaid >= 0
