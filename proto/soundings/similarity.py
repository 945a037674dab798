"""Measures of similarity between two sides' soundings that need no model."""

import numpy as np

from proto.arrays import Floats, Soundings
from proto.features.normalization import TINY, unit_power

_DERIVATIVE_REACH = 6  # soundings on either side of a central difference
_BATCHES = 8


def shape(rows: Soundings) -> Floats:
    """The soundings' shapes: amplitudes, at unit power if there are over two tones. Signed values are kept."""
    values = np.abs(rows) if np.iscomplexobj(rows) else rows
    return unit_power(values) if rows.shape[1] > 2 and values.min() >= 0 else values


def distance(alice: Floats, bob: Floats) -> float:
    """One less the correlation of paired shapes; 1 if there are too few."""
    if len(alice) < 4:
        return 1.0
    alice, bob = alice - alice.mean(axis=0), bob - bob.mean(axis=0)
    return float(1 - np.sum(alice * bob) / (np.linalg.norm(alice) * np.linalg.norm(bob) + TINY))


def very_slow(shapes: Floats) -> bool:
    """Whether the channel takes dozens of soundings to change."""
    if len(shapes) < 192:
        return False
    near, far = (np.mean((shapes[lag:] - shapes[:-lag]) ** 2) for lag in (12, 96))
    return bool(far > 2 * near)


def lag(alice: Floats, bob: Floats) -> int:
    """By how many soundings Bob's paired shapes trail Alice's on a very slow channel; 0 unless significant.

    A small lag τ hardly lowers the correlation there. But a − b ≈ τ·da/dt, so τ is found by regression.
    """
    alice, bob = (
        (rows - rows.mean(axis=0)) / (np.std(rows - rows.mean(axis=0)) + TINY) for rows in (alice, bob)
    )
    ours, theirs = (
        (rows[2 * _DERIVATIVE_REACH :] - rows[: -2 * _DERIVATIVE_REACH]) / (2 * _DERIVATIVE_REACH)
        for rows in (alice, bob)
    )
    terms = np.sum((alice - bob)[_DERIVATIVE_REACH:-_DERIVATIVE_REACH] * (ours + theirs) / 2, axis=1)
    derivative_power = np.sum(ours * theirs, axis=1)
    if derivative_power.sum() <= 0:
        return 0
    estimate = float(terms.sum() / derivative_power.sum())
    # The standard error is from batches, since the radios' fixed differences make neighbouring terms correlated.
    batch_sums = [part.sum() for part in np.array_split(terms - estimate * derivative_power, _BATCHES)]
    error = np.std(batch_sums) * np.sqrt(_BATCHES) / derivative_power.sum()
    return round(estimate) if abs(estimate) > 0.6 + 2 * error else 0


def changes(shapes: Floats, scale: int = 1) -> Floats:
    """The mean of `scale` shapes less that of the `scale` before, scaled so that a few large ones do not decide.

    The first rows, which lack a past, are zero.
    """
    sums = np.cumsum(shapes - shapes[:1], axis=0)
    sums = np.concatenate([np.zeros_like(sums[:1]), sums])
    change = np.zeros_like(shapes)
    change[2 * scale - 1 :] = sums[2 * scale :] - 2 * sums[scale:-scale] + sums[: -2 * scale]
    size = np.linalg.norm(change, axis=1, keepdims=True)
    return np.asarray(change / (size + 0.3 * size.mean() + TINY))
