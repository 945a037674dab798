"""What the name of a column or array says about it."""

import fnmatch
import itertools
import re
from collections.abc import Collection, Iterable, Sequence
from functools import lru_cache
from typing import NamedTuple

from alice_bob.common.output import printable
from alice_bob.recordings.recording import Reading

EVE = 2
SIDES = {"alice": 0, "bob": 1, "eve": EVE}
# These mark a side only when both of a pair are present.
SHORT_SIDES = {"a": 0, "b": 1, "ab": 0, "ba": 1}
ENDS = {"local": 0, "remote": 1, "initiator": 0, "reflector": 1}  # likewise, but `local_time` is neither
PARTS = {
    **dict.fromkeys(("re", "real", "i"), "re"),
    **dict.fromkeys(("im", "imag", "img", "imaginary", "q"), "im"),
    **dict.fromkeys(("amp", "ampl", "amplitude", "amplitudes", "mag", "magnitude", "abs"), "amp"),
    **dict.fromkeys(("phase", "phases", "angle", "arg", "ph", "pha", "phi", "theta"), "phase"),
}
UNITS = {"s", "sec", "secs", "seconds", "ms", "us", "ns", "db", "dbm", "rad", "radians", "deg", "degrees"}
ROLES = {
    "seq": r"(rx|tx)?(seq|sequence|packet|pkt|frame|probe|sounding)(no|nr|num|number|id|index|idx|count)?"
    r"|sn|id|count|counter",
    "time": r"t|ts|(local|real|host|rx|unix|epoch|date|elapsed)?(time|timestamp)s?(low|utc)?"
    r"|date|epoch|elapsed|millis|micros",
    "tones": r"(tone|subcarrier|sc)s?(index|idx|indices)?",
    "sender": r"mac|src|source|sender|transmitter|(src|source|tx)(mac|addr|address)",
    "values": r"csi(data)?|data|h|cfr|rssi?|values?|signal|power",
    "other": r"unnamed|index|idx|row|n|no|nr|sample|type|role|rate|mcs|channel|noise(floor)?|len|length"
    r"|bandwidth|ant|antenna|(agc|fft)(gain)?|snr|label|temp|temperature",
}
SERIES = re.compile(
    r"(rx|tx|rf|radio|wifi|ble|hop|center|centre|carrier|primary|channel)?(channel|chan|chn|ch|frequency|freq|antenna|ant)"
    r"(no|nr|num|number|id|index|idx|sel|port)?([kmg]?hz)?"
)


class Label(NamedTuple):
    role: str  # a key of ROLES, or "" for a name that means nothing here
    stem: str  # the name without its side, part, numbers and unit
    side: int | None
    part: str  # a value of PARTS, or ""
    numbers: tuple[int, ...]
    short_side: bool = False


@lru_cache(maxsize=4096)
def label(name: str) -> Label:
    text = re.sub(r"(?<=[a-z])(?=[A-Z][a-z])", "_", name[:100].replace("µ", "u")).lower()
    text = re.sub(r"(alice|bob)", r"_\1_", text.replace("−", "-"))
    text = re.sub(r"(?<=_)(?:(m|neg)|p|pos)(?=[0-9])", lambda sign: "-" * bool(sign[1]), text)
    numbers = tuple(int(number[:12]) for number in re.findall(r"-?[0-9]+", text))
    words = re.findall(r"[^\W\d_]+", text)
    if len(words) > 1:
        words = words[:1] + [word for word in words[1:] if word not in UNITS]
    short = not any(word in SIDES for word in words)
    sides = SIDES if not short else SHORT_SIDES if "time" in text else SHORT_SIDES | ENDS
    side = next((sides[word] for word in words if word in sides), None)
    part = next((PARTS[word] for word in words if word in PARTS), "")
    rest = [word for word in words if word not in sides and word not in PARTS]
    stem = "".join(rest)
    field = "".join(re.findall(r"[^\W\d_]+", text.rpartition(".")[2]))
    stems = (stem, rest[-1], field) if "." in name and rest else (stem,)  # a structure's field
    role = next((role for role, form in ROLES.items() for each in stems if re.fullmatch(form, each)), "")
    if (numbers and role not in ("values", "") and stem != "unnamed") or (role == "tones" and part):
        role = "values" if role == "tones" else ""
    if not stem and not role:
        role = "values" if part or numbers or side is not None else "other"
    return Label(role, "rssi" if stem == "rss" else stem, side, part, numbers, short and side is not None)


@lru_cache(maxsize=4096)
def names_series(name: str) -> bool:
    """Whether a column, array or field of this name would give each packet's channel, frequency or antenna."""
    found = label(name.rpartition(".")[2] or name)
    return bool(SERIES.fullmatch(found.stem)) and not (found.numbers or found.part)


