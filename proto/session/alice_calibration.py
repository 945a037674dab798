"""The part of Alice's script that pairs the two sources and agrees a model, from soundings made public."""

from proto.keying.keyer import Keyer
from proto.session.alice_steps import Script, Steps
from proto.session.run import Run
from proto.soundings.pairing import Pairing
from proto.soundings.search import Search
from proto.wire import messages as m
from proto.wire import older

_CALIBRATION_BYTES = 60_000  # of soundings in one message
_NO_SINCE = 1 - m.MAX_STAMP


class Calibrator:
    def __init__(self, run: Run, steps: Steps, keyer: Keyer) -> None:
        self._run, self._steps, self._keyer = run, steps, keyer
        self._queue = run.side.queue
        # The pairing is searched for until there is a model. The simulated air numbers both sides' soundings alike.
        self._searching = not older.pairs_by_stamps_alone(run.version) and not self._queue.on_demand

    def describe(self) -> Script[None]:
        yield from self._steps.wait_for(1)
        ours = self._queue.describe(self._run.version)
        theirs = yield from self._steps.ask(ours, m.Describe)
        pairing = Pairing.agree(ours, theirs)
        self._keyer.begin(pairing)
        self._run.pairing = pairing
        if not self._searching or self._run.may_have_rewound:
            yield from self._skip_to(theirs.spans[pairing.kind].first)

    def calibrate(self, count: int, keep: int) -> Script[bool]:
        """Calibrate on `count` more soundings. Returns False, and sends nothing, if they may not be published."""
        steps, keyer = self._steps, self._keyer
        if not (yield from self._may_publish(count)):
            return False
        since = self._since(keep)
        probed = self._searching and not steps.exhausted
        if probed:
            count, since = (yield from self._search(count)), _NO_SINCE
            count = count if count and (yield from self._may_publish(count)) else 0
        while probed or (count and not steps.exhausted):
            yield from self._disclose(count, since)
            count, probed = keyer.fit(steps.left), False
            if count and not (yield from self._may_publish(count)):
                break
        if (adopted := keyer.adopt()) is not None:
            message, calibrated = adopted
            self._searching = False
            self._run.announce(calibrated)
            yield from steps.tell(message)
        return True

    def _since(self, keep: int) -> int:
        """The stamp from which `keep` calibration soundings remain."""
        stamps = self._keyer.calibration.alice[0]
        if keep >= len(stamps):
            return _NO_SINCE
        return int(stamps[-keep]) if keep else int(stamps[-1]) + 1

    def _skip_to(self, bob_stamp: int) -> Script[None]:
        """Discard her soundings from before this one of Bob's, since they can have no partner."""
        pairing = self._keyer.pairing
        early = bob_stamp - pairing.offset - pairing.tolerance - 1
        while self._steps.left != 0:
            yield from self._steps.wait_for(1)
            if not (count := self._queue.count_through(pairing.kind, early)):
                break
            self._queue.take(count)
            self._run.side.tally.unpaired += count
            self._run.stalled(count)
        self._run.side.stall.paired()

    def _search(self, count: int) -> Script[int]:
        """Find the pairing from published soundings. Returns how many more a calibration on `count` needs."""
        run, steps, keyer, queue = self._run, self._steps, self._keyer, self._queue
        search, found = Search(keyer.pairing), None
        while not found and not steps.exhausted and (size := search.next_size(count, steps.left)):
            if len(search.published("alice")) and not (yield from self._may_publish(size)):
                break
            yield from steps.wait_for(size)
            yield from search.catch_up(queue, lambda: run.side.now)
            theirs = yield from steps.ask(run.probe(search, queue.take(size)), m.Probe)
            search.read("bob", theirs)
            found, steps.bob_ended = search.find("alice", queue), theirs.ended
        pair = search.proposal(found)
        keyer.probed(search, pair)
        run.count_calibration(len(search.published("alice")))
        yield from steps.ask(pair, m.Pair)
        missing, bob = count - keyer.held, keyer.calibration.bob[0]
        if missing <= 0 or not len(bob):
            return max(0, missing)
        yield from self._skip_to(int(bob[0]))
        # The partners of Bob's probes can never be keyed, so calibrating on them loses no key.
        return max(missing, queue.count_through(pair.kind, int(bob[-1]) - pair.offset + pair.tolerance))

    def _may_publish(self, count: int) -> Script[bool]:
        if self._keyer.has_keyed:
            yield from self._steps.wait_for(count, count, self._keyer.watch)
        return self._keyer.may_publish(count)

    def _disclose(self, count: int, since: int) -> Script[None]:
        """Exchange `count` soundings in public. They never enter a key."""
        run, steps, pairing = self._run, self._steps, self._keyer.pairing
        while count > 0 and not steps.exhausted:
            size = min(count, max(8, _CALIBRATION_BYTES // (8 * len(pairing.tones))))
            yield from steps.wait_for(size)
            stamps, rows = run.spend(self._queue.take(size), pairing)
            ours = m.Calibrate(stamps=m.to_steps(stamps), soundings=m.pack(rows), since=since, ended=False)
            theirs = yield from steps.ask(ours, m.Calibrate)
            self._keyer.disclosed(stamps, rows, ours, theirs)
            run.count_calibration(len(stamps))
            count, steps.bob_ended = count - size, theirs.ended
