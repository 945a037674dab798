"""The checks that look ahead: each finds its own structure, and none finds any in Gaussian fading."""

import itertools
from dataclasses import replace

import numpy as np
import pytest

from alice_bob import distill
from proto.checks import catalogue
from proto.checks.history import History
from proto.checks.path_fit import fit_paths
from proto.checks.returns import find_returns
from proto.checks.steady_paths import line_scores, steady_paths
from proto.checks.window import Window
from proto.entropy import predictors
from proto.features.freedom import complex_freedom, power_freedom
from proto.features.model import Model
from proto.features.normalization import Normalization
from proto.features.subchannel import Subchannel
from proto.keying.calibration import calibrate
from proto.session.events import BlockDone, Notice
from proto.settings import Settings
from proto.soundings.queue import Measured, Queue
from tests import attacks, channels
from tests.channels import TONES

pytestmark = pytest.mark.statistical


def window(rows, stamps=None, form="coherent", earlier=(), **of_model):
    form = Normalization(form, TONES, rows[0])
    model = Model(form, np.zeros(104), np.zeros((104, 1)), 1, np.zeros(1), np.ones(1), np.zeros(1), 0)
    return Window(
        replace(model, **of_model), rows, np.arange(len(rows)) if stamps is None else stamps, 0, earlier
    )


def test_line_scores_against_a_naive_twin():
    series = channels.gaussian(np.random.default_rng(0), 3, 64)
    power = np.roll(np.abs(np.fft.fft(series)) ** 2, 4, axis=1).reshape(3, 8, 8)
    weights = np.minimum(1, power.sum(axis=2) / np.sort(power.sum(axis=2).mean(axis=0))[-6])
    shares = np.random.default_rng(1).dirichlet(np.ones(8), 400_000)
    mean, deviation = (shares**2).sum(axis=1).mean(), (shares**2).sum(axis=1).std()
    excess = (weights * ((power**2).sum(axis=2) / power.sum(axis=2) ** 2 - mean)).sum(axis=0)
    expected = np.sort(excess)[:-2].sum() / deviation / np.linalg.norm(weights)
    assert line_scores(series, 64, 8) == pytest.approx([expected], abs=0.03)


@pytest.mark.parametrize("seen", [lambda rng, case: case, channels.with_own_phases, channels.as_amplitudes])
@pytest.mark.parametrize(("paths", "doppler", "snr_db"), [(16, 0.02, 30), (64, 0.4, 5), (200, 0.3, 20)])
def test_steady_motion_has_lines(seen, paths, doppler, snr_db):
    rng = np.random.default_rng(paths)
    assert steady_paths(
        window(seen(rng, channels.steady_motion(rng, 1600, paths, doppler, snr_db)).alice)
    ).all()


@pytest.mark.long
@pytest.mark.parametrize(("paths", "doppler"), [(512, 0.4), (128, 0.05)])
def test_short_runs_of_many_paths_have_lines_under_random_phases(paths, doppler):
    rng = np.random.default_rng(1)
    case = channels.with_own_phases(rng, channels.short_legs(rng, 2000, paths, doppler))
    assert steady_paths(window(case.alice, form="phase")).mean() > 0.9


def test_lost_packets_and_a_jittering_clock_do_not_hide_them():
    rng = np.random.default_rng(1)
    kept = np.flatnonzero(rng.random(1400) > 0.25)
    stamps = 10_000 * kept + rng.integers(-1500, 1500, len(kept))
    assert steady_paths(window(channels.steady_motion(rng, 1400, 300).alice[kept], stamps)).all()


@pytest.mark.parametrize("doppler", [0.005, 0.03, 0.2, 0.45])
def test_gaussian_fading_has_neither_lines_nor_returns(doppler):
    seen = window(channels.oversampled_doppler(np.random.default_rng(2), 2500, doppler).alice)
    assert not steady_paths(seen).any()
    assert not find_returns(seen).placed.any()


@pytest.mark.parametrize("doppler", [0.002, 0.1])
def test_packets_lost_in_a_pattern_make_no_lines_and_hide_none(doppler):
    rng, kept = np.random.default_rng(2), np.flatnonzero(np.arange(2400) % 10 < 7)
    assert not steady_paths(window(channels.oversampled_doppler(rng, 2400, doppler).alice[kept], kept)).any()
    assert steady_paths(window(channels.steady_motion(rng, 2400, 64, 0.1).alice[kept], kept)).all()


def test_fitted_paths_are_the_true_ones():
    rng = np.random.default_rng(3)
    case = channels.steady_motion(rng, 100, 6, snr_db=30)
    paths = fit_paths(case.alice[:60], np.arange(60), TONES)
    true = np.angle(case.basis[0][1]) / (2 * np.pi) % 1
    assert np.sort(paths.dopplers % 1) == pytest.approx(np.sort(true), abs=3e-4)
    assert np.mean(np.abs(paths.soundings(np.arange(60, 100), TONES) - case.alice[60:]) ** 2) < 1.3e-3


