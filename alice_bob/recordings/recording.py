"""A recording, and the state that the readers share while they make one."""

import math
from collections import Counter
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from alice_bob.errors import InputError
from alice_bob.recordings.options import FORMATS, ReadOptions

Array = NDArray[Any]
Integers = NDArray[np.int64]
Floats = NDArray[np.float64]

MAX_TONES = 2048
MAX_ANTENNAS = 4  # on each side
MAX_BYTES = 2**31  # of one array, or of a stream that must be held whole
NO_SERIES = -1  # the label of a sounding whose channel is not named

ABORTED = "aborted procedure"
CUT_OFF = "cut-off last record"
DAMAGED = "damaged record"
NO_ANTENNA = "record without the chosen antenna"
NOT_CSI = "record without CSI"
NOT_DATA = "line that is not data"
NOT_FINITE = "missing or unreadable value"
OTHER_LAYOUT = "record of another length or layout"
OTHER_SENDER = "record from another transmitter"


@dataclass(repr=False, eq=False)
class Recording:
    """One side's soundings, in the order they were taken."""

    # (soundings, tones), or with every antenna (soundings, tones, receive, transmit); real or complex, all finite
    csi: Array
    tones: Integers  # (tones,) ascending
    seq: Integers | None = None  # (soundings,) unwrapped, strictly increasing
    seq_modulus: int | None = None
    time: Floats | None = None  # (soundings,) seconds, unwrapped, non-decreasing
    format: str = "array"
    skipped: dict[str, int] = field(default_factory=dict)
    notes: list[str] = field(default_factory=list)
    # (soundings,) each one's row in the file, with damaged rows counted, so that a row offset
    # between two sides survives a skipped row.
    rows: Integers | None = None
    # The positions at which the board's counter or clock started again. The stamps still increase there, but
    # their offset to the other side's has changed.
    restarts: list[int] = field(default_factory=list)
    secret_pilots: bool = False  # whether the soundings come from pilots that nobody could know in advance
    columns: str = ""  # which columns or array were read, and how many ignored; empty for a capture
    # (soundings,) equal for soundings on the same channel, frequency or antenna. A whole number in the file is its
    # own label, and any other value has a hash. None if the source names none, or a whole file only one.
    series: Integers | None = None

    def __repr__(self) -> str:
        return f"Recording({self.format}, {len(self.csi)} soundings, {len(self.tones)} tones)"


class Record(NamedTuple):
    """One packet or row as a parser found it."""

    values: Array  # (tones,) or (tones, receive, transmit)
    tones: tuple[int, ...]
    row: int
    seq: float = np.nan
    time_s: float = np.nan
    transmitter: str = ""
    antenna: str = ""
    layout: str = ""  # tells apart records that give the same tones from different places
    series: int = NO_SERIES


@dataclass
class Reading:
    """What is known so far of the file being read."""

    name: str
    options: ReadOptions = field(default_factory=ReadOptions)
    side: int | None = None
    eve: bool = False  # whether it is read as her recording
    one_of_two: bool = False  # whether the other side has a file of its own
    live: bool = False
    serial: bool = False  # a port, which may open in noise or in the middle of a line
    format: str = "array"
    sides: int = 1
    sides_guessed: bool = False
    side_cure: str = ""  # how to take one side from a file that holds both
    halves: bool = False  # whether `--sides 2` could split it
    columns: str = ""
    cure: str = ""  # what to say if nothing is read
    antenna_pairs: set[tuple[int, int]] = field(default_factory=set)
    unsure_tone: int | None = None  # firmware may overwrite it; it is left out if some record has NaN there
    secret_pilots: bool = False
    seq_modulus: int | None = None
    time_modulus_s: float | None = None
    rows: int = 0
    understood: int = 0  # rows
    unreadable: int = 0  # rows that the format does not explain
    skipped: Counter[str] = field(default_factory=Counter)
    notes: list[str] = field(default_factory=list)

    def error(self, cause: str) -> InputError:
        return InputError(f"{self.name}: {cause}.")

    def skip(self, reason: str, count: int = 1) -> None:
        if count:
            self.skipped[reason] += int(count)

    def skip_row(self, reason: str) -> None:
        """Skip what was once a sounding, and so keeps its row number."""
        self.skip(reason)
        self.rows += 1
        self.unreadable += reason not in (ABORTED, CUT_OFF, NOT_CSI, NOT_FINITE)

    def next_row(self) -> int:
        self.understood += 1
        self.rows += 1
        return self.rows - 1

    def note(self, sentence: str) -> None:
        if sentence not in self.notes:
            self.notes.append(sentence)

    def take_side(self, cure: str = "save each side in a file of its own", guessed: bool = False) -> int:
        """Record that the file holds both sides, and return the one to read."""
        self.sides, self.sides_guessed, self.side_cure = 2, guessed, cure
        if guessed:
            self.note("The two columns were read as Alice's and Bob's; --sides 1 reads them as two tones.")
        return self.side or 0

    def check_tone_count(self, count: int, turned_count: int | None = None, columns: str = "") -> None:
        """`turned_count` is how many there would be if each row were a tone. `columns` would keep few enough."""
        if count > MAX_TONES:
            cure = f"; neighbouring tones fade alike, so keep one in {math.ceil(count / MAX_TONES):,}"
            if self.options.domain == "taps":
                cure = "; keep only the taps around the first path, with --columns"
            elif columns:
                cure += f" with --columns {columns}"
            if turned_count is not None and turned_count <= MAX_TONES:
                cure += ", or if each row is a tone, pass --tones-in rows"
            raise self.error(f"it has {count:,} tones and the limit is {MAX_TONES:,}{cure}")

    def require_most(self, understood: int, other: int, unit: str) -> None:
        """Refuse a file that its format explains less than half of, unless the user named the format."""
        if 0 < understood < other and not self.live and not self.options.format:
            raise self.error(
                f"read as {FORMATS.get(self.format, 'a capture')}, only {understood:,} of {understood + other:,} "
                f"{unit} make sense{self.skips()}"
                + f"; --format {self.format} reads those alone"
                * (self.format in FORMATS)
            )

    def skips(self) -> str:
        counts = ", ".join(f"{reason}: {count:,}" for reason, count in self.skipped.most_common(3))
        return f" ({counts})" if counts else ""


def symmetric_tones(edge: int, first: int = 1) -> tuple[int, ...]:
    """The tones −edge…−first and first…edge."""
    return (*range(-edge, 1 - first), *range(first, edge + 1))


def bare_tones(count: int) -> tuple[int, ...]:
    """The tones of columns that carry no index."""
    return symmetric_tones(26) if count == 52 else tuple(range(count))
