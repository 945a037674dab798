"""The rows of an Alice of wire version 1 or 2: a fixed stride, and then a prediction-error (whitening) filter.

    values[t] = Σₖ means[t − k] @ model.filters[k],    k = 0 … model.lags

`means[t]` is the mean of `model.stride` soundings on the modes, and each filter tap is a matrix (modes, modes).
"""

import math
from dataclasses import replace

import numpy as np

from proto.arrays import Floats, Soundings
from proto.features.model import FARTHEST, Features, Model, features_of


class RowFilter:
    """Filters consecutive blocks of soundings, keeping between them the past that the taps need."""

    def __init__(self, model: Model) -> None:
        self.model = model
        self._taps: Floats = np.eye(model.modes)[None] if model.filters is None else model.filters
        self._past = np.zeros((0, model.modes))

    def push(self, soundings: Soundings) -> Features:
        """The rows of these soundings (soundings, tones), the last of which ends with the last sounding.

        A row is left out if some of the past that it needs was never pushed.
        """
        model, stride = self.model, self.model.stride
        history = np.concatenate([self._past, model.project(model.normalization.vectors(soundings))])
        memory = (model.lags + 1) * stride - 1  # the soundings before a row's last that it depends on
        self._past = history[max(0, len(history) - memory) :].copy()
        rows_with_past = math.ceil(max(0, len(history) - memory) / stride)
        rows = min(rows_with_past, len(soundings) // stride)
        if not rows:
            return Features(history[:0], np.zeros(0, dtype=np.int64))
        means = history[-(rows + model.lags) * stride :].reshape(-1, stride, model.modes).mean(axis=1)
        values = np.zeros((rows, model.modes))
        for lag, tap in enumerate(self._taps):
            values += means[model.lags - lag :][:rows] @ tap
        unfiltered = features_of(model, soundings, np.full(rows, stride))
        return replace(unfiltered, values=values.clip(-FARTHEST, FARTHEST))


def filtered_features(model: Model, soundings: Soundings) -> Features:
    """The rows of a stretch that has no past."""
    return RowFilter(model).push(soundings)
