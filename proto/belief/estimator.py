"""What Bob (or Eve) believes of Alice's values, given his own. Nothing here is ever sent, or bears on secrecy."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy.ndimage import uniform_filter1d
from scipy.special import ndtr

from proto.arrays import Floats, Mask, Soundings
from proto.features.model import Features, Model, features_of
from proto.features.normalization import (
    TINY,
    Normalization,
    Stretch,
    as_real,
    equalized,
    equalizer,
    turns_between,
)
from proto.features.scales import fit_log_variance, variances
from proto.reconcile.belief import MAX_TAIL, TAIL_SHARES, TAIL_WIDTHS, Belief
from proto.regression import FORCED, Design, select

_NEIGHBOURS = (
    1,
    -1,
    2,
    -2,
    3,
    -3,
    4,
    -4,
)  # rows: the channel has memory, and the sides sound it at different times
_PUBLISHED_ROWS = 150  # the published statistics weigh as much as this many measured rows
_FEWEST_ROWS = 30  # fewer cannot improve on them
_FEWEST_VALUES = 150  # for the noise's law
_REMEMBERED_VALUES = 12_000
_SETTLED, _MOST_UNLEARNT = 0.03, 7
_DRIFT_MARGIN = 1.25  # the phase error has a longer tail than a Gaussian; this saves a round trip for 0.4 bit
_MOST_TURN = 1.0  # radians; beyond it an error is no longer small
_CUBIC = 1.0
_PRIOR_ROWS = 40  # in which the signs are taken to have told nothing
_SLOPE_ROWS = (
    20_000  # raises the χ² needed to believe a slope of the slow level, to 100 for a short calibration
)
_FLOOR_VARIANCE = 6.0  # of the logarithm of `tap_floor` under steady noise, times the tones
_CLEAR_NATS = 15.0  # that a law for bursts must gain before it is believed
_TAILS = np.array([0, 0.01, 0.02, 0.04, 0.07, 0.1, 0.15, 0.22, MAX_TAIL])[:, None, None]
_SHAPED_VALUES = 4000
_SPREADS = np.geomspace(0.1, 3, 25)[:, None]


@dataclass(frozen=True, repr=False)
class TrainingBatch:
    """Rows whose values on Alice's side are known, up to a `variance`. All arrays have rows first."""

    carried: Floats  # the slow level, which is taken to be the same on both sides
    shared: Floats
    own: Floats
    signs: Floats  # (rows, modes, signs) of how noisy each value is
    share: Floats  # of the usual noise that each row has, for its length
    drift: Floats
    bend: Floats
    stray: Floats  # the variance of the error of phase or timing that the decoder does not solve for
    alice: Floats
    variance: Floats
    low: Floats  # the edges of the cell that Alice's value lay in, less `alice`
    high: Floats


