"""Finding the soundings among the arrays of a NumPy, MATLAB or HDF5 file."""

import contextlib
from collections.abc import Sequence

import numpy as np

from alice_bob.errors import InputError
from alice_bob.recordings import antennas, names, series, shapes
from alice_bob.recordings.assemble import assemble_array, assemble_records, vector
from alice_bob.recordings.captures.framing import MICROSECOND_WRAP_S
from alice_bob.recordings.cells import DAY_S, seconds_per_tick, seconds_per_unit
from alice_bob.recordings.recording import NOT_CSI, Array, Reading, Record, Recording, bare_tones
from alice_bob.recordings.samples.recognize import refuse_samples
from alice_bob.recordings.stored.nested import Variables

# The tools that write these fields beside a packet's CSI put its transmit axis before its receive axis.
TRANSMIT_FIRST = ("ntx", "numtx")


def from_variables(reading: Reading, variables: Variables) -> Recording:
    options = reading.options
    if (prefix := options.variable) and prefix not in variables:  # a structure's name stands for its fields
        inside = {name: load for name, load in variables.items() if name.startswith(prefix + ".")}
        variables, prefix = (inside, None) if inside else (variables, prefix)
    labels = dict(zip(variables, names.settle_sides(map(names.label, variables)), strict=True))
    fields = [name for name in variables if "." in name and _field(name) == "csi"]
    if prefix or (len(fields) == 1 and "csi" not in variables):
        name = names.told_variable(reading, variables, "arrays") if prefix else fields[0]
        side = labels[name].side
    else:
        side = names.choose_side(reading, labels.values(), "--variable")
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
    block = variables[name]()
    if options.channel_column:
        told = companion("channel", options.channel_column)
        channels = {told: variables[told]()} if told else {}
    else:
        channels = _named_channels(variables, own, block.shape)
    if any(array.dtype.kind not in "iufSU" for array in channels.values()):
        raise reading.error("--channel-column takes an array of real numbers or text")
    numbers = variables[seq]() if seq else None
    time_s = _seconds(variables[time](), time) if time else None
    if block.dtype != object:
        indices = variables[tones]() if tones else None
        recording = from_block(reading, block, numbers, time_s, indices, list(channels.values()))
    else:
        packets = _packets(reading, block, any(_field(key) in TRANSMIT_FIRST for key in variables))
        seqs, times = vector(reading, "seq", numbers, len(block)), vector(reading, "time", time_s, len(block))
        times, reading.time_modulus_s = times * seconds_per_tick(times), MICROSECOND_WRAP_S
        ids = series.labels_of(reading, list(channels.values()), len(block))
        records = [
            each._replace(seq=seqs[each.row], time_s=times[each.row], series=ids[each.row])
            for each in packets
        ]
        recording = next(assemble_records(reading, [records]))
    roles = [(name, "values"), (seq, "the sequence numbers"), (time, "the times"), (tones, "the tones")]
    if recording.series is not None:
        roles += [(key, "the channels or antennas") for key in channels]
    said = ", ".join(f"{names.listed([key])} as {role}" for key, role in roles if key)
    ignored = {key for key in variables if side is None or key in own} - {key for key, _ in roles}
    recording.columns = (
        f"Read array {said}; ignored {len(ignored):,} of {len(variables):,}. {recording.columns}".rstrip()
    )
    return recording


def _named_channels(variables: Variables, keys: list[str], shape: tuple[int, ...]) -> dict[str, Array]:
    """The arrays that are named like channels and run along an axis of the soundings' shape."""
    found = {}
    for key in filter(names.names_series, keys):
        with contextlib.suppress(InputError):  # such as a pickle, which the soundings do not need
            array = variables[key]()
            if (
                array.dtype.kind in "iufSU"
                and array.size > 1
                and array.size in shape
                and array.size in array.shape
            ):
                found[key] = array
    return found


def _field(name: str) -> str:
    return name.rpartition(".")[2].lower()


def _packets(reading: Reading, cells: Array, transmit_first: bool) -> list[Record]:
    """From an array for each packet, whose longest axis is its tones."""
    records = []
    for row, values in enumerate(cells):
        if values is None:
            reading.skip(NOT_CSI)
            continue
        values = np.atleast_1d(values).astype(np.result_type(values, np.float32), copy=False)
        turned = transmit_first and values.ndim == 3
        values = np.moveaxis(values, int(np.argmax(values.shape)), 0)
        values = values.reshape((*values.shape, 1, 1)[:3])
        packet = Record(values.swapaxes(1, 2) if turned else values, bare_tones(len(values)), row)
        if record := antennas.record_of(reading, packet):
            records.append(record)
    return records


