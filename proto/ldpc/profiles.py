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
        46: Profile(371, 887, 109, 36, 14, 2501, 391, 374),
        117: Profile(1453, 963, 188, 23, 21, 4736, 835, 1042),
        223: Profile(1666, 940, 184, 53, 20, 3688, 499, 840),
        380: Profile(1803, 836, 171, 18, 18, 3159, 579, 247),
        479: Profile(1436, 951, 234, 30, 23, 3674, 350, 109),
        609: Profile(684, 977, 77, 133, 6, 4893, 17, 154),
        676: Profile(719, 977, 51, 82, 5, 3781, 13, 255),
        798: Profile(929, 964, 45, 21, 9, 2968, 20, 704),
        888: Profile(147, 761, 19, 349, 12, 2375, 165, 944),
        952: Profile(174, 875, 106, 44, 9, 2038, 287, 979),
    },
    sys.maxsize: {
        40: Profile(2406, 594, 168, 47, 23, 2740, 24, 424),
        130: Profile(244, 858, 138, 72, 21, 1748, 1013, 770),
        230: Profile(576, 856, 144, 57, 23, 4676, 393, 1289),
        340: Profile(1532, 916, 176, 23, 19, 4826, 369, 627),
        460: Profile(1243, 970, 188, 35, 20, 4959, 991, 1058),
        570: Profile(1940, 986, 198, 35, 22, 4379, 321, 829),
        680: Profile(340, 992, 39, 15, 7, 4114, 12, 268),
        780: Profile(460, 949, 60, 53, 9, 3271, 32, 1225),
        812: Profile(749, 948, 19, 21, 5, 3138, 16, 369),
        850: Profile(900, 965, 30, 35, 7, 2900, 40, 700),
        883: Profile(1058, 986, 40, 50, 9, 2697, 68, 1055),
        907: Profile(1048, 979, 267, 32, 9, 2559, 68, 427),
        927: Profile(1114, 964, 208, 123, 7, 2538, 68, 413),
        944: Profile(835, 967, 203, 82, 8, 2458, 137, 232),
        963: Profile(473, 613, 111, 15, 9, 2318, 114, 522),
        974: Profile(555, 932, 167, 39, 7, 2240, 236, 784),
        988: Profile(205, 934, 16, 599, 7, 1896, 157, 1448),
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
