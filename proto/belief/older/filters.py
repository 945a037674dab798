"""The rows of an older Alice: a fixed stride, and filters that take out what the earlier rows predict."""

from dataclasses import replace

import numpy as np

from proto.arrays import Floats, Soundings
from proto.features.model import FARTHEST, Features, Model, features_of


class Extractor:
    """Applies a model to consecutive soundings, remembering as much of the past as its filters need."""

    def __init__(self, model: Model) -> None:
        self.model = model
        self._filters: Floats = np.eye(model.modes)[None] if model.filters is None else model.filters
        self._past = np.zeros((0, model.modes))

    def push(self, soundings: Soundings) -> Features:
        model, stride = self.model, self.model.stride
        history = np.concatenate([self._past, model.project(model.normalization.vectors(soundings))])
        reach = (model.lags + 1) * stride - 1
        self._past = history[max(0, len(history) - reach) :].copy()
        rows = min(-(-max(0, len(history) - reach) // stride), len(soundings) // stride)
        if not rows:
            return Features(history[:0], np.zeros(0, dtype=np.int64))
        levels = history[-(rows + model.lags) * stride :].reshape(-1, stride, model.modes).mean(axis=1)
        values = np.zeros((rows, model.modes))
        for lag, weights in enumerate(self._filters):
            values += levels[model.lags - lag :][:rows] @ weights
        plain = features_of(model, soundings, np.full(rows, stride))
        return replace(plain, values=values.clip(-FARTHEST, FARTHEST))


def filtered(model: Model, soundings: Soundings) -> Features:
    """Of a stretch that has no past."""
    return Extractor(model).push(soundings)
