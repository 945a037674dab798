"""From the block that Alice means to offer to its symbols and its opening ledger.

The ledger's `entropy` and `eve` lines treat the values as independent Gaussians. Its `shortfall` takes them down to
the net entropy that `charge` finds:

    shortfall = max(0, entropy − eve − net entropy) + what Alice's earlier public choices leaked about this block

Whichever rows, modes and cells her policy picks, they are assessed here, so a poor pick costs only rate.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from proto.arrays import Floats, Ints
from proto.checks.history import RECENT_SOUNDINGS, History
from proto.entropy.charge import Charge, charge
from proto.entropy.correlation import CorrelationMeter
from proto.entropy.eve_recording import EveRecording
from proto.entropy.evidence import Evidence, gather_evidence
from proto.entropy.rows import Rows, rows_to_regress
from proto.entropy.worst_case import WorstCase, block_kappa, cell_variance, least_noise_variance
from proto.features.model import Model
from proto.features.subchannel import Subchannel, tones_of
from proto.offer.block import Block, opening_ledger
from proto.offer.notes import SHORTFALL_UNIT
from proto.offer.older_ledger import rechecked_shortfall
from proto.reasons import UNVETTED, Refused
from proto.reconcile.entropy import best_alpha, tuned_alpha
from proto.reconcile.quantizer import Quantizer
from proto.secrecy.ledger import Ledger
from proto.settings import Settings
from proto.soundings.pairing import Pairing
from proto.wire import older


@dataclass(frozen=True, repr=False)
class Assessment:
    symbols: Ints  # (keyed rows, keyed modes)
    ledger: Ledger
    charge: Charge
    kappa: float | None  # None if the entropy is only an estimate


class Assessor:
    """Assesses the blocks of one set of models, a model and a meter for each part of the channel."""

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
        self._parts, self._settings, self._history = parts, settings, history
        self._pairing, self._version, self._eve = pairing, version, eve
        self._meters = meters
        self._ever_offered: set[int] = set()
        self._offered_now: list[int] = []  # in the current block

    def next_block(self) -> None:
        self._offered_now = []

    def offered(self, part: int) -> None:
        """The block last assessed is offered. When other parts are assessed, Eve is now assumed to know this one."""
        if self._eve is not None:
            self._eve.offered()
        self._ever_offered.add(part)
        self._offered_now.append(part)

    def assess(
        self, part: int, rows: Rows, values: Floats, block: Block, lookahead_bits: float
    ) -> Assessment:
        """Raises `Refused` if the block must not be keyed.

        Args:
            values: Of all `rows`, past and block, in all of the part's modes.
            block: The rows, modes and cells that Alice means to key.
            lookahead_bits: What her earlier choices, made after a look at these soundings, leaked about them.
        """
        model, settings, quantizer = self._parts[part], self._settings, block.quantizer
        earlier = [self._parts[index] for index in self._offered_now]
        later = [self._parts[index] for index in sorted(self._ever_offered) if index > part]
        if earlier and len(values) < rows_to_regress([*earlier, model]):
            raise Refused(UNVETTED)
        symbols = quantizer.quantize(block.cut(values[-len(block.rows) :]))
        alpha = self._alpha(model, quantizer, len(rows.soundings) - rows.first, len(symbols))

        eve_soundings = self._eve.soundings_at(self._pairing.kind, rows.stamps) if self._eve else None
        remembered = self._history.latest(RECENT_SOUNDINGS)[1] if earlier or later else rows.soundings
        evidence = gather_evidence(
            model, rows, values, block, symbols, earlier, later, remembered, self._pairing, eve_soundings
        )
        worst_case = None
        if self._meters[part].uses_worst_case(settings):
            worst_case = self._worst_case(part, rows, evidence, block)
        assumed_bits = Ledger.open(quantizer, len(symbols), alpha, 0, settings).eve
        found = charge(evidence, alpha, assumed_bits, worst_case)
        if self._eve is not None and eve_soundings is not None:
            self._eve.record(part, symbols.size, found)

        ledger = opening_ledger(quantizer, len(symbols), alpha, 0, settings, self._version)
        shortfall = max(0.0, ledger.entropy - ledger.eve - found.net_entropy_bits) + lookahead_bits
        if older.rechecks_symbols(self._version):
            shortfall = max(shortfall, rechecked_shortfall(model, quantizer, len(symbols), found.code_bits))
        ledger = replace(ledger, shortfall=math.ceil(shortfall / SHORTFALL_UNIT) * SHORTFALL_UNIT)
        return Assessment(symbols, ledger, found, None if worst_case is None else worst_case.kappa)

    def _worst_case(self, part: int, rows: Rows, evidence: Evidence, block: Block) -> WorstCase:
        """Measure the block's κ, and the variance in each mode that is surely unpredictable."""
        layout, model = evidence.layout, self._parts[part]
        floor_variance = cell_variance(block.quantizer)
        # With secret pilots Eve is assumed to know Alice's noise, so it counts only without them.
        if not self._pairing.secret_pilots:
            stream = rows.soundings
            if model.subchannel is not None:
                stream = Subchannel(model.subchannel.stream).view(stream)
            correlation = 1 - (1 - model.correlation[block.modes]) / block.scale**2
            floor_variance += least_noise_variance(layout, stream, tones_of(self._pairing.tones), correlation)
        kappa = block_kappa(self._meters[part], layout, evidence.knowledge.keyed, evidence.knowledge.series)
        return WorstCase(kappa, floor_variance, self._settings.security_bits)

    def _alpha(self, model: Model, quantizer: Quantizer, soundings: int, rows: int) -> float:
        """The Rényi order that leaves the most key, for a block of so many `soundings` and keyed `rows`."""
        settings = self._settings
        if older.counts_renyi_entropy(self._version):
            return best_alpha(quantizer, rows, settings.eve_correlation, settings.security_bits)
        # The proof takes α as fixed beforehand, so it rests on nothing that the block's values decide.
        values = soundings // model.stride * max(1, int(np.sum(model.correlation > 0.5)))
        return tuned_alpha(values, settings.eve_correlation, settings.security_bits)
