"""Eve's own recording, of any shape, as the forecasters take it. Only `distill` has one."""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np
from scipy.ndimage import maximum_filter1d

from proto.arrays import Floats, Ints, Soundings
from proto.entropy.code_length import LN2
from proto.entropy.knowledge import EveKnowledge, SideInformation
from proto.entropy.power import power_nats
from proto.entropy.side_information import RowLayout
from proto.features.components import centred, directions_of, modes_of, shapes_of, strongest_columns
from proto.features.model import averaged
from proto.features.normalization import (
    TINY,
    as_real,
    from_decibels,
    real_normalization,
)
from proto.features.subchannel import pair_of

_ROWS_PER_COLUMN = 12  # of each view of her soundings
_MOST_COLUMNS = (192, 64, 32)
_FEWEST_TONES = 8  # for a sounding to be recognized by its shape
_CLOSE = 0.65  # a correlation of power, which is one of 0.8 between the channels
_ALL_BUT_SAME = 0.9
_STEADY = 0.25  # for all rows at one lag; 0.4 is that of Nyquist samples at half a sample
_SURE_SHARE = 0.03  # of the rows; unrelated recordings of the reference channel reach 0.01
_MOST_APART = 4  # of her antennas, or columns, that are also tried alone
_PLACE_MODES, _SHARPNESS = 32, 40.0  # of the kernel, tuned on the simulator's room


@dataclass(frozen=True, repr=False, eq=False)
class EveSoundings:
    """Her soundings (n, columns) from the time of Alice's recent ones on. `columns` number antennas and tones."""

    soundings: Soundings
    columns: Ints

    def hearings(self, layout: RowLayout) -> list[list[Soundings]]:
        """All of her antennas together, and then each of a few alone, so that more never tell less than fewer."""
        pairs = pair_of(self.columns)
        antennas = [self.soundings[:, pairs == pair] for pair in np.unique(pairs)]
        if len(layout.model.normalization.tones) == 1 and self.soundings.shape[1] <= _MOST_APART:
            antennas = np.hsplit(self.soundings, self.soundings.shape[1])
        return [antennas, *([each] for each in antennas if 1 < len(antennas) <= _MOST_APART)]


def granting(antennas: list[Soundings], granted: EveKnowledge, layout: RowLayout) -> EveKnowledge:
    """`granted`, with these antennas too."""
    alike = [source for each in antennas if (source := _as_alice(each, layout)) is not None]
    guides = [guide for source in alike for guide in layout.resembling(source)]
    columns = _columns(np.hstack(antennas), layout)
    if len(alike) == 1:
        guides.insert(0, layout.guide(alike[0]))
    else:  # the first guide is the one whose past is used, so it is her best linear guess
        guides[:0] = [
            SideInformation(_held_out(columns, granted.values)),
            *map(layout.guide, alike[:_MOST_APART]),
        ]
    guides.append(
        SideInformation(_by_place(_rows(np.hstack(antennas), layout, average=False), granted.values))
    )
    others = columns if granted.others is None else np.hstack([columns, granted.others])
    return replace(granted, guides=(*guides, *granted.guides), others=others)


def _as_alice(antenna: Soundings, layout: RowLayout) -> Soundings | None:
    """One antenna's soundings as this part of Alice's are, if they can be."""
    normalization = layout.model.normalization
    if normalization.is_complex and not np.iscomplexobj(antenna):
        return None
    if np.iscomplexobj(antenna) and (normalization.is_plain or normalization.takes_decibels):
        antenna = 20 * np.log10(np.abs(antenna) + TINY)
    return _on_tones(antenna, layout)


def power_bits(antennas: list[Soundings], layout: RowLayout) -> Floats:
    """What she tells of each value of a row, judged by the power in Alice's tones: zeros unless it is beyond chance.

    |h| says much of h and yet predicts none of its values, and no phase or timing error hides it.
    """
    bits = power_nats(layout, _columns(np.hstack(antennas), layout, average=False)) / LN2
    if not layout.model.normalization.is_complex:
        return bits
    # Jointly Gaussian values that correlate by ρ have powers that correlate by ρ².
    signed = np.sqrt(np.abs(1 - 4 ** -bits.clip(0)))
    return np.asarray(-np.log2(1 - signed + 1e-12) / 2)


