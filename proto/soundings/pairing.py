"""Pairing: which of Bob's soundings goes with each of Alice's, by mutual nearest neighbours among their stamps."""

from dataclasses import dataclass, replace

import numpy as np

from proto.arrays import Ints, Soundings
from proto.errors import PeerError
from proto.features.coherence import interval
from proto.features.normalization import TINY, Stretch
from proto.features.subchannel import is_whole, pair_of, tones_of
from proto.soundings.similarity import changes, distance, lag, shape, very_slow
from proto.wire import messages as m
from proto.wire.messages import MAX_STAMP, ORIGINS, Describe, Origin, StampKind, StampSpan

MAX_CALIBRATION = 4096  # soundings kept of each side
_EPOCH_US = 10**14  # later times are wall-clock times, not uptimes
_SAME_CLOCK_US = 86_400 * 10**6
_SEARCHED = 400  # soundings of each side in which an offset is looked for
_GAP = 8  # a pause of this many sounding intervals ends a stretch


class Unpairable(Exception):
    """The two sources cannot be used together; the text says why."""


@dataclass
class Pairing:
    """Bob's stamp of a sounding is Alice's plus `offset`, give or take `tolerance`."""

    kind: StampKind
    tones: Ints
    is_complex: bool
    origin: Origin
    offset: int = 0
    tolerance: int = 0
    secret_pilots: bool = False  # both sides say so

    @classmethod
    def agree(cls, alice: Describe, bob: Describe) -> "Pairing":
        """What the stamps suggest: sequence number, else time, else row. Both sides work this out alike."""
        if "row" not in alice.spans or "row" not in bob.spans:
            raise Unpairable(f"{'Bob' if alice.spans else 'Alice'}'s recording has no unused soundings left")
        tones = np.intersect1d(alice.tones, bob.tones).astype(np.int64)
        ours_count, theirs_count = (
            len(tones_of(np.array(side.tones, dtype=np.int64))) for side in (alice, bob)
        )
        both = int(np.sum(pair_of(tones) == 0))
        # Over three quarters of each side's tones must be common to both.
        if 4 * both <= 3 * max(ours_count, theirs_count) or not is_whole(tones):
            raise Unpairable(
                f"the two sides' soundings are unrelated: Alice has {ours_count} tones and Bob "
                f"{theirs_count}, of which {both} are the same"
            )
        kind: StampKind = "row"
        offset = 0
        if "time" in alice.spans and "time" in bob.spans:
            kind, offset = "time", _clock_offset(alice.spans["time"], bob.spans["time"])
        if "seq" in alice.spans and "seq" in bob.spans:
            ours, theirs = alice.spans["seq"], bob.spans["seq"]
            modulus = max(alice.seq_modulus, bob.seq_modulus)
            wraps = 0
            if modulus:  # the multiple of the counter's period that is nearest to the sides' difference
                wraps = (theirs.first - ours.first + modulus // 2) // modulus * modulus
            if _overlap(ours, theirs, wraps):
                kind, offset = "seq", wraps
            elif _overlap(ours, theirs, 0):
                kind, offset = "seq", 0
            elif kind == "row":
                kind, offset = "seq", theirs.first - ours.first
        if abs(offset) >= MAX_STAMP:
            raise Unpairable("the two sides' stamps are too far apart to pair")
        origin = min(alice.origin, bob.origin, key=ORIGINS.index)
        is_complex, secret_pilots = (
            alice.is_complex and bob.is_complex,
            alice.secret_pilots and bob.secret_pilots,
        )
        return cls(kind, tones, is_complex, origin, offset, secret_pilots=secret_pilots)

    def match(self, alice: Ints, bob: Ints) -> tuple[Ints, Ints]:
        """Indices of the soundings that are each other's nearest, within the tolerance."""
        if not len(alice) or not len(bob):
            return np.zeros(0, dtype=np.int64), np.zeros(0, dtype=np.int64)
        wanted = alice + self.offset
        nearest = _nearest(bob, wanted)
        mutual = _nearest(wanted, bob)[nearest] == np.arange(len(alice))
        found = np.flatnonzero(mutual & (np.abs(bob[nearest] - wanted) <= self.tolerance))
        return found, nearest[found]

    def centre(self, alice: Ints, bob: Ints) -> None:
        """Move an offset between clocks to the middle of the pairs that it gives."""
        ours, theirs = self.match(alice, bob)
        if self.kind == "time" and len(ours):
            self.offset += int(np.median(bob[theirs] - alice[ours] - self.offset))


def _overlap(alice: StampSpan, bob: StampSpan, offset: int) -> bool:
    return (alice.last is None or alice.last + offset >= bob.first) and (
        bob.last is None or bob.last >= alice.first + offset
    )


def _clock_offset(alice: StampSpan, bob: StampSpan) -> int:
    """Zero if the two seem to share a clock. Otherwise they are taken to have started together."""
    apart = bob.first - alice.first
    wall_clock = min(alice.first, bob.first) > _EPOCH_US and abs(apart) < _SAME_CLOCK_US
    end_together = (
        alice.last is not None and bob.last is not None and 2 * abs(bob.last - alice.last) < abs(apart)
    )
    return 0 if (wall_clock or end_together) and _overlap(alice, bob, 0) else apart


def _nearest(stamps: Ints, wanted: Ints) -> Ints:
    after = stamps.searchsorted(wanted).clip(0, len(stamps) - 1)
    before = (after - 1).clip(0)
    return np.where(np.abs(stamps[before] - wanted) <= np.abs(stamps[after] - wanted), before, after)


class CalibrationSet:
    """Both sides' public calibration soundings, unpaired, so that another offset can be tried on them."""

    def __init__(self, pairing: Pairing) -> None:
        self.pairing = pairing
        empty = np.zeros(0, dtype=np.int64), np.zeros((0, len(pairing.tones)))
        self.alice: tuple[Ints, Soundings] = empty
        self.bob: tuple[Ints, Soundings] = empty

    def add(self, alice: tuple[Ints, Soundings], bob: tuple[Ints, Soundings], since: int) -> None:
        self.alice = _extended(self.alice, alice, since)
        self.bob = _extended(self.bob, bob, since + self.pairing.offset - self.pairing.tolerance)

    def stretches(self) -> list[Stretch]:
        ours, theirs = self.pairing.match(self.alice[0], self.bob[0])
        if not len(ours):
            return []
        cuts = np.flatnonzero(np.diff(self.alice[0][ours]) > _GAP * interval(self.alice[0])) + 1
        return list(
            zip(np.split(self.alice[1][ours], cuts), np.split(self.bob[1][theirs], cuts), strict=True)
        )

    def align(self) -> None:
        """Move the offset to the peak of the sides' cross-correlation, if that is significantly better."""
        pairing = self.pairing
        width = interval(self.alice[0]) if pairing.kind == "time" else 1
        pairing.tolerance = width // 2
        (alice_stamps, alice), (bob_stamps, bob) = (
            (s[-_SEARCHED:], r[-_SEARCHED:]) for s, r in (self.alice, self.bob)
        )
        if min(len(alice), len(bob)) < 8:
            return
        products = changes(shape(alice)) @ changes(shape(bob)).T
        offsets = bob_stamps - alice_stamps[:, None] - pairing.offset
        near = np.abs(offsets) < _SEARCHED * 4 * width
        # Quarter-interval bins, summed in fours, so that jitter does not split a peak between two.
        bins_per_interval = 4 if pairing.kind == "time" else 1
        centre = _SEARCHED * 4 * bins_per_interval
        bins = np.rint(offsets[near] * (bins_per_interval / width)).astype(np.int64) + centre
        sums, counts = (
            np.convolve(np.bincount(bins, weights, 2 * centre + 1), np.ones(bins_per_interval), "same")
            for weights in (products[near], None)
        )
        scores = sums / np.sqrt(counts + 4) / (np.std(products) + TINY)
        best = int(scores.argmax())
        if scores[best] > max(6, 1.25 * scores[centre]):
            # On a slow channel the changes are mostly noise, so the soundings themselves must agree better too.
            moved = replace(pairing, offset=pairing.offset + (best - centre) * width // bins_per_interval)
            matches = (each.match(alice_stamps, bob_stamps) for each in (pairing, moved))
            before, after = (distance(shape(alice)[ours], shape(bob)[theirs]) for ours, theirs in matches)
            if after < 0.9 * before:
                pairing.offset = moved.offset
        ours, theirs = pairing.match(self.alice[0], self.bob[0])
        if len(ours) and very_slow(paired := shape(self.alice[1][ours])):
            pairing.offset += lag(paired, shape(self.bob[1][theirs])) * interval(self.alice[0])
        pairing.centre(alice_stamps, bob_stamps)


def read_calibration(message: m.Calibrate, pairing: Pairing) -> tuple[Ints, Soundings]:
    shape = len(message.stamps), len(pairing.tones)
    return m.from_steps(message.stamps), m.unpack(message.soundings, shape, pairing.is_complex)


def _extended(old: tuple[Ints, Soundings], new: tuple[Ints, Soundings], since: int) -> tuple[Ints, Soundings]:
    stamps, rows = np.concatenate([old[0], new[0]]), np.concatenate([old[1], new[1]])
    kept = stamps >= since
    if (np.diff(stamps) < 0).any() or kept.sum() > MAX_CALIBRATION:
        raise PeerError("the calibration soundings are out of order or too many")
    return stamps[kept], rows[kept]
