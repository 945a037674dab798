"""Blocks of a few delay taps whose model is exact, so that `charge` can be tested without calibrating or running."""

from dataclasses import dataclass

import numpy as np
from scipy.signal import lfilter
from scipy.stats import norm

from proto.entropy.correlation import CorrelationMeter
from proto.entropy.evidence import gather_evidence
from proto.entropy.rows import Rows
from proto.features.model import Model
from proto.features.normalization import Normalization, as_real
from proto.features.subchannel import Subchannel, columns_of
from proto.offer.block import Block
from proto.reconcile.quantizer import Quantizer
from proto.soundings.pairing import Pairing
from tests.channels import gaussian

TONES = np.arange(32)
TAPS, ROWS, KEYED = 8, 900, 300
MODES = 2 * TAPS
VALUES = KEYED * MODES
CORRELATION = 0.99  # between Alice's values and Bob's, by the model
RESPONSES = np.exp(-2j * np.pi * np.outer(np.arange(32), TONES) / 32)  # of each tap; they are orthogonal


def gaussian_bits(correlation):
    """The mutual information of two real Gaussians."""
    return -np.log2(1 - correlation**2) / 2


def white(rng, rows=ROWS, taps=TAPS):
    """Independent tap gains of unit power."""
    return gaussian(rng, rows, taps)


def autoregressive(rng, memory, lag=1):
    """Tap gains of unit power that correlate by `memory` with those `lag` rows before."""
    denominator = np.r_[1, np.zeros(lag - 1), -memory]
    return lfilter([np.sqrt(1 - memory**2)], denominator, white(rng, 2 * ROWS), axis=0)[ROWS:]


def correlated(rng, gains, correlation):
    return correlation * gains + np.sqrt(1 - correlation**2) * gaussian(rng, *gains.shape)


def sounded(rng, gains, noise=1e-4):
    """Soundings of unit power on each tone, plus white noise of this power."""
    taps = gains.shape[1]
    return gains @ RESPONSES[:taps] / np.sqrt(taps) + np.sqrt(noise) * gaussian(rng, len(gains), len(TONES))


def model_of(normalization="coherent", taps=TAPS, correlation=CORRELATION, antenna=None):
    """Its modes are the real and then the imaginary parts of the tap gains. `antenna` is one of two."""
    responses = np.vstack([RESPONSES[:taps], 1j * RESPONSES[:taps]])
    basis = as_real(responses).T * np.sqrt(2 * taps) / len(TONES)
    # The phase reference is a tap that holds only noise, so removing the phase leaves the gains circular.
    reference = RESPONSES[-1] / np.sqrt(len(TONES))
    return Model(
        normalization=Normalization(normalization, TONES, reference),
        mean=np.zeros(len(basis)),
        basis=basis,
        stride=1,
        correlation=np.full(2 * taps, correlation),
        fresh=np.ones(2 * taps),
        lattice=np.zeros(2 * taps),
        samples=200,
        subchannel=None if antenna is None else Subchannel(np.eye(2)[antenna]),
    )


@dataclass
class SmallBlock:
    """All modes of the last `keyed` rows are keyed. Each row is the mean of `length` soundings."""

    soundings: np.ndarray
    model: Model
    keyed: int = KEYED
    length: int = 1
    secret_pilots: bool = False
    series: np.ndarray | None = None

    def __post_init__(self):
        count, modes = len(self.soundings), self.model.modes
        lengths, all_keyed = np.full(count // self.length, self.length), np.ones(self.keyed, dtype=bool)
        first, times = count - self.keyed * self.length, np.arange(len(lengths), dtype=float)
        self.rows = Rows(np.arange(count), self.soundings, first, lengths, times, all_keyed, self.series)
        self.values = self.model.project(self.model.vectors(self.model.view(self.soundings), lengths))
        quantizer = Quantizer((256,) * modes, 150)
        self.block = Block(
            lengths[-self.keyed :], all_keyed, np.ones(modes, dtype=bool), np.ones(modes), quantizer
        )
        self.symbols = quantizer.quantize(self.values[-self.keyed :])
        columns = columns_of(TONES, self.soundings.shape[1] // len(TONES), 1)
        self.pairing = Pairing("row", columns, True, "simulated", secret_pilots=self.secret_pilots)

    def evidence(self, earlier=(), later=(), eve=None):
        given = self.model, self.rows, self.values, self.block, self.symbols
        return gather_evidence(*given, earlier, later, self.soundings, self.pairing, eve)

    def meter(self, model=None):
        """Bob's calibration soundings are taken to be Alice's own, so that every statistic is reliable."""
        model = model or self.model
        calibration = model.view(self.soundings[:100])
        return CorrelationMeter.learn(model.normalization, [(calibration, calibration)])

    def true_bits(self, predictor=None, correlation=0.0):
        """−log₂ P(symbols), if the keyed tap gains have this correlation with the last of those in `predictor`."""
        mean = 0 if predictor is None else correlation * np.sqrt(2) * as_real(predictor[-self.keyed :])
        distribution = norm(mean, np.sqrt(1 - correlation**2))
        low, high = self.block.quantizer.cells(self.symbols)
        return -np.log2(distribution.cdf(high) - distribution.cdf(low)).sum()
