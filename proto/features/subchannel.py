"""Several antenna pairs, or a wide band, taken as parts that are each about as rich as one pair at 20 MHz.

Each part has a model and blocks of its own, so the work grows in proportion to the modes. A sounding's *columns*
are its antenna pairs' tones, pair after pair.
"""

from dataclasses import dataclass

import numpy as np

from proto.arrays import Ints, Soundings

MAX_ANTENNAS = 4
PAIR_STEP = 1 << 22  # a column's number is its tone's, plus this for each pair before it
MAX_BAND_MODES = 16


def columns_of(tones: Ints, receive: int, transmit: int) -> Ints:
    """The column numbers of these tones on every pair of `receive` × `transmit` antennas."""
    pairs = MAX_ANTENNAS * np.arange(receive)[:, None] + np.arange(transmit)
    return np.asarray(PAIR_STEP * pairs.reshape(-1, 1) + tones).ravel()


def pair_of(columns: Ints) -> Ints:
    """Each column's antenna pair, as MAX_ANTENNAS·receive + transmit."""
    return np.asarray((columns + PAIR_STEP // 2) // PAIR_STEP)


def tones_of(columns: Ints) -> Ints:
    """The tones that occur in any pair."""
    return np.unique(columns - PAIR_STEP * pair_of(columns))


def is_whole(columns: Ints) -> bool:
    """Whether these are the same tones on every pair of some antennas at each end, from the first."""
    receive, transmit = np.divmod(pair_of(columns), MAX_ANTENNAS)
    return np.array_equal(columns, columns_of(tones_of(columns), receive.max() + 1, transmit.max() + 1))


def by_antenna(rows: Soundings, columns: Ints) -> Soundings:
    """Columns as (soundings, tones, receive, transmit), if they are of several pairs."""
    pairs = np.unique(pair_of(columns))
    if len(pairs) == 1:
        return rows
    receive = len(np.unique(pairs // MAX_ANTENNAS))
    return rows.reshape(len(rows), receive, len(pairs) // receive, -1).transpose(0, 3, 1, 2)


@dataclass(frozen=True, repr=False, eq=False)
class Subchannel:
    """One part of a sounding.

    Attributes:
        stream: The weight of each antenna pair, shape (pairs,).
        band: The part's share of the delays, shape (tones, width); None for all. Its columns stand in for tones.
    """

    stream: Soundings
    band: Soundings | None = None

    def view(self, soundings: Soundings) -> Soundings:
        """This part of `soundings` (soundings, columns): shape (soundings, tones or width)."""
        pairs = soundings.reshape(len(soundings), len(self.stream), soundings.shape[1] // len(self.stream))
        used = np.flatnonzero(self.stream)
        rows = pairs[:, used[0]] if len(used) == 1 else self.stream.astype(soundings.dtype) @ pairs
        return rows if self.band is None else np.asarray(rows @ self.band.astype(soundings.dtype))


def by_delay(unit: Soundings, tones: Ints) -> Soundings:
    """The unitary matrix that localizes the orthonormal columns of `unit` (tones, modes) in delay, in order of delay.

    A path is an eigenvector of the shift by one tone, as in ESPRIT. So that shift is diagonalized within their span.
    """
    gaps = np.diff(tones)
    adjacent = gaps == gaps.min()
    shift = unit[:-1][adjacent].conj().T @ unit[1:][adjacent]
    shift = shift * np.exp(-1j * np.angle(np.trace(shift)))
    return np.asarray(np.linalg.eigh((shift - shift.conj().T) / 2j)[1])
