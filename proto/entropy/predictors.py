"""The forecasters. Each codes a block's symbols from what Eve is granted, and the shortest code is their entropy.

As in NIST SP 800-90B, they take the same data, none calls another, and their savings are never added. One that finds
nothing to work with answers None. docs/auditing.md says for which laws each is exact.
"""

from collections.abc import Callable
from dataclasses import replace

import numpy as np
from scipy.ndimage import uniform_filter1d
from scipy.special import ndtr

from proto.arrays import Floats, Ints
from proto.entropy.code_length import LN2, MANY_MODES, code, fading_mean, saved_nats, steady_code
from proto.entropy.knowledge import EveKnowledge, Prediction, SideInformation
from proto.entropy.least_squares import explained_nats, fit_each, fit_in_turn, studentized
from proto.entropy.neighbours import neighbour_guesses
from proto.features.scales import mixture_weights
from proto.regression import shifted

Predictor = Callable[[EveKnowledge], Prediction | None]

ROWS_PER_COLUMN = 2  # the fewest with which a regression is tried
SURE = (
    3.0  # standard errors by which a further regressor must show before it is paid for: once in 740 by chance
)
_OWN_LAGS = 16  # with 24% of the Doppler band empty, a longer filter gains under 0.1 bit a value
_MOST_COLUMNS = 256  # for `long_memory`; the work grows as the square
_FEW_MODES = 3
_NEAR_LAGS = (
    3  # a band-limited channel resembles one of its last three rows, wherever its correlation is zero
)
_CURVE = 0.1  # of some mode's variance, that `nearest` must foresee beyond chance
_TRIED_ROWS = 200  # enough to show a curve
_SPARE_MODES = 8  # that `span` leaves a row to be judged on
_ANALOGUES = (
    (16, 0.01),
    (16, 0.04),
    (128, 0.001),
    (128, 0.1),
)  # how many, and the kernel's width in deviations


def linear(granted: EveKnowledge) -> Prediction:
    """A steady linear law: each mode's own past, the times, the guides, the last row and the row's earlier modes.

    It is fitted to the recent past and the block together.
    """
    return _regression(granted, _own_terms(granted), [shifted(granted.values, 1)])


def across(granted: EveKnowledge) -> Prediction | None:
    """The other parts, or Eve's soundings, alone. They may foresee a mix of the modes all but exactly.

    `linear` blurs that with the noise of the many terms that it first fits to each mode.
    """
    if granted.others is None or not _has_terms(granted):
        return None
    return _regression(granted, [], [])


