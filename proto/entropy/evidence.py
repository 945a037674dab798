"""Gathering what Eve is granted of one part's block: its past, the other parts, and Alice's noise."""

from collections.abc import Sequence

import numpy as np

from proto.arrays import Floats, Ints, Soundings
from proto.entropy import allowances
from proto.entropy.charge import Evidence
from proto.entropy.eve_soundings import EveSoundings
from proto.entropy.knowledge import EveKnowledge, SideInformation
from proto.entropy.rows import MOST_PART_COLUMNS, Rows
from proto.entropy.side_information import RowLayout
from proto.features.model import Model, averaged, row_starts
from proto.features.normalization import TINY, as_real, from_decibels
from proto.features.subchannel import Subchannel, tones_of
from proto.offer.block import Block
from proto.soundings.pairing import Pairing

_WEAKEST = 1e4  # a sounding 40 dB under the usual is all noise
_ECHO_ROWS = 17  # the past beyond the forecasters' own lags is searched for echoes


def gather_evidence(
    model: Model,
    rows: Rows,
    values: Floats,
    block: Block,
    symbols: Ints,
    earlier: Sequence[Model],
    later: Sequence[Model],
    remembered: Soundings,
    pairing: Pairing,
    overheard: EveSoundings | None,
) -> Evidence:
    """`values` are of all `rows`. The `earlier` parts were keyed in this block, and the `later` ones before it.

    Those are searched over all `remembered` soundings, which end with the block.
    """
    seen, basis = model.view(rows.soundings), model.basis[:, block.modes] / block.scale
    layout = RowLayout(model, seen, rows.lengths, basis, rows.first)
    keyed = len(values) - len(block.rows) + np.flatnonzero(block.rows)
    echoes = tuple(layout.resembling(seen, _ECHO_ROWS * int(rows.block_lengths.max())))
    own, centre = SideInformation(block.alike(values), layout.turned(layout.vectors)), -model.mean @ basis
    granted = EveKnowledge(
        own,
        keyed,
        *block.quantizer.cells(symbols),
        centre,
        rows.times,
        rows.lengths,
        not model.normalization.removes_gain,
        echoes,
        weakness=_weakness(model, seen, rows.lengths),
    )

    sources = [part.view(remembered) for part in earlier if _same_band(part, model)]
    before = remembered[: rows.first - len(rows.soundings)]
    sources += [part.view(before) for part in later if _same_band(part, model) and len(before)]
    guides = tuple(guide for source in sources for guide in layout.resembling(source))
    noise = None
    if pairing.secret_pilots:
        noise = allowances.noise_variance(model, seen, rows.lengths)[keyed][:, block.modes] / block.scale**2
    others = _part_values(model, seen, rows, earlier)
    return Evidence(layout, granted, _empty_share(model, rows, pairing), guides, others, overheard, noise)


def _weakness(model: Model, seen: Soundings, lengths: Ints) -> Floats | None:
    if not model.normalization.is_tone_power:
        return None
    sizes = from_decibels(seen) if model.normalization.takes_decibels else np.abs(seen)
    power = np.mean((sizes / (sizes.max() + TINY)) ** 2, axis=1, keepdims=True) + TINY
    return averaged((np.median(power) / power).clip(max=_WEAKEST), lengths)


def _same_band(first: Model, second: Model) -> bool:
    return (first.subchannel and first.subchannel.band) is (second.subchannel and second.subchannel.band)


def _part_values(model: Model, seen: Soundings, rows: Rows, earlier: Sequence[Model]) -> Floats | None:
    """The earlier parts' modes, first those of the same band of delays and then the nearest."""
    columns: list[Floats] = []
    # Eve is granted each packet's phase, gain and timing, so the others are corrected as this part was.
    correction = None
    if earlier and model.normalization.removes_phase:
        correction = model.normalization.canonical(seen) * seen.conj() / (np.abs(seen) ** 2 + TINY)
    nearest = earlier[::-1]
    for part in sorted(nearest, key=lambda part: not _same_band(part, model)):
        if sum(each.shape[1] for each in columns) < MOST_PART_COLUMNS:
            other = part.view(rows.soundings)
            if correction is None or not part.normalization.is_complex:
                vectors = part.normalization.vectors(other)
            else:
                vectors = as_real(other * (correction if _same_band(part, model) else correction[:, :1]))
            columns.append(averaged(vectors @ part.basis, rows.lengths))
    if not columns:
        return None
    values = np.hstack(columns)[:, :MOST_PART_COLUMNS]
    return np.asarray((values - values.mean(axis=0)) / (values.std(axis=0) + TINY))


def _empty_share(model: Model, rows: Rows, pairing: Pairing) -> float:
    """It is measured on every tone of the part's stream, since a band of delays alone cannot show the taps."""
    # A timing error would itself move the taps.
    if not model.normalization.is_complex or model.normalization.removes_slope:
        return 0.0
    soundings = rows.soundings[row_starts(rows.lengths, len(rows.soundings))[-max(len(rows.moved), 200) :]]
    if model.subchannel is not None:
        soundings = Subchannel(model.subchannel.stream).view(soundings)
    return allowances.empty_share(soundings, tones_of(pairing.tones))