def copied_share(antennas: list[Soundings], layout: RowLayout, keyed: Ints) -> float:
    """The share of the `keyed` rows of which she has a close copy that the forecasters cannot use as it is.

    That is one from another time, of a row of several soundings, or all but the same. She would interpolate, align and
    average better than they do, so she is taken to know such a row as well as Bob does.
    """
    if len(layout.model.normalization.tones) < _FEWEST_TONES:
        return 0.0
    middles, shares = layout.middles[keyed], [0.0]
    own = centred(_shapes(layout.soundings))
    modes = modes_of(own)
    for antenna in antennas:
        if (source := _on_tones(antenna, layout)) is not None:
            hers = centred(_shapes(source)) @ modes
            likeness = directions_of(own[middles] @ modes) @ directions_of(hers).T
            # Her recording backwards shows what chance gives.
            close, by_chance = (_chained(each, middles) > _CLOSE for each in (likeness, likeness[:, ::-1]))
            now, single = likeness[np.arange(len(middles)), middles], layout.lengths[keyed] == 1
            usable = close[np.arange(len(middles)), middles] & single & (now < _ALL_BUT_SAME)
            found = np.mean((close.any(axis=1) | (now >= _ALL_BUT_SAME)) & ~usable)
            chance = np.mean(by_chance.any(axis=1))
            shares.append(
                float((found - chance) / (1 - chance)) if found > _SURE_SHARE + 1.5 * chance else 0.0
            )
            # Halfway between two soundings she matches neither closely, but both steadily.
            lags = (np.arange(len(hers)) - middles[:, None] + middles[-1]).ravel()
            steady = np.bincount(lags, likeness.ravel()) / len(middles)
            shares.append(float(steady.max() > _STEADY and steady.argmax() != middles[-1]))
    return max(shares)


def _chained(likeness: Floats, middles: Ints) -> Floats:
    """The mean likeness (rows, her soundings) over five rows in turn, along a track whose lag may drift."""
    total, columns = likeness.copy(), np.arange(likeness.shape[1])
    for away in (-2, -1, 1, 2):
        rows = (np.arange(len(middles)) + away).clip(0, len(middles) - 1)
        ahead = middles[rows] - middles
        near = maximum_filter1d(likeness[rows], 1 + 2 * round(0.4 * np.median(np.abs(ahead))), axis=1)
        total += np.take_along_axis(near, (columns + ahead[:, None]).clip(0, columns[-1]), axis=1)
    return total / 5


def _shapes(soundings: Soundings) -> Floats:
    if np.isrealobj(soundings) and real_normalization(soundings) == "decibels":
        soundings = from_decibels(soundings)
    return shapes_of(soundings / (np.abs(soundings).max() + TINY)).astype(np.float32)


def _on_tones(antenna: Soundings, layout: RowLayout) -> Soundings | None:
    """One antenna's soundings on the tones of this part of Alice's, if they can be."""
    part = layout.model.subchannel
    if part is not None and part.band is not None:
        return (
            antenna @ part.band if np.iscomplexobj(antenna) and antenna.shape[1] == len(part.band) else None
        )
    return antenna if antenna.shape[1] == len(layout.model.normalization.tones) else None


def _rows(eve: Soundings, layout: RowLayout, average: bool = True) -> Soundings:
    return averaged(eve[: len(layout.soundings)], layout.lengths) if average else eve[layout.middles]


def _views(eve: Soundings) -> Iterator[Floats]:
    """Her soundings as they are, as power, and as levels in dB."""
    if np.iscomplexobj(eve):
        yield as_real(eve)
    else:
        yield eve
        if eve.shape[1] <= _MOST_APART:
            yield centred(eve) ** 2
            return
    power = _shapes(eve).astype(float)
    yield power
    yield np.log(power + 1e-3 * power.mean() + TINY)


def _columns(eve: Soundings, layout: RowLayout, average: bool = True) -> Floats:
    most = len(layout.lengths) // _ROWS_PER_COLUMN
    views = (_rows(view, layout, average) for view in _views(eve))
    return np.hstack(
        [strongest_columns(view, min(most, limit)) for view, limit in zip(views, _MOST_COLUMNS, strict=False)]
    )


def _held_out(columns: Floats, values: Floats) -> Floats:
    """The values of the even rows as a regression on the odd ones predicts them, and the other way about."""
    guess, values = np.empty_like(values), centred(values)
    for half in (0, 1):
        guess[half::2] = columns[half::2] @ np.linalg.lstsq(columns[1 - half :: 2], values[1 - half :: 2])[0]
    return guess


def _by_place(eve: Soundings, values: Floats) -> Floats:
    """The mean of the earlier rows at which she heard about the same. In a fixed room she needs no map."""
    points = directions_of(strongest_columns(eve, _PLACE_MODES)).astype(
        "c8" if np.iscomplexobj(eve) else "f4"
    )
    cosines = points @ points.conj().T
    near = np.abs(cosines) if np.iscomplexobj(cosines) else cosines
    weights = np.tril(np.exp(_SHARPNESS * (near.clip(-0.5) - 1)), -1)
    return np.asarray(
        weights @ values.astype(np.float32) / (weights.sum(axis=1, keepdims=True) + 1e-30), dtype=float
    )
