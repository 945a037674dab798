"""The gates that Alice's soundings pass before they are published, calibrated on or keyed.

Her policy (`proto/keying`) chooses what to do with soundings, and asks here whether that is safe.
"""

from collections.abc import Sequence

from proto import reasons
from proto.arrays import Ints, Mask, Soundings
from proto.checks import catalogue
from proto.checks.catalogue import Check
from proto.checks.history import History
from proto.checks.lookahead import Lookahead
from proto.checks.pauses import paused
from proto.features.model import Model
from proto.reasons import Refused
from proto.settings import Settings
from proto.soundings.copied import is_copy
from proto.soundings.pairing import Pairing
from proto.soundings.queue import Queue

_OUTCOME_BITS = 16  # enough to name which checks refuted a block, or that they did so in part


class Gates:
    """The gates of one run. The `history` outlasts it."""

    def __init__(self, history: History, queue: Queue, pairing: Pairing, watch: int | None) -> None:
        self._history, self._pairing = history, pairing
        self._lookahead = Lookahead(history, queue, pairing, watch)

    @property
    def watch(self) -> int:
        """Soundings that must be queued beyond those to be keyed or published."""
        return self._lookahead.watch

    def may_publish(self, count: int) -> bool:
        """Whether the next `count` soundings tell nothing of those that were keyed."""
        return self._lookahead.may_publish(count)

    def admit_calibration(self, sides: Sequence[Soundings], settings: Settings) -> Settings:
        """The settings to fit a model under. Raises `Refused` if this source must not be keyed.

        `sides` are Alice's and Bob's paired calibration soundings; empty if none have paired.
        """
        if sides and is_copy(*sides):
            self._history.copied = True
        if self._pairing.secret_pilots:
            if not self._pairing.is_complex or settings.features not in ("auto", "complex"):
                raise Refused(reasons.PILOTS_NEED_COMPLEX)
            settings = settings.model_copy(update={"features": "complex"})
        if self._history.copied:
            raise Refused(reasons.COPIED)
        return settings

    def screen(self, parts: Sequence[Model], stamps: Ints, soundings: Soundings, passed: int) -> "Screening":
        """Add a block to the history, and check it. `passed` counts unpaired soundings too."""
        return Screening(self._history, self._lookahead, parts, stamps, soundings, passed)


class Screening:
    """What the checks find in one block. For each part in turn call `refute`, and then `offered` or `refused`."""

    def __init__(
        self,
        history: History,
        lookahead: Lookahead,
        parts: Sequence[Model],
        stamps: Ints,
        soundings: Soundings,
        passed: int,
    ) -> None:
        self._history, self._parts = history, parts
        self.lookahead_bits = history.lookahead_bits  # what Alice's earlier choices leaked about this block
        history.add(stamps, soundings, passed)
        self._windows, self._block_indices, self._ahead = lookahead.windows(parts, stamps)
        self._repeated = history.repeats.find(soundings)
        self._refuted: dict[Check, Mask] = {}
        self._any_offered = False

    def refute(self, part: int, has_series: bool = False) -> dict[Check, Mask]:
        """The block's soundings that each check marks, now or by an earlier finding that still stands.

        `has_series` says that the source names each sounding's channel or antenna, so that their levels are charged.
        """
        self._refuted = {}
        for check, marks in catalogue.refute(self._windows[part]).items():
            if has_series and check is catalogue.FIXED_LEVELS:
                continue
            in_block, ahead = marks[self._block_indices], marks[self._block_indices[-1] + 1 :]
            if check in catalogue.OF_THE_SOURCE and self._history.stands((part, check), in_block, ahead):
                in_block[:] = True
            if check is catalogue.REPLAY:
                in_block |= self._repeated
            self._refuted[check] = in_block
        return self._refuted

    def paused(self, part: int) -> Mask:
        """The block's soundings that lie in a pause. The checks have not judged them, so they must give no key."""
        return self._windows[part].cached(paused)[self._block_indices]

    def refused(self, part: int) -> None:
        """No offer is made. That is public, and depends on the soundings ahead, so they are charged for it."""
        outcome = None if self._partly_refuted() else self._wholly_refuted_by()
        self._history.charge_lookahead(self._ahead, outcome, _OUTCOME_BITS, part)

    def offered(self, part: int, notes_bits: int) -> None:
        """An offer is made. If it skips refuted soundings, its notes depend on the soundings ahead too."""
        history = self._history
        if self._partly_refuted():
            history.charge_lookahead(self._ahead, None, _OUTCOME_BITS + notes_bits, part)
        else:
            history.charge_lookahead(self._ahead, (), _OUTCOME_BITS, part)
        if not self._any_offered:
            history.repeats.remember()
        history.keyed_under, self._any_offered = self._parts[0], True

    def _wholly_refuted_by(self) -> tuple[str, ...]:
        return tuple(check.reason for check, marks in self._refuted.items() if marks.all())

    def _partly_refuted(self) -> bool:
        return not self._wholly_refuted_by() and any(marks.any() for marks in self._refuted.values())
