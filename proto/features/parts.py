"""Splitting a channel with several antenna pairs or a wide band into parts, by a Kronecker model of its covariance.

The antenna pairs are taken to share one power delay profile. So the streams (principal components over the pairs) and
the bands (over the tones) are learnt separately. What dependence that leaves between parts is charged.
"""

import math
from collections.abc import Sequence

import numpy as np

from proto.arrays import Ints, Soundings
from proto.features.candidates import simplest_normalization
from proto.features.components import principal_components
from proto.features.normalization import TINY, Normalization, Stretch, equalizer, phase_aligned, unit_power
from proto.features.subchannel import MAX_BAND_MODES, by_delay, tones_of

WIDE_TONES = 64  # more are split by delay
MAX_PARTS = 256
_MIN_PHASE_STABILITY = 0.8  # mean resultant length of an antenna chain's phase against the strongest one's
# per pair and mode; with less mutual information than this plus chance, pairs are not mixed
_DEPENDENT_NATS = 0.03
_ABOVE_NOISE = 1.5  # a mode counts if its power is this many times the noise edge
_MAX_ROWS = 1024


def chain_gains(alice: Soundings, own: Soundings, columns: Ints) -> Soundings:
    """The gain of each column that gives this radio's antenna chains the gains and phases of Alice's."""
    tones = tones_of(columns)
    if not np.iscomplexobj(alice):
        return np.ones(len(columns))
    ours, theirs = (_by_pair(rows, tones) for rows in (alice, own))
    slopes = simplest_normalization(ours[0], theirs[0], tones)[0].removes_slope
    normalization = Normalization.without_reference("phase-gain-slope" if slopes else "phase-gain", tones)
    gains = np.stack([equalizer(normalization, *pair) for pair in zip(ours, theirs, strict=True)])
    theirs = theirs * gains[:, None]
    magnitudes = np.linalg.norm(ours, axis=(1, 2)) / (np.linalg.norm(theirs, axis=(1, 2)) + TINY)
    # What a radio adds to all of its pairs at once cancels between two of these products.
    products = unit_power((ours * theirs.conj()).reshape(len(ours), -1))
    phasors = principal_components(products.conj().T)[1][:, 0]
    return np.asarray(
        gains * (magnitudes * np.exp(1j * np.angle(phasors * phasors[0].conj())))[:, None]
    ).ravel()


def with_chain_gains(stretches: Sequence[Stretch], columns: Ints) -> list[Stretch]:
    """The calibration, with `chain_gains` applied to the other side's soundings."""
    alice, other = (np.concatenate(side) for side in zip(*stretches, strict=True))
    gains = chain_gains(alice, other, columns)
    return [(ours, theirs * gains) for ours, theirs in stretches]


def find_streams(stretches: Sequence[Stretch], tones: Ints) -> Soundings:
    """Uncorrelated mixes of the antenna pairs, shape (streams, pairs), the strongest first."""
    alice, bob = (_by_pair(np.concatenate(side), tones) for side in zip(*stretches, strict=True))
    pairs, count, _ = alice.shape
    scatter = (alice - alice.mean(axis=1, keepdims=True)).reshape(pairs, -1)
    power = np.sum(np.abs(scatter) ** 2, axis=1)
    unmixed = np.eye(pairs)[np.argsort(-power, kind="stable")]
    if pairs == 1 or not np.iscomplexobj(alice):
        return unmixed
    products = alice * bob.conj()
    relative_phasors = np.sum(products * products[power.argmax()].conj(), axis=2)
    if np.abs(np.exp(1j * np.angle(relative_phasors)).mean(axis=1)).min() < _MIN_PHASE_STABILITY:
        return unmixed
    scatter = scatter / np.sqrt(power.max() + TINY)
    unit = unit_power(scatter) / np.sqrt(scatter.shape[1])
    information_nats = -np.linalg.slogdet(unit @ unit.conj().T + 1e-9 * np.eye(pairs))[1] / pairs
    if information_nats < _DEPENDENT_NATS + pairs / (8 * count):
        return unmixed
    return np.asarray(principal_components(scatter.conj().T)[1].conj().T)


def find_bands(stretches: Sequence[Stretch], tones: Ints) -> tuple[list[Soundings], float]:
    """The modes over the tones that exceed the noise, in bands (tones, width); and their number per sounding."""
    alice, bob = (
        _by_pair(np.concatenate(side), tones).reshape(-1, len(tones)) for side in zip(*stretches, strict=True)
    )
    picks = np.unique(np.linspace(0, len(alice) - 1, _MAX_ROWS).astype(np.int64))
    scale = np.sqrt(np.mean(np.abs(alice) ** 2)) + TINY
    alice, bob = alice[picks] / scale, unit_power(bob[picks])
    bob = phase_aligned(alice, bob * np.sqrt(np.mean(np.abs(alice) ** 2, axis=1, keepdims=True)))
    # The Marchenko-Pastur edge, for the noise power that the sides' difference shows.
    noise = np.mean(np.abs(alice - bob) ** 2) / 2 * (np.sqrt(len(alice)) + np.sqrt(len(tones))) ** 2
    powers, modes = principal_components(alice, "smaller")
    above_noise = max(2, int(np.sum(powers > max(_ABOVE_NOISE * noise, 1e-10 * powers[0]))))
    count = min(above_noise, max(2, len(alice) // 2))
    groups = np.array_split(modes[:, :count], math.ceil(count / MAX_BAND_MODES), axis=1)
    # Each group is transformed into a few coarse tones, so that a path still looks like a path.
    bands = [np.fft.fft(group @ by_delay(group, tones), axis=1, norm="ortho") for group in groups]
    return bands, above_noise / len(alice)


def _by_pair(rows: Soundings, tones: Ints) -> Soundings:
    """Shape (pairs, soundings, tones)."""
    return rows.reshape(len(rows), -1, len(tones)).transpose(1, 0, 2)
