"""Alice's policy: how long the next block is, and when to spend soundings on calibration.

The block length doubles after a block that yields enough of its expected key, and halves otherwise. The schedule sees
only public figures, so its choices disclose nothing. Lengths are in soundings. `held` is how many calibration
soundings Alice has, and `left` how many the source still holds, or None if it has not ended.
"""

from collections.abc import Sequence

from proto.entropy.rows import rows_to_regress
from proto.entropy.worst_case import MEASURED_ROWS
from proto.features.model import Model
from proto.keying.calibration import Finding
from proto.keying.expected import expected_bits_per_sounding, longest_block
from proto.offer.schemes import scheme_of
from proto.settings import MAX_BLOCK, MIN_BLOCK, Settings

PUBLISHED_CALIBRATION = 10  # enough to measure power and noise, and to see a phase offset
FIRST_CALIBRATION = 48  # under five seconds of the reference channel
_EXTENDED_CALIBRATION = 192  # a slow or weak channel needs this many before its model is worth using
_LONGEST_SEARCH = 384  # soundings spent on finding any model at all, before resting
# An oversampled channel is calibrated on so many rows, or searched for so many, up to 1,536 soundings.
_CALIBRATION_ROWS, _SEARCH_ROWS, _LONGEST_SMOOTH_SEARCH = 24, 64, 1536
_MAX_EXTENSION = 384
_MAX_CALIBRATION = 768
_RECALIBRATION = 64  # soundings added after a block with a poor yield
_POOR_YIELD, _GOOD_YIELD = 0.25, 0.4  # shares of the expected key
_CHANCE_BITS = 100  # by which a short block may miss its expected key
_MIN_ROWS_WITH_EVE = 400  # Eve's recording takes many rows to regress on
_FIRST_KEY_BITS = 300  # what the shortest block should give
_WORST_CASE_BITS = 600  # about what the worst case takes from a short block, whatever its correlation
_STEADY_BLOCKS = 4  # good blocks of the longest length in a row, after which a recording's blocks double


def _leaves(left: int | None, soundings: int) -> bool:
    """Whether the source has more than `soundings` to come."""
    return left is None or left > soundings


