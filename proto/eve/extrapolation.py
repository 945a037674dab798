"""An Eve with no radio, who extrapolates fixed paths from the public soundings and the blocks that she breaks."""

import numpy as np

from proto.arrays import Floats, Ints, Soundings
from proto.checks.path_fit import Paths, fit_paths
from proto.checks.steady_paths import suspect
from proto.features.coherence import interval
from proto.features.model import Model
from proto.features.normalization import as_complex

_MAX_KNOWN = 1500  # soundings; enough to extrapolate for thousands more


class PathPredictor:
    """Stamps are Alice's. `paths` is None while no fixed set of paths explains what she knows."""

    def __init__(self, tones: Ints, stamps: Ints, soundings: Soundings) -> None:
        self._tones, self._first, self._interval = tones, int(stamps[0]), interval(stamps)
        self._slots, self._known = self._slots_of(stamps), soundings
        self.paths: Paths | None = None
        if np.iscomplexobj(soundings) and suspect(soundings, tones):
            self.paths = fit_paths(soundings, self._slots, tones)

    def soundings(self, stamps: Ints) -> Soundings:
        return (self.paths or Paths.none()).soundings(self._slots_of(stamps), self._tones)

    def learn(self, stamps: Ints, soundings: Soundings) -> None:
        if self.paths is not None and len(self._known) < _MAX_KNOWN:
            self._slots = np.concatenate([self._slots, self._slots_of(stamps)])
            self._known = np.concatenate([self._known, soundings])
            self.paths = fit_paths(self._known, self._slots, self._tones, self.paths) or self.paths

    def learn_block(self, model: Model, stamps: Ints, errors: Floats, lengths: Ints) -> None:
        """Take in a block that she has broken: Alice's values (rows, modes) were `errors` more than her own."""
        if not model.normalization.is_coherent:
            return
        filters = np.eye(model.modes)[None] if model.filters is None else model.filters
        levels, inverse = np.zeros((model.lags + len(errors), model.modes)), np.linalg.pinv(filters[0])
        for row, error in enumerate(errors):
            before = levels[row : row + model.lags][::-1]
            levels[row + model.lags] = (error - np.einsum("lk,lkj->j", before, filters[1:])) @ inverse
        corrections = np.repeat(
            as_complex(levels[model.lags :] @ np.linalg.pinv(model.basis)), lengths, axis=0
        )
        stamps = stamps[len(stamps) - len(corrections) :]
        # The values lack the noise outside the modes. Without it, her fit's residual would never look white.
        noise = np.std(self._known - (self.paths or Paths.none()).soundings(self._slots, self._tones))
        white = np.random.default_rng(0).normal(0, noise / np.sqrt(2), (len(corrections), len(model.basis)))
        outside = as_complex(white - white @ model.basis @ np.linalg.pinv(model.basis))
        self.learn(stamps, self.soundings(stamps) + corrections + outside)

    def _slots_of(self, stamps: Ints) -> Ints:
        return np.rint((stamps - self._first) / self._interval).astype(np.int64)
