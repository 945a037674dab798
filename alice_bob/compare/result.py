"""One method's line of the table."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from proto.arrays import Bits
from proto.wire.messages import EntropyMethod


@dataclass(frozen=True)
class Result:
    """A share is None where there are no bits to take it of, and Eve's figures are None without her recording.

    Attributes:
        raw: Alice's bits before reconciliation.
        kdr: The share of them that Bob has wrong before reconciliation; `kdr_after`, after it.
        entropy_bits: What Eve cannot guess of `raw` before she has heard any message.
        side_bits: Disclosed in choosing the bits: index lists and the like. Part of `disclosed_bits`.
        lists_free_bits: A baseline's `secret_bits` if `side_bits` told Eve nothing, as its authors argue.
        list_leak_bits: What a baseline's `side_bits` save Eve of `entropy_bits`. Its key is charged this much.
        worst_case_bits: A baseline's `secret_bits` if all of `side_bits` were charged.
        ceiling_bits: The most that any baseline may keep of these recordings.
        parameters: Those of a baseline that are not at their defaults, as `--method` takes them.
        eve_agreement: The share of `raw` that Eve gets by doing as Bob does, before reconciliation.
        eve_measured_correlation: Her correlation with the values that fadekey keys, as `distill` measures it.
        entropy_method: Whether `entropy_bits` is a worst case or, as every baseline's is, an estimate.
    """

    method: str
    soundings: int
    raw: Bits = field(repr=False)
    kdr: float | None
    kdr_after: float | None
    entropy_bits: int
    side_bits: int
    disclosed_bits: int
    secret_bits: int
    lists_free_bits: int | None = None
    eve_agreement: float | None = None
    eve_measured_correlation: float | None = None
    reason: str = ""  # why there is no key
    list_leak_bits: int | None = None
    worst_case_bits: int | None = None
    ceiling_bits: int | None = None
    parameters: str | None = None
    entropy_method: EntropyMethod = "estimate"

    def record(self, sounding_hz: float | None) -> dict[str, Any]:
        """Everything but the bits themselves, with the rates."""
        record = {name: value for name, value in vars(self).items() if name != "raw"}
        for name, bits in (("raw_bits", len(self.raw)), ("secret_bits", self.secret_bits)):
            rate = bits / self.soundings
            record |= {name: bits, f"{name}_per_sounding": rate}
            record[f"{name}_per_second"] = rate * sounding_hz if sounding_hz else None
        return record


def differing(first: Bits, second: Bits) -> float | None:
    return float(np.mean(first != second)) if len(first) else None
