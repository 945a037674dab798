"""The key to expect from a model. It steers calibration and the length of blocks, and never a key's length.

expected bits = rows · (bits per row − shape allowance) − hindsight allowance
"""

import numpy as np

from proto.arrays import Floats
from proto.features.model import Model
from proto.offer.schemes import scheme_of
from proto.reconcile.choice import Choice, choose
from proto.settings import MAX_BLOCK, MIN_BLOCK, Settings

_EFFICIENT_VALUES = 20_000  # longer blocks gain under 1% and follow a changing channel worse
# Per row, for each gain or delay that the normalization fixes. Measured on the reference channel.
_CONSTRAINT_BITS = 3


def longest_block(model: Model, settings: Settings) -> int:
    """The block length that a run grows to, in soundings."""
    modes = max(1, int(np.sum(model.correlation > 0.5)))
    efficient = int(np.clip(_EFFICIENT_VALUES // modes * model.stride, MIN_BLOCK, MAX_BLOCK))
    return scheme_of(settings).fixed_block or efficient


def expected_bits(model: Model, choice: Choice, rows: int) -> float:
    """The key bits of a block of `rows`, less the allowances that are known beforehand."""
    if choice.quantizer is None:
        return 0.0
    hindsight_bits = -2 * np.log2(model.fresh[choice.keep]).sum()
    if model.stride > 1:  # rows are averages, so a whole row is charged too
        hindsight_bits += model.shared_bits.sum()
    constraints = 0
    if model.curved:
        constraints = 2 if model.normalization.removes_slope else 1
    return float(rows * (choice.bits_per_row - _CONSTRAINT_BITS * constraints) - hindsight_bits)


def expected_bits_per_sounding(model: Model, settings: Settings, soundings: int | None = None) -> float:
    """Final key per sounding, if the channel stays as it was calibrated."""
    rows = (soundings or longest_block(model, settings)) // model.stride
    if rows < 1:
        return 0.0
    choice = choose(model.correlation, rows, settings.eve_correlation, model.lattice, model.fresh)
    return expected_bits(model, choice, rows) / (rows * model.stride)


def without_noise(fresh: Floats, correlation: Floats) -> Floats:
    """Each mode's innovation, as a standard deviation, for an Eve who knows Alice's noise of variance 1 − ρ."""
    return np.asarray(np.sqrt((fresh**2 - (1 - correlation)).clip(1e-12)))
