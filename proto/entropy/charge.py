"""The entropy of a block's symbols given what Eve knows.

    net entropy = min(L, W) − max(assumed information, information in Eve's recording) − allowances

L is an estimate: the least `Prediction.renyi_bits` of any predictor. W is the lower bound of `worst_case`, less what
the channel's other parts tell; it is left out where the worst case does not apply.
docs/auditing.md derives the formula.
"""

import math
from dataclasses import dataclass, replace

import numpy as np

from proto.arrays import Floats
from proto.entropy import allowances, predictors
from proto.entropy.code_length import LN2, cell_probability
from proto.entropy.eve_soundings import copied_share, power_information_bits, with_eve_soundings
from proto.entropy.evidence import Evidence
from proto.entropy.knowledge import EveKnowledge, Prediction
from proto.entropy.linear_predictors import independent_rows, vector_autoregression
from proto.entropy.power import past_power_nats
from proto.entropy.regressors import needs_lags
from proto.entropy.series import in_series_order
from proto.entropy.worst_case import WorstCase
from proto.reasons import ENTANGLED, REMEMBERS, Reason, Refused

# To save half a bit for each value is to halve the variance of the prediction error. Where a dependence is so strong, a
# better predictor would find more of it, so the block is refused rather than charged.
_MISFIT_BITS = 0.5


@dataclass(frozen=True, repr=False)
class Charge:
    """In bits for the whole block, except `strong_mode_bits`. Only the first two bear on secrecy."""

    net_entropy_bits: float  # the formula above, before any public message is subtracted; it may be negative
    code_bits: float  # L, which does not use Eve's recording
    dependence_bits: float  # what the best predictor saves over independent Gaussians
    worst_case_bits: float = 0.0  # what the worst case cost beyond the estimate
    known_bits: float = 0.0  # the information in Eve's recording
    excess_bits: float = 0.0  # what the recording cost beyond the assumed information
    strong_mode_bits: float = 0.0  # the recording's information per value, in the modes that she knows best


def charge(
    evidence: Evidence, alpha: float, assumed_bits: float, worst_case: WorstCase | None = None
) -> Charge:
    """Raises `Refused` if the block must not be keyed at all.

    Args:
        alpha: The Rényi order of the leftover hash lemma, above 1 and at most 2.
        assumed_bits: Eve's information about the block if her soundings correlate by `--eve-correlation`.
        worst_case: Without it, the result is only an estimate.
    """
    knowledge, model = evidence.knowledge, evidence.layout.model
    independent_bits = _independent_bits(knowledge)

    # 1. The shortest code, given this part's past and then the other parts too.
    codes = _codes_given_past(evidence, independent_bits)
    bits_given_past = _shortest(codes).bits
    own_past_code_bits = min(code.renyi_bits(alpha) for code in codes)
    if evidence.part_side_information or evidence.part_values is not None:
        knowledge = replace(
            knowledge,
            side_information=(*knowledge.side_information, *evidence.part_side_information),
            extra_regressors=evidence.part_values,
        )
        codes += _predictions(knowledge).values()
        _refuse_misfit(bits_given_past - _shortest(codes).bits, knowledge, ENTANGLED)
    best = _shortest(codes)
    code_bits = min(code.renyi_bits(alpha) for code in codes)

    # 2. Eve's own soundings: what is assumed of them, or what her recording shows if that is more.
    recording_bits, known_bits, strong_mode_bits = _recording_information(
        evidence, knowledge, best, code_bits, alpha
    )
    eve_bits = max(assumed_bits, recording_bits)

    # 3. The lower bound covers this part's own past. What the predictors save with other parts is subtracted from it.
    keyed = knowledge.keyed
    past_saves_bits, entropy_bits = independent_bits - bits_given_past, code_bits
    if worst_case is not None:
        lower_bound = _independent_rows_bits(evidence.knowledge, own_past_code_bits, alpha)
        lower_bound -= worst_case.charge_bits(knowledge.values[keyed])
        entropy_bits = min(code_bits, lower_bound - (bits_given_past - best.bits))
        past_saves_bits = max(past_saves_bits, independent_bits - lower_bound)

    # 4. The allowances, for what no predictor can see.
    allowance_bits = allowances.constraint_bits(model, evidence.layout.basis, knowledge.values[keyed])
    allowance_bits += allowances.later_soundings_bits(past_saves_bits, best.bits, knowledge.lengths[keyed])
    allowance_bits += evidence.empty_tap_share * _mutual_information_bits(evidence)
    if evidence.noise_variance is not None:
        allowance_bits += allowances.noise_bits(evidence.noise_variance, best.variance)

    return Charge(
        net_entropy_bits=entropy_bits - eve_bits - allowance_bits,
        code_bits=code_bits,
        dependence_bits=independent_bits - best.bits,
        worst_case_bits=code_bits - entropy_bits,
        known_bits=min(known_bits, best.bits),
        excess_bits=eve_bits - assumed_bits,
        strong_mode_bits=strong_mode_bits,
    )


