"""Pairing from the data: logs that start far apart, counters of a board's own, and recordings that do not belong."""

import numpy as np
import pytest

from alice_bob.distillation import InMemoryRun, distill_recordings
from alice_bob.inspection.pair import pair_up
from alice_bob.recordings import from_array, read_recording
from alice_bob.recordings.to_queue import measured_from
from alice_bob.report.digest import read_digest
from proto.session.events import Calibrated, Offered
from proto.settings import Settings
from proto.soundings.queue import REACH, Queue
from proto.soundings.search import MOST_PROBED
from proto.soundings.similarity import changes, lag, shape
from proto.wire import messages as m
from tests.channels import TONES, fading, gaussian, heard, oversampled_doppler, paths

pytestmark = pytest.mark.slow

RATE_HZ = 100
BOOTS_S = 40.0, 7.002, 913.0  # what Alice's, Bob's and Eve's clocks read at the first packet


def channel(count, seed=0):
    case = fading(np.random.default_rng(seed), count, paths(1e9, 400, 2), snr_db=25)
    return case.alice[:, ::7], case.bob[:, ::7]


def logged(rows, side, start, stamps, loss=0.03):
    """One board's log from packet `start` on, and the packet of each of its rows."""
    rng, packets = np.random.default_rng(side), np.arange(len(rows))
    clock = BOOTS_S[side] + packets / RATE_HZ * (1 + 2e-5 * side) + rng.normal(0, 3e-4, len(rows))
    kept = packets[(rng.random(len(rows)) >= loss * (stamps != "rows")) & (packets >= start)]
    columns = {
        "rows": {},
        "clocks": {"time": clock[kept]},
        "shared counter": {"time": clock[kept], "seq": kept},
        "wrapping counter": {"seq": kept % 4096},
        "own counters": {"time": clock[kept], "seq": 1 + 700 * side + np.arange(len(kept))},
    }
    return from_array(rows[kept], **columns[stamps]), kept


@pytest.mark.long_except(
    "rows-row-(0, 20)",
    "clocks-time-(0, 20)",
    "shared counter-seq-(0, 20)",
    "wrapping counter-seq-(0, 20)",
    "own counters-time-(0, 12000)",
)
@pytest.mark.statistical
@pytest.mark.parametrize("starts", [(0, 0), (0, 20), (0, 12_000), (12_000, 0)], ids=str)
@pytest.mark.parametrize(
    ("stamps", "kind"),
    [
        ("rows", "row"),
        ("clocks", "time"),
        ("shared counter", "seq"),
        ("wrapping counter", "seq"),
        ("own counters", "time"),
    ],
)
def test_every_shared_packet_is_paired_with_itself(stamps, kind, starts):
    sides = channel(max(starts) + 600)
    (alice, ours), (bob, theirs) = (logged(sides[side], side, starts[side], stamps) for side in (0, 1))
    paired = pair_up(alice, bob, Settings())
    assert paired.pairing.kind == kind
    assert ours[paired.alice].tolist() == theirs[paired.bob].tolist() == np.intersect1d(ours, theirs).tolist()


@pytest.mark.long
@pytest.mark.statistical
@pytest.mark.parametrize("starts", [(4500, 4500), (0, 4500), (4500, 0)], ids=str)
@pytest.mark.parametrize("pace", ["fast", "slow"])
def test_a_late_start_with_own_counters_gives_nearly_the_aligned_key(pace, starts):
    if pace == "fast":
        sides = channel(5100)
    else:
        case = oversampled_doppler(np.random.default_rng(1), 7000, 0.02)
        sides = case.alice[:, ::7], case.bob[:, ::7]
    aligned, late = (
        distill_recordings(*(logged(sides[n], n, at[n], stamps)[0] for n in (0, 1)), None, Settings())
        for at, stamps in (((4500, 4500), "shared counter"), (starts, "own counters"))
    )
    assert late.alice_key == late.bob_key
    assert late.key_bits > 0.85 * aligned.key_bits > 0
    assert late.summary["calibration_soundings"] <= aligned.summary["calibration_soundings"] + 200


