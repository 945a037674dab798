"""The soundings that may be drawn: a link's first calibration, which is public and never enters a key."""

from dataclasses import dataclass, replace

import numpy as np

from alice_bob.recordings import Recording
from alice_bob.recordings.to_queue import queue_of
from proto.arrays import Ints, Soundings
from proto.belief.follower import Follower
from proto.errors import PeerError
from proto.features.subchannel import pair_of
from proto.generators import finish
from proto.settings import Settings
from proto.soundings.pairing import CalibrationSet, Pairing, Unpairable
from proto.soundings.queue import gather
from proto.soundings.search import Search, place
from proto.wire import messages as m

_MOST_SOUNDINGS = 400
_MOST_VALUES = 100_000
_MOST_PROBED_VALUES = 1_000_000
_FEWEST_PAIRS = 3


@dataclass(frozen=True, repr=False)
class Channels:
    """Each party's values, shape (soundings, tones), of the same calibration soundings."""

    tones: Ints
    rows: dict[str, Soundings]

    def first_pair(self) -> "Channels":
        first = pair_of(self.tones) == 0
        return Channels(self.tones[first], {name: rows[:, first] for name, rows in self.rows.items()})


class Calibration:
    """Gathers `probe` and `calibrate` messages until the first stretch of them ends."""

    def __init__(self) -> None:
        self._alice: m.Describe | None = None
        self._search: Search | None = None
        self._set: CalibrationSet | None = None
        self._asked: tuple[Ints, Soundings] | None = None
        self._done = False

    def follow(self, message: m.Message, sender: m.Role, pairing: Pairing | None) -> None:
        """`pairing` is the run's, if its `describe` messages were heard."""
        if self._done:
            return
        if not isinstance(message, m.Calibrate | m.Probe | m.Pair):
            self._done = len(self._pairs()[0]) >= _FEWEST_PAIRS
            if not self._done:
                self._search = self._set = self._asked = None
                if isinstance(message, m.Describe) and sender == "alice":
                    self._alice = message
        elif pairing is not None:
            try:
                self._gather(message, sender, pairing)
            except PeerError:
                self._asked = None

    def _gather(self, message: m.Message, sender: m.Role, pairing: Pairing) -> None:
        match message:
            case m.Probe():
                self._search = self._search or Search(replace(pairing))
                if self._search.published(sender).csi.size < _MOST_PROBED_VALUES:
                    self._search.read(sender, message)
            case m.Pair() if self._search is not None:
                self._set, self._search = self._search.settle(message), None
            case m.Calibrate():
                self._set = self._set or CalibrationSet(replace(pairing))
                self._add(self._set, message, sender)

    def _add(self, held: CalibrationSet, message: m.Calibrate, sender: m.Role) -> None:
        if min(len(r) for _, r in (held.alice, held.bob)) >= _FEWEST_PAIRS and any(
            len(r) >= _MOST_SOUNDINGS or r.size >= _MOST_VALUES for _, r in (held.alice, held.bob)
        ):
            return
        pairing = held.pairing
        rows = m.unpack(message.soundings, (len(message.stamps), len(pairing.tones)), pairing.is_complex)
        side, asked = (m.from_steps(message.stamps), rows), self._asked
        self._asked = side if sender == "alice" else None
        if sender == "bob" and asked is not None:
            held.add(asked, side, -m.MAX_STAMP)

    def _pairs(self) -> tuple[Ints, Ints]:
        if self._set is None:
            return np.zeros(0, dtype=np.int64), np.zeros(0, dtype=np.int64)
        self._set.align()
        return self._set.pairing.match(self._set.alice[0], self._set.bob[0])

    def channels(self, eve: Recording | None = None) -> Channels | None:
        """None if no calibration was heard. Raises `Unpairable` if Eve's recording does not fit it."""
        ours, theirs = self._pairs()
        held = self._set
        if held is None or self._alice is None or len(ours) < _FEWEST_PAIRS:
            return None
        both = Channels(held.pairing.tones, {"alice": held.alice[1][ours], "bob": held.bob[1][theirs]})
        if eve is None:
            return both.first_pair()
        queue = queue_of(eve, mirrored=True)
        pairing = place(self._alice, queue.describe(), queue, held)
        return _with_eve(both, held.alice[0][ours], Follower(queue, pairing, Settings())).first_pair()


def _with_eve(both: Channels, stamps: Ints, follower: Follower) -> Channels:
    pairing = follower.pairing
    parts = finish(follower.collect(stamps, follower.slack(stamps)))
    own = gather(parts, pairing.kind, pairing.tones, pairing.is_complex)
    columns = np.isin(both.tones, pairing.tones)
    try:
        follower.calibration.add((stamps, both.rows["alice"][:, columns]), own, -m.MAX_STAMP)
    except PeerError as error:
        raise Unpairable(str(error)) from None
    follower.calibration.align()
    found, hers = pairing.match(stamps, follower.calibration.bob[0])
    if len(found) < _FEWEST_PAIRS:
        raise Unpairable("too few of her soundings pair with the calibration")
    rows = {name: values[found][:, columns] for name, values in both.rows.items()}
    return Channels(pairing.tones, {**rows, "eve": follower.calibration.bob[1][hers]})
