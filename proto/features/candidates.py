"""Which normalizations are safe and worth trying on a channel, given the impairments that its radios show.

The mismatch under a normalization is E|a − b|² / E|a|², for Alice's soundings a and Bob's equalized ones b. The
simplest normalization with about the least mismatch is chosen. If a fixed path dominates, the directions in which its
phase, gain and delay move it are left out as known to Eve.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np

from proto.arrays import Floats, Ints, Soundings
from proto.features.coherence import measure_coherence_time
from proto.features.components import dominant_response, principal_components
from proto.features.freedom import complex_freedom, power_freedom
from proto.features.model import Model
from proto.features.modes import learn_model
from proto.features.normalization import (
    COMPLEX_NORMALIZATIONS,
    DOMINANT,
    TINY,
    Normalization,
    NormalizationName,
    Stretch,
    as_real,
    equalizer,
    impairment_derivatives,
    is_one_path,
    phase_aligned,
    real_normalization,
)
from proto.reconcile.quantizer import MAX_MODES
from proto.settings import Settings

_FIXED_PATH_KURTOSIS = 1.45  # E|z|⁴/(E|z|²)² is 2 for Rayleigh fading and 1 for a fixed path
_MIN_TONES_FOR_SLOPE = 8  # fewer tones than this cannot tell a slope or a gain from the channel
SIMPLER_WINS_WITHIN = 1.15  # a normalization that removes more must be better by this factor


@dataclass(frozen=True, repr=False)
class Candidate:
    """A normalization, and the limits on the model that may be learnt under it.

    Attributes:
        known_to_eve: Directions (n, size) that are left out of the modes.
        curved: Whether the normalization confines the values to a surface.
    """

    normalization: Normalization
    known_to_eve: Floats | None = None
    max_modes: int = MAX_MODES
    curved: bool = False

    def learn(self, stretches: Sequence[Stretch], stride: int = 1) -> Model | None:
        model = learn_model(self.normalization, stretches, stride, self.known_to_eve, self.max_modes)
        return model and replace(model, curved=self.curved)


def real_basis(columns: Soundings) -> Floats:
    """Complex modes (tones, m) as real ones (2·tones, 2m): each mode's real part, then its imaginary."""
    return np.stack([as_real(columns.T), as_real(1j * columns.T)], axis=1).reshape(-1, 2 * len(columns)).T


def candidates(stretches: Sequence[Stretch], tones: Ints, settings: Settings) -> Iterator[Candidate]:
    """The normalizations to try, simplest first."""
    alice = np.concatenate([rows for rows, _ in stretches])

    def unrestricted(name: NormalizationName) -> Candidate:
        return Candidate(Normalization.without_reference(name, tones))

    if not np.iscomplexobj(alice):
        candidate = unrestricted(real_normalization(alice))
        holds_amplitudes = (
            candidate.normalization.is_tone_power and not candidate.normalization.takes_decibels
        )
        if settings.features == "rssi" and holds_amplitudes:
            candidate = unrestricted("rssi")
        yield _within_freedom(candidate, stretches)
    elif settings.features == "rssi" or (settings.features == "amplitude" and len(tones) == 1):
        yield unrestricted("rssi")
    elif settings.features == "amplitude":
        yield _within_freedom(unrestricted("power"), stretches)
    else:
        found = _complex_candidates(stretches, tones, unrestricted("power" if len(tones) > 1 else "rssi"))
        yield from found[:1] if settings.features == "complex" else found


