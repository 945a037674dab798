import asyncio
import contextlib
import math
import struct

import numpy as np
import pytest

from sim_radio import Channel, air, ofdm, simulate, wire
from sim_radio.air import Air
from sim_radio.station import Station, StationRefused


@contextlib.asynccontextmanager
async def radio(speed=math.inf, seed=1, channel=None, modem=False):
    """Yields `join(role, link, resume)`, which has the radio's `address`."""
    async with contextlib.AsyncExitStack() as stack:
        await stack.enter_async_context(asyncio.timeout(30))
        address = await stack.enter_async_context(
            Air(channel or Channel(), seed, speed, modem).listen("127.0.0.1", 0)
        )

        async def join(role, link="lab", resume=0, **options):
            station = await Station.connect(*address, link, role, resume, **options)
            stack.push_async_callback(station.close)
            return station

        join.address = address
        yield join


async def collect(station, count):
    parts = []
    while sum(len(seq) for seq, _ in parts) < count:
        parts.append(await station.receive())
    return tuple(np.concatenate(column) for column in zip(*parts, strict=True))


async def exchange(alice, bob, count):
    await alice.sound(count)
    await bob.sound(count)
    return await collect(alice, count), await collect(bob, count)


async def silent(station):
    with pytest.raises(TimeoutError):
        await asyncio.wait_for(station.receive(), 0.05)


async def raw(address, data):
    """Send bytes, and return all that comes back before the air hangs up."""
    reader, writer = await asyncio.open_connection(*address)
    writer.write(data)
    with contextlib.closing(writer), contextlib.suppress(ConnectionError):
        return await reader.read()
    return b""


@pytest.mark.parametrize(
    "channel",
    [
        Channel(doppler_hz=2, phase_offset="per-sounding", eve_correlation=0.5),
        Channel(antennas=(3, 2), bandwidth_mhz=40, profile="tgn-d", gain_mismatch_db=1),
        Channel(room_m=(6, 5, 3)),
    ],
)
async def test_the_radio_gives_what_simulate_gives(channel):
    expected = simulate(channel, 300, 1, link="lab")
    async with radio(channel=channel) as join:
        stations = {role: await join(role) for role in wire.ROLES}
        for count in (7, 293):
            await stations["alice"].sound(count)
            await stations["bob"].sound(count)
        for role, station in stations.items():
            seq, csi = await collect(station, 300)
            assert seq.dtype == np.int64 and seq.tolist() == list(range(300))
            np.testing.assert_allclose(csi, getattr(expected, role), atol=1e-5)
            assert station.tones.tolist() == expected.tones.tolist()


async def test_the_largest_soundings_fit_the_messages():
    async with radio(channel=Channel(antennas=(4, 4), grid="ax", bandwidth_mhz=160, paths=2)) as join:
        alice, bob, eve = [await join(role) for role in wire.ROLES]
        await exchange(alice, bob, 2)
        assert (await collect(eve, 2))[1].shape == (2, 1992, 4, 4)


async def test_a_version_1_station_is_welcome_only_to_what_it_can_read():
    greeting = wire.hello("lab", "alice", 0, version=1) + b"junk that ends the connection"
    async with radio() as join:
        assert await raw(join.address, greeting) == bytes([2, 0, 0, 0, 0])
    async with radio(channel=Channel(antennas=(2, 1))) as join:
        assert b"need a later fadekey" in await raw(join.address, greeting)


@pytest.mark.parametrize(
    "body", [b"\1", struct.pack("<HIBB", 64, 312_500, 0, 1), struct.pack("<HIBB", 96, 1, 1, 1)]
)
def test_an_unknown_layout_is_refused(body):
    with pytest.raises(wire.WireError):
        wire.read_welcome(body)


async def test_a_sounding_takes_a_frame_from_each_side():
    async with radio() as join:
        alice, bob = await join("alice"), await join("bob")
        await alice.sound(10)
        await silent(alice)
        await bob.sound(4)
        assert len((await collect(alice, 4))[0]) == 4
        await silent(alice)
        assert alice.outstanding == 6