@pytest.mark.slow
@pytest.mark.long
@pytest.mark.parametrize("own_phases", [False, True])
@pytest.mark.parametrize("wavelengths", [[25], [2, 2]], ids=str)
def test_a_fixed_room_gives_under_a_bit_a_sounding(wavelengths, own_phases):
    rng = np.random.default_rng(4)
    case = channels.in_a_fixed_room(rng, 1200, wavelengths, 20)
    case = channels.with_own_phases(rng, case) if own_phases else case
    result = distill(case.alice, case.bob, block=300)
    assert result.key_bits < 1200
    assert "fixed room" in result.reason


def refuted_share(seen, check):
    return catalogue.refute(seen)[check].mean()


def test_no_check_refutes_independent_fading():
    found = catalogue.refute(
        window(channels.fading(np.random.default_rng(10), 1000).alice, basis=np.eye(104))
    )
    assert [marks.any() for marks in found.values()] == [False] * 6


def test_a_fixed_room_is_refuted():
    case = channels.in_a_fixed_room(np.random.default_rng(11), 1200, [2, 2], 20)
    assert refuted_share(window(case.alice), catalogue.FIXED_ROOM) > 0.9


def test_a_shared_gain_is_refuted():
    case = channels.still_with_shared_gain(np.random.default_rng(12), 600)
    assert refuted_share(window(case.alice, basis=np.eye(104)), catalogue.SHARED_GAIN) > 0.9


def test_a_replay_is_refuted_and_its_first_pass_is_kept():
    case = channels.repeats(np.random.default_rng(13), 800, period=400)
    marks = catalogue.refute(window(case.alice))[catalogue.REPLAY]
    assert marks[400:].all()
    assert marks[:400].mean() < 0.1


def test_the_later_antenna_pairs_of_a_keyhole_are_refuted():
    def last_pair_refuted(case):
        windows = []
        for pair in case.alice.reshape(500, len(TONES), 4).transpose(2, 0, 1):
            windows.append(
                window(pair, earlier=tuple(windows), subchannel=Subchannel(np.eye(4)[len(windows)]))
            )
        return any(marks.all() for marks in catalogue.refute(windows[-1]).values())

    rng = np.random.default_rng(14)
    assert last_pair_refuted(channels.keyhole(rng, 500, (2, 2)))
    assert not last_pair_refuted(channels.antenna_pairs(rng, 500))


def test_a_finding_stands_until_a_long_stretch_is_clear():
    history, marked, clear = History(), np.ones(300, dtype=bool), np.zeros(300, dtype=bool)
    assert not history.stands("lines", clear, marked)
    history.stands("lines", marked, clear)
    assert [history.stands("lines", clear, clear[:0]) for _ in range(4)] == [True, True, True, False]
    history.stands("lines", marked, clear)
    assert history.stands("lines", clear, np.r_[clear, marked, clear, clear, clear])
    assert not history.stands("lines", clear, np.r_[clear, clear])


@pytest.mark.slow
@pytest.mark.long
def test_a_steady_channel_is_not_keyed_when_a_check_misses_it_for_a_while(monkeypatch):
    case, calls = channels.steady_motion(np.random.default_rng(5), 700), itertools.count()
    fitful = catalogue.Check(lambda seen: steady_paths(seen) & (next(calls) == 0), "steady")
    monkeypatch.setattr(catalogue, "OF_THE_SOURCE", (fitful,))
    monkeypatch.setattr(predictors, "PREDICTORS", predictors.PREDICTORS[:1])
    assert distill(case.alice, case.bob, block=100, watch=0, entropy="estimate").key_bits == 0
    monkeypatch.setattr(History, "stands", lambda *_: False)
    assert distill(case.alice, case.bob, block=100, watch=0, entropy="estimate").key_bits > 0


def freedom_under_timing_errors(rng, case):
    slopes = np.exp(1j * rng.normal(0, 0.05, (192, 1)) * TONES)
    return complex_freedom(case.alice * channels.turned(rng, 192) * slopes, TONES)


@pytest.mark.xfail(strict=True, reason="evenly spaced paths of equal power are counted as one to three more")
def test_evenly_spaced_paths_are_not_overcounted_under_timing_errors():
    rng = np.random.default_rng(15)
    cases = [channels.fading(rng, 192, channels.paths(1e9, 1500, 10), snr_db=30) for _ in range(3)]
    assert max(freedom_under_timing_errors(rng, case) for case in cases) <= 2 * 10 - 2


@pytest.mark.parametrize("paths", [4, 6, 10])
def test_a_form_that_bends_keys_no_more_modes_than_the_paths_have_freedom(paths):
    rng = np.random.default_rng(paths)
    case = channels.few_fading_paths(rng, 192, paths)
    cases = [case, *(channels.few_fading_paths(rng, 192, paths) for _ in range(4))]
    assert (
        2 * paths - 4
        <= np.median([freedom_under_timing_errors(rng, each) for each in cases])
        <= 2 * paths - 2
    )
    model = calibrate([(np.abs(case.alice), np.abs(case.bob))], TONES, Settings()).model
    assert 0.7 * paths <= model.modes <= 2 * paths - 2
    assert power_freedom(*np.ones((2, 192, 52)), paths**2 - 1) == 2 * paths - 2


