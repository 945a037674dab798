"""From a block of Alice's soundings to her offer, or to the reason to make none."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from proto.arrays import Floats, Ints, Mask
from proto.checks.catalogue import Check
from proto.checks.gates import Screening
from proto.checks.history import History
from proto.entropy.assessment import Assessment, Assessor
from proto.entropy.charge import Charge
from proto.entropy.correlation import CorrelationMeter
from proto.entropy.eve_recording import EveRecording
from proto.entropy.rows import RowMaker, Rows
from proto.features.model import Model, row_starts
from proto.keying.expected import expected_bits, without_noise
from proto.keying.stillness import are_still, is_still
from proto.keying.views import Offered
from proto.offer.block import FEWEST_ROWS, Block, keyed_rows, scale_of
from proto.offer.notes import Notes
from proto.offer.row_lengths import write_lengths
from proto.offer.schemes import scheme_of
from proto.offer.spread import STEPS_PER_OCTAVE, Spread, measure_spread, moving_segments, segment_rows
from proto.reasons import (
    EVE_KNOWS_TOO_MUCH,
    MISFIT,
    PREDICTABLE,
    SHORT,
    STILL,
    STILL_SERIES,
    TOO_CORRELATED,
    WEAK,
    Reason,
    Refused,
)
from proto.reconcile.choice import even_quantizer
from proto.reconcile.entropy import ALPHA_UNITS
from proto.reconcile.quantizer import Quantizer
from proto.secrecy.ledger import Ledger
from proto.settings import Settings
from proto.soundings.pairing import Pairing
from proto.soundings.queue import Queue
from proto.wire import older
from proto.wire.messages import DIVERSITY_UNITS, BitString, Offer

_REFUSAL_FACTOR = 1.2  # a block is refused if it loses this many times its expected key
# The published model is rejected beyond 120 bits plus 1.5% of the code length. That is over four standard errors of
# the predictors at any block length.
_MISFIT_BITS, _MISFIT_SHARE = 120, 0.015
_INDEPENDENT = 0.93  # the diversity 1/κ from which the next block needs no search for a spacing
_REASON_SHARE = 0.3  # a check that refutes this share of a block is given as the reason for no key


@dataclass(frozen=True, repr=False)
class Plan:
    """Alice's offer for one part of a block, and what she needs to reconcile it."""

    offer: Offer
    quantizer: Quantizer
    ledger: Ledger
    expected_bits: float  # of key, if Bob's soundings are as good as they were in the calibration
    offered: Offered

    @property
    def symbols(self) -> Ints:
        return self.offered.symbols

    def view(self) -> Offered:
        return self.offered


@dataclass(frozen=True, repr=False)
class _Selection:
    """The rows and modes of a block that are to be keyed, and the notes that describe them."""

    block: Block
    spread: Spread
    segments: Mask
    expected_bits: float

    def nominal_bits(self, model: Model, ledger: Ledger) -> float:
        """The symbols' entropy if the values were independent Gaussians. The ledger counts even cells as all alike."""
        if not self.block.quantizer.even:
            return ledger.entropy
        cells = np.sqrt(2 * np.pi * np.e) * scale_of(self.spread, model) / model.lattice
        return float(self.block.rows.sum() * np.log2(cells).sum())


