"""Measuring κ, the sum of one value's squared correlations with all values, itself included.

    κ = 1 + 2·(c₁ + c₂ + c₃ + c₄)

Here cₗ is the mean squared correlation between rows that are l apart, as `statistics.py` estimates it. 1/κ is the
share of the values that are in effect independent.

The upper bound on κ is the largest that any statistic gives. One always counts, with its confidence margin: that of the
complex values if the radios are coherent, and otherwise the lesser of the tap powers' bound and the tone powers' bound,
which has an allowance for what it cannot see. The others count where they find a correlation beyond chance.
Only Alice's own soundings and the public calibration are used.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from proto.arrays import Array, Soundings
from proto.entropy import statistics
from proto.entropy.statistics import Estimate, Pairs, Statistic
from proto.features.components import shapes_of
from proto.features.normalization import (
    TINY,
    Normalization,
    Stretch,
    delay_spread,
    equalized,
    equalizer,
    rotations_between,
    unit_power,
)
from proto.settings import Settings

NEAR_ROWS = 4  # on each side of a row, whose correlation with it is summed
CONFIDENCE = 2.33  # standard errors: a one-sided confidence level of 99% for each statistic
# Standard errors beyond which a correlation counts. Chance passes them once in 740, and once in 30,000.
_TRACE_SIGNIFICANCE, _NORM_SIGNIFICANCE = 3.0, 4.0
# A κ that rests on tone powers alone misses faint correlations of paths with Doppler shifts of their own. This further
# error is set by trial on clusters of scatterers, and is added to the confidence margin in quadrature.
_TONE_POWER_ALLOWANCE = 0.25
# For the rows beyond `NEAR_ROWS`, a significant κ is raised by min(0.05, 2.5 × what the near rows add to it). A flat
# Doppler spectrum that fills 90% of the band has 0.05 beyond them, and one of 96% has 2.3 times their share.
_TAIL, _TAIL_FACTOR = 0.05, 2.5
# How far the sides' timing may differ from packet to packet, for tap powers to stay about half reliable: as a phase in
# radians over the band, which is 28 ns at each radio for 802.11a, and as a share of the channel's delay spread.
_STEADY_PHASE, _STEADY_SHARE = 1.2, 0.25
# A margin on an error that is derived for Gaussians, which powers are not.
_POWER_NORM_ERROR_FACTOR = math.sqrt(2)
_MIN_SHAPE_COMPONENTS = 3  # with fewer in the tones' shares of the power, a channel is about flat
_MAX_PAIRS = 256  # of calibration soundings; a reliability is then known to a few per cent


@dataclass(frozen=True, repr=False)
class CorrelationMeter:
    """One part's public calibration soundings, with Bob's made to look like Alice's."""

    normalization: Normalization
    alice: Soundings
    bob: Soundings
    steady_timing: (
        bool  # complex soundings are keyed, not just their total power, and paths stay at their delays
    )

    @classmethod
    def learn(cls, normalization: Normalization, stretches: Sequence[Stretch]) -> "CorrelationMeter":
        alice, bob = (np.concatenate(side)[-_MAX_PAIRS:] for side in zip(*stretches, strict=True))
        if np.isrealobj(alice) or normalization.keeps_delays or normalization.is_total_power:
            bob = equalized(normalization, bob, equalizer(normalization, alice, bob))
            return cls(normalization, alice, bob, np.iscomplexobj(alice) and not normalization.is_total_power)
        retiming = Normalization.without_reference("phase-gain-slope", normalization.tones)
        return cls(normalization, alice, *_retimed(retiming, alice, bob))

    def uses_worst_case(self, settings: Settings) -> bool:
        return settings.entropy == "worst-case" or (settings.entropy == "auto" and self.steady_timing)

    def powers(self, soundings: Soundings) -> Array:
        """What each sounding has that no timing error changes: its tones' shares of the power, or its real values."""
        if self.normalization.is_complex:
            return shapes_of(soundings / (np.abs(soundings).max() + TINY))
        return self.normalization.vectors(soundings)

    def measure(self, soundings: Soundings, powers: Array | None = None) -> "Correlation":
        """Of consecutive soundings or rows. `powers` are the rows' own, if they are averaged as powers."""
        return Correlation(self, soundings, self.powers(soundings) if powers is None else powers)


def _retimed(retiming: Normalization, alice: Soundings, bob: Soundings) -> tuple[Soundings, bool]:
    """Bob's soundings without his filter and his usual delay, and whether the rest of his timing is steady."""
    bob = bob * equalizer(retiming, alice, bob)
    rotations = rotations_between(retiming, alice, bob)
    ramps = rotations - rotations.mean(axis=1, keepdims=True)
    usual = np.median(ramps, axis=0)
    # Four in five Gaussian errors are within 1.28 standard deviations. A quantile ignores the fits that fail.
    jitter = np.quantile((ramps - usual).std(axis=1), 0.8) / 1.28
    aligned = unit_power(bob * np.exp(1j * rotations))
    agreement = np.abs(np.mean(unit_power(alice) * aligned.conj(), axis=1)).mean()
    limit = min(_STEADY_PHASE, _STEADY_SHARE * delay_spread(alice, retiming.tones) * retiming.tones.std())
    return bob * np.exp(1j * usual), bool(jitter < limit and agreement > 0.5)


