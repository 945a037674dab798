"""How keys are made. Both sides must have the same settings, but for `watch` and `entropy`."""

from typing import Literal

from pydantic import BaseModel, ConfigDict, Field

MIN_BLOCK = 30
MAX_BLOCK = 3000
PAPER_BLOCK = 30
MAX_WATCH = 4000


class Settings(BaseModel):
    """Each field is named as its command-line flag."""

    model_config = ConfigDict(frozen=True, extra="forbid", allow_inf_nan=False)

    block: int | None = Field(None, ge=MIN_BLOCK, le=MAX_BLOCK)  # None: start short and grow
    model: Literal["learn", "paper"] = "learn"
    eve_correlation: float = Field(0.2, ge=0, le=1)
    security_bits: int = Field(64, ge=32, le=256)  # ε = 2 ** -security_bits
    features: Literal["auto", "complex", "amplitude", "rssi"] = "auto"
    scheme: Literal["adaptive", "paper"] = "adaptive"
    # The rest describe the paper's codes, and matter only under its scheme.
    levels: Literal[2, 4] = 4
    decoding: Literal["soft", "hard"] = "soft"
    code: Literal["irregular", "regular"] = "irregular"
    rate: float = Field(0.5, ge=0.05, le=0.95)
    # Alice's alone, so they are neither sent nor compared.
    watch: int | None = Field(None, ge=0, le=MAX_WATCH, exclude=True)  # None: it depends on the source
    entropy: Literal["auto", "worst-case", "estimate"] = Field("auto", exclude=True)

    def differences(self, peer: "Settings") -> str:
        """What differs, in words; empty when nothing does."""
        return "; ".join(
            f"--{name.replace('_', '-')} is {_shown(ours)} here and {_shown(theirs)} there"
            for name, ours in self.model_dump().items()
            if ours != (theirs := getattr(peer, name))
        )


def _shown(value: object) -> object:
    return "automatic" if value is None else value
