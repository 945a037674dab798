"""ESP32 logs: ESP32-CSI-Tool, esp-csi, esp-radar, esp-csi-rs, and any line that holds the buffer as one list."""

import base64
import math
import re
from collections.abc import Iterable, Iterator
from typing import NamedTuple

import numpy as np

from alice_bob.recordings import cells, names, series
from alice_bob.recordings.captures import framing
from alice_bob.recordings.captures.tones import LEGACY
from alice_bob.recordings.logs import esp32_buffers as buffers
from alice_bob.recordings.logs.lines import Unterminated
from alice_bob.recordings.recording import CUT_OFF, DAMAGED, NOT_DATA, Array, Reading, Record

TAG = "CSI_DATA"
LIST = re.compile(
    r'"?\[([-\d.,; \t]{100,8192})\]"?|"([-\d,; \t]{100,8192})"'
    # A spreadsheet drops the quotes once the delimiter is no longer a comma.
    r"|(?<![^;\t])([-\d,]{100,8192}+)(?![^;\t])",
    re.ASCII,
)
BASE64 = re.compile(r'(?<![^,;\t ])"?([A-Za-z\d+/]{68,1024}+={0,2})"?(?![^,;\t ])', re.ASCII)
LIST_START = re.compile(r'["\[][-\d, ]{24}')
LONGEST_LINE = 2**14
BOARD_CLOCKS = ("local_timestamp", "real_timestamp")
# The fields from the tag to the list, by their count, for logs that have lost their header.
FIELDS = {
    25: {"mac": 2, "channel": 16, "ant": 19, "local_timestamp": 18, "len": 24},  # ESP32-CSI-Tool
    24: {"seq": 1, "mac": 2, "channel": 16, "ant": 19, "local_timestamp": 18, "len": 22},  # esp-csi
    14: {"seq": 1, "mac": 2, "channel": 8, "local_timestamp": 9, "len": 12},  # esp-csi on the C5 and C6
    27: {"seq": 1, "mac": 5, "channel": 19, "ant": 22, "local_timestamp": 21, "len": 25},  # esp-radar
    29: {
        "seq": 1,
        "mac": 5,
        "channel": 19,
        "ant": 22,
        "local_timestamp": 21,
        "len": 27,
    },  # esp-radar with its gains
}
# esp-csi-rs. Its `text` mode gives each field a line and then the buffer, on some builds in hexadecimal. Its
# `array-list` mode gives a list of the fields with the buffer inside it.
TEXT_TAG = "csi raw data:"
TEXT_FIELD = re.compile(r"([a-z][a-z\d_ ]{1,30}): (-?\d+|[\dA-Fa-f:]{17})\s*$")
TEXT_NAMES = {
    "mac": "mac",
    "sequence number": "seq",
    "timestamp": "local_timestamp",
    "data length": "len",
    "channel": "channel",
}
TEXT_LIST = re.compile(r"(\[?)\[([-\dA-F, ]{100,8192})\]")
ARRAY_LIST = re.compile(r"\[(\d+),(?:-?\d+,){3}(-?\d+),(\d+),(?:-?\d+,){12,20}?(\d+),(?=\[)")


class Found(NamedTuple):
    numbers: Array
    fields: str  # the rest of the line, with NUL in the list's place


def find_list(line: str) -> Found | None:
    match = (
        None if len(line) > LONGEST_LINE else LIST.search(line) or (_has_status(line) and BASE64.search(line))
    )
    if not match:
        return None
    text = str(match[match.lastindex or 0]).replace(";", ",").strip(", \t")
    try:
        if match.re is BASE64:
            numbers: Array = np.frombuffer(base64.b64decode(text), np.int8).astype(np.int16)
        else:
            numbers = np.array(
                text.split(",") if "," in text else text.split(), "f4" if "." in text else "i2"
            )
    except (ValueError, OverflowError):
        return None
    if not len(numbers):
        return None
    # Early versions of ESP32-CSI-Tool, whose lists have no commas, print the bytes without a sign.
    if "," not in text and numbers.dtype.kind == "i" and numbers.min() >= 0 and 191 < numbers.max() < 256:
        numbers = numbers.astype(np.int8).astype(np.int16)
    return Found(numbers, f"{line[: match.start()]}\0{line[match.end() :]}")


