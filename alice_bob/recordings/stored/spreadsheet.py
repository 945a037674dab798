"""One sheet of an .xlsx workbook, as the lines of a table."""

import datetime
import warnings
import zipfile
from collections.abc import Iterator
from typing import IO, Any

import openpyxl  # type: ignore[import-untyped]

from alice_bob.errors import InputError
from alice_bob.recordings import cells, names, packing
from alice_bob.recordings.recording import Reading

CELLS_PER_BYTE = 2  # of XML. One cell far to the right stands for all the empty ones before it.


def lines(
    reading: Reading, archive: zipfile.ZipFile, file: IO[bytes], size_bytes: int
) -> Iterator[list[str]]:
    unpacked_bytes = sum(member.file_size for member in archive.infolist())
    packing.check_expansion(reading, size_bytes, unpacked_bytes, packing.TRUSTED_TEXT_BYTES)
    try:
        with warnings.catch_warnings(action="ignore"):  # of styles and extensions that it does not keep
            book = openpyxl.load_workbook(file, read_only=True, data_only=True, keep_links=False)
            sheets = _sheets(reading, book, 2**20 + CELLS_PER_BYTE * unpacked_bytes)
    except (InputError, MemoryError):
        raise
    except Exception:  # openpyxl lets through whatever its zip, XML and type checks raise
        raise reading.error(
            "it is a damaged or cut-off .xlsx workbook, or another kind of Office file"
        ) from None
    rows = sheets[_chosen(reading, sheets)]
    width = max(map(len, rows), default=0)
    yield ["\t".join(row) + "\t" * (width - len(row)) for row in rows]


def _sheets(reading: Reading, book: Any, most_cells: int) -> dict[str, list[list[str]]]:
    """The rows that are not empty, by sheet."""
    sheets: dict[str, list[list[str]]] = {}
    for sheet in book.worksheets:
        sheet.reset_dimensions()  # the size that a sheet declares is often wrong
        rows: list[list[str]] = []
        width, count = 1, 0
        for count, values in enumerate(sheet.iter_rows(values_only=True), 1):
            width = max(width, len(values))
            if count + width * len(rows) > most_cells:
                raise reading.error("its cells are spread over far more of a sheet than they fill")
            row = [_text(value) for value in values]
            while row and not row[-1]:
                row.pop()
            rows += [row] if row else []
        most_cells -= count + width * len(rows)
        sheets[sheet.title] = rows
    return sheets


def _text(value: object) -> str:
    if isinstance(value, datetime.timedelta):
        value = value.total_seconds()
    elif isinstance(value, datetime.date | datetime.time):
        value = value.isoformat()
    return "" if value is None else " ".join(str(value).split())


def _chosen(reading: Reading, sheets: dict[str, list[list[str]]]) -> str:
    if reading.options.variable:
        return names.told_variable(reading, sheets, "sheets")
    counts = {
        title: sum(
            any(cells.is_number(cell, mark) for cell in row[:8] for mark in ".,") for row in rows[:1000]
        )
        for title, rows in sheets.items()
    }
    # A sheet of notes may have a number or two.
    filled = [title for title, count in counts.items() if count and 4 * count > max(counts.values())]
    labels = dict(zip(filled, names.settle_sides(map(names.label, filled)), strict=True))
    side = names.choose_side(reading, labels.values(), "--variable")
    names.require_own_side(reading, side, names.settle_sides(map(names.label, sheets)))
    filled = [title for title in filled if labels[title].side == side] or filled
    if len(filled) != 1:
        several = f"several sheets hold numbers ({names.listed(filled)}); choose with --variable"
        raise reading.error(several if filled else "none of its sheets holds numbers")
    if len(sheets) > 1:
        reading.note(
            f"Sheet {names.listed(filled) or 'without a name'} was read; --variable chooses another."
        )
    return filled[0]
