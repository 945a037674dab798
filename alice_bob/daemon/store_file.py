"""A key store as a file: opening, locking and migrating it, its transactions, and noticing that it was replaced.

It uses a rollback journal rather than WAL, so that it can be read on a full disk. The journal holds the earlier
state of each page that changes, keys included. So it is never deleted, which would leave those on the disk, and is
overwritten whenever a key leaves the store. docs/operations.md says what no program can erase.
"""

from __future__ import annotations

import contextlib
import logging
import os
import sqlite3
import threading
import time
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import TYPE_CHECKING, Self

from alice_bob.common.files import overwrite
from alice_bob.common.output import printable
from alice_bob.common.system import try_lock
from alice_bob.daemon import store_format as tables
from alice_bob.daemon.status_file import remove_status, write_status
from alice_bob.daemon.store_seal import FILE_NAME, LOCK_NAME, Seal
from alice_bob.errors import FadekeyError, InputError

if TYPE_CHECKING:
    from proto.wire.messages import Role

log = logging.getLogger(__name__)

MIGRATING = "MIGRATING"  # the state in the status file, while the store itself cannot be read
_BUSY_S = 20.0
_PROGRESS_S = 2.0
_PROGRESS_INSTRUCTIONS = 100_000  # of SQLite's, between looks at the clock

_SETTINGS = (
    # Setting the journal's mode first rolls back what a crash left. Only in this locking mode does that keep
    # the journal.
    "locking_mode = EXCLUSIVE",
    "journal_mode = PERSIST",
    "locking_mode = NORMAL",
    "journal_size_limit = -1",
    "temp_store = MEMORY",
    "secure_delete = ON",
    "synchronous = EXTRA",
    "cache_size = -128",  # kB; by default each link's would grow to 2 MB
)


class StoreError(FadekeyError):
    """The store could not be read or written. What it held before is unchanged."""


def daemon_running(directory: Path) -> bool:
    with (
        contextlib.suppress(FileNotFoundError, NotADirectoryError),
        (directory / LOCK_NAME).open("rb") as file,
    ):
        return not try_lock(file.fileno(), shared=True)
    return False


def _take_lock(directory: Path) -> int:
    """A descriptor that keeps other daemons out of `directory` until it is closed."""
    try:
        directory.mkdir(mode=0o700, parents=True, exist_ok=True)
        lock = os.open(directory / LOCK_NAME, os.O_CREAT | os.O_RDWR, 0o600)
    except OSError as error:
        raise InputError(f"{directory} cannot be the state directory: {error.strerror}.") from None
    for _ in range(6):  # `fadekey status` holds the lock for an instant, so one refusal proves nothing
        if try_lock(lock, shared=False):
            return lock
        time.sleep(0.05)
    os.close(lock)
    raise FadekeyError(f"Another daemon is already using the state directory {directory}.")


@contextlib.contextmanager
def reporting_progress(db: sqlite3.Connection, report: Callable[[], None]) -> Iterator[None]:
    """Call `report` every few seconds while statements run."""
    reported = time.monotonic()

    def tick() -> None:
        nonlocal reported
        if time.monotonic() - reported >= _PROGRESS_S:
            reported = time.monotonic()
            report()

    db.set_progress_handler(tick, _PROGRESS_INSTRUCTIONS)
    try:
        yield
    finally:
        db.set_progress_handler(None, 0)


