"""nexmon_csi's UDP packets: one for each core and spatial stream of each frame."""

import struct
from collections.abc import Iterable, Iterator
from functools import cache

import numpy as np

from alice_bob.recordings import antennas, shapes
from alice_bob.recordings.captures import framing, tones
from alice_bob.recordings.recording import DAMAGED, NO_ANTENNA, Array, Reading, Record, symmetric_tones

SOURCE = b"NEXMON"  # the Ethernet source address, which the firmware sets to its own name
IP_HEADER_BYTES, UDP_HEADER_BYTES = 20, 8
# Transmitter, sequence control, core and stream, channel, chip. The longer is the Raspberry Pi "-plus" firmware's.
HEADERS = (struct.Struct("<4x6sHBBHH"), struct.Struct("<10x6s8xH12xBBHH"))
MAGIC, FIRST_MAGIC = b"\x11" * 2, b"\x11" * 4  # RSSI and frame control have since taken two of its bytes
MOST_PADDING = 7  # words; some firmware adds one or a few
CHIPS = {
    0x0001: "4339",
    0x0065: "43455c0",
    0xA6DC: "43455c0",
    0x0003: "4358",
    0xDEAD: "4358",
    0x006A: "4366c0",
    0xE834: "4366c0",
}
FLOAT_BITS = {"4358": (9, 5), "4366c0": (12, 6)}  # of mantissa and exponent; other chips store int16
# By the words in a packet. At 20 MHz, ±27 and ±28 are empty in all but 802.11n/ac frames, and a capture mixes
# both kinds.
TONES = {64: tones.LEGACY, 128: tones.HT_40, 256: tones.VHT_80, 512: symmetric_tones(250, 6)}
STATUS_TONE = 2
CHANNEL_BITS = 0xFF  # of a chanspec; the rest give the band and bandwidth
# A frame narrower than the capture leaves only noise in the other 20 MHz sub-bands. Such a sub-band is either
# far weaker than the strongest, or somewhat weaker and without a steady phase step from tone to tone.
FAR_WEAKER, WEAKER = 16, 2
NOISE_COHERENCE, CHANNEL_COHERENCE = 0.45, 0.7


def decode(reading: Reading, datagram: bytes, time_s: float) -> Record | None:
    """One pair's values, from a packet's IP header on."""
    udp = datagram[IP_HEADER_BYTES:]
    payload, declared = udp[UDP_HEADER_BYTES:], int.from_bytes(udp[4:6]) - UDP_HEADER_BYTES
    if not payload.startswith(MAGIC):
        reading.skip_row(DAMAGED)
        return None
    if not (fit := _fit(declared) or _fit(len(payload))):
        reading.skip_row(f"packet of {len(payload):,} bytes, which fits no known header and bandwidth")
        return None
    header, size, padding = fit
    if len(payload) < header.size + 4 * size:
        reading.skip_row("packet cut short by the capture's snapshot length")
        return None
    sender, control, low, high, chanspec, chip_id = header.unpack_from(payload)
    chains = low | high  # chips differ in which byte they use
    pair = chains & 7, chains >> 3 & 7
    reading.antenna_pairs.add(pair)
    if reading.options.antenna not in (None, "all", pair):
        reading.skip(NO_ANTENNA)
        return None
    if (chip := reading.options.chip or CHIPS.get(chip_id)) is None:
        reading.skip_row("packet that names no known chip")
        reading.cure = "name the chip with --chip 4339, 43455c0, 4358 or 4366c0"
        return None
    values = _spectrum(payload, header.size, size, chip)
    if padding and _starts_later(payload, header.size + 4 * padding, chip, values):
        reading.skip_row(f"packet with an unknown header of {header.size + 4 * padding} bytes")
        return None
    centre, width = _occupied(values)
    if width < size:
        reading.note(f"Some frames are narrower than the capture's {size * 5 // 16} MHz; one width was read.")
    reading.unsure_tone = STATUS_TONE
    return Record(
        values[_positions(width) + centre],
        TONES[width],
        reading.next_row(),
        seq=control >> 4,
        time_s=time_s,
        transmitter=sender.hex(":"),
        antenna=antennas.name_of(pair),
        layout=f"{size} {centre}",
        series=chanspec & CHANNEL_BITS,
    )


@cache
def _positions(size: int) -> Array:
    return np.array(TONES[size])


def _fit(length: int) -> tuple[struct.Struct, int, int] | None:
    """The header, the words of CSI and the words of padding that account for a payload's every byte."""
    for header in HEADERS:
        words, odd = divmod(length - header.size, 4)
        for size in TONES:
            if not odd and 0 <= words - size <= MOST_PADDING:
                return header, size, words - size
    return None


