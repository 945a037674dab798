"""With FADEKEY_TEST_SEED=N, every seed that a test names stands for another one.

That covers `np.random.default_rng(k)` called from a file in tests/, and the seeds given to the simulator within the
test's process. The product's own calls of `default_rng` are left as they are.
"""

import os
import sys
from pathlib import Path

import numpy as np

from sim_radio import air, randomness, simulation, streams

VARIATION = int(os.environ.get("FADEKEY_TEST_SEED") or 0)  # 0 keeps the seeds as they are written
_TESTS = f"{Path(__file__).parent}{os.sep}"
_default_rng = np.random.default_rng


def default_rng(seed=None):
    if VARIATION and seed is not None and sys._getframe(1).f_code.co_filename.startswith(_TESTS):
        seed = np.random.SeedSequence(seed, spawn_key=[VARIATION])
    return _default_rng(seed)


def link_entropy(seed, link):
    return randomness.link_entropy(seed, f"{link}/{VARIATION}" if VARIATION else link)


def install(monkeypatch):
    monkeypatch.setattr(np.random, "default_rng", default_rng)
    for module in (air, simulation, streams):
        monkeypatch.setattr(module, "link_entropy", link_entropy)
