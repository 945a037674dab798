"""Why soundings give no key."""

from dataclasses import dataclass


@dataclass(frozen=True, eq=False)
class Reason:
    """Code tells reasons apart by identity. The sentence is only for people, and may be reworded freely.

    A reason that steers nothing, such as a health check's or the peer's, is created where it is found.
    """

    sentence: str


class Refused(Exception):
    """A block is not offered."""

    def __init__(self, reason: Reason) -> None:
        self.reason = reason


KEYED = Reason("")  # there is nothing to explain

# Why a calibration gives no model.
TOO_FEW = Reason("the recordings are too short to calibrate on and still fill a block")
UNPAIRED = Reason("too few of the two sides' soundings pair up")
COPIED = Reason(
    "many of the two sides' values are identical to the last digit, noise and all, so they are one radio's"
)
ONLY_NOISE = Reason(
    "the channel is still: little changes from one sounding to the next but each receiver's own noise"
)
UNRELATED = Reason(
    "the two sides' soundings are unrelated: they vary, but not together, as when the two directions use "
    "different antennas or frequencies (FDD)"
)
NO_TAPS = Reason("the paper's taps need complex soundings; try --features rssi")
LEAKS_KEYED = Reason(
    "the channel is like it was when keys were made, so calibrating on it in public would give them away"
)

# Why a block gives no key.
STILL = Reason("the channel is still: it varies too little to pay for reconciliation")
STILL_SERIES = Reason(
    "the channel is still: only the hops or the antenna switching change it, and Eve knows their order"
)
WEAK = Reason("the channel changes too slowly, or the sides agree too weakly, to pay for reconciliation")
PREDICTABLE = Reason("the soundings are more predictable than the model allows, so they hold no key")
TOO_CORRELATED = Reason(
    "the soundings span too few coherence times for the worst case to leave a key; record for longer, or accept an "
    "estimate with --entropy estimate"
)
REMEMBERS = Reason("a longer past predicts much of each row, so a better predictor might predict the rest")
ENTANGLED = Reason("the other antenna pairs or delays predict much of this one, so it adds little to them")
UNVETTED = Reason("too few soundings have passed to see how this antenna pair or band depends on the others")
PILOTS_NEED_COMPLEX = Reason(
    "secret pilots protect only complex soundings: an Eve who transmits can set their power"
)
EVE_KNOWS_TOO_MUCH = Reason("Eve's recording tells her as much as Bob knows")
MISFIT = Reason("the channel does not follow the published model")
SHORT = Reason("the block is too short to pay for its own tags and security margin")
SLOW = Reason(
    "the channel changes too slowly, and the sides agree too weakly, for so few soundings to pay for a key"
)
ALL_DISCLOSED = Reason("reconciliation disclosed all the entropy that Eve does not know")
FULL = Reason("the key store is full")
