"""Gathering the input of `charge`: one part's block, and everything that Eve is assumed to know about it."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from proto.arrays import Floats, Ints, Soundings
from proto.entropy import allowances
from proto.entropy.eve_soundings import EveSoundings
from proto.entropy.knowledge import EveKnowledge, SideInformation
from proto.entropy.rows import MOST_PART_COLUMNS, Rows
from proto.entropy.side_information import RowLayout
from proto.features.model import Model, row_starts
from proto.features.normalization import TINY, as_real, from_decibels
from proto.features.subchannel import Subchannel, tones_of
from proto.offer.block import Block
from proto.soundings.pairing import Pairing

_MAX_INVERSE_POWER = 1e4  # a sounding 40 dB under the median is all noise
_FAR_PAST_ROWS = 17  # the predictors reach back 16 rows themselves; from here on, the past is searched by lag
_MIN_TAP_ROWS = 200  # for the taps' kurtosis, so a shorter block is measured with the rows before it


@dataclass(frozen=True, repr=False)
class Evidence:
    """One part's block, and what Eve is assumed to know about it.

    Attributes:
        layout: How this part's soundings became rows.
        knowledge: The block and this part's own past. `charge` adds the other parts and Eve's soundings in turn.
        empty_tap_share: The share of the delay taps that hold no path at any one time, from 0 to 1.
        part_side_information: The other parts, at the lags where they correlate with this one.
        part_values: The modes of the parts already offered in this block, standardized, shape (rows, columns).
        eve_soundings: Her recording, if there is one.
        noise_variance: Of Alice's noise, shape (keyed rows, modes), if Eve is assumed to know that noise.
    """

    layout: RowLayout
    knowledge: EveKnowledge
    empty_tap_share: float = 0.0
    part_side_information: tuple[SideInformation, ...] = ()
    part_values: Floats | None = None
    eve_soundings: EveSoundings | None = None
    noise_variance: Floats | None = None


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
    eve_soundings: EveSoundings | None,
) -> Evidence:
    """The evidence for the part that `model` describes.

    Args:
        values: Of all `rows` and all of the model's modes, in the model's units.
        block: Which rows and modes are keyed, and their scale and quantizer.
        symbols: Alice's, shape (keyed rows, keyed modes).
        earlier: The parts already offered in this block. Eve is assumed to know them up to its end.
        later: The parts that come after this one and were offered in past blocks. She knows them up to its start.
        remembered: Alice's recent soundings of all parts, ending with the block. The other parts are searched in them.
    """
    soundings = model.view(rows.soundings)
    basis = model.basis[:, block.modes] / block.scale
    layout = RowLayout(model, soundings, rows.lengths, basis, rows.first)
    past_rows = len(values) - len(block.rows)
    keyed = past_rows + np.flatnonzero(block.rows)
    far_past = layout.find_side_information(soundings, _FAR_PAST_ROWS * int(rows.block_lengths.max()))
    cell_low, cell_high = block.quantizer.cells(symbols)
    knowledge = EveKnowledge(
        own=SideInformation(block.scaled(values), layout.quadrature(layout.vectors)),
        keyed=keyed,
        cell_low=cell_low,
        cell_high=cell_high,
        origin=-model.mean @ basis,
        times=rows.times,
        lengths=model.averaged_counts(rows.lengths),
        keeps_gain=not model.normalization.removes_gain,
        side_information=tuple(far_past),
        inverse_power=_inverse_power(model, soundings, rows.lengths),
        series=None if rows.series is None else rows.series[layout.middles],
    )

    block_soundings = len(rows.soundings) - rows.first
    before_block = remembered[:-block_soundings]
    sources = [part.view(remembered) for part in earlier if _same_band(part, model)]
    if len(before_block):
        sources += [part.view(before_block) for part in later if _same_band(part, model)]

    noise_variance = None
    if pairing.secret_pilots:  # an Eve who transmits adds to Alice's noise, and knows what she added
        of_all_values = allowances.noise_variance(model, soundings, rows.lengths)
        noise_variance = of_all_values[keyed][:, block.modes] / block.scale**2
    return Evidence(
        layout,
        knowledge,
        empty_tap_share=_empty_tap_share(model, rows, pairing),
        part_side_information=tuple(
            each for source in sources for each in layout.find_side_information(source)
        ),
        part_values=_part_values(model, soundings, rows, earlier),
        eve_soundings=eve_soundings,
        noise_variance=noise_variance,
    )


def _inverse_power(model: Model, soundings: Soundings, lengths: Ints) -> Floats | None:
    """`EveKnowledge.inverse_power`: the median power over each sounding's, averaged over each row."""
    if not model.normalization.is_tone_power:
        return None
    amplitudes = from_decibels(soundings) if model.normalization.takes_decibels else np.abs(soundings)
    power = np.mean((amplitudes / (amplitudes.max() + TINY)) ** 2, axis=1, keepdims=True) + TINY
    return model.average((np.median(power) / power).clip(max=_MAX_INVERSE_POWER), lengths)


def _same_band(first: Model, second: Model) -> bool:
    """Whether two parts cover the same band of delays, so that they differ only in their antennas."""
    first_band = None if first.subchannel is None else first.subchannel.band
    second_band = None if second.subchannel is None else second.subchannel.band
    return first_band is second_band


def _part_values(model: Model, soundings: Soundings, rows: Rows, earlier: Sequence[Model]) -> Floats | None:
    """`Evidence.part_values`. The columns are limited, so parts of the same band come first, and then the latest."""
    if not earlier:
        return None
    # Eve is assumed to know each packet's phase, gain and timing. So the other parts are multiplied by the factor
    # (soundings, tones) that normalized this one, which keeps their phases relative to it.
    correction = None
    if model.normalization.removes_phase:
        normalized = model.normalization.canonical(soundings)
        correction = normalized * soundings.conj() / (np.abs(soundings) ** 2 + TINY)
    same_band = [part for part in reversed(earlier) if _same_band(part, model)]
    other_bands = [part for part in reversed(earlier) if not _same_band(part, model)]
    columns: list[Floats] = []
    for part in same_band + other_bands:
        if sum(each.shape[1] for each in columns) >= MOST_PART_COLUMNS:
            break
        other = part.view(rows.soundings)
        if correction is None or not part.normalization.is_complex:
            vectors = part.normalization.vectors(other)
        elif _same_band(part, model):
            vectors = as_real(other * correction)
        else:  # its tones are not this part's, so one factor serves them all
            vectors = as_real(other * correction[:, :1])
        columns.append(model.average(vectors @ part.basis, rows.lengths))
    values = np.hstack(columns)[:, :MOST_PART_COLUMNS]
    return np.asarray((values - values.mean(axis=0)) / (values.std(axis=0) + TINY))


def _empty_tap_share(model: Model, rows: Rows, pairing: Pairing) -> float:
    """`Evidence.empty_tap_share`, from the first sounding of each recent row."""
    if not model.normalization.keeps_delays:  # amplitudes have no taps, and timing errors would move them
        return 0.0
    starts = row_starts(rows.lengths, len(rows.soundings))
    soundings = rows.soundings[starts[-max(len(rows.block_lengths), _MIN_TAP_ROWS) :]]
    if (
        model.subchannel is not None
    ):  # one band of delays cannot show the taps, so take all tones of its antennas
        soundings = Subchannel(model.subchannel.stream).view(soundings)
    return allowances.empty_tap_share(soundings, tones_of(pairing.tones))
