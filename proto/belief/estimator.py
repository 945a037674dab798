"""Heteroscedastic linear regression of Alice's values x on one's own, fitted by expectation–maximization:

    x = baseline + regressors·coefficients + δ·drift + δ²·bend + noise
    Var(noise) = the mode's variance × the row's noise factor × exp(regressors·variance coefficients)
                 + residual phase variance

δ is the row's error of phase and timing (`phase_errors`). The noise may have a heavy tail. After reconciliation x is
known only to its cell, so the E-step replaces it by its mean and variance in that cell. The M-step is robust weighted
least squares with forward selection, and then a fit of the noise.
"""

import itertools
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from proto.arrays import Floats, Mask, Soundings
from proto.belief.censored import fit_tail, truncated_moments
from proto.belief.phase_errors import difference_sigma, likeliest_move, third_order_term
from proto.belief.regressors import PER_MODE_REGRESSORS, Regressors, regressors_of
from proto.features.marks import without_pauses
from proto.features.model import Features, Model, features_of
from proto.features.normalization import TINY, Stretch, equalized, equalizer
from proto.features.scales import fit_log_variance, variances
from proto.reconcile.belief import Belief
from proto.regression import FORCED, Design, select

# The training set.
_TRAINING_VALUES, _MIN_TRAINING_ROWS = 12_000, 300  # older batches are dropped once the newer ones have both
_CALIBRATION_CELL = (
    0.1  # of the noise's standard deviation: the half width given to a value that is known exactly
)
_SETTLED_TOLERANCE = (
    0.03  # of the mean squared standardized error about 1, within which a refit may be skipped
)
_MAX_SKIPPED_BLOCKS = 7  # in succession

# The mean. A threshold is the χ² that a regressor must gain to be selected.
_PUBLISHED_ROWS = 150  # a standard channel's published correlations weigh as much as so many measured rows
_MIN_ROWS_OVER_PUBLISHED = 30  # fewer cannot improve on them
_PUBLISHED_MISFIT = 2  # the median squared standardized error at which they are abandoned
_THRESHOLD = 8  # passed once in 200 by chance
_OTHER_MODE_THRESHOLD = 6  # plus 2·ln(modes), which allows for their number
_TREND_THRESHOLD_ROWS = (
    20_000  # over the rows, added for the trend's slope: about 100 for a short calibration
)
_FEW_ROWS_MARGIN = 4  # over the rows, widens the variance: too confident a belief costs round trips

# The noise.
_MIN_NOISE_VALUES = 150  # for anything but a constant Gaussian
_VARIANCE_PRIOR_ROWS = 40  # the weight of a prior that the variance's regressors predict nothing
_MIN_GAIN_NATS, _MIN_GAIN_NATS_PER_VALUE = 15.0, 0.01  # a varying variance must save their sum
# A tail is heavy if the fourth moment passes a Gaussian's by this share, and by six standard errors of 1.6/√count more.
_MIN_KURTOSIS_EXCESS = 0.2
_MAX_SHIFTS = 8  # of the calibration's rows
_TAIL_SAMPLES = 4000  # values that the tail is fitted to
_TAIL_VARIANCE = 4  # a tail of probability p costs about as much as 1 + 4p times the variance


@dataclass(frozen=True, repr=False)
class TrainingBatch:
    """Rows in which Alice's values are known to their cells. The arrays are (rows, modes)."""

    regressors: Regressors
    alice: Floats  # the mean of her value in its cell, less the move that the row's phase error explains
    alice_variance: Floats  # of her value in its cell
    low: Floats  # the cell's edges, relative to that mean
    high: Floats


