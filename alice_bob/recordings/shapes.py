"""What a block of plain numbers means: which way the tones run, and whether it holds pairs or two sides."""

import numpy as np

from alice_bob.recordings.recording import MAX_TONES, Array, Reading

# Tone counts that Wi-Fi tools write, with and without null tones, and as pairs of parts.
USUAL_WIDTHS = frozenset({30, 48, 51, 52, 53, 56, 57, 64, 104, 112, 114, 117, 128, 234, 242, 256})


def tones_are_rows(reading: Reading, rows: int, columns: int) -> bool:
    if reading.options.tones_in:
        return reading.options.tones_in == "rows"
    if columns > MAX_TONES:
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
            f"with {rows} rows and {columns} columns either could be the tones; "
            "pass --tones-in columns or --tones-in rows"
        )
    if turned:
        reading.note("Each row was read as a tone; --tones-in columns reads it the other way.")
    return turned


def side_columns(reading: Reading, width: int, labelled: bool = False) -> slice:
    """This side's share of `width` values: half if the file holds both sides, as two bare columns do."""
    told = reading.options.sides
    if reading.sides == 2 or told == 1 or (told is None and (width != 2 or labelled)):
        return slice(None)
    if width % 2:
        raise reading.error(f"--sides 2 needs an even number of columns and it has {width}")
    side = reading.take_side(guessed=told is None)
    return slice(side * width // 2, (side + 1) * width // 2)


def pairs_wanted(reading: Reading, width: int, is_complex: bool) -> bool:
    if reading.options.values not in ("re-im", "im-re"):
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
