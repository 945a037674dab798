"""Alice's policy: how long the next block is, and when to spend soundings on calibration.

It sees only public figures, so its choices disclose nothing.
"""

from collections.abc import Sequence

from proto.entropy.rows import rows_to_vet
from proto.features.model import Model
from proto.keying.calibration import Finding
from proto.keying.expected import expected_bits_per_sounding, longest_block
from proto.offer.schemes import scheme_of
from proto.settings import MAX_BLOCK, MIN_BLOCK, Settings

PUBLISHED_CALIBRATION = 10  # enough to measure power and noise, and to see a phase offset
FIRST_CALIBRATION = 48  # under five seconds of the reference channel
_THOROUGH_CALIBRATION = 192  # a slow or weak channel needs this many before its model is worth using
_LONGEST_SEARCH = 384  # soundings spent on finding any model at all, before resting
_SLOWEST_SEARCH, _HALF_LIVES = 1536, 40  # the same on a smooth channel, at most and by its pace
_MOST_CALIBRATION = 768
_REPAIR = 64  # soundings added after a block that disappoints
_POOR, _GOOD = 0.25, 0.4  # of the expected key
_CHANCE_BITS = 100  # by which a short block may miss its expected key
_OVERHEARD_ROWS = 400
_FIRST_KEY_BITS = 300
_STEADY_BLOCKS = 4  # of the longest, one after another, that gave what was expected


class Schedule:
    def __init__(self, settings: Settings, overheard: bool = False) -> None:
        """`overheard` says that Eve's recording is to be charged, which takes many rows to learn from."""
        self._settings, self._least_rows = settings, _OVERHEARD_ROWS * overheard
        self._scheme = scheme_of(settings)
        self._fixed = self._scheme.fixed_block is not None
        self.published = settings.model == "paper"
        self.searches_failed = 0
        self.barren = 0  # soundings since the last key
        self._block = self._first = self._fair = self._longest = self._ample = self._stride = self._modes = 0
        self._rate = 1.0
        self._used = self._since_calibration = self._repairs = self._steady = 0
        self._poor = False

    def extension(self, finding: Finding, held: int, left: int | None) -> int:
        """Further soundings to calibrate on at once, given `held` so far and `left` in the source."""
        model, coherence = finding.model, finding.coherence
        # A smooth channel draws afresh only every few half-lives, however often it is sounded.
        wanted = min(_SLOWEST_SEARCH, _HALF_LIVES * coherence.half_life) if finding.smooth else 0
        if model is None:
            return max(held, FIRST_CALIBRATION - held) if 1.2 * held < max(wanted, _LONGEST_SEARCH) else 0
        if 1.2 * held < wanted and (left is None or left > 5 * held):
            return held
        if finding.cramped and 2 * held <= _MOST_CALIBRATION and (left is None or left > 3 * held):
            return held
        weak = 0 < finding.bits_per_sounding * held < _FIRST_KEY_BITS
        cramped = model.modes > 0.45 * model.samples > 0  # more soundings would show more modes
        wanted = _LONGEST_SEARCH if model.stride > 1 else _THOROUGH_CALIBRATION
        lacking = (coherence.slow or weak or cramped) and 2 * held <= wanted
        return held if lacking and (left is None or left > 16 * held) else 0

    def calibrated(self, parts: Sequence[Model]) -> None:
        """The first part is the strongest, and sets the length of the blocks."""
        self._since_calibration, self._poor = 0, False
        self.searches_failed = 0 if parts else self.searches_failed + 1
        if not parts:
            return
        model = parts[0]
        self._longest, self._stride = longest_block(model, self._settings), model.stride
        self._modes = model.modes
        self._rate = max(sum(expected_bits_per_sounding(part, self._settings) for part in parts), 1e-3)
        self._first, self._fair = (self._shortest(model, share) for share in (0.5, 0.85))
        self._ample = max(self._fair, max(rows_to_vet(parts), self._least_rows) * model.stride)
        self._block = min(self._longest, max(self._fair, self._block) if self._used else self._first)

    def _shortest(self, model: Model, share: float) -> int:
        """The shortest block that gives a key, at this share of the best rate."""
        size, best = MIN_BLOCK, expected_bits_per_sounding(model, self._settings)
        while size < self._longest and not self._fixed:
            rate = expected_bits_per_sounding(model, self._settings, size)
            if rate * size >= _FIRST_KEY_BITS and rate >= share * best:
                return size
            size *= 2
        return self._longest

    def rest(self) -> int:
        """Soundings to let pass after a search that found nothing."""
        return min(self.searches_failed - 1, 4) * _LONGEST_SEARCH

    def block(self, left: int | None, room_bits: int) -> int:
        if self._fixed:
            return self._longest
        # Nobody waits for a recording's keys, so it starts with a block in which every part can be vetted, and once
        # its channel has proved steady it gets fewer, longer blocks.
        if left is not None and not self._since_calibration:
            self._block = max(self._block, self._ample)
        size = self._block * (2 if left is not None and self._steady >= _STEADY_BLOCKS else 1)
        # No longer than it takes to fill the store.
        size = min(size, max(self._first, int(1.3 * room_bits / self._rate)))
        size = max(1, size // self._stride) * self._stride
        # A stub left at a recording's end would not pay for itself.
        return min(MAX_BLOCK, left if left is not None and left < 1.5 * size else size)

    def least_block(self) -> int:
        """The shortest that a block may be cut to."""
        return self._first

    def record(self, soundings: int, key_bits: int, expected_bits: float | None, failed: bool) -> None:
        """`expected_bits` is None for a block that was not offered."""
        self._used += soundings
        self._since_calibration += soundings
        self.barren = 0 if key_bits else self.barren + soundings
        # One block in thousands fails by chance, which says nothing of the model.
        if not self._scheme.adapts or (failed and self.barren == soundings):
            return
        # A block that was not offered may only have met a quiet spell, which is no time to calibrate in. A model of
        # one mode has little to learn, and a new one costs Bob what the blocks have taught him.
        lasting = self.barren > 1.5 * self._longest
        self._poor = (
            lasting
            if expected_bits is None or self._modes == 1
            else key_bits < _POOR * expected_bits - _CHANCE_BITS
        )
        if key_bits and not self._poor:
            self._repairs = 0
        # A block that falls short has often straddled a change, which a longer one would do more often.
        if expected_bits is not None and key_bits >= _GOOD * expected_bits - _CHANCE_BITS:
            self._steady += self._block >= self._longest
            self._block = min(self._longest, 2 * self._block)
        else:
            self._steady = 0
            self._block = max(self._fair, self._block // 2)

    def recalibration(self, held: int, left: int | None) -> tuple[int, int]:
        """How many soundings to calibrate on before the next block, and how many of the old to keep."""
        if self._poor and self._since_calibration >= 2 * _REPAIR << min(self._repairs, 5):
            if left is not None and left < 4 * _REPAIR:
                return 0, held
            self._repairs += 1
            # First add to what is known. If that does not help, the channel is no longer the same.
            keep = (
                min(held, _LONGEST_SEARCH * self._stride, _SLOWEST_SEARCH)
                if self._repairs == 1 and not self.published
                else 0
            )
            self.published = False
            return _REPAIR, keep
        # The loss from estimation goes as modes/held, so the best calibration grows as the root of the run.
        worth = self._used * self._stride * min(self._modes, 32) ** 2 / 256
        due = not self.published and worth >= held**2 and held < _MOST_CALIBRATION
        if due and (left is None or left > 10 * held):
            return min(held, _MOST_CALIBRATION - held), held
        return 0, held
