"""Boards on pseudo-terminals."""

import asyncio
import fcntl
import struct
import termios

import numpy as np
import pytest

from alice_bob.daemon.board import BoardSource
from alice_bob.daemon.serial_port import PortOptions
from alice_bob.recordings import ReadOptions, follow, open_stream
from tests import channels
from tests.boards import BOOT, Board, mistreat
from tests.processes import PATIENCE_S


@pytest.mark.long
def test_keys_resume_when_boards_that_await_a_command_come_late_vanish_and_reboot(lab):
    case = channels.fading(np.random.default_rng(0), 20_000)
    mishaps = [("unplug", "bob"), ("reset", "alice"), ("reset", "alice")]
    mistreat(lab, case, "own", mishaps, "--watch", 0, "--serial-send", "s", awaits=b"s\r\n")


@pytest.fixture
def board(tmp_path):
    board = Board(tmp_path / "tty", channels.fading(np.random.default_rng(0), 400).alice, "own")
    board.plug()
    yield board
    board.unplug()


async def eventually(condition):
    async with asyncio.timeout(PATIENCE_S):
        while not condition():
            await asyncio.sleep(0.01)


@pytest.fixture
async def start(board):
    tasks = []

    def start(port=None, **options):
        source = BoardSource(PortOptions(str(board.path), 460_800, **port or {}), ReadOptions(**options), 0)
        tasks.append(asyncio.create_task(source.run()))
        return source

    yield start
    assert all(task.cancel() for task in tasks)
    await asyncio.sleep(0.1)


async def test_the_port_is_set_raw_and_kept_from_a_second_reader(board, start, caplog):
    source = start()
    await eventually(lambda: source.connected)
    _, _, _, local, speed, *_ = board.attributes
    assert (local & (termios.ECHO | termios.ICANON), speed) == (0, termios.B460800)
    start()
    await eventually(lambda: "another program is using it" in caplog.text)


@pytest.mark.parametrize(("dtr", "rts"), [(True, False), (False, True)])
async def test_dtr_and_rts_go_straight_to_their_levels(start, monkeypatch, dtr, rts):
    """A pseudo-terminal has no such lines, so this watches the calls that would set them."""
    calls = []
    monkeypatch.setattr(
        fcntl, "ioctl", lambda _, request, line: calls.append((request, *struct.unpack("I", line)))
    )
    source = start({"dtr": dtr, "rts": rts})
    await eventually(lambda: source.connected)
    request = {True: termios.TIOCMBIS, False: termios.TIOCMBIC}
    assert calls == [(request[dtr], termios.TIOCM_DTR), (request[rts], termios.TIOCM_RTS)]


@pytest.mark.parametrize("flow", ["none", "rtscts", "xonxoff"])
async def test_flow_control(board, start, flow):
    source = start({"flow": flow})
    await eventually(lambda: source.connected)
    inputs, _, control, *_ = board.attributes
    assert (bool(control & termios.CRTSCTS), bool(inputs & termios.IXON)) == (
        flow == "rtscts",
        flow == "xonxoff",
    )


async def test_a_boot_message_restarts_a_board_without_stamps(board, start, monkeypatch, caplog):
    monkeypatch.setattr("alice_bob.daemon.board_starter.SETTLE_S", 0)
    source, received = start({"lines": ("set rate 20", "start"), "pause_s": 0}), bytearray()

    async def run(boots):
        def told():
            received.extend(board.received())
            return received == b"set rate 20\r\nstart\r\n" * boots

        await eventually(told)
        board.write(b"-61\n-67\n" * 40)
        await eventually(lambda: queued(source, [])[-1:] == [80 * boots - 1])

    await run(1)
    board.write(BOOT)
    await run(2)
    assert caplog.text.count("has restarted") == 1


@pytest.mark.parametrize(
    ("noise", "options", "words"),
    [
        (b"", {}, "nor anything else"),
        (b"\xf8\x80\x00" * 99, {}, "check --baud"),
        (b"1,2\n3,4\n" * 99, {"columns": "rssi"}, "cannot be read"),
    ],
)
async def test_a_port_without_soundings_is_explained(
    board, start, noise, options, words, monkeypatch, caplog
):
    monkeypatch.setattr("alice_bob.daemon.serial_port.QUIET_S", 0.2)
    source = start(**options)
    await eventually(lambda: source.connected)
    board.write(noise)
    await eventually(lambda: words in caplog.text)


def queued(source, restarts):
    source.hand_over(lambda: restarts.append(len(source.queue)))
    return [int(row) for part in source.queue.peek(10**6) for row in part.stamps["row"]]


async def test_a_reboot_drops_what_came_before_and_a_replay_is_not_used_twice(board, start):
    source, restarts, cursors = start(), [], {}

    async def cursor_of(name):
        return cursors.get(name, 0)

    async def holds(count, first):
        await eventually(lambda: queued(source, restarts) == list(range(first, first + count)))

    source.cursor_of = cursor_of
    await eventually(lambda: source.connected)
    for first_row, used, indices in ((0, 0, range(70)), (70, 0, range(100, 170)), (140, 25, range(100, 170))):
        cursors.update([source.cursor(source.queue.position + used)])
        board.reset()
        for index in indices:
            board.sound(index)
            await asyncio.sleep(0.004)
        await holds(70 - used, first_row + used)
    assert len(restarts) == 2


def test_trace_turns_a_terminals_echo_off(board):
    assert board.attributes[3] & termios.ECHO
    with open_stream(board.path) as stream:
        for index in range(9):
            board.sound(index)
        next(follow(stream))
    assert not board.attributes[3] & termios.ECHO
