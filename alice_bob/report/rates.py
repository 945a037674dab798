"""Key and estimated capacity along a link's soundings."""

from dataclasses import astuple, dataclass

import numpy as np

from proto.features.model import Model

_MOST_SPANS = 240  # a few pixels each


def estimated_capacity_bits(model: Model) -> float:
    """I(Alice; Bob) a sounding, if the model's real modes are Gaussian and stay as they were calibrated."""
    return float(-0.5 * np.log2(1 - model.correlation**2).sum() / model.stride)


@dataclass(frozen=True)
class Span:
    """Consecutive soundings: a block, a calibration, or several of either merged."""

    soundings: int = 0
    calibration_soundings: int = 0
    key_bits: int = 0
    modelled_soundings: int = 0  # those in blocks whose model was heard
    modelled_key_bits: int = 0
    capacity_bits: float = 0.0  # of the modelled soundings together

    def __add__(self, other: "Span") -> "Span":
        return Span(*(ours + theirs for ours, theirs in zip(astuple(self), astuple(other), strict=True)))

    @property
    def rate(self) -> float:
        return self.key_bits / max(self.soundings, 1)

    @property
    def capacity(self) -> float | None:
        """Bits a sounding."""
        return self.capacity_bits / self.modelled_soundings if self.modelled_soundings else None


class Rates:
    def __init__(self) -> None:
        self.spans: list[Span] = []
        self.total = Span()
        self.least_soundings = 0  # in a span, once there are too many to draw apart

    def add(self, span: Span) -> None:
        self.total += span
        self._append(span)
        while len(self.spans) > _MOST_SPANS:
            self.least_soundings = max(2 * self.least_soundings, self.total.soundings // _MOST_SPANS, 1)
            spans, self.spans = self.spans, []
            for old in spans:
                self._append(old)

    def _append(self, span: Span) -> None:
        if self.spans and self.spans[-1].soundings < self.least_soundings:
            self.spans[-1] += span
        else:
            self.spans.append(span)
