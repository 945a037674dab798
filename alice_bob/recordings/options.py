"""What a user can tell the readers when a file cannot."""

import argparse
import contextlib
import re
from dataclasses import dataclass, fields
from typing import Literal

from alice_bob.errors import InputError

# The name that `--format` takes, and what a message calls such a file.
FORMATS = {
    "npy": "a NumPy array",
    "npz": "a NumPy archive",
    "mat": "a MATLAB file",
    "hdf5": "an HDF5 file",
    "xlsx": "a spreadsheet",
    "csv": "a table",
    "esp32": "an ESP32's log",
    "bluetooth": "a Bluetooth Channel Sounding log",
    "ranging": "a Bluetooth initiator's log of both ends",
    "intel5300": "an Intel 5300 log",
    "atheros": "an Atheros log",
    "feitcsi": "a FeitCSI capture",
    "picoscenes": "a PicoScenes capture",
    "nexmon": "a Nexmon capture",
    "radiotap": "a radiotap capture",
    "sigmf": "a SigMF recording",
    "wav": "a WAV file of radio samples",
    "sc16": "16-bit radio samples",
    "cf32": "32-bit radio samples",
    "cs8": "signed 8-bit radio samples",
    "cu8": "unsigned 8-bit radio samples",
}
CHOICES: dict[str, tuple[str | int, ...]] = {
    "format": tuple(FORMATS),
    "chip": ("4339", "43455c0", "4358", "4366c0"),
    "tones_in": ("columns", "rows", "none"),
    "values": ("real", "re-im", "im-re", "mag-phase"),
    "domain": ("tones", "taps"),
    "decimal": ("point", "comma"),
    "sides": (1, 2),
}
HELP = {
    "format": "the file's format (default: detected)",
    "chip": "the chip of a Nexmon capture that does not name it",
    "tones_in": "whether each tone is a column or a row; `none` for one series, stored many values to a line",
    "values": "whether plain numbers are real values, or pairs that make complex ones",
    "domain": "whether a sounding is a frequency response (default), or an impulse response to transform",
    "decimal": "the decimal mark of a CSV file",
    "sides": "whether the file holds one side, or Alice's values and then Bob's",
    "antenna": "the antenna pair, from 0 (default: the first), or every pair",
    "transmitter": "read only this sender's packets (default: the commonest)",
    "columns": "the columns of values, by name or from 1: rssi, amp*, 3-54, or 3-53:2 for every second",
    "seq_column": "the column or array of sequence numbers, or `none`",
    "time_column": "the column or array of times, or `none`",
    "channel_column": "the column or array that names each packet's channel or antenna, or `none`",
    "variable": "the array or sheet in a file that holds several, or Alice's and Bob's",
    "sample_rate": "samples a second, of raw radio samples or of --sdr (default 20e6)",
}
METAVARS = {
    "antenna": "RX[,TX]|all",
    "transmitter": "MAC|alice|bob",
    "sample_rate": "HZ",
    "columns": "LIST",
    "variable": "NAME[,NAME]",
}
EVE = "eve_"

Antenna = tuple[int, int] | Literal["all"]  # a receive antenna and a transmit stream, from 0


@dataclass(frozen=True)
class ReadOptions:
    """Each field is the flag of the same name, and also takes the flag's text. None means: let the file tell."""

    format: str | None = None
    chip: str | None = None
    tones_in: str | None = None
    values: str | None = None
    decimal: str | None = None
    sides: int | None = None
    antenna: Antenna | None = None
    transmitter: str | None = None
    columns: str | None = None
    seq_column: str | None = None
    time_column: str | None = None
    variable: str | None = None
    sample_rate: float | None = None
    channel_column: str | None = None
    domain: str | None = None

    def __post_init__(self) -> None:
        for name, parse in ((field.name, _PARSERS.get(field.name, _text)) for field in fields(self)):
            if (given := getattr(self, name)) is None:
                continue
            choices = {str(choice): choice for choice in CHOICES.get(name, ())}
            if choices and str(given) not in choices:
                raise InputError(f"{_flag(name)} takes one of {', '.join(choices)}.")
            object.__setattr__(self, name, choices[str(given)] if choices else parse(given))


def _text(given: object) -> str:
    return ",".join(map(str, given)) if isinstance(given, tuple | list) else str(given)


def _antenna(given: object) -> Antenna:
    if (text := _text(given)) == "all":
        return "all"
    if not (match := re.fullmatch(r"([0-7])(?:,([0-7]))?", text)):
        raise InputError("--antenna takes RX or RX,TX, each from 0 to 7, or `all`.")
    return int(match[1]), int(match[2] or 0)


def _address(given: object) -> str:
    if given in ("alice", "bob"):  # the sender of a modem's frame
        return str(given)
    digits = re.sub(r"[:.-]", "", str(given))
    if not re.fullmatch(r"[0-9a-fA-F]{12}", digits):
        raise InputError("--transmitter takes a MAC address, such as 1a:00:00:00:00:02.")
    return bytes.fromhex(digits).hex(":")


def _sample_rate(given: object) -> float:
    with contextlib.suppress(ValueError):
        if 1e3 <= (rate := float(str(given))) <= 1e10:
            return rate
    raise InputError("--sample-rate takes samples a second, such as 20e6.")


_PARSERS = {"antenna": _antenna, "transmitter": _address, "sample_rate": _sample_rate}


def add_read_arguments(parser: argparse.ArgumentParser, eve: bool = False) -> None:
    """With `eve`, each flag has a twin for her file alone."""
    group = parser.add_argument_group(
        "reading recordings (needed only where a file cannot tell)",
        "Each has a twin for Eve's file alone: --eve-columns, --eve-format and so on." if eve else None,
    )
    for name, text in HELP.items():
        choices = CHOICES.get(name)
        for prefix in ("", EVE) if eve else ("",):
            group.add_argument(
                _flag(prefix + name),
                choices=choices,
                type=type(choices[0]) if choices else str,
                metavar=None if choices else METAVARS.get(name, "NAME"),
                help=argparse.SUPPRESS if prefix else text,
            )


def read_options(args: argparse.Namespace, eve: bool = False) -> ReadOptions:
    """Eve's file takes its own flags, and where it has none the common ones that hide no side or antenna."""
    given = {name: getattr(args, name, None) for name in HELP}
    if eve:
        given["antenna"] = None  # she may use hers all, whichever Alice and Bob key
        given["sides"] = None if given["sides"] == 2 else given["sides"]
        given["variable"] = None if "," in (given["variable"] or "") else given["variable"]
        given |= {name: own for name in HELP if (own := getattr(args, EVE + name, None)) is not None}
    return ReadOptions(**given)


def with_eves_flags(message: str) -> str:
    """The message, naming Eve's twin of each reading flag."""
    return re.sub(rf"(?<= )--(?=({'|'.join(_flag(name)[2:] for name in HELP)})\b)", _flag(EVE), message)


def _flag(name: str) -> str:
    return "--" + name.replace("_", "-")