class Estimator:
    """The belief for one part. It is fitted first to the calibration, and then to the latest reconciled blocks.

    Attributes:
        gains: The equalizer (tones,) that matches this radio's response to Alice's. The `Features` that are passed in
            must come from soundings that were `equalized` with it.
        variance: Of each mode's noise, before the factors for its row, shape (modes,).
    """

    def __init__(
        self,
        model: Model,
        stretches: Sequence[Stretch],
        extract: Callable[[Model, Soundings], Features] = features_of,
    ) -> None:
        """`stretches` are the calibration, as (Alice's soundings, one's own). `extract` makes soundings into rows."""
        self.model, stretches = model, without_pauses(stretches, model.normalization.tones)
        alice, own = (np.concatenate(side) for side in zip(*stretches, strict=True))
        self.gains = equalizer(model.normalization, alice, own)
        self._difference_sigma = 0.0
        if model.normalization.removes_phase:
            self._difference_sigma = difference_sigma(model.normalization, alice, own * self.gains)
        self._batches: list[TrainingBatch] = []
        self._skipped_blocks = 0
        self._prior_rows = 0 if model.samples else _PUBLISHED_ROWS
        # To begin with, x = trend + ρ·(own − trend) + noise of variance 1 − ρ². Without memory the trend is 0.
        # The columns are `Regressors.shared`, then `per_mode`.
        self._coefficients = np.zeros((model.modes, 1 + model.modes + PER_MODE_REGRESSORS))
        self._coefficients[:, 1 : model.modes + 1] = np.diag(model.correlation)
        self.variance: Floats = 1 - model.correlation**2
        self._variance_coefficients: Floats | None = None  # None while the noise is Gaussian and constant
        self._tail = 0.0
        self._calibrate(stretches, extract)

    def believe(self, own: Features, rows: Mask) -> Belief:
        """The belief about Alice's values in the selected `rows`, in all modes and in the model's units."""
        return self._belief(self._regressors(own, rows))

    def learn(self, own: Features, rows: Mask, low: Floats, high: Floats) -> None:
        """Refit with a reconciled block, in whose `rows` Alice's values lay from `low` to `high` (±∞ if not keyed)."""
        regressors = self._regressors(own, rows)
        belief = self._belief(regressors)
        mean, sigma = belief.mean, belief.sigma
        known = np.isfinite(high - low)  # keyed, and not in one of the two outer cells, which have no middle
        cell_middles = (np.where(known, low, mean) + np.where(known, high, mean)) / 2
        residuals = cell_middles - mean
        if belief.drift is None and self._skips_refit((residuals / sigma)[known]):
            return
        mean = mean + self._phase_move(regressors, residuals, known)
        shift, variance = truncated_moments((low - mean) / sigma, (high - mean) / sigma)
        self._add_batch(regressors, mean + sigma * shift, variance * sigma**2, low, high)
        self._refit()

    def limit_training(self, values: int) -> None:
        """Keep only the latest rows, with at most this many values, for later refits. The current fit stays."""
        if sum(batch.alice.size for batch in self._batches) > values:
            self._batches = [_joined(self._batches, last_rows=max(1, values // self.model.modes))]

    @property
    def usual_variance(self) -> Floats:
        """Of Alice's values given one's own, shape (modes,), at the training rows' geometric mean noise."""
        typical_factor = 1.0
        if self._batches:
            factors = np.concatenate(
                [self._noise_factors(batch.regressors).ravel() for batch in self._batches]
            )
            typical_factor = np.exp(np.log(factors).mean())
        return self.variance * typical_factor * (1 + _TAIL_VARIANCE * self._tail)

    def _regressors(self, own: Features, rows: Mask) -> Regressors:
        return regressors_of(self.model, own, rows, self._difference_sigma)

    def _belief(self, regressors: Regressors) -> Belief:
        mean, sigma = self._mean(regressors), np.sqrt(self._noise_variance(regressors))
        if not self.model.normalization.removes_phase:
            return Belief(mean, sigma, tail=self._tail)
        sigma = np.hypot(sigma, third_order_term(regressors.drift, regressors.bend))
        return Belief(mean, sigma, regressors.drift, self._tail, regressors.bend)

    def _mean(self, regressors: Regressors) -> Floats:
        return regressors.baseline + Design(regressors.shared, regressors.per_mode).predict(
            self._coefficients
        )

    def _noise_factors(self, regressors: Regressors) -> Floats:
        """What multiplies `variance`: shape (rows, modes), or (rows, 1) without variance coefficients."""
        if self._variance_coefficients is None:
            return regressors.noise_factor
        within_range = regressors.of_variance.clip(*self._trained_range)  # the fit is not extrapolated
        return regressors.noise_factor * variances(within_range, self._variance_coefficients)

    def _noise_variance(self, regressors: Regressors) -> Floats:
        return self._noise_factors(regressors) * self.variance + regressors.residual_phase_variance

    def _phase_move(self, regressors: Regressors, residuals: Floats, known: Mask | bool = True) -> Floats:
        """The part of the `residuals` (rows, modes) that each row's error of phase and timing explains."""
        if not self.model.normalization.removes_phase:
            return np.zeros_like(residuals)
        return likeliest_move(
            residuals, regressors.drift, regressors.bend, self._noise_variance(regressors), known
        )

    def _calibrate(
        self, stretches: Sequence[Stretch], extract: Callable[[Model, Soundings], Features]
    ) -> None:
        """Fit to the published soundings, in which Alice's values are known exactly, or to their lattice step."""
        model = self.model
        half_cell = model.lattice / 2 + _CALIBRATION_CELL * np.sqrt(1 - model.correlation**2)
        examples = []
        # Where a row leaves soundings out, rows that end earlier have other noise, and so are further examples.
        shifts = model.max_averaged * np.arange(np.clip(model.stride // model.max_averaged, 1, _MAX_SHIFTS))
        for (alice, own), shift in itertools.product(stretches, shifts):
            end = max(0, len(alice) - shift)
            values = extract(model, alice[:end]).values
            if len(values):
                features = extract(model, equalized(model.normalization, own[:end], self.gains))
                examples.append((self._regressors(features, np.ones(len(values), dtype=bool)), values))
        # The phase errors are estimated better once the rest has been fitted.
        passes = 2 if model.normalization.removes_phase else 1
        for _ in range(passes):
            self._batches = []
            for regressors, values in examples:
                self._add_batch(
                    regressors, values, np.zeros_like(values), values - half_cell, values + half_cell
                )
            self._refit()

    def _skips_refit(self, standardized_errors: Floats) -> bool:
        """Whether a well-trained belief still fits, so that the refit can be skipped. It counts the skips."""
        fits = len(standardized_errors) > 0 and abs(np.mean(standardized_errors**2) - 1) < _SETTLED_TOLERANCE
        trained = sum(batch.alice.size for batch in self._batches) >= _TRAINING_VALUES
        if fits and trained and self._skipped_blocks < _MAX_SKIPPED_BLOCKS:
            self._skipped_blocks += 1
            return True
        self._skipped_blocks = 0
        return False

    def _add_batch(
        self, regressors: Regressors, alice: Floats, alice_variance: Floats, low: Floats, high: Floats
    ) -> None:
        """Add rows to the training set with their phase errors taken out, and drop the batches that are not needed."""
        aligned = alice - self._phase_move(regressors, alice - self._mean(regressors))
        self._batches.append(TrainingBatch(regressors, aligned, alice_variance, low - alice, high - alice))
        enough_rows = max(_MIN_TRAINING_ROWS, _TRAINING_VALUES // self.model.modes)
        while sum(len(batch.alice) for batch in self._batches[1:]) >= enough_rows:
            del self._batches[0]

    def _refit(self) -> None:
        if not self._batches:
            return
        training = _joined(self._batches)
        self._fit_mean(training)
        self._fit_noise(training)
        if self._variance_coefficients is not None:  # the rows' weights have changed
            self._fit_mean(training)
            self._fit_noise(training)

    def _fit_mean(self, training: TrainingBatch) -> None:
        """Fit the coefficients and `variance`, by least squares with each row weighted by its noise and its misfit."""
        regressors, (rows, modes) = training.regressors, training.alice.shape
        factors = self._noise_factors(regressors) + regressors.residual_phase_variance / self.variance
        row_noise = np.mean(factors, axis=1, keepdims=True)
        misfits = np.mean(
            (training.alice - self._mean(regressors)) ** 2 / (row_noise * self.variance), axis=1
        )
        # A row beyond the limit (a collision, a gain step) is weighted down to it. With few modes a row's misfit
        # varies more by chance, so the limit is higher. The mean stands in where most rows agree exactly.
        typical_misfit = max(np.median(misfits), 0.1 * misfits.mean())
        limit = typical_misfit * (2.5 + 8 / modes) + 1e-12
        weights = np.sqrt(limit / np.maximum(misfits, limit)[:, None] / row_noise)

        # Each mode's Gram matrix of its regressors and, last, its target: shape (modes, columns + 1, columns + 1).
        design = Design(regressors.shared * weights, regressors.per_mode * weights[:, :, None])
        gram = design.moments((training.alice - regressors.baseline) * weights)
        gram[:, -1, -1] += (training.alice_variance * weights**2).sum(axis=0)

        # The published correlations are Bob's. Eve, or a Bob whose channel has worsened, finds that they do not fit.
        if not np.median(misfits) < _PUBLISHED_MISFIT:
            self._prior_rows = 0
        # Add so many imaginary rows, in which both sides have unit variance and that correlation.
        prior_rows, mode = self._prior_rows, np.arange(modes)
        own_value = 1 + mode  # the column of one's own value in the same mode
        gram[mode, own_value, own_value] += prior_rows
        gram[mode, own_value, -1] += prior_rows * self.model.correlation
        gram[mode, -1, own_value] += prior_rows * self.model.correlation
        gram[:, -1, -1] += prior_rows

        self._coefficients, variance = select(gram, rows + prior_rows, self._selection_thresholds(rows))
        self.variance = np.maximum(variance * (1 + _FEW_ROWS_MARGIN / (rows + prior_rows)), 1e-9)

    def _selection_thresholds(self, rows: int) -> Floats:
        """The χ² that each coefficient must gain. One's own value in the same mode is always taken."""
        modes = self.model.modes
        thresholds = np.full(self._coefficients.shape, float(_THRESHOLD))
        thresholds[:, 1 : modes + 1] = 2 * np.log(modes) + _OTHER_MODE_THRESHOLD
        thresholds[:, -1] += _TREND_THRESHOLD_ROWS / rows
        if self._prior_rows and rows < _MIN_ROWS_OVER_PUBLISHED:
            thresholds[:] = np.inf
        thresholds[np.arange(modes), 1 + np.arange(modes)] = FORCED
        return thresholds

    def _fit_noise(self, training: TrainingBatch) -> None:
        """Fit the variance coefficients and the tail, if the noise is clearly not a constant Gaussian."""
        regressors = training.regressors
        residuals = training.alice - self._mean(regressors)
        base_variance = regressors.noise_factor * self.variance + regressors.residual_phase_variance
        squares = (
            residuals**2 + training.alice_variance
        ) / base_variance + TINY  # the sides may agree exactly
        count = squares.size
        self._variance_coefficients, self._tail = None, 0.0
        if count < _MIN_NOISE_VALUES:
            return
        of_variance = regressors.of_variance
        coefficients = fit_log_variance(
            squares.ravel(), of_variance.reshape(count, -1), _VARIANCE_PRIOR_ROWS / len(squares)
        )
        self._trained_range = of_variance.min(axis=(0, 1)), of_variance.max(axis=(0, 1))
        factors = variances(of_variance, coefficients)
        scale = np.mean(squares / factors)
        gain_nats_per_value = -np.mean(np.log(factors * scale / squares.mean())) / 2
        kurtosis_excess = np.mean((squares / factors / scale) ** 2) / 3 - 1
        is_constant = gain_nats_per_value < _MIN_GAIN_NATS / count + _MIN_GAIN_NATS_PER_VALUE
        is_gaussian = kurtosis_excess < _MIN_KURTOSIS_EXCESS + 10 / np.sqrt(count)
        if is_constant and is_gaussian:
            return
        # The tail is fitted to the cells themselves, which for whole decibels are as wide as the noise.
        # As an approximation, the fit also scales the small part of the variance that the phase error leaves.
        sigma = np.sqrt(factors * base_variance)
        step = (count // _TAIL_SAMPLES) | 1  # odd, so that it does not keep to the same modes
        low, high = (((residuals + edge) / sigma).ravel()[::step] for edge in (training.low, training.high))
        self._tail, variance_factor = fit_tail(low, high)
        coefficients[0] += np.log(variance_factor)
        self._variance_coefficients = coefficients


def _joined(batches: Sequence[TrainingBatch], last_rows: int | None = None) -> TrainingBatch:
    """All their rows in one batch, or only the `last_rows`."""

    def join(holders: Sequence[object], name: str) -> Floats:
        rows = np.concatenate([getattr(holder, name) for holder in holders])
        return rows if last_rows is None else rows[-last_rows:].copy()  # a view would keep all rows alive

    regressors = [batch.regressors for batch in batches]
    return TrainingBatch(
        Regressors(**{name: join(regressors, name) for name in vars(regressors[0])}),
        *(join(batches, name) for name in ("alice", "alice_variance", "low", "high")),
    )
