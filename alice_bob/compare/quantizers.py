"""The published quantizers, and a user's own. Each turns real values (soundings, tones) into bits."""

import math
from collections.abc import Callable
from typing import ClassVar, NamedTuple

import numpy as np
from numpy.typing import ArrayLike
from pydantic import BaseModel, ConfigDict, Field
from scipy.ndimage import uniform_filter1d
from scipy.special import gammaln, ndtri
from scipy.stats import rankdata

from alice_bob.compare.decorrelation import decorrelated
from alice_bob.errors import InputError
from proto.arrays import Bits, Floats, Ints, Mask
from proto.features.components import principal_components

MAX_VECTOR = 2048  # values that the Karhunen-Loève transform takes at once
ROWS_PER_DIMENSION = 10
_TINY = 1e-150

Grid = dict[str, tuple[float, ...]]  # the values to try of each parameter


class Quantized(NamedTuple):
    """A quantizer's work. Rows follow each other in time, and columns are alike from row to row.

    Each column of symbols is `depths` columns of bits. Every list holds Alice's, Bob's, and then those of
    anybody else who does as Bob does.
    """

    bits: list[Bits]  # (rows, sum of depths)
    levels: list[Floats]  # (rows, symbols): the values that the thresholds were applied to
    depths: Ints
    kept: Mask  # (rows, symbols): where both sides keep a symbol
    lists: Ints  # (rows, symbols): 0 where kept, 1 where Bob dropped it, 2 where Alice did
    side_bits: float  # the length of the lists and the selectors
    selectors: Bits | None = None  # (rows, symbols): a bit that Alice publishes with each
    block: int = 0  # rows that share their thresholds, if not all do

    @property
    def kept_bits(self) -> Mask:
        return np.repeat(self.kept, self.depths, axis=1)


def subset_bits(chosen: Mask, among: int) -> float:
    """log₂ C(n, k) + log₂(n + 1): the code length of which k of n = `among` positions are chosen."""
    count = int(chosen.sum())
    nats = gammaln(among + 1) - gammaln(count + 1) - gammaln(among - count + 1)
    return float(nats / math.log(2) + math.log2(among + 1))


def _sign_bits(levels: list[Floats], alice: Mask, bob: Mask) -> Quantized:
    """A bit for each level's sign. Alice lists the places that she would keep, and Bob those of hers that he would."""
    kept = alice & bob
    side_bits = 0 if kept.all() else subset_bits(alice, alice.size) + subset_bits(kept, int(alice.sum()))
    bits = [(side > 0).astype(np.uint8) for side in levels]
    lists = np.select([kept, alice], [0, 1], 2)
    return Quantized(bits, levels, np.ones(kept.shape[1], np.int64), kept, lists, side_bits)


def _all_kept(bits: list[Bits], levels: list[Floats], depths: Ints) -> Quantized:
    shape = levels[0].shape
    return Quantized(bits, levels, depths, np.ones(shape, bool), np.zeros(shape, np.int64), 0)


def gray_bits(levels: Ints, depths: Ints) -> Bits:
    """Gray labels (rows, sum of depths) of `levels` (rows, columns), each with its highest bit first."""
    column = np.repeat(np.arange(len(depths)), depths)
    shift = np.cumsum(depths)[column] - 1 - np.arange(len(column))
    return np.asarray((levels ^ levels >> 1)[:, column] >> shift & 1, np.uint8)


class Quantizer(BaseModel):
    """The fields are the parameters that a user can set."""

    model_config = ConfigDict(frozen=True, extra="forbid", allow_inf_nan=False)

    # What a search tries. Blocks and windows under 25 tie a quantizer's bits together in ways that the
    # estimate of their entropy does not see.
    GRID: ClassVar[Grid] = {}

    components: int = Field(0, ge=0, le=10**4)  # principal components to keep; 0 leaves the tones as they are
    stride: int = Field(1, ge=1, le=1000)  # soundings that are averaged together
    memory: int = Field(0, ge=0, le=64)  # earlier values from which each is predicted

    def __call__(self, sides: list[Floats]) -> Quantized:
        return self.quantize(decorrelated(sides, self.components, self.stride, self.memory))

    def quantize(self, sides: list[Floats]) -> Quantized:
        raise NotImplementedError

    def changed(self) -> str:
        """The parameters that are not at their defaults, as `--method` takes them."""
        changed = self.model_dump(exclude_defaults=True, exclude={"function"})
        return ",".join(f"{name}={value}" for name, value in changed.items())

    def learnable(self, soundings: int, columns: int) -> bool:
        """Whether values of this shape are enough for what the quantizer fits to them not to be mostly chance."""
        return not self.components or soundings >= ROWS_PER_DIMENSION * self.components


