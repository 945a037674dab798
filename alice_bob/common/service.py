"""Running a long-lived command until it ends or is told to stop."""

import asyncio
import contextlib
import logging
import os
import threading
from collections.abc import Callable, Coroutine
from typing import Any, TypeVar

from alice_bob.common.system import on_stop_signal

T = TypeVar("T")

# Set by a parent that holds standard input open: the child stops when that closes, even after `kill -9`.
LIFELINE_VARIABLE = "FADEKEY_STOP_WITH_PARENT"


def serve(
    main: Coroutine[Any, Any, None],
    new_loop: Callable[[], asyncio.AbstractEventLoop] = asyncio.SelectorEventLoop,
) -> None:
    """Run `main`. SIGTERM and Ctrl-C cancel it, so its clean-up runs and the command exits 0.

    On Windows aiomqtt needs the selector loop, and asyncio's subprocesses need `asyncio.new_event_loop`.
    """

    def stop_with_parent(task: asyncio.Future[None]) -> None:
        with contextlib.suppress(OSError):
            os.read(0, 1)
        with contextlib.suppress(RuntimeError):  # it has ended already
            task.get_loop().call_soon_threadsafe(task.cancel)

    async def guarded() -> None:
        task = asyncio.ensure_future(main)
        on_stop_signal(task.cancel)
        if os.environ.get(LIFELINE_VARIABLE):
            threading.Thread(target=stop_with_parent, args=[task], daemon=True).start()
        with contextlib.suppress(asyncio.CancelledError):
            await task

    with asyncio.Runner(loop_factory=new_loop) as runner:
        runner.run(guarded())


async def together(*jobs: Coroutine[Any, Any, None]) -> None:
    """Run jobs until one ends, by returning or raising; then cancel the others and wait for them."""
    tasks = [asyncio.ensure_future(job) for job in jobs]
    try:
        done, _ = await asyncio.wait(tasks, return_when=asyncio.FIRST_COMPLETED)
    finally:
        for task in tasks:
            task.cancel()
        await asyncio.gather(*tasks, return_exceptions=True)
    for task in done:
        task.result()


async def off_loop(job: Callable[[], T]) -> T:
    """Run `job` in a thread. Cancelling waits for it, so that nothing it uses is closed under it."""
    future = asyncio.get_running_loop().run_in_executor(None, job)
    try:
        return await asyncio.shield(future)
    except asyncio.CancelledError:
        await asyncio.gather(future, return_exceptions=True)
        raise


class Backoff:
    """Pauses between attempts to reconnect, with one line when the trouble starts and one when it ends."""

    FIRST_S, LONGEST_S = 0.1, 2.0

    def __init__(self, log: logging.Logger) -> None:
        self._log, self._pause_s, self._trouble = log, self.FIRST_S, ""

    async def wait(self, trouble: str) -> None:
        if trouble != self._trouble:
            self._log.warning("%s; trying again", trouble)
        self._trouble = trouble
        await asyncio.sleep(self._pause_s)
        self._pause_s = min(2 * self._pause_s, self.LONGEST_S)

    def succeeded(self, news: str) -> None:
        if self._trouble:
            self._log.info("%s", news)
        self._pause_s, self._trouble = self.FIRST_S, ""
