"""Three attacks with Eve's own soundings, which may be of any shape. Only `fadekey distill --eve` has them.

    with_eve_soundings      gives them to the predictors, as side information and as regressors.
    power_information_bits  regresses the power in Alice's tones on them.
    copied_share            finds the rows of which Eve has a close copy, by matching power spectra.

`charge` deducts the most that any of these finds.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy.ndimage import maximum_filter1d

from proto.arrays import Floats, Ints, Soundings
from proto.entropy.code_length import LN2
from proto.entropy.knowledge import EveKnowledge, SideInformation
from proto.entropy.power import power_information_nats
from proto.entropy.side_information import RowLayout
from proto.features.components import centred, directions_of, modes_of, shapes_of, strongest_columns
from proto.features.normalization import TINY, as_real, from_decibels, real_normalization
from proto.features.subchannel import pair_of

_MAX_SEPARATE = 4  # up to so many of Eve's antennas, or single readings, are also tried one by one
_ROWS_PER_COMPONENT = 12  # for the principal components of each representation of her soundings
_MAX_COMPONENTS = (192, 64, 32)  # of her soundings as they are, as power, and as log power
_POWER_FLOOR = 1e-3  # of the mean power, under the logarithm; deeper notches are noise
_KERNEL_COMPONENTS, _KERNEL_CONCENTRATION = 32, 40.0  # of `_kernel_regression`, tuned on the simulator's room

# For copies. The correlations are between power spectra, and were tuned on unrelated and on trailing Eves.
_MIN_TONES = 8  # for a sounding to be recognized by its spectrum
_CLOSE_CORRELATION = 0.65  # which is 0.8 between the complex channels
_IDENTICAL_CORRELATION = 0.9
_FIXED_LAG_CORRELATION = 0.25  # the mean of all rows at one lag; Nyquist samples half a sample apart have 0.4
_MIN_COPIED_SHARE = 0.03  # of the rows; unrelated recordings of the reference channel reach 0.01
_CHANCE_MARGIN = 1.5  # times the share that matches by chance, which the copies must also exceed
_TRACK_OFFSETS = (-2, -1, 1, 2)  # the neighbouring rows that must match too
_SPEED_TOLERANCE = 0.4  # by which Eve's speed along the track may differ from Alice's


@dataclass(frozen=True, repr=False, eq=False)
class EveSoundings:
    """Eve's soundings: one for each of Alice's in the `RowLayout`, and then some from after the block.

    Attributes:
        soundings: Shape (soundings, columns).
        columns: The number of each column, which encodes its antenna pair and its tone.
    """

    soundings: Soundings
    columns: Ints

    def antenna_sets(self, layout: RowLayout) -> list[list[Soundings]]:
        """The sets of antennas to attack with, each antenna an array (soundings, tones).

        The first is all of them. If they are few, each is also tried alone, so that adding a useless antenna, whose
        coefficients cost something to fit, cannot lower the charge.
        """
        column_count = self.soundings.shape[1]
        if len(layout.model.normalization.tones) == 1 and column_count <= _MAX_SEPARATE:
            antennas = np.hsplit(self.soundings, column_count)  # as with RSSI, each column is a receiver
        else:
            pairs = pair_of(self.columns)
            antennas = [self.soundings[:, pairs == pair] for pair in np.unique(pairs)]
        if 1 < len(antennas) <= _MAX_SEPARATE:
            return [antennas, *([antenna] for antenna in antennas)]
        return [antennas]


def with_eve_soundings(antennas: list[Soundings], knowledge: EveKnowledge, layout: RowLayout) -> EveKnowledge:
    """`knowledge`, with these antennas of Eve's put first in its side information and its extra regressors."""
    together = np.hstack(antennas)
    regressors = _principal_regressors(together, layout, average=True)
    sources = [source for antenna in antennas if (source := _in_alices_format(antenna, layout)) is not None]
    side_information = [layout.side_information_at(source) for source in sources[:_MAX_SEPARATE]]
    if (
        len(sources) != 1
    ):  # `linear` uses the past of the first series only, so that must be her best estimate
        side_information.insert(0, SideInformation(_cross_validated_estimate(regressors, knowledge.values)))
    for source in sources:
        side_information += layout.find_side_information(source)
    side_information.append(SideInformation(_kernel_regression(together[layout.middles], knowledge.values)))
    if knowledge.extra_regressors is not None:
        regressors = np.hstack([regressors, knowledge.extra_regressors])
    return replace(
        knowledge,
        side_information=(*side_information, *knowledge.side_information),
        extra_regressors=regressors,
    )


