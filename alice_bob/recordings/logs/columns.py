"""Which columns of a table hold the soundings, the sequence number and the time."""

from collections import defaultdict
from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np

from alice_bob.recordings import cells, names, shapes
from alice_bob.recordings.logs import doubts, esp32_buffers, evidence
from alice_bob.recordings.logs.sample import CONVINCING_ROWS, Sample
from alice_bob.recordings.recording import Array, Reading, bare_tones


@dataclass
class Plan:
    values: list[int]
    tones: tuple[int, ...] = ()
    partners: list[int] = field(default_factory=list)  # each value's imaginary part or phase
    join: Callable[[Array, Array], Array] = shapes.join_parts
    meaning: str = "values"
    is_complex: bool = False  # whether single cells are
    esp32_buffer: bool = False
    seq: int | None = None
    time: int | None = None
    seconds_per_unit: float | None = None  # None for a clock written as text
    sender: int | None = None
    side: int | None = None  # a column that says `alice` or `bob`
    series: list[int] = field(default_factory=list)  # those that name the packet's channel or antenna


def plan_columns(reading: Reading, sample: Sample) -> Plan:
    options, labels, named = reading.options, sample.labels, any(sample.header)
    bare = not named and not options.columns
    plan = Plan([], seq=_told(reading, sample, "seq"), time=_told(reading, sample, "time"))
    if (channel := _told(reading, sample, "channel")) is not None:
        plan.series = [channel]
    plan.values, side = _candidates(reading, sample, [plan.seq, plan.time, channel])
    own = [
        at for wanted in dict.fromkeys((side, None)) for at, each in enumerate(labels) if each.side == wanted
    ]
    taken = set(plan.values)
    _find_labelled(reading, sample, plan, [at for at in own if at not in taken])
    plan.values = _in_order(plan.values, labels)
    plan.is_complex = sample.numbers[:, plan.values].imag.any(axis=1).mean() >= 0.5
    plain = not (options.values or plan.is_complex or any(labels[at].part for at in plan.values))
    if plain and (buffer := esp32_buffers.among_columns(sample.real[:, plan.values])):
        plan.values, plan.esp32_buffer, plan.meaning = plan.values[buffer], True, "an ESP32's buffer"
    if not named:
        _find_unlabelled(reading, sample, plan, bare and not plan.esp32_buffer)
    if not plan.values:
        usable = (sample.filled & set(sample.numeric)) - {plan.seq, plan.time}
        raise reading.error("none of its columns holds values" + "; name them with --columns" * bool(usable))
    if not plan.esp32_buffer:
        written = (cells.number(row[at], ",") for row in sample.rows for at in plan.values[:64])
        plan.is_complex = any(isinstance(value, complex) for value in written)
        _pair_up(reading, sample, plan, bare)
    stems = {labels[at].stem for at in plan.values}
    others = {at for at, each in enumerate(labels) if each.side not in (None, side) and each.stem in stems}
    explained = {*plan.values, *plan.partners, *others}  # the other sides' columns are not ignored
    if not plan.esp32_buffer:
        _take_own_share(reading, sample, plan)
    if plan.time is not None and not sample.is_clock_text(plan.time):
        plan.seconds_per_unit = cells.seconds_per_unit(sample.header[plan.time], sample.real[:, plan.time])
        if plan.esp32_buffer and not named and plan.seconds_per_unit == 1:
            plan.seconds_per_unit = cells.seconds_per_tick(sample.real[:, plan.time])
    _describe(reading, sample, plan, sample.filled - explained)
    return plan


def _told(reading: Reading, sample: Sample, role: str) -> int | None:
    told = getattr(reading.options, f"{role}_column")
    return (
        None
        if told in (None, "none")
        else names.pick_columns(reading, told, sample.header, f"--{role}-column")[0]
    )


def _candidates(reading: Reading, sample: Sample, told: list[int | None]) -> tuple[list[int], int | None]:
    """The columns that may hold this side's values, and the side that their names mark."""
    labels, numeric = sample.labels, [at for at in sample.numeric if at not in told]
    if reading.options.columns:
        picked = names.pick_columns(reading, reading.options.columns, sample.header)
        side = names.choose_side(reading, [labels[at] for at in {*picked} & {*numeric}], "--columns")
        names.require_own_side(reading, side, [labels[at] for at in picked])
        return [at for at in picked if side is None or labels[at].side == side], side
    if any(sample.header):
        # An empty column is a null tone if it is numbered, and otherwise holds nothing.
        family, side = evidence.best_family(
            reading, sample, [at for at in numeric if at in sample.filled or labels[at].numbers]
        )
        names.require_own_side(
            reading, side, [each for each in labels if each.stem in {labels[at].stem for at in family[:1]}]
        )
        return family, side
    filled = [at for at in numeric if at in sample.filled]
    return [at for at in numeric if filled and filled[0] <= at <= filled[-1]], None  # less stray separators


