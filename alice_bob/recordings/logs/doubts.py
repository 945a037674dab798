"""Text that parses as a table and is not one. Each refusal says what was seen."""

import itertools
import re
from collections.abc import Iterator

import numpy as np

from alice_bob.recordings import missing
from alice_bob.recordings.logs.sample import CONVINCING_ROWS, Sample
from alice_bob.recordings.recording import Array, Reading

SHORT_ROW = re.compile(r"\s*(?:\d+[,;:\s]+)?([-+]?\d+\.?\d*)[,;\s]+([-+]?\d+\.?\d*)[,;\s]*")
FEWEST_TAPS = 8
LONGEST_PATTERN = 64  # lines
TONE_NAMES = ("channel", "ch", "chan", "freq", "frequency", "tap", "bin")
AHEAD_CHARACTERS = 2**17


def check_wrapping(reading: Reading, lines: list[str]) -> None:
    """Broken lines come as a steady number of full ones and then a short one."""
    width = max(map(len, lines))
    runs = [
        (full, len(list(run))) for full, run in itertools.groupby(len(line) >= width - 1 for line in lines)
    ]
    full, short = ([count for kind, count in runs[1:-1] if kind == wanted] for wanted in (True, False))
    if width < 60 or len(full) < 3 or max(full) - min(full) > 1 or max(short) > 1:
        return
    cells = [len(re.findall(r"[^,;\s]+", line)) for line in lines]
    if max(full) <= 40 and np.percentile(cells, 75) - min(cells[1:-1]) > 1:
        raise reading.error(
            f"its lines seem to be broken at {width} characters, as a terminal breaks them; "
            "join them, or save the output straight to a file"
        )


def look_ahead(groups: Iterator[list[str]]) -> list[str]:
    """Enough lines to show a few blocks of the longest impulse responses."""
    lines: list[str] = []
    size = 0
    for group in groups:
        lines += group
        if (size := size + sum(map(len, group))) > AHEAD_CHARACTERS:
            break
    return lines


def check_taps(reading: Reading, lines: list[str]) -> None:
    """An impulse response with a line for each tap comes as equal blocks of signed pairs, set apart by text."""
    matches = [len(line) < 80 and SHORT_ROW.fullmatch(line) for line in lines]
    runs = (len(list(run)) for matched, run in itertools.groupby(matches, bool) if matched)
    blocks = [count for count in runs if count >= FEWEST_TAPS]
    if len(blocks) < 2 or 2 * blocks.count(size := int(np.median(blocks))) <= len(blocks):
        return
    if _may_be_parts(np.array([match.groups() for match in matches if match], float)):
        raise reading.error(
            f"it seems to have one line a tap, with I and Q in blocks of {size:,} lines; "
            "put each sounding on one line, as complex values, and pass --domain taps"
        )


def check_sides(reading: Reading, pair: Array) -> None:
    """Two unnamed columns that would be taken for Alice's and Bob's."""
    if len(pair) >= CONVINCING_ROWS and not reading.one_of_two and _may_be_parts(pair):
        raise reading.error(
            "its two columns have both signs and do not agree, so several readings are plausible; pass --values "
            "re-im if they are I and Q, --sides 2 if they are Alice's and Bob's, or --sides 1 if they are two tones"
        )


def check_pairs(reading: Reading, block: Array) -> None:
    """Positive columns in turn with signed ones: phases less their slope, or parts turned to a phase of 0."""
    first, second = block[:, 0::2], block[:, 1::2]
    signed = second.size and min(np.mean(second < 0), np.mean(second > 0)) > 0.1
    if signed and first.shape == second.shape and first.shape[1] >= 4 and not np.any(first < 0):
        raise reading.error(
            "only every second column has both signs, so several readings are plausible; "
            "pass --values mag-phase, --values re-im or --values real"
        )


def _may_be_parts(pair: Array) -> bool:
    """I and Q each take both signs, and apart, whereas Alice's and Bob's signs would agree."""
    if (markers := missing.markers_among(pair)) is None or len(markers):  # 127 gives levels in dBm both signs
        return False
    signed = all(min(np.mean(part < 0), np.mean(part > 0)) > 0.2 for part in pair.T)
    return bool(signed and np.mean((pair[:, 0] < 0) == (pair[:, 1] < 0)) < 0.65)


def check_fields(reading: Reading, column: Array) -> None:
    """In a channel no place in a cycle differs from another. In records, with a number a line, some are padding."""
    for period in range(2, min(LONGEST_PATTERN, len(column) // CONVINCING_ROWS) + 1):
        cycles = column[: len(column) // period * period].reshape(-1, period)
        repeats = np.mean(cycles[1:] == cycles[:-1], axis=0)
        if repeats.max() > 0.98 and repeats.min() < 1 - max(0.25, 4 / np.sqrt(len(cycles))):  # 8 deviations
            raise reading.error(
                f"its one column has a fixed number every {period} lines, so it seems to hold the fields of records"
                + ", as openwifi's side_info.txt does (I, Q, 0, 0)" * (period == 4)
                + "; unpack each record's CSI into a row of complex values, and save those as .npy or .mat"
            )


def check_tone_rows(reading: Reading, sample: Sample) -> None:
    """With a row for each tone, one column counts through the tones while another stays with the packet."""
    steps, labels = np.nan_to_num(np.diff(sample.real, axis=0)), sample.labels
    found = not reading.options.columns and any(label.role == "tones" for label in labels)
    moves = np.count_nonzero(steps, axis=0) / max(len(steps), CONVINCING_ROWS)
    stamps = [at for at, label in enumerate(labels) if label.role in ("seq", "time")]
    # If the sample is too short to show a cycle, or the tones hop, it takes the column's name.
    held = np.any(moves[sample.numeric] < 0.2) and not np.any(moves[stamps] > 0.7)
    for at in (at for at in np.flatnonzero(moves > 0.2)[:8] if at not in stamps):
        again = steps[:, at : at + 1] < 0
        counts = 0 < 4 * np.sum(again) < np.count_nonzero(steps[:, at])
        found |= bool(counts and np.all((steps != 0) == again, axis=0).any())
        found |= bool(held and labels[at].stem in TONE_NAMES and not labels[at].numbers)
    if found:
        raise reading.error(
            "it has a column of tone numbers, and so a row for each tone of each packet; "
            "give each tone a column of its own, or a row that starts with its number; "
            "if each row is a packet on the channel that it names, pass --channel-column NAME"
        )
