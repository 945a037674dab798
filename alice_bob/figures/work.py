"""How much to simulate for the figures, and spreading that over the cores."""

import itertools
import multiprocessing
import os
import signal
import threading
from collections.abc import Callable, Generator
from concurrent.futures import ProcessPoolExecutor, as_completed
from concurrent.futures.process import BrokenProcessPool
from dataclasses import dataclass
from functools import partial
from typing import Any

from alice_bob.errors import FadekeyError
from alice_bob.figures import rates, theory
from alice_bob.figures.theory import Table
from proto.paper import PaperCode


@dataclass(frozen=True)
class Effort:
    blocks: int  # for each trial of a paper code at one SNR
    rate_percents: range
    snrs_db: range  # of the default scheme's points
    default_soundings: int  # for each of those
    correlation_soundings: int


QUICK = Effort(200, range(25, 86, 10), range(0, 31, 5), 3000, 40_000)
FULL = Effort(400, range(25, 86, 5), range(0, 31, 2), 12_000, 1_000_000)


def tables(
    effort: Effort, seed: int, progress: Callable[[int, int], None]
) -> Generator[tuple[str, Table], None, None]:
    """Each figure's name and table, as it is finished. `progress` gets the jobs done and their total."""
    variants = itertools.product((4, 2), (True, False), (True, False), effort.rate_percents)
    points = [partial(rates.paper_point, PaperCode(*variant), effort.blocks, seed) for variant in variants]
    points += [
        partial(rates.default_point, block, snr_db, effort.default_soundings, seed)
        for block in (rates.BLOCK, 10 * rates.BLOCK)
        for snr_db in effort.snrs_db
    ]
    whole: dict[str, Callable[[], Any]] = {
        "csi-rssi": theory.csi_and_rssi,
        "magnitude-phase": theory.magnitude_and_phase,
        "delay-spread": theory.delay_spreads,
        "correlation": partial(theory.correlations, effort.correlation_soundings, seed),
    }
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    others = set(multiprocessing.active_children())
    pool = ProcessPoolExecutor(cores, multiprocessing.get_context("spawn"), _start_worker)
    try:
        named = {pool.submit(job): name for name, job in whole.items()}
        rows = [pool.submit(job) for job in points]
        progress(0, len(named) + len(rows))
        for done, future in enumerate(as_completed([*named, *rows]), 1):
            result = future.result()
            progress(done, len(named) + len(rows))
            if future in named:
                yield named[future], result
        yield "rate", [row.result() for row in rows]
    except BrokenProcessPool:
        raise FadekeyError("A worker process died, perhaps for lack of memory.") from None
    except BaseException:
        # Shutting down would wait for the jobs under way, which can take a minute.
        for worker in set(multiprocessing.active_children()) - others:
            worker.terminate()
        raise
    finally:
        pool.shutdown()


def _start_worker() -> None:
    """Leave Ctrl-C to the parent, and do not outlive it if it is killed."""
    signal.signal(signal.SIGINT, signal.SIG_IGN)

    def follow_parent() -> None:
        if parent := multiprocessing.parent_process():
            parent.join()
            os._exit(1)

    threading.Thread(target=follow_parent, daemon=True).start()