def settle_sides(labels: Iterable[Label]) -> list[Label]:
    """The labels, with an `a` or `b` taken as a side only where the two stand as a pair among few names."""
    labels = list(labels)
    letters = {each.stem for each in labels if each.side is None and len(each.stem) == 1 and not each.role}
    shorts = {each.side for each in labels if each.short_side and each.role in ("", "values")}
    third = any(each.stem.endswith("c") and each.stem[:-1] in {o.stem for o in labels} for each in labels)
    if shorts == {0, 1} and not letters and not third:
        return labels
    return [each._replace(side=None, role="") if each.short_side else each for each in labels]


def choose_side(reading: Reading, labels: Iterable[Label], flag: str) -> int | None:
    """The side whose columns or arrays to read; None if the names mark no sides. `flag` picks among them."""
    present = {each.side for each in labels if each.role in ("", "values")}
    if reading.eve and EVE in present:
        return EVE
    if {0, 1} <= present:
        return reading.take_side(f"choose one by name with {flag}")
    if len(present) == 1:
        return next(iter(present))
    return next((side for side in (0, 1) if side in present), None)


def require_own_side(reading: Reading, chosen: int | None, labels: Iterable[Label]) -> None:
    """Refuse to give a side the other's values because its own, which `labels` name, are empty."""
    if reading.side is None or reading.eve or reading.one_of_two or chosen in (None, reading.side):
        return
    if any(each.side == reading.side for each in labels):
        raise reading.error(f"it has a place for {('Alice', 'Bob')[reading.side]}'s values, but none in it")


def listed(names: Iterable[str], most: int = 12) -> str:
    """Names of arrays, sheets or fields, for a message."""
    shown = [printable(name[:200]) for name in names]
    return ", ".join(shown[:most]) + ", …" * (len(shown) > most)


def is_plain(name: str) -> bool:
    """Whether a header's cell may be shown. One that could be a misplaced value may not."""
    return bool(re.fullmatch(r"[^\W\d][-\w .()\[\]]{0,63}", name)) and not re.search(r"\d[-. ]+\d", name)


def aside(header: Sequence[str], places: Sequence[int]) -> str:
    """The columns' names in brackets, for a message: the first and last of many."""
    shown = [header[at] for at in (places if len(places) <= 3 else (places[0], places[-1]))]
    return f" ({(', ' if len(places) <= 3 else ' … ').join(shown)})" if all(map(is_plain, shown)) else ""


def spans(places: Sequence[int], most: int | None = None) -> str:
    """Positions as `--columns` takes them, cut short after `most` ranges."""
    numbers = sorted(at + 1 for at in places)
    steps = {after - before for before, after in itertools.pairwise(numbers)}
    if len(numbers) > 3 and len(steps) == 1 and steps != {1}:
        return f"{numbers[0]}-{numbers[-1]}:{steps.pop()}"
    runs = [[n for _, n in run] for _, run in itertools.groupby(enumerate(numbers), lambda at: at[1] - at[0])]
    ranges = [f"{run[0]}-{run[-1]}" if len(run) > 1 else str(run[0]) for run in runs]
    return ",".join(ranges[:most]) + ",…" * (len(ranges[:most]) < len(ranges))


def told_variable(reading: Reading, present: Collection[str], what: str) -> str:
    """This side's name of those that `--variable` gives."""
    chosen = [name.strip() for name in str(reading.options.variable).split(",")]
    if len(chosen) > 2 or not set(chosen) <= set(present):
        raise reading.error(f"--variable takes one or two of its {what} ({listed(present)})")
    return chosen[reading.take_side("name only one with --variable") if len(chosen) == 2 else 0]


def pick_columns(reading: Reading, spec: str, header: Sequence[str], flag: str = "--columns") -> list[int]:
    """The positions that a list of names, patterns and ranges counted from 1 stands for."""
    picked: list[int] = []
    for item in (item.strip() for item in spec.split(",")):
        if span := re.fullmatch(r"([0-9]{1,9})(?:-([0-9]{1,9})(?::([1-9][0-9]{0,8}))?)?", item):
            first, last = int(span[1]), int(span[2] or span[1])
            found = (
                list(range(first - 1, last, int(span[3] or 1))) if 1 <= first <= last <= len(header) else []
            )
        else:
            found = [at for at, name in enumerate(header) if name.lower() == item.lower()] or [
                at for at, name in enumerate(header) if fnmatch.fnmatchcase(name.lower(), item.lower())
            ]
        if not found:
            raise reading.error(f"{flag} {item} matches none of its {len(header):,} columns")
        picked += found
    return list(dict.fromkeys(picked))
