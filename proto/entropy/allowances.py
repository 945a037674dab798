"""Entropy that no forecaster can see to be missing. Each allowance is in bits for the block, and they add up."""

import numpy as np

from proto.arrays import Floats, Ints, Soundings
from proto.entropy.predictors import SURE
from proto.features.model import Model, averaged, outside_power
from proto.features.normalization import TINY, as_complex, fixed_by, unit_power

_SEEN_TAPS = 0.1  # of the usual tap's power; weaker ones hold only noise, and the skirts of other paths
_FEWEST_TAPS = 8


def shape_bits(model: Model, basis: Floats, values: Floats) -> float:
    """A form that fixes each sounding's power, and perhaps its mean delay, gives Eve an equation for each.

    The soundings are rebuilt from the keyed `values`, which `basis` gave. An equation is worth the logarithm of how
    much less they stray from it than they do once each mode's rows are shuffled.
    """
    if not model.normalization.fixes_complex_power:
        return 0.0
    shuffled, back = np.random.default_rng(0).permuted(values, axis=0), np.linalg.pinv(basis)
    held, free = (
        fixed_by(model.normalization, as_complex(each @ back + model.mean)) for each in (values, shuffled)
    )
    ratios = np.std(free, axis=1) / (np.std(held, axis=1) + TINY)
    return float(len(values) * np.log2(ratios.clip(1)).sum())


def hindsight_bits(saved_bits: float, entropy_bits: float, lengths: Ints) -> float:
    """What later soundings tell of the block. The next may be a calibration, and public.

    For a Markov process that is what the past saves on one row. Rows are spaced so that longer memory is slight, and
    twice that is charged. Single soundings, unlike their averages, may also give away the whole of the last row.
    """
    return float(2 * max(0.0, saved_bits) + entropy_bits * (lengths.max() > 1)) / len(lengths)


def empty_share(soundings: Soundings, tones: Ints) -> float:
    """The share of the taps that hold no path at any one time, if the paths' delays wander beyond chance.

    Eve is granted the delays, so such modes are full only on average. A Gaussian tap's power has a mean square of twice
    its squared mean; one that is live in a share q of the soundings has 1/q times that.
    """
    places = (tones - tones.min()) // max(1, np.gcd.reduce(np.diff(tones)))
    if places.max() > 4 * len(tones):
        return 0.0
    grid = np.zeros((len(soundings), places.max() + 1), dtype=np.complex64)
    grid[:, places] = unit_power(soundings)
    power = np.abs(np.fft.ifft(grid)) ** 2
    means = power.mean(axis=0)
    seen = means > _SEEN_TAPS * (means @ means) / (means.sum() + TINY)
    if seen.sum() < _FEWEST_TAPS:
        return 0.0
    power = power[:, seen] / means[seen]
    power /= power.mean(axis=1, keepdims=True) + TINY
    count = power.shape[1]
    # Neighbouring taps share their paths, so the squares are set against the products of taps far apart.
    ratios = np.mean(power**2, axis=1) / 2 - np.mean(power * np.roll(power, count // 2, axis=1), axis=1)
    excess, error = ratios.mean(), ratios.std() / np.sqrt(len(ratios))
    return float(1 - 1 / (1 + excess + error)) if excess > 2 * SURE * error else 0.0


def noise_variance(model: Model, soundings: Soundings, lengths: Ints) -> Floats:
    """Of Alice's noise in each value (rows, modes): as calibrated, or as measured if that is more.

    Under secret pilots whatever Eve sends is white, so each row's noise shows in the directions that no mode uses.
    """
    noise = np.outer(model.stride / lengths, 1 - model.correlation)
    if (outside := outside_power(model, model.normalization.vectors(soundings))) is not None:
        noise = np.maximum(
            noise, np.outer(averaged(outside, lengths) / lengths, np.sum(model.basis**2, axis=0))
        )
    return np.asarray(noise)


def noise_bits(noise: Floats, variance: Floats) -> float:
    """What Eve gains from knowing all of Alice's `noise`, in values whose forecast errs by `variance`.

    One who transmits does know a part of it.
    """
    return float(-np.log2(1 - (noise / variance).clip(0, 0.999)).sum() / 2)
