"""Choosing how far apart rows are, from the measured correlation.

Rows that are close together hold 1/κ of what independent ones would, and each costs as much to reconcile. Rows that
are far apart waste soundings. The spacing maximizes

    the number of rows / κ^1.75,

which for a flat Doppler spectrum is about Nyquist's. An exponent of 1 would ignore the cost of reconciling.
Distances are those of `pace.py`, in which Nyquist's spacing is about 3.
"""

from dataclasses import dataclass

import numpy as np

from proto.arrays import Floats, Ints, Soundings
from proto.entropy.correlation import NEAR_ROWS, Correlation, CorrelationMeter
from proto.entropy.pace import Pace, measure_pace, row_lengths
from proto.entropy.statistics import Pairs, Statistic
from proto.features.components import directions_of
from proto.features.marks import find_pauses, has_shape
from proto.features.model import row_starts
from proto.offer.schemes import scheme_of
from proto.settings import Settings

_KAPPA_EXPONENT = 1.75  # fits the key rate of reconciliation at 20 dB
_RESOLUTION = 0.4  # the finest spacing that is tried
_MULTIPLES = (2, 3, 4, 5, 6, 7, 8, 9, 10, 12, 14, 16, 20, 24, 32, 48, 64)  # of that, or of one sounding
_MAX_NEIGHBOUR_CORRELATION = 0.5  # beyond it, the nearest rows no longer hold most of κ
_AVERAGED_SPACING = 1.15  # the means of adjoining stretches correlate more than their middles do
_MIN_PAIRS = 12
_TOLERANCE = 0.25  # of the distance between the soundings of a pair
_FAINT = 0.15  # a correlation whose further decay cannot be judged
# A correlation that falls as c(2d) = c(d)^p is taken as a Markov process's up to this exponent p.
_MARKOV_EXPONENT = 2.5
# The key from a single value, such as RSSI, is far below what the whole channel holds, so more smoothness is allowed.
# The power of Rayleigh fading that is sounded ten times a wavelength has p = 4.5.
_SINGLE_VALUE_EXPONENT = 3.0
_DIRECTION_COMPONENTS = 3  # weaker ones are noisy
_MIN_COSINE = 0.1  # between consecutive changes of a smooth channel, beyond three standard errors


@dataclass(frozen=True, repr=False)
class Spacing:
    """How a sequence of soundings is cut into rows. A pause falls within the row that it begins in."""

    moving: Ints  # the soundings that lie in no pause
    pace: Pace  # of those
    distance: float  # from one row to the next; 0 if every sounding that has moved is a row

    @property
    def stride(self) -> int:
        """The usual number of soundings in a row."""
        return int(np.median(_lengths(self.pace, self.distance)))

    def lengths(self, start: int, end: int) -> Ints:
        """The rows of the soundings from `start` to `end`."""
        first, last = self.moving.searchsorted([start, end])
        if last - first < 2:
            return np.array([end - start])
        starts = self.moving[first:last][
            row_starts(_lengths(self.pace[first:last], self.distance), last - first)
        ]
        return np.diff([start, *starts[1:], end])

    def travelled(self, starts: Ints, end: int) -> Floats:
        """The distance within each of the rows that begin at `starts`, of which the last reaches to `end`."""
        distance = np.append(self.pace.distance, self.pace.distance[-1] + self.pace.step)
        return np.asarray(np.diff(distance[self.moving.searchsorted([*starts, end])]), dtype=float)


def _lengths(pace: Pace, distance: float) -> Ints:
    if distance:
        return row_lengths(pace, distance)
    # A sounding that has jumped begins a row, however soon it comes.
    starts = row_starts(row_lengths(pace, _RESOLUTION), len(pace))
    starts = np.union1d(starts, np.flatnonzero(pace.jumps))
    return np.asarray(np.diff(starts, append=len(pace)), dtype=np.int64)


