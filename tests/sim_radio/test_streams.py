import asyncio
import math
import os

import numpy as np
import pytest
from numpy.testing import assert_array_equal

from alice_bob.cli import main
from alice_bob.common.addresses import Address
from alice_bob.daemon.sources import RadioSource
from sim_radio import Channel, simulate, streams
from sim_radio.air import Air
from sim_radio.channel import scattered_paths
from sim_radio.ofdm import REFERENCE


def sent(count):
    return np.stack([streams.bursts(role, 0, count, b"", os.urandom) for role in ("alice", "bob")], axis=1)


def test_a_stream_is_the_sum_of_the_paths_echoes_on_the_receiver_s_own_clock():
    """The twin takes each sample's true time, and sums delayed copies of the sender's radio-frequency signal."""
    channel = Channel(snr_db=100, paths=3, frequency_offset_ppm=60)
    medium, bursts = streams.StreamMedium(channel, b"seed"), sent(6)
    piece = medium.hear("bob", 5, bursts[5:])
    delays_s = scattered_paths(channel)[0]
    on_tones = medium._fading.responses(0)[0][5, 0, 0]
    gains = np.linalg.lstsq(np.exp(-2j * np.pi * np.outer(REFERENCE.tone_hz, delays_s)), on_tones)[0]
    n = np.arange(300, 1700, 7)
    alice_s_time = (piece.position + n - medium._latency["bob"]) * (1 - 30e-6) / (
        1 + 30e-6
    ) - 5 * streams.SLOT
    expected = sum(
        gain
        * np.exp(2j * np.pi * 30e-6 * 2.437e9 * delay_s)
        * (np.sinc(alice_s_time[:, None] - delay_s * 20e6 - np.arange(streams.BURST)) @ bursts[5, 0])
        for gain, delay_s in zip(gains, delays_s, strict=True)
    ) * np.exp(-2j * np.pi * 60e-6 * 2.437e9 / 20e6 * n)
    heard = piece.samples[n]
    likeness = abs(np.vdot(expected, heard)) / np.linalg.norm(expected) / np.linalg.norm(heard)
    assert 1 - likeness**2 < 10**-3.3
    assert np.linalg.norm(heard) == pytest.approx(np.linalg.norm(expected), rel=0.01)


def test_a_stream_does_not_depend_on_how_many_soundings_are_made_at_once():
    channel, bursts = Channel(frequency_offset_ppm=-100, eve_transmits_db=0), sent(40)
    whole = streams.StreamMedium(channel, b"seed").hear("eve", 0, bursts).samples
    later = streams.StreamMedium(channel, b"seed").hear("eve", 29, bursts[29:])
    assert_array_equal(later.samples, whole[later.position :])


@pytest.mark.statistical
def test_eve_s_signal_reaches_both_sides_alike_at_the_power_asked_for():
    quiet, loud = (simulate(Channel(eve_transmits_db=power), 2000, 1) for power in (None, -10))
    added = loud.alice - quiet.alice
    assert np.mean(np.abs(added) ** 2) == pytest.approx(0.1, rel=0.05)
    assert np.abs(loud.bob - quiet.bob - added).max() < 1e-4
    assert np.mean(np.abs(loud.eve - added) ** 2) == pytest.approx(0.005, rel=0.05)  # her noise


@pytest.mark.parametrize(
    ("flags", "words"),
    [
        ("--frequency-offset-ppm 5", "needs the modem's frames"),
        ("--iq --frequency-offset-ppm 101", "from -100 to 100 ppm"),
        ("--iq --antennas 2x2", "one antenna"),
        ("--iq --soundings 100001", "from 1 to 100,000"),
        ("--eve-transmits-db nan", "Eve's signal"),
    ],
)
def test_what_cannot_be_simulated_is_refused_before_anything_is_written(flags, words, tmp_path, capsys):
    assert main(["simulate", "--soundings", "9", "--out", str(tmp_path / "out"), *flags.split()]) == 2
    assert words in capsys.readouterr().err
    assert not (tmp_path / "out").exists()


async def test_a_daemon_s_label_follows_the_air_and_never_covers_the_other_kind_of_sounding():
    async def soundings(source, count):
        while source.hand_over(lambda: restarts.append(True)) or len(source.queue) < count:
            source.taken(wanted=count)
            await asyncio.sleep(0.01)

    port, restarts, tasks = 0, [], []
    async with asyncio.timeout(60):
        for modem in (False, True):
            async with Air(Channel(), 1, math.inf, modem).listen("127.0.0.1", port) as (host, port):
                if not tasks:
                    alice, bob = (RadioSource(Address(host, port), "lab", role) for role in ("alice", "bob"))
                    tasks = [asyncio.create_task(source.run()) for source in (alice, bob)]
                await soundings(alice, 70 if modem else 10)
                assert (alice.queue.secret_pilots, len(restarts)) == (modem, modem)
    assert all(task.cancel() for task in tasks)
    await asyncio.wait(tasks)
    assert alice.queue.peek(1)[0].stamps["seq"][0] == 10
