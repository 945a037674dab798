"""What Alice remembers of her soundings, keyed or not. It outlasts models and runs."""

import math
from collections.abc import Hashable, Sequence

import numpy as np

from proto.arrays import Ints, Mask, Soundings
from proto.checks.repeats import Repeats
from proto.checks.window import Window, double_precision
from proto.features.coherence import interval
from proto.features.model import Model

RECENT_SOUNDINGS = 4096
_RECENT_BYTES = 64_000_000

CLEAR_SOUNDINGS = 1000  # as many as the checks see ahead by default
_PRIOR_RUN = 256  # a new outcome's run length starts here


class History:
    def __init__(self) -> None:
        self.repeats = Repeats()
        self.keyed_under: Model | None = None  # the model of the last block that was offered
        self.copied = False  # the two sides were seen to be one radio
        # for each finding, the unmarked soundings that would end it
        self._clear_needed: dict[Hashable, int] = {}
        self._rows: Soundings = np.zeros((0, 0))
        self._stamps = np.zeros(0, dtype=np.int64)  # of the latest rows, back to the last `restamp`
        self._lookahead_charges: list[tuple[int, float]] = []  # (coming soundings that it applies to, bits)
        self._outcomes: dict[int, tuple[Hashable, int]] = {}  # each part's last outcome, and its run length

    def restamp(self) -> None:
        """The stamps to come may be of another kind, or from another boot."""
        self._stamps = self._stamps[:0]

    def holds(self, soundings: Soundings) -> bool:
        """Whether the remembered soundings are of the same kind as these."""
        return (self._rows.shape[1], np.iscomplexobj(self._rows)) == (
            soundings.shape[1],
            np.iscomplexobj(soundings),
        )

    def add(self, stamps: Ints, soundings: Soundings, passed: int) -> None:
        """`passed` counts the soundings that left the queue, of which these found a partner."""
        kind = np.dtype("c8" if np.iscomplexobj(soundings) else "f4")
        if not self.holds(soundings):
            self._rows, self.keyed_under = np.zeros((0, soundings.shape[1]), dtype=kind), None
            self.repeats, self.copied, self._clear_needed = Repeats(), False, {}
        capacity = max(len(soundings), min(RECENT_SOUNDINGS, _RECENT_BYTES // (8 * soundings.shape[1])))
        self._rows = np.concatenate(
            [self._rows[max(0, len(self._rows) + len(soundings) - capacity) :], soundings], dtype=kind
        )
        self._stamps = np.concatenate([self._stamps, stamps])[-len(self._rows) :]
        self._lookahead_charges = [
            (count - passed, bits) for count, bits in self._lookahead_charges if count > passed
        ]

    def latest(self, count: int) -> tuple[Ints, Soundings]:
        """The stamps and values of the last `count` soundings, or of those since the stamps began."""
        stamps = self._stamps[-count:]
        return stamps, double_precision(self._rows[len(self._rows) - len(stamps) :])

    def stands(self, finding: Hashable, block: Mask, ahead: Mask) -> bool:
        """Whether an earlier `finding` still holds, given its check's marks in a `block` and `ahead` of it.

        Trying again is not new evidence. Once a check has marked the end of a block, it must see CLEAR_SOUNDINGS in
        a row unmarked. This also records the block's marks for the next call.
        """
        needed = self._clear_needed.pop(finding, 0)
        was_open = needed > 0
        clear_ahead = int(ahead.argmax()) if ahead.any() else len(ahead)  # up to the first marked sounding
        if block[-1] or (was_open and block.any()):
            self._clear_needed[finding] = CLEAR_SOUNDINGS
        elif len(block) + clear_ahead < needed:
            self._clear_needed[finding] = needed - len(block)
        return was_open and finding in self._clear_needed

    def windows(self, parts: Sequence[Model], latest: int, ahead: tuple[Ints, Soundings]) -> list[Window]:
        """Each part's window over the history and the soundings `ahead`. Its `start` is at the `latest` remembered."""
        stamps = np.concatenate([self._stamps, ahead[0]])
        # Soundings from before the last `restamp` get evenly spaced stamps.
        step = min(interval(stamps), 1 << 40)
        stamps = np.concatenate(
            [stamps[0] - step * np.arange(len(self._rows) - len(self._stamps), 0, -1), stamps]
        )
        windows: list[Window] = []
        for model in parts:
            rows = np.concatenate([model.view(self._rows), model.view(ahead[1])], dtype=self._rows.dtype)
            windows.append(Window(model, rows, stamps, len(self._rows) - latest, tuple(windows)))
        return windows

    @property
    def lookahead_bits(self) -> float:
        """What Alice's earlier choices have leaked about the soundings that come next."""
        return sum(bits for _, bits in self._lookahead_charges)

    def charge_lookahead(
        self, soundings: int, outcome: Hashable | None, outcome_bits: int, part: int = 0
    ) -> None:
        """Charge the next `soundings` for a public action that depended on an `outcome` of checking them.

        The leak is at most the outcome's length in a code fixed beforehand. After a run of n equal outcomes, that code
        spends −log₂(1 − 1/n) bits on the same again, and log₂ n + `outcome_bits` on any other. None never counts as
        the same, and () means that nothing was found.
        """
        if soundings <= 0:
            return
        last, run = self._outcomes.get(part, ((), _PRIOR_RUN))
        if outcome is not None and outcome == last:
            bits, run = -math.log2(1 - 1 / run), run + 1
        else:
            bits, run = math.log2(run) + outcome_bits, _PRIOR_RUN
        self._lookahead_charges.append((soundings, bits))
        self._outcomes[part] = outcome, run
