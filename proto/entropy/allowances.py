"""Deductions for information that Eve may have and that no predictor can see. They add up.

constraint_bits       rows·Σ log₂(σ without the constraint / σ with it), for what a normalization holds constant
later_soundings_bits  2·(what the past saves on a row), and a row's entropy if rows are averages
empty_tap_share       1 − 2·E[p]²/E[p²] for a tap's power p; `charge` takes this share of what Alice and Bob share
noise_bits            −½·Σ log₂(1 − noise variance / prediction variance)
"""

import numpy as np

from proto.arrays import Floats, Ints, Soundings
from proto.entropy.least_squares import SIGNIFICANCE
from proto.features.model import Model, outside_power
from proto.features.normalization import TINY, as_complex, fixed_by, unit_power

_MIN_TAP_POWER = 0.1  # of a typical tap's; weaker ones hold only noise, and the sidelobes of other paths
_MIN_TAPS = 8
_MAX_GRID_PER_TONE = 4  # tones that fill less of their frequency grid do not resolve the taps
_KURTOSIS_SIGNIFICANCE = (
    2 * SIGNIFICANCE
)  # standard errors; twice the usual, as squared powers have long tails
_MAX_NOISE_SHARE = 0.999  # limits the deduction to 5 bits a value


def constraint_bits(model: Model, basis: Floats, values: Floats) -> float:
    """What Eve learns from the normalization itself, if it fixes each sounding's power and perhaps its mean delay.

    Each is an equation that every row obeys. The soundings are rebuilt from the keyed `values` (rows, modes), which
    are their projections on `basis`. An equation is worth log₂ of how much less its quantity varies over those than
    over soundings rebuilt after shuffling each mode's rows, which makes the modes independent.
    """
    if not model.normalization.fixes_complex_power:
        return 0.0
    inverse = np.linalg.pinv(basis)

    def deviations(rows: Floats) -> Floats:
        quantities = fixed_by(model.normalization, as_complex(rows @ inverse + model.mean))
        return np.asarray(np.std(quantities, axis=1))

    shuffled = np.random.default_rng(0).permuted(values, axis=0)
    ratios = deviations(shuffled) / (deviations(values) + TINY)
    return float(len(values) * np.log2(ratios.clip(min=1)).sum())


def later_soundings_bits(saved_bits: float, entropy_bits: float, lengths: Ints) -> float:
    """What the soundings after the block reveal of it. They may be published, for a new calibration.

    For a Markov process, that equals what the past saves on one row. Rows are spaced so that longer memory is slight,
    and twice that is charged. If rows are averages, the next single soundings may also reveal all of the last row.

    Args:
        saved_bits: What the past saves on the whole block, against independent values.
        entropy_bits: The whole block's code length.
        lengths: The soundings in each keyed row.
    """
    bits = 2 * max(0.0, saved_bits)
    if lengths.max() > 1:
        bits += entropy_bits
    return float(bits) / len(lengths)


def empty_tap_share(soundings: Soundings, tones: Ints) -> float:
    """The share of the delay taps that hold no path at any one time, by their kurtosis. Zero if insignificant.

    Paths whose delays wander fill many taps on average but few at once, and Eve is assumed to know the delays. The
    power p of a Rayleigh tap has E[p²] = 2·E[p]². A tap that is occupied in a share q of the `soundings`
    (soundings, tones) has 1/q times that. `tones` are their subcarrier numbers.
    """
    spacing = max(1, np.gcd.reduce(np.diff(tones)))
    bins = (tones - tones.min()) // spacing
    if bins.max() > _MAX_GRID_PER_TONE * len(tones):
        return 0.0
    spectrum = np.zeros((len(soundings), bins.max() + 1), dtype=np.complex64)
    spectrum[:, bins] = unit_power(soundings)
    power = np.abs(np.fft.ifft(spectrum)) ** 2
    profile = power.mean(axis=0)
    typical_power = (profile @ profile) / (profile.sum() + TINY)  # the mean, weighted by power
    strong = profile > _MIN_TAP_POWER * typical_power
    if strong.sum() < _MIN_TAPS:
        return 0.0
    power = power[:, strong] / profile[strong]
    power /= power.mean(axis=1, keepdims=True) + TINY
    # E[p]² is estimated from pairs of taps far apart, since neighbouring taps share their paths.
    far_taps = np.roll(power, power.shape[1] // 2, axis=1)
    excesses = np.mean(power**2, axis=1) / 2 - np.mean(power * far_taps, axis=1)  # each estimates 1/q − 1
    excess, standard_error = excesses.mean(), excesses.std() / np.sqrt(len(excesses))
    if excess > _KURTOSIS_SIGNIFICANCE * standard_error:
        return float(1 - 1 / (1 + excess + standard_error))
    return 0.0


def noise_variance(model: Model, soundings: Soundings, lengths: Ints) -> Floats:
    """Of Alice's noise in each value, shape (rows, modes): as calibrated, or as measured if that is more.

    A unit-variance mode on which the sides correlate by ρ has noise 1 − ρ, in a row of `model.stride` soundings. Under
    secret pilots, whatever Eve transmits arrives as white noise, so it can be measured in the directions outside the
    modes.
    """
    counts = model.averaged_counts(lengths)
    calibrated = np.outer(min(model.stride, model.max_averaged) / counts, 1 - model.correlation)
    outside = outside_power(model, model.normalization.vectors(soundings))
    if outside is None:
        return np.asarray(calibrated)
    measured = np.outer(model.average(outside, lengths) / counts, np.sum(model.basis**2, axis=0))
    return np.asarray(np.maximum(calibrated, measured))


def noise_bits(noise: Floats, variance: Floats) -> float:
    """What Eve gains by knowing all of Alice's noise. An Eve who transmits does know a part of it.

    `noise` is its variance in each keyed value, and `variance` that of the value's prediction error, which includes it.
    """
    return float(-np.log2(1 - (noise / variance).clip(0, _MAX_NOISE_SHARE)).sum() / 2)
