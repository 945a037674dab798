"""Soft input for multistage decoding: each bit's likelihood ratio, given the belief and the planes below.

P(bit, planes below | δ) is the noise's probability summed over the cells whose labels end in those bits. A row's
phase error δ is marginalized over a grid, by the sum-product rule.
"""

import math
from dataclasses import dataclass, replace
from functools import cache, cached_property, lru_cache

import numpy as np
from numpy.typing import NDArray
from scipy.special import ndtr, ndtri

from proto.arrays import Bits, Floats, Ints, kernel
from proto.ldpc.generator import words
from proto.reconcile.belief import TAIL_SHARES, TAIL_WIDTHS, Belief
from proto.reconcile.quantizer import Quantizer

Singles = NDArray[np.float32]

_PHASE_GRID = np.linspace(-3.45, 3.45, 24)
_TABLE_REACH, _TABLE_STEPS = 20, 64  # the noise's distribution function: ±σ covered, and entries a σ
_MAX_CELLS = 48  # a plane that alternates more often than this within reach of the mean is uniform
# Weights of a uniform outlier component. It is never zero, so that no single value can rule out the true word.
_OUTLIER_RATES = (1e-5, 1e-3, 4e-3, 0.015, 0.06, 0.3)
_REFIT_MOVES = (((1, 0), (-1, 0), (3, 0), (-3, 0), (9, 0)), ((0, 1), (0, -1), (0, 3)))
_LARGEST = 1e6  # in units of Alice's spread; beyond it all beliefs are alike, and squares stay finite
_DRAW_STREAM = 16
_PHASE_YIELD = 0.6  # share of the dependence between a row's bits that iterating with the code recovers


@dataclass(frozen=True, repr=False, eq=False)
class Plane:
    """The next plane's likelihoods."""

    masses: Singles  # (rows, modes, 2, grid): P(the planes below, and this bit | δ)
    prior: Floats  # (grid,)
    present: NDArray[np.bool_]  # (modes,): which modes have this plane

    @property
    def has_phase(self) -> bool:
        return len(self.prior) > 1

    @property
    def ratios(self) -> Floats:
        """Each bit's P(0)/P(1) before any decoding."""
        return self._without_code[0]

    @property
    def weights(self) -> Floats:
        """P(δ, the planes below), shape (rows, grid)."""
        return self._without_code[1]

    @cached_property
    def _without_code(self) -> tuple[Floats, Floats]:
        return self.infer()

    def infer(self, extrinsic: Singles | None = None) -> tuple[Floats, Floats]:
        """Each bit's P(0)/P(1) given the others' `extrinsic` ratios; and the weights of δ, shape (rows, grid)."""
        rows, modes = self.masses.shape[:2]
        ones = np.full((rows, modes), 0.5)
        if extrinsic is not None:
            ones[:, self.present] = 1 / (1 + extrinsic.clip(1e-6, 1e6).reshape(rows, -1))
        ratios, weights = np.empty((rows, modes)), np.tile(self.prior, (rows, 1))
        _marginalize(self.masses, ones, ratios, weights, np.empty((modes, len(self.prior))))
        return ratios[:, self.present].ravel(), weights

    def spread_bits(self) -> float:
        """The standard deviation of a word's self-information."""
        ratios = self.ratios.clip(1e-12, 1e12).astype(np.float32)
        variance = (ratios / (1 + ratios) ** 2) @ np.log2(ratios) ** 2
        # A shared phase makes a row's values err together.
        return math.sqrt(variance * (2 if self.has_phase else 1))

    def entropy_bits(self) -> float:
        """The information a decoder will need, which learns each row's phase only as it goes."""
        ratios, weights = self._without_code
        marginal_bits = bit_entropies(ratios).reshape(len(weights), -1).sum(axis=1)
        if not self.has_phase:
            return float(marginal_bits.sum())
        masses = self.masses[:, self.present]
        conditional_bits = bit_entropies(masses[:, :, 0] / (masses[:, :, 1] + np.float32(1e-20))).sum(axis=1)
        gap = (marginal_bits - (conditional_bits * weights).sum(axis=1) / weights.sum(axis=1)).clip(0)
        shared = gap - 0.5 * np.log2(1 + 2 * math.log(2) * gap)  # exact for Gaussian observations of δ
        return float((marginal_bits - _PHASE_YIELD * shared).sum())