def choose_spacing(
    meter: CorrelationMeter, soundings: Soundings, times: Floats, settings: Settings, averaged: bool = False
) -> Spacing | None:
    """None if the rows are to keep the model's stride. `averaged` says that each will be the mean of all its soundings.

    The stride is kept only where the worst case does not apply and the correlation decays like a Markov process's. The
    predictors charge such memory well, unless timing errors hide it from them.
    """
    if len(soundings) < _MIN_PAIRS or not scheme_of(settings).adapts:
        return None
    powers, moving = meter.powers(soundings), np.arange(len(soundings))
    if has_shape(soundings):
        moving = np.flatnonzero(~find_pauses(powers, len(powers), whole=True))
    if len(moving) < _MIN_PAIRS:
        return None
    correlation = meter.measure(soundings[moving], powers[moving])
    pace = measure_pace(correlation.tone_powers, np.diff(times)[moving[1:] - 1])
    keeps_tones = np.iscomplexobj(soundings) and not meter.normalization.is_total_power
    hidden_memory = keeps_tones and not meter.steady_timing
    if meter.uses_worst_case(settings):
        return Spacing(
            moving, pace, _best_distance(correlation, pace) * (_AVERAGED_SPACING if averaged else 1)
        )
    if hidden_memory or _is_band_limited(correlation, pace) or _keeps_direction(correlation.tone_powers):
        return Spacing(moving, pace, _best_distance(correlation, pace))
    return None


def _best_distance(correlation: Correlation, pace: Pace) -> float:
    """If the soundings are too few to show a good spacing, it is the widest that they allow."""
    count = len(pace.distance)
    samples = row_starts(_lengths(pace, 0.0), count)
    unit = pace.step * max(1, round(_RESOLUTION / pace.step))
    best, best_worth, widest = None, 0.0, 0.0
    for distance in (0.0, *(unit * multiple for multiple in _MULTIPLES)):
        rows = len(row_lengths(pace, distance)) if distance else len(samples)
        if rows <= best_worth or rows < NEAR_ROWS:  # κ is at least 1
            break
        # For each sounding, the one that would begin the next row.
        if distance:
            following = pace.distance.searchsorted(pace.distance + pace.reach(distance))
        else:
            following = np.append(samples, count)[samples.searchsorted(np.arange(count), side="right")]
        lags, widest = _chains(samples, following, max(1.0, len(samples) / rows / 2)), distance
        if not lags or correlation.total(lags[:1]) > _MAX_NEIGHBOUR_CORRELATION:
            continue
        worth = rows / (1 + 2 * correlation.total(lags)) ** _KAPPA_EXPONENT
        if worth > best_worth:
            best, best_worth = distance, worth
    return widest if best is None else best


def _chains(samples: Ints, following: Ints, per_draw: float) -> list[Pairs]:
    """The pairs of soundings that would be 1, 2, … rows apart, as far as there are enough of them."""
    lags, first, second = [], samples, samples
    for _ in range(NEAR_ROWS):
        second = following[second]
        inside = second < len(following)
        first, second = first[inside], second[inside]
        if len(first) < _MIN_PAIRS:
            break
        lags.append(Pairs(first, second, per_draw))
    return lags


def _is_band_limited(correlation: Correlation, pace: Pace) -> bool:
    """Whether the correlation c of the tone powers at some distance falls well under c² at twice that distance.

    A Markov process keeps c², and one with noise or long memory more. Under a Doppler limit it keeps c⁴ or less.
    A correlation that the tone powers do not show at all is that of paths with Doppler bands of their own.
    """
    distance, powers, last = pace.distance, correlation.tone_powers, 0.0
    exponent = _SINGLE_VALUE_EXPONENT if powers.size == 1 else _MARKOV_EXPONENT
    # Soundings at irregular times may be a fraction of the mean step apart.
    for lag in 2.0 ** np.arange(-2, (len(distance) // 4).bit_length()):
        apart = lag * pace.step
        second = distance.searchsorted(distance + (1 - _TOLERANCE) * apart).clip(max=len(distance) - 1)
        first = np.flatnonzero(np.abs(distance[second] - distance - apart) <= _TOLERANCE * apart)
        if len(first) < max(_MIN_PAIRS, len(distance) // 16):
            continue
        pairs = Pairs(first, second[first], max(1, lag / 2))
        now = powers.observed_trace(pairs)
        if last and now.value + 2 * now.error < last**exponent:
            return True
        if now.value < _FAINT:
            return last == 0 and correlation.total([pairs]) > powers.trace(pairs).value + 2 * _FAINT
        last = now.value
    return False


def _keeps_direction(powers: Statistic) -> bool:
    """Whether one change of the strongest components of the tone powers tends to go on in the direction of the last.

    A smooth channel's does, however irregular its soundings are. If their times are not recorded, its mean correlation
    can decay like a Markov process's, whose changes have a negative mean cosine.
    """
    if powers.size < _DIRECTION_COMPONENTS:
        return False
    directions = directions_of(np.diff(powers.features[:, :_DIRECTION_COMPONENTS], axis=0))
    cosines = np.vecdot(directions[:-1], directions[1:])
    return bool(cosines.mean() > _MIN_COSINE + 3 * cosines.std() / np.sqrt(len(cosines)))
