"""Text to records: an ESP32 log, or a CSV table of complex values, amplitudes or RSSI."""

import itertools
import math
import re
from collections.abc import Iterable, Iterator

import numpy as np

from alice_bob.recordings import cells, dialect, esp32, names, shapes
from alice_bob.recordings.assemble import SETTLING_RECORDS, nothing_read
from alice_bob.recordings.columns import Plan, Sample, plan_columns
from alice_bob.recordings.recording import (
    CUT_OFF,
    MAX_TONES,
    NOT_DATA,
    NOT_FINITE,
    OTHER_LAYOUT,
    Array,
    Reading,
    Record,
)
from alice_bob.recordings.text import Unterminated

SAMPLE_ROWS = 100
MOST_OTHER_LINES = 200  # kept while looking for the first rows
MOST_OPENING_LINES = 50_000
MOST_TURNED_ROWS = 2 * MAX_TONES + 8

Rows = list[list[str]]


def parse(reading: Reading, groups: Iterable[list[str]]) -> Iterator[list[Record]]:
    groups = iter(groups)
    head, likely, rest = _first_lines(reading, groups)
    ended = rest is None
    groups = itertools.chain([rest or []], groups)
    told = reading.options.format
    if told == "esp32" or (told is None and _is_esp32_log(likely)):
        reading.format = "esp32"
        yield from esp32.parse(reading, itertools.chain([head], groups))
        return
    reading.format = "csv"
    if not likely:
        reading.skip(NOT_DATA, len(head))
        raise nothing_read(reading)
    delimiter = dialect.find_delimiter(reading, likely)
    likely_rows = [dialect.split_row(line, delimiter) for line in likely[:32]]
    width = dialect.commonest_width(likely_rows)
    decimal = cells.decimal_mark(reading, (cell for row in likely_rows for cell in row[:64]))
    if not ended and (reading.options.tones_in == "rows" or (not reading.live and width > len(likely))):
        for group in groups:  # the number of rows decides which way the table runs
            head += group
            if len(head) > MOST_TURNED_ROWS + MOST_OTHER_LINES:
                break
        else:
            ended = True
    turned = _turned(reading, head, delimiter, width, decimal, ended)
    rows = turned or [dialect.split_row(line, delimiter) for line in head[: SAMPLE_ROWS + MOST_OTHER_LINES]]
    width = len(turned[0]) if turned else width
    sample, start = dialect.take_sample(reading, rows[: SAMPLE_ROWS + MOST_OTHER_LINES], width, decimal)
    if delimiter == "," and not turned:
        dialect.check_split_decimals(reading, sample)
    convert = Converter(reading, plan_columns(reading, sample), sample, decimal)
    reading.skip(NOT_DATA, max(start - 1, 0))
    if turned:
        yield convert.records(turned[start:])
        return
    for group in itertools.chain([head[start:]], groups):
        found = [dialect.split_row(line, delimiter) for line in group]
        if group and isinstance(group[-1], Unterminated) and convert.looks_cut(found[-1]):
            reading.skip(CUT_OFF)
            found.pop()
        yield convert.records(found)


def _first_lines(
    reading: Reading, groups: Iterator[list[str]]
) -> tuple[list[str], list[str], list[str] | None]:
    """The opening lines, those of them that may be rows, and the rest of the last group (None at the end)."""
    head: list[str] = []
    likely: list[str] = []
    for group in groups:
        for at, line in enumerate(group):
            if dialect.may_be_row(line) or esp32.is_record(line):
                likely.append(line)
            elif len(head) - len(likely) >= MOST_OTHER_LINES:
                reading.skip(NOT_DATA)
                if likely:
                    continue
                if not reading.live and reading.skipped[NOT_DATA] > MOST_OPENING_LINES:
                    raise reading.error(f"its first {MOST_OPENING_LINES:,} lines hold no soundings")
                del head[0]
            head.append(line)
            if len(likely) >= SAMPLE_ROWS:
                return head, likely, group[at + 1 :]
        if reading.live and len(likely) >= SETTLING_RECORDS:
            return head, likely, []
    return head, likely, None


