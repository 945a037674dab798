"""The model of custody within wide bounds, and all that each fault violates: python -m benchmarks.model

It needs spin, gcc and about 4 GB of memory.
"""

import tempfile
from pathlib import Path

from tests.model import checker

BOUNDS = [  # batches, keys in a full store, and the disaster
    (3, 2, checker.NO_DISASTER),
    (2, 1, checker.ONE_SNAPSHOT),
    (2, 2, checker.ONE_SNAPSHOT),
    (1, 1, checker.TWO_SNAPSHOTS),
    (1, 1, checker.SECOND_HOLDER),
]
DISASTERS = ["", ", a lost or restored disk", ", two restored disks", ", a second holder of a role"]


def main():
    wrong = False
    with tempfile.TemporaryDirectory() as folder:
        verifier = checker.build(Path(folder), "-O1")
        for fault in checker.faults():
            # These searches are long, so they stop at the first violation.
            first_only = checker.BOUNDS[fault][2] in (checker.TWO_SNAPSHOTS, checker.SECOND_HOLDER)
            violated = checker.plant(verifier, fault, first_only)
            wrong |= violated != checker.EXPECTED[fault]
            print(f"{fault}: {', '.join(sorted(violated)) or 'not found'}", flush=True)
        for batches, capacity, disaster in BOUNDS:
            violated, states = checker.search(verifier, batches, capacity, disaster)
            wrong |= bool(violated)
            bounds = f"{batches} batches, stores of {capacity}{DISASTERS[disaster]}"
            print(f"{bounds}: {states:,} states; {', '.join(sorted(violated)) or 'no violation'}", flush=True)
    if wrong:
        raise SystemExit("That is not what tests/model/checker.py expects.")


if __name__ == "__main__":
    main()
