"""Where the tones lie in an ESP32's buffer. The chip, the bandwidth, the channel and the firmware all move them."""

from typing import Literal, NamedTuple

import numpy as np

from alice_bob.recordings.captures import framing
from alice_bob.recordings.captures.tones import HT_20, HT_40, LEGACY, VHT_80
from alice_bob.recordings.recording import OTHER_LAYOUT, Array

Coding = Literal["parts", "12-bit parts", "amplitudes"]
# The buffer's first two values may not be CSI. In FFT order they are tone 0, which is then not zero, and this.
FIRST_WORD_TONE = 1
MOST_FIELDS_BEFORE, MOST_FIELDS_AFTER = 40, 8


class BufferLayout(NamedTuple):
    name: str
    lengths: tuple[int, ...]  # of the list
    tones: tuple[int, ...]
    positions: Array  # of the tones, in values
    nulls: Array  # positions that are always zero, by which the layout is known
    coding: Coding = "parts"

    def values(self, numbers: Array) -> Array:
        """(tones,) with NaN for one that was overwritten. Of two parts, the imaginary one comes first."""
        if self.coding == "amplitudes":
            every = numbers.astype(np.float32)
        else:
            if self.coding == "12-bit parts":
                numbers = ((numbers[0:-2:2] & 0xFF | numbers[1:-2:2] << 8) & 0xFFF ^ 0x800) - 0x800
            every = framing.as_complex(numbers.reshape(-1, 2)[:, ::-1].ravel())
        values: Array = every[self.positions]
        if self.positions[len(self.tones) // 2] == FIRST_WORD_TONE and every[0]:
            values[len(self.tones) // 2] = np.nan
        return values

    def fits(self, numbers: Array) -> bool:
        parts = 1 if self.coding == "amplitudes" else 2
        return len(numbers) in self.lengths and not numbers.reshape(-1, parts)[self.nulls].any()


def _field(
    lengths: tuple[int, ...], size: int, tones: tuple[int, ...], nulls: list[int], fft: bool
) -> BufferLayout:
    shift = 0 if fft else size // 2
    positions, zeros = ((np.array(each, np.int64) + shift) % size for each in (tones, nulls))
    return BufferLayout(f"{size} {fft} {nulls}", lengths, tones, positions, zeros)


def _packed(lengths: tuple[int, ...], tones: tuple[int, ...], coding: Coding = "parts") -> BufferLayout:
    return BufferLayout(f"packed {coding}", lengths, tones, np.arange(len(tones)), np.arange(0), coding)


def _packed_from_dc(lengths: tuple[int, ...], tones: tuple[int, ...]) -> BufferLayout:
    """In FFT order, where the null at DC takes the place of the highest tone."""
    return _field(lengths, len(tones), tones[:-1], [0], fft=True)


LEGACY_LENGTHS = (128, 256, 376, 380, 384, 612)  # buffers that open with the 64 values of the legacy field
LEGACY_FIELDS = (
    _field(LEGACY_LENGTHS, 64, LEGACY, [-30, -29, 29, 30, 31], fft=False),
    _field(LEGACY_LENGTHS, 64, LEGACY, [29, 30, 31, -32, -31, -30, -29], fft=True),
)
WITH_NULLS = (
    *LEGACY_FIELDS,
    _field((256, 512), 128, HT_40, [-62, -61, -1, 0, 1, 61, 62], fft=False),
    _field((512,), 256, VHT_80, [-126, -125, -1, 0, 1, 125, 126], fft=False),
    *(
        _field(lengths, 2 * tones[-1] + 1, tones, [0], fft)
        for lengths, tones in (((106,), LEGACY), ((114, 228), HT_20), ((234, 468), HT_40), ((490,), VHT_80))
        for fft in (False, True)
    ),
)
AMPLITUDES = tuple(
    layout._replace(
        name=f"{layout.name} amplitudes", lengths=tuple(n // 2 for n in layout.lengths), coding="amplitudes"
    )
    for layout in LEGACY_FIELDS
)
# The C5 measures every other tone of the legacy field, in 12 bits. Two spare bytes follow.
EVERY_OTHER = tuple(tone for tone in LEGACY if tone % 2 == 0)
TWELVE_BIT = _packed((106,), EVERY_OTHER, "12-bit parts")
# For a list that is known to be CSI. esp-radar leaves out the null tones, and may add later fields.
UNMARKED = _field(LEGACY_LENGTHS, 64, LEGACY, [], fft=True)
WITHOUT_NULLS = (
    _packed((52,), EVERY_OTHER),
    _packed_from_dc((104, 216, 328, 552), LEGACY),
    _packed((104, 216, 328, 552), LEGACY),
    _packed_from_dc((112, 224), HT_20),
    _packed((112, 224), HT_20),
    _packed((228, 456), HT_40),
    _packed((484,), VHT_80),
    UNMARKED,
)
LENGTHS = frozenset(n for layout in (*WITH_NULLS, *AMPLITUDES, *WITHOUT_NULLS) for n in layout.lengths)


def first_fit(numbers: Array, layouts: tuple[BufferLayout, ...] = WITH_NULLS) -> BufferLayout | None:
    return next((layout for layout in layouts if layout.fits(numbers)), None)


def layout_of(numbers: Array, declared: float) -> BufferLayout | str:
    """The layout of a list that is known to be CSI, or why it has none. `declared` is the line's length field."""
    count, whole = len(numbers), numbers.dtype.kind == "i"
    # ESP32-CSI-Tool declares the whole buffer's length in bytes even where it prints only the legacy field,
    # and in its amplitude and phase modes it prints one number for two bytes.
    unknown = np.isnan(declared)
    as_parts = whole and (unknown or count in (declared, 128))
    high = numbers[1::2]
    twelve_bit = as_parts and count in TWELVE_BIT.lengths and high.min() >= -8 and high.max() < 16
    if twelve_bit and not numbers[-2:].any():
        return TWELVE_BIT
    if as_parts and (layout := first_fit(numbers)):
        return layout
    if twelve_bit:
        return TWELVE_BIT
    if unknown or count in (declared / 2, 64):
        if np.abs(numbers).max() <= np.pi and numbers.min() < 0:
            return "record of phases alone, from the firmware's phase mode"
        if numbers.min() >= 0 and (layout := first_fit(numbers, AMPLITUDES)):
            return layout
        if numbers.min() >= 0 and count == declared / 2:
            return "record from the firmware's amplitude mode, in an unknown order"
    if as_parts and (layout := first_fit(numbers, WITHOUT_NULLS)):
        return layout
    return OTHER_LAYOUT


def among_columns(block: Array) -> slice | None:
    """Where rows of plain numbers hold the buffer, perhaps with status fields before it and a few after."""
    width = block.shape[1]
    spans = (
        slice(end - length, end)
        for end in range(width, max(width - MOST_FIELDS_AFTER, 0), -1)
        for length in sorted(LENGTHS, reverse=True)
        if 0 <= end - length <= MOST_FIELDS_BEFORE
    )
    whole = np.isfinite(block) & (block == np.floor(block)) & (np.abs(block) < 2**15)
    declared = None
    for span in spans:
        rows = block[whole[:, span].all(axis=1)]
        if 2 * len(rows) <= len(block):
            continue
        part, signed = rows[:, span], bool(np.any(rows[:, span] < 0))
        spare = width - part.shape[1]
        # Amplitudes beside no more than a counter and a clock are an ordinary table.
        if (part.shape[1] >= 128 if signed else spare > 2) and _shows_nulls(part, signed, exactly=spare > 0):
            return span
        # A buffer without null tones is known by a field that gives its length.
        parts = signed and np.any(part > 0) and part.shape[1] >= 2 * len(LEGACY)
        if parts and span.stop == width and np.all(rows[:, : span.start] == part.shape[1], axis=0).any():
            declared = span
    return declared


def _shows_nulls(rows: Array, signed: bool, exactly: bool) -> bool:
    fitted = [layout for row in rows if (layout := first_fit(row, WITH_NULLS if signed else AMPLITUDES))]
    if 2 * len(fitted) <= len(rows):
        return False
    # A span that is a column or two out has a null where its layout expects a tone.
    used = rows.any(axis=0).reshape(-1, 1 + signed)[fitted[len(fitted) // 2].positions]
    return not exactly or bool(used.all() if len(rows) >= 4 else used.any(axis=1).all())
