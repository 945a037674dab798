"""The paired soundings as the baselines get them."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from alice_bob.compare import ceiling, structure
from proto.arrays import Floats, Mask, Soundings
from proto.features.normalization import real_normalization

_TINY = 1e-150
_SAFETY_FACTOR = 0.85  # predictors of finite order left up to 1.12 times the capacity of a smooth channel
_COHERENT = 0.9  # of the correlation that would be left if each sounding's phase were aligned


def _real_and_imaginary(rows: Soundings) -> Floats:
    return np.hstack([rows.real, rows.imag]).astype(np.float64)


@dataclass(frozen=True, repr=False)
class Sides:
    """Paired rows (soundings, tones). Eve's are filled in with her mean wherever `heard` is false."""

    sides: list[Soundings]  # Alice's, Bob's, and one for each of Eve's antennas
    heard: Mask
    features: str  # as `--features` names them

    @cached_property
    def _normalization(self) -> str:
        return "power" if np.iscomplexobj(self.sides[0]) else real_normalization(self.sides[0])

    @property
    def _keeps_phases(self) -> bool:
        return self.features == "complex" and np.iscomplexobj(self.sides[0])

    def _magnitudes(self, rows: Soundings) -> Floats:
        """Amplitudes less each packet's gain, or else one power in dB. Plain numbers stay as they are."""
        if self._normalization == "plain":
            return rows.real.astype(np.float64)
        power = (
            10 ** (rows.real.astype(np.float64) / 10)
            if self._normalization == "decibels"
            else np.abs(rows) ** 2
        )
        total = power.mean(axis=1, keepdims=True, dtype=np.float64) + _TINY
        if self.features == "rssi" or rows.shape[1] == 1:
            return np.asarray(10 * np.log10(total))
        return np.asarray(np.sqrt(power / total))

    @cached_property
    def values(self) -> list[Floats]:
        """What the quantizers get: each side's real values (soundings, columns)."""
        return [
            _real_and_imaginary(side) if self._keeps_phases else self._magnitudes(side) for side in self.sides
        ]

    def _coherent(self) -> list[Floats] | None:
        """Real and imaginary parts, if one phase rotation matches all of Bob's soundings to Alice's."""
        if np.isrealobj(self.sides[0]):
            return None
        alice, *others = (side - side.mean(axis=0) for side in self.sides)
        products = [np.sum(alice * side.conj(), axis=1) for side in others]
        if not self._keeps_phases and abs(products[0].sum()) <= _COHERENT * np.abs(products[0]).sum():
            return None
        rotated = [side * np.exp(1j * np.angle(p.sum())) for side, p in zip(others, products, strict=True)]
        return [_real_and_imaginary(side) for side in (alice, *rotated)]

    @cached_property
    def ceiling_bits(self) -> float:
        """The most key in all the soundings: the least of the estimates from powers, phases and discrete readings."""
        magnitudes = [self._magnitudes(side) for side in self.sides]
        if self._normalization == "plain" or magnitudes[0].shape[1] == 1:
            modes = ceiling.modes_of(magnitudes)
            bits = ceiling.linear_bits(modes)
        else:
            # Amplitudes would spread the channel's few modes over many that look independent.
            modes = ceiling.modes_of([side**2 for side in magnitudes])
            bits = ceiling.power_bits(modes)
        memoryless = ceiling.memoryless_bits(modes)
        if not bits or not memoryless.any():
            return 0.0
        if coherent := self._coherent():
            coherent = ceiling.modes_of(coherent)
            if self._keeps_phases:
                # Phases add to each sounding. But a phase that both sides see can hide the channel's memory,
                # so the powers still say how much of a sounding is new.
                bits *= ceiling.memoryless_bits(coherent).sum() / memoryless.sum()
            bits = min(bits, ceiling.linear_bits(coherent))
        for share in structure.SHARES:
            bits *= share(*(side[:, memoryless > 0] for side in modes[:2]))
        return len(self.heard) * min(_SAFETY_FACTOR * bits, ceiling.lattice_bits(self.sides[0]))
