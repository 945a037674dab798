"""The predictor for a channel with memory, seen through a form that removes phase, gain or slope.

The form turns each sounding by an angle read from the sounding itself. A change in that one angle moves every
mode at once, along a direction that the last sounding gives away: one degree of freedom that looks like many.
"""

import numpy as np

from proto.arrays import Floats, Rows
from proto.features.forms import COMPLEX_FORMS, TINY, as_real, moves
from proto.features.model import Model
from proto.health.check import Block
from proto.health.predictors import BITS_PER_PARAMETER, LN2

_STRENGTHS = 2.0 ** np.arange(-2, 9)


def turning_bits(model: Model, block: Block, soundings: Rows, values: Floats) -> float:
    """Bits saved on the rows' directions, which the other predictors leave alone, by knowing the last row."""
    form, stride = model.form, model.stride
    kept = block.cut(values)
    modes = kept.shape[1]
    if not form.turns or modes < 3:
        return 0.0
    before = len(soundings) - 1 - stride * np.arange(len(values), 0, -1)
    last = form.canonical(soundings[before.clip(0)]) * (before >= 0)[:, None]
    anchor = np.abs(last @ form.reference.conj())
    # A weak reference turns the sounding furthest.
    reach = [1 / (anchor + 0.1 * anchor.mean() + TINY), np.ones(len(last)), np.ones(len(last))]
    energy, saved = np.sum(kept**2, axis=1) + TINY, 0.0
    for move, weight in list(zip(moves(last, form.tones), reach, strict=True))[
        : COMPLEX_FORMS.index(form.name)
    ]:
        direction = block.cut(as_real(move * weight[:, None]) @ model.basis @ model.filters[0])
        size = np.sum(direction**2, axis=1) + TINY
        share = np.sum(direction * kept, axis=1) ** 2 / (size * energy)
        stretch = 1 + np.outer(_STRENGTHS, size / size.mean())
        nats = -0.5 * np.log(stretch) - modes / 2 * np.log(1 - share * (1 - 1 / stretch))
        saved += max(0.0, nats.sum(axis=1).max() / LN2 - BITS_PER_PARAMETER)
    return saved
