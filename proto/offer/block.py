"""From an offer back to the block that it describes, as Bob and Eve read it."""

import math
from dataclasses import dataclass

import numpy as np

from proto.arrays import Floats, Ints, Mask
from proto.errors import PeerError
from proto.features.model import Model
from proto.offer.notes import Notes
from proto.offer.older_ledger import open_ledger
from proto.offer.row_lengths import read_lengths
from proto.offer.schemes import scheme_of
from proto.offer.spread import Spread, segment_rows
from proto.reconcile.entropy import ALPHA_UNITS
from proto.reconcile.quantizer import Quantizer
from proto.secrecy.ledger import Ledger
from proto.settings import Settings
from proto.wire import older
from proto.wire.messages import Offer

FEWEST_ROWS = 4


@dataclass(frozen=True, repr=False)
class Block:
    """The part of a block that is keyed: its `rows` and `modes`, each divided by `scale` and quantized."""

    lengths: Ints  # soundings in each row, keyed or not
    rows: Mask
    modes: Mask
    scale: Floats  # (keyed modes,)
    quantizer: Quantizer

    def scaled(self, values: Floats) -> Floats:
        """Any `values` (rows, modes), reduced to the keyed modes and divided by `scale`."""
        return np.asarray(values[:, self.modes] / self.scale)

    def cut(self, values: Floats) -> Floats:
        """The block's `values` (rows, modes) as they are quantized: shape (keyed rows, keyed modes)."""
        return self.scaled(values[self.rows])


def keyed_rows(segments: Mask, model: Model, rows: int) -> Mask:
    """One flag per row, from one per segment."""
    return np.repeat(segments, segment_rows(model.modes))[:rows]


def scale_of(spread: Spread, model: Model, even: bool = False) -> Floats:
    """What each mode is divided by: its standard deviation or, for `even` cells, the step between its values."""
    return model.lattice if even else np.sqrt(spread.variance(model.correlation))


def opening_ledger(
    quantizer: Quantizer, rows: int, alpha: float, shortfall: int, settings: Settings, version: int
) -> Ledger:
    """The ledger of a block before anything is disclosed, by the rules of this wire `version`."""
    if older.counts_renyi_entropy(version):
        return open_ledger(quantizer, rows, alpha, shortfall, settings)
    return Ledger.open(quantizer, rows, alpha, shortfall, settings)


def read_offer(
    offer: Offer, model: Model, count: int, settings: Settings, version: int
) -> tuple[Block, Ledger]:
    """The block that `offer` describes, and its opening ledger.

    `count` is the number of its soundings or, before wire version 3, of the rows that the filters gave.
    """
    bits, lengths = offer.notes.bits(), np.full(count, model.stride)
    if not older.has_fixed_stride(version):
        lengths, bits = read_lengths(bits, count, model, version)
    rows, keyed_levels = len(lengths), [levels for levels in offer.levels if levels]
    if rows < FEWEST_ROWS or len(offer.levels) != model.modes or not keyed_levels or min(keyed_levels) < 2:
        raise PeerError("the offer does not fit the block")
    if offer.even and model.lattice.min() < 1e-6:
        raise PeerError("the offer has even cells for values that are not whole")
    scheme_of(settings).check(offer)
    notes = Notes.decode(bits, model.modes, math.ceil(rows / segment_rows(model.modes)))
    keyed = keyed_rows(notes.segments, model, rows)
    if keyed.sum() < FEWEST_ROWS:
        raise PeerError("the offer keeps too few rows")
    modes, quantizer = (
        np.array(offer.levels) > 0,
        Quantizer(tuple(keyed_levels), offer.width_percent, offer.even),
    )
    block = Block(lengths, keyed, modes, scale_of(notes.spread, model, offer.even)[modes], quantizer)
    alpha = offer.alpha / ALPHA_UNITS
    return block, opening_ledger(quantizer, int(keyed.sum()), alpha, notes.shortfall_bits, settings, version)
