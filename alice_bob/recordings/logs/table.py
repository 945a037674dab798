"""A table of complex values, amplitudes or RSSI, from CSV or a spreadsheet, to records."""

import itertools
import math
import re
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from alice_bob.recordings import cells, names, series, shapes
from alice_bob.recordings.assemble import nothing_read
from alice_bob.recordings.logs import dialect, doubts, esp32_buffers
from alice_bob.recordings.logs.columns import Plan, plan_columns
from alice_bob.recordings.logs.lines import Unterminated
from alice_bob.recordings.logs.sample import CONVINCING_ROWS, Sample
from alice_bob.recordings.recording import (
    CUT_OFF,
    DAMAGED,
    MAX_TONES,
    NOT_DATA,
    NOT_FINITE,
    OTHER_LAYOUT,
    Array,
    Reading,
    Record,
)

SAMPLE_ROWS = 100
MOST_OTHER_LINES = 200  # kept while looking for the first rows
MOST_TURNED_ROWS = 2 * MAX_TONES + 8
FORGIVEN_LINES = 4  # by which other lines may outnumber the rows
SUMMARIES = ("total", "totals", "sum", "mean", "average")  # a spreadsheet's last row

Rows = list[list[str]]


class Opening(NamedTuple):
    """The lines that were read to tell what the text is."""

    lines: list[str]
    likely: list[str]  # those of them that may be rows
    rest: list[str] | None  # of the group that they end in; None if the text has ended


def parse(reading: Reading, opening: Opening, groups: Iterator[list[str]]) -> Iterator[list[Record]]:
    head, likely, rest = opening
    ended, told = rest is None, reading.options
    groups = itertools.chain([rest or []], groups)
    if not likely or (reading.serial and ended):  # a port that closed before its rows had settled
        reading.skip(NOT_DATA, len(head))
        raise nothing_read(reading)
    if not told.format:
        doubts.check_wrapping(reading, likely)
    delimiter = dialect.find_delimiter(reading, likely)
    likely_rows = [dialect.split_row(line, delimiter) for line in likely[:32]]
    width = dialect.commonest_width(likely_rows)
    decimal = cells.decimal_mark(reading, (cell for row in likely_rows for cell in row[:64]))
    if width <= 3 and not (told.format or told.sides or told.columns or reading.live):
        ahead = doubts.look_ahead(groups)
        doubts.check_taps(reading, head + ahead)
        if width == 1:
            doubts.check_fields(
                reading, np.array([cells.real(line, decimal) for line in (head + ahead)[:4096]])
            )
        groups = itertools.chain([ahead], groups)
    if _is_series(reading, opening, delimiter, width, decimal):
        reading.columns = "Read all columns as one series; ignored 0."
        for group in itertools.chain([head], groups):
            yield [record for line in group for record in _series(reading, line, delimiter, decimal)]
        return
    if not ended and (told.tones_in == "rows" or (not reading.live and width > len(likely))):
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
    sample.turned = bool(turned)
    if delimiter == "," and not turned:
        dialect.check_split_decimals(reading, sample)
    if not (told.format or turned or told.channel_column):
        doubts.check_tone_rows(reading, sample)
    convert = Converter(reading, plan_columns(reading, sample), sample, decimal)
    reading.skip(NOT_DATA, max(start - 1, 0))
    if turned:
        yield convert.records(turned[start:])
        return
    if reading.serial and convert.opens_cut(rows[start]):
        reading.skip_row(DAMAGED)
        start += 1
    for group in itertools.chain([head[start:]], groups):
        found = [dialect.split_row(line, delimiter) for line in group]
        if group and isinstance(group[-1], Unterminated) and convert.looks_cut(found[-1]):
            reading.skip(CUT_OFF)
            found.pop()
        yield convert.records(found)
    convert.require_most()


def _is_series(reading: Reading, opening: Opening, delimiter: str, width: int, decimal: str) -> bool:
    told = reading.options
    if told.tones_in or told.columns or told.values or told.sides or not 3 <= width <= shapes.MANY_COLUMNS:
        return told.tones_in == "none"
    rows = [row for line in opening.lines if len(row := dialect.split_row(line, delimiter)) == width]
    # Only the last line of a series is short, and no header names its columns.
    if not rows or not len(opening.likely) - 1 <= len(rows) <= len(opening.likely):
        return False
    width -= not any(row[-1].strip() for row in rows)
    if not shapes.is_series(np.array([[cells.real(cell, decimal) for cell in row[:width]] for row in rows])):
        return False
    reading.note(f"It was read as one series, {width:,} values to a line; --tones-in columns reads tones.")
    return True