@pytest.mark.long
def test_unrelated_recordings_give_no_key_and_no_side_skips_ahead():
    alice, bob = (logged(channel(2000, side)[side], side, 0, "own counters")[0] for side in (0, 1))
    result = distill_recordings(alice, bob, None, Settings())
    assert result.key_bits == 0
    assert "unrelated" in result.reason
    for seed in range(4):
        sides = (from_array(channel(REACH, 2 * seed + side)[side][:, 0]) for side in (0, 1))
        run = InMemoryRun(*sides, Settings())
        sent = (heard.message for _, _, heard in run if heard)
        assert next(message for message in sent if isinstance(message, m.Pair)).offset == 0
        assert run.alice.side.queue.position == run.bob.side.queue.position == MOST_PROBED


def live(world, node, recording, packets, speed=1):
    """Feed `node` as a board would, `speed` times faster than the packets were sent."""
    queue, measured, step, given = Queue("live", REACH), measured_from(recording), node.step, 0
    node.party.side.queue = queue

    def feed(frames):
        nonlocal given
        due = int(packets.searchsorted(world.now * RATE_HZ * speed))
        queue.add(measured[given:due])
        given = due
        step(frames)

    node.step = feed


@pytest.mark.long_except("in real time-(0, 0)")
@pytest.mark.parametrize("starts", [(0, 0), (0, 12_000), (12_000, 0)], ids=str)
@pytest.mark.parametrize("speed", [1, 50], ids=["in real time", "from a backlog"])
def test_live_sides_pair_and_nothing_keyed_is_ever_public(make_world, starts, speed):
    sides, world = channel(13_000), make_world(watch=0)
    logs = [logged(sides[side], side, starts[side], "own counters") for side in (0, 1)]
    for node, (recording, packets), start in zip(world.nodes.values(), logs, starts, strict=True):
        live(world, node, recording, packets - start * (speed > 1), speed)
    assert world.run(lambda: len(world.bob.keys()) >= 6, 130)
    assert world.bob.keys() == world.alice.keys()[: len(world.bob.keys())]
    assert {each.pairing for each in world.alice.of(Calibrated)} == {"time"}
    packet_of = {value: packet for rows in sides for packet, value in enumerate(rows[:, 0].astype("<c8"))}
    public = {
        packet_of[value]
        for each in world.heard()
        if isinstance(each.message, m.Probe | m.Calibrate)
        for value in np.frombuffer(each.message.soundings, "<c8")[:: sides[0].shape[1]]
    }
    keyed = {
        packet_of[value] for each in world.alice.of(Offered) for value in each.soundings[:, 0].astype("<c8")
    }
    assert max(public) < min(keyed)
    assert len(public) < (130 if speed == 1 else 260)


@pytest.mark.long
def test_a_room_that_starts_moving_is_searched_again():
    alice, bob = channel(5000)
    for seed, rows in enumerate((alice, bob)):
        rows[:2500] = alice[0] + 0.03 * np.random.default_rng(seed).standard_normal((2500, rows.shape[1]))
    result = distill_recordings(from_array(alice), from_array(bob[2000:]), None, Settings())
    assert result.alice_key == result.bob_key != b""


@pytest.mark.long
@pytest.mark.parametrize("starts", [(0, 3000, 1500), (3000, 0, 2000), (0, 3000, 3000)], ids=str)
def test_eve_and_the_report_pair_as_bob_does(tmp_path, starts):
    alice, bob = channel(3400)
    sides = [
        logged(rows, n, starts[n], "own counters", 0.03 * (n < 2))[0]
        for n, rows in enumerate((alice, bob, bob))
    ]
    eve = distill_recordings(*sides, Settings()).summary["eve"]
    assert eve["blocks_recovered"] == eve["blocks_attacked"] > 0
    with (tmp_path / "log").open("w") as log:
        result = distill_recordings(*sides[:2], None, Settings(), log=log)
    link = read_digest(tmp_path / "log").links["distill"]
    assert (link.rates.total.key_bits, link.rates.total.soundings) == (result.key_bits, result.soundings)
    drawn = link.calibration.channels(sides[2]).rows
    assert len(drawn["alice"]) > 30
    assert drawn["eve"] == pytest.approx(drawn["bob"], abs=1e-6)
    assert np.abs(drawn["alice"] - drawn["bob"]).max() < 0.4


