"""ESP32 logs: ESP32-CSI-Tool, esp-csi, and any line that holds the driver's buffer as one list."""

import math
import re
from collections.abc import Iterable, Iterator
from typing import NamedTuple

import numpy as np

from alice_bob.recordings import cells, framing, names
from alice_bob.recordings.recording import (
    CUT_OFF,
    DAMAGED,
    NOT_DATA,
    OTHER_LAYOUT,
    Array,
    Reading,
    Record,
    bare_tones,
    symmetric_tones,
)
from alice_bob.recordings.text import Unterminated

TAG = "CSI_DATA"
LIST = re.compile(
    r'"?\[([-\d,; \t]{100,8192})\]"?|"([-\d,; \t]{100,8192})"'
    # A spreadsheet drops the quotes once the delimiter is no longer a comma.
    r"|(?<![^;\t])([-\d,]{100,8192}+)(?![^;\t])",
    re.ASCII,
)
LIST_START = re.compile(r'["\[][-\d, ]{24}')
MAC = re.compile(r"(?:[0-9a-f]{2}:){5}[0-9a-f]{2}")
LONGEST_LINE = 2**14
BOARD_CLOCKS = ("local_timestamp", "real_timestamp")


class Layout(NamedTuple):
    """Where the tones lie in the driver's buffer. The chip, bandwidth and secondary channel all move them."""

    name: str
    lengths: tuple[int, ...]  # of the list
    tones: tuple[int, ...]
    positions: Array  # of the tones, in complex values
    nulls: Array  # positions that are always zero, by which the layout is known


def _layout(
    lengths: tuple[int, ...], size: int, tones: tuple[int, ...], nulls: list[int], fft: bool
) -> Layout:
    shift = 0 if fft else size // 2
    positions, zeros = ((np.array(each, np.int64) + shift) % size for each in (tones, nulls))
    return Layout(f"{size} {fft} {nulls}", lengths, tones, positions, zeros)


LEGACY_LENGTHS = (128, 256, 376, 380, 384, 612)  # buffers that open with the 64 values of the legacy field
# The first two complex values may not be CSI. In FFT order the second is tone 1, which is then always
# left out so that the two sides agree.
WITHOUT_FIRST_WORD = tuple(tone for tone in symmetric_tones(26) if tone != 1)
LAYOUTS = (
    _layout(LEGACY_LENGTHS, 64, symmetric_tones(26), [-30, -29, 29, 30, 31], fft=False),
    _layout(LEGACY_LENGTHS, 64, WITHOUT_FIRST_WORD, [29, 30, 31, -32, -31, -30, -29], fft=True),
    _layout((256, 512), 128, symmetric_tones(58, 2), [-62, -61, -1, 0, 1, 61, 62], fft=False),
    _layout((512,), 256, symmetric_tones(122, 2), [-126, -125, -1, 0, 1, 125, 126], fft=False),
    *(
        _layout(lengths, 2 * edge + 1, symmetric_tones(edge, first), [0], fft)
        for lengths, edge, first in (
            ((106,), 26, 1),
            ((114, 228), 28, 1),
            ((234, 468), 58, 2),
            ((490,), 122, 2),
        )
        for fft in (False, True)
    ),
)
# For a row that is known to be CSI and shows no null tones.
FALLBACKS = (
    _layout(LEGACY_LENGTHS, 64, WITHOUT_FIRST_WORD, [], fft=True),
    *(Layout("bare", (2 * n,), bare_tones(n), np.arange(n), np.arange(0)) for n in (26, 52, 56)),
)
# The fields from the tag to the list, by their count, for logs that have lost their header.
FIELDS = {
    25: {"mac": 2, "local_timestamp": 18, "len": 24},  # ESP32-CSI-Tool
    24: {"seq": 1, "mac": 2, "local_timestamp": 18, "len": 22},  # esp-csi
    14: {"seq": 1, "mac": 2, "local_timestamp": 9, "len": 12},  # esp-csi on the C5 and C6
}


def layout_of(numbers: Array, layouts: tuple[Layout, ...] = LAYOUTS) -> Layout | None:
    for layout in layouts:
        if len(numbers) in layout.lengths and not numbers.reshape(-1, 2)[layout.nulls].any():
            return layout
    return None


def tone_values(numbers: Array, layout: Layout) -> Array:
    """The imaginary part comes first."""
    return framing.as_complex(numbers.reshape(-1, 2)[layout.positions, ::-1]).ravel()


def is_record(line: str) -> bool:
    if len(line) > LONGEST_LINE or not (match := LIST.search(line)):
        return False
    if TAG in line:
        return True
    if match[3] == line:  # plain columns, which the table reader looks into
        return False
    numbers = _numbers(match)
    # Amplitudes in whole numbers have null tones too, but no signs.
    return numbers is not None and bool((numbers < 0).any()) and layout_of(numbers) is not None


