"""Degree profiles by length and rate. They are part of the wire format; tools/design_codes.py found them."""

import math
import sys
from typing import NamedTuple


class Profile(NamedTuple):
    """The shape of a code. All but `heavy_degree` are in thousandths."""

    core: int  # core layers for each column that the syndrome leaves free; the other layers own a leaf
    chain: int  # degree-2 columns for each core layer
    heavy: int  # share of the other core columns that have `heavy_degree`
    middle: int  # share of the rest that have degree 6 rather than 3
    heavy_degree: int
    leaf_degree: int  # core columns in a leaf's layer
    chain_pull: int  # how often those are degree-2 columns, against a heavier one's 1000
    light_pull: int  # the same for degree-3 columns


# Longest word → syndrome bits in thousandths of the length → profile.
PROFILES: dict[int, dict[int, Profile]] = {
    3_000: {
        21: Profile(637, 686, 134, 11, 7, 4538, 110, 784),
        83: Profile(419, 915, 145, 26, 15, 2944, 470, 390),
        223: Profile(1666, 940, 184, 53, 20, 3688, 499, 840),
        380: Profile(1803, 836, 171, 18, 18, 3159, 579, 247),
        537: Profile(514, 951, 206, 16, 6, 5597, 14, 151),
        676: Profile(719, 977, 51, 82, 5, 3781, 13, 255),
        798: Profile(929, 964, 45, 21, 9, 2968, 20, 704),
        888: Profile(147, 761, 19, 349, 12, 2375, 165, 944),
    },
    sys.maxsize: {
        22: Profile(2406, 594, 168, 47, 23, 2740, 24, 424),
        79: Profile(1767, 551, 124, 77, 27, 1800, 593, 27),
        222: Profile(1027, 866, 117, 118, 26, 2892, 778, 12),
        378: Profile(1778, 928, 147, 70, 23, 8367, 925, 370),
        532: Profile(1334, 962, 158, 51, 23, 6399, 28, 110),
        675: Profile(583, 964, 57, 84, 7, 3975, 16, 277),
        797: Profile(219, 626, 153, 21, 5, 3280, 76, 773),
        892: Profile(401, 914, 113, 102, 5, 2709, 177, 801),
        954: Profile(270, 727, 187, 60, 20, 2425, 599, 924),
    },
}


def profile_for(length: int, syndrome_bits: int) -> Profile:
    """The profile of the nearest rate, the lower of two as near."""
    table = PROFILES[min(longest for longest in PROFILES if length <= longest)]
    rate = 1000 * syndrome_bits // length
    return table[min(table, key=lambda designed: (abs(designed - rate), designed))]


def overhead_bits(length: int, entropy_bits: float) -> float:
    """The syndrome that a word typically needs beyond its entropy: a fit to what these profiles measure."""
    rate = min(max(entropy_bits / length, 0.0), 1.0)
    return float((4 * rate * (1 - rate)) ** 0.8 * (1.1 - 0.3 * rate) * (0.019 * length + math.sqrt(length)))