def _is_esp32_log(likely: list[str]) -> bool:
    records = [line for line in likely if esp32.is_record(line)]
    return any(esp32.TAG in line for line in records) or 4 * len(records) > len(likely)


def _turned(
    reading: Reading, lines: list[str], delimiter: str, width: int, decimal: str, ended: bool
) -> Rows:
    """The table with rows and columns exchanged, if its tones are rows; else nothing."""
    told = reading.options.tones_in
    if told == "columns":
        return []
    if not ended or len(lines) > MOST_TURNED_ROWS + MOST_OTHER_LINES:
        if told == "rows":
            raise reading.error(f"--tones-in rows would give it more than the limit of {MAX_TONES:,} tones")
        if reading.live and width > 64 and width not in shapes.USUAL_WIDTHS:
            reading.note("Each column was read as a tone; if each row is one, pass --tones-in rows.")
        return []
    split = [dialect.split_row(line, delimiter) for line in lines]
    # Above the numbers only one line is the header. The rest are titles, group names and units.
    full = [row for row in split if 2 * sum(map(bool, row)) > width]
    first = next((at for at, row in enumerate(full) if any(cells.is_number(c, decimal) for c in row[1:4])), 0)
    above = [row for row in full[:first] if len(row) == width]
    full = ([row for row in above if names.label(row[0]).role == "tones"] or above)[-1:] + full[first:]
    even = [row for row in full if len(row) == width]
    if not even or not (told or _runs_across(reading, even, decimal)):
        return []
    # Here a short row is a tone that lacks its last soundings, and to skip it would renumber the others.
    rows = [row for row in full if len(row) == width or any(cells.is_number(c, decimal) for c in row[1:4])]
    reading.skip(NOT_DATA, len(split) - len(rows))
    turned = [list(column) for column in itertools.zip_longest(*rows, fillvalue="")]
    if names.label(turned[0][0]).role == "tones":
        turned[0][0] = ""
    return [row for row in turned if any(row)]


def _runs_across(reading: Reading, rows: Rows, decimal: str) -> bool:
    """Whether soundings run along the rows: by the names at the table's edges, else by its shape."""

    def names_values(cell: str) -> bool:
        return names.label(cell).role == "values" and bool(re.fullmatch(r"[^\W\d][-\w ]{0,23}", cell))

    down, across = [row[0].strip() for row in rows], [cell.strip() for cell in rows[0]]
    if len(across) > 2 and len(set(down)) == len(down):
        if names.label(down[0]).role == "tones":
            return True
        if any(map(names_values, down[1:] or down)) and not any(map(names_values, across[1:8])):
            return cells.is_number(rows[-1][1], decimal)
    numeric = [at for at, cell in enumerate(rows[-1]) if cells.is_number(cell or across[at], decimal)]
    headed = 2 * sum(not cells.is_number(across[at], decimal) for at in numeric) > len(numeric)
    if headed:
        wide = len(numeric) > len(rows) and len(numeric) not in shapes.USUAL_WIDTHS
        doubtful = wide and len(rows) - 1 in shapes.USUAL_WIDTHS and not any(map(names_values, across[:8]))
        return doubtful and shapes.tones_are_rows(reading, len(rows) - 1, len(numeric))
    if not numeric or reading.options.columns or reading.options.sides == 2:
        return len(numeric) > MAX_TONES and len(rows) in shapes.USUAL_WIDTHS
    width = len(numeric)
    if width not in shapes.USUAL_WIDTHS and len(rows) > 2:
        # A sequence number and a time may stand beside the tones.
        edges = np.array([[cells.real(cell, decimal) for cell in row[:2] + row[-2:]] for row in rows[1:]])
        tones = width - int(np.sum(np.all(np.diff(edges, axis=0) > 0, axis=0)))
        width = tones if tones in shapes.USUAL_WIDTHS else width
    return shapes.tones_are_rows(reading, len(rows), width)


