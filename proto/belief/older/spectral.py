"""A Wiener estimate in the cosine-transform domain, for an Alice of wire version 2 who keys a slow channel that way.

Her whitening filter leaves white values, but it amplifies the noise at high frequencies, so the sides share the low
ones far better. An orthonormal DCT along the block keeps the values independent and their entropy the same, and lets
Bob be as confident of each frequency f as he should be. For each mode:

    ρ(f) = 1 − noise share × |filter's response at f|² / its peak
    Alice's coefficient ~ N(gain × ρ(f) × one's own,  variance × (1 − ρ(f)² + floor × noise share))
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import scipy.fft

from proto.arrays import Floats, Mask
from proto.belief.censored import truncated_moments
from proto.belief.older.filters import filtered_features
from proto.features.model import Features, Model
from proto.features.normalization import Stretch, equalized, equalizer
from proto.reconcile.belief import Belief

# The grid that is searched.
_NOISE_SHARES = np.geomspace(
    1e-3, 1.3, 20
)  # of the values' variance, at the frequency where the noise is greatest
_FLOORS = (0.0, 0.003, 0.01, 0.03, 0.1, 0.3, 3.0)  # disagreement that is the same at every frequency

_MIN_STRETCH_ROWS = 8
_TRAINING_ROWS = 500  # older blocks are dropped once the newer ones have so many
_MAX_BANDS = 96  # into which a block's frequencies are summed
_PEAK_FREQUENCIES = np.linspace(0, 0.5, 33)  # cycles a row, at which a filter's peak is also sought
_FITTED_PARAMETERS = 3  # for each mode: the noise share, the gain and the variance
_FEW_ROWS_MARGIN = 4  # over the rows, widens the variance: too confident a belief costs round trips


def to_spectrum(values: Floats) -> Floats:
    """From (rows, modes) to (frequencies, modes)."""
    return np.asarray(scipy.fft.dct(values, norm="ortho", axis=0))


def from_spectrum(coefficients: Floats) -> Floats:
    return np.asarray(scipy.fft.idct(coefficients, norm="ortho", axis=0))


@dataclass(frozen=True, repr=False)
class BandSums:
    """A block's sufficient statistics, by frequency band. The first two are (bands, 1), the rest (bands, modes)."""

    count: Floats  # coefficients in the band
    leakage: Floats  # the block's `_leakage`
    response: Floats  # the mean of the filter's power response
    own_squares: Floats  # Σ own²
    products: Floats  # Σ own × Alice's
    alice_squares: Floats  # Σ E[Alice's²]


