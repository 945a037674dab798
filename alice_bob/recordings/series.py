"""Labels for the channel, frequency or antenna of each sounding. Soundings with one label are one series."""

import contextlib
import hashlib
import math
import unicodedata
from collections.abc import Sequence
from functools import lru_cache

import numpy as np

from alice_bob.recordings.recording import NO_SERIES, Array, Integers, Reading

LARGEST_NUMBER = 2**53  # that is its own label. Hashes lie above it.


@lru_cache(maxsize=1024)
def label_of(*values: str | float) -> int:
    """The label of a packet's channel fields. It depends on them alone, so it holds across batches and restarts."""
    known = [_canonical(value) for value in values]
    if not any(known):
        return NO_SERIES
    if len(known) == 1 and known[0].isdecimal() and len(known[0]) < len(str(LARGEST_NUMBER)):
        return int(known[0])
    digest = hashlib.blake2b(ascii(known).encode(), digest_size=7).digest()
    return LARGEST_NUMBER + int.from_bytes(digest)


def _canonical(value: str | float) -> str:
    """One spelling for `11` and `11.0`, or `left` and `Left.`, and an empty one for a missing value."""
    with contextlib.suppress(ValueError):
        number = float(value)
        return "" if math.isnan(number) else repr(number).removesuffix(".0")
    return unicodedata.normalize("NFKC", str(value)).casefold().strip(" \t.")


def labels_of(reading: Reading, arrays: Sequence[Array], count: int) -> Integers:
    """(count,) labels, from arrays with an entry for each sounding."""
    if not arrays:
        return np.broadcast_to(np.int64(NO_SERIES), count)
    if any(array.size != count for array in arrays):
        raise reading.error(f"its array of channels must have {count:,} entries, to match the soundings")
    return np.fromiter(map(label_of, *(array.flat for array in arrays)), np.int64, count)


class Series:
    """Decides whether a source has several series, and says so once."""

    def __init__(self, reading: Reading) -> None:
        self._reading = reading
        self._seen: set[int] = set()

    def of_batch(self, labels: Integers) -> Integers | None:
        """A live source keeps even constant labels, since its channel may yet change."""
        reading = self._reading
        if reading.options.channel_column == "none":
            return None
        if len(self._seen) < 2:
            self._seen.update(np.unique(labels[labels != NO_SERIES]).tolist())
            if len(self._seen) > 1:
                reading.note(
                    f"It holds {'at least ' * reading.live}{len(self._seen):,} series, each on its own channel or "
                    "antenna; --channel-column none reads them as one."
                )
        return labels if len(self._seen) > 1 or (self._seen and reading.live) else None
