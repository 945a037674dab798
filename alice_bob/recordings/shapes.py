"""What a block of plain numbers means: which way the tones run, and whether it holds pairs or two sides."""

import math
from collections.abc import Sequence

import numpy as np

from alice_bob.recordings import names
from alice_bob.recordings.recording import MAX_TONES, Array, Reading

# Tone counts that Wi-Fi tools write, with and without null tones, and as pairs of parts.
USUAL_WIDTHS = frozenset({30, 48, 51, 52, 53, 56, 57, 64, 104, 112, 114, 117, 128, 234, 242, 256})
WIDE_BANDS = frozenset({484, 996, 1992, 3276})  # 802.11ax, and 100 MHz of 5G
MANY_COLUMNS = 1024  # more are soundings, unless they are a wide band's tones
SMOOTH = 0.35  # a channel's roughness is below this, and that of noise is about 0.75


def roughness(values: Array) -> float:
    """How far neighbouring tones differ, from 0 to 1. A few wild values add no more than their share."""
    values = np.nan_to_num(values)
    sizes = np.abs(values[1:]) + np.abs(values[:-1])
    return float(np.mean(np.where(sizes > 0, np.abs(np.diff(values)) / (sizes + 1e-30), 1)))


def tones_are_rows(reading: Reading, rows: int, columns: int) -> bool:
    if reading.options.tones_in:
        return reading.options.tones_in == "rows"
    if columns in WIDE_BANDS and rows not in USUAL_WIDTHS and rows > 2:
        return False
    if columns > MAX_TONES or rows <= MANY_COLUMNS < columns:
        turned = rows <= MAX_TONES
    elif columns <= max(rows, 2):
        if rows in USUAL_WIDTHS and columns not in USUAL_WIDTHS and 2 < columns < rows:
            reading.note("Each column was read as a tone; if each row is one, pass --tones-in rows.")
        return False
    elif columns in USUAL_WIDTHS and (columns <= 64 or rows not in USUAL_WIDTHS):
        return False
    elif columns not in USUAL_WIDTHS and (rows in USUAL_WIDTHS or rows <= 2):
        turned = True
    else:
        raise reading.error(
            f"with {rows} rows and {columns} columns either could be the tones; pass --tones-in columns or "
            "--tones-in rows, or --tones-in none if it is one series stored many values to a line"
        )
    if turned:
        reading.note("Each row was read as a tone; --tones-in columns reads it the other way.")
    return turned


def check_width(reading: Reading, parts: list[Sequence[int]], turned_count: int | None) -> None:
    """`parts` are the file's columns for the tones: one list, or one for each part of a complex value."""
    if (count := len(parts[0])) <= MAX_TONES:
        return
    columns = ",".join(names.spans(part[:: math.ceil(count / MAX_TONES)], most=2) for part in parts if part)
    # --values pairs columns in the order given, and no range takes two in every four.
    usable = reading.sides == 1 and "…" not in columns and reading.options.values in (None, "real")
    reading.check_tone_count(count, turned_count, columns if usable else "")


def is_series(block: Array) -> bool:
    """Whether rows of real values are one series that runs on from each row to the next, rather than tones."""
    rows, columns = block.shape
    if rows < 3 or columns < 3 or not np.all(np.mean(known := np.isfinite(block), axis=0) > 0.9):
        return False
    block = np.where(known, block, np.floor(np.median(block[known])))
    if not np.ptp(block):
        return False
    change = block - block.mean()

    def alike(first: Array, second: Array) -> float:
        return float(np.mean(first * second) / np.mean(change**2))

    along, down = alike(change[:, 1:], change[:, :-1]), alike(change[1:], change[:-1])
    if rows >= 20:
        # Only in a series is a row's last value as close to the next row's first as to its own neighbour.
        steps = np.abs([np.diff(block[1:, :2])[:, 0], block[1:, 0] - block[:-1, -1]]).mean(axis=1)
        apart = min(np.abs(np.diff(block[:, 0])).mean(), np.abs(block[:, 0] - block[:, -1]).mean())
        if steps[1] < 1.4 * steps[0] and steps[1] < apart * (1 - 4.5 / np.sqrt(rows + 20)):
            return True
    # RSSI that changes too fast to show that. Tones in whole decibels would resemble their neighbours.
    rssi = np.all(block == np.floor(block)) and block.min() >= -128 and block.max() < 0
    unusual = 100 <= columns <= MANY_COLUMNS and not {rows, columns} & (USUAL_WIDTHS | WIDE_BANDS)
    return bool(rssi and unusual and along < 0.7 and down < 0.3)


def side_columns(reading: Reading, width: int, places: Sequence[int], labelled: bool = False) -> slice:
    """This side's share of `width` values: half if the file holds both sides, as two bare columns do.

    `places` are the file's columns that the values come from.
    """
    told, reading.halves = reading.options.sides, width % 2 == 0
    if reading.sides == 2 or told == 1 or (told is None and (width != 2 or labelled)):
        return slice(None)
    if width % 2:
        raise reading.error(f"--sides 2 needs an even number of columns and it has {width}")
    whole = "--sides 1 and " * (told == 2)
    first = "-".join(str(at + 1) for at in sorted({places[0], places[len(places) // 2 - 1]}))
    side = reading.take_side(f"choose one with {whole}--columns, as in --columns {first}", told is None)
    return slice(side * width // 2, (side + 1) * width // 2)


def pairs_wanted(reading: Reading, width: int, is_complex: bool) -> bool:
    if reading.options.values in (None, "real"):
        return False
    if is_complex or width % 2:
        raise reading.error(f"--values {reading.options.values} needs an even number of real columns")
    return True


def note_possible_pairs(reading: Reading, values: Array) -> None:
    """Amplitudes and RSSI keep to one sign, so (n, 2k) values of both signs may be complex parts."""
    if reading.options.values is None and values.dtype.kind != "c" and values.shape[1] % 2 == 0:
        sample = values[:64]
        if min(np.count_nonzero(sample < 0), np.count_nonzero(sample > 0)) > sample.size / 4:
            reading.note(
                "The values were read as real; if they are the parts of complex values, "
                "pass --values re-im or --values im-re."
            )


def join_parts(real: Array, imaginary: Array) -> Array:
    joined = real.astype(np.result_type(real, np.complex64))
    joined.imag = imaginary
    return joined
