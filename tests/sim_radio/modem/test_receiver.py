import csv

import numpy as np
import pytest
from numpy.testing import assert_allclose

from sim_radio import Channel, simulate
from sim_radio.modem import demodulate, frame
from sim_radio.modem.clock import SETTLING_FRAMES, Clock, Tick
from sim_radio.modem.receiver import Detector, Receiver
from sim_radio.ofdm import TONES
from tests import modem
from tests.modem import KEY, frames, noisy, whole


def counters(heard):
    return [each.header.counter for each in heard]


def error_db(ours, theirs):
    """The power of their difference, once each sounding's common phase is taken out."""
    turned = theirs * np.exp(1j * np.angle(np.sum(ours * theirs.conj(), axis=1, keepdims=True)))
    return 10 * np.log10(np.mean(np.abs(ours - turned) ** 2))


def test_every_measured_packet_is_found_with_its_frequency_offset(measured):
    with (measured / "wifi-iq" / "packets.csv").open() as file:
        listed = list(csv.DictReader(file))
    heard = []
    for name in dict.fromkeys(row["file"] for row in listed):
        samples = np.fromfile(measured / "wifi-iq" / name, "<i2").astype(np.float32).view(np.complex64)
        heard += whole(Detector(), samples)
    assert len(heard) == len(listed) == 76
    assert not any(each.header for each in heard)
    assert_allclose(
        [each.start + 192 for each in heard], [int(r["first_long_symbol"]) for r in listed], atol=1
    )
    assert_allclose([each.offset_hz for each in heard], [float(r["cfo_hz"]) for r in listed], atol=1000)


@pytest.mark.statistical
def test_nothing_is_found_in_noise_and_tones():
    rng, detector = np.random.default_rng(0), Detector()
    assert not [each for _ in range(12) for each in detector.push(modem.noise_and_tones(rng, 2**18))]


@pytest.mark.statistical
@pytest.mark.parametrize("ppm", [-40, 40])
def test_nearly_every_frame_is_received_at_10_db(ppm):
    stream = modem.streams(Channel(snr_db=10, frequency_offset_ppm=ppm), 200, stations=("bob",))["bob"]
    heard = whole(Receiver("alice"), stream)
    assert len(heard) >= 198
    assert np.mean([each.offset_hz for each in heard]) == pytest.approx(-2437 * ppm, abs=100)


@pytest.mark.statistical
def test_the_two_sides_differ_by_their_noise_alone_and_measure_the_true_channel():
    channel = Channel(snr_db=30, frequency_offset_ppm=40)
    alice, bob = modem.paired(*modem.received(modem.streams(channel, 160)))
    assert error_db(alice, bob) == pytest.approx(-30, abs=1)  # two sides, and two pilots each
    truth = simulate(Channel(snr_db=100), 160, 1).alice
    assert np.mean((np.abs(alice) - np.abs(truth)) ** 2) < 10**-3.3


@pytest.mark.statistical
def test_without_meeting_midway_the_sides_measure_different_frequencies(monkeypatch):
    monkeypatch.setattr(demodulate, "midway", lambda csi, offset: csi)
    heard = modem.streams(Channel(snr_db=30, frequency_offset_ppm=40), 64)
    assert error_db(*modem.paired(*modem.received(heard))) > -20


def test_how_the_stream_is_cut_makes_no_difference():
    stream = noisy(frames(range(6), spacing=2177))[: -2177 + 700 + frame.FRAME]
    expected = whole(Receiver("alice"), stream)
    assert [each.start for each in expected] == [700 + 2177 * n for n in range(6)]
    for sizes in ([1] * 2500, [15] * 800, [0, 1000, 0, 16, 3333]):
        receiver = Receiver("alice")
        heard = [each for piece in np.split(stream, np.cumsum(sizes)) for each in receiver.push(piece)]
        heard += receiver.flush()
        assert [each.start for each in heard] == [each.start for each in expected]
        assert_allclose([each.csi for each in heard], [each.csi for each in expected], atol=1e-5)


def test_a_forged_or_replayed_frame_is_dropped():
    first = frames([5, 6])
    stream = noisy(np.concatenate([first, frames([7, 99], key=b"a guess"), first, frames([8])]))
    detector = Detector(key=KEY)
    assert counters(whole(detector, stream)) == [5, 6, 8]
    assert detector.take_dropped() == {"forged_frames": 4}
    assert counters(whole(Detector(), stream)) == [5, 6, 7, 99, 5, 6, 8]


def test_a_clipped_frame_is_dropped():
    stream = frames(range(3)) * np.repeat(np.float32([0.1, 0.8, 0.1]), 3000)
    detector = Detector(full_scale=1)
    assert counters(whole(detector, noisy(stream, 50).view(np.float32).clip(-1, 1).view(np.complex64))) == [
        0,
        2,
    ]
    assert detector.take_dropped() == {"clipped_frames": 1}


def test_a_dc_offset_and_values_that_are_no_numbers_spoil_nothing_else():
    stream = noisy(frames(range(5)) * frame.turns(0.005 * np.arange(15_000)), 40) + np.complex64(0.5)
    stream[3000 + 700 + 400], stream[9000 + 700 + 100] = np.nan, np.inf
    heard = [each for each in whole(Detector(), stream) if each.header]
    assert counters(heard) == [0, 2, 4]
    assert_allclose(np.abs([each.csi for each in heard]), 1, atol=0.05)


@pytest.mark.parametrize("told", [True, False])
def test_lost_samples_break_the_clock_only_if_the_receiver_is_not_told(told):
    stream, receiver = noisy(frames(range(10))), Receiver("alice")
    heard = receiver.push(stream[:13_000]) + receiver.push(stream[15_100:], 15_100 if told else None)
    heard += receiver.flush()
    assert counters(heard) == [0, 1, 2, 3, 5, 6, 7, 8, 9]
    assert receiver.aligner.clock.breaks == (0 if told else 1)
    assert error_db(np.array([each.csi for each in heard]), np.ones((9, len(TONES)))) < -30


@pytest.mark.statistical
def test_the_clock_is_a_weighted_least_squares_line_across_the_counter_s_wrap():
    rng, clock = np.random.default_rng(2), Clock(20e6)
    sent = 2**32 - 10**7 + np.cumsum(rng.integers(1, 4, 300)) * 50_000
    arrived = 1234.5 + sent * (1 + 80e-6)
    seen = arrived + rng.standard_normal(300)
    starts = np.rint(seen).astype(np.int64)
    answers = [
        clock.push(Tick(int(at) % 2**32, int(start), time - start))
        for at, start, time in zip(sent, starts, seen, strict=True)
    ]
    assert [len(each) for each in answers] == [0] * 63 + [SETTLING_FRAMES] + [1] * 236
    weights = np.exp(-np.arange(300)[::-1] / 128)
    line = np.polyfit(sent - sent[-1], seen - starts[-1], 1, w=np.sqrt(weights))
    assert answers[-1][0] == pytest.approx(line[1], abs=1e-6)
    assert np.std(starts + np.concatenate(answers) - arrived) < 0.3  # each arrival alone is off by 1