def power_information_bits(antennas: list[Soundings], layout: RowLayout) -> Floats:
    """Eve's information in bits a row, for each principal component of Alice's tone powers. Zeros if insignificant.

    |h| reveals much of h and yet predicts none of it linearly, and no phase or timing error hides it.
    """
    regressors = _principal_regressors(np.hstack(antennas), layout, average=False)
    bits = power_information_nats(layout, regressors) / LN2
    if not layout.model.normalization.is_complex:
        return bits
    # Complex Gaussians that correlate by ρ have powers that correlate by ρ². So find the powers' correlation from their
    # information, and charge −½·log₂(1 − ρ²).
    power_correlation = np.sqrt(np.abs(1 - 4 ** -bits.clip(0)))
    return np.asarray(-np.log2(1 - power_correlation + 1e-12) / 2)


def copied_share(antennas: list[Soundings], layout: RowLayout, keyed: Ints) -> float:
    """The share of the `keyed` rows of which some antenna has a close copy that the predictors cannot fully use.

    A real Eve would interpolate, align and average better than they do, so `charge` takes her to know such a row as
    well as Bob does. Soundings are compared by the correlation of their whitened power spectra.
    """
    if len(layout.model.normalization.tones) < _MIN_TONES:
        return 0.0
    middles = layout.middles[keyed]
    own = centred(_power_spectra(layout.soundings))
    whitener = modes_of(own)
    share = 0.0
    for antenna in antennas:
        if (source := _on_alices_tones(antenna, layout)) is None:
            continue
        eves = centred(_power_spectra(source)) @ whitener
        correlation = (
            directions_of(own[middles] @ whitener) @ directions_of(eves).T
        )  # (keyed rows, Eve's soundings)
        if _follows_at_fixed_lag(correlation, middles):
            return 1.0
        share = max(share, _closely_matched_share(correlation, middles, layout.lengths[keyed]))
    return share


def _follows_at_fixed_lag(correlation: Floats, middles: Ints) -> bool:
    """Whether Eve's soundings correlate with the rows best at one lag other than zero, and clearly so.

    Halfway between two of Alice's positions she matches neither closely, but both on average.
    """
    zero_lag = middles[-1]  # an offset that keeps every lag's index from being negative
    lag_indices = np.arange(correlation.shape[1]) - middles[:, None] + zero_lag
    mean_by_lag = np.bincount(lag_indices.ravel(), correlation.ravel()) / len(middles)
    return bool(mean_by_lag.max() > _FIXED_LAG_CORRELATION and mean_by_lag.argmax() != zero_lag)


def _closely_matched_share(correlation: Floats, middles: Ints, lengths: Ints) -> float:
    """The share of the rows that match a sounding of Eve's closely, beyond chance.

    A row is left to the predictors if it is a single sounding, and her simultaneous one is close but not identical.
    """
    simultaneous = np.arange(len(middles)), middles
    close = _track_correlation(correlation, middles) > _CLOSE_CORRELATION
    identical = correlation[simultaneous] >= _IDENTICAL_CORRELATION
    left_to_predictors = close[simultaneous] & (lengths == 1) & ~identical
    matched = np.mean((close.any(axis=1) | identical) & ~left_to_predictors)
    # Her recording reversed in time shows how many rows match by chance.
    close_by_chance = _track_correlation(correlation[:, ::-1], middles) > _CLOSE_CORRELATION
    # With few paths nearly every row has a close match by chance, but few have an identical one at the same time.
    identical_by_chance = correlation[:, ::-1][simultaneous] >= _IDENTICAL_CORRELATION
    return max(
        _share_beyond_chance(matched, float(close_by_chance.any(axis=1).mean())),
        _share_beyond_chance(float(identical.mean()), float(identical_by_chance.mean())),
    )


def _share_beyond_chance(matched: float, chance: float) -> float:
    if matched > _MIN_COPIED_SHARE + _CHANCE_MARGIN * chance:
        return float((matched - chance) / (1 - chance))
    return 0.0


def _track_correlation(correlation: Floats, middles: Ints) -> Floats:
    """Average `correlation` (rows, Eve's soundings) along diagonals, over five consecutive rows.

    An Eve who retraces Alice's path matches the neighbouring rows at about the same lag. Her speed may differ, so each
    neighbour counts with its best match within a tolerance. `middles` are the rows' positions, in soundings.
    """
    rows, soundings = correlation.shape
    total = correlation.copy()
    for offset in _TRACK_OFFSETS:
        neighbours = (np.arange(rows) + offset).clip(0, rows - 1)
        distances = middles[neighbours] - middles
        tolerance = round(_SPEED_TOLERANCE * np.median(np.abs(distances)))
        best_nearby = maximum_filter1d(correlation[neighbours], 1 + 2 * tolerance, axis=1)
        expected = (np.arange(soundings) + distances[:, None]).clip(0, soundings - 1)
        total += np.take_along_axis(best_nearby, expected, axis=1)
    return total / (1 + len(_TRACK_OFFSETS))