def _soundings_name(
    reading: Reading, variables: Variables, labels: dict[str, names.Label], side: int | None
) -> str:
    if side is None and "csi" in variables:
        return "csi"
    found = [key for key, label in labels.items() if label.side == side and label.role in ("", "values")]
    if len(found) > 1:
        found = [key for key in found if variables[key]().size > 1]
        found = [
            key for key in found if not names.names_series(key) or variables[key]().squeeze().ndim > 1
        ] or found
        found = [key for key in found if labels[key].role == "values"] or found
        found = [key for key in found if labels[key].stem != "rssi"] or found
    if not found:
        others = f"; --variable chooses among {names.listed(variables)}" * bool(names.listed(variables))
        raise reading.error(f"it holds no numeric array that is named like soundings{others}")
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
    channels: Sequence[Array] = (),
) -> Recording:
    options = reading.options
    if block.dtype.kind not in "iufc" or not block.size or not block.ndim:
        return assemble_array(reading, block)  # which says what is wrong with it
    if block.ndim > 2:
        block = _own_antennas(reading, block)
    block = (
        block.reshape(-1, 1) if block.ndim == 1 or (block.ndim, options.tones_in) == (2, "none") else block
    )
    either_way = reading.format in ("mat", "hdf5")
    counts = {label.size for label in (seq, time_s) if label is not None}
    if block.ndim > 2 or (options.tones_in is None and (not either_way or len(block) in counts)):
        turned = False  # the NumPy form is (soundings, tones)
    elif options.tones_in is None and block.shape[1] in counts:
        turned = True
    else:
        turned = shapes.tones_are_rows(reading, *block.shape)
    block = block.T if turned else block
    picked: Sequence[int] = range(block.shape[1])
    if options.columns:
        picked = names.pick_columns(reading, options.columns, [""] * block.shape[1])
        ignored = f"ignored {block.shape[1] - len(picked):,} of {block.shape[1]:,}"
        reading.columns = f"Read columns {names.spans(picked, most=4)}; {ignored}."
        tones = tones.ravel()[picked] if tones is not None and tones.size == block.shape[1] else tones
        block = block[:, picked]
    if shapes.pairs_wanted(reading, block.shape[1], block.dtype.kind == "c"):
        parts = block[:, 0::2], block[:, 1::2]
        if options.values == "mag-phase":
            block = parts[0] * np.exp(1j * parts[1])
        else:
            block = shapes.join_parts(*(parts if options.values == "re-im" else parts[::-1]))
    elif either_way and block.ndim == 2 and block.shape[1] > 2:
        shapes.note_possible_pairs(reading, block)
    share = shapes.side_columns(
        reading, block.shape[1], picked, block.ndim > 2 or (tones is not None and tones.size == 2)
    )
    if reading.sides_guessed:  # the two columns may rather be I and Q
        refuse_samples(reading, block)
    shapes.check_width(reading, [picked[: block.shape[1]][share]], len(block) if block.ndim == 2 else None)
    if not options.channel_column:  # an array of frequencies may as well have an entry for each tone
        channels = [array for array in channels if array.size == len(block) != block.shape[1]]
    return assemble_array(reading, block[:, share], seq, time_s, tones, owned=True, channels=channels)


def _own_antennas(reading: Reading, block: Array) -> Array:
    """This side's share, and the chosen antennas, of ([2,] soundings, tones[, receive[, transmit]])."""
    options, shape = reading.options, block.shape
    if block.ndim in (3, 5) and shape[0] == 2 and (options.sides != 1 or reading.eve) and reading.sides == 1:
        side: Array = block[reading.take_side()]
        return side if side.ndim == 2 else antennas.from_block(reading, side)
    if block.ndim == 3 and shape[2] == 2 and options.values not in (None, "real"):
        if options.antenna in (None, "all"):
            return block.reshape(shape[0], -1)
    elif block.ndim == 3 and shape[2] == 2 and options.antenna is None:
        if options.sides == 2:
            return block[:, :, reading.take_side()]
        raise reading.error(
            f"the last axis of its shape {shape} could be parts, sides or antennas; "
            "pass --values re-im, --sides 2 or --antenna 0"
        )
    return antennas.from_block(reading, block)