class StoreFile:
    """Safe to share between threads, and between processes. Every method may raise `StoreError`."""

    def __init__(self, directory: Path, new: tuple[str, Role] | None = None) -> None:
        """Open the store in `directory`. Given a link and role, lock it as their daemon, and make or migrate it."""
        self.directory, self._path, self._seal = directory, directory / FILE_NAME, Seal(directory)
        self._guard = threading.RLock()
        if new is None and not self._path.is_file():
            raise InputError(f"{directory} holds no key store; it should be a daemon's --state-dir.")
        self._lock = -1 if new is None else _take_lock(directory)
        with contextlib.ExitStack() as undo:
            undo.callback(self._unlock)
            if new is not None:
                remove_status(directory)  # the last daemon's, which would pass for this one's
                os.close(os.open(self._path, os.O_CREAT | os.O_RDWR, 0o600))
            self._connect()
            undo.callback(self._db.close)
            self.link, self.role = self._identity(new, may_create=new is not None)
            if new is not None:
                self._bring_up_to_date()
            undo.pop_all()

    def _connect(self) -> None:
        try:
            self._db = sqlite3.connect(
                self._path, timeout=_BUSY_S, isolation_level=None, check_same_thread=False
            )
            for setting in _SETTINGS:
                self._db.execute(f"PRAGMA {setting}")
        except sqlite3.Error as error:
            raise InputError(f"{self._path} cannot be opened as a key store: {error}.") from None
        self._inode = self._path.stat().st_ino

    def _identity(self, wanted: tuple[str, Role] | None, may_create: bool) -> tuple[str, Role]:
        with self.transaction(write=may_create) as db:
            if wanted and may_create and not db.execute("SELECT 1 FROM sqlite_master").fetchone():
                tables.create(db, *wanted)
            if db.execute("PRAGMA application_id").fetchone()[0] != tables.APPLICATION_ID:
                raise InputError(f"{self._path} is not a key store, or not one yet.")
            if tables.version(db) > tables.VERSION:
                raise InputError(f"{self._path} was written by a later version of fadekey.")
            link, role = db.execute("SELECT name, role FROM link").fetchone()
        if wanted not in (None, (link, role)):
            raise InputError(
                f"{self.directory} holds {role.title()}'s keys of link {link}; use another --state-dir."
            )
        return link, role

    def _bring_up_to_date(self) -> None:
        with self.transaction(write=True) as db:
            if tables.version(db) < tables.SEALED_SINCE and not self._seal.exists():
                self._seal.create()
            self._migrate(db)
        remove_status(self.directory)

    def _migrate(self, db: sqlite3.Connection) -> None:
        statements, old = tables.migration(db), tables.version(db)
        held = db.execute("SELECT held FROM link").fetchone()[0]
        task = f"migrating the {held:,} keys in {self.directory} from format {old} to {tables.VERSION}"
        started, step = time.monotonic(), 1

        def report() -> None:
            progress = f"{task}: step {step} of {len(statements)}, after {time.monotonic() - started:.0f} s"
            log.info("%s", printable(progress))
            status = {"link": self.link, "role": self.role, "state": MIGRATING, "progress": progress}
            write_status(self.directory, status)

        if statements and held:
            report()
        with reporting_progress(db, report):
            for statement in statements:
                db.execute(statement)
                step += 1

    def is_copy(self) -> bool:
        """Whether something other than fadekey has made, changed or replaced the store's file."""
        with self._guard, self._failing_as("read"):
            if self._seal.intact():
                return self._path.stat().st_ino != self._inode
            # An older store has no seal until a daemon migrates it.
            return self._lock >= 0 or self._seal.exists() or tables.version(self._db) >= tables.SEALED_SINCE

    def reopen(self) -> None:
        """As its daemon, open and lock whichever store now lies in the directory."""
        with self._guard, self._failing_as("read"):
            if not self._path.is_file():
                raise StoreError(
                    f"The key store in {self.directory} has gone; restart the daemon to start empty."
                )
            self._db.close()
            try:
                self._connect()
                self._identity((self.link, self.role), may_create=False)
            except FadekeyError as error:
                self._db.close()
                self._inode = -1  # so that `is_copy` stays true, and this is tried again
                raise StoreError(str(error)) from None  # it may still be being copied
            self._unlock()
            self._lock = _take_lock(self.directory)
            with self.transaction(write=True) as db:
                self._migrate(db)

    def reseal(self) -> None:
        """Accept the store as it now is."""
        with self.transaction(write=True):
            os.close(os.open(self.directory / LOCK_NAME, os.O_CREAT | os.O_RDWR, 0o600))
            self._seal.create()

    def _unlock(self) -> None:
        if self._lock >= 0:
            os.close(self._lock)
            self._lock = -1

    def close(self) -> None:
        with self._guard:
            self._db.close()
            self._unlock()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    @contextlib.contextmanager
    def transaction(self, write: bool = False) -> Iterator[sqlite3.Connection]:
        """A write keeps the seal intact if it was, and otherwise leaves it broken."""
        with self._guard:
            with self._locked(write) as db:
                if write and self._seal.intact():
                    self._seal.begin_write()
                yield db
            if write:
                # The commit has released the lock. If it cannot be had again, the seal stays as during a write.
                with contextlib.suppress(StoreError), self._locked(write):
                    if self._seal.intact():
                        self._seal.end_write()

    @contextlib.contextmanager
    def _locked(self, write: bool) -> Iterator[sqlite3.Connection]:
        with self._guard, self._failing_as("written" if write else "read"), self._db:
            self._db.execute("BEGIN IMMEDIATE" if write else "BEGIN")
            yield self._db

    @contextlib.contextmanager
    def _failing_as(self, action: str) -> Iterator[None]:
        try:
            yield
        except (sqlite3.Error, OSError) as error:
            cause = error.strerror if isinstance(error, OSError) else error
            raise StoreError(f"The key store in {self.directory} cannot be {action}: {cause}.") from None

    def wipe_journal(self) -> None:
        """Under the write lock no transaction needs the journal. A failure must not lose a key already removed."""
        with contextlib.suppress(StoreError), self._locked(write=True):
            overwrite(self.directory / f"{FILE_NAME}-journal")
