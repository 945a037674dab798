"""CPU time and memory of `fadekey distill`, start-up included: python -m benchmarks.speed"""

import os
import subprocess
import tempfile
import time
from pathlib import Path

from tests.processes import COMMAND


def measure(*arguments):
    """CPU seconds, wall seconds and peak megabytes of one command."""
    start = time.monotonic()
    process = subprocess.Popen([*COMMAND, *map(str, arguments)], stdout=subprocess.DEVNULL)
    _, status, usage = os.wait4(process.pid, 0)
    process.returncode = os.waitstatus_to_exitcode(status)
    if process.returncode:
        raise SystemExit(f"fadekey {arguments[0]} failed")
    return usage.ru_utime + usage.ru_stime, time.monotonic() - start, usage.ru_maxrss / 1000


def main():
    print(f"--help: {measure('--help')[1]:.2f} s")
    for count in (300, 30_000, 300_000):  # the first also compiles the kernels
        with tempfile.TemporaryDirectory() as name:
            alice, bob = Path(name, "alice.npz"), Path(name, "bob.npz")
            measure("simulate", "--soundings", count, "--seed", 1, "--out", name)
            cpu_s, _, peak_mb = measure("distill", alice, bob, "--block", 300)
            beyond_mb = peak_mb - (alice.stat().st_size + bob.stat().st_size) / 1e6
        air = f"{count / 10 / cpu_s:.0f} × the air"
        print(f"{count:,} soundings: {cpu_s:.1f} CPU s, {air}, {beyond_mb:.0f} MB beyond the input")
    print(f"demo: {measure('demo')[1]:.1f} s")


if __name__ == "__main__":
    main()
