"""Eve's attack, scored against Alice's true symbols. Only `distill` has both."""

from collections import Counter
from typing import Any

import numpy as np

from proto.eve.attack import Attack, Guess
from proto.eve.wiretap import Heard
from proto.generators import finish
from proto.session.events import BlockDone, Offered, Output
from proto.soundings.queue import Queue


class Scorer:
    def __init__(self, eve: Queue) -> None:
        self._attack = Attack(eve)
        self._truth: Offered | None = None
        self._guess: Guess | None = None
        self._counts: Counter[str] = Counter()

    def hear(self, heard: Heard) -> None:
        self._guess = finish(self._attack.follow(heard)) or self._guess

    def see(self, output: Output) -> None:
        if isinstance(output, Offered):
            self._truth, self._guess = output, None
        elif isinstance(output, BlockDone) and self._guess is not None and self._truth is not None:
            self._score(self._guess, self._truth, output.material)
            self._guess = None

    def _score(self, guess: Guess, truth: Offered, material: bytes) -> None:
        if (
            guess.symbols.shape != truth.symbols.shape
            or guess.opened.soundings.shape != truth.soundings.shape
        ):
            return
        wrong = int(np.sum(guess.symbols != truth.symbols))
        flipped = int.from_bytes(material) ^ int.from_bytes(guess.material) if material else 0
        self._counts.update(
            blocks=1,
            recovered=int(wrong == 0),
            symbols=truth.symbols.size,
            wrong_symbols=wrong,
            bits=8 * len(material),
            wrong_bits=flipped.bit_count(),
        )

    def record(self) -> dict[str, Any]:
        counts = self._counts
        return {
            "blocks_attacked": counts["blocks"],
            "blocks_recovered": counts["recovered"],
            "symbol_error_rate": counts["wrong_symbols"] / counts["symbols"] if counts["symbols"] else None,
            "key_error_rate": counts["wrong_bits"] / counts["bits"] if counts["bits"] else None,
            "obstacle": "" if counts["blocks"] else self._attack.obstacle,
        }