def _find_labelled(reading: Reading, sample: Sample, plan: Plan, free: list[int]) -> None:
    """The columns whose name or text shows what they are."""

    def find(role: str) -> int | None:
        found = [at for at in free if sample.labels[at].role == role and at in sample.filled]
        usable = [at for at in found if at in sample.numeric or (role == "time" and sample.is_clock_text(at))]
        if found and not usable and getattr(reading.options, f"{role}_column") is None:
            reading.note(f"The {role} column could not be read, and was ignored.")
        # `id` may name a device and `date` a day: prefer a column that moves.
        return min(usable, key=lambda at: len(set(sample.column(at))) == 1, default=None)

    first, texts = sample.rows[0], sorted(set(free) - set(sample.numeric))
    plan.seq = find("seq") if plan.seq is None else plan.seq
    plan.time = find("time") if plan.time is None else plan.time
    plan.time = next(filter(sample.is_clock_text, texts), None) if plan.time is None else plan.time
    plan.sender = next((at for at in texts if sample.labels[at].role == "sender" and ":" in first[at]), None)
    plan.side = next((at for at, cell in enumerate(first) if cell.strip().lower() in names.SIDES), None)
    # In a turned table such a name heads the tones, and what follows it only numbers the soundings.
    if reading.options.channel_column is None and not sample.turned:
        plan.series = [at for at in free if names.names_series(sample.header[at])]


