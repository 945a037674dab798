"""`fadekey init`: a new link's pre-shared key, and a config file for each side."""

import argparse
import contextlib
import json
import os
import secrets
import shlex
from pathlib import Path

from alice_bob.common.addresses import address
from alice_bob.common.output import emit
from alice_bob.common.traffic import link_name
from alice_bob.daemon.broker_options import DEFAULT_URL, broker_options
from alice_bob.errors import InputError

_ROLES = ("alice", "bob")
_PSK_BYTES = 32

_CONFIG = """\
# Start with `fadekey {role} --config {role}.toml`. Any of its flags can go here, and SIGHUP reloads this file.
# Paths are relative to this file.
broker = {broker}
state-dir = "{role}"  # each link keeps its keys in a folder of it; never copy that, or back it up

[[links]]
link = "{link}"
psk-file = "{link}.psk"
hybrid = "require"
{source}
"""
_NO_SOURCE = """\
# Name a source of soundings here or as a flag: serial, sdr, trace or radio.
# serial = "/dev/ttyUSB0\""""


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("--link", required=True, metavar="NAME", help="the link's name")
    add(
        "--out",
        type=Path,
        required=True,
        metavar="DIR",
        help="where to write the files; nothing is overwritten",
    )
    add("--broker", default=DEFAULT_URL, metavar="URL", help="the broker of both sides (default %(default)s)")
    source = parser.add_mutually_exclusive_group().add_argument
    source("--serial", metavar="DEVICE", help="the board's port, on each side's machine")
    source("--radio", type=address, metavar="HOST:PORT", help="the simulated air")


def run(args: argparse.Namespace) -> None:
    link, folder = link_name(args.link), args.out
    broker_options(args.broker)
    source = _source_line(args)
    psk_file, configs = folder / f"{link}.psk", {role: folder / f"{role}.toml" for role in _ROLES}
    texts = {psk_file: secrets.token_hex(_PSK_BYTES) + "\n"}
    for role, path in configs.items():
        texts[path] = _CONFIG.format(
            role=role, link=link, broker=_quoted(args.broker), source=source or _NO_SOURCE
        )
    _write_new(folder, texts)
    flag = "" if source else " --serial DEVICE"
    lines = [
        f"Copy {folder} to the other machine over a private channel, since {psk_file.name} is secret. Then run",
        *(f"  fadekey {role} --config {shlex.quote(str(path))}{flag}" for role, path in configs.items()),
        f"one on each. The keys will be in {folder / 'alice' / link} and {folder / 'bob' / link}.",
    ]
    record = {
        "link": link,
        "psk_file": str(psk_file),
        "configs": {role: str(path) for role, path in configs.items()},
        "state_dirs": {role: str(folder / role / link) for role in _ROLES},
    }
    emit(args.json, record, "\n".join(lines))


def _source_line(args: argparse.Namespace) -> str:
    if args.serial is not None:
        return f"serial = {_quoted(args.serial)}"
    return "" if args.radio is None else f"radio = {_quoted(str(args.radio))}"


def _quoted(text: str) -> str:
    """For printable text, a JSON string is also a TOML string."""
    if not (text and text.isprintable()):
        raise InputError("--broker, --serial and --radio must be printable text.")
    return json.dumps(text, ensure_ascii=False)


def _write_new(folder: Path, texts: dict[Path, str]) -> None:
    """Write all of the files, with mode 0600, or none."""
    try:
        with contextlib.ExitStack() as undo:
            folder.mkdir(mode=0o700, parents=True, exist_ok=True)
            for path, text in texts.items():
                descriptor = os.open(path, os.O_WRONLY | os.O_CREAT | os.O_EXCL, 0o600)
                undo.callback(path.unlink)
                with open(descriptor, "w", encoding="utf-8") as file:
                    file.write(text)
            undo.pop_all()
    except FileExistsError as error:
        raise InputError(f"{error.filename} exists already, so nothing was written.") from None
    except OSError as error:
        raise InputError(f"{folder} cannot be written: {error.strerror}.") from None
