"""The choice among the paper's eight systems, and the code rate."""

import math
from dataclasses import dataclass

from proto.paper.degrees import IRREGULAR

MAX_ITERATIONS = 50
REGULAR = {3: 1000}


@dataclass(frozen=True)
class PaperCode:
    """A fixed-rate Slepian-Wolf code. With 4 levels, both bit planes use the same matrix."""

    levels: int  # 2 or 4
    soft: bool  # Bob keeps his values unquantized
    irregular: bool
    rate_percent: int  # of each plane's binary code

    def __post_init__(self) -> None:
        if type(self.levels) is not int or self.levels not in (2, 4):
            raise ValueError("the paper's system has 2 or 4 levels")
        if type(self.rate_percent) is not int or not 5 <= self.rate_percent <= 95:
            raise ValueError("the code rate must be a whole percentage from 5 to 95")

    @property
    def planes(self) -> int:
        return self.levels // 2

    @property
    def degree_shares(self) -> dict[int, int]:
        """Column degree → thousandths of the columns."""
        # Rounding the rate up keeps the degree-2 columns fewer than the checks.
        return IRREGULAR[5 * math.ceil(self.rate_percent / 5)] if self.irregular else REGULAR

    def checks(self, length: int) -> int:
        """Syndrome bits of one plane of `length` bits."""
        return math.ceil(length * (100 - self.rate_percent) / 100)