def is_marked(line: str) -> bool:
    """Whether only an ESP32 would write this line."""
    marked = _has_status(line) or ARRAY_LIST.search(line[:LONGEST_LINE])
    if not (found := marked and find_list(line)):
        return TEXT_TAG in line
    count, fields = len(found.numbers), _fields(found.fields)
    # A buffer without null tones is known by its many status fields, or by one that gives its length.
    declared = count >= 2 * len(LEGACY) and str(count) in fields and found.numbers.min() < 0
    return (
        TAG in line
        or TEXT_TAG in line
        or (count in buffers.LENGTHS and bool(declared or len(fields) >= min(FIELDS)))
    )


def _has_status(line: str) -> bool:
    """Whether the line has the tag or, should its column have been removed, a sender."""
    return TAG in line or bool(cells.MAC.search(line[:LONGEST_LINE].lower()))


def holds_buffer(line: str) -> bool:
    """Whether the line has a list with a buffer's null tones. Plain columns are the table reader's to look into."""
    found = find_list(line)
    if found is None or (found.fields == "\0" and line[0] not in '["') or found.numbers.dtype.kind != "i":
        return False
    # Amplitudes in whole numbers have null tones too, but no signs.
    return bool(found.numbers.min() < 0 and buffers.first_fit(found.numbers))


def parse(reading: Reading, groups: Iterable[list[str]]) -> Iterator[list[Record]]:
    reading.time_modulus_s, reading.unsure_tone = framing.MICROSECOND_WRAP_S, buffers.FIRST_WORD_TONE
    log = _Log(reading)
    for group in groups:
        yield [record for line in group if (record := log.read(line))]


class _Log:
    """What earlier lines say of the next record."""

    def __init__(self, reading: Reading) -> None:
        self._reading = reading
        self._header: list[str] = []
        self._above: dict[str, str] = {}  # fields that came on lines of their own
        self._hexadecimal = True

    def read(self, line: str) -> Record | None:
        reading, cut = self._reading, isinstance(line, Unterminated)
        if line.count(TAG) > 1:  # a record cut short, and the next on the same line
            reading.skip_row(DAMAGED)
            line = line[line.rindex(TAG) :]
        if len(line) < 100 and (field := TEXT_FIELD.search(line)):
            self._keep(*field.groups())
        elif found := (self._text_list(line) if self._above else None) or find_list(line):
            above, self._above = self._above, {}
            alone = above and (TEXT_TAG in line or not found.fields.strip("[\0] "))
            return _record(reading, found.numbers, above if alone else _named(found.fields, self._header))
        elif header := _header(line[:LONGEST_LINE]):
            self._header = header
        elif TAG in line or LIST_START.search(line):
            self._above = {}
            reading.skip_row(CUT_OFF if cut else DAMAGED)
        elif TEXT_TAG not in line:
            reading.skip(NOT_DATA)
        return None

    def _keep(self, label: str, value: str) -> None:
        if name := TEXT_NAMES.get(label):
            if name in self._above:  # the last record never gave its buffer
                self._reading.skip_row(DAMAGED)
                self._above = {}
            self._above[name] = value

    def _text_list(self, line: str) -> Found | None:
        """The buffer, if it is in hexadecimal. A list with neither a letter nor a sign is as the last one was."""
        if not (match := TEXT_LIST.search(line[:LONGEST_LINE])):
            return None
        if "-" in match[2] or re.search("[A-F]", match[2]):
            self._hexadecimal = "-" not in match[2]
        elif not match[1]:
            return None
        if not self._hexadecimal:
            return None
        try:
            octets = bytes(int(item, 16) for item in match[2].split(","))
        except ValueError:
            return None
        return Found(np.frombuffer(octets, np.int8).astype(np.int16), "\0")


def _fields(line: str) -> list[str]:
    delimiter = next((mark for mark in "\t;," if mark in line), " ")
    fields = [field.strip() for field in cells.split(line, delimiter)]
    while fields and not fields[-1]:
        fields.pop()
    return fields


def _header(line: str) -> list[str]:
    fields = ["_".join(field.lower().split()) for field in _fields(line)]
    known = sum(bool(names.label(field).role) for field in fields[:64] if field)
    named = known >= 2 and not any(cells.is_number(field) for field in fields)
    return fields if named and any(names.label(field).role == "values" for field in fields) else []


