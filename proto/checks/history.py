"""What Alice remembers of her soundings, keyed or not. It outlasts models and runs."""

import math
from collections.abc import Hashable, Sequence

import numpy as np

from proto.arrays import Ints, Mask, Soundings
from proto.checks.repeats import Repeats
from proto.checks.window import Window, widened
from proto.features.coherence import interval
from proto.features.model import Model

RECENT_SOUNDINGS = 4096
_RECENT_BYTES = 64_000_000

CLEAR_SOUNDINGS = 1000  # as many as the checks see ahead by default
_FIRST_RUN = 256  # an outcome is coded as if it had already been the same so often


class History:
    def __init__(self) -> None:
        self.repeats = Repeats()
        self.keyed_under: Model | None = None  # the model of the last block that was offered
        self.copied = False  # the two sides were seen to be one radio
        self._unclear: dict[Hashable, int] = {}  # soundings that each check must still see clear
        self._rows: Soundings = np.zeros((0, 0))
        self._stamps = np.zeros(0, dtype=np.int64)  # of the latest rows, back to the last `restamp`
        self._debts: list[tuple[int, float]] = []  # so many of the coming soundings owe so many bits
        self._outcomes: dict[int, tuple[Hashable, int]] = {}  # the last of each part, and its run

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
            self.repeats, self.copied, self._unclear = Repeats(), False, {}
        most = max(len(soundings), min(RECENT_SOUNDINGS, _RECENT_BYTES // (8 * soundings.shape[1])))
        self._rows = np.concatenate(
            [self._rows[max(0, len(self._rows) + len(soundings) - most) :], soundings], dtype=kind
        )
        self._stamps = np.concatenate([self._stamps, stamps])[-len(self._rows) :]
        self._debts = [(count - passed, bits) for count, bits in self._debts if count > passed]

    def latest(self, count: int) -> tuple[Ints, Soundings]:
        """The stamps and values of the last `count` soundings, or of those since the stamps began."""
        stamps = self._stamps[-count:]
        return stamps, widened(self._rows[len(self._rows) - len(stamps) :])

    def stands(self, finding: Hashable, block: Mask, ahead: Mask) -> bool:
        """Whether a check's earlier `finding` still holds, given what it marks in a block and in those `ahead`.

        Trying again is not new evidence: once it has marked the end of a block, it must see a long stretch clear.
        """
        owed = self._unclear.pop(finding, 0)
        if block[-1] or (owed and block.any()):
            self._unclear[finding] = CLEAR_SOUNDINGS
        elif owed > len(block) + int(np.argmax(np.append(ahead, True))):
            self._unclear[finding] = owed - len(block)
        return bool(owed) and finding in self._unclear

    def windows(self, parts: Sequence[Model], latest: int, ahead: tuple[Ints, Soundings]) -> list[Window]:
        """All that is remembered and the soundings `ahead`, with the `latest` remembered also in question."""
        stamps = np.concatenate([self._stamps, ahead[0]])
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
        """What Alice's earlier choices have told of the soundings that come next."""
        return sum(bits for _, bits in self._debts)

    def charge_lookahead(
        self, soundings: int, outcome: Hashable | None, told_bits: int, part: int = 0
    ) -> None:
        """Alice has acted in public on an `outcome` of her look at the next `soundings`.

        It tells no more than its length in a code fixed beforehand. That code expects the last outcome again, the more
        so the longer it has held, and spends `told_bits` to name another. None is an outcome that is never expected.
        """
        if soundings > 0:
            last, run = self._outcomes.get(part, ((), _FIRST_RUN))
            same = outcome is not None and outcome == last
            self._debts.append((soundings, -math.log2(1 - 1 / run) if same else math.log2(run) + told_bits))
            self._outcomes[part] = outcome, run + 1 if same else _FIRST_RUN