@pytest.mark.statistical
@pytest.mark.parametrize("late", [-3, 0, 1])
def test_a_small_lag_shows_on_a_very_slow_channel(late):
    case = oversampled_doppler(np.random.default_rng(0), 4000, 0.004)
    hardware = 1 + 0.2 * np.sin(TONES / 5)
    assert lag(shape(case.alice[10:3900]), shape(hardware * case.bob[10 - late : 3900 - late])) == late


def test_changes_against_a_plain_loop():
    rows = np.random.default_rng(0).standard_normal((30, 3))
    plain = np.array(
        [rows[t - 3 : t + 1].mean(0) - rows[t - 7 : t - 3].mean(0) if t >= 7 else [0] * 3 for t in range(30)]
    )
    size = np.linalg.norm(plain, axis=1, keepdims=True)
    assert changes(rows, 4) == pytest.approx(plain / (size + 0.3 * size.mean()))


@pytest.mark.long
@pytest.mark.parametrize(
    ("case", "offset_s", "pairs"), [("esp32_late_start", -32.998, 1700), ("esp32_own_counters", 0, 370)]
)
def test_the_shared_cases(measured, case, offset_s, pairs):
    sides = [read_recording(measured.parent / "cases" / case / f"{role}.csv") for role in ("alice", "bob")]
    paired = pair_up(*sides, Settings())
    assert (paired.pairing.kind, paired.pairing.offset / 1e6) == ("time", pytest.approx(offset_s, abs=1e-3))
    assert len(paired.alice) > pairs
    assert distill_recordings(*sides, None, Settings()).key_bits > 5000


@pytest.mark.long
@pytest.mark.statistical
def test_a_probe_without_a_partner_gives_no_key_when_the_channel_repeats_it(monkeypatch):
    monkeypatch.setattr("proto.soundings.search.REACH", 300)  # the repeat comes after what the search sees
    rng = np.random.default_rng(0)
    packets, bits = gaussian(rng, 800, 300) @ paths(), []
    # Alice's first probe is of packets that Bob lost, so he publishes his first 48, which she never had.
    numbers = np.arange(152, 748), np.r_[:152, 200:748]
    for rows in (packets, np.concatenate([packets[:700], packets[:48]])):
        sides = (from_array(heard(rng, rows[seq]), seq=seq) for seq in numbers)
        bits.append(distill_recordings(*sides, None, Settings()).key_bits)
    assert bits[0] - bits[1] > 0.7 * 48 * bits[0] / 500 > 1000


@pytest.mark.long
@pytest.mark.parametrize("ahead", [0, 1])
def test_live_counters_far_apart_do_not_stall_a_room_that_is_still_at_first(make_world, ahead):
    sides, world, packets = channel(4000), make_world(watch=0), np.arange(4000)
    for side, (node, rows) in enumerate(zip(world.nodes.values(), sides, strict=True)):
        rows[:700] = sides[0][-1] + 0.03 * np.random.default_rng(side).standard_normal((700, rows.shape[1]))
        kept = packets[150 * side :]
        live(world, node, from_array(rows[kept], seq=kept + 10**6 * (side == ahead)), kept)
    assert world.run(lambda: world.bob.keys(), 40)


@pytest.mark.long
def test_a_shared_counter_pairs_files_that_start_beyond_the_search():
    alice, bob = channel(REACH + 2500)
    seq = np.arange(len(alice))
    late = from_array(bob[-1500:], seq=seq[-1500:])
    assert distill_recordings(from_array(alice, seq=seq), late, None, Settings()).key_bits > 0
