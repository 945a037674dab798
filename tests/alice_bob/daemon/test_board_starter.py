import pytest

from alice_bob.daemon.board_starter import Starter
from alice_bob.daemon.serial_port import PortOptions
from alice_bob.errors import InputError

ZEPHYR = b"*** Booting nRF Connect SDK v3.2.2 ***\r\n"
ESP32 = b"rst:0x1 (POWERON_RESET),boot:0x13\r\n"


def sent(until_s, says=None, sounds=lambda now: False, restart_s=None, lines=("set", "start"), resets=""):
    """When each line goes out, if the port is read four times a second. `resets` is a line that reboots the board."""
    starter, out, says = Starter(lines, 0.5, 0.0), [], dict(says or {})
    for now in (tick / 4 for tick in range(4 * until_s)):
        starter.booted(says.get(now, b""), now)
        if line := starter.due(now):
            out.append((now, line))
            says[now + 0.25] = ZEPHYR if line == resets else says.get(now + 0.25, b"")
        if sounds(now):
            starter.sounded(now == restart_s, now)
    return out


def test_a_board_that_runs_is_sent_the_lines_once_with_a_pause():
    assert sent(100, sounds=lambda now: True) == [(1, "set"), (1.5, "start")]
    assert sent(100, lines=()) == []


@pytest.mark.parametrize("says", [{10: ZEPHYR}, {10: ESP32}, {9.75: ESP32[:5], 10: ESP32[5:]}])
def test_a_boot_message_brings_them_again_and_the_restart_that_follows_does_not(says):
    out = sent(30, says, lambda now: 2 < now < 9.75 or now >= 12, restart_s=12)
    assert out[2:] == [(11, "set"), (11.5, "start")]


def test_so_does_a_counter_that_restarts_by_itself():
    assert sent(30, sounds=lambda now: True, restart_s=12)[2:] == [(12.25, "set"), (12.75, "start")]


def test_silence_brings_them_ever_less_often():
    assert [now for now, _ in sent(200, sounds=lambda now: now <= 10, lines=["s"])] == [
        1,
        14,
        22,
        38,
        70,
        130,
        190,
    ]


def test_a_slow_board_is_not_taken_for_a_silent_one():
    assert len(sent(200, sounds=lambda now: now % 3 == 0 and now % 30 != 27)) == 2


def test_a_boot_between_the_lines_starts_them_over_unless_one_of_them_causes_it():
    assert [line for _, line in sent(6, {1.25: ESP32})] == ["set", "set", "start"]
    assert [line for _, line in sent(6, lines=("r", "s"), resets="r")] == ["r", "r", "s"]


def test_a_last_line_that_resets_the_board_is_sent_twice_and_again_after_a_real_reboot():
    out = sent(60, {30: ESP32}, sounds=lambda now: True, lines=("s", "r"), resets="r")
    assert [line for now, line in out if now < 30] == [line for now, line in out if now > 30] == list("srsr")


@pytest.mark.parametrize("options", [{"pause_s": -1}, {"pause_s": float("nan")}, {"lines": ("x" * 1025,)}])
def test_limits(options):
    with pytest.raises(InputError, match="--serial-"):
        PortOptions("COM3", **options)