@pytest.mark.slow
@pytest.mark.long
def test_a_few_paths_under_random_phases_are_keyed_as_complex_values():
    rng = np.random.default_rng(6)
    case = channels.with_own_phases(rng, channels.few_fading_paths(rng, 600))
    assert 0.5 < distill(case.alice, case.bob).key_bits / case.bound_bits < 11 / 12


@pytest.mark.slow
@pytest.mark.long
@pytest.mark.parametrize(("decay_ns", "spread_db", "memory"), [(400, 3, 0), (10, 5.6, 0), (10, 4, 0.98)])
def test_a_shared_gain_gives_no_key_however_it_swings(decay_ns, spread_db, memory):
    case = channels.still_with_shared_gain(
        np.random.default_rng(7), 1200, spread_db, channels.paths(decay_ns), memory
    )
    result = distill(case.alice, case.bob)
    assert (result.key_bits, "still" in result.reason) == (0, True)


@pytest.mark.slow
@pytest.mark.long
def test_a_shared_phase_does_not_hide_memory():
    case = channels.slow_with_shared_phases(np.random.default_rng(8), 600)
    assert distill(case.alice, case.bob).key_bits < case.bound_bits


@pytest.mark.slow
@pytest.mark.parametrize("refuted", [100, 40], ids=["a whole block", "part of a block"])
def test_looking_ahead_wastes_no_sounding_and_is_charged(refuted, monkeypatch):
    """One check marks the second block. The runs differ only in whether Alice had seen the later soundings by then."""

    def marks(seen):
        return (seen.stamps >= 148) & (seen.stamps < 148 + refuted)

    monkeypatch.setattr(catalogue, "OF_STRETCHES", (catalogue.Check(marks, "marked"),))
    monkeypatch.setattr(catalogue, "OF_THE_SOURCE", ())
    case = channels.short_delay_spread(np.random.default_rng(9), 448)
    blind, watching = (attacks.run(case, watch=watch, block=100).blocks for watch in (0, 300))
    assert [block.soundings for block in blind] == [block.soundings for block in watching] == [100] * 4
    # A change of outcome costs log₂ 256 + 16 bits, and the notes too if they skip soundings. The outcome changes with
    # the second block and again with the third, and every later block pays for both.
    notes_bits = 0 if refuted == 100 else watching[1].ledger.disclosed["notes"] - 8  # of the diversity
    for index, bits in ((0, 0), (2, 24 + notes_bits), (3, 48 + notes_bits)):
        extra_bits = watching[index].ledger.shortfall - blind[index].ledger.shortfall
        assert extra_bits == pytest.approx(bits, abs=8)  # shortfalls are rounded


@pytest.mark.slow
@pytest.mark.long
def test_looking_ahead_costs_next_to_nothing_while_the_checks_find_nothing():
    case = channels.fading(np.random.default_rng(9), 700)
    blind, watching = (attacks.run(case, watch=watch, block=100) for watch in (0, 300))
    assert [block.soundings for block in blind.blocks] == [block.soundings for block in watching.blocks]
    assert 0.995 * blind.key_bits < watching.key_bits < 1.002 * blind.key_bits


def test_a_look_ahead_costs_its_outcomes_code_length_until_those_soundings_have_passed():
    history = History()
    history.charge_lookahead(100, (), 16)
    history.charge_lookahead(50, ("steady",), 16)
    history.charge_lookahead(50, ("steady",), 16)
    owed = []
    for _ in range(3):
        owed.append(history.lookahead_bits)
        history.add(np.arange(50), np.ones((50, 52)), 50)
    assert owed == pytest.approx([2 * np.log2(256 / 255) + np.log2(257) + 16, np.log2(256 / 255), 0])


@pytest.mark.slow
@pytest.mark.parametrize(("origin", "waits"), [("live", 1000), ("simulated", 0)])
def test_a_live_source_is_watched_before_its_first_key_and_alice_says_so(make_world, origin, waits):
    world = make_world()
    for node in world.nodes.values():
        node.party.side.queue = Queue(origin)

    def sound(start, stop):
        for node in world.nodes.values():
            node.party.side.queue.add(Measured(node.rows[start:stop], TONES, {"row": np.arange(start, stop)}))
        world.run(lambda: False, seconds=3)
        return len(world.alice.of(BlockDone))

    assert sound(0, 48 + 29 + waits) == 0
    assert any("--watch" in notice.text for notice in world.alice.of(Notice)) == bool(waits)
    assert sound(48 + 29 + waits, 48 + 40 + waits) == 1