@dataclass(frozen=True, repr=False, eq=False)
class Posterior:
    """A belief, and the lowest `planes` planes of every symbol. Arrays are (rows, modes)."""

    quantizer: Quantizer
    mean: Floats
    sigma: Floats
    drift: Floats
    bend: Floats
    tail: float
    low: Ints
    likeliest: Ints  # the symbols of the means
    planes: int = 0
    outliers: float = _OUTLIER_RATES[0]

    @classmethod
    def start(cls, belief: Belief, quantizer: Quantizer) -> "Posterior":
        if belief.mean.shape[1] != len(quantizer.levels):
            raise ValueError("the belief and the quantizer differ in their number of modes")
        mean, sigma, drift, bend = (
            np.array(0 * belief.mean if a is None else a, dtype=np.float64, order="C").clip(
                -_LARGEST, _LARGEST
            )
            for a in (belief.mean, belief.sigma, belief.drift, belief.bend)
        )
        sigma = sigma.clip(1e-9)
        return cls(
            quantizer,
            mean,
            sigma,
            drift,
            bend,
            belief.tail,
            np.zeros(mean.shape, np.int64),
            quantizer.quantize(mean),
        )

    def given(self, bits: Bits) -> "Posterior":
        """With one more plane known."""
        low = self.low.copy()
        present = self.quantizer.depths > self.planes
        low[:, present] |= bits.reshape(len(low), -1).astype(np.int64) << self.planes
        return replace(self, low=low, planes=self.planes + 1)

    def with_sampled_planes(self, planes: int) -> "Posterior":
        """With `planes` planes known, drawn from the belief. This serves to predict the next plane's entropy."""
        if planes == self.planes:
            return self
        rows, modes = self.mean.shape
        uniform = ((words(_DRAW_STREAM, np.arange(2 * rows * modes + rows)) >> np.uint64(12)) + 0.5) / 2**52
        noise, wide = uniform[rows:].reshape(2, rows, modes)
        noise = ndtri(noise) * np.select(
            [wide < self.tail * TAIL_SHARES[1], wide < self.tail], TAIL_WIDTHS[::-1], 1
        )
        phase = ndtri(uniform[:rows, None])
        values = self.mean + phase * self.drift + phase**2 * self.bend + noise * self.sigma
        return replace(self, low=self.quantizer.quantize(values) & ((1 << planes) - 1), planes=planes)

    def is_uniform(self, plane: int) -> bool:
        """Whether the plane alternates so fast against the noise that nearly all of its bits are uniform."""
        levels, width = np.array(self.quantizer.levels), self.quantizer.width_percent / 100
        if self.quantizer.even or (levels < 16 << plane).any():
            return False
        mean, sigma = (array[:: max(1, len(array) // 32)] for array in (self.mean, self.sigma))
        step = width * math.sqrt(2 * math.pi) / levels * np.exp(np.minimum(0.5 * (mean / width) ** 2, 20))
        return bool(np.mean(step * (2 << plane) > 2 * sigma) < 0.01)

    def sample(self, values: int) -> "Posterior":
        """Evenly spaced rows that hold at least that many values, if there are so many."""
        rows = slice(None, None, max(1, self.mean.size // values))
        mean, sigma, drift, bend = (a[rows].copy() for a in (self.mean, self.sigma, self.drift, self.bend))
        return replace(
            self,
            mean=mean,
            sigma=sigma,
            drift=drift,
            bend=bend,
            low=self.low[rows].copy(),
            likeliest=self.likeliest[rows].copy(),
        )

    def next_plane(self) -> Plane:
        grid, sigma = np.zeros(1), self.sigma
        if self.drift.any():
            grid = _PHASE_GRID
            sigma = np.sqrt(sigma**2 + (self.drift * (grid[1] - grid[0])) ** 2 / 12)
        masses = np.zeros((*self.mean.shape, 2, len(grid)), dtype=np.float32)
        edges, starts = self.quantizer.edge_table()
        _cell_probabilities(
            self.mean, sigma, self.drift, self.bend, self.low, self.likeliest, self.planes, edges, starts, grid,
            _noise_table(self.tail), float(_TABLE_REACH) if self.tail else 4.5, self.outliers, masses,
        )  # fmt: skip
        prior = np.exp(-0.5 * grid**2)
        return Plane(masses, prior / prior.sum(), self.quantizer.depths > self.planes)

    def refit(self) -> "Posterior":
        """With the noise scale and outlier rate that best explain the known planes."""
        sample = self.sample(3_000 if self.drift.any() else 8_000)

        def moved(posterior: Posterior, at: tuple[int, int]) -> Posterior:
            return replace(posterior, sigma=posterior.sigma * 1.045 ** at[0], outliers=_OUTLIER_RATES[at[1]])

        @cache
        def log_likelihood(at: tuple[int, int]) -> float:
            trial = moved(sample, at)
            fit = np.log(trial.next_plane().weights.sum(axis=1)).sum()
            return float(fit) - sample.mean.size * math.log1p(trial.outliers)

        # Climbs a grid of both. Scale goes first: in a low plane outliers look the same, and cost more above.
        at, converged = (0, _OUTLIER_RATES.index(self.outliers)), False
        while not converged:
            converged = True
            for moves in _REFIT_MOVES:
                near = [(at[0] + a, at[1] + b) for a, b in moves]
                near = [(a, b) for a, b in near if abs(a) <= 32 and 0 <= b < len(_OUTLIER_RATES)]
                if log_likelihood(best := max(near, key=log_likelihood)) > log_likelihood(at) + 2:
                    at, converged = best, False
                    break
        return moved(self, at)

    def candidates(self, plane: Plane) -> tuple[Ints, Floats]:
        """The four likeliest symbols of each value, best first, and their probabilities; both (values, 4)."""
        mean, sigma = self.mean, self.sigma
        if plane.has_phase:
            weights = plane.weights / plane.weights.sum(axis=1, keepdims=True)
            phase = weights @ _PHASE_GRID
            variance = (weights @ _PHASE_GRID**2 - phase**2).clip(0) + 0.01
            mean = mean + phase[:, None] * self.drift + phase[:, None] ** 2 * self.bend
            sigma = np.sqrt(sigma**2 + variance[:, None] * self.drift**2)
        stride, levels = 1 << self.planes, np.array(self.quantizer.levels)
        low = np.minimum(self.low, levels - 1)
        last = (levels - 1 - low) >> self.planes
        likeliest = self.quantizer.quantize(mean) if plane.has_phase else self.likeliest
        first = (((likeliest - low) >> self.planes) - 1).clip(0, (last - 3).clip(0))
        steps = first + np.arange(4)[:, None, None]
        symbols = low + stride * np.minimum(steps, last)
        edges, starts = self.quantizer.edge_table()
        below, above = ((edges[symbols + starts[:-1] + k] - mean) / sigma for k in (0, 1))
        table = _noise_table(self.tail)
        mass = _look_up(table, above) - _look_up(table, below)
        # Far out the table is flat, and the nearer cell should still win.
        mass += 0.1 * self.outliers / stride / (4 + np.maximum(below, -above).clip(0))
        mass = np.where(steps <= last, mass, 0).reshape(4, -1).T
        order = (-mass).argsort(axis=1) * len(mass) + np.arange(len(mass))[:, None]
        mass = mass.T.ravel()[order]
        return symbols.ravel()[order], mass / (mass @ np.ones(4))[:, None]


def bit_entropies(ratios: Floats | Singles) -> Singles:
    """The entropy of bits with these P(0)/P(1)."""
    odds = ratios.clip(1e-12, 1e12).astype(np.float32)
    odds = np.minimum(odds, 1 / odds)
    return np.asarray(np.log2(1 + odds) - odds / (1 + odds) * np.log2(odds))


@lru_cache(maxsize=8)
def _noise_table(tail: float) -> Floats:
    at = np.arange(-_TABLE_REACH * _TABLE_STEPS, _TABLE_REACH * _TABLE_STEPS + 2) / _TABLE_STEPS
    wide = sum(share * ndtr(at / width) for share, width in zip(TAIL_SHARES, TAIL_WIDTHS, strict=True))
    return np.asarray((1 - tail) * ndtr(at) + tail * wide)


def _look_up(table: Floats, at: Floats) -> Floats:
    place = (at.clip(-_TABLE_REACH, _TABLE_REACH) + _TABLE_REACH) * _TABLE_STEPS
    index = place.astype(np.int64)
    return np.asarray(table.take(index) + (place - index) * np.diff(table).take(index))


@kernel()
def _cell_probabilities(
    mean: Floats,
    sigma: Floats,
    drift: Floats,
    bend: Floats,
    low: Ints,
    likeliest: Ints,
    plane: int,
    edges: Floats,
    starts: Ints,
    grid: Floats,
    table: Floats,
    reach: float,
    outliers: float,
    masses: Singles,
) -> None:
    """Adds to `masses` the probability of the cells that end in `low`, split by their next bit."""
    middle, top = _TABLE_REACH * _TABLE_STEPS, 2.0 * _TABLE_REACH * _TABLE_STEPS
    share = 0.5 / (1 << plane)
    for row in range(mean.shape[0]):
        for mode in range(mean.shape[1]):
            centre, origin = mean[row, mode], starts[mode] + low[row, mode]
            last = (starts[mode + 1] - 2 - origin) >> plane
            span = (
                reach * sigma[row, mode]
                + abs(drift[row, mode] * grid[0])
                + abs(bend[row, mode]) * grid[0] ** 2
            )
            # The last such cell that starts below the span, then the first that ends above it.
            first = min(max((likeliest[row, mode] - low[row, mode]) >> plane, 0), max(last, 0))
            while first > 0 and edges[origin + (first << plane)] >= centre - span:
                first -= 1
            end = first
            while (
                end < last
                and end - first <= _MAX_CELLS
                and edges[origin + (end << plane) + 1] < centre + span
            ):
                end += 1

            floor = share * outliers
            if end - first > _MAX_CELLS or last < 0:
                floor, end = floor + share, first - 1
            for point in range(len(grid)):
                masses[row, mode, 0, point] = floor
                masses[row, mode, 1, point] = floor if last > 0 else 0.0
            scale = _TABLE_STEPS / sigma[row, mode]
            slope, curve = drift[row, mode] * scale, bend[row, mode] * scale
            for step in range(first, end + 1):
                below = (edges[origin + (step << plane)] - centre) * scale + middle
                above = (edges[origin + (step << plane) + 1] - centre) * scale + middle
                for point in range(len(grid)):
                    moved = (slope + curve * grid[point]) * grid[point]
                    lower = min(max(below - moved, 0.0), top)
                    upper = min(max(above - moved, 0.0), top)
                    i, j = np.uint32(lower), np.uint32(upper)
                    mass = table[j] + (upper - j) * (table[j + 1] - table[j])
                    mass -= table[i] + (lower - i) * (table[i + 1] - table[i])
                    masses[row, mode, step & 1, point] += mass


@kernel(fastmath={"reassoc", "contract"})
def _marginalize(masses: Singles, ones: Floats, ratios: Floats, weights: Floats, factors: Floats) -> None:
    """Sum-product at each row's phase node. `weights` comes in as the prior; `factors` is working space."""
    rows, modes, _, points = masses.shape
    for row in range(rows):
        for mode in range(modes):
            one = 2 * ones[row, mode]
            for point in range(points):
                factor = masses[row, mode, 0, point] * (2 - one) + masses[row, mode, 1, point] * one
                factors[mode, point] = factor
                weights[row, point] *= factor
        for point in range(points):
            weights[row, point] += 1e-280  # a row that fits no phase at all says nothing of it
        for mode in range(modes):
            for_zero, for_one = 0.0, 0.0
            for point in range(points):
                others = weights[row, point] / factors[mode, point]
                for_zero += others * masses[row, mode, 0, point]
                for_one += others * masses[row, mode, 1, point]
            ratios[row, mode] = for_zero / max(for_one, 1e-12 * for_zero)