class Converter:
    """Turns rows of cells into records, by a plan."""

    def __init__(self, reading: Reading, plan: Plan, sample: Sample, decimal: str) -> None:
        self.reading, self.plan, self.decimal = reading, plan, decimal
        self.width = len(sample.header)
        self.needed = max(at for at in range(self.width) if sample.header[at] or not sample.is_empty(at)) + 1
        self.last_lengths = {len(row[-1].strip()) for row in sample.rows[:-1]}
        named = (
            [] if plan.side is None else [names.SIDES.get(cell.lower()) for cell in sample.column(plan.side)]
        )
        self.side = reading.take_side() if {0, 1} <= set(named) else next(iter(named), None)
        if plan.time is not None and plan.seconds_per_unit is None:
            reading.time_modulus_s = cells.DAY_S
        elif plan.seconds_per_unit == 1e-6:
            reading.time_modulus_s = 2**32 * 1e-6

    def looks_cut(self, row: list[str]) -> bool:
        """Whether a last row without a line end stops short of every row in the sample."""
        if len(row) < self.needed:
            return any(cells.is_number(cell, self.decimal) for cell in row)
        if self.width - 1 not in self.plan.values + self.plan.partners or not self.last_lengths:
            return False
        length, shortest = len(row[-1].strip()), min(self.last_lengths)
        return length < (shortest if len(self.last_lengths) == 1 else shortest / 2)

    def records(self, rows: Rows) -> list[Record]:
        return [record for row in rows if (record := self._record(row))]

    def _record(self, row: list[str]) -> Record | None:
        plan, reading = self.plan, self.reading
        if len(row) != self.width:
            if len(row) < self.needed or any(cell.strip() for cell in row[self.width :]):
                return self._skip(row, OTHER_LAYOUT)
            row = row + [""] * (self.width - len(row))
        if plan.side is not None and not self._is_own(row[plan.side]):
            return None
        values = self._numbers(row, plan.values)
        if np.isnan(values[0]) and np.isnan(values).all():
            return self._skip(row, NOT_FINITE)
        tones, layout_name = plan.tones, ""
        if plan.esp32_buffer:
            if (layout := esp32.layout_of(values.real)) is None:
                return self._skip(row, OTHER_LAYOUT)
            values, tones, layout_name = esp32.tone_values(values.real, layout), layout.tones, layout.name
        elif plan.partners:
            partners = self._numbers(row, plan.partners).real
            values = (
                values * np.exp(1j * partners) if plan.polar else shapes.join_parts(values.real, partners)
            )
        time_s = math.nan
        if plan.time is not None:
            cell, scale = row[plan.time], plan.seconds_per_unit
            time_s = cells.real(cell, self.decimal) * scale if scale else cells.clock_seconds(cell)
        sender = "" if plan.sender is None else row[plan.sender].strip().lower()
        return Record(
            values,
            tones,
            reading.next_row(),
            seq=math.nan if plan.seq is None else cells.real(row[plan.seq], self.decimal),
            time_s=time_s,
            transmitter=sender if esp32.MAC.fullmatch(sender) else "",
            layout=layout_name,
        )

    def _is_own(self, cell: str) -> bool:
        """For a table whose rows each name a side."""
        reading, side = self.reading, names.SIDES.get(cell.strip().lower())
        if side is None:
            reading.skip(NOT_DATA)
        elif reading.sides == 1 and side != self.side:
            raise reading.error("it holds one side's rows and then another's; put each in a file of its own")
        return side == self.side

    def _numbers(self, row: list[str], places: list[int]) -> Array:
        chosen = [row[at] for at in places]
        if self.plan.is_complex:
            return np.array([cells.number(cell, self.decimal) for cell in chosen], np.complex128)
        if self.decimal == "." and "_" not in "".join(chosen):
            try:
                return np.array([float(cell) for cell in chosen])
            except ValueError:
                pass
        return np.array([cells.real(cell, self.decimal) for cell in chosen])

    def _skip(self, row: list[str], reason: str) -> Record | None:
        # Dashes straight under the header are a row of units.
        units = not self.reading.rows and "-" in row
        missing = len(row) == self.width and all(map(cells.is_missing, row)) and not units
        if missing or any(cells.is_number(cell, self.decimal) for cell in row[:8]):
            self.reading.skip_row(reason)
        else:
            self.reading.skip(NOT_DATA)
        return None
