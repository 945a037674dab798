"""What a block's symbols are worth against Eve. `charge` composes all of it, and docs/auditing.md derives it."""

from dataclasses import dataclass, replace

import numpy as np

from proto.arrays import Floats
from proto.entropy import allowances, predictors
from proto.entropy.code_length import LN2, cell_mass
from proto.entropy.eve_soundings import EveSoundings, copied_share, granting, power_bits
from proto.entropy.knowledge import EveKnowledge, Prediction, SideInformation
from proto.entropy.power import remembered_nats
from proto.entropy.side_information import RowLayout
from proto.reasons import ENTANGLED, REMEMBERS, Reason, Refused

# Bits a value: half of its variance. Of a dependence that is so strong, a better forecaster would find more.
_MISFIT_BITS = 0.5


@dataclass(frozen=True, repr=False)
class Evidence:
    """One part's block, and all that Eve is granted beside its own past."""

    layout: RowLayout
    granted: EveKnowledge
    empty_share: float = 0.0  # of the taps
    part_guides: tuple[SideInformation, ...] = ()  # from the other parts of the channel
    part_values: Floats | None = None  # of the parts keyed before this one
    overheard: EveSoundings | None = None
    noise: Floats | None = None  # the variance of Alice's noise in each keyed value, if Eve is granted it


@dataclass(frozen=True, repr=False)
class Charge:
    """All in bits, for the block."""

    worth: float  # the symbols' entropy against Eve, before anything is disclosed
    coded: float  # their shortest code, with no recording of hers
    dependence: float  # what that saves over independent Gaussians
    known: float = 0.0  # what her recording tells
    excess: float = 0.0  # how much of `worth` it took, beyond what was assumed of her
    best_known: float = 0.0  # what it tells of a value, in the modes that she knows best


def charge(evidence: Evidence, alpha: float, assumed_bits: float) -> Charge:
    """`assumed_bits` is what `--eve-correlation` gives her. Raises `Refused` if the block is not to be keyed at all."""
    granted, layout = evidence.granted, evidence.layout
    rows, values, model = len(granted.keyed), granted.low.size, layout.model
    shared, plain = rows * float(model.shared_bits.sum()), _plain_bits(granted)

    # 1. The shortest code, given the past and then the other parts too.
    forecasts = _forecasts(granted)
    if predictors.long_memory in forecasts:
        short = min(each.bits for name, each in forecasts.items() if name is not predictors.long_memory)
        _refuse_beyond(short - forecasts[predictors.long_memory].bits, values, REMEMBERS)
    codes = [*forecasts.values()]
    if model.normalization.removes_slope and (saved := rows * remembered_nats(layout) / LN2):
        codes.append(replace(codes[0], bits=plain - saved, parameters=0))
    alone = _shortest(codes).bits
    if evidence.part_guides or evidence.part_values is not None:
        granted = replace(
            granted, guides=(*granted.guides, *evidence.part_guides), others=evidence.part_values
        )
        codes += _forecasts(granted).values()
        _refuse_beyond(alone - _shortest(codes).bits, values, ENTANGLED)
    best, coded = _shortest(codes), min(each.sure_bits(alpha) for each in codes)

    # 2. Eve's own soundings: what is assumed of them, or what her recording saves if that is more.
    known = sure = best_known = 0.0
    for antennas in evidence.overheard.hearings(layout) if evidence.overheard else ():
        heard = [*_forecasts(granting(antennas, granted, layout)).values()]
        power, copied = power_bits(antennas, layout), copied_share(antennas, layout, granted.keyed)
        unseen = max(rows * power.sum(), copied * shared)  # by the forecasters
        known = max(known, best.bits - _shortest(heard).bits, unseen)
        sure = max(sure, coded - min(each.sure_bits(alpha) for each in heard), unseen)
        best_known = max(best_known, known / values, _best_known(best, _shortest(heard), power))
    eve = max(assumed_bits, sure)

    # 3. The allowances.
    dependence = plain - best.bits
    lengths = granted.lengths[granted.keyed]
    allowed = allowances.shape_bits(model, layout.basis, granted.values[granted.keyed])
    allowed += allowances.hindsight_bits(plain - alone, best.bits, lengths)
    allowed += evidence.empty_share * shared
    if evidence.noise is not None:
        allowed += allowances.noise_bits(evidence.noise, best.variance)
    return Charge(
        coded - eve - allowed, coded, dependence, min(known, best.bits), eve - assumed_bits, best_known
    )


def _forecasts(granted: EveKnowledge) -> dict[predictors.Predictor, Prediction]:
    return {each: forecast for each in predictors.PREDICTORS if (forecast := each(granted))}


def _shortest(codes: list[Prediction]) -> Prediction:
    return min(codes, key=lambda forecast: forecast.bits)


def _refuse_beyond(saved_bits: float, values: int, reason: Reason) -> None:
    if saved_bits > _MISFIT_BITS * values:
        raise Refused(reason)


def _plain_bits(granted: EveKnowledge) -> float:
    """The code of independent Gaussians of one variance."""
    sigma = np.sqrt(np.mean(granted.values[granted.keyed] ** 2)) + 1e-9
    return float(-np.log2(cell_mass(granted.low / sigma, granted.high / sigma)).sum())


def _best_known(without: Prediction, heard: Prediction, power: Floats) -> float:
    """Bits a value in the first quarter of the modes, which are the strongest. It is only reported."""
    told = np.log2(without.variance / heard.variance).mean(axis=0) / 2
    of_values, of_power = (float(bits[: -(-len(bits) // 4)].mean()) for bits in (told, power))
    return max(of_values, of_power)
