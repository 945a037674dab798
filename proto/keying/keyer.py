"""Alice's policy for one run. The session reports messages and soundings to it, and asks it what to do next."""

from collections import deque
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from proto import reasons
from proto.arrays import Ints, Soundings
from proto.checks.gates import Gates
from proto.checks.history import History
from proto.entropy.correlation import CorrelationMeter
from proto.entropy.eve_recording import EveRecording
from proto.features.parts import with_chain_gains
from proto.features.published import Published as Published
from proto.features.published import published_model
from proto.keying.calibration import Finding, calibrate, calibrate_parts
from proto.keying.planner import Plan, Planner
from proto.keying.schedule import FIRST_CALIBRATION, PUBLISHED_CALIBRATION, Schedule
from proto.keying.views import Calibrated
from proto.offer.model_message import read_models, write_models
from proto.offer.schemes import scheme_of
from proto.reasons import Reason, Refused
from proto.settings import Settings
from proto.soundings.pairing import CalibrationSet, Pairing, read_calibration
from proto.soundings.queue import Queue
from proto.soundings.search import Search
from proto.wire import messages as m
from proto.wire import older

_MAX_UNPAIRED_STRETCHES = 8  # stretches of probes that found no partner
_MIN_PAIRS = 16  # to fit a model to
_MAX_KEYLESS_SOUNDINGS = 6000  # soundings without a key, after which a run with a set number of keys gives up


@dataclass(frozen=True, repr=False)
class Outcome:
    """What became of one part's block."""

    expected_bits: float | None  # None if there was nothing to offer
    key_bits: int = 0
    reason: Reason = reasons.KEYED
    failed: bool = False


