"""Soundings in the coordinates where physical structure shows. None of this uses the model under test."""

import numpy as np

from proto.arrays import Ints, Soundings
from proto.features.normalization import TINY, noise_edge
from proto.features.subchannel import by_delay

_MOST_DIMENSIONS = 32  # real ones; a complex mode has two
_CLEAR = 5.0  # a mode's power over the most that noise reaches
_FEWEST_MODES = 4  # fainter modes make up this number, if there are any
_NEGLIGIBLE = 1e-6  # of the strongest mode's power, near the limit of single precision
_SKETCHED = 192  # components that a sketch of many columns keeps well
_FITTED_ROWS = 512
FAINT = 1e-30  # keeps a division in single precision finite


def modes_of(rows: Soundings, rows_per_mode: int = 3) -> Soundings:
    """The strongest directions that stand out of the noise, scaled to unit power: shape (tones, modes)."""
    sample = rows[:: -(-len(rows) // _FITTED_ROWS)].astype(complex if np.iscomplexobj(rows) else float)
    count, size = sample.shape
    if size <= count:
        power, directions = np.linalg.eigh(sample.conj().T @ sample / count)
    else:
        power, mix = np.linalg.eigh(sample @ sample.conj().T / count)
        directions = sample.conj().T @ mix / np.sqrt(count * power.clip(TINY))
    noise = max(noise_edge(power, sample.shape), _NEGLIGIBLE * power[-1], FAINT)
    clear, faint = (int(np.sum(power > ratio * noise)) for ratio in (_CLEAR, 1.1))
    # Where nothing stands out, every direction may hold signal.
    kept = max(clear, min(faint, _FEWEST_MODES), faint * 2 // 3) or len(power)
    kept = min(kept, _MOST_DIMENSIONS // (1 + np.iscomplexobj(rows)), max(1, len(rows) // rows_per_mode))
    least = max(_NEGLIGIBLE * power[-1], FAINT)
    return np.asarray(directions[:, -kept:] / np.sqrt(power[-kept:].clip(least)), dtype=rows.dtype)


def taps_of(rows: Soundings, tones: Ints) -> Soundings:
    """The soundings on those modes, mixed so that each is confined in delay: shape (soundings, taps), complex.

    A path then lies in two or three taps rather than in every mode. The taps of real soundings come in mirror
    pairs, of which one is kept.
    """
    modes = modes_of(rows)
    if modes.shape[1] > 1:
        mix = by_delay(directions_of(modes.T).T, tones)
        modes = modes @ (mix if np.iscomplexobj(rows) else mix[:, len(mix) // 2 :])
    return np.asarray(rows @ modes.astype(np.complex64))


def shapes_of(rows: Soundings) -> Soundings:
    """Each tone's share of its sounding's power, which no gain, phase or timing affects. One tone keeps its power."""
    power = rows.real**2 + rows.imag**2
    return np.asarray(power / (power.mean(axis=1, keepdims=True) + FAINT) if rows.shape[1] > 1 else power)


def directions_of(rows: Soundings) -> Soundings:
    return np.asarray(rows * (1 / (np.sqrt(np.vecdot(rows, rows).real) + FAINT))[:, None])


def centred(rows: Soundings) -> Soundings:
    return np.asarray(rows - rows.mean(axis=0))


def strongest_columns(columns: Soundings, most: int) -> Soundings:
    """The leading principal components, each of unit variance."""
    columns = centred(columns)
    columns = columns / (np.abs(columns).max() + TINY)
    if columns.shape[1] > 4 * _SKETCHED:  # a random sketch keeps the leading ones
        sketch = columns.conj().T @ np.random.default_rng(0).standard_normal((len(columns), 2 * _SKETCHED))
        columns = columns @ np.linalg.qr(sketch)[0]
    power, directions = (
        part[..., ::-1] for part in np.linalg.eigh(columns.conj().T @ columns / len(columns))
    )
    count = max(1, min(most, int(np.sum(power > 10 * _NEGLIGIBLE * power[0]))))
    return np.asarray(columns @ directions[:, :count] / np.sqrt(power[:count].clip(TINY)))
