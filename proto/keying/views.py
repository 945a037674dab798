"""What the session's caller is shown of a model and of a block."""

from collections.abc import Sequence
from dataclasses import dataclass

from proto.arrays import Floats, Ints, Soundings
from proto.features.model import Model
from proto.keying.expected import expected_bits_per_sounding
from proto.settings import Settings
from proto.soundings.pairing import Pairing


@dataclass(frozen=True)
class Calibrated:
    """A summary of a new model. `form` is the name of its normalization."""

    published: bool
    form: str
    modes: int
    stride: int
    lags: int
    pairing: str
    offset: int
    bits_per_sounding: float  # expected
    spectral: bool = False
    parts: int = 1  # antenna streams times bands of delay; `modes` counts them all

    @classmethod
    def of(cls, parts: Sequence[Model], pairing: Pairing, settings: Settings) -> "Calibrated":
        first = parts[0]
        return cls(
            published=not first.samples,
            form=first.normalization.name,
            modes=sum(part.modes for part in parts),
            stride=first.stride,
            lags=first.lags,
            pairing=pairing.kind,
            offset=pairing.offset,
            bits_per_sounding=sum(expected_bits_per_sounding(part, settings) for part in parts),
            spectral=first.spectral,
            parts=len(parts),
        )


@dataclass(frozen=True, repr=False)
class Offered:
    """Alice's secret view of the block that she is offering, for `distill` to score Eve against."""

    model: Model
    soundings: Soundings
    values: Floats
    symbols: Ints