async def test_the_air_carries_the_samples_that_were_sent():
    async with radio(channel=Channel(snr_db=80)) as join:
        bob = await join("bob")
        _, writer = await asyncio.open_connection(*join.address)
        frame = ofdm.REFERENCE.training_frame()
        writer.write(wire.hello("lab", "alice", 0) + wire.transmit(frame, 1) + wire.transmit(2j * frame, 2))
        await bob.sound(3)
        _, csi = await collect(bob, 3)
        writer.close()
    expected = simulate(Channel(snr_db=80), 3, 1, link="lab").bob * [[1], [2j], [2j]]
    np.testing.assert_allclose(csi, expected, atol=2e-3)


async def test_links_and_unseeded_radios_are_independent():
    heard = []
    for seed, link in ((1, "a"), (1, "b"), (None, "a"), (None, "a")):
        async with radio(seed=seed) as join:
            (_, csi), _ = await exchange(await join("alice", link), await join("bob", link), 500)
            heard.append(csi.ravel())
    assert np.abs(np.corrcoef(heard) - np.eye(4)).max() < 0.1


async def test_a_restarted_radio_goes_on_from_the_largest_resume():
    async with radio() as join:
        alice, bob = await join("alice", resume=40), await join("bob", resume=75)
        await join("eve", resume=1000)
        (seq, csi), (bobs, _) = await exchange(alice, bob, 25)
    assert seq.tolist() == bobs.tolist() == list(range(75, 100))
    np.testing.assert_allclose(csi, simulate(Channel(), 100, 1, link="lab").alice[75:], atol=1e-5)


async def test_numbers_go_on_after_everyone_has_left():
    async with radio() as join:
        for first in (0, 5):
            alice, bob = await join("alice"), await join("bob")
            (seq, _), _ = await exchange(alice, bob, 5)
            assert seq[0] == first
            await alice.close()
            await bob.close()


async def test_a_role_is_taken_until_its_station_goes_with_its_frames():
    async with radio() as join:
        first = await join("alice")
        await first.sound(50)
        with pytest.raises(StationRefused, match="already has a station for Alice"):
            await join("alice")
        await first.close()
        second, bob = await join("alice"), await join("bob")
        await bob.sound(5)
        await silent(bob)
        await second.sound(5)
        assert (await collect(bob, 5))[0].tolist() == list(range(5))


async def test_pacing_never_runs_ahead_even_after_a_pause():
    clock = asyncio.get_running_loop().time
    async with radio(speed=10) as join:
        alice, bob = await join("alice"), await join("bob")
        await exchange(alice, bob, 1)
        await asyncio.sleep(0.2)
        start = clock()
        await exchange(alice, bob, 16)
        assert clock() - start >= 0.149


@pytest.mark.long
async def test_a_deaf_eve_loses_soundings_and_stalls_nobody():
    async with radio() as join:
        alice, bob, eve = [await join(role) for role in wire.ROLES]
        for _ in range(3):
            await exchange(alice, bob, 4096)
        heard = 0
        with contextlib.suppress(TimeoutError):
            while True:
                heard += len((await asyncio.wait_for(eve.receive(), 0.2))[0])
        assert 0 < heard < 3 * 4096
        await exchange(alice, bob, 1)
        while (seq := (await eve.receive())[0])[-1] < 3 * 4096:
            pass
        assert seq.tolist() == [3 * 4096]


HELLO = wire.hello("other", "alice", 0)
FRAME = ofdm.REFERENCE.training_frame()
GARBAGE = {
    "http": b"GET / HTTP/1.1\r\n\r\n",
    "huge": struct.pack("<BI", 1, 2**32 - 1),
    "short greeting": wire.message(wire.Kind.HELLO, b"fadekey"),
    "name not UTF-8": HELLO[:-1] + b"\xff",
    "frames first": wire.transmit(FRAME, 1),
    "two greetings": HELLO + HELLO,
    "not a number": HELLO + wire.transmit(FRAME * np.nan, 1),
    "too loud": HELLO + wire.transmit(FRAME * 1e30, 1),
    "too many": HELLO + wire.transmit(FRAME, 4096) + wire.transmit(FRAME, 1),
    "too varied": HELLO + b"".join(wire.transmit(FRAME / k, 1) for k in range(1, 70)),
    "Eve transmits": wire.hello("lab", "eve", 0) + wire.transmit(FRAME, 1),
    "silence": b"",
}