def _complex_candidates(stretches: Sequence[Stretch], tones: Ints, power: Candidate) -> list[Candidate]:
    """The complex normalization that removes what these radios add and no more, and `power` if it might do better.

    Removing more never helps: it is nonlinear, and spreads a few degrees of freedom over many modes.
    """
    alice, bob = (np.concatenate(side) for side in zip(*stretches, strict=True))
    normalization, mismatch = simplest_normalization(alice, bob, tones)
    powers, directions = principal_components(alice, "svd")
    first_power = np.abs(alice @ directions[:, 0]) ** 2  # of each sounding, in the first component
    # Several paths do not fade as one, so a multipath response that dominates is fixed too.
    dominates = len(powers) > 1 and powers[0] > DOMINANT * powers[1]
    fixed_multipath = dominates and not is_one_path(directions[:, 0].conj(), tones)
    if fixed_multipath or np.mean(first_power**2) < _FIXED_PATH_KURTOSIS * np.mean(first_power) ** 2:
        # A fixed path. Jitter in its phase, gain or delay is no secret, even where both sides see the same.
        strictest = Normalization.without_reference("phase-gain-slope", tones)
        if len(tones) >= _MIN_TONES_FOR_SLOPE and not _candidate(strictest, stretches, True).learn(stretches):
            return []
        phase_wanders = np.linalg.norm(alice.mean(axis=0)) ** 2 < 0.5 * first_power.mean()
        if (
            normalization.is_coherent
            and phase_wanders
            and measure_coherence_time(normalization, stretches).half_life < 4
        ):
            normalization = replace(normalization, name="phase")
        chosen = _candidate(normalization, stretches, True)
    else:
        chosen = _candidate(normalization, stretches, False)
    if normalization.keeps_delays and mismatch < 1.5:
        return [chosen]
    return [chosen, _within_freedom(power, stretches)]


def _within_freedom(candidate: Candidate, stretches: Sequence[Stretch]) -> Candidate:
    """Limit a normalization of power to as many modes as the underlying paths have degrees of freedom."""
    normalization = candidate.normalization
    model = candidate.learn(stretches) if normalization.is_tone_power else None
    if model is None:
        return candidate
    alice, bob = (np.concatenate(side) for side in zip(*stretches, strict=True))
    freedom = power_freedom(normalization.vectors(alice), normalization.vectors(bob), model.modes)
    if freedom < model.modes and np.iscomplexobj(alice) and len(normalization.tones) >= _MIN_TONES_FOR_SLOPE:
        freedom = max(freedom, complex_freedom(alice, normalization.tones))
    return replace(candidate, max_modes=freedom)


def simplest_normalization(alice: Soundings, bob: Soundings, tones: Ints) -> tuple[Normalization, float]:
    """The simplest complex normalization whose mismatch is about the least, and that mismatch."""
    names = COMPLEX_NORMALIZATIONS if len(tones) >= _MIN_TONES_FOR_SLOPE else COMPLEX_NORMALIZATIONS[:2]
    choices = [Normalization.without_reference(name, tones) for name in names]
    mismatches = [_mismatch(choice, alice, bob) for choice in choices]
    allowed = SIMPLER_WINS_WITHIN * min(mismatches) * len(tones) / max(len(tones) - 1.5, 0.01)
    return next(pair for pair in zip(choices, mismatches, strict=True) if pair[1] <= allowed)


def _mismatch(normalization: Normalization, alice: Soundings, bob: Soundings) -> float:
    """E|a − b|² / E|a|² under a normalization: 0 if the sides are identical, 2 if they are uncorrelated."""
    ours = normalization.except_phase(alice)
    theirs = normalization.except_phase(bob * equalizer(normalization, alice, bob))
    difference = ours - (phase_aligned(ours, theirs) if normalization.removes_phase else theirs)
    return float(np.mean(np.abs(difference) ** 2) / (np.mean(np.abs(ours) ** 2) + TINY))


def _candidate(normalization: Normalization, stretches: Sequence[Stretch], fixed_path: bool) -> Candidate:
    """Give a complex normalization its phase reference and its limits."""
    alice = np.concatenate([rows for rows, _ in stretches])
    rows, tones = normalization.except_phase(alice), normalization.tones
    normalization = replace(normalization, reference=dominant_response(rows))
    if normalization.removes_gain:
        fixed_path = bool(np.mean(np.abs(rows @ normalization.reference.conj()) ** 2) > 0.5 * len(tones))
    known_to_eve = None
    if fixed_path and len(tones) > 1:
        path = normalization.canonical(alice).mean(axis=0)
        derivatives = impairment_derivatives(path, tones)
        if len(tones) < _MIN_TONES_FOR_SLOPE:
            derivatives = derivatives[:2]  # phase and gain only
        known_to_eve = as_real(derivatives)
    max_modes = MAX_MODES
    if normalization.removes_slope:
        # Re-centring a sounding smears its paths over more modes than they have degrees of freedom.
        max_modes = max(2, complex_freedom(alice, tones))
    return Candidate(
        normalization, known_to_eve, max_modes, curved=normalization.removes_gain and not fixed_path
    )