def _power_spectra(soundings: Soundings) -> Floats:
    """Each tone's power over its sounding's mean, from complex values, amplitudes or levels in dB."""
    if np.isrealobj(soundings) and real_normalization(soundings) == "decibels":
        soundings = from_decibels(soundings)
    return shapes_of(soundings / (np.abs(soundings).max() + TINY)).astype(np.float32)


def _on_alices_tones(antenna: Soundings, layout: RowLayout) -> Soundings | None:
    """One antenna's soundings on the tones, or in the band of delays, of Alice's part. None if their sizes differ."""
    subchannel = layout.model.subchannel
    if subchannel is None or subchannel.band is None:
        return antenna if antenna.shape[1] == len(layout.model.normalization.tones) else None
    if np.iscomplexobj(antenna) and antenna.shape[1] == len(subchannel.band):
        return np.asarray(antenna @ subchannel.band)
    return None


def _in_alices_format(antenna: Soundings, layout: RowLayout) -> Soundings | None:
    """One antenna's soundings on Alice's tones and in her units, so that her model applies. None if they cannot be."""
    normalization = layout.model.normalization
    if normalization.is_complex and not np.iscomplexobj(antenna):
        return None
    if np.iscomplexobj(antenna) and (normalization.is_plain or normalization.takes_decibels):
        antenna = 20 * np.log10(np.abs(antenna) + TINY)
    return _on_alices_tones(antenna, layout)


def _representations(eve: Soundings) -> list[Floats]:
    """Her soundings as real columns: as they are, as power, and as log power. A few readings give the first two."""
    if np.isrealobj(eve) and eve.shape[1] <= _MAX_SEPARATE:
        return [eve, centred(eve) ** 2]
    power = _power_spectra(eve).astype(float)
    log_power = np.log(power + _POWER_FLOOR * power.mean() + TINY)
    return [as_real(eve) if np.iscomplexobj(eve) else eve, power, log_power]


def _principal_regressors(eve: Soundings, layout: RowLayout, average: bool) -> Floats:
    """The leading principal components of each representation, side by side: shape (rows, columns).

    With `average`, her soundings are averaged into rows as Alice's are. Without, each row takes its middle one.
    """
    supported = len(layout.lengths) // _ROWS_PER_COMPONENT
    columns = []
    for series, limit in zip(_representations(eve), _MAX_COMPONENTS, strict=False):
        rows = (
            layout.model.average(series[: len(layout.soundings)], layout.lengths)
            if average
            else series[layout.middles]
        )
        columns.append(strongest_columns(rows, min(supported, limit)))
    return np.hstack(columns)


def _cross_validated_estimate(regressors: Floats, values: Floats) -> Floats:
    """The linear estimate of the centred `values`: the even rows by a fit to the odd ones, and the other way about."""
    estimate, values = np.empty_like(values), centred(values)
    even, odd = slice(0, None, 2), slice(1, None, 2)
    for held_out, training in ((even, odd), (odd, even)):
        coefficients = np.linalg.lstsq(regressors[training], values[training])[0]
        estimate[held_out] = regressors[held_out] @ coefficients
    return estimate


def _kernel_regression(eve: Soundings, values: Floats) -> Floats:
    """The Nadaraya–Watson estimate of each row of `values`, from the earlier rows at which Eve's sounding was similar.

    In a fixed room her sounding is a fingerprint of the position, which also sets Alice's. `eve` has one sounding for
    each row, and the weights are exp(concentration·(cosine − 1)).
    """
    components = strongest_columns(eve, _KERNEL_COMPONENTS)
    unit = directions_of(components).astype("c8" if np.iscomplexobj(eve) else "f4")
    cosines = unit @ unit.conj().T
    if np.iscomplexobj(cosines):
        cosines = np.abs(cosines)
    cosines = cosines.clip(min=-0.5)  # or the weights would underflow in single precision
    weights = np.tril(np.exp(_KERNEL_CONCENTRATION * (cosines - 1)), -1)
    estimate = weights @ values.astype(np.float32) / (weights.sum(axis=1, keepdims=True) + 1e-30)
    return np.asarray(estimate, dtype=float)