@pytest.mark.parametrize("name", GARBAGE)
async def test_garbage_is_dropped_and_harms_nobody(name, monkeypatch, caplog):
    async with radio() as join:
        alice, bob = await join("alice"), await join("bob")
        if name == "silence":
            monkeypatch.setattr(air, "HELLO_TIMEOUT_S", 0.01)
        assert await raw(join.address, GARBAGE[name]) in (b"", wire.welcome(ofdm.Layout(), wire.VERSION))
        (seq, _), _ = await exchange(alice, bob, 3)
        assert seq.tolist() == [0, 1, 2]
    assert not [record for record in caplog.records if record.levelname == "ERROR"]


async def test_another_version_and_too_many_links_are_told_why(monkeypatch):
    monkeypatch.setattr(air, "MAX_LINKS", 1)
    async with radio() as join:
        assert b"not 4" in await raw(join.address, wire.message(wire.Kind.HELLO, wire.MAGIC + b"\4\0"))
        await join("eve", "one")
        with pytest.raises(StationRefused, match="limit of 1 links"):
            await join("eve", "two")


async def test_misuse_of_a_station_is_a_value_error():
    async with radio() as join:
        alice, eve = await join("alice"), await join("eve")
        await alice.sound(4096)
        for misuse in (alice.sound(1), eve.sound(1), join("carol"), join("bob", "x" * 256)):
            with pytest.raises(ValueError):
                await misuse


async def test_losing_the_radio_is_a_connection_error():
    async with Air(Channel()).listen("127.0.0.1", 0) as address:
        alice = await Station.connect(*address, "lab", "alice")
    for loss in (alice.receive(), alice.sound(1), Station.connect(*address, "lab", "bob")):
        with pytest.raises(ConnectionError, match="The radio"):
            await loss
    await alice.close()


async def test_another_kind_of_server_is_a_connection_error():
    def greet(_, writer):
        writer.write(b"SSH-2.0\r\n")
        writer.close()

    async with await asyncio.start_server(greet, "127.0.0.1", 0) as server:
        with pytest.raises(ConnectionError):
            await Station.connect(*server.sockets[0].getsockname(), "lab", "alice")


async def test_the_modem_s_stations_learn_of_it_from_the_air_and_follow_a_jump_in_its_numbers():
    async with radio(channel=Channel(snr_db=30, frequency_offset_ppm=20), modem=True) as join:
        bob, eve = await join("bob", psk=b"shared"), await join("eve", overhear="bob")
        await bob.sound(100)
        alice = await join("alice", resume=30, psk=b"shared")
        assert len((await bob.receive())[0]) == 0
        assert bob.outstanding == 70
        await alice.sound(70)
        heard = [await collect(station, 70) for station in (alice, bob, eve)]
    assert [seq.tolist() for seq, _ in heard] == [list(range(30, 100))] * 3
    truth = np.abs(simulate(Channel(snr_db=100), 100, 1, link="lab").alice[30:])
    errors = [np.mean((np.abs(csi) - truth) ** 2) for _, csi in heard]
    assert max(errors[:2]) < 1e-3 < 0.1 < errors[2]


async def test_frames_under_another_pre_shared_key_give_no_soundings():
    async with radio(modem=True) as join:
        alice, bob = await join("alice", psk=b"one"), await join("bob", psk=b"another")
        await alice.sound(70)
        await bob.sound(70)
        while bob.outstanding:
            assert len((await bob.receive())[0]) == 0
        assert bob.modem.receiver.detector.take_dropped() == {"forged_frames": 70}


async def test_the_modem_s_air_refuses_earlier_stations_and_drops_bursts_out_of_turn():
    async with radio(modem=True) as join:
        assert b"need a later fadekey" in await raw(join.address, wire.hello("lab", "alice", 0, version=2))
        assert b"so large" in await raw(join.address, wire.hello("lab", "alice", 2**48))
        one = np.zeros((1, wire.BURST), np.complex64)
        for bad in (wire.bursts(1, one), wire.bursts(0, one[:, 1:]), wire.bursts(0, one + np.nan)):
            assert (
                len(await raw(join.address, wire.hello("lab", "alice", 0) + bad)) <= 21
            )  # a welcome at most


async def test_a_station_greets_a_version_2_air_again(monkeypatch):
    monkeypatch.setattr(wire, "VERSION", 2)  # a station's greeting has bound its own default already
    async with radio() as join:
        (seq, _), _ = await exchange(await join("alice"), await join("bob"), 3)
    assert seq.tolist() == [0, 1, 2]
