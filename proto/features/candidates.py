"""The forms that are worth trying on a channel, given what its two radios are seen to add."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np

from proto.arrays import Floats, Ints, Soundings
from proto.features.coherence import measure_coherence_time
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
    is_one_path,
    moves,
    phase_aligned,
    real_normalization,
    strongest,
)
from proto.reconcile.quantizer import MAX_MODES
from proto.settings import Settings

_STEADY_KURTOSIS = 1.45  # E|z|⁴/(E|z|²)² is 2 for Rayleigh fading and 1 for a fixed path
_SHAPE_TONES = 8  # fewer tones than this cannot tell a slope or a gain from the channel
SIMPLER_WINS_WITHIN = 1.15  # a form that removes more must be this much better


@dataclass(frozen=True, repr=False)
class Candidate:
    normalization: Normalization
    known: Floats | None = None
    most_modes: int = MAX_MODES
    curved: bool = False

    def learn(self, stretches: Sequence[Stretch], stride: int = 1) -> Model | None:
        model = learn_model(self.normalization, stretches, stride, self.known, self.most_modes)
        return model and replace(model, curved=self.curved)


def real_basis(columns: Soundings) -> Floats:
    """Complex modes (tones, m) as real ones (2·tones, 2m): each mode's real part, then its imaginary."""
    return np.stack([as_real(columns.T), as_real(1j * columns.T)], axis=1).reshape(-1, 2 * len(columns)).T


def candidates(stretches: Sequence[Stretch], tones: Ints, settings: Settings) -> Iterator[Candidate]:
    """The forms to try, simplest first."""
    alice = np.concatenate([rows for rows, _ in stretches])

    def bare(name: NormalizationName) -> Candidate:
        return Candidate(Normalization.without_reference(name, tones))

    if not np.iscomplexobj(alice):
        candidate = bare(real_normalization(alice))
        holds_amplitudes = (
            candidate.normalization.is_tone_power and not candidate.normalization.takes_decibels
        )
        if settings.features == "rssi" and holds_amplitudes:
            candidate = bare("rssi")
        yield _within_freedom(candidate, stretches)
    elif settings.features == "rssi" or (settings.features == "amplitude" and len(tones) == 1):
        yield bare("rssi")
    elif settings.features == "amplitude":
        yield _within_freedom(bare("power"), stretches)
    else:
        found = _complex_candidates(stretches, tones, bare("power" if len(tones) > 1 else "rssi"))
        yield from found[: 1 if settings.features == "complex" else 2]


def _complex_candidates(stretches: Sequence[Stretch], tones: Ints, power: Candidate) -> list[Candidate]:
    """The complex form that removes what these radios add and no more, and amplitudes if they might do better.

    Removing more is never a gain: it is not linear, and smears a few degrees of freedom over many modes.
    """
    alice, bob = (np.concatenate(side) for side in zip(*stretches, strict=True))
    normalization, mismatch = simplest_normalization(alice, bob, tones)
    _, sizes, shapes = np.linalg.svd(alice, full_matrices=False)
    along = np.abs(alice @ shapes[0].conj()) ** 2
    # Several paths do not fade as one, so a shape with echoes in it that keeps its form is fixed too.
    echoing = (
        len(sizes) > 1 and sizes[0] ** 2 > DOMINANT * sizes[1] ** 2 and not is_one_path(shapes[0], tones)
    )
    if echoing or np.mean(along**2) < _STEADY_KURTOSIS * np.mean(along) ** 2:
        # A fixed path. Wobble in its phase, gain or delay is no secret, even where both sides see the same.
        strictest = Normalization.without_reference("phase-gain-slope", tones)
        if len(tones) >= _SHAPE_TONES and not _candidate(strictest, stretches, True).learn(stretches):
            return []
        wanders = np.linalg.norm(alice.mean(axis=0)) ** 2 < 0.5 * along.mean()
        if (
            normalization.is_coherent
            and wanders
            and measure_coherence_time(normalization, stretches).half_life < 4
        ):
            normalization = replace(normalization, name="phase")
        chosen = _candidate(normalization, stretches, True)
    else:
        chosen = _candidate(normalization, stretches, False)
    if normalization.is_coherent and mismatch < 1.5:
        return [chosen]
    return [chosen, _within_freedom(power, stretches)]


def _within_freedom(candidate: Candidate, stretches: Sequence[Stretch]) -> Candidate:
    """A form of power, with no more modes than the paths behind them have degrees of freedom."""
    normalization = candidate.normalization
    model = candidate.learn(stretches) if normalization.is_tone_power else None
    if model is None:
        return candidate
    alice, bob = (np.concatenate(side) for side in zip(*stretches, strict=True))
    freedom = power_freedom(normalization.vectors(alice), normalization.vectors(bob), model.modes)
    if freedom < model.modes and np.iscomplexobj(alice) and len(normalization.tones) >= _SHAPE_TONES:
        freedom = max(freedom, complex_freedom(alice, normalization.tones))
    return replace(candidate, most_modes=freedom)


def simplest_normalization(alice: Soundings, bob: Soundings, tones: Ints) -> tuple[Normalization, float]:
    """The simplest complex form under which the sides agree about as well as under any, and their mismatch."""
    names = COMPLEX_NORMALIZATIONS if len(tones) >= _SHAPE_TONES else COMPLEX_NORMALIZATIONS[:2]
    choices = [Normalization.without_reference(name, tones) for name in names]
    mismatches = [_mismatch(choice, alice, bob) for choice in choices]
    allowed = SIMPLER_WINS_WITHIN * min(mismatches) * len(tones) / max(len(tones) - 1.5, 0.01)
    return next(pair for pair in zip(choices, mismatches, strict=True) if pair[1] <= allowed)


def _mismatch(normalization: Normalization, alice: Soundings, bob: Soundings) -> float:
    """The power of the sides' difference under a form, against Alice's own: 0 if alike, 2 if unrelated."""
    ours = normalization.except_phase(alice)
    theirs = normalization.except_phase(bob * equalizer(normalization, alice, bob))
    difference = ours - (phase_aligned(ours, theirs) if normalization.removes_phase else theirs)
    return float(np.mean(np.abs(difference) ** 2) / (np.mean(np.abs(ours) ** 2) + TINY))


def _candidate(normalization: Normalization, stretches: Sequence[Stretch], fixed_path: bool) -> Candidate:
    alice = np.concatenate([rows for rows, _ in stretches])
    rows, tones = normalization.except_phase(alice), normalization.tones
    normalization = replace(normalization, reference=strongest(rows))
    if normalization.removes_gain:
        fixed_path = bool(np.mean(np.abs(rows @ normalization.reference.conj()) ** 2) > 0.5 * len(tones))
    known = None
    if fixed_path and len(tones) > 1:
        path = normalization.canonical(alice).mean(axis=0)
        known = as_real(moves(path, tones)[: 3 if len(tones) >= _SHAPE_TONES else 2])
    most_modes = MAX_MODES
    if normalization.removes_slope:
        # Re-centring a sounding smears its paths over more modes than they have degrees of freedom.
        most_modes = max(2, complex_freedom(alice, tones))
    return Candidate(normalization, known, most_modes, curved=normalization.removes_gain and not fixed_path)
