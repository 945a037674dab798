"""Running a long-lived command until it ends or is told to stop."""

import asyncio
import contextlib
import signal
from collections.abc import Coroutine
from typing import Any


def serve(main: Coroutine[Any, Any, None]) -> None:
    """Run `main`. SIGTERM and Ctrl-C cancel it, so its clean-up runs and the command exits 0."""

    async def guarded() -> None:
        task = asyncio.ensure_future(main)
        for number in (signal.SIGINT, signal.SIGTERM):
            asyncio.get_running_loop().add_signal_handler(number, task.cancel)
        with contextlib.suppress(asyncio.CancelledError):
            await task

    asyncio.run(guarded())
