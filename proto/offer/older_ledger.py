"""The ledger of an older peer, which opens with the Rényi entropy of independent Gaussians."""

from proto.features.model import Model
from proto.reconcile.entropy import renyi_bits, shannon_bits
from proto.reconcile.quantizer import Quantizer
from proto.secrecy.ledger import Ledger
from proto.settings import Settings


def open_ledger(quantizer: Quantizer, rows: int, alpha: float, shortfall: int, settings: Settings) -> Ledger:
    """Its first two lines are H_α(X) and H_α(X) − H_α(X | Z)."""
    entropy = rows * float(renyi_bits(quantizer, 0.0, alpha).sum())
    given_eve = rows * float(renyi_bits(quantizer, settings.eve_correlation, alpha).sum())
    return Ledger(
        alpha, entropy, entropy - given_eve, shortfall, alpha / (alpha - 1) * settings.security_bits
    )


def rechecked_shortfall(model: Model, quantizer: Quantizer, rows: int, coded_bits: float) -> float:
    """A shortfall that covers the one which a version 1 Bob finds for himself, if a block is coded in `coded_bits`.

    His predictors are weaker than Alice's, but he adds allowances to them. Should his still come out higher,
    he drops the block, and no harm is done.
    """
    modes = len(quantizer.levels)
    estimation_bits = modes**2 / 2 / max(model.samples - modes, 1) if model.samples else 0.0
    shape_bits = 0.1 if model.normalization.removes_phase else 0.0
    if model.curved:
        shape_bits += 11 if model.normalization.removes_slope else 1
    chance_bits = 60 + 0.01 * rows * modes
    return (
        max(0.0, rows * float(shannon_bits(quantizer, 0.0).sum()) - coded_bits)
        + rows * (estimation_bits + shape_bits)
        + chance_bits
    )