class Schedule:
    def __init__(self, settings: Settings, charges_eve: bool = False) -> None:
        """`charges_eve` says that Eve's recording is to be charged."""
        self._settings = settings
        self._min_rows = _MIN_ROWS_WITH_EVE if charges_eve else 0
        self._scheme = scheme_of(settings)
        self._fixed = self._scheme.fixed_block is not None
        self.published = settings.model == "paper"
        self.searches_failed = 0
        self.keyless_soundings = 0  # soundings since the last key
        self._block = 0  # the current length
        self._first = 0  # the shortest length that reaches half of the best rate
        self._efficient = 0  # the shortest that reaches 85% of it
        self._vetting = 0  # the shortest in which every part, and Eve's recording, can be regressed on
        self._longest = 0
        self._stride = self._modes = 0  # of the first part
        self._bits_per_sounding = 1.0  # expected, over all parts
        self._block_soundings = 0  # in all blocks so far
        self._since_calibration = 0
        self._recalibrations = 0  # since the last block with a fair yield
        self._good_blocks, self._steady_blocks = 0, _STEADY_BLOCKS
        self._poor_yield = False

    def extension(self, finding: Finding, held: int, left: int | None) -> int:
        """How many more soundings to calibrate on at once. Each extension doubles the calibration."""
        model, coherence = finding.model, finding.coherence
        rows = _SEARCH_ROWS if model is None else _CALIBRATION_ROWS
        wanted = min(_LONGEST_SMOOTH_SEARCH, rows * finding.spacing)
        if finding.faint:  # a radio that is about to move would be poorly served by the model of its pause
            wanted = _LONGEST_SMOOTH_SEARCH
        if model is None:
            return max(held, FIRST_CALIBRATION - held) if 1.2 * held < max(wanted, _LONGEST_SEARCH) else 0
        moving = finding.moving or held
        if 1.2 * moving < wanted and held < _LONGEST_SMOOTH_SEARCH and _leaves(left, 5 * moving):
            return min(moving, _MAX_EXTENSION)
        if finding.cramped and 2 * held <= _MAX_CALIBRATION and _leaves(left, 3 * held):
            return held
        weak = 0 < finding.bits_per_sounding * moving < _FIRST_KEY_BITS
        undersampled = (
            model.samples > 0 and model.modes > 0.45 * model.samples
        )  # more would resolve more modes
        wanted = _LONGEST_SEARCH if model.stride > 1 else _EXTENDED_CALIBRATION
        too_short = (coherence.slow or weak or undersampled) and 2 * moving <= wanted
        return moving if too_short and held < _LONGEST_SMOOTH_SEARCH and _leaves(left, 16 * moving) else 0

    def calibrated(self, parts: Sequence[Model], worst_case: bool = False) -> None:
        """Set the block lengths from a new model's first part, which is the strongest. No parts means no model."""
        self._since_calibration, self._poor_yield = 0, False
        self.searches_failed = 0 if parts else self.searches_failed + 1
        if not parts:
            return
        model = parts[0]
        self._longest, self._stride = longest_block(model, self._settings), model.stride
        self._modes = model.modes
        self._bits_per_sounding = max(
            sum(expected_bits_per_sounding(part, self._settings) for part in parts), 1e-3
        )
        key_bits = _FIRST_KEY_BITS + (_WORST_CASE_BITS if worst_case else 0)
        self._first, self._efficient = (self._shortest(model, share, key_bits) for share in (0.5, 0.85))
        rows = max(rows_to_regress(parts), self._min_rows, MEASURED_ROWS if worst_case else 0)
        # The worst case's margin on κ shrinks with the block, so there a recording's blocks double at once.
        self._steady_blocks = 0 if worst_case else _STEADY_BLOCKS
        self._vetting = max(self._efficient, rows * model.stride)
        wanted = max(self._efficient, self._block) if self._block_soundings else self._first
        self._block = min(self._longest, wanted)

    def _shortest(self, model: Model, share: float, key_bits: int) -> int:
        """The shortest block that is expected to give `key_bits`, at this share of the best rate."""
        size, best = MIN_BLOCK, expected_bits_per_sounding(model, self._settings)
        while size < self._longest and not self._fixed:
            rate = expected_bits_per_sounding(model, self._settings, size)
            if rate * size >= key_bits and rate >= share * best:
                return size
            size *= 2
        return self._longest

    def rest(self) -> int:
        """Soundings to skip after a search that found no model: a linear back-off."""
        return min(self.searches_failed - 1, 4) * _LONGEST_SEARCH

    def block(self, left: int | None, room_bits: int) -> int:
        """The next block's length, if the key store has room for `room_bits`."""
        if self._fixed:
            return self._longest
        # Nobody waits for a recording's keys, so it starts with a block in which every part can be vetted, and once
        # its channel has proved steady it gets fewer, longer blocks.
        if left is not None and not self._since_calibration:
            self._block = max(self._block, self._vetting)
        size = self._block
        if left is not None and self._block_soundings and self._good_blocks >= self._steady_blocks:
            size *= 2
        # No longer than it takes to fill the store.
        size = min(size, max(self._first, int(1.3 * room_bits / self._bits_per_sounding)))
        size = max(1, size // self._stride) * self._stride
        if left is not None and left < 1.5 * size:  # a short last block would not pay for itself
            size = left
        return min(MAX_BLOCK, size)

    def least_block(self) -> int:
        """The shortest that a block may be cut to."""
        return self._first

    def record(self, soundings: int, key_bits: int, expected_bits: float | None, failed: bool) -> None:
        """Adapt to a block's yield. `expected_bits` is None for a block that was not offered."""
        self._block_soundings += soundings
        self._since_calibration += soundings
        self.keyless_soundings = 0 if key_bits else self.keyless_soundings + soundings
        # One block in thousands fails by chance, which says nothing of the model.
        first_failure = failed and self.keyless_soundings == soundings
        if not self._scheme.adapts or first_failure:
            return
        # A block that was not offered may only have met a quiet spell, which is no time to calibrate in. A model of
        # one mode has little to learn, and a new one costs Bob what the blocks have taught him.
        if expected_bits is None or self._modes == 1:
            self._poor_yield = self.keyless_soundings > 1.5 * self._longest
        else:
            self._poor_yield = key_bits < _POOR_YIELD * expected_bits - _CHANCE_BITS
        if key_bits and not self._poor_yield:
            self._recalibrations = 0
        # A block that falls short has often straddled a change, which a longer one would do more often.
        if expected_bits is not None and key_bits >= _GOOD_YIELD * expected_bits - _CHANCE_BITS:
            if self._block >= self._longest:
                self._good_blocks += 1
            self._block = min(self._longest, 2 * self._block)
        else:
            self._good_blocks = 0
            self._block = max(self._efficient, self._block // 2)

    def recalibration(self, held: int, left: int | None) -> tuple[int, int]:
        """How many soundings to calibrate on before the next block, and how many of the old to keep."""
        # Exponential back-off: 128 soundings before the first recalibration, and at most 4,096.
        back_off = 2 * _RECALIBRATION * 2 ** min(self._recalibrations, 5)
        if self._poor_yield and self._since_calibration >= back_off:
            if left is not None and left < 4 * _RECALIBRATION:
                return 0, held
            self._recalibrations += 1
            # First add to what is known. If that does not help, the channel is no longer the same.
            keep = 0
            if self._recalibrations == 1 and not self.published:
                keep = min(held, _LONGEST_SEARCH * self._stride, _LONGEST_SMOOTH_SEARCH)
            self.published = False
            return _RECALIBRATION, keep
        # The loss from estimation goes as modes/held, so the best calibration grows as the root of the run.
        best_held_squared = self._block_soundings * self._stride * min(self._modes, 32) ** 2 / 256
        due = not self.published and best_held_squared >= held**2 and held < _MAX_CALIBRATION
        if due and _leaves(left, 10 * held):
            return min(held, _MAX_CALIBRATION - held), held
        return 0, held
