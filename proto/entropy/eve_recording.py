"""Eve's own recording, for Alice to charge. It also keeps the sum of what that recording was found to tell."""

import contextlib
from collections import Counter

import numpy as np

from proto.arrays import Ints
from proto.entropy.charge import Charge
from proto.entropy.eve_soundings import EveSoundings
from proto.soundings.locate import rows_together
from proto.soundings.pairing import Pairing, Unpairable
from proto.soundings.queue import Queue, StampKind, join

_BEYOND = 1000  # soundings after a block in which she may come upon its channel


class EveRecording:
    """`alice` and `eve` are their whole recordings, from which nothing is taken."""

    def __init__(self, alice: Queue, eve: Queue) -> None:
        self.known_bits = self.excess_bits = 0.0
        self._values: Counter[int] = Counter()  # charged in each part
        self._best_known: dict[int, float] = {}
        self._overheard: EveSoundings | None = None
        ours, hers = alice.describe(), eve.describe()
        with contextlib.suppress(Unpairable):
            guess = Pairing.agree(ours, hers.model_copy(update={"tones": ours.tones}))
            own = join(alice.peek(len(alice)), np.array(ours.tones), ours.is_complex)
            heard = join(eve.peek(len(eve)), np.array(hers.tones), hers.is_complex)
            rows, partners = rows_together(own, heard, guess)
            if len(rows):
                # For a sounding that she missed, she has the nearest that she heard.
                nearest = ((rows[1:] + rows[:-1]) / 2).searchsorted(np.arange(len(own)))
                self._stamps, self._overheard = (
                    own.stamps,
                    EveSoundings(heard.csi[partners[nearest]], heard.tones),
                )

    def overheard(self, kind: StampKind, stamps: Ints) -> EveSoundings | None:
        """What she heard when Alice measured these soundings, and just after."""
        if self._overheard is None:
            return None
        rows = self._stamps[kind].searchsorted(stamps)
        everything = self._overheard.soundings
        chosen = np.concatenate([everything[rows], everything[rows[-1] + 1 :][:_BEYOND]])
        return EveSoundings(chosen, self._overheard.columns)

    def record(self, part: int, values: int, charge: Charge) -> None:
        self.known_bits += charge.known
        self.excess_bits += charge.excess
        self._values[part] += values
        self._best_known[part] = self._best_known.get(part, 0.0) + values * charge.best_known

    @property
    def measured_correlation(self) -> float | None:
        """That of a Gaussian Eve who would know as much, of the strongest modes of the part that she knows best."""
        bits = [self._best_known[part] / values for part, values in self._values.items()]
        return _correlation(max(bits)) if bits else None

    @property
    def mean_correlation(self) -> float:
        """The same, over all that was keyed."""
        return _correlation(self.known_bits / max(1, self._values.total()))


def _correlation(bits: float) -> float:
    return round(float(np.sqrt(1 - 4 ** -max(0.0, bits))), 4)