def _find_unlabelled(reading: Reading, sample: Sample, plan: Plan, among_values: bool) -> None:
    """Without a header, a column that rises beside the values is the sequence number or the time."""
    values = plan.values
    ends = (
        values[:2] + values[:-3:-1]
        if among_values
        else sorted(set(sample.numeric) - {*values, *plan.series, plan.seq, plan.time})
    )
    rising = list(filter(sample.rises, dict.fromkeys(ends)))
    if among_values and (
        len(rising) == len(values) or (len(values) > 4 and sample.rises(values[len(values) // 2]))
    ):
        rising = []  # the channel itself rises
    for at in rising:
        column = sample.known(at)
        counts = np.all(column == np.floor(column)) and column.min() >= 0 and np.median(np.diff(column)) <= 2
        maybe_tone = among_values and len(values) in shapes.USUAL_WIDTHS and len(column) < CONVINCING_ROWS
        if counts and plan.seq is None:
            plan.seq = at
        elif (column[0] > 1e9 or not maybe_tone) and column[0] >= 0 and plan.time is None:
            plan.time = at
    if among_values:
        values = [at for at in values if at not in (plan.seq, plan.time)]
        # Among amplitudes, a column or two that stay negative are RSSI and the noise floor.
        levels = [at for at in values if sample.high[at] <= -10]
        apart = (
            len(values) >= 8 * len(levels)
            and len(levels) <= 2
            and np.sum(sample.low[values] < 0) == len(levels)
        )
        plan.values = [at for at in values if not (apart and at in levels)]


def _pair_up(reading: Reading, sample: Sample, plan: Plan, bare: bool) -> None:
    """Join the columns that are parts of one complex value: by their names, else as told, else by their look."""
    parts: dict[str, dict[tuple[int, ...], int]] = defaultdict(dict)
    for at in plan.values:
        parts[sample.labels[at].part][sample.labels[at].numbers] = at
    if "re" in parts and "im" in parts:
        if parts["re"].keys() != parts["im"].keys():
            raise reading.error("its real and imaginary columns do not pair up; choose some with --columns")
        plan.values, plan.partners = list(parts["re"].values()), [parts["im"][key] for key in parts["re"]]
    elif "amp" in parts and "phase" in parts:
        phases = [parts["phase"][key] for key in parts["amp"] if key in parts["phase"]]
        _join_polar(reading, sample, plan, list(parts["amp"].values()), phases)
    elif ("re" in parts or "im" in parts) and not reading.options.columns:
        raise reading.error("it has only one part of each complex value; pass --columns to read it as real")
    elif shapes.pairs_wanted(reading, len(plan.values), plan.is_complex):
        pairs = plan.values[0::2], plan.values[1::2]
        plan.values, plan.partners = pairs[::-1] if reading.options.values == "im-re" else pairs
        if reading.options.values == "mag-phase":
            _join_polar(reading, sample, plan, *pairs)
        return
    elif not (plan.is_complex or reading.options.values):
        if polar := evidence.polar_columns(sample, plan.values, after_fields=bare):
            _join_polar(reading, sample, plan, *polar)
        else:
            doubts.check_pairs(reading, sample.real[:, plan.values])
            shapes.note_possible_pairs(reading, sample.real[:, plan.values])
    plan.tones = _tones([sample.labels[at] for at in plan.values])


def _join_polar(
    reading: Reading, sample: Sample, plan: Plan, magnitudes: list[int], phases: list[int]
) -> None:
    plan.values, plan.partners = magnitudes, []
    unit = sample.header[phases[0]].lower() if phases else ""
    turn = evidence.full_turn(sample.real[:, phases])
    if "deg" in unit or "°" in unit:
        turn = 360.0
    elif "rad" in unit or not np.any(np.abs(sample.real[:, phases]) > 6.3):
        turn = 2 * np.pi
    if turn is None or len(phases) < len(magnitudes):
        reading.note("The phases were ignored: each needs a magnitude, and a unit such as `deg` or `rad`.")
        return
    decibels = "db" in sample.header[magnitudes[0]].lower() or np.any(sample.low[magnitudes] < 0)
    plan.partners = phases
    plan.join = lambda size, phase: (
        (10 ** (size / 20) if decibels else size) * np.exp(2j * np.pi / turn * phase)
    )
    plan.meaning = (
        f"magnitudes{' in dB' if decibels else ''} and phases in {'degrees' if turn == 360 else 'radians'}"
    )


def _take_own_share(reading: Reading, sample: Sample, plan: Plan) -> None:
    signs = {sample.labels[at].numbers[-1] < 0 for at in plan.values if sample.labels[at].numbers}
    places = sorted(plan.values + plan.partners)
    share = shapes.side_columns(reading, len(plan.values), places, labelled=len(signs) == 2)
    if reading.sides_guessed and not (plan.partners or plan.is_complex):
        doubts.check_sides(reading, sample.real[:, plan.values])
    plan.values, plan.partners = plan.values[share], plan.partners[share]
    shapes.check_width(
        reading, [plan.values, plan.partners], len(sample.rows) if len(sample.rows) < 100 else None
    )
    plan.tones = plan.tones if len(plan.tones) == len(plan.values) else bare_tones(len(plan.values))


def _describe(reading: Reading, sample: Sample, plan: Plan, unread: set[int]) -> None:
    """Say what was read, and point out numbers that were not, or that are hardly a channel."""
    read = sorted(plan.values + plan.partners)
    roles = {
        "the sequence number": plan.seq,
        "the time": plan.time,
        "the sender": plan.sender,
        "the side": plan.side,
    }
    varying = [at for at in plan.series if len(set(sample.column(at))) > 1]
    ignored = sorted(unread - {*roles.values(), *varying})
    meaning = "real and imaginary parts" if plan.partners and plan.meaning == "values" else plan.meaning
    said = [f"{names.spans(read, most=4)}{names.aside(sample.header, read)} as {meaning}"]
    said += [f"{at + 1} as {role}" for role, at in roles.items() if at is not None]
    said += [f"{at + 1} as the channel or antenna" for at in varying]
    noun = ("row" if sample.turned else "column") + "s" * (len(read) > 1)
    reading.columns = f"Read {noun} {', '.join(said)}; ignored {len(ignored):,} of {len(sample.header):,}."
    others = [
        at
        for at in ignored
        if at in sample.numeric and (sample.labels[at].role != "other" or not any(sample.header))
    ]
    if others and not (reading.options.columns or plan.esp32_buffer):
        shown = names.spans(others, most=4) + names.aside(sample.header, others)
        reading.note(f"Other numeric columns were ignored: {shown}. --columns chooses them.")
    fixed = [at for at in read if sample.low[at] == sample.high[at] != 0]
    if (
        not (any(sample.header) or plan.esp32_buffer)
        and len(sample.rows) >= 8
        and 0 < len(fixed) < len(read) / 4
    ):
        reading.note(
            f"Column {fixed[-1] + 1} never changes, and may be a status field; --columns names the values."
        )


def _in_order(values: list[int], labels: list[names.Label]) -> list[int]:
    """Columns of one numbered family, by their numbers."""
    chosen = [labels[at] for at in values]
    if len({each.stem for each in chosen}) == 1 and (tones := _tones(chosen)):
        return [at for _, at in sorted(zip(tones, values, strict=True))]
    return values


def _tones(labels: list[names.Label]) -> tuple[int, ...]:
    """Signed numbers in the names are the tones. Unsigned ones only give the columns' order."""
    if not labels or not all(each.numbers for each in labels):
        return ()
    varying = -1 if len({each.numbers[-1] for each in labels}) > 1 else 0
    numbers = [each.numbers[varying] for each in labels]
    if len(set(numbers)) < len(numbers):
        return ()
    if min(numbers) < 0 < max(numbers):
        return tuple(numbers)
    numbers = [abs(number) for number in numbers]  # a hyphen, as in `tone-1`
    first, tones = min(numbers), bare_tones(52)
    if max(numbers) - first == 51:
        return tuple(tones[number - first] for number in numbers)
    ranks = {number: rank for rank, number in enumerate(sorted(numbers))}
    return tuple(tones[ranks[number]] if len(numbers) == 52 else number - first for number in numbers)
