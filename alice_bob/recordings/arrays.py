"""Finding the soundings among the arrays of a `.npy`, `.npz` or `.mat` file."""

import numpy as np

from alice_bob.recordings import names, shapes
from alice_bob.recordings.assemble import assemble_array
from alice_bob.recordings.cells import DAY_S, seconds_per_unit
from alice_bob.recordings.numpy_files import Variables
from alice_bob.recordings.recording import Array, Reading, Recording

MOST_ANTENNAS = 4


def from_variables(reading: Reading, variables: Variables) -> Recording:
    options = reading.options
    labels = dict(zip(variables, names.settle_sides(map(names.label, variables)), strict=True))
    if options.variable:
        chosen = [name.strip() for name in options.variable.split(",")]
        if len(chosen) > 2 or not set(chosen) <= set(variables):
            raise reading.error(f"--variable takes one or two of its arrays ({names.listed(variables)})")
        name = chosen[reading.take_side() if len(chosen) == 2 else 0]
        side = labels[name].side
    else:
        side = names.choose_side(reading, labels.values())
        name = _soundings_name(reading, variables, labels, side)
    # A side's own sequence numbers and times come before shared ones.
    own = [key for wanted in (side, None) for key in labels if labels[key].side == wanted and key != name]

    def companion(role: str, told: str | None) -> str | None:
        if told not in (None, "none", *variables):
            raise reading.error(f"--{role}-column takes one of its arrays ({names.listed(variables)})")
        if told:
            return None if told == "none" else told
        return next((key for key in own if labels[key].role == role), None)

    seq, time = companion("seq", options.seq_column), companion("time", options.time_column)
    tones = companion("tones", None)
    return from_block(
        reading,
        variables[name](),
        variables[seq]() if seq else None,
        _seconds(variables[time](), time) if time else None,
        variables[tones]() if tones else None,
    )


def _soundings_name(
    reading: Reading, variables: Variables, labels: dict[str, names.Label], side: int | None
) -> str:
    if side is None and "csi" in variables:
        return "csi"
    found = [key for key, label in labels.items() if label.side == side and label.role in ("", "values")]
    if len(found) > 1:
        found = [key for key in found if variables[key]().size > 1]
        found = [key for key in found if labels[key].role == "values"] or found
        found = [key for key in found if labels[key].stem != "rssi"] or found
    if not found:
        raise reading.error("it holds no numeric array of soundings; name one `csi`, or pass --variable")
    if len(found) > 1:
        raise reading.error(f"it holds several arrays ({names.listed(found)}); choose with --variable")
    return found[0]


def _seconds(time: Array, name: str) -> Array:
    if time.dtype.kind == "M":
        return np.where(np.isnat(time), np.nan, time.astype("M8[us]").astype(np.int64) / 1e6)
    if time.dtype.kind not in "iuf":
        return time
    time = time.astype(np.float64)
    if time.ndim == 2 and time.shape[1] == 6 and len(time) > 1:
        # MATLAB's `clock`: year, month, day, hour, minute, second.
        months = np.nan_to_num((time[:, 0] - 1970) * 12 + time[:, 1] - 1).clip(-1e5, 1e5)
        days = months.astype(np.int64).astype("M8[M]").astype("M8[D]").astype(np.int64) + time[:, 2] - 1
        return np.asarray(days * DAY_S + time[:, 3:] @ [3600, 60, 1])
    # NumPy recordings give `time` in seconds, however large.
    return time if name == "time" else time * seconds_per_unit(name, time.ravel()[:64])


def from_block(
    reading: Reading,
    block: Array,
    seq: Array | None = None,
    time_s: Array | None = None,
    tones: Array | None = None,
) -> Recording:
    options = reading.options
    if block.dtype.kind not in "iufc" or not block.size or not block.ndim:
        return assemble_array(reading, block)  # which says what is wrong with it
    if block.ndim > 2:
        block = _one_plane(reading, block)
    block = block.reshape(len(block), -1)
    counts = {label.size for label in (seq, time_s) if label is not None}
    if options.tones_in is None and (reading.format != "mat" or len(block) in counts):
        turned = False  # the NumPy form is (soundings, tones)
    elif options.tones_in is None and block.shape[1] in counts:
        turned = True
    else:
        turned = shapes.tones_are_rows(reading, *block.shape)
    block = block.T if turned else block
    if options.columns:
        picked = names.pick_columns(reading, options.columns, [""] * block.shape[1])
        tones = tones.ravel()[picked] if tones is not None and tones.size == block.shape[1] else tones
        block = block[:, picked]
    if shapes.pairs_wanted(reading, block.shape[1], block.dtype.kind == "c"):
        parts = block[:, 0::2], block[:, 1::2]
        block = shapes.join_parts(*(parts if options.values == "re-im" else parts[::-1]))
    elif reading.format == "mat" and block.shape[1] > 2:
        shapes.note_possible_pairs(reading, block)
    share = shapes.side_columns(reading, block.shape[1], labelled=tones is not None and tones.size == 2)
    return assemble_array(reading, block[:, share], seq, time_s, tones, owned=True)


def _one_plane(reading: Reading, block: Array) -> Array:
    """(soundings, tones) out of (2, soundings, tones) or (soundings, tones, receive[, transmit])."""
    options, shape = reading.options, block.shape
    if block.ndim == 3 and shape[0] == 2 and options.sides != 1 and reading.sides == 1:
        side: Array = block[reading.take_side()]
        return side
    if block.ndim == 3 and shape[2] == 2 and options.antenna is None:
        if options.values in ("re-im", "im-re"):
            return block.reshape(shape[0], -1)
        if options.sides == 2:
            return block[:, :, reading.take_side()]
        raise reading.error(
            f"the last axis of its shape {shape} could be parts, sides or antennas; "
            "pass --values re-im, --sides 2 or --antenna 0"
        )
    if block.ndim > 4 or max(shape[2:]) > MOST_ANTENNAS:
        raise reading.error(f"its shape is {shape}, and a recording is (soundings, tones)")
    antenna, stream = options.antenna or (0, 0)
    block = block.reshape(*shape[:3], -1)
    if antenna >= block.shape[2] or stream >= block.shape[3]:
        raise reading.error(f"its shape {shape} has no antenna pair {antenna},{stream}; check --antenna")
    reading.note(f"Antenna pair {antenna},{stream} was read; --antenna chooses another.")
    return block[:, :, antenna, stream].copy()