class Keyer:
    """Calibrates, schedules and plans blocks.

    `notify` is given sentences for the operator. What the checks found in the `earlier` run still holds.
    `listener` is Eve's recording, if it is to be charged.
    """

    # Set by `begin`.
    pairing: Pairing
    calibration: CalibrationSet
    _gates: Gates

    def __init__(
        self,
        settings: Settings,
        queue: Queue,
        published: Published | None,
        version: int,
        notify: Callable[[str], None],
        earlier: "Keyer | None" = None,
        listener: EveRecording | None = None,
    ) -> None:
        self._settings, self._queue, self._published = settings, queue, published
        self._version, self._notify, self._eve_recording = version, notify, listener
        self._history: History = History() if earlier is None else earlier._history
        self._schedule = Schedule(settings, listener is not None)
        self._planner: Planner | None = None
        self._finding: Finding | None = None  # of the calibration in progress
        # These are public, so a later repeat of them is no secret.
        self._unpaired_probes: deque[Soundings] = deque(maxlen=_MAX_UNPAIRED_STRETCHES)
        self.why_none = reasons.TOO_FEW

    def begin(self, pairing: Pairing) -> None:
        """The two sources have been described."""
        self.pairing, self.calibration = pairing, CalibrationSet(pairing)
        self._gates = Gates(self._history, self._queue, pairing, self._settings.watch)

    @property
    def has_model(self) -> bool:
        return self._planner is not None

    @property
    def has_keyed(self) -> bool:
        """Whether any block has been offered. From then on, publishing soundings could leak key."""
        return self._history.keyed_under is not None

    @property
    def hopeless(self) -> bool:
        """Whether a run with a set number of keys should give up."""
        schedule = self._schedule
        return schedule.keyless_soundings > _MAX_KEYLESS_SOUNDINGS or (
            not self.has_model and schedule.searches_failed > 0
        )

    @property
    def watch(self) -> int:
        """Soundings that must be queued beyond those to be keyed or published."""
        return self._gates.watch

    @property
    def held(self) -> int:
        """How many calibration soundings Alice holds."""
        return len(self.calibration.alice[0])

    # Calibration. `left` is how many soundings the source still holds, or None if it has not ended.

    def rest(self) -> int:
        """Soundings to skip before the next search for a model."""
        return self._schedule.rest()

    def calibration_due(self, left: int | None) -> tuple[int, int]:
        """How many soundings to calibrate on now, and how many of the old to keep."""
        if self.has_model:
            return self._schedule.recalibration(self.held, left)
        return PUBLISHED_CALIBRATION if self._schedule.published else FIRST_CALIBRATION, 0

    def may_publish(self, count: int) -> bool:
        return self._gates.may_publish(count)

    def withheld(self) -> None:
        """There is no model, and the soundings at hand must not be made public."""
        self._explain(reasons.LEAKS_KEYED)

    def probed(self, search: Search, pair: m.Pair) -> None:
        """A search has ended, and its probes are the first calibration soundings."""
        probes = search.published("alice")
        self.calibration = search.settle(pair)
        self._history.restamp()
        self._history.add(probes.stamps[pair.kind], probes.csi, len(probes))
        self._unpaired_probes += search.unpaired_probes()

    def disclosed(self, stamps: Ints, soundings: Soundings, ours: m.Calibrate, theirs: m.Calibrate) -> None:
        """Add calibration soundings that both sides have published."""
        # Her own too are read back, so that they are rounded as Bob has them.
        alice, bob = read_calibration(ours, self.pairing), read_calibration(theirs, self.pairing)
        self.calibration.add(alice, bob, ours.since)
        self._history.add(stamps, soundings, len(soundings))

    def fit(self, left: int | None) -> int:
        """Fit a model to the calibration so far. Returns how many more soundings it should have."""
        finding = self._finding = self._fit()
        if finding.model is None and self.has_model and not finding.coherence.slow:
            return 0  # the old model stays, ready for when the channel moves again
        return self._schedule.extension(finding, self.held, left)

    def adopt(self) -> tuple[m.Model, Calibrated] | None:
        """End the calibration. Returns the model to send, if the last fit found one."""
        finding = self._finding or Finding(None, 0.0, reason=self.why_none)
        self._finding = None
        if finding.model is None:
            self._schedule.calibrated([])
            self._explain(finding.reason)
            if self._schedule.searches_failed == 1:
                self._notify(f"no key for now, because {finding.reason.sentence}")
            return None
        message = write_models(finding.parts, self.pairing, self._version)
        models = read_models(message, self.pairing)
        stretches = self.calibration.stretches()
        if models[0].subchannel is not None:
            stretches = with_chain_gains(stretches, self.pairing.tones)
        meters = [
            CorrelationMeter.learn(
                model.normalization, [(model.view(a), model.view(b)) for a, b in stretches]
            )
            for model in models
        ]
        self._schedule.calibrated(models, meters[0].uses_worst_case(self._settings))
        self._planner = Planner(
            models, meters, self._settings, self._history, self.pairing, self._version, self._eve_recording
        )
        public = [*self._unpaired_probes, *(alice for alice, _ in stretches)]
        self._history.repeats.begin(models[0], public)
        self._unpaired_probes.clear()
        return message, Calibrated.of(models, self.pairing, self._settings)

    def _fit(self) -> Finding:
        self.calibration.align()
        stretches, tones = self.calibration.stretches(), self.pairing.tones
        whole = [np.concatenate(side) for side in zip(*stretches, strict=True)]
        try:
            settings = self._gates.admit_calibration(whole, self._settings)
        except Refused as refused:
            self._planner = None
            return Finding(None, 0.0, reason=refused.reason)
        if self._schedule.published:
            if whole and self._published is not None and settings.features in ("auto", "complex"):
                model = published_model(
                    self._published, (whole[0], whole[1]), tones, scheme_of(settings).keys_taps
                )
                if model is not None:
                    return Finding(model, 0.0)
            self._leave_published()
        if sum(len(alice) for alice, _ in stretches) < _MIN_PAIRS:
            return Finding(
                None, 0.0, reason=self.why_none if self.held < FIRST_CALIBRATION else reasons.UNPAIRED
            )
        if older.keys_one_part(self._version):
            return calibrate(stretches, tones, settings, self._version)
        return calibrate_parts(stretches, tones, settings, self._version)

    def _leave_published(self) -> None:
        self._schedule.published = False
        self._notify(f"{reasons.MISFIT.sentence}, so its statistics are learnt instead")

    def _explain(self, reason: Reason) -> None:
        """Record why calibration failed, unless the last block gave key."""
        if self.why_none is not reasons.KEYED:
            self.why_none = reason

    # Blocks.

    def passed(self, stamps: Ints, soundings: Soundings, passed: int) -> None:
        """Record soundings that were skipped. `passed` counts unpaired ones too."""
        self._history.add(stamps, soundings, passed)

    def block_size(self, left: int | None, room_bits: int) -> tuple[int, int]:
        """The next block's length in soundings, and the shortest that it may be cut to."""
        return self._schedule.block(left, room_bits), self._schedule.least_block()

    def plans(self, stamps: Ints, soundings: Soundings, passed: int) -> Iterator[Plan | Reason]:
        """For each part, the offer or the reason to make none. Settle each before asking for the next."""
        screening = self._gates.screen(self._planning.parts, stamps, soundings, passed)
        return self._planning.plans(screening, len(soundings), self._queue)

    def record(self, soundings: int, outcomes: Sequence[Outcome], exhausted: bool) -> None:
        """Every part of these soundings is settled. `exhausted` says that no more will come."""
        key_bits = sum(outcome.key_bits for outcome in outcomes)
        expected = [outcome.expected_bits for outcome in outcomes if outcome.expected_bits is not None]
        failed = any(outcome.failed for outcome in outcomes)
        self._schedule.record(soundings, key_bits, sum(expected) if expected else None, failed)
        reason = reasons.KEYED if key_bits else outcomes[0].reason
        if reason is reasons.SHORT and self._planning.slow:
            reason = reasons.SLOW
        if reason is reasons.MISFIT:
            self._leave_published()
            self._planner = None
        # A short last block must not replace the reason why the blocks before it gave no key.
        short_last_block = exhausted and reason in (reasons.SHORT, reasons.SLOW)
        if not (short_last_block and self._schedule.keyless_soundings > soundings):
            self.why_none = reason

    @property
    def _planning(self) -> Planner:
        if self._planner is None:
            raise RuntimeError("a block needs a model")
        return self._planner
