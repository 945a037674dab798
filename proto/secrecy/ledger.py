"""The key-length ledger of one block. Key length is computed here and nowhere else.

key bits = entropy − eve − shortfall − disclosed − α/(α−1) · log2(1/ε)

The first three lines are what `proto.entropy` finds the symbols to be worth. docs/auditing.md has the derivation.
"""

import math
from dataclasses import dataclass, field

import numpy as np

from proto.reconcile.entropy import eve_bits, shannon_bits
from proto.reconcile.quantizer import Quantizer
from proto.settings import Settings
from proto.wire.messages import TAG_BITS, Message

LINES = ("notes", "requests", "syndromes", "tags")


@dataclass
class Ledger:
    """Every figure is in bits, and public: Eve can work it out from the traffic."""

    alpha: float
    entropy: float  # of the symbols, if Alice's values were independent N(0, 1)
    eve: float  # what her own soundings are taken to tell Eve
    shortfall: int  # what Alice found the symbols to lack of that
    margin: float
    disclosed: dict[str, int] = field(default_factory=lambda: dict.fromkeys(LINES, 0))

    @classmethod
    def open(
        cls, quantizer: Quantizer, rows: int, alpha: float, shortfall: int, settings: Settings
    ) -> "Ledger":
        each = np.log2(quantizer.levels) if quantizer.even else shannon_bits(quantizer, 0.0)
        entropy = rows * float(each.sum())
        eve = min(entropy, rows * len(each) * eve_bits(settings.eve_correlation, alpha))
        return cls(alpha, entropy, eve, shortfall, alpha / (alpha - 1) * settings.security_bits)

    def charge(self, message: Message) -> None:
        for line, bits in message.disclosed().items():
            self.disclosed[line] += bits

    @property
    def disclosed_bits(self) -> int:
        return sum(self.disclosed.values())

    @property
    def balance(self) -> float:
        """What is left once both tags are paid for, whether or not they have been sent yet."""
        unsent = max(0, 2 * TAG_BITS - self.disclosed["tags"])
        return self.entropy - self.eve - self.shortfall - self.disclosed_bits - unsent - self.margin

    def can_pay(self, bits: int) -> bool:
        """Whether the balance covers a key or a further message. An overdraft would leak about earlier blocks."""
        return bits <= self.balance

    def longest_key_bits(self) -> int:
        """Whole bytes, and a hair under the balance so that a peer who rounds differently agrees."""
        return max(0, math.floor((self.balance - 0.01) / 8) * 8)
