"""`--key-out`: the store's rotating key in a file while it is fresh, and a random key otherwise."""

import asyncio
import base64
import contextlib
import logging
import os
import re
import stat
import time
from collections.abc import AsyncIterator
from pathlib import Path

from alice_bob.common.files import write_secret
from alice_bob.common.output import printable
from alice_bob.daemon.store import Key, Store, StoreError
from alice_bob.delivery.hook import Hook
from alice_bob.delivery.options import KeyOutOptions
from alice_bob.errors import InputError
from proto.session.custody import KEY_BYTES

log = logging.getLogger(__name__)

_TICK_S = 1.0  # between tries after a failure, and between looks at the wall clock
_KEY_FILE = re.compile(rb"\s*([A-Za-z0-9+/]{43}=)?\s*")


class KeyOut:
    def __init__(self, options: KeyOutOptions, store: Store, hybrid_only: bool = False) -> None:
        self._options, self._store, self._hybrid_only = options, store, hybrid_only
        self._path = _checked(options.path)
        self._hook = Hook(options.command, options.command_timeout_s) if options.command else None
        self._key: Key | None = None  # the latest agreed key, until it expires
        self._seen_id: str | None = None
        self._expired_id: str | None = None  # of a key that is still to be erased from the store
        self._deadline = 0.0  # on the monotonic clock
        self._written_id: str | None = None  # "" for a random key
        self._why_random = "no fresh key has been agreed yet"
        self._trouble: dict[str, str] = {}
        self._wake = asyncio.Event()
        self._unread = self._stopping = False

    def committed(self) -> None:
        self._unread = True
        self._wake.set()

    @contextlib.asynccontextmanager
    async def serving(self) -> AsyncIterator[None]:
        async with self._hook.running() if self._hook else contextlib.nullcontext():
            await self._read(starting=True)
            try:
                await self._write()
            except OSError as error:
                raise InputError(f"--key-out {self._path} cannot be written: {error.strerror}.") from None
            # The task is asked to stop rather than cancelled, so that no older write can land after the last.
            task = asyncio.create_task(self._run())
            try:
                yield
            finally:
                self._stopping = True
                self._wake.set()
                await asyncio.shield(task)

    async def _run(self) -> None:
        while True:
            with contextlib.suppress(TimeoutError):
                async with asyncio.timeout(min(_TICK_S, self._left_s()) if self._key else _TICK_S):
                    await self._wake.wait()
            self._wake.clear()
            last = self._stopping
            if self._unread or last:
                await self._read()
            if self._key and self._left_s() <= 0:
                self._expired_id, self._key = self._key.key_id, None
                self._why_random = f"the key was not renewed within {self._options.expiry_s:g} s"
            if self._key and last and not self._options.keep_at_exit:
                self._key, self._why_random = None, "the daemon is stopping"
            try:
                await self._write()
                self._report("write", "")
            except OSError as error:
                self._report("write", f"{self._path} cannot be written: {error.strerror}")
            await self._erase_expired()
            if last:
                return

    async def _erase_expired(self) -> None:
        """Or a longer `--key-out-expiry` would bring the key back at the next start or reload."""
        if self._expired_id is not None:
            with contextlib.suppress(StoreError):  # the link reports that, and the next tick tries again
                await asyncio.to_thread(self._store.discard_rotating, self._expired_id)
                self._expired_id = None

    def _left_s(self) -> float:
        """By the stricter clock: the monotonic one stops in a suspend, and the wall clock can be set back."""
        if self._key is None:
            return 0.0
        return min(
            self._deadline - time.monotonic(), self._key.created + self._options.expiry_s - time.time()
        )

    async def _read(self, starting: bool = False) -> None:
        self._unread = False
        try:
            key = await asyncio.to_thread(self._store.rotating)
        except StoreError as error:
            if starting:
                raise
            self._unread = True
            self._report("read", str(error).rstrip("."))
            return
        self._report("read", "")
        if key is None or key.key_id == self._seen_id:
            return
        self._seen_id, age_s = key.key_id, time.time() - key.created
        if self._hybrid_only and not key.hybrid:
            log.warning("--key-out: the stored key is not hybrid, so --hybrid require leaves it unused")
            return
        # A key from the future was stored before the clock was set back, so its age is unknown.
        if age_s < self._options.expiry_s and (age_s >= 0 or not starting):
            self._key, self._deadline = key, time.monotonic() + self._options.expiry_s - max(age_s, 0.0)
        elif age_s >= 0:
            self._expired_id = key.key_id

    async def _write(self) -> None:
        key = self._key
        key_id = key.key_id if key else ""
        if key_id == self._written_id:
            return
        line = base64.b64encode(key.key if key else os.urandom(KEY_BYTES)) + b"\n"
        if key:
            await asyncio.to_thread(write_secret, self._path, line)
            log.info("%s", printable(f"{self._path} holds {key.source} key {key_id}"))
        else:
            await asyncio.to_thread(_revoke, self._path, line)
            log.warning("%s", printable(f"{self._path} holds a random key, because {self._why_random}"))
        self._written_id = key_id
        if self._hook:
            self._hook.changed(
                line,
                {
                    "FADEKEY_KEY_FILE": str(self._path),
                    "FADEKEY_KEY_ID": key_id,
                    "FADEKEY_LINK": self._store.link,
                },
            )

    def _report(self, step: str, trouble: str) -> None:
        if trouble and trouble != self._trouble.get(step):
            log.warning("--key-out: %s; trying again", printable(trouble))
        self._trouble[step] = trouble


def _revoke(path: Path, line: bytes) -> None:
    try:
        write_secret(path, line)
    except OSError as error:
        # A full disk stops renewal and the atomic write alike, but the old key can still be written over.
        try:
            with path.open("r+b") as file:
                path.chmod(0o600)
                file.write(line)
                file.truncate()
                os.fsync(file.fileno())
        except OSError:
            raise error from None


def _checked(given: Path) -> Path:
    """The file behind any symbolic link, provided that replacing it loses nothing but a key."""
    path = Path(os.path.realpath(given))
    try:
        if not stat.S_ISREG(given.stat().st_mode):
            raise InputError(f"--key-out {given} is not a regular file.")
        with path.open("rb") as file:
            if not _KEY_FILE.fullmatch(file.read(256)) or file.read(1):
                raise InputError(f"--key-out {given} holds something other than a key, so it is left alone.")
    except FileNotFoundError:
        if not path.parent.is_dir():
            raise InputError(f"--key-out {given} is in a directory that does not exist.") from None
    except OSError as error:
        raise InputError(f"--key-out {given} cannot be used: {error.strerror}.") from None
    return path