def _named(line: str, header: list[str]) -> dict[str, str]:
    """The fields around the list by name, with a time that the host put before or after them as `time`."""
    if listed := ARRAY_LIST.search(line.replace("\0", "[")):
        named = dict(zip(("seq", "channel", "local_timestamp", "len"), listed.groups(), strict=True))
        fields = _fields(line[listed.end() + 1 :].replace("]", ""))
        spare = [line[: listed.start()].strip(" []->:,")]
    else:
        fields = _fields(line)
        named, spare = _by_place(fields, header)
    for field in spare:
        if _seconds("time", field) > 1e9 or math.isfinite(cells.clock_seconds(field)):
            named.setdefault("time", field)
    named.setdefault("mac", next((field for field in fields if cells.MAC.fullmatch(field.lower())), ""))
    return named


def _by_place(fields: list[str], header: list[str], turn: bool = True) -> tuple[dict[str, str], list[str]]:
    """The fields that a header or their count names, and those outside the firmware's own."""
    place = next((at for at, field in enumerate(fields) if "\0" in field), 0)
    if header and len(fields) == len(header) and names.label(header[place]).role == "values":
        return dict(zip(header, fields, strict=True)), []
    tag = next((at for at, field in enumerate(fields) if field.endswith(TAG)), None)
    if tag is None and place in FIELDS and cells.MAC.fullmatch(fields[FIELDS[place]["mac"]].lower()):
        tag = 0
    if tag is None:
        return {}, fields[:place]
    if tag > place:
        return _by_place(fields[::-1], [], False) if turn else ({}, [])
    named = {name: fields[tag + at] for name, at in FIELDS.get(place - tag, {}).items()}
    if len(header) == place - tag + 1:
        named = dict(zip(header, fields[tag:], strict=False))
    return named, [*fields[:tag], fields[tag].removesuffix(TAG).strip(" []->:"), *fields[place + 1 :]]


def _seconds(name: str, field: str) -> float:
    if name == "local_timestamp" and re.fullmatch(r"\d{1,3}([.,]\d{3})+", field):
        field = re.sub(r"\D", "", field)  # it is a whole number, so these mark thousands
    value = cells.real(field, "," if field.rfind(",") > field.rfind(".") and field.count(",") == 1 else ".")
    return (
        cells.clock_seconds(field)
        if math.isnan(value)
        else value * cells.seconds_per_unit(name, np.array([value]))
    )


def _record(reading: Reading, numbers: Array, named: dict[str, str]) -> Record | None:
    layout = buffers.layout_of(numbers, cells.real(named.get("len", "")))
    if isinstance(layout, str):
        reading.skip_row(layout)
        reading.cure = f"a buffer has {len(numbers):,} numbers"
        return None
    if layout.coding != "parts":
        reading.note(f"The buffers were read as {layout.coding}.")
    elif layout is buffers.UNMARKED:
        reading.note("Some buffers show no null tones, and were taken to be in FFT order.")
    roles = {names.label(name).role: name for name in reversed(named) if name not in BOARD_CLOCKS}
    seq = _told(reading, named, "--seq-column", reading.options.seq_column) or roles.get("seq", "")
    time = _told(reading, named, "--time-column", reading.options.time_column) or roles.get("time", "")
    time_s = _seconds(time, named.get(time, ""))
    if ":" in named.get(time, ""):
        reading.time_modulus_s = cells.DAY_S
    elif not time_s > 1e9 and "local_timestamp" in named and reading.options.time_column is None:
        # A time since 1970 means something to the other side. Any other is in a unit that can only be guessed.
        time_s = _seconds("local_timestamp", named["local_timestamp"])
    sender = named.get(roles.get("sender", ""), "").lower()
    told = _told(reading, named, "--channel-column", reading.options.channel_column)
    channels = [told] if told else filter(names.names_series, named)
    return Record(
        layout.values(numbers),
        layout.tones,
        reading.next_row(),
        seq=cells.real(named.get(seq, "")),
        time_s=time_s,
        transmitter=sender if cells.MAC.fullmatch(sender) else "",
        layout=layout.name,
        series=series.label_of(*(named.get(name, "") for name in channels)),
    )


def _told(reading: Reading, named: dict[str, str], flag: str, name: str | None) -> str | None:
    if name in (None, "none"):
        return None
    name = "_".join(str(name).lower().split())
    if name not in named and not reading.rows and not reading.serial:
        raise reading.error(f"{flag} takes one of its fields ({names.listed(filter(names.is_plain, named))})")
    return name
