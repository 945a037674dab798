"""Choosing one antenna pair, or all of them, from the pairs that a packet or an array holds."""

import dataclasses
import itertools
from collections.abc import Sequence

import numpy as np

from alice_bob.recordings.recording import MAX_ANTENNAS, NO_ANTENNA, Array, Reading, Record, Recording


def record_of(reading: Reading, packet: Record, receivers: Sequence[int] | None = None) -> Record | None:
    """The packet, whose values are (tones, receive, transmit), cut down to what `--antenna` asks for.

    `receivers` numbers its receive antennas, in ascending order, if they are not the first ones.
    """
    _, count, streams = packet.values.shape
    receivers = receivers or range(count)
    reading.antenna_pairs.update(itertools.product(receivers, range(streams)))
    wanted = reading.options.antenna or (receivers[0], 0)
    if wanted == "all":
        return packet._replace(antenna=f"{list(receivers)} {streams}")
    if wanted[0] not in receivers or wanted[1] >= streams:
        reading.skip(NO_ANTENNA)
        return None
    values = packet.values[:, receivers.index(wanted[0]), wanted[1]].copy()
    return packet._replace(values=values, antenna=name_of(wanted))


def from_block(reading: Reading, block: Array) -> Array:
    """What `--antenna` asks for, of an array of (soundings, tones, receive[, transmit])."""
    shape = block.shape
    if block.ndim > 4 or max(shape[2:]) > MAX_ANTENNAS:
        raise reading.error(
            f"its shape is {shape}, and a recording is (soundings, tones) or (soundings, tones, receive, "
            f"transmit) with up to {MAX_ANTENNAS} antennas a side"
        )
    block = block.reshape(*shape[:3], -1)
    wanted = reading.options.antenna or (0, 0)
    if wanted == "all":
        return _without_padding(reading, block)
    reading.antenna_pairs.update(np.ndindex(*block.shape[2:]))
    if wanted not in reading.antenna_pairs:
        raise reading.error(f"its shape {shape} has no antenna pair {name_of(wanted)}; {choices(reading)}")
    note_choice(reading, name_of(wanted))
    return block[:, :, *wanted].copy()


def _without_padding(reading: Reading, block: Array) -> Array:
    """Tools that allocate for more antennas than the card has leave the rest zero or NaN."""
    filled = np.zeros(block.shape[2:], bool)
    for pair in np.ndindex(filled.shape):
        filled[pair] = np.nan_to_num(block[:, :, *pair]).any()
    receive, transmit = filled.any(axis=1), filled.any(axis=0)
    if not filled.any() or (receive.all() and transmit.all()):
        return block
    reading.note(f"Antennas without values were dropped, which leaves {receive.sum()}x{transmit.sum()}.")
    return block.compress(receive, axis=2).compress(transmit, axis=3)


def side_by_side(reading: Reading, first: Recording, second: Recording) -> Recording:
    """The soundings that two sides of one file share, with the second's receive antennas after the first's."""
    stamps = [each.seq if each.seq is not None else np.arange(len(each.csi)) for each in (first, second)]
    _, ours, theirs = np.intersect1d(stamps[0], stamps[1], return_indices=True)
    one, other = (np.atleast_3d(each.csi) for each in (first, second))
    one, other = (csi.reshape(*csi.shape[:3], -1) for csi in (one, other))
    alike = np.array_equal(first.tones, second.tones) and one.shape[3] == other.shape[3]
    if not (alike and len(ours) and one.shape[2] + other.shape[2] <= MAX_ANTENNAS):
        raise reading.error(f"it holds two recordings that do not fit side by side; {reading.side_cure}")
    return dataclasses.replace(
        first,
        csi=np.concatenate([one[ours], other[theirs]], axis=2),
        seq=stamps[0][ours],
        time=None if first.time is None else first.time[ours],
        rows=None if first.rows is None else first.rows[ours],
        series=None if first.series is None else first.series[ours],
        restarts=np.searchsorted(ours, first.restarts).tolist(),
        notes=[*first.notes, "Both of its sides were read, as further antennas."],
    )


def note_choice(reading: Reading, name: str) -> None:
    if len(reading.antenna_pairs) > 1 and reading.options.antenna != "all":
        reading.note(f"Antenna pair {name} was read; --antenna chooses another, or `all`.")


def choices(reading: Reading) -> str:
    first, last = name_of(min(reading.antenna_pairs)), name_of(max(reading.antenna_pairs))
    return f"its pairs run from --antenna {first} to {last}" if first != last else f"pass --antenna {first}"


def name_of(pair: tuple[int, int]) -> str:
    return f"{pair[0]},{pair[1]}"
