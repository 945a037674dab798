"""Detecting that a key store is a copy: a restored backup, or a second state directory made from the first.

A copy may hold keys that have since been handed out, and nothing in its bytes shows that. But no copying tool can
preserve a file's status change time (ctime). So the *seal*, a small file beside the store, records the store's ctime
after each write, and a later ctime means that something other than fadekey has made or changed the file.

During a write the seal records the ctime of the lock file instead, which fadekey never changes. So a crash leaves
the seal intact, while a backup that was made during a write still does not pass.
"""

import os
from pathlib import Path

from alice_bob.common.files import write_secret

FILE_NAME = "keys.sqlite"
LOCK_NAME = "daemon.lock"
SEAL_NAME = "keys.seal"
_LINE_BYTES = 40  # fixed, so that the seal can be rewritten in place on a full disk


class Seal:
    """Only the holder of the store's write lock may change it. Every method may raise `OSError`."""

    def __init__(self, directory: Path) -> None:
        self._directory, self._path = directory, directory / SEAL_NAME

    def exists(self) -> bool:
        return self._path.exists()

    def intact(self) -> bool:
        try:
            line = self._path.read_bytes()
            while not self._matches(line):
                line, checked = self._path.read_bytes(), line
                if line == checked:  # otherwise a writer has come between the two looks
                    return False
        except FileNotFoundError:
            return False
        return True

    def create(self) -> None:
        """Vouch for the store as it is now. The next write narrows this to the store's own ctime."""
        write_secret(self._path, self._line(LOCK_NAME))

    def begin_write(self) -> None:
        """It is flushed, so that after a power cut the store is never newer than its seal."""
        self._rewrite(self._line(LOCK_NAME), flush=True)

    def end_write(self) -> None:
        self._rewrite(self._line(FILE_NAME), flush=False)

    def _line(self, name: str) -> bytes:
        return f"{name} {self._changed_ns(name)}".ljust(_LINE_BYTES).encode()

    def _changed_ns(self, name: str) -> int:
        return (self._directory / name).stat().st_ctime_ns

    def _matches(self, line: bytes) -> bool:
        name, _, sealed_ns = line.decode("ascii", "replace").strip().partition(" ")
        if name not in (FILE_NAME, LOCK_NAME) or not sealed_ns.isdigit():
            return False
        # An earlier ctime is no sign of copying: a power cut can lose the latest, and some file systems round it down.
        return self._changed_ns(name) <= int(sealed_ns)

    def _rewrite(self, line: bytes, flush: bool) -> None:
        with self._path.open("r+b", buffering=0) as file:
            file.write(line)
            if flush:
                os.fsync(file.fileno())