class Planner:
    """Alice's side. All that she decides from a block's values goes into its notes, which are charged."""

    def __init__(
        self,
        parts: Sequence[Model],
        meters: Sequence[CorrelationMeter],
        settings: Settings,
        history: History,
        pairing: Pairing,
        version: int,
        eve: EveRecording | None = None,
    ) -> None:
        self.parts, self._settings, self._history = parts, settings, history
        self._pairing, self._version = pairing, version
        self._independent = False  # in the last block, every sounding was a row, and κ was near 1
        self._rows = RowMaker(parts, meters[0], settings, version)
        self._assessor = Assessor(parts, meters, settings, history, pairing, version, eve)

    @property
    def slow(self) -> bool:
        return self.parts[0].stride > 1 or bool(self.parts[0].fresh.max() < 0.5)

    def plans(self, screening: Screening, soundings: int, queue: Queue) -> Iterator[Plan | Reason]:
        """For each part of the history's last `soundings`, the offer to make or the reason to make none."""
        stamps, recent = self._history.latest(self._rows.wanted(soundings))
        times, series = (
            queue.times_of(self._pairing.kind, stamps),
            queue.series_of(self._pairing.kind, stamps),
        )
        if series is not None and (series == series[0]).all():
            series = None
        rows = self._rows.cut(stamps, times, recent, soundings, series, self._independent)
        self._independent = False
        self._assessor.next_block()
        for part in range(len(self.parts)):
            try:
                plan = self._plan(part, rows, screening)
            except Refused as refused:
                screening.refused(part)
                yield refused.reason
            else:
                screening.offered(part, plan.offer.notes.length)
                self._assessor.offered(part)
                yield plan

    def _plan(self, part: int, rows: Rows, screening: Screening) -> Plan:
        model, refuted = self.parts[part], screening.refute(part, has_series=rows.series is not None)
        if len(rows.moved) < FEWEST_ROWS:
            raise Refused(_refutation(refuted) or SHORT)
        part_soundings = model.view(rows.soundings)
        if rows.series is not None and are_still(part_soundings, rows.series, model.normalization.tones):
            raise Refused(STILL_SERIES)
        values = model.project(model.vectors(part_soundings, rows.lengths))
        block_values = values[len(values) - len(rows.moved) :]
        selection = self._select(model, rows, block_values, refuted, screening.paused(part))
        assessed = self._assessor.assess(part, rows, values, selection.block, screening.lookahead_bits)
        if part == 0 and assessed.kappa is not None and not older.lacks_entropy_method(self._version):
            self._independent = (
                _diversity(assessed.kappa) > _INDEPENDENT * DIVERSITY_UNITS and rows.lengths.max() == 1
            )
        charge, symbols, ledger = assessed.charge, assessed.symbols, assessed.ledger
        expected_dependence = -len(symbols) * np.log2(model.fresh[selection.block.modes]).sum()
        self._refuse_misfit(model, selection, charge, charge.dependence_bits - expected_dependence)
        # The schedule follows the expected key, so that may rest only on what the offer makes public.
        missing_bits = selection.nominal_bits(model, ledger) - (ledger.entropy - ledger.shortfall)
        expected = selection.expected_bits - max(0.0, missing_bits - expected_dependence)
        return Plan(
            self._offer(part, selection, assessed),
            selection.block.quantizer,
            ledger,
            expected,
            Offered(model, part_soundings[rows.first :], block_values, symbols),
        )

    def _select(
        self, model: Model, rows: Rows, values: Floats, refuted: dict[Check, Mask], paused: Mask
    ) -> _Selection:
        """Select the segments that are neither refuted nor still, and the modes that pay for reconciliation.

        `values` has shape (rows, modes). `paused`, and each mask in `refuted`, has one flag per sounding.
        """
        settings, lengths = self._settings, rows.block_lengths
        marked = np.any([np.zeros(len(rows.soundings) - rows.first, dtype=bool), *refuted.values()], axis=0)
        starts = np.arange(0, len(lengths), segment_rows(model.modes))
        segments = ~np.logical_or.reduceat(marked, row_starts(lengths, len(marked))[starts])
        segments &= ~np.logical_or.reduceat(
            np.logical_and.reduceat(paused, row_starts(lengths, len(paused))), starts
        )
        moved_rows = np.add.reduceat(rows.moved, starts, dtype=np.int64)
        segment_sizes = np.diff(starts, append=len(lengths))
        segments &= moved_rows > segment_sizes / 2
        # Integer readings that stand still cost nothing to reconcile, as there is no noise below one step.
        if older.lacks_even_cells(self._version) or not model.lattice.all():
            segments &= moving_segments(values, model.correlation, settings.eve_correlation)
        keyed = keyed_rows(segments, model, len(values))
        if (count := int(keyed.sum())) < FEWEST_ROWS:
            raise Refused(_reason_for_too_few_rows(model, rows, refuted))
        spread = measure_spread(values[keyed], model.correlation)
        correlation, scale = spread.correlation(model.correlation), scale_of(spread, model)
        fresh = without_noise(model.fresh, correlation) if self._pairing.secret_pilots else model.fresh
        choice = scheme_of(settings).choose(correlation, count, model.lattice / scale, fresh)
        if choice.quantizer is None or choice.bits_per_row <= 0:
            only_too_short = keyed.all() and spread.common > -STEPS_PER_OCTAVE
            if only_too_short and not is_still(model.view(rows.soundings), model.normalization.tones):
                raise Refused(SHORT)
            raise Refused(_reason_for_too_few_rows(model, rows, refuted))
        quantizer = choice.quantizer
        if scheme_of(settings).adapts and not older.lacks_even_cells(self._version):
            quantizer = even_quantizer(model.lattice / scale, correlation) or quantizer
        block = Block(
            lengths, keyed, choice.keep, scale_of(spread, model, quantizer.even)[choice.keep], quantizer
        )
        return _Selection(block, spread, segments, expected_bits(model, choice, count))

    def _refuse_misfit(
        self, model: Model, selection: _Selection, charge: Charge, unexpected_bits: float
    ) -> None:
        """Raise `Refused` if the block contradicts the published model, or its charge leaves no key."""
        departs = charge.dependence_bits > _MISFIT_BITS + _MISFIT_SHARE * charge.code_bits or any(
            selection.spread.departures
        )
        is_published = model.samples == 0
        if departs and is_published and scheme_of(self._settings).adapts:
            raise Refused(MISFIT)
        # Saves reconciling a block that cannot pay for it. The ledger would come to the same.
        if not selection.block.quantizer.even and unexpected_bits > _REFUSAL_FACTOR * selection.expected_bits:
            raise Refused(PREDICTABLE)
        if charge.worst_case_bits > selection.expected_bits:
            raise Refused(TOO_CORRELATED)
        if charge.excess_bits > _REFUSAL_FACTOR * max(selection.expected_bits, charge.code_bits / 2):
            raise Refused(EVE_KNOWS_TOO_MUCH)

    def _offer(self, part: int, selection: _Selection, assessed: Assessment) -> Offer:
        ledger, kappa = assessed.ledger, assessed.kappa
        block, notes = selection.block, Notes(selection.spread, selection.segments, ledger.shortfall).encode()
        if not older.has_fixed_stride(self._version):
            notes = np.concatenate([write_lengths(block.lengths, self.parts[0], self._version), notes])
        levels = np.zeros(len(block.modes), dtype=np.int64)
        levels[block.modes] = block.quantizer.levels
        diversity = 0
        if kappa is not None and not older.lacks_entropy_method(self._version):
            diversity = _diversity(kappa)
        return Offer(
            notes=BitString.of(notes),
            levels=levels.tolist(),
            width_percent=block.quantizer.width_percent,
            alpha=round(ledger.alpha * ALPHA_UNITS),
            part=part,
            even=block.quantizer.even,
            worst_case=diversity > 0,
            diversity=diversity,
        )


def _diversity(kappa: float) -> int:
    """1/κ as the offer gives it."""
    return max(1, int(DIVERSITY_UNITS / kappa))


def _refutation(refuted: dict[Check, Mask]) -> Reason | None:
    """The reason of the check that refutes the most, if that is much of the block."""
    check = max(reversed(refuted), key=lambda check: refuted[check].mean(), default=None)
    return Reason(check.reason) if check is not None and refuted[check].mean() > _REASON_SHARE else None


def _reason_for_too_few_rows(model: Model, rows: Rows, refuted: dict[Check, Mask]) -> Reason:
    """Why too little is left to key."""
    if reason := _refutation(refuted):
        return reason
    return STILL if is_still(model.view(rows.soundings[rows.first :]), model.normalization.tones) else WEAK
