"""What a user can tell the readers when a file cannot."""

import argparse
import re
from dataclasses import dataclass, fields

from alice_bob.errors import InputError

CHOICES: dict[str, tuple[str | int, ...]] = {
    "format": ("npy", "npz", "mat", "csv", "esp32", "intel5300", "atheros", "nexmon"),
    "chip": ("4339", "43455c0", "4358", "4366c0"),
    "tones_in": ("columns", "rows"),
    "values": ("real", "re-im", "im-re"),
    "decimal": ("point", "comma"),
    "sides": (1, 2),
}
HELP = {
    "format": "the file's format (default: detected)",
    "chip": "the chip of a Nexmon capture that does not name it",
    "tones_in": "whether each tone is a column or a row",
    "values": "whether plain numbers are real values, or pairs that make complex ones",
    "decimal": "the decimal mark of a CSV file",
    "sides": "whether the file holds one side, or Alice's values and then Bob's",
}


@dataclass(frozen=True)
class ReadOptions:
    """Each field is the flag of the same name. None means: let the file tell."""

    format: str | None = None
    chip: str | None = None
    tones_in: str | None = None
    values: str | None = None
    decimal: str | None = None
    sides: int | None = None
    antenna: tuple[int, int] | None = None  # receive antenna and transmit stream, from 0
    transmitter: str | None = None
    columns: str | None = None
    seq_column: str | None = None
    time_column: str | None = None
    variable: str | None = None

    def __post_init__(self) -> None:
        for name, choices in CHOICES.items():
            if getattr(self, name) not in (None, *choices):
                raise InputError(f"{_flag(name)} takes one of {', '.join(map(str, choices))}.")
        if self.antenna is not None and not all(0 <= index < 8 for index in self.antenna):
            raise InputError("--antenna takes numbers from 0 to 7.")
        if self.transmitter is not None:
            digits = re.sub(r"[:.-]", "", self.transmitter)
            if not re.fullmatch(r"[0-9a-fA-F]{12}", digits):
                raise InputError("--transmitter takes a MAC address, such as 1a:00:00:00:00:02.")
            object.__setattr__(self, "transmitter", bytes.fromhex(digits).hex(":"))


def add_read_arguments(parser: argparse.ArgumentParser) -> None:
    group = parser.add_argument_group("reading recordings (needed only where a file cannot tell)")
    for name, choices in CHOICES.items():
        group.add_argument(_flag(name), choices=choices, type=type(choices[0]), help=HELP[name])
    add = group.add_argument
    add("--antenna", type=_antenna, metavar="RX[,TX]", help="the antenna pair, from 0 (default: the first)")
    add("--transmitter", metavar="MAC", help="read only this sender's packets (default: the commonest)")
    add("--columns", metavar="LIST", help="the columns of values, by name or from 1: rssi, 3-54, amp*")
    add("--seq-column", metavar="NAME", help="the column or array of sequence numbers, or `none`")
    add("--time-column", metavar="NAME", help="the column or array of times, or `none`")
    add("--variable", metavar="NAME[,NAME]", help="the array in a .mat or .npz file, or Alice's and Bob's")


def read_options(args: argparse.Namespace) -> ReadOptions:
    return ReadOptions(**{field.name: getattr(args, field.name, None) for field in fields(ReadOptions)})


def _flag(name: str) -> str:
    return "--" + name.replace("_", "-")


def _antenna(text: str) -> tuple[int, int]:
    match = re.fullmatch(r"([0-7])(?:,([0-7]))?", text)
    if not match:
        raise argparse.ArgumentTypeError("expected RX or RX,TX, each from 0 to 7")
    return int(match[1]), int(match[2] or 0)
