"""Bad usage gets one sentence and status 2, before anything is made on disk."""

import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

from alice_bob.cli import COMMANDS, main, parse
from alice_bob.commands.daemon_flags import links_from
from alice_bob.daemon.store import Store

ROOT = Path(__file__).parents[3]
DAEMON = ["alice", "--link", "lab", "--state-dir", "state", "--radio", "127.0.0.1:1"]


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "short.psk").write_text("hunter2\n")
    return tmp_path


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        ([], "name a command"),
        (["alice", "--state-dir", "state", "--radio", ":1"], "--link is needed"),
        (DAEMON[:-2], "--radio or --trace"),
        *(
            ([*DAEMON, "--link", name], "link's name")
            for name in ("a/b", "#", "+", "..", "a\nb", "", "x" * 65)
        ),
        ([*DAEMON, "--broker", "http://127.0.0.1"], "mqtt://"),
        ([*DAEMON, "--broker", "mqtt://127.0.0.1:99999"], "mqtt://"),
        ([*DAEMON, "--broker", "mqtt://me:hunter2@127.0.0.1"], "credentials"),
        ([*DAEMON, "--broker", "ws://127.0.0.1/a b?hunter2"], "ws://"),
        ([*DAEMON, "--broker", "ws://127.0.0.1", "--broker-ca", "short.psk"], "wss://"),
        ([*DAEMON, "--baud", "9600"], "goes with --serial"),
        ([*DAEMON, "--serial", "tty"], "not allowed with"),
        ([*DAEMON[:-2], "--serial", "tty", "--baud", "0"], "--baud must be"),
        ([*DAEMON[:-2], "--serial", "short.psk"], "not a serial port"),
        ([*DAEMON, "--broker-ca", "short.psk"], "mqtts://"),
        ([*DAEMON, "--broker", "mqtts://127.0.0.1", "--broker-ca", "short.psk"], "CA certificate"),
        ([*DAEMON, "--psk-file", "short.psk"], "at least 16 bytes"),
        ([*DAEMON, "--psk-file", "absent"], "absent cannot be read"),
        ([*DAEMON, "--keys", "9", "--max-keys", "5"], "--max-keys"),
        ([*DAEMON, "--hybrid", "on"], "--hybrid"),
        ([*DAEMON, "--block", "5"], "--block"),
        ([*DAEMON[:-2], "--trace", "absent.npy"], "absent.npy"),
        ([*DAEMON, "--config", "short.psk"], "not valid TOML"),
        (["keys", "list", "--state-dir", "."], "no key store"),
        (["status", "--state-dir", "absent"], "no key store"),
        (["eve", "--link", "lab", "--log", "absent/log"], "cannot be written"),
        (["demo", "--keys", "0"], "--keys"),
    ],
)
def test_bad_usage(arguments, words, capsys, folder):
    assert main(arguments) == 2
    out, errors = capsys.readouterr()
    assert (out, errors.count("\n")) == ("", 1)
    assert words in errors
    assert "hunter2" not in errors
    assert not (folder / "state").exists()


def configured(folder, text, *flags):
    (folder / "etc").mkdir(exist_ok=True)
    (folder / "etc" / "fadekey.toml").write_text(text)
    return ["bob", "--config", "etc/fadekey.toml", *flags]


def test_flags_beat_a_links_table_which_beats_the_top(folder):
    text = """
        state-dir = "state"
        radio = "127.0.0.1:5180"
        block = 300
        eve_correlation = 0.3
        [[links]]
        link = "one"
        [[links]]
        link = "two"
        block = 60
        hybrid = "require"
        eve_correlation = 0.4
        trace = "two.csv"
    """
    one, two = links_from(parse(configured(folder, text, "--eve-correlation", "0.5")))
    assert (one.block, one.eve_correlation, str(one.state_dir), one.radio.port) == (
        300,
        0.5,
        "etc/state/one",
        5180,
    )
    assert (two.block, two.eve_correlation, two.radio, two.trace) == (60, 0.5, None, "etc/two.csv")
    assert (one.hybrid, two.hybrid) == (None, "require")
    (only,) = links_from(parse(configured(folder, text, "--link", "two")))
    assert (str(only.state_dir), only.eve_correlation) == ("etc/state/two", 0.4)


def test_a_links_port_replaces_the_source_at_the_top(folder):
    text = 'state-dir = "s"\nradio = ":1"\nbaud = 115200\n[[links]]\nlink = "air"\n'
    for number, port in enumerate(["/dev/ttyUSB0", "COM3", "tty"]):
        text += f'[[links]]\nlink = "{number}"\nserial = "{port}"\n'
    links = links_from(parse(configured(folder, text)))
    assert [link.radio or link.serial for link in links] == [
        ("127.0.0.1", 1),
        "/dev/ttyUSB0",
        "COM3",
        "etc/tty",
    ]


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("blokc = 30", "no option named 'blokc'"),
        ('block = "many"', "block: invalid int"),
        ("block = [30]", "must be text"),
        ('[[links]]\nlink = "a"\nbroker = "mqtt://127.0.0.1"', "whole daemon"),
        ('state_dir = "s"\nradio = ":1"\n[[links]]\nlink = "../a"', "link's name"),
        ('state_dir = "s"\nradio = ":1"\n[[links]]\nlink = "a"\n[[links]]\nlink = "a"', "twice"),
    ],
)
def test_a_bad_config_names_its_fault(folder, capsys, text, words):
    assert main(configured(folder, text)) == 2
    assert words in capsys.readouterr().err


@pytest.mark.parametrize("command", COMMANDS)
def test_every_command_has_help_and_json(command, capsys):
    with pytest.raises(SystemExit):
        main([command, "--help"])
    assert "--json" in capsys.readouterr().out


@pytest.mark.parametrize(
    "command", ["--version", "status --state-dir .", "keys list --state-dir .", "certs --out certs"]
)
def test_the_light_commands_load_no_heavy_library(command, folder):
    Store.for_daemon(folder, "lab", "bob").close()
    script = "import sys, alice_bob.cli as c; print(c.main(sys.argv[1:]), {'numpy', 'pydantic'} & set(sys.modules))"
    output = subprocess.check_output([sys.executable, "-c", script, *command.split()], text=True)
    assert output.endswith("0 set()\n")


@pytest.mark.long
def test_an_install_with_nowhere_to_write_compiles_without_a_cache(folder):
    """A file named `__pycache__` in each folder keeps even root from writing there."""
    shutil.copytree(ROOT / "proto", folder / "proto", ignore=shutil.ignore_patterns("__pycache__"))
    for package in list(folder.rglob("__init__.py")):
        package.with_name("__pycache__").touch()
    (folder / "proto" / "double.py").write_text(
        "from proto.arrays import kernel\n@kernel()\ndef f(x): return 2 * x"
    )
    script = (
        "from proto.double import f; print(f(21), f.stats.cache_path); import alice_bob.cli as c; c.main()"
    )
    homeless = {"HOME": os.devnull, "PYTHONPATH": str(ROOT)}
    output = subprocess.check_output([sys.executable, "-c", script, "bob", "--help"], env=homeless, text=True)
    assert output.startswith("42 None\nusage: fadekey bob")
