"""What a forecaster is given, and what it answers."""

from dataclasses import dataclass

import numpy as np

from proto.arrays import Floats, Ints


@dataclass(frozen=True, repr=False, eq=False)
class SideInformation:
    """Other soundings that may resemble the rows, made into values as the rows were. Arrays are (rows, modes)."""

    values: Floats
    turned: Floats | None = None  # of complex soundings: the same, a quarter turn on

    @property
    def terms(self) -> list[Floats]:
        return [self.values] if self.turned is None else [self.values, self.turned]


@dataclass(frozen=True, repr=False, eq=False)
class EveKnowledge:
    """A block's symbols and all that Eve is granted of them. The rows are the recent past and then the block.

    Attributes:
        own: Alice's values, in the quantizer's units.
        keyed: Which rows are keyed, in order.
        low, high: The edges of each keyed value's cell, shape (keyed, modes).
        centre: Where the origin of the soundings lies among the values, shape (modes,). A gain scales about it.
        times: Of each row, in usual intervals.
        lengths: Soundings in each row.
        keeps_gain: Whether the form leaves each packet's gain in the values.
        guides: Other parts of the channel, or Eve's own soundings, at the lags where they resemble the rows.
        others: Any further columns that she has, shape (rows, columns).
        weakness: One over each row's power, shape (rows, 1), if the form keeps only the tones' shares of it. Noise
            has a share in proportion, which fills the notches alike on both sides.
    """

    own: SideInformation
    keyed: Ints
    low: Floats
    high: Floats
    centre: Floats
    times: Floats
    lengths: Ints
    keeps_gain: bool = True
    guides: tuple[SideInformation, ...] = ()
    others: Floats | None = None
    weakness: Floats | None = None

    @property
    def values(self) -> Floats:
        return self.own.values

    @property
    def gaps(self) -> Floats:
        return np.asarray(np.diff(self.times, prepend=self.times[0] - 1).clip(0.05, 50))


@dataclass(frozen=True, repr=False)
class Prediction:
    """The length of a code for the block's symbols.

    Attributes:
        bits: What the true law would need on average, if it is of this forecaster's family. A fit to the block itself
            codes it shorter than that, and the mean of this optimism has been added back.
        parameters: Those fitted to the block. The optimism is half a χ² with so many degrees of freedom, in nats.
        variance: Of each keyed value about its forecast.
    """

    bits: float
    parameters: float
    variance: Floats

    def sure_bits(self, alpha: float) -> float:
        """Less the doubt in the optimism: of its mean, only the Rényi mean of order `alpha` is added back."""
        tilt = alpha - 1
        return float(self.bits - self.parameters / 2 * (1 - np.log1p(tilt) / tilt) / np.log(2))