class SpectralEstimator:
    """Used as `Estimator` is, but its beliefs and cells are of DCT coefficients."""

    def __init__(self, model: Model, stretches: Sequence[Stretch]) -> None:
        self.model = model
        all_alice, all_own = (np.concatenate(side) for side in zip(*stretches, strict=True))
        self.gains = equalizer(model.normalization, all_alice, all_own)
        self._training: list[BandSums] = []
        # Until there is something to fit, the belief is wide at every frequency.
        self._noise_share, self._floor = np.full(model.modes, 0.5), _FLOORS[-1]
        self._gain, self._variance = model.correlation.copy(), np.full(model.modes, 1 / _FLOORS[-1])
        for alice_soundings, own_soundings in stretches:
            alice = filtered_features(model, alice_soundings).values
            own = filtered_features(model, equalized(model.normalization, own_soundings, self.gains)).values
            if len(own) >= _MIN_STRETCH_ROWS:
                self._add_block(
                    np.ones(len(own), dtype=bool), to_spectrum(own), to_spectrum(alice), np.zeros_like(own)
                )
        self._refit()

    def believe(self, own: Features, rows: Mask) -> Belief:
        """The belief about Alice's coefficients of the selected `rows`, in all modes and in the model's units."""
        response = self._power_response(int(rows.sum()))
        correlation, error_variance = _correlation_and_error(
            response, self._noise_share, self._floor + _leakage(rows)
        )
        mean = self._gain * correlation * to_spectrum(own.values[rows])
        return Belief(mean, np.sqrt(self._variance * error_variance))

    def learn(self, own: Features, rows: Mask, low: Floats, high: Floats) -> None:
        """Refit with a reconciled block, in which Alice's coefficients lay from `low` to `high` (±∞ if not keyed)."""
        belief = self.believe(own, rows)
        mean, sigma = belief.mean, belief.sigma
        shift, variance = truncated_moments((low - mean) / sigma, (high - mean) / sigma)
        self._add_block(rows, to_spectrum(own.values[rows]), mean + sigma * shift, variance * sigma**2)
        while sum(sums.count.sum() for sums in self._training[1:]) >= _TRAINING_ROWS:
            del self._training[0]
        self._refit()

    def limit_training(self, values: int) -> None:
        """Drop the oldest blocks until the sums have at most this many values, or one block is left."""
        while len(self._training) > 1 and sum(sums.products.size for sums in self._training) > values:
            del self._training[0]

    def _power_response(self, rows: int) -> Floats:
        """|H(f)|² of each mode's filter on itself, over its peak, at the DCT's frequencies: shape (rows, modes)."""
        taps = np.einsum("lkk->lk", np.asarray(self.model.filters))
        frequencies = np.concatenate([np.arange(rows) / (2 * rows), _PEAK_FREQUENCIES])
        power = np.abs(np.exp(-2j * np.pi * np.outer(frequencies, np.arange(len(taps)))) @ taps) ** 2
        return np.asarray(power[:rows] / (power.max(axis=0) + 1e-300))

    def _add_block(self, rows: Mask, own: Floats, alice: Floats, alice_variance: Floats) -> None:
        """Add coefficients (frequencies, modes) to the training set. Alice's are known up to `alice_variance`."""
        # The bands' edges grow as squares, so they are narrow at low frequencies, where the sides agree best.
        starts = np.unique((np.linspace(0, 1, _MAX_BANDS, endpoint=False) ** 2 * len(own)).astype(np.int64))
        count = np.diff(starts, append=len(own))[:, None].astype(float)
        self._training.append(
            BandSums(
                count=count,
                leakage=np.full_like(count, _leakage(rows)),
                response=np.add.reduceat(self._power_response(len(own)), starts) / count,
                own_squares=np.add.reduceat(own**2, starts),
                products=np.add.reduceat(own * alice, starts),
                alice_squares=np.add.reduceat(alice**2 + alice_variance, starts),
            )
        )

    def _refit(self) -> None:
        """Maximum likelihood, by a grid search over each mode's noise share and one floor for all modes.

        At each point the gain and the variance follow by weighted least squares.
        """
        if not self._training:
            return
        sums = BandSums(
            **{
                name: np.concatenate([getattr(each, name) for each in self._training])
                for name in vars(self._training[0])
            }
        )
        rows, least_deviance = sums.count.sum(), np.inf
        for floor in _FLOORS:
            # These two are (noise shares, bands, modes), and the sums over the bands are (noise shares, modes).
            correlation, error_variance = _correlation_and_error(
                sums.response, _NOISE_SHARES[:, None, None], floor + sums.leakage
            )
            cross = np.sum(correlation * sums.products / error_variance, axis=1)
            gain = cross / (np.sum(correlation**2 * sums.own_squares / error_variance, axis=1) + 1e-12)
            residual_squares = np.sum(sums.alice_squares / error_variance, axis=1) - gain * cross
            variance = (residual_squares / (rows - _FITTED_PARAMETERS)).clip(1e-12)
            deviance = rows * np.log(variance) + np.sum(sums.count * np.log(error_variance), axis=1)
            best_shares = deviance.argmin(axis=0)
            best = best_shares, np.arange(self.model.modes)
            if deviance[best].sum() < least_deviance:
                least_deviance = deviance[best].sum()
                self._floor, self._noise_share = floor, _NOISE_SHARES[best_shares]
                self._gain, self._variance = gain[best], variance[best] * (1 + _FEW_ROWS_MARGIN / rows)


def _correlation_and_error(
    response: Floats, noise_share: Floats, floor: Floats | float
) -> tuple[Floats, Floats]:
    """ρ(f), and the variance of Alice's coefficient given one's own, but for the fitted factor."""
    correlation = (1 - noise_share * response).clip(0)
    return correlation, 1 - correlation**2 + floor * np.minimum(noise_share, 1) + 1e-9


def _leakage(rows: Mask) -> float:
    """Added to the floor: each end of a run of selected `rows` spreads about one row's noise over all frequencies."""
    ends = np.count_nonzero(np.diff(rows, prepend=False, append=False))
    return int(ends) / int(rows.sum())
