"""A recording made at Eve's position, aligned with Alice's, and running totals of what it was found to reveal."""

import contextlib
from collections import Counter

import numpy as np

from proto.arrays import Ints
from proto.entropy.charge import Charge
from proto.entropy.eve_soundings import EveSoundings
from proto.soundings.locate import rows_together
from proto.soundings.pairing import Pairing, Unpairable
from proto.soundings.queue import Queue, StampKind, join

_SOUNDINGS_AFTER = 1000  # of Eve's after a block, in which she may pass through the channel that Alice had


class EveRecording:
    """`alice` and `eve` hold their whole recordings, and are left as they are."""

    def __init__(self, alice: Queue, eve: Queue) -> None:
        self.known_bits = self.excess_bits = 0.0  # the sums of those of every `Charge`
        self.charged_bits = 0.0  # the excess of the blocks that were offered, which is in their shortfall
        self._last_excess_bits = 0.0
        self._values_by_part: Counter[int] = Counter()
        self._strong_bits_by_part: dict[int, float] = {}  # `Charge.strong_mode_bits`, summed over the values
        self._aligned: EveSoundings | None = None  # one of Eve's soundings for each of Alice's
        alices, eves = alice.describe(), eve.describe()
        with contextlib.suppress(Unpairable):
            # Only the stamps have to agree: Eve's tones may be any.
            pairing = Pairing.agree(alices, eves.model_copy(update={"tones": alices.tones}))
            of_alice = join(alice.peek(len(alice)), np.array(alices.tones), alices.is_complex)
            of_eve = join(eve.peek(len(eve)), np.array(eves.tones), eves.is_complex)
            alice_indices, eve_indices = rows_together(of_alice, of_eve, pairing)
            if len(alice_indices):
                # For a sounding that Eve missed, she has the nearest that she heard.
                midpoints = (alice_indices[1:] + alice_indices[:-1]) / 2
                nearest = midpoints.searchsorted(np.arange(len(of_alice)))
                self._alice_stamps = of_alice.stamps
                self._aligned = EveSoundings(of_eve.csi[eve_indices[nearest]], of_eve.tones)

    def soundings_at(self, kind: StampKind, stamps: Ints) -> EveSoundings | None:
        """Eve's soundings at these stamps of Alice's, and those that follow. None if the recordings do not pair."""
        if self._aligned is None:
            return None
        indices = self._alice_stamps[kind].searchsorted(stamps)
        soundings = self._aligned.soundings
        following = soundings[indices[-1] + 1 :][:_SOUNDINGS_AFTER]
        return EveSoundings(np.concatenate([soundings[indices], following]), self._aligned.columns)

    def record(self, part: int, values: int, charge: Charge) -> None:
        """Add to the totals the `charge` of a block with so many keyed `values`."""
        self.known_bits += charge.known_bits
        self.excess_bits += charge.excess_bits
        self._last_excess_bits = charge.excess_bits
        self._values_by_part[part] += values
        self._strong_bits_by_part[part] = (
            self._strong_bits_by_part.get(part, 0.0) + values * charge.strong_mode_bits
        )

    def offered(self) -> None:
        """The block last recorded is offered."""
        self.charged_bits += self._last_excess_bits

    @property
    def measured_correlation(self) -> float | None:
        """The correlation at which a Gaussian Eve would know as much, in the strongest modes of her best part."""
        bits = [self._strong_bits_by_part[part] / values for part, values in self._values_by_part.items()]
        return _equivalent_correlation(max(bits)) if bits else None

    @property
    def mean_correlation(self) -> float:
        """The same, over all the values that were charged."""
        return _equivalent_correlation(self.known_bits / max(1, self._values_by_part.total()))


def _equivalent_correlation(bits_per_value: float) -> float:
    """The ρ for which the Gaussian mutual information, −½·log₂(1 − ρ²), is so many bits."""
    return round(float(np.sqrt(1 - 4 ** -max(0.0, bits_per_value))), 4)
