"""A predictor's input, `EveKnowledge`, and its output, `Prediction`."""

from dataclasses import dataclass

import numpy as np

from proto.arrays import Floats, Ints

_INTERVAL_RANGE = (
    0.05,
    50,
)  # in median intervals; a burst or a long pause would otherwise dominate a regression


@dataclass(frozen=True, repr=False, eq=False)
class SideInformation:
    """A series that may correlate with Alice's values, row for row and mode for mode. Arrays are (rows, modes).

    Attributes:
        values: Usually other soundings h, put through the same averaging and projection as Alice's.
        quadrature: If h is complex, the same of j·h. A real regression on both components fits a complex gain.
        is_own_past: It is made of Alice's own earlier rows, so its later rows may be the very ones to be predicted.
    """

    values: Floats
    quadrature: Floats | None = None
    is_own_past: bool = False

    @property
    def components(self) -> list[Floats]:
        return [self.values] if self.quadrature is None else [self.values, self.quadrature]


@dataclass(frozen=True, repr=False, eq=False)
class EveKnowledge:
    """A block's symbols, and everything that their entropy is conditioned on.

    The rows are the recent past followed by the block. Only the keyed modes are included.

    Attributes:
        own: Alice's values, in the quantizer's units, where their variance is about 1. They are side information too,
            since each may be predicted from those before it.
        keyed: The indices of the keyed rows, ascending.
        cell_low, cell_high: The edges of the cell that each keyed value fell in, shape (keyed rows, modes).
        origin: The values that a sounding of zeros would give, shape (modes,). A change of gain scales about it.
        times: Of each row, in median intervals between rows, shape (rows,).
        lengths: The number of soundings averaged into each row, shape (rows,).
        keeps_gain: Whether the normalization leaves each packet's gain in the values.
        side_information: The channel's far past, its other parts or Eve's soundings, each at a lag where it correlates
            with the rows. A mode is regressed on the same mode of each.
        extra_regressors: Columns that every mode is regressed on, shape (rows, columns): the modes of other parts, or
            principal components of Eve's soundings.
        inverse_power: The median received power over each row's, shape (rows, 1), if the values are the tones' shares
            of the power. The noise's share grows with it and fills the spectral notches alike on both sides, so a
            change of gain would look like shared fading.
        series: A label for the channel or antenna of each row, if the radios use several in turn.
    """

    own: SideInformation
    keyed: Ints
    cell_low: Floats
    cell_high: Floats
    origin: Floats
    times: Floats
    lengths: Ints
    keeps_gain: bool = True
    side_information: tuple[SideInformation, ...] = ()
    extra_regressors: Floats | None = None
    inverse_power: Floats | None = None
    series: Ints | None = None

    @property
    def values(self) -> Floats:
        """Alice's, shape (rows, modes)."""
        return self.own.values

    @property
    def intervals(self) -> Floats:
        """The time from the row before to each row, in median intervals, shape (rows,). The first is taken as 1."""
        return np.asarray(np.diff(self.times, prepend=self.times[0] - 1).clip(*_INTERVAL_RANGE))


@dataclass(frozen=True, repr=False)
class Prediction:
    """The code length −log₂ P(symbols) of a block under one predictor's fitted distribution.

    A fit of k parameters codes its own data shorter than the true distribution does. That *optimism* u is distributed
    as χ²(k)/2, in nats.

    Attributes:
        bits: The code length with the mean optimism, k/2 nats, added back as in Akaike's criterion. It estimates the
            code length under the true distribution, if that is of the predictor's family.
        parameters: k, which may be fractional.
        variance: Of each keyed value's prediction error, shape (keyed rows, modes).
    """

    bits: float
    parameters: float
    variance: Floats

    def renyi_bits(self, alpha: float) -> float:
        """The smaller code length that the leftover hash lemma of Rényi order `alpha` may rely on.

        The optimism is random. With s = α − 1, the proof allows only −ln E[exp(−s·u)]/s = (k/2)·ln(1 + s)/s nats to be
        added back, in place of the mean k/2.
        """
        s = alpha - 1
        return float(self.bits - self.parameters / 2 * (1 - np.log1p(s) / s) / np.log(2))
