"""Limits on the memory that a peer's messages can make a link use. Each is checked before the allocation.

The largest channel, 4 × 4 antennas on 2,048 tones, is 256 parts of 32 modes or 16 parts of 128. Either way it needs
262,144 squared modes, at most 32,768 tones over its parts, and some 33,000 items in its `describe`.
"""

from collections.abc import Sequence

from proto.errors import PeerError

MAX_MESSAGE_BYTES = 16_000_000  # over all of a message's fragments
MAX_ITEMS = 50_000  # CBOR items in a message. One byte can make an object of 70
MAX_BITS = 1 << 24  # in a bit string, which takes a byte for each once it is unpacked
MAX_SQUARED_MODES = 300_000  # summed over a model's parts: the size of Bob's regressions
MAX_PART_TONES = 40_000  # summed over a model's parts: Bob's work on each block grows with it
PAGE_IDS = 2000  # key ids in one message

_BYTES, _TEXT, _ARRAY, _MAP, _TAG = 2, 3, 4, 5, 6  # CBOR's major types (RFC 8949, section 3.1)


def check_items(body: bytes) -> None:
    """Count the items that `body` declares, without building any. It may be only a message's beginning."""
    at, declared, unread = 0, 1, 1
    while unread and at < len(body):
        major, argument = divmod(body[at], 32)
        at += 1
        if argument > 27:
            return  # reserved, or an indefinite length: the decoder stops here too
        if argument >= 24:
            size = 1 << (argument - 24)
            argument, at = int.from_bytes(body[at : at + size]), at + size
        if major in (_BYTES, _TEXT):
            at += argument
        inner = {_ARRAY: argument, _MAP: 2 * argument, _TAG: 1}.get(major, 0)
        declared, unread = declared + inner, unread + inner - 1
        if declared > MAX_ITEMS:
            raise PeerError(f"a message has over {MAX_ITEMS:,} items, which is past a link's budget")


def check_model(modes: Sequence[int], tones: Sequence[int]) -> None:
    """`modes` and `tones` are those of each part."""
    for what, asked, most in (
        ("squared modes", sum(count**2 for count in modes), MAX_SQUARED_MODES),
        ("tones", sum(tones), MAX_PART_TONES),
    ):
        if asked > most:
            raise PeerError(
                f"a model's parts have {asked:,} {what}, which is past a link's budget of {most:,}"
            )