class Estimator:
    """Regresses Alice's values on one's own: first on the calibration, then on every reconciled block."""

    def __init__(
        self,
        model: Model,
        stretches: Sequence[Stretch],
        extract: Callable[[Model, Soundings], Features] = features_of,
    ) -> None:
        self.model = model
        alice, own = (np.concatenate(side) for side in zip(*stretches, strict=True))
        self.gains = equalizer(model.normalization, alice, own)
        self._noise = (
            _mismatch(model.normalization, alice, own * self.gains)
            if model.normalization.removes_phase
            else 0.0
        )
        self._batches: list[TrainingBatch] = []
        self._prior = 0 if model.samples else _PUBLISHED_ROWS
        self._tail, self._unlearnt = 0.0, 0
        self._coefficients = np.zeros((model.modes, model.modes + len(_NEIGHBOURS) + 5))
        self._coefficients[:, 1 : model.modes + 1] = np.diag(model.correlation)
        self.variance: Floats = 1 - model.correlation**2
        self._law: Floats | None = None
        half = model.lattice / 2 + np.sqrt(1 - model.correlation**2) / 10
        pairs = []
        for theirs, ours in stretches:
            if len(values := extract(model, theirs).values):
                features = extract(model, equalized(model.normalization, ours, self.gains))
                pairs.append((self._batch(features, np.ones(len(values), dtype=bool)), values))
        for _ in range(
            1 + model.normalization.removes_phase
        ):  # the errors of phase show better once the rest is fitted
            self._batches = []
            for batch, values in pairs:
                self._remember(batch, values, 0 * values, values - half, values + half)
            self._refit()

    def believe(self, own: Features, rows: Mask) -> Belief:
        """The belief about these `rows`, in all of Alice's modes and the model's units."""
        return self._belief(self._batch(own, rows))

    def _belief(self, batch: TrainingBatch) -> Belief:
        mean = self._mean(batch)
        sigma = np.sqrt(self._level(batch) * self.variance + batch.stray)
        if not self.model.normalization.removes_phase:
            return Belief(mean, sigma, tail=self._tail)
        # The third power of the error, at its usual size, is left to the noise.
        sigma = np.hypot(
            sigma,
            batch.bend
            * np.linalg.norm(batch.bend, axis=1, keepdims=True)
            / (np.linalg.norm(batch.drift, axis=1, keepdims=True) + TINY)
            * _CUBIC,
        )
        return Belief(mean, sigma, batch.drift, self._tail, batch.bend)

    def learn(self, own: Features, rows: Mask, low: Floats, high: Floats) -> None:
        """Take in a reconciled block: Alice's values lay from `low` to `high` (infinite where unused)."""
        batch = self._batch(own, rows)
        belief = self._belief(batch)
        mean, sigma, known = belief.mean, belief.sigma, np.isfinite(high - low)
        middle = (np.where(known, low, mean) + np.where(known, high, mean)) / 2
        if belief.drift is None and self._settled(((middle - mean) / sigma)[known]):
            return
        mean = mean + self._aligned(batch, middle - mean, known)
        shift, variance = truncated((low - mean) / sigma, (high - mean) / sigma)
        self._remember(batch, mean + sigma * shift, variance * sigma**2, low, high)
        self._refit()

    def _settled(self, errors: Floats) -> bool:
        """Whether a belief that was learnt from enough rows still fits, so that a few blocks need not refit it."""
        fits = len(errors) > 0 and abs(np.mean(errors**2) - 1) < _SETTLED
        learnt = sum(batch.alice.size for batch in self._batches) >= _REMEMBERED_VALUES
        self._unlearnt = self._unlearnt + 1 if fits and learnt and self._unlearnt < _MOST_UNLEARNT else 0
        return self._unlearnt > 0

    def _errors(self, own: Features) -> tuple[Floats, Floats, Floats]:
        """How each row errs as a whole, for an error of phase and timing: each array is (rows, modes).

        The decoder solves for the larger error, δ, which moves the values by δ·drift + δ²·bend. The variance that the
        smaller one adds comes third.
        """
        if own.turns is None or own.soundings is None:
            return 0 * own.values, 0 * own.values, 0 * own.values
        model, rows, turns = (
            self.model,
            own.soundings[:, None],
            own.turns * self._noise * np.sqrt(self._loudness(own))[:, :, None],
        )
        basis = model.basis if model.filters is None else model.basis @ model.filters[0]
        weighted = as_real(1j * turns * rows) @ basis / np.sqrt(1 - model.correlation**2)
        mixes = np.linalg.eigh(weighted @ weighted.transpose(0, 2, 1))[1][:, :, ::-1]
        turns = (mixes.transpose(0, 2, 1) @ turns).clip(-_MOST_TURN, _MOST_TURN)
        turns[:, 0] *= _DRIFT_MARGIN
        drifts = (as_real(1j * turns * rows) @ basis).clip(-100, 100)
        bend = (as_real(-(turns[:, 0] ** 2) / 2 * rows[:, 0]) @ basis).clip(-100, 100)
        stray = np.sum(drifts[:, 1:] ** 2, axis=1)
        if model.normalization.fixes_complex_power:  # noise in the power scales the whole row
            stray += (
                (as_real(rows[:, 0]) @ basis) ** 2
                * self._noise**2
                / len(model.normalization.tones)
                / own.lengths[:, None]
            )
        if (
            own.alignment_variance is not None
        ):  # what the turns do not explain of a large move is spread over the strong modes
            excess = (own.alignment_variance - 4 * np.median(own.alignment_variance)).clip(0)
            stray += (
                excess[:, None] * model.normalization.size / np.sum(1 / (np.sum(basis**2, axis=0) + TINY))
            )
        return drifts[:, 0], bend, stray

    def _loudness(self, own: Features) -> Floats:
        """Each row's noise against the usual, shape (rows, 1), where a form that removes the gain makes it vary."""
        if own.noise is None or not self.model.normalization.fixes_complex_power:
            return np.ones((len(own.values), 1))
        logs = np.log(own.noise + TINY)
        chance = _FLOOR_VARIANCE / len(self.model.normalization.tones) * np.mean(1 / own.lengths)
        return np.asarray(np.exp((logs - np.median(logs)) * max(0, 1 - chance / (logs.var() + TINY))))[
            :, None
        ]

    def _aligned(self, batch: TrainingBatch, residual: Floats, known: Mask | bool = True) -> Floats:
        """The move of each row, for the error of phase and timing that best explains its `residual`."""
        if not self.model.normalization.removes_phase:
            return 0 * residual
        error, weights = (
            np.zeros((len(residual), 1)),
            known / (self._level(batch) * self.variance + batch.stray),
        )
        for _ in range(3):  # Gauss and Newton
            slope, left = (
                batch.drift + 2 * error * batch.bend,
                residual - error * batch.drift - error**2 * batch.bend,
            )
            pull = np.sum(weights * slope * left, axis=1, keepdims=True) - error
            error = (error + pull / (1 + np.sum(weights * slope**2, axis=1, keepdims=True))).clip(-4, 4)
        return np.asarray(error * batch.drift + error**2 * batch.bend)

    def _mean(self, batch: TrainingBatch) -> Floats:
        return batch.carried + Design(batch.shared, batch.own).predict(self._coefficients)

    def _level(self, batch: TrainingBatch) -> Floats:
        """Each value's noise against the usual, or each row's if there is no law."""
        if self._law is None:
            return batch.share
        return batch.share * variances(batch.signs.clip(*self._seen_signs), self._law)

    def _batch(self, own: Features, rows: Mask) -> TrainingBatch:
        """The regressors for the mean and for the noise, with Alice's values still to be filled in."""
        values, count = own.values, len(own.values)
        near = [values[(np.arange(count) - lag).clip(0, count - 1)] for lag in _NEIGHBOURS]
        before, after = (np.mean((values - other) ** 2, axis=1) for other in near[:2])
        slow = uniform_filter1d(values, 17, axis=0)
        swing = np.mean((values - slow) ** 2, axis=1)
        lively = [uniform_filter1d(before + after, size).clip(0) / 2 for size in (3, 9, 33)]
        floor = float(self.model.lattice.max() ** 2 + np.mean(1 - self.model.correlation**2))
        logs = [np.log(floor + each) for each in (before, after, swing, *lively)]
        # Against its own median, since the modes were fitted to the calibration's noise.
        for measure in (own.noise, own.alignment_variance):
            level = np.zeros(count) if measure is None else np.log(measure + TINY)
            logs.append(level - np.median(level))
        share = (self.model.stride / own.lengths).clip(0.2)[:, None] * self._loudness(own)
        fade = np.tanh(
            (values - slow)[:, 0] / np.sqrt(floor + lively[1])
        )  # receivers disagree most in a fade
        of_row = np.column_stack([np.ones(count), *logs, np.log(share), fade, np.tanh(slow[:, 0] / 4)])
        of_value = [
            np.log(0.3 + values**2),
            np.log(floor + uniform_filter1d((values - slow) ** 2, 3, axis=0).clip(0)),
        ]
        signs = np.empty((*values.shape, of_row.shape[1] + 2), dtype=np.float32)
        signs[:, :, :-2], signs[:, :, -2], signs[:, :, -1] = of_row[:, None], *of_value
        # Where little changes, a sounding is mostly noise and its neighbours tell more.
        quiet = [floor / (floor + each)[:, None] for each in (lively[0], lively[2])]
        # A calibration sees only a little of a slow level's range, and a slope fitted to that would mislead beyond it.
        carried = slow * (self.model.fresh < 1)
        terms = [*(each - carried for each in near), *((values - slow) * each for each in quiet)]
        terms += [(near[0] + near[1] - 2 * values) * quiet[0], slow]
        shared = np.column_stack([np.ones(count), values - carried])
        arrays = carried, shared, np.stack(terms).transpose(1, 2, 0), signs, share, *self._errors(own)
        return TrainingBatch(*(array if rows.all() else array[rows] for array in (*arrays, *[values] * 4)))

    def _remember(
        self, batch: TrainingBatch, alice: Floats, variance: Floats, low: Floats, high: Floats
    ) -> None:
        batch = replace(batch, low=low - alice, high=high - alice)
        alice = alice - self._aligned(batch, alice - self._mean(batch))
        self._batches.append(replace(batch, alice=alice, variance=variance))
        enough = max(300, _REMEMBERED_VALUES // self.model.modes)
        while sum(len(each.alice) for each in self._batches[1:]) >= enough:
            del self._batches[0]

    def _refit(self) -> None:
        if not self._batches:
            return
        seen = TrainingBatch(
            *map(np.concatenate, zip(*(vars(each).values() for each in self._batches), strict=True))
        )
        for _ in range(2):
            self._fit_mean(seen)
            self._fit_noise(seen)
            if self._law is None:
                break

    def _fit_mean(self, seen: TrainingBatch) -> None:
        modes, design, level = self.model.modes, Design(seen.shared, seen.own), self._level(seen)
        level = np.mean(level + seen.stray / self.variance, axis=1, keepdims=True)
        # Rows that went badly wrong (a collision, a gain step) count less, so a few cannot bend the fit.
        misses = np.mean((seen.alice - self._mean(seen)) ** 2 / (level * self.variance), axis=1)
        limit = max(np.median(misses), 0.1 * misses.mean()) * (2.5 + 8 / modes) + 1e-12
        root = np.sqrt(limit / np.maximum(misses, limit)[:, None] / level)
        moments = Design(design.shared * root, design.own * root[:, :, None]).moments(
            (seen.alice - seen.carried) * root
        )
        moments[:, -1, -1] += (seen.variance * root**2).sum(axis=0)
        # The published figures are Bob's. Eve, or a Bob whose channel has worsened, finds that they do not fit.
        every, prior = np.arange(modes), self._prior if np.median(misses) < 2 else 0
        self._prior, rows = prior, len(seen.alice)
        moments[every, every + 1, every + 1] += prior
        moments[every, every + 1, -1] += prior * self.model.correlation
        moments[every, -1, every + 1] += prior * self.model.correlation
        moments[:, -1, -1] += prior
        thresholds = np.full(self._coefficients.shape, 2 * np.log(modes) + 6)
        thresholds[:, 0] = thresholds[:, modes + 1 :] = 8
        thresholds[:, -1] = 8 + _SLOPE_ROWS / rows
        if prior and rows < _FEWEST_ROWS:
            thresholds[:] = np.inf
        thresholds[every, every + 1] = FORCED
        self._coefficients, self.variance = select(moments, rows + prior, thresholds)
        # A little wide when learnt from few rows: too sure a belief costs round trips.
        self.variance = np.maximum(self.variance * (1 + 4 / (rows + prior)), 1e-9)

    def _fit_noise(self, seen: TrainingBatch) -> None:
        """How the noise follows the signs, and how heavy its tail is; both only on clear evidence."""
        errors = seen.alice - self._mean(seen)
        usual = seen.share * self.variance + seen.stray
        squares = (errors**2 + seen.variance) / usual
        self._law, self._tail = None, 0.0
        if squares.size < _FEWEST_VALUES:
            return
        squares = squares + TINY  # the sides may agree exactly
        law = fit_log_variance(
            squares.ravel(), seen.signs.reshape(squares.size, -1), _PRIOR_ROWS / len(squares)
        )
        self._seen_signs = (
            seen.signs.min(axis=(0, 1)),
            seen.signs.max(axis=(0, 1)),
        )  # the law is not trusted beyond them
        level = variances(seen.signs, law)
        bursty = np.mean(np.log(level * (ratio := np.mean(squares / level)) / squares.mean())) / 2
        tailed = np.mean((squares / level / ratio) ** 2) / 3 - 1
        if -bursty < _CLEAR_NATS / squares.size + 0.01 and tailed < 0.2 + 10 / np.sqrt(squares.size):
            return
        # The shape is fitted to the cells themselves, which for whole decibels are as wide as the noise.
        every, sigma = slice(None, None, squares.size // _SHAPED_VALUES | 1), np.sqrt(level * usual)
        nats = _tail_nats(*(((errors + edge) / sigma).ravel()[every] for edge in (seen.low, seen.high)))
        tail, spread = np.unravel_index(nats.argmin(), nats.shape)
        law[0] += np.log(_SPREADS[spread, 0])
        self._law, self._tail = law, float(_TAILS[tail, 0, 0])

    @property
    def usual_variance(self) -> Floats:
        """Of Alice's values given one's own, in a typical row of those learnt from."""
        levels = np.concatenate([np.ones(0), *(self._level(batch).ravel() for batch in self._batches)])
        return self.variance * (np.exp(np.log(levels).mean()) if len(levels) else 1) * (1 + 4 * self._tail)


def _tail_nats(low: Floats, high: Floats) -> Floats:
    """The mean code length of standardized cells, for each tail and each variance: shape (tails, spreads)."""
    low, high = np.where(low > 0, (-high, -low), (low, high)).astype(np.float32)
    sigmas = (np.sqrt(_SPREADS, dtype=np.float32) * np.float32(width) for width in (1, *TAIL_WIDTHS))
    narrow, *wider = (ndtr(high / sigma) - ndtr(low / sigma) for sigma in sigmas)
    wide = sum(share * each for share, each in zip(TAIL_SHARES, wider, strict=True))
    tails = _TAILS.astype(np.float32)
    return np.asarray(-np.log((1 - tails) * narrow + tails * wide + 1e-6).mean(axis=2), dtype=float)


def _mismatch(normalization: Normalization, alice: Soundings, own: Soundings) -> float:
    """The deviation of the two sides' difference in each real part, but for errors of phase and timing."""
    alice, own = (normalization.except_phase(side) for side in (alice, own))
    apart = alice - own * np.exp(1j * turns_between(normalization, alice, own))
    return float(np.sqrt(np.median(np.mean(np.abs(apart) ** 2, axis=1)) / 2))


def truncated(low: Floats, high: Floats) -> tuple[Floats, Floats]:
    """Mean and variance of N(0, 1) between two limits; for a cell far out in a tail, its nearer edge."""
    side = np.where(low > 0, -1.0, 1.0)
    low, high = np.minimum(side * low, side * high), np.maximum(side * low, side * high)
    near, far = high.clip(-30, 30), low.clip(-30, 30)
    mass = ndtr(near) - ndtr(far)
    sound = mass > 1e-100
    at_near, at_far = (
        np.exp(-(edge**2) / 2) / np.sqrt(2 * np.pi) / np.where(sound, mass, 1) for edge in (near, far)
    )
    mean = np.where(sound, at_far - at_near, high.clip(max=0))
    variance = np.where(sound, 1 + far * at_far - near * at_near - mean**2, 0)
    return side * mean, variance.clip(0, 1)
