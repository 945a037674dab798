"""Coordinate ascent over a grid, for the parameters at which a baseline keeps the most key."""

import math
from functools import cache
from itertools import combinations, product

import numpy as np

from alice_bob.compare import cascade, ceiling, entropy
from alice_bob.compare.quantizers import Grid, Quantizer
from alice_bob.compare.result import differing
from alice_bob.compare.sides import Sides
from alice_bob.errors import InputError
from proto.arrays import Floats

_DECORRELATION: Grid = {
    "components": (0, 1, 2, 3, 4, 6, 8, 12, 16, 20, 24, 32, 48, 64, 96, 128),
    "stride": (1, 2, 3, 4, 6, 8, 12, 16, 32),
    "memory": (0, 1, 2, 4),
}
_MAX_VALUES, _MIN_SOUNDINGS = 400_000, 2000  # of a longer recording, the search reads the middle
_MAX_ROUNDS = 6
_MIN_GAIN = 0.01  # less is mostly luck


def _grid(quantizer: Quantizer, columns: int) -> Grid:
    """The values to try of each parameter that the user has not set."""
    fewer = tuple(count for count in _DECORRELATION["components"] if count < columns)
    grid = quantizer.GRID | _DECORRELATION | {"components": (*fewer, columns) if columns > 1 else (0,)}
    return {name: values for name, values in grid.items() if name not in quantizer.model_fields_set}


def _start(quantizer: Quantizer, grid: Grid, values: list[Floats]) -> Quantizer:
    """The starting point: the components that share a bit or more. No single change leads there from the tones."""
    strong = max(1, int(np.sum(ceiling.memoryless_bits(ceiling.modes_of(values[:2])) >= 1)))
    changes = [("components", max(count for count in grid.get("components", (0,)) if count <= strong))]
    # Shorter vectors, for a recording with too few of them.
    changes += [("length", 1), ("components", 1)]
    for name, value in changes:
        if value in grid.get(name, ()):
            quantizer = quantizer.model_copy(update={name: value})
        if quantizer.learnable(*values[0].shape):
            break
    return quantizer


def _steps_in_pairs(quantizer: Quantizer, grid: Grid) -> list[dict[str, float]]:
    """Changes of two parameters at once, each to a neighbour in its grid."""
    steps = []
    for name in [name for name in (*quantizer.GRID, "components") if name in grid]:
        place = grid[name].index(getattr(quantizer, name))
        steps.append([{name: option} for n, option in enumerate(grid[name]) if abs(n - place) == 1])
    return [one | other for pair in combinations(steps, 2) for one, other in product(*pair)]


def tuned(quantizer: Quantizer, sides: Sides) -> tuple[Quantizer, int]:
    """The best parameters found by changing one or two at a time, and log₂ of the grid's size.

    Those bits are charged, as the choice depends on the soundings. That also pays for the bias of taking the highest
    estimate.
    """
    if not sides.ceiling_bits:
        return quantizer, 0
    soundings, columns = sides.values[0].shape
    count = min(soundings, max(_MIN_SOUNDINGS, _MAX_VALUES // columns))
    values = [side[(soundings - count) // 2 :][:count] for side in sides.values]
    ceiling_bits = sides.ceiling_bits * count / soundings

    @cache
    def key_bits(candidate: Quantizer) -> float:
        """The estimated key. It may be negative, which gives the search a gradient."""
        try:
            quantized = candidate(values)
        except InputError:  # a user's own function may need the tones as they are
            return -math.inf
        alice, bob = (bits[quantized.kept_bits] for bits in quantized.bits[:2])
        errors = len(alice), differing(alice, bob) or 0
        max_entropy_bits = ceiling_bits + cascade.fewest_parities(*errors)
        # A code that is longer than the ceiling allows shows that the predictors miss something. The excess counts
        # against the candidate, or the search would settle wherever they miss the most.
        return float(
            max_entropy_bits - abs(entropy.bits_left(quantized) - max_entropy_bits)
        ) - cascade.expected_parities(*errors)

    def improved(best: Quantizer, changes: list[dict[str, float]]) -> Quantizer:
        candidates = [best.model_copy(update=change) for change in changes]
        rival = max([best, *(each for each in candidates if each.learnable(count, columns))], key=key_bits)
        return rival if key_bits(rival) > key_bits(best) + _MIN_GAIN * abs(key_bits(rival)) else best

    grid = _grid(quantizer, columns)
    best = _start(quantizer, grid, values)
    for _ in range(_MAX_ROUNDS):
        before = best
        for name, options in grid.items():
            best = improved(best, [{name: option} for option in options])
        if best is before:
            best = improved(best, _steps_in_pairs(best, grid))
        if best is before:
            break
    if quantizer.learnable(count, columns):
        best = max(quantizer, best, key=key_bits)
    return best, math.ceil(sum(math.log2(len(options)) for options in grid.values()))