def _series(reading: Reading, line: str, delimiter: str, decimal: str) -> list[Record]:
    row = dialect.split_row(line.rstrip(delimiter + " "), delimiter)
    values = [cells.real(cell, decimal) for cell in row]
    if 2 * sum(map(math.isnan, values)) > len(values) or not row:
        reading.skip(NOT_DATA)
        return []
    *lengths, last = (len(cell.strip()) for cell in row)
    if isinstance(line, Unterminated) and last < min(lengths, default=0):
        reading.skip(CUT_OFF)
        values.pop()
    return [Record(value, (0,), reading.next_row()) for value in np.array(values)[:, None]]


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
        return len(numeric) > shapes.MANY_COLUMNS and len(rows) in shapes.USUAL_WIDTHS
    width = len(numeric)
    sample = rows[:SAMPLE_ROWS] if len(rows) < width < 2 * max(esp32_buffers.LENGTHS) else []
    if sample and esp32_buffers.among_columns(
        np.array([[cells.real(row[at], decimal) for at in numeric] for row in sample])
    ):
        return False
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
        self.needed = max(at for at in range(self.width) if sample.header[at] or at in sample.filled) + 1
        self.first_lengths = {len(row[0].strip()) for row in sample.rows[1:]}
        self.labelled = any(label.role in ("values", "seq", "time") for label in sample.labels)
        self.preamble = 0  # lines before the first row
        self.last_lengths = {len(row[-1].strip()) for row in sample.rows[:-1]}
        named = (
            [] if plan.side is None else [names.SIDES.get(cell.lower()) for cell in sample.column(plan.side)]
        )
        self.side = reading.take_side() if {0, 1} <= set(named) else next(iter(named), None)
        reading.unsure_tone = esp32_buffers.FIRST_WORD_TONE if plan.esp32_buffer else None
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

    def opens_cut(self, row: list[str]) -> bool:
        """Whether the first row from a port that was opened mid-line has lost the start of a value."""
        return 0 in self.plan.values and len(row[0].strip()) < min(self.first_lengths, default=0)

    def records(self, rows: Rows) -> list[Record]:
        found = []
        for row in rows:
            if record := self._record(row):
                found.append(record)
                if self.reading.understood == 1:
                    self.preamble = self.reading.skipped[NOT_DATA]
        return found

    def require_most(self) -> None:
        """A few numeric lines in a log are no table. One under a header may have any amount of text around it."""
        skipped, count = self.reading.skipped, self.reading.understood
        text = 0 if self.labelled else skipped[NOT_DATA] - self.preamble * (count >= CONVINCING_ROWS)
        if (other := text + skipped[OTHER_LAYOUT]) > count + FORGIVEN_LINES:
            self.reading.require_most(count, other, "lines")

    def _record(self, row: list[str]) -> Record | None:
        plan, reading = self.plan, self.reading
        if len(row) != self.width:
            if len(row) < self.needed or any(cell.strip() for cell in row[self.width :]):
                return self._skip(row, OTHER_LAYOUT)
            row = row + [""] * (self.width - len(row))
        if row[0].strip().lower() in SUMMARIES:
            reading.skip(NOT_DATA)
            return None
        if plan.side is not None and not self._is_own(row[plan.side]):
            return None
        values = self._numbers(row, plan.values)
        if np.isnan(values[0]) and np.isnan(values).all():
            return self._skip(row, NOT_FINITE)
        tones, layout_name = plan.tones, ""
        if plan.esp32_buffer:
            numbers = values.astype(np.int16)
            if not np.array_equal(numbers, values):
                return self._skip(row, NOT_FINITE)
            if isinstance(layout := esp32_buffers.layout_of(numbers, math.nan), str):
                return self._skip(row, layout)
            values, tones, layout_name = layout.values(numbers), layout.tones, layout.name
        elif plan.partners:
            values = plan.join(values.real, self._numbers(row, plan.partners).real)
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
            transmitter=sender if cells.MAC.fullmatch(sender) else "",
            layout=layout_name,
            series=series.label_of(*(row[at] for at in plan.series)),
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
