"""Calibration: a search over normalizations and strides for the model with the most expected key per sounding.

Only the normalizations that `proto.features.candidates` finds safe on this channel are tried.
"""

import itertools
from collections.abc import Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from proto import reasons
from proto.arrays import Ints, Soundings
from proto.belief.estimator import Estimator
from proto.entropy.correlation import CorrelationMeter
from proto.entropy.spacing import choose_spacing
from proto.features.candidates import (
    SIMPLER_WINS_WITHIN,
    Candidate,
    candidates,
    real_basis,
    simplest_normalization,
)
from proto.features.coherence import CoherenceTime, measure_coherence_time
from proto.features.marks import has_shape, without_pauses
from proto.features.model import MAX_STRIDE, Model
from proto.features.modes import learn_model
from proto.features.normalization import (
    Normalization,
    Stretch,
)
from proto.features.parts import MAX_PARTS, WIDE_TONES, find_bands, find_streams, with_chain_gains
from proto.features.subchannel import Subchannel, tones_of
from proto.features.taps import tap_basis
from proto.keying.expected import expected_bits_per_sounding
from proto.keying.stillness import is_still
from proto.offer.schemes import scheme_of
from proto.reasons import Reason
from proto.settings import MAX_BLOCK, Settings
from proto.wire import older
from proto.wire.frames import VERSION

_STRIDES = (1, 2, 3, 4, 6, 8, 12, 16, 24, 32, 48, 64)
_LONGER_STRIDE_MARGIN = 1.05  # a longer stride is estimated from fewer rows, so it must win by this factor
_MAX_MISMATCH = 1.5  # of reciprocal complex values; 0 is identical and 2 is uncorrelated
_MAX_MODES_PER_SOUNDING = 0.4  # beyond this, a wide band needs a longer calibration
# A whole row is averaged if it spans no more half-lives of the correlation than this. Nyquist's spacing is 1.7 to 2.3.
_AVERAGED_HALF_LIVES = 3.5
_STRIDE_HALF_LIVES = 1.5  # at least
_MIN_HALF_LIFE = 0.6  # soundings; independent ones give 0.5
_SLOWEST = 4  # times the stride: a row is averaged whole down to a quarter of the speed, but not over a pause
_MIN_ROWS = 20  # a stride is tried only if it leaves this many rows


@dataclass(frozen=True)
class Finding:
    """The result of a calibration: the best model if any gives key, and otherwise the `reason`."""

    model: Model | None
    bits_per_sounding: float
    coherence: CoherenceTime = field(default_factory=CoherenceTime)
    reason: Reason = reasons.KEYED
    spacing: int = 1  # soundings from one row to the next, where the measured correlation sets that
    further: tuple[Model, ...] = ()  # the models of the channel's other parts
    moving: int = 0  # calibration soundings that lie in no pause
    faint: bool = False  # the channel hardly varies, as in a pause
    cramped: bool = False  # a wide band with too few soundings to resolve its modes

    @property
    def parts(self) -> list[Model]:
        return [] if self.model is None else [self.model, *self.further]


def calibrate_parts(
    stretches: Sequence[Stretch], columns: Ints, settings: Settings, version: int = VERSION
) -> Finding:
    """Split several antenna pairs into streams and a wide band by delay, and calibrate each part."""
    tones = tones_of(columns)
    alice, bob = (np.concatenate(side) for side in zip(*stretches, strict=True))
    wide = len(tones) > WIDE_TONES and np.iscomplexobj(alice) and scheme_of(settings).adapts
    if wide and settings.features in ("auto", "complex"):
        # A timing error in each sounding would move its paths from one band of delays to another.
        normalization, mismatch = simplest_normalization(alice[:, : len(tones)], bob[:, : len(tones)], tones)
        wide = normalization.keeps_delays and mismatch < _MAX_MISMATCH
    else:
        wide = False
    if not wide and len(tones) == len(columns):
        return calibrate(stretches, columns, settings, version)
    stretches = with_chain_gains(stretches, columns)
    bands, modes_per_sounding = find_bands(stretches, tones) if wide else ([], 0.0)
    part_settings = settings.model_copy(update={"features": "complex"}) if wide else settings
    findings = []
    bands_or_whole: Sequence[Soundings | None] = bands if wide else [None]
    for band, stream in list(itertools.product(bands_or_whole, find_streams(stretches, tones)))[:MAX_PARTS]:
        subchannel = Subchannel(stream, band)
        part_stretches = [(subchannel.view(ours), subchannel.view(theirs)) for ours, theirs in stretches]
        finding = calibrate(
            part_stretches, tones if band is None else np.arange(band.shape[1]), part_settings, version
        )
        findings.append(
            replace(finding, model=finding.model and replace(finding.model, subchannel=subchannel))
        )
    first = next((finding for finding in findings if finding.model), findings[0])
    return replace(
        first,
        bits_per_sounding=sum(finding.bits_per_sounding for finding in findings),
        further=tuple(finding.model for finding in findings if finding.model)[1:],
        cramped=modes_per_sounding > _MAX_MODES_PER_SOUNDING,
    )


