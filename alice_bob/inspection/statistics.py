"""How well two sides' paired soundings agree: in each form, in each mode, across lags and along the way."""

from dataclasses import dataclass, replace

import numpy as np

from proto.arrays import Floats, Ints, Soundings
from proto.features.components import dominant_response, principal_components
from proto.features.normalization import (
    COMPLEX_NORMALIZATIONS,
    TINY,
    Normalization,
    NormalizationName,
    equalized,
    equalizer,
    real_normalization,
)

FEWEST_PAIRS = 16
SHARED = 0.5  # a correlation below which a mode holds under a quarter of a bit
_MOST_MODES = 64
_MOST_LAGS = 64
_MOST_VALUES = 1024  # of a sounding. Past this, tones are thinned out: near ones tell the same.
_WINDOWS, _LEAST_WINDOW = 60, 32
_QUIET = 0.25  # of the mean variance


@dataclass(frozen=True, repr=False)
class Statistics:
    """Correlations are of what varies: each side's mean is taken out. All but the first two are in `form`."""

    stored: float
    forms: dict[NormalizationName, float]
    form: NormalizationName
    antennas: Floats  # between the sides, for each pair of Alice's (receive, transmit)
    modes: Floats  # between the sides, in each of Alice's eigenmodes, strongest first
    own_lags: Floats  # of Alice with herself 0, 1, ... soundings later
    cross_lags: Floats  # of Alice with Bob, likewise
    window_ends: Ints
    window_correlation: Floats
    window_variance: Floats  # Alice's, as a multiple of its mean

    @property
    def reciprocity(self) -> float:
        return self.forms[self.form]

    @property
    def memory(self) -> Floats:
        """By lag, what is left of what the sides share; of Alice's own values if they share little."""
        lags = self.cross_lags / self.cross_lags[0] if self.cross_lags[0] > 0.2 else self.own_lags
        return np.asarray(lags.clip(-1, 1))

    @property
    def half_life(self) -> int | None:
        """Soundings until the memory falls below a half; None if that is beyond the lags measured."""
        return next((lag for lag in range(1, len(self.memory)) if self.memory[lag] < 0.5), None)

    @property
    def quiet_share(self) -> float:
        return float(np.mean(self.window_variance < _QUIET))


def correlation(alice: Soundings, bob: Soundings) -> float:
    """Over all columns, each about its mean. Complex values may differ by one phase."""
    alice, bob = alice - alice.mean(axis=0), bob - bob.mean(axis=0)
    product = np.vdot(bob, alice)
    size = np.linalg.norm(alice) * np.linalg.norm(bob) + TINY
    return float((abs(product) if np.iscomplexobj(product) else product) / size)


def measure(alice: Soundings, bob: Soundings, tones: Ints, form: NormalizationName | None) -> Statistics:
    """Of paired soundings, in `form` or else in the most reciprocal form.

    Their shape is (pairs, tones), or (pairs, tones, receive, transmit) with Bob's axes already swapped to
    Alice's. A form is applied to each antenna pair alone, since each has its own gain and phase.
    """
    shape, step = alice.shape[2:] or (1, 1), -(-alice[0].size // _MOST_VALUES)
    tones = tones[::step]
    sides = [np.moveaxis(side[:, ::step].reshape(len(side), len(tones), -1), 2, 0) for side in (alice, bob)]
    pairs = list(zip(*sides, strict=True))
    names = _forms(*pairs[0])
    names += [form] if form and form not in names else []
    vectors = {name: [_vectors(name, a, b, tones) for a, b in pairs] for name in names}
    forms = {name: correlation(*_side_by_side(vectors[name])) for name in names}
    form = form or max([name for name in names if name != "rssi"] or names, key=forms.__getitem__)
    ours, theirs = _side_by_side(vectors[form])
    basis = _strongest_modes(ours)[:, : min(_MOST_MODES, len(ours) // 2)]
    lags = range(min(_MOST_LAGS, len(ours) // 4) + 1)
    windows = np.array_split(np.arange(len(ours)), max(1, min(_WINDOWS, len(ours) // _LEAST_WINDOW)))
    variance = np.array([ours[rows].var(axis=0).sum() for rows in windows])
    return Statistics(
        float(np.mean([correlation(*pair) for pair in pairs])),
        forms,
        form,
        np.reshape([correlation(*pair) for pair in vectors[form]], shape),
        np.array([correlation(*mode) for mode in zip((ours @ basis).T, (theirs @ basis).T, strict=True)]),
        np.array([_lagged(ours, ours, lag) for lag in lags]),
        np.array([(_lagged(ours, theirs, lag) + _lagged(theirs, ours, lag)) / 2 for lag in lags]),
        np.array([rows[-1] + 1 for rows in windows]),
        np.array([correlation(ours[rows], theirs[rows]) for rows in windows]),
        variance / (variance.mean() + TINY),
    )


def _side_by_side(pairs: list[tuple[Floats, Floats]]) -> tuple[Floats, Floats]:
    ours, theirs = zip(*pairs, strict=True)
    return np.hstack(ours), np.hstack(theirs)


def _strongest_modes(vectors: Floats) -> Floats:
    """The principal directions that have any variance, as columns, strongest first."""
    variances, directions = principal_components(vectors, "smaller")
    return np.asarray(directions[:, variances > 1e-12 * variances[0] + TINY][:, :_MOST_MODES])


def _forms(alice: Soundings, bob: Soundings) -> list[NormalizationName]:
    many = alice.shape[1] > 1
    if np.iscomplexobj(alice):
        return [*COMPLEX_NORMALIZATIONS, "power", "rssi"] if many else ["coherent", "rssi"]
    name = real_normalization(np.concatenate([alice, bob]))
    return [name, "rssi"] if name == "power" else [name]


def _vectors(name: NormalizationName, alice: Soundings, bob: Soundings, tones: Ints) -> tuple[Floats, Floats]:
    """Both sides as the protocol sees them in one form, about their means."""
    form = Normalization.without_reference(name, tones)
    if form.removes_phase:
        form = replace(form, reference=dominant_response(form.except_phase(alice)))
    ours, theirs = form.vectors(alice), form.vectors(equalized(form, bob, equalizer(form, alice, bob)))
    return _varying(ours), _varying(theirs)


def _varying(vectors: Floats) -> Floats:
    """Subtracting the first row first leaves exact zeros of a constant, where rounding would correlate."""
    change = vectors - vectors[0]
    return np.asarray(change - change.mean(axis=0))


def _lagged(first: Floats, second: Floats, lag: int) -> float:
    first, second = first[: len(first) - lag], second[lag:]
    return float(np.vdot(first, second) / (np.linalg.norm(first) * np.linalg.norm(second) + TINY))