def long_memory(granted: EveKnowledge) -> Prediction | None:
    """The same with all modes' past in place of its own, for paths whose Doppler shift depends on their delay."""
    values = granted.values
    rows, modes = values.shape
    spare = rows // ROWS_PER_COLUMN - modes - (0 if granted.others is None else granted.others.shape[1])
    order = min(_MOST_COLUMNS, spare, rows // 4) // modes
    if modes < 2 or order < 2:
        return None
    weights = _steadying(granted)
    past = [shifted(values, lag) for lag in range(1, order + 1)]
    columns = np.hstack([np.ones((rows, 1)), *past])
    nats = explained_nats(columns * weights, values * weights, 1 + modes).sum()
    error = np.sqrt((order - 1) / 2) * modes / (rows - columns.shape[1])
    if nats <= SURE * error:
        return None
    return _regression(granted, [], past + [guide.values for guide in granted.guides])


def recent(granted: EveKnowledge) -> Prediction | None:
    """A shorter linear law, fitted to the block alone, for a channel that has just changed."""
    keyed = granted.keyed
    terms = [np.ones_like(granted.values), *(shifted(each, 1) for each in granted.own.terms)]
    terms += [term for guide in granted.guides for term in guide.terms]
    errors, leverage = _fit_modes(
        [term[keyed] for term in terms], granted.values[keyed], np.ones((len(keyed), 1))
    )
    errors, more = _fit_rows(np.zeros((len(keyed), 0)), studentized(errors, leverage))
    return _if_it_shows(granted, studentized(errors, more), float(leverage.sum() + more.sum()))


def span(granted: EveKnowledge) -> Prediction | None:
    """Each row as a mix of the last rows and the guides, with weights of its own that all modes share.

    This grants Eve what sets those weights: each packet's time, gain and phase, and the speed.
    """
    values, keyed, modes = granted.values, granted.keyed, granted.values.shape[1]
    if modes < 4 or len(values) < ROWS_PER_COLUMN * modes:
        return None
    centred = values - values.mean(axis=0)
    covariance = centred.T @ centred / len(values)
    white = np.linalg.inv(np.linalg.cholesky(covariance + 1e-6 * np.diag(np.diag(covariance) + 1e-6))).T
    white /= np.diag(white)  # leaves of each mode what the earlier ones do not predict
    target = centred[keyed] @ white

    def directions(guide: SideInformation) -> list[Floats]:
        return [term[keyed] @ white for term in guide.terms]

    whitened = [term @ white for term in SideInformation(centred, granted.own.turned).terms]
    lags = range(1, 1 + min(_OWN_LAGS, modes // 2 // len(whitened)))
    pasts = [[shifted(term, lag)[keyed] for term in whitened] for lag in lags]
    alike = [_alike(terms, target) for terms in pasts[:_NEAR_LAGS]]
    groups = [each for guide in granted.guides if _alike(each := directions(guide), target)]
    gain = [np.broadcast_to((values.mean(axis=0) - granted.centre) @ white, target.shape)]
    # Band-limited rows are foreseen by a long filter even where they resemble only the nearest.
    # Eve is granted a row's own weights only for what the radios add, or where the rows follow the speed.
    granted_weights = granted.keeps_gain or granted.own.turned is not None or np.ptp(granted.lengths) > 0
    groups += [gain] * (granted.keeps_gain and _alike(gain, target)) + pasts * bool(
        granted_weights and any(alike)
    )
    if not groups:
        return None
    terms = np.stack(
        [term for group in groups for term in group][: min(modes // 2, max(2, modes - _SPARE_MODES))], axis=1
    )
    sigma = target.std(axis=0) + 1e-9
    for _ in range(2):
        errors, leverage = fit_each(terms / sigma, target / sigma)
        errors = studentized(errors, leverage) * sigma
        sigma = np.sqrt(np.mean(errors**2, axis=0)) + 1e-9
    return code(granted, errors, float(leverage.sum()), modes - terms.shape[1])


def nearest(granted: EveKnowledge) -> Prediction | None:
    """A row's later modes from the earlier rows that began most like it, for values that lie on a curve."""
    values, keyed = granted.values, granted.keyed
    if values.shape[1] < 2 or len(keyed) < 12:
        return None
    for rows in dict.fromkeys(
        [min(len(keyed), _TRIED_ROWS), len(keyed)]
    ):  # the search is dear, so it is tried first
        latest = keyed[-rows:]
        guesses = neighbour_guesses(values[: latest[-1] + 1], int(latest[0]))[latest - latest[0]]
        terms = [np.ones(guesses.shape[:2]), guesses[:, :, 0], guesses[:, :, 1]]
        errors, leverage = _fit_modes(terms, values[latest], np.ones((rows, 1)))
        errors = studentized(errors, leverage)
        if not np.any(
            np.mean(errors**2, axis=0) < (1 - _CURVE - 2 / np.sqrt(rows)) * values[latest].var(axis=0)
        ):
            return None
    return code(granted, errors, float(leverage.sum()))


def analogues(granted: EveKnowledge) -> Prediction | None:
    """For a few modes, a law of any shape: the values seen where the last row, or a guide, was about the same."""
    values, keyed = granted.values, granted.keyed
    rows, modes = values.shape
    if modes > _FEW_MODES or rows < 40:
        return None
    # Equal contexts are shuffled, or a row's analogues would be its own neighbours in time.
    shuffle = np.random.default_rng(0).permutation(rows)
    bits = parameters = 0.0
    for mode, column in enumerate(values.T):
        low, high, spread = granted.low[:, mode, None], granted.high[:, mode, None], column.std() + 1e-9
        masses = [np.diff(ndtr((np.hstack([low, high]) - column.mean()) / spread))[:, 0]]
        for context in (shifted(values, 1), *(guide.values for guide in granted.guides[:_FEW_MODES])):
            order = shuffle[np.argsort(context[shuffle, mode], kind="stable")]
            for count, width in _ANALOGUES:
                seen = column[order[_around(np.argsort(order)[keyed], count, rows)]]
                masses.append(_kernel_mass(low - seen, high - seen, width * spread))
        likelihoods = np.stack(masses) + 1e-9
        bits -= np.log2(mixture_weights(likelihoods) @ likelihoods).sum()
        parameters += len(masses) - 1
    variance = np.broadcast_to(values.var(axis=0), granted.low.shape)
    return Prediction(bits + parameters / 2 / LN2, parameters, variance)


PREDICTORS: tuple[Predictor, ...] = (linear, across, long_memory, recent, span, nearest, analogues)


def _saving(values: Floats, errors: Floats, parameters: float, variance: Floats) -> tuple[float, float]:
    """The nats that a fit saves over independent `values` of this `variance`, and the most that chance gives it."""
    nats, scales = saved_nats(values, errors, variance)
    return nats, SURE * float(np.sqrt((parameters + scales) / 2 / (1 - min(0.5, parameters / values.size))))


def _if_it_shows(granted: EveKnowledge, errors: Floats, parameters: float) -> Prediction | None:
    """The code of a fit to the block alone, if it saves more than chance would."""
    values = granted.values[granted.keyed]
    nats, chance = _saving(
        values, errors, parameters + values.shape[1], np.mean(granted.values**2, axis=0) + 1e-12
    )
    return code(granted, errors, parameters) if nats > chance + values.shape[1] / 2 else None


def _regression(granted: EveKnowledge, terms: list[Floats], whole: list[Floats]) -> Prediction:
    """Each mode on its own column of the `terms`; and then what is left, on the other parts and on `whole` rows."""
    values, keyed = granted.values, granted.keyed
    rows, modes = values.shape
    weights = _steadying(granted)
    errors, leverage = _fit_modes([np.ones_like(values), *terms], values, weights)
    others = [] if granted.others is None else [granted.others]
    columns = np.hstack([np.ones((rows, int(modes > 1))), *others, *(whole if modes > 1 else [])])
    columns = columns[:, : max(0, rows // ROWS_PER_COLUMN - modes)]
    errors, more = _fit_rows(columns * weights, studentized(errors, leverage) * weights)
    errors, leverage, share = studentized(errors, more) / weights, leverage + more, len(keyed) / rows
    variance = np.mean(values**2, axis=0) + 1e-12
    nats, chance = _saving(values, errors, float(leverage.sum()), variance)
    if nats < chance and modes >= MANY_MODES:
        # Nothing shows in all these rows. The block is charged its share of the most that could be hiding.
        steady = steady_code(granted, variance)
        return replace(steady, bits=steady.bits - share * (max(0.0, nats) + chance - modes / 2) / LN2)
    # A fit that is shared with the past errs on the block up to twice as widely, in variance.
    return code(granted, errors[keyed], float(leverage[keyed].sum()) * (2 - share))


def _own_terms(granted: EveKnowledge) -> list[Floats]:
    """What foresees each mode in that same mode: the gain, the guides, and its past and the first guide's."""
    terms = [] if granted.weakness is None else [np.broadcast_to(granted.weakness, granted.values.shape)]
    terms += [term for guide in granted.guides for term in guide.terms]
    if _has_terms(granted):
        pasts = [_memory(each.values, granted) for each in (granted.own, *granted.guides[:1])]
        terms += [term for together in zip(*pasts, strict=True) for term in together]
    terms += [shifted(guide.values, lead) for guide in granted.guides[:1] for lead in (-1, -2)]
    if granted.own.turned is not None:  # a Doppler shift
        terms += [shifted(granted.own.turned, lag) for lag in (1, 2)]
    return terms


def _has_terms(granted: EveKnowledge) -> bool:
    """Whether there are guides, or the modes resemble their own past. It saves fitting many terms for nothing."""
    values = granted.values
    if granted.guides or values.shape[1] < MANY_MODES:
        return True
    unit = values / (np.linalg.norm(values, axis=0) + 1e-12)
    squares = [
        len(unit) * np.einsum("tm,tm->m", unit[lag:], unit[:-lag]) ** 2 for lag in range(1, _OWN_LAGS + 1)
    ]
    return bool(np.max(np.mean(squares, axis=1)) > 1 + SURE * np.sqrt(2 / values.shape[1]))


def _memory(values: Floats, granted: EveKnowledge) -> list[Floats]:
    """What a series' past offers, the likeliest first."""
    lags = [shifted(values, lag) for lag in range(1, _OWN_LAGS + 1)]
    slow = [fading_mean(values, span) for span in (8, 32, 128)]
    terms = [*lags[:2], slow[0], *lags[2:4], *slow[1:], *lags[4:]]
    gaps = granted.gaps[:, None]
    if np.ptp(gaps) > 0.1:  # memory fades with the time that has passed, and a trend goes on
        terms[3:3] = [lags[0] * np.log(gaps), (lags[0] - lags[1]) * (gaps / np.roll(gaps, 1)).clip(0, 4)]
    if values.shape[1] <= _FEW_MODES:  # memory is longer while little happens, and a fade soon ends
        changes = (values - lags[0]) ** 2
        swing, usual = lags[0] - slow[0], changes.mean(axis=0) + 1e-12
        lively = [np.tanh(fading_mean(changes, span) / usual) for span in (2, 10)]
        terms[3:3] = [
            np.abs(swing),
            *(each * change for each in lively for change in (swing, lags[0] - lags[1])),
        ]
    return terms


def _steadying(granted: EveKnowledge) -> Floats:
    """A weight for each row, shape (rows, 1), or a burst or a high gain would decide the fit."""
    values = granted.values
    changes = np.mean(np.diff(values, axis=0, prepend=values[:1]) ** 2, axis=1)
    level = uniform_filter1d(changes, 17 + 64 // values.shape[1], mode="reflect").clip(0)
    if granted.keeps_gain and values.shape[1] >= MANY_MODES:
        # As far as the rows' power varies more than a χ² does.
        logs = np.log(np.mean(values**2, axis=1) + 1e-12)
        logs -= uniform_filter1d(logs, 17, mode="reflect")
        level *= np.exp(logs * max(0.0, 1 - 3 / values.shape[1] / (logs.var() + 1e-12)))
    return np.asarray(1 / np.sqrt(level + 0.2 * level.mean() + 1e-12))[:, None]


def _fit_modes(terms: list[Floats], values: Floats, weights: Floats) -> tuple[Floats, Floats]:
    """Each mode on its own column of as many of the `terms` as the rows can bear."""
    terms = terms[: max(1, len(values) // 8)]
    design = np.empty((values.shape[1], len(terms), len(values)))
    for index, term in enumerate(terms):
        design[:, index] = (term * weights).T
    errors, leverage = fit_each(design, (values * weights).T)
    return errors.T / weights, leverage.T


def _fit_rows(columns: Floats, errors: Floats) -> tuple[Floats, Floats]:
    """Each mode on the `columns` and the modes before it, or with few rows on the nearest of those."""
    groups = np.array_split(errors, -(-errors.shape[1] // max(1, len(errors) // ROWS_PER_COLUMN)), axis=1)
    fits = [fit_in_turn(columns, group) for group in groups]
    return np.hstack([left for left, _ in fits]), np.hstack([leverage for _, leverage in fits])


def _alike(directions: list[Floats], target: Floats) -> bool:
    """Whether the rows lie along their own directions more than chance would have them."""
    spread = target.std(axis=0) + 1e-9
    unit = target / spread
    unit /= np.linalg.norm(unit, axis=1, keepdims=True) + 1e-12
    shares = np.zeros(len(target))
    for direction in directions:
        direction = direction / spread
        size = np.vecdot(direction, direction)
        shares += (np.vecdot(direction, unit) ** 2 - size / target.shape[1]) / (size + 1e-12)
    return bool(shares.sum() > SURE * np.sqrt(2 * len(directions) * len(target)) / target.shape[1])


def _around(places: Ints, count: int, rows: int) -> Ints:
    """For each place, about `count` others around it."""
    count = min(count, rows - 1)
    others = (places - count // 2).clip(0, rows - 1 - count)[:, None] + np.arange(count)
    return np.asarray(others + (others >= places[:, None]))


def _kernel_mass(low: Floats, high: Floats, width: float) -> Floats:
    """The mean mass that flat kernels of this deviation, centred on zero, put between the edges."""
    reach = np.sqrt(3) * width
    return np.asarray(np.mean(high.clip(-reach, reach) - low.clip(-reach, reach), axis=1) / (2 * reach))