class Correlation:
    """The statistics of one sequence of soundings or rows. Each is computed when it is first needed."""

    def __init__(self, meter: CorrelationMeter, soundings: Soundings, powers: Array) -> None:
        self._meter, self._soundings, self._powers = meter, soundings, powers

    def __len__(self) -> int:
        return len(self._soundings)

    def upper_kappa(self) -> float:
        """The upper confidence bound on κ, if each of the sequence is a row."""
        lags = self._near_lags()
        if self._values is not None:
            always = _upper(_sum([self._values.squared_norm(pairs) for pairs in lags]))
        else:
            tones = _sum([self.tone_powers.trace(pairs) for pairs in lags])
            always = max(0.0, tones.value) + math.hypot(CONFIDENCE * tones.error, _TONE_POWER_ALLOWANCE / 2)
            if self._taps is not None:
                always = min(always, _upper(_sum([self._taps.trace(pairs) for pairs in lags])))
        return 1 + 2 * min(len(lags), max([always, *map(_upper, self._significant(lags))]))

    def lower_kappa(self) -> float:
        """The lower confidence bound."""
        lags = self._near_lags()
        return 1 + 2 * max([0.0, *(each.value - CONFIDENCE * each.error for each in self._significant(lags))])

    def total(self, lags: Sequence[Pairs]) -> float:
        """An estimate of the sum of c over these lags, with no margin."""
        if self._values is not None:
            always = sum(self._values.squared_norm(pairs).value for pairs in lags)
        else:
            always = sum((self._taps or self.tone_powers).trace(pairs).value for pairs in lags)
        return min(len(lags), max([0.0, always, *(each.value for each in self._significant(lags))]))

    def _near_lags(self) -> list[Pairs]:
        return [Pairs.at_lag(lag) for lag in range(1, min(NEAR_ROWS, len(self) // 2) + 1)]

    def _significant(self, lags: Sequence[Pairs]) -> list[Estimate]:
        """The estimates of the sum of c that are beyond chance, from the statistics that need no phase."""
        with_traces = [each for each in (self._taps, self._products) if each is not None]
        # Without timing errors, the products' trace measures what the tone powers' does, and more precisely.
        if not with_traces or self._values is None:
            with_traces.append(self.tone_powers)
        traces = [_sum([statistic.trace(pairs) for pairs in lags]) for statistic in with_traces]
        found = [trace for trace in traces if trace.exceeds(_TRACE_SIGNIFICANCE)]
        if self._products is None:
            found.append(_sum([self._from_tone_norm(pairs) for pairs in lags]))
        elif found or self._values is None:  # this norm is slow, and coherent radios seldom need it
            found.append(_sum([_root(self._products.squared_norm(pairs)) for pairs in lags]))
        return found

    def _from_tone_norm(self, pairs: Pairs) -> Estimate:
        """c, if paths have Doppler shifts of their own.

        Each of the 2m components of the tone powers then mixes up to m pairs of paths, whose correlations cancel in
        part. So the part of the norm that the trace does not explain may be as little as c² / m.
        """
        statistic = self.tone_powers
        norm, trace = statistic.squared_norm(pairs), statistic.trace(pairs)
        # Chance alone gives the squared trace a size of its squared error. Its other errors are also the norm's.
        error = math.hypot(_POWER_NORM_ERROR_FACTOR * norm.error, trace.error**2)
        unexplained = Estimate(norm.value - trace.value**2, error)
        if not unexplained.exceeds(_NORM_SIGNIFICANCE):
            return Estimate(0.0, 0.0)
        modes = max(1.0, statistic.size / 2)
        return _root(Estimate(trace.value**2 + modes * unexplained.value, modes * unexplained.error))

    @cached_property
    def tone_powers(self) -> Statistic:
        """The one statistic that every kind of sounding has."""
        meter = self._meter
        statistic = statistics.tone_powers(self._powers, meter.powers(meter.alice), meter.powers(meter.bob))
        keeps_gain = meter.normalization.is_complex and not meter.normalization.removes_gain
        if keeps_gain and statistic.size < _MIN_SHAPE_COMPONENTS:  # what fades is the total power
            return statistics.tone_powers(*(np.abs(rows) ** 2 for rows in self._scaled))
        return statistic

    @property
    def _products(self) -> Statistic | None:
        return self._products_and_taps and self._products_and_taps[0]

    @property
    def _taps(self) -> Statistic | None:
        return self._products_and_taps and self._products_and_taps[1]

    @cached_property
    def _products_and_taps(self) -> tuple[Statistic, Statistic] | None:
        if not self._meter.steady_timing:
            return None
        return statistics.products_and_tap_powers(*self._scaled, self._meter.normalization.tones)

    @cached_property
    def _values(self) -> Statistic | None:
        return statistics.complex_values(*self._scaled) if self._meter.normalization.is_coherent else None

    @cached_property
    def _scaled(self) -> tuple[Soundings, Soundings, Soundings]:
        """The sequence and both sides' calibration soundings, in single precision."""
        sides = self._soundings, self._meter.alice, self._meter.bob
        scale = 1 / (max(np.abs(rows).max() for rows in sides) + TINY)
        own, alice, bob = ((rows * scale).astype(np.complex64) for rows in sides)
        return own, alice, bob


def _sum(estimates: Sequence[Estimate]) -> Estimate:
    return Estimate(sum(each.value for each in estimates), math.hypot(*(each.error for each in estimates)))


def _upper(estimate: Estimate) -> float:
    """The confidence bound on a sum of c over the near rows on one side, with the allowance for those further off."""
    bound = max(0.0, estimate.value) + CONFIDENCE * estimate.error
    if estimate.exceeds(_TRACE_SIGNIFICANCE):
        bound += min(_TAIL / 2, _TAIL_FACTOR * estimate.value)
    return bound


def _root(square: Estimate) -> Estimate:
    """c from an estimate of c², or zero unless that is beyond chance."""
    if not square.exceeds(_NORM_SIGNIFICANCE):
        return Estimate(0.0, 0.0)
    root = math.sqrt(square.value)
    return Estimate(min(1.0, root), square.error / (2 * root))