class Mean(Quantizer):
    """One threshold for each tone, at its mean."""

    GRID: ClassVar[Grid] = {"offset": (-0.5, 0, 0.5)}

    offset: float = Field(0.0, ge=-5, le=5)  # of the threshold, in standard deviations

    def quantize(self, sides: list[Floats]) -> Quantized:
        everywhere = np.ones(sides[0].shape, bool)
        return _sign_bits(
            [side - side.mean(0) - self.offset * side.std(0) for side in sides], everywhere, everywhere
        )


class LevelCrossing(Quantizer):
    """Mathur and others, 2008: a bit for each excursion beyond a threshold that lasts `m` soundings."""

    GRID: ClassVar[Grid] = {
        "m": (2, 3, 4, 6),
        "alpha": (0, 0.125, 0.25, 0.5, 0.8),
        "window": (0, 25, 50, 200),
    }

    m: int = Field(4, ge=2, le=1000)
    alpha: float = Field(0.125, ge=0, le=5)
    window: int = Field(50, ge=0, le=10**6)  # of the moving average that stands for shadowing; 0 for none

    def quantize(self, sides: list[Floats]) -> Quantized:
        if self.window:
            sides = [side - uniform_filter1d(side, self.window, axis=0) for side in sides]
        sides = [side - side.mean(0) for side in sides]
        # +1 above the upper threshold, −1 below the lower one, and 0 between.
        alice, bob = (
            np.where(np.abs(side) > self.alpha * side.std(0), np.sign(side), 0) for side in sides[:2]
        )
        listed, confirmed = np.zeros(alice.shape, bool), np.zeros(alice.shape, bool)
        around = np.arange(self.m - 1) - (self.m - 2) // 2
        for tone, states in enumerate(alice.T):
            edges = np.flatnonzero(np.diff(states, prepend=np.nan, append=np.nan))
            starts, ends = edges[:-1], edges[1:]
            centres = ((starts + ends - 1) // 2)[(ends - starts >= self.m) & (states[starts] != 0)]
            listed[centres, tone] = True
            # Bob needs m − 1 values about the centre beyond one threshold, whichever it is.
            confirmed[centres, tone] = np.abs(bob[centres[:, None] + around, tone].sum(axis=1)) == self.m - 1
        return _sign_bits(sides, listed, confirmed)


class Asbg(Quantizer):
    """Jana and others, 2009: thresholds set anew in each block, with a guard band or with several bits."""

    GRID: ClassVar[Grid] = {
        "alpha": (0, 0.1, 0.2, 0.3, 0.45, 0.6, 0.8, 1.1),
        "bits": (1, 2, 3, 4, 5, 6),
        "block": (25, 50, 200, 1000, 10**6),
    }

    block: int = Field(50, ge=2, le=10**6)
    alpha: float = Field(0.2, ge=0, le=5)
    bits: int = Field(1, ge=1, le=8)  # above 1, the block's range is cut into equal parts and none is dropped

    def quantize(self, sides: list[Floats]) -> Quantized:
        # The last block takes what is left.
        starts = np.arange(0, max(len(sides[0]) - self.block, 0) + 1, self.block)
        sizes = np.diff(starts, append=len(sides[0]))

        def of_block(combine: np.ufunc, values: Floats) -> Floats:
            return np.repeat(combine.reduceat(values, starts), sizes, axis=0)

        if self.bits > 1:
            fractions = []
            for side in sides:
                above = side - of_block(np.minimum, side)
                fractions.append(above / of_block(np.maximum, above).clip(_TINY))
            depths = np.full(sides[0].shape[1], self.bits)
            cells = (np.minimum(side * 2**self.bits, 2**self.bits - 1).astype(np.int64) for side in fractions)
            quantized = _all_kept([gray_bits(side, depths) for side in cells], fractions, depths)
        else:
            counts, scores = np.repeat(sizes, sizes)[:, None], []
            for side in sides:
                centred = side - of_block(np.add, side) / counts
                scores.append(centred / np.sqrt(of_block(np.add, centred**2) / counts).clip(_TINY))
            quantized = _sign_bits(scores, np.abs(scores[0]) > self.alpha, np.abs(scores[1]) > self.alpha)
        return quantized._replace(block=self.block)


class KltGray(Quantizer):
    """Patwari and others, 2010: decorrelate, then quantize each component as finely as the sides agree on it."""

    GRID: ClassVar[Grid] = {
        "disagreement": (0.02, 0.04, 0.07, 0.1, 0.15, 0.2, 0.25),
        "length": (1, 4, 10, 25, 50, 100),
        "bits": (1, 2, 3, 5, 8),
    }

    length: int = Field(50, ge=1, le=MAX_VECTOR)  # values in a vector, rounded to whole soundings
    disagreement: float = Field(0.1, gt=0, lt=0.5)
    bits: int = Field(5, ge=1, le=8)  # at most, from a component

    def _soundings_per_vector(self, columns: int) -> int:
        return max(1, round(self.length / columns))

    def learnable(self, soundings: int, columns: int) -> bool:
        width = min(self.components or columns, columns)
        stride = self._soundings_per_vector(width)
        vectors = soundings // self.stride // stride
        return super().learnable(soundings, columns) and vectors >= ROWS_PER_DIMENSION * stride * width

    def quantize(self, sides: list[Floats]) -> Quantized:
        count, tones = sides[0].shape
        stride = min(self._soundings_per_vector(tones), count)
        vectors = [side[: count - count % stride].reshape(-1, stride * tones) for side in sides]
        vectors = [side - side.mean(0) for side in vectors]
        basis = principal_components(vectors[0], "svd")[1][:, : len(vectors[0]) - 1]
        quantiles = [(rankdata(side @ basis, axis=0) - 0.5) / len(side) for side in vectors]
        depths = np.zeros(basis.shape[1], np.int64)
        for depth in range(1, self.bits + 1):
            alice, bob = adaptive_bits(quantiles[:2], np.full(len(depths), depth))
            wrong = (alice != bob).reshape(len(alice), len(depths), depth).mean(axis=(0, 2))
            depths[(depths == depth - 1) & (wrong <= self.disagreement)] = depth
        quantiles, depths = [side[:, depths > 0] for side in quantiles], depths[depths > 0]
        quantized = _all_kept(adaptive_bits(quantiles, depths), [ndtri(side) for side in quantiles], depths)
        selectors = _near_edge(quantiles[0], depths).astype(np.uint8)
        return quantized._replace(selectors=selectors, side_bits=selectors.size)


def _quarters(quantiles: Floats, depths: Ints) -> Ints:
    return (quantiles * 2 ** (depths + 2)).astype(np.int64)


def _near_edge(quantiles: Floats, depths: Ints) -> Mask:
    """Whether each value is in the first or last quarter of its cell."""
    quarter = _quarters(quantiles, depths) % 4
    return np.asarray((quarter == 0) | (quarter == 3))


def adaptive_bits(quantiles: list[Floats], depths: Ints) -> list[Bits]:
    """Multi-bit adaptive quantization of values given as their quantiles.

    There are two Gray-labelled quantizers, half a cell apart. For each value Alice publishes one bit, which
    names the one whose edges are farther from it.
    """
    shift = np.where(_near_edge(quantiles[0], depths), 2, 0)  # in quarters of a cell
    return [gray_bits((_quarters(side, depths) + shift) // 4 % 2**depths, depths) for side in quantiles]


class Own(Quantizer):
    """A function of one side's values. It returns rows of 0 and 1, with −1 or NaN for a bit that it drops."""

    function: Callable[[Floats], ArrayLike]

    def quantize(self, sides: list[Floats]) -> Quantized:
        grids = [self._grid(side) for side in sides]
        if any(grid.shape != grids[0].shape for grid in grids):
            raise InputError("it returned a different shape for each side; mark a dropped bit with -1")
        levels = [np.select([grid == 1, grid == 0], [1.0, -1.0], 0.0) for grid in grids]
        return _sign_bits(levels, grids[0] >= 0, grids[1] >= 0)

    def _grid(self, values: Floats) -> Floats:
        try:
            grid = np.asarray(self.function(values.copy()), np.float64)
        except Exception as error:
            raise InputError(f"it failed with {type(error).__name__}: {error}") from error
        if grid.ndim == 0 or not grid.size or not (np.isin(grid, (-1, 0, 1)) | np.isnan(grid)).all():
            raise InputError("it must return an array of 0 and 1, with -1 or NaN for a dropped bit")
        # A flat array with the same number of bits for each sounding is taken to go sounding by sounding.
        return grid.reshape(len(values) if grid.ndim == 1 and grid.size % len(values) == 0 else len(grid), -1)


PUBLISHED: dict[str, type[Quantizer]] = {
    "mean": Mean,
    "level-crossing": LevelCrossing,
    "asbg": Asbg,
    "klt-gray": KltGray,
}
