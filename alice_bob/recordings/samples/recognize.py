"""Telling that unnamed bytes, or a column of numbers, are radio samples: by the packets in them.

Two receivers of one broadcast hold the same samples, so keying those as soundings gives a key that is public.
"""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from alice_bob.recordings.recording import Array, Reading
from alice_bob.recordings.samples.raw import CODINGS, DEFAULT_SAMPLE_RATE, LOWEST_RATE, PIECE_BYTES
from sim_radio.ofdm import Samples

SEARCH_BYTES = 2**25  # 0.4 s of 16-bit samples, in which an access point sends four beacons
FEWEST_SAMPLES = 320  # one preamble
_SHORT_PERIOD = 16  # samples at 20 MHz
_WINDOW_VALUES = 2**19
_EXAMINED_ROWS = 32
_CONVINCING = 1.0  # the evidence of one frame, or of a few packets
_USUAL_RATES = (DEFAULT_SAMPLE_RATE, 25e6, 30.72e6, 40e6, 50e6, 56e6, 61.44e6, 100e6)
# Numbers that are not refused are keyed, so they are searched at more rates than a file that would be refused anyway.
_RARER_RATES = tuple(
    1e6 * rate for rate in (22, 23.04, 24, 30, 32, 100 / 3, 44, 45, 46.08, 60, 64, 80, 122.88, 160, 200)
)
_SWAPPED = ", swapped"

Window = dict[str, Samples]  # one stretch of the input, by each way to read it


class Packets(NamedTuple):
    name: str  # of the reading that shows them
    sample_rate: float

    @property
    def rate_flag(self) -> str:
        if self.sample_rate == DEFAULT_SAMPLE_RATE:
            return ""
        return f" with their rate, which seems to be --sample-rate {self.sample_rate / 1e6:g}e6"


def format_of(reading: Reading, head: bytes) -> str | None:
    """The format in which the bytes hold packets. A rate other than the default is not assumed."""
    told = reading.options.sample_rate
    if not (found := _search(_byte_windows(head), _USUAL_RATES, told)):
        return None
    if found.rate_flag and not told:
        raise reading.error(f"it holds radio samples; pass --format {found.name}{found.rate_flag}")
    reading.note(f"It holds packets as radio samples, and was read as with --format {found.name}.")
    return found.name


def refuse_samples(reading: Reading, csi: Array) -> None:
    """Refuse a radio's samples in one column, as I and Q in two, or with a packet in each long row."""
    rows, is_complex = csi.reshape(len(csi), -1), csi.dtype.kind == "c"
    if csi.shape[1] >= FEWEST_SAMPLES and csi.ndim == 2:
        values = rows[:_EXAMINED_ROWS].ravel()
    elif rows.shape[1] <= 2 and len(rows) >= FEWEST_SAMPLES:
        values = rows[:, 0] if is_complex else rows.ravel()
    else:
        return
    with np.errstate(all="ignore"):
        if not (is_complex or _may_be_parts(values)):
            return
        found = _search(_value_windows(values), (*_USUAL_RATES, *_RARER_RATES), reading.options.sample_rate)
    if found:
        cure = "pass the file that they came from"
        if found.name not in CODINGS:
            order = "Q and I" if found.name.endswith(_SWAPPED) else "I and Q"
            cure += f", or write their {order} in turn to NAME.cf32 as 32-bit floats and pass that"
        raise reading.error(
            f"it holds the radio samples of packets, which are not soundings; {cure}{found.rate_flag}"
        )


def _may_be_parts(parts: Array) -> bool:
    """Levels in dBm are negative, and a fading series resembles itself one step on, as I and Q do not."""
    if not np.fmax.reduce(parts) > 0:
        return False
    parts = np.nan_to_num(parts[:_WINDOW_VALUES])
    change = parts - parts.mean()
    return not change[1:] @ change[:-1] > 0.5 * (change @ change)


def _byte_windows(data: bytes) -> Iterator[Window]:
    for at in range(0, len(data), PIECE_BYTES):
        yield {name: coding.samples(data[at : at + PIECE_BYTES]) for name, coding in CODINGS.items()}


def _value_windows(values: Array) -> Iterator[Window]:
    """Of complex values, or of I and Q in turn, which a header may have put one place late."""
    for at in range(0, len(values), _WINDOW_VALUES):
        window = values[at : at + _WINDOW_VALUES]
        if window.dtype.kind == "c":
            found = {"complex": window.astype(np.complex64)}
        else:
            parts = window.astype("<f4").tobytes()
            found = {
                "parts": CODINGS["cf32"].samples(parts),
                "late parts": CODINGS["cf32"].samples(parts[4:]),
            }
        found |= {name + _SWAPPED: samples.conj() for name, samples in found.items()}  # up to a phase
        if window.dtype.kind != "c" and np.array_equal(words := window.astype("<i2"), window):
            # Samples of any other size, loaded as 16-bit ones.
            found |= {name: CODINGS[name].samples(words.tobytes()) for name in CODINGS if name != "sc16"}
        yield found


def _search(
    windows: Iterator[Window], likely_rates: Sequence[float], stated_rate: float | None
) -> Packets | None:
    """The reading and the sample rate that give the clearest packets."""
    rates = list(likely_rates)  # the default stands for any that the packets fill, as the modem's frames do
    if stated_rate and stated_rate >= LOWEST_RATE and stated_rate not in rates:
        rates.append(stated_rate)
    evidence: dict[Packets, float] = defaultdict(float)
    for window in windows:
        for name, samples in window.items():
            samples = np.nan_to_num(samples)
            for rate in _rates_with_preambles(samples, rates):
                from alice_bob.recordings.samples.tunings import Tuner  # which imports Numba

                tuner = Tuner(rate)
                tuner.push(samples)
                tuner.finish()
                if tuner.best.evidence:
                    found = Packets(name, DEFAULT_SAMPLE_RATE if tuner.best.ratio == 1 else rate)
                    evidence[found] = max(evidence[found], tuner.best.evidence)
        if max(evidence.values(), default=0) >= _CONVINCING:
            break
    return max(evidence, key=lambda found: evidence[found], default=None)


def _rates_with_preambles(samples: Samples, rates: Sequence[float]) -> list[float]:
    """A quick test, which spares most files the receiver."""
    if len(samples) < FEWEST_SAMPLES:
        return []
    samples = samples - samples.mean()
    return [
        rate
        for rate in rates
        if _may_hold_preamble(samples, round(_SHORT_PERIOD * rate / DEFAULT_SAMPLE_RATE))
    ]


def _may_hold_preamble(samples: Samples, period: int) -> bool:
    """Ten periods of the short training field, and then a long one that repeats only every four.

    A block of four periods lies wholly in the first, and one of the next three lies mostly in the second.
    """
    size = 4 * period
    end = max(0, len(samples) - size) // size * size
    blocks = samples[:end].reshape(-1, size)
    energy = np.vecdot(blocks, blocks).real

    def correlation(lag: int) -> Array:
        later = samples[lag : lag + end].reshape(-1, size)
        return np.asarray(2 * np.abs(np.vecdot(blocks, later)) / (energy + np.vecdot(later, later).real))

    short = correlation(period)
    if not len(starts := np.flatnonzero(short > 0.5)):  # noise passes in exp(−16) of the blocks or fewer
        return False
    # A packet fills its band, so it changes within an eighth of a period. A smooth series does not.
    starts = starts[correlation(period // 8)[starts] < 0.7 * short[starts]]
    long = np.flatnonzero(correlation(size) > np.maximum(0.4, 1.5 * short))
    return bool(np.isin(starts[:, None] + (1, 2, 3), long).any())
