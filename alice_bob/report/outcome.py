"""What `distill` knew and the traffic does not show, from its summary.json."""

from pathlib import Path
from typing import Annotated, Literal

from pydantic import BaseModel, Field, ValidationError

_MOST_BYTES = 100_000
Share = Annotated[float, Field(ge=0, le=1)]
Count = Annotated[int, Field(ge=0, lt=1 << 60)]


class Attack(BaseModel):
    blocks_attacked: Count
    blocks_recovered: Count
    symbol_error_rate: Share | None
    key_error_rate: Share | None
    measured_correlation: Share | None
    obstacle: str


class FirstAttack(Attack):
    assumed_correlation: Share
    charged_bits: Count = 0  # for her recording, beyond the assumed correlation
    after_charging: Attack | None = None


class Outcome(BaseModel):
    version: Literal[1]
    key_bits: Count
    eve_correlation: Share
    reason: str
    eve: FirstAttack | None = None


def read_outcome(path: Path) -> Outcome | None:
    """None if the file is absent, damaged or of another version: the traffic alone still makes a page."""
    try:
        with path.open("rb") as file:
            return Outcome.model_validate_json(file.read(_MOST_BYTES))
    except (OSError, ValidationError):
        return None