def _spectrum(payload: bytes, start: int, size: int, chip: str) -> Array:
    """(size,) values in FFT order, so that a tone's number indexes it. One that is not CSI is NaN.

    Since December 2021 the firmware writes three words of PHY status over the start of the buffer, or at
    20 MHz over its guard band. Firmware with the first magic number is older, and so is any that leaves zeros.
    """
    words = np.frombuffer(payload, "<u4", size, start).copy()
    first = 28 if size == 64 else 0
    stamped = not payload.startswith(FIRST_MAGIC) and words[first : first + 2].any()
    if stamped or size == 64:
        words[first : first + 3] = 0
    parts = _unpack_floats(words, *FLOAT_BITS[chip]) if chip in FLOAT_BITS else words.view("<i2")
    values = framing.as_complex(parts)
    if stamped:
        values[first : first + 3] = np.nan
    return values


def _starts_later(payload: bytes, start: int, chip: str, values: Array) -> bool:
    """Whether spare words that were taken for padding are rather a longer header: the CSI fits better after."""
    if len(payload) < start + 4 * len(values):
        return False
    later, positions = _spectrum(payload, start, len(values), chip), _positions(len(values))
    rough, other = (shapes.roughness(each[positions]) for each in (values, later))
    return other < min(shapes.SMOOTH, rough - 2 / len(positions))


def _occupied(values: Array) -> tuple[int, int]:
    """The centre tone of the band that the frame fills, and the band's size in tones."""
    size = len(values)
    if size == 64:
        return 0, size
    bands = np.nan_to_num(values[np.arange(32 - size // 2, size // 2, 64)[:, None] + _positions(64)])
    levels = np.sort(np.abs(bands))[:, bands.shape[1] // 2]
    top = int(levels.argmax())
    if WEAKER * levels.min() >= levels[top]:
        return 0, size
    coherence = np.abs(np.exp(1j * np.diff(np.angle(bands))).mean(axis=1))
    noisy = (coherence < NOISE_COHERENCE) & (coherence[top] > CHANNEL_COHERENCE)
    empty = np.where(noisy, WEAKER, FAR_WEAKER) * levels < levels[top]
    first, count = 0, len(bands)
    while count > 1:
        half = count // 2
        kept, other = (first, first + half) if top < first + half else (first + half, first)
        if not empty[other : other + half].all():
            break
        first, count = kept, half
    return 64 * first + 32 * count - size // 2, 64 * count


def _unpack_floats(words: Array, mantissa_bits: int, exponent_bits: int) -> Array:
    """(n,) words of two sign-and-magnitude parts and a shared exponent, as (2n,) integers.

    Like Nexmon's own tools, this scales each packet so that its largest part has 11 bits.
    """
    wide = words.astype(np.int64)[:, None]
    parts = wide >> np.array([exponent_bits + mantissa_bits, exponent_bits])
    magnitudes = parts & (1 << mantissa_bits - 1) - 1
    signs = 1 - 2 * (parts >> mantissa_bits - 1 & 1)
    half = 1 << exponent_bits - 1
    exponents = ((wide & 2 * half - 1) ^ half) - half
    values = np.ldexp(magnitudes.astype(np.float64), exponents.astype(np.int32))
    scaled: Array = signs * np.floor(np.ldexp(values, 11 - np.frexp(values.max())[1]))
    return scaled.ravel()


def frames(reading: Reading, groups: Iterable[list[Record]]) -> Iterator[list[Record]]:
    """Each frame's packets as one record of (tones, receive, transmit), once the next frame has begun."""
    held: dict[str, Record] = {}
    row = 0
    for group in groups:
        found = []
        for packet in group:
            if not packet.antenna:  # radiotap's one value
                found.append(packet)
                continue
            first = next(iter(held.values()), packet)
            if packet.antenna in held or (packet.seq, packet.transmitter) != (first.seq, first.transmitter):
                found += _joined(reading, held, row)
                held, row = {}, row + 1
            held[packet.antenna] = packet
        yield found
    yield _joined(reading, held, row) if held else []


def _joined(reading: Reading, packets: dict[str, Record], row: int) -> list[Record]:
    first = next(iter(packets.values()))
    cores, streams = (sorted({name[at] for name in packets}) for at in (0, -1))
    if len(packets) < len(cores) * len(streams):
        reading.skip(NO_ANTENNA)
    elif any(packet.layout != first.layout or packet.tones != first.tones for packet in packets.values()):
        reading.skip("frame whose antennas differ in bandwidth")
    else:
        values = np.array([[packets[f"{core},{stream}"].values for stream in streams] for core in cores])
        return [first._replace(values=values.transpose(2, 0, 1), row=row, antenna=f"{cores} {streams}")]
    return []
