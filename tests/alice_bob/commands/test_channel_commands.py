import asyncio
import json
import socket
import sys

import numpy as np
import pytest

from alice_bob.cli import main, parse
from alice_bob.commands.channel_flags import channel_from
from sim_radio import Channel, simulate
from sim_radio.station import Station


def capacity(capsys, *flags):
    assert main(["capacity", "--json", *flags]) == 0
    return json.loads(capsys.readouterr().out)


@pytest.mark.parametrize(
    ("snr_db", "columns"),
    [
        (0, (18.2, 19.2, 0.38)),
        (10, (58.2, 56.9, 1.71)),
        (20, (108.7, 99.4, 3.33)),
        (30, (163.7, 142.6, 4.98)),
    ],
)
def test_capacity_of_the_reference_channel(capsys, snr_db, columns):
    line = capacity(capsys, "--snr-db", str(snr_db))
    found = [line[name] for name in ("bits_per_sounding", "equal_taps_bits", "rssi_bits")]
    assert found == pytest.approx(columns, rel=0.01)
    assert line["bits_per_second"] == pytest.approx(10 * columns[0], rel=0.01) and not line["notes"]


def test_capacity_says_what_it_leaves_out(capsys):
    assert "ignore the line of sight" in " ".join(capacity(capsys, "--rician-k", "3")["notes"])
    assert capacity(capsys, "--doppler-hz", "0")["bits_per_sounding"] == 0
    assert capacity(capsys, "--phase-offset", "per-sounding")["phase_loss_bits"] == pytest.approx(
        6.8, abs=0.1
    )


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("snr_db", ["-100", "100"])
@pytest.mark.parametrize(
    "flags",
    [
        "--delay-spread-ns 0 --phase-offset per-sounding",
        "--delay-spread-ns 3200 --decay-ns 0.001 --eve-correlation 1",
        "--rician-k 1e9 --doppler-hz 1e-6 --coherence-ms 0.01",
        pytest.param("--doppler-hz 10000 --paths 1", marks=pytest.mark.long),
        "--antennas 4x1 --antenna-correlation 1 --bandwidth-mhz 80 --phase-offset per-sounding",
        "--profile TDL-A --rms-delay-ns 330 --grid ax --doppler-hz 1",
    ],
)
def test_the_ends_of_every_range_work(capsys, tmp_path, snr_db, flags):
    assert capacity(capsys, "--snr-db", snr_db, *flags.split())["bits_per_sounding"] >= 0
    assert main(["simulate", "--soundings=3", f"--out={tmp_path}", "--snr-db", snr_db, *flags.split()]) == 0
    assert np.isfinite(np.load(tmp_path / "eve.npz")["csi"]).all()


def test_simulate_writes_three_private_recordings(tmp_path):
    (tmp_path / "bob.npz").touch(0o644)
    assert main(["simulate", "--soundings=5", f"--out={tmp_path}", "--seed=3", "--decay-ns=50"]) == 0
    expected = simulate(Channel(decay_s=50e-9), 5, 3)
    assert sorted(path.name for path in tmp_path.iterdir()) == ["alice.npz", "bob.npz", "eve.npz"]
    for path in tmp_path.iterdir():
        assert path.stat().st_mode & 0o777 == 0o600
        with np.load(path) as file:
            np.testing.assert_array_equal(file["csi"], getattr(expected, path.stem))
            np.testing.assert_allclose(file["time"], file["seq"] * 0.1)
            assert file["tones"].tolist() == [*range(-26, 0), *range(1, 27)]


def test_simulate_writes_each_radios_own_axes_and_its_tones(tmp_path):
    assert (
        main(["simulate", "--soundings=2", f"--out={tmp_path}", "--antennas=3x2", "--bandwidth-mhz=40"]) == 0
    )
    with np.load(tmp_path / "alice.npz") as alice, np.load(tmp_path / "bob.npz") as bob:
        assert (alice["csi"].shape, bob["csi"].shape) == ((2, 114, 3, 2), (2, 114, 2, 3))
        assert bob["tones"].tolist() == [*range(-58, -1), *range(2, 59)]


def test_zero_and_negative_flags_are_not_taken_for_absent():
    args = parse(["radio", "--snr-db", "-3", "--seed", "0", "--doppler-hz", "0", "--paths", "9"])
    assert channel_from(args) == Channel(snr_db=-3, doppler_hz=0, paths=9) and args.seed == 0


@pytest.mark.parametrize(
    "line",
    [
        "capacity --snr-db nan",
        "capacity --seed -1",
        "capacity --antennas 2",
        "capacity --antennas 0x2",
        "capacity --room 6x5x3",
        "radio --room 6xnanx3",
        "radio --eve-distance-m 1",
        "radio --speed 0",
        "radio --speed nan",
        "radio --speed x",
    ],
)
def test_bad_flags_get_one_sentence(capsys, line):
    assert main(line.split()) == 2
    assert capsys.readouterr().err.count("\n") == 1


def test_a_taken_port_gets_a_sentence(capsys):
    with socket.create_server(("127.0.0.1", 0)) as taken:
        assert main(["radio", "--listen", f"127.0.0.1:{taken.getsockname()[1]}"]) == 1
    assert "cannot listen" in capsys.readouterr().err


async def test_the_radio_process_serves_and_stops_cleanly():
    line = ["-m", "alice_bob", "radio", "--json", "--listen=:0", "--speed=max"]
    radio = await asyncio.create_subprocess_exec(sys.executable, *line, stdout=asyncio.subprocess.PIPE)
    try:
        async with asyncio.timeout(30):
            host, port = json.loads(await radio.stdout.readline())["listen"].split(":")
            pair = [await Station.connect(host, int(port), "lab", role) for role in ("alice", "bob")]
            for station in pair:
                await station.sound(20)
            (_, alice), (_, bob) = [await station.receive() for station in pair]
    finally:
        radio.terminate()
        status = await radio.wait()
    assert host == "127.0.0.1" and status == 0
    assert np.var(alice - bob) == pytest.approx(0.02, rel=0.3)
    for station in pair:
        await station.close()
