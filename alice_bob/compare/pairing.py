"""From two or three recordings to the rows that the baselines get."""

import math
from dataclasses import replace

import numpy as np

from alice_bob.compare.sides import Sides
from alice_bob.inspection.pair import Paired, pair_up, paired_values
from alice_bob.recordings import Recording
from proto.arrays import Soundings
from proto.settings import MIN_BLOCK, Settings
from proto.soundings.pairing import Unpairable

MAX_EVES = 16


def _in_bobs_shape(eve: Recording, bob: Recording) -> list[Recording]:
    """All that Eve has, as recordings that she can treat as Bob does his: one for each antenna pair or series."""
    if eve.csi.shape[2:] == bob.csi.shape[2:] and (len(bob.tones) > 1 or len(eve.tones) == 1):
        return [eve]
    tones = bob.tones if len(bob.tones) == 1 else eve.tones
    each = eve.csi.reshape(len(eve.csi), len(tones), -1)
    if each.shape[2] > MAX_EVES:
        raise Unpairable(
            f"Eve has {each.shape[2]} antenna pairs or columns, and the baselines take {MAX_EVES}; "
            "choose with --eve-antenna or --eve-columns"
        )
    antennas = bob.csi.shape[2:]
    spread = (np.repeat(each[..., [n]], math.prod(antennas), axis=2) for n in range(each.shape[2]))
    return [replace(eve, csi=csi.reshape(len(csi), len(tones), *antennas), tones=tones) for csi in spread]


def _eve_rows(alice: Recording, eve: Recording, paired: Paired, settings: Settings) -> Soundings:
    """Eve's sounding beside each that Alice and Bob share, or NaN."""
    eve_paired, pairing = pair_up(alice, eve, settings), paired.pairing
    lacks_phases = pairing.is_complex and not eve_paired.pairing.is_complex
    if lacks_phases or not np.isin(pairing.tones, eve_paired.pairing.tones).all():
        raise Unpairable("Eve's recording lacks tones or phases that Alice's and Bob's have")
    found = paired_values(eve, eve_paired.bob, pairing, mirrored=True)
    rows = np.full((len(alice.csi), found.shape[1]), np.nan, found.dtype)
    rows[eve_paired.alice] = found
    return rows[paired.alice]


def paired_sides(alice: Recording, bob: Recording, eve: Recording | None, settings: Settings) -> Sides:
    """Raises `Unpairable`."""
    paired = pair_up(alice, bob, settings)
    sides = [
        paired_values(alice, paired.alice, paired.pairing),
        paired_values(bob, paired.bob, paired.pairing, mirrored=True),
    ]
    usable = np.isfinite(sides[0] + sides[1]).all(axis=1)
    if usable.sum() < MIN_BLOCK:
        raise Unpairable(f"only {usable.sum()} soundings pair up, and {MIN_BLOCK} are needed")
    sides, heard = [side[usable] for side in sides], np.full(usable.sum(), eve is not None)
    for each in [] if eve is None else _in_bobs_shape(eve, bob):
        rows = _eve_rows(alice, each, paired, settings)[usable]
        present = np.isfinite(rows).all(axis=1)
        if not present.any():
            raise Unpairable("none of Eve's soundings pairs with one that Alice and Bob share")
        rows[~present] = rows[present].mean(axis=0)
        sides.append(rows)
        heard &= present
    return Sides(sides, heard, settings.features)