def _codes_given_past(evidence: Evidence, independent_bits: float) -> list[Prediction]:
    """The codes that use only this part's own past. Raises `Refused` if its modes predict each other too well."""
    knowledge, layout = evidence.knowledge, evidence.layout
    predictions = _predictions(knowledge)
    if (vector_code := predictions.get(vector_autoregression)) is not None:
        others = [code for code in predictions.values() if code is not vector_code]
        _refuse_misfit(_shortest(others).bits - vector_code.bits, knowledge, REMEMBERS)
    codes = [*predictions.values()]
    if layout.model.normalization.removes_slope:
        # Shifting each sounding in delay hides memory from the predictors, but not from the tones' powers.
        saved_bits = len(knowledge.keyed) * past_power_nats(layout) / LN2
        if saved_bits:
            codes.append(Prediction(independent_bits - saved_bits, 0, codes[0].variance))
    return codes


def _independent_rows_bits(knowledge: EveKnowledge, own_past_code_bits: float, alpha: float) -> float:
    """The code that the lower bound starts from. Any that is no longer than that of independent rows will do.

    Where the rows show no memory, the predictors' code is all but the same, which saves a fit.
    """
    if knowledge.series is None and not needs_lags(knowledge):
        return own_past_code_bits
    return independent_rows(in_series_order(knowledge)).renyi_bits(alpha)


def _recording_information(
    evidence: Evidence, knowledge: EveKnowledge, best: Prediction, code_bits: float, alpha: float
) -> tuple[float, float, float]:
    """The most that any of three attacks learns from Eve's recording, with any set of her antennas.

    The attacks are to run the predictors with it, to predict the power in Alice's tones, and to find close copies of
    rows. `best` and `code_bits` are the shortest code and L without the recording.

    Returns:
        The bits to charge, which compare Rényi code lengths. Then, for reports, `Charge.known_bits`, which compares
        mean code lengths, and `Charge.strong_mode_bits`. All are zero without a recording.
    """
    charged_bits = known_bits = strong_mode_bits = 0.0
    if evidence.eve_soundings is None:
        return charged_bits, known_bits, strong_mode_bits
    layout, keyed = evidence.layout, knowledge.keyed
    for antennas in evidence.eve_soundings.antenna_sets(layout):
        codes = [*_predictions(with_eve_soundings(antennas, knowledge, layout)).values()]
        bits_by_power_mode = power_information_bits(antennas, layout)
        power_bits = len(keyed) * bits_by_power_mode.sum()
        copied_bits = copied_share(antennas, layout, keyed) * _mutual_information_bits(evidence)
        predicted_bits = code_bits - min(code.renyi_bits(alpha) for code in codes)
        charged_bits = max(charged_bits, predicted_bits, power_bits, copied_bits)

        eves_best = _shortest(codes)
        known_bits = max(known_bits, best.bits - eves_best.bits, power_bits, copied_bits)
        bits_by_mode = np.log2(best.variance / eves_best.variance).mean(axis=0) / 2
        strong_mode_bits = max(
            strong_mode_bits,
            known_bits / knowledge.cell_low.size,
            _mean_of_strongest(bits_by_mode),
            _mean_of_strongest(bits_by_power_mode),
        )
    return charged_bits, known_bits, strong_mode_bits


def _predictions(knowledge: EveKnowledge) -> dict[predictors.Predictor, Prediction]:
    """The code of each predictor that applies. Of several series, it is the shorter in time order or series order."""
    orders = [knowledge] if knowledge.series is None else [knowledge, in_series_order(knowledge)]
    codes = {
        predictor: [code for order in orders if (code := predictor(order))]
        for predictor in predictors.PREDICTORS
    }
    return {predictor: _shortest(found) for predictor, found in codes.items() if found}


def _shortest(codes: list[Prediction]) -> Prediction:
    return min(codes, key=lambda code: code.bits)


def _refuse_misfit(saved_bits: float, knowledge: EveKnowledge, reason: Reason) -> None:
    if saved_bits > _MISFIT_BITS * knowledge.cell_low.size:
        raise Refused(reason)


def _independent_bits(knowledge: EveKnowledge) -> float:
    """The block's code length as independent zero-mean Gaussians, all of its own mean square."""
    sigma = np.sqrt(np.mean(knowledge.values[knowledge.keyed] ** 2)) + 1e-9
    return float(-np.log2(cell_probability(knowledge.cell_low / sigma, knowledge.cell_high / sigma)).sum())


def _mutual_information_bits(evidence: Evidence) -> float:
    """Between Alice's keyed rows and Bob's, by the model. An Eve who knew as much as Bob would leave no key."""
    return len(evidence.knowledge.keyed) * float(evidence.layout.model.shared_bits.sum())


def _mean_of_strongest(bits_by_mode: Floats) -> float:
    """The mean over the first quarter of the modes, which come strongest first."""
    return float(bits_by_mode[: math.ceil(len(bits_by_mode) / 4)].mean())