def calibrate(
    stretches: Sequence[Stretch], tones: Ints, settings: Settings, version: int = VERSION
) -> Finding:
    """Calibrate one part of the channel."""
    if scheme_of(settings).keys_taps:
        return _calibrate_taps(stretches, tones, settings)
    stretches = without_pauses(stretches, tones)
    best, reciprocal = Finding(None, 0.0), False
    count = sum(len(alice) for alice, _ in stretches)
    longest = max((alice for alice, _ in stretches), key=len)
    for candidate in candidates(stretches, tones, settings):
        coherence = measure_coherence_time(candidate.normalization, stretches)
        meter = CorrelationMeter.learn(candidate.normalization, stretches)
        spacing = choose_spacing(meter, longest, np.arange(len(longest), dtype=float), settings)
        if spacing is not None:
            # A calibration of few coherence times understates the correlation, and so the spacing.
            stride = min(max(spacing.stride, int(_STRIDE_HALF_LIVES * coherence.half_life)), MAX_STRIDE)
            learnt = [_learn_spaced(candidate, stretches, stride, version)]
        else:  # averaging pays where noise would hide the change from one sounding to the next
            stride, max_stride = 1, count // _MIN_ROWS if coherence.slow else 1
            learnt = [candidate.learn(stretches, each) for each in _STRIDES if each <= max(1, max_stride)]
        models = [_with_estimator_correlation(model, stretches) for model in learnt if model is not None]
        reciprocal = reciprocal or bool(models)
        margin = 1.0 if best.model is None else SIMPLER_WINS_WITHIN
        for model in models:
            if (bits := expected_bits_per_sounding(model, settings)) > best.bits_per_sounding * margin:
                best, margin = Finding(model, bits, coherence, spacing=stride), _LONGER_STRIDE_MARGIN
        if best.model is None and coherence.half_life > best.coherence.half_life:
            best = Finding(None, 0.0, coherence, spacing=stride)
    best = replace(best, moving=count)
    if best.model is not None:
        return replace(best, faint=has_shape(longest) and is_still(longest, tones, shared=True))
    return replace(best, reason=_reason_for_no_model(stretches, tones, reciprocal, settings, best.coherence))


def _learn_spaced(
    candidate: Candidate, stretches: Sequence[Stretch], stride: int, version: int
) -> Model | None:
    """The model of rows that are `stride` apart. They average only soundings that would not cancel each other."""
    if older.averages_whole_rows(version):
        return candidate.learn(stretches, stride)
    normalization = candidate.normalization
    if (
        normalization.removes_phase and len(normalization.tones) > 1
    ):  # aligned soundings cancel as their powers part
        normalization = replace(normalization, name="power")
    half_life = measure_coherence_time(normalization, stretches).half_life
    if stride <= _AVERAGED_HALF_LIVES * half_life and half_life > _MIN_HALF_LIFE:
        model = candidate.learn(stretches, stride)
        return model and replace(model, max_averaged=_SLOWEST * stride)
    max_averaged = max(1, int(2 * half_life))
    model = candidate.learn(stretches, max_averaged)
    if model is None or stride == max_averaged:
        return model and replace(model, max_averaged=max_averaged)
    return replace(model, stride=stride, max_averaged=max_averaged, fresh=np.ones(model.modes))


def _with_estimator_correlation(model: Model, stretches: Sequence[Stretch]) -> Model:
    """The model with ρ = √(1 − MSE) of Bob's estimator, which uses more than each mode's own value."""
    rough = replace(model, correlation=model.correlation.clip(0, 0.999))
    return replace(
        model, correlation=np.sqrt((1 - Estimator(rough, stretches).usual_variance).clip(0, 1 - 1e-6))
    )


def _calibrate_taps(stretches: Sequence[Stretch], tones: Ints, settings: Settings) -> Finding:
    """The paper's system keys from its taps whether or not they pay, so that it can serve as a baseline."""
    if not np.iscomplexobj(stretches[0][0]):
        return Finding(None, 0.0, reason=reasons.NO_TAPS)
    normalization = Normalization.without_reference("coherent", tones)
    model = learn_model(normalization, stretches, basis=real_basis(tap_basis(tones)))
    if model is None or model.correlation.max() < 0.5:
        return Finding(
            None, 0.0, reason=_reason_for_no_model(stretches, tones, False, settings, CoherenceTime())
        )
    return Finding(_with_estimator_correlation(model, stretches), 0.0)


def _reason_for_no_model(
    stretches: Sequence[Stretch], tones: Ints, reciprocal: bool, settings: Settings, coherence: CoherenceTime
) -> Reason:
    alice = np.concatenate([rows for rows, _ in stretches])
    still = is_still(alice, tones)
    if reciprocal and not still:
        fixed = scheme_of(settings).fixed_block or 0
        block = f", in blocks of only {fixed} soundings (see --block)" if 0 < fixed < MAX_BLOCK else ""
        return Reason(
            "what the two sides share is too weak, or too slow and predictable, to pay for reconciliation, with Eve's "
            f"correlation taken as {settings.eve_correlation:g}{block}"
        )
    if coherence.half_life > 2 and not still:
        return Reason(
            f"the channel is slow (a sounding is half forgotten after {coherence.half_life:.0f}), and in "
            f"{len(alice):,} soundings the sides agree too weakly to tell from chance"
        )
    return reasons.ONLY_NOISE if still else reasons.UNRELATED