def parse(reading: Reading, groups: Iterable[list[str]]) -> Iterator[list[Record]]:
    reading.time_modulus_s = framing.MICROSECOND_WRAP_S
    header: list[str] = []
    for group in groups:
        records = []
        for line in group:
            cut = isinstance(line, Unterminated)
            if line.count(TAG) > 1:  # a record cut short, and the next on the same line
                reading.skip_row(DAMAGED)
                line = line[line.rindex(TAG) :]
            match = LIST.search(line) if len(line) <= LONGEST_LINE else None
            numbers = _numbers(match) if match else None
            if match and numbers is not None:
                if record := _record(reading, line, match, numbers, header):
                    records.append(record)
            elif found := _header(line[:LONGEST_LINE]):
                header = found
            elif TAG in line or LIST_START.search(line):
                reading.skip_row(CUT_OFF if cut else DAMAGED)
            else:
                reading.skip(NOT_DATA)
        yield records


def _numbers(match: re.Match[str]) -> Array | None:
    text = (match[1] or match[2] or match[3]).replace(";", ",").strip(", \t")
    try:
        return np.array(text.split(",") if "," in text else text.split(), np.int16)
    except (ValueError, OverflowError):
        return None


def _fields(line: str) -> list[str]:
    delimiter = next((mark for mark in "\t;," if mark in line), " ")
    fields = [field.strip() for field in cells.split(line, delimiter)]
    while fields and not fields[-1]:
        fields.pop()
    return fields


def _header(line: str) -> list[str]:
    fields = [field.lower() for field in _fields(line)]
    known = sum(bool(names.label(field).role) for field in fields[:64] if field)
    named = known >= 2 and not any(cells.is_number(field) for field in fields)
    return fields if named and any(names.label(field).role == "values" for field in fields) else []


def _named(fields: list[str], header: list[str]) -> dict[str, str]:
    """The fields around the list by name, with a time that the host put before or after them as `time`."""
    place = next((at for at, field in enumerate(fields) if "\0" in field), 0)
    if len(fields) == len(header) and names.label(header[place]).role == "values":
        return dict(zip(header, fields, strict=True))
    tag = next((at for at, field in enumerate(fields) if field.endswith(TAG)), None)
    if tag is None and place in FIELDS and MAC.fullmatch(fields[2].lower()):
        tag = 0
    if tag is None:
        named, spare = {}, fields[:place]
    else:
        if tag > place:
            return _named(fields[::-1], [])
        named = {name: fields[tag + at] for name, at in FIELDS.get(place - tag, {}).items()}
        if len(header) == place - tag + 1:
            named = dict(zip(header, fields[tag:], strict=False))
        spare = [*fields[:tag], fields[tag].removesuffix(TAG).strip(" []->:"), *fields[place + 1 :]]
    for field in spare:
        if _host_seconds("time", field) > 1e9 or math.isfinite(cells.clock_seconds(field)):
            named.setdefault("time", field)
    named.setdefault("mac", next((field for field in fields if MAC.fullmatch(field.lower())), ""))
    return named


def _host_seconds(name: str, field: str) -> float:
    value = cells.real(field, "," if field.rfind(",") > field.rfind(".") and field.count(",") == 1 else ".")
    return (
        cells.clock_seconds(field)
        if math.isnan(value)
        else value * cells.seconds_per_unit(name, np.array([value]))
    )


def _record(
    reading: Reading, line: str, match: re.Match[str], numbers: Array, header: list[str]
) -> Record | None:
    named = _named(_fields(f"{line[: match.start()]}\0{line[match.end() :]}"), header)
    declared = cells.real(named.get("len", ""))
    layout = layout_of(numbers, LAYOUTS + FALLBACKS)
    # ESP32-CSI-Tool declares the whole buffer's length and prints only the legacy field.
    if layout is None or (math.isfinite(declared) and len(numbers) not in (declared, 128)):
        reading.skip_row(OTHER_LAYOUT)
        return None
    roles = {names.label(name).role: name for name in reversed(named) if name not in BOARD_CLOCKS}
    seq = _told(reading, named, "--seq-column", reading.options.seq_column) or roles.get("seq", "")
    # The host's clock means something to the other side. The board's counts from its last reset.
    time = _told(reading, named, "--time-column", reading.options.time_column)
    time = time or roles.get("time", "local_timestamp")
    time_s = _host_seconds(time, named.get(time, ""))
    if ":" in named.get(time, ""):
        reading.time_modulus_s = cells.DAY_S
    sender = named.get(roles.get("sender", ""), "").lower()
    return Record(
        tone_values(numbers, layout),
        layout.tones,
        reading.next_row(),
        seq=cells.real(named.get(seq, "")),
        time_s=time_s,
        transmitter=sender if MAC.fullmatch(sender) else "",
        layout=layout.name,
    )


def _told(reading: Reading, named: dict[str, str], flag: str, name: str | None) -> str | None:
    if name in (None, "none"):
        return None
    name = str(name).lower()
    if name not in named and not reading.rows:
        raise reading.error(f"{flag} takes one of its fields ({names.listed(named)})")
    return name
