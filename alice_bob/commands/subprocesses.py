"""Other `fadekey` commands as child processes that never outlive their parent."""

import asyncio
import contextlib
import json
import os
import sys
from collections.abc import Callable
from typing import Any, Self

from alice_bob.common.service import LIFELINE_VARIABLE, together
from alice_bob.errors import FadekeyError, InputError, NoKeyError

_STOP_S = 10.0

Watch = Callable[[str, dict[str, Any]], None]


class Child:
    def __init__(self, name: str, process: asyncio.subprocess.Process, watch: Watch) -> None:
        self.name, self._process = name, process
        self.last: dict[str, Any] = {}  # its latest JSON line
        self._ready: dict[str, Any] | None = None
        self._complaint = "it gave no reason."
        self._ended = asyncio.gather(self._read_output(watch), self._read_errors(), process.wait())

    async def _read_output(self, watch: Watch) -> None:
        while self._process.stdout and (line := await self._process.stdout.readline()):
            self.last = json.loads(line)
            if self.last["event"] == "ready":
                self._ready = self.last
            watch(self.name, self.last)

    async def _read_errors(self) -> None:
        while self._process.stderr and (line := await self._process.stderr.readline()):
            self._complaint = line.decode(errors="replace").strip().split("fadekey: ", 1)[-1]

    async def ready(self) -> dict[str, Any]:
        while self._ready is None:
            if self._ended.done():
                await self.wait(expected=False)
            await asyncio.sleep(0.01)
        return self._ready

    async def wait(self, expected: bool = True, may_find_no_key: bool = False) -> None:
        """Raises unless it ends well, and was `expected` to end."""
        await asyncio.shield(self._ended)
        statuses = (0, NoKeyError.exit_status) if may_find_no_key else (0,)
        if self._process.returncode not in statuses or not expected:
            kind = InputError if self._process.returncode == InputError.exit_status else FadekeyError
            raise kind(f"`fadekey {self.name}` stopped: {self._complaint}")

    async def stop(self) -> None:
        """By its lifeline, which lets it finish on any system."""
        if self._process.stdin:
            self._process.stdin.close()
        if not (await asyncio.wait([self._ended], timeout=_STOP_S))[0]:
            with contextlib.suppress(ProcessLookupError):
                self._process.kill()
            await asyncio.wait([self._ended], timeout=_STOP_S)


class Children:
    def __init__(self, watch: Watch) -> None:
        self._watch = watch
        self._children: list[Child] = []

    async def __aenter__(self) -> Self:
        return self

    async def __aexit__(self, *_: object) -> None:
        await asyncio.gather(*(child.stop() for child in self._children))

    async def start(self, command: str, *arguments: str) -> Child:
        pipe = asyncio.subprocess.PIPE
        # -P keeps a `proto` folder in the working directory from standing in for ours.
        process = await asyncio.create_subprocess_exec(
            *(sys.executable, "-P", "-m", "alice_bob", command, "--json", *arguments),
            stdin=pipe,
            stdout=pipe,
            stderr=pipe,
            env={**os.environ, LIFELINE_VARIABLE: "1"},
            start_new_session=True,
        )
        self._children.append(Child(command, process, self._watch))
        return self._children[-1]

    async def wait_for(self, *finishing: Child, may_find_no_key: bool = False) -> None:
        """Until these have ended well. Raises if any child ends otherwise."""

        async def finish() -> None:
            await asyncio.gather(*(child.wait(may_find_no_key=may_find_no_key) for child in finishing))

        await together(
            finish(), *(child.wait(expected=False) for child in self._children if child not in finishing)
        )
