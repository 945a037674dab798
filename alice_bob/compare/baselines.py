"""A baseline's whole system: quantization, Cascade, and the key that would be left.

secret bits = entropy − leak of the index lists − parities − tags − choice of parameters − 2·security_bits
"""

import math

import numpy as np

from alice_bob.compare import cascade, entropy
from alice_bob.compare.quantizers import Quantized, Quantizer
from alice_bob.compare.result import Result, differing
from alice_bob.compare.sides import Sides
from proto.wire.messages import TAG_BITS


def _eve_agreement(quantized: Quantized, sides: Sides) -> float | None:
    """The share of Alice's bits that Eve's best antenna gets right, over the soundings that she received."""
    rows = np.linspace(0, len(sides.heard), len(quantized.kept), endpoint=False).astype(int)
    heard = quantized.kept_bits & sides.heard[rows, None]
    alice, _, *eves = (bits[heard] for bits in quantized.bits)
    return max((float(np.mean(alice == eve)) for eve in eves if len(eve)), default=None)


def run(name: str, quantizer: Quantizer, sides: Sides, security_bits: int, choice_bits: int = 0) -> Result:
    """`choice_bits` is the code length of any parameters that were chosen by looking at these soundings."""
    quantized = quantizer(sides.values)
    alice, bob = (bits[quantized.kept_bits] for bits in quantized.bits[:2])
    kdr = differing(alice, bob)
    corrected, parities = cascade.reconcile(alice, bob, kdr or 0)
    side_bits = math.ceil(quantized.side_bits)
    tag_bits = 2 * TAG_BITS if len(alice) else 0
    other_disclosed_bits = parities + tag_bits + choice_bits

    # H(X) is at most I(Alice; Bob) + H(X | Bob), with the lists or without.
    max_entropy_bits = sides.ceiling_bits + min(cascade.fewest_parities(len(alice), kdr or 0), parities)
    code_bits = entropy.code_bits(quantized)
    entropy_bits = entropy_given_lists = math.floor(min(code_bits, max_entropy_bits))
    if side_bits:
        entropy_given_lists = math.floor(min(entropy.bits_left(quantized), entropy_bits))
    list_leak_bits = min(entropy_bits - entropy_given_lists, side_bits)

    lists_free_bits = entropy_bits - other_disclosed_bits - 2 * security_bits
    reason = ""
    if not len(alice):
        reason = "the quantizer kept no bits"
    elif (corrected != alice).any():
        lists_free_bits, reason = 0, "Cascade left errors"
    elif not sides.ceiling_bits:
        reason = "the recordings share nothing that Eve could not foresee"
    elif lists_free_bits <= list_leak_bits:
        reason = "what is disclosed and the margin exceed the entropy"
    return Result(
        method=name,
        soundings=len(sides.heard),
        raw=alice,
        kdr=kdr,
        kdr_after=differing(alice, corrected),
        entropy_bits=entropy_bits,
        side_bits=side_bits,
        disclosed_bits=side_bits + other_disclosed_bits,
        secret_bits=max(0, lists_free_bits - list_leak_bits),
        lists_free_bits=max(0, lists_free_bits),
        eve_agreement=_eve_agreement(quantized, sides),
        reason=reason,
        list_leak_bits=list_leak_bits,
        worst_case_bits=max(0, lists_free_bits - side_bits),
        ceiling_bits=math.floor(sides.ceiling_bits),
        parameters=quantizer.changed(),
    )
