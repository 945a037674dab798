"""The key store: one SQLite file in a state directory, readable while its daemon runs.

It uses a rollback journal rather than WAL, so that it can be read on a full disk. The journal holds the earlier
state of each page that changes, keys included. So it is never deleted, which would leave those on the disk, and is
overwritten whenever a key leaves the store. docs/operations.md says what no program can erase.
"""

from __future__ import annotations

import contextlib
import hashlib
import os
import sqlite3
import threading
import time
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import TYPE_CHECKING, Any, Self

import cbor2

from alice_bob.common.files import overwrite
from alice_bob.common.system import try_lock
from alice_bob.daemon import store_format as tables
from alice_bob.daemon.store_format import LABELS
from alice_bob.errors import FadekeyError, InputError

if TYPE_CHECKING:  # the protocol brings NumPy and Numba, which `keys` and `status` do without
    from proto.session.custody import Batch, Memory
    from proto.wire.messages import EntropyMethod, Origin, Role

FILE_NAME = "keys.sqlite"
STATUS_NAME = "status.json"  # beside it, for `fadekey status`
_LOCK_NAME = "daemon.lock"
_BUSY_S = 20.0
_MOST_EXPIRED = 5000  # keys in one transaction
_METHODS: tuple[EntropyMethod, ...] = ("estimate", "worst-case")  # by the column `worst_case`

WITHHELD = (
    "keys are withheld until the two stores have been compared, because a state directory seems to have been "
    "lost or restored"
)
PEER_FULL = "the peer's key store is full, so no keys are made until some are taken there"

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


@dataclass(frozen=True)
class Key:
    """A confirmed 256-bit key, which the peer holds under the same `key_id`.

    Attributes:
        owner: The side that may choose it for a new use, so that both can do so at once without a clash.
        source: Where its soundings came from. The simulator knows every "simulated" key.
        authenticated: Whether a pre-shared key protected the exchange.
        created: Seconds since the epoch, on this side's clock.
        hybrid: Whether it is masked by a post-quantum key exchange, and so does not rest on the radio alone.
        secret_pilots: Whether its soundings used pilots that only the two sides could know in time.
        entropy_method: "worst-case" if all of its bits were sized by a worst-case bound, and otherwise "estimate".
    """

    key_id: str
    key: bytes = field(repr=False)
    owner: Role
    source: Origin
    authenticated: bool
    created: float
    hybrid: bool = False
    secret_pilots: bool = False
    entropy_method: EntropyMethod = "estimate"

    @property
    def fingerprint(self) -> str:
        """For people to compare. Publishing it leaves the key only computationally secret."""
        return hashlib.sha256(b"fadekey fingerprint" + self.key).hexdigest()[:16]


@dataclass(frozen=True)
class Counts:
    made: int
    held: int  # not yet taken
    own: int  # of those held, the ones that this side may choose
    hybrid: int  # of those held
    unmatched: int = 0  # set aside because the peer does not hold them, and not among those held
    withheld: bool = False  # none is handed out until the two stores have been compared
    compared: bool = False  # the last run was with a peer that could compare the stores


def _select(db: sqlite3.Connection, source: str, *values: Any) -> list[Key]:
    later = tables.columns(db, "hybrid", "secret_pilots", "worst_case")
    rows = db.execute(f"SELECT key, {LABELS}, {later} FROM {source}", values)
    return [
        Key(
            key_id,
            key,
            owner,
            origin,
            bool(authenticated),
            created,
            bool(hybrid),
            bool(pilots),
            _METHODS[worst],
        )
        for key, key_id, owner, origin, authenticated, created, hybrid, pilots, worst in rows
    ]


class Store:
    """Safe to share between threads, and between processes. Every method may raise `StoreError`."""

    def __init__(self, directory: Path, new: tuple[str, Role] | None = None) -> None:
        """Open the store in `directory`. Given a link and role, make it or bring it up to date."""
        self.directory, self._guard, self._lock = directory, threading.Lock(), -1
        self.peer_full = False  # kept up to date by the link that this object serves, if any
        path = directory / FILE_NAME
        if new is None and not path.is_file():
            raise InputError(f"{directory} holds no key store; it should be a daemon's --state-dir.")
        if new is not None:
            os.close(os.open(path, os.O_CREAT | os.O_RDWR, 0o600))
        try:
            self._db = sqlite3.connect(path, timeout=_BUSY_S, isolation_level=None, check_same_thread=False)
            for setting in _SETTINGS:
                self._db.execute(f"PRAGMA {setting}")
        except sqlite3.Error as error:
            raise InputError(f"{path} cannot be opened as a key store: {error}.") from None
        try:
            self.link, self.role = self._identity(path, new)
        except FadekeyError:
            self._db.close()
            raise

    def _identity(self, path: Path, new: tuple[str, Role] | None) -> tuple[str, Role]:
        with self.transaction(write=new is not None) as db:
            if new is not None and not db.execute("SELECT 1 FROM sqlite_master").fetchone():
                tables.create(db, *new)
            if db.execute("PRAGMA application_id").fetchone()[0] != tables.APPLICATION_ID:
                raise InputError(f"{path} is not a key store, or not one yet.")
            if tables.version(db) > tables.VERSION:
                raise InputError(f"{path} was written by a later version of fadekey.")
            link, role = db.execute("SELECT name, role FROM link").fetchone()
            if new is not None and new != (link, role):
                raise InputError(
                    f"{path.parent} holds {role.title()}'s keys of link {link}; use another --state-dir."
                )
            if new is not None:
                tables.migrate(db)
        return link, role

    @classmethod
    def for_daemon(cls, directory: Path, link: str, role: Role) -> Self:
        """Make or open the store, and keep other daemons out of it until it is closed."""
        try:
            directory.mkdir(mode=0o700, parents=True, exist_ok=True)
            lock = os.open(directory / _LOCK_NAME, os.O_CREAT | os.O_RDWR, 0o600)
        except OSError as error:
            raise InputError(f"{directory} cannot be the state directory: {error.strerror}.") from None
        try:
            # `fadekey status` holds the lock for an instant, so one refusal proves nothing.
            if not any(_locked_or_wait(lock) for _ in range(6)):
                raise FadekeyError(f"Another daemon is already using the state directory {directory}.")
            with contextlib.suppress(OSError):
                (directory / STATUS_NAME).unlink()  # the last daemon's, which would pass for this one's
            store = cls(directory, (link, role))
        except BaseException:
            os.close(lock)
            raise
        store._lock = lock
        store.wipe_journal()  # a crash may have come between a key's removal and this
        return store

    def daemon_running(self) -> bool:
        with contextlib.suppress(FileNotFoundError), (self.directory / _LOCK_NAME).open("rb") as file:
            return not try_lock(file.fileno(), shared=True)
        return False

    def close(self) -> None:
        with self._guard:
            self._db.close()
            if self._lock >= 0:
                os.close(self._lock)
                self._lock = -1

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    @contextlib.contextmanager
    def transaction(self, write: bool = False) -> Iterator[sqlite3.Connection]:
        with self._guard:
            try:
                with self._db:
                    self._db.execute("BEGIN IMMEDIATE" if write else "BEGIN")
                    yield self._db
            except sqlite3.Error as error:
                action = "written" if write else "read"
                raise StoreError(f"The key store in {self.directory} cannot be {action}: {error}.") from None

    def wipe_journal(self) -> None:
        """Under the write lock no transaction needs the journal. A failure must not lose a key already removed."""
        with contextlib.suppress(StoreError, OSError), self.transaction(write=True):
            overwrite(self.directory / f"{FILE_NAME}-journal")

    def memory(self) -> Memory:
        from proto.session.custody import Memory

        with self.transaction() as db:
            stored = db.execute("SELECT memory FROM link").fetchone()[0]
        try:
            return Memory.model_validate(cbor2.loads(stored))
        except (ValueError, TypeError, cbor2.CBORError):
            raise InputError(f"The key store in {self.directory} is damaged.") from None

    def save(self, memory: Memory, committed: Batch | None = None) -> None:
        with self.transaction(write=True) as db:
            db.execute("UPDATE link SET memory = ?", (cbor2.dumps(memory.model_dump()),))
            if committed is None:
                return
            chain, keys, rotating = committed.chain, committed.keys, committed.rotating
            labels = chain.origin, chain.authenticated, time.time(), chain.hybrid, chain.secret_pilots
            insert = f"{LABELS}, hybrid, secret_pilots, worst_case) VALUES (?, ?, ?, ?, ?, ?, ?, ?, ?)"
            rows = [
                (tables.fill_slot(db, key.key), key.key_id, key.owner, *labels, key.worst_case)
                for key in keys
            ]
            db.executemany(f"INSERT INTO keys (slot, {insert}", rows)
            if rotating is not None:
                db.execute("DELETE FROM rotating")
                db.execute(
                    f"INSERT INTO rotating (key, {insert}",
                    (rotating.key, rotating.key_id, rotating.owner, *labels, rotating.worst_case),
                )
            db.execute(
                "UPDATE link SET made = made + ?, held = held + ?, own = own + ?, hybrid = hybrid + ?",
                (len(keys), len(keys), sum(key.owner == self.role for key in keys), chain.hybrid * len(keys)),
            )
        if rotating is not None:
            self.wipe_journal()

    def check_room(self, size_bytes: int) -> None:
        """Raise unless the file can grow by this much. The pages stay with the file, for the keys to come."""
        with self.transaction(write=True) as db:
            db.execute("CREATE TABLE ballast AS SELECT zeroblob(?)", (size_bytes,))
            db.execute("DROP TABLE ballast")

    def cursor(self, source: str) -> int:
        """The position of the first sounding of `source` that has not been used."""
        with self.transaction() as db:
            row = db.execute("SELECT position FROM cursors WHERE source = ?", (source,)).fetchone()
        return int(row[0]) if row else 0

    def spend(self, source: str, position: int) -> None:
        with self.transaction(write=True) as db:
            db.execute(
                "INSERT INTO cursors VALUES (?, ?) "
                "ON CONFLICT (source) DO UPDATE SET position = max(position, excluded.position)",
                (source, position),
            )

    def counts(self) -> Counts:
        with self.transaction() as db:
            later = tables.columns(db, "hybrid", "unmatched", "withheld", "listed")
            row = db.execute(f"SELECT made, held, own, {later} FROM link").fetchone()
        made, held, own, hybrid, unmatched, withheld, listed = row
        return Counts(made, held, own, hybrid, unmatched, bool(withheld), bool(listed))

    def hindrance(self) -> str:
        """Why keys are lacking, if the cause lies with the peer."""
        return WITHHELD if self.counts().withheld else PEER_FULL if self.peer_full else ""

    def unfetched(self) -> int:
        """How many of the keys held have been taken on the peer's side."""
        with self.transaction() as db:
            if tables.version(db) < 3:
                return 0
            return int(db.execute("SELECT count(*) FROM keys WHERE peer_took IS NOT NULL").fetchone()[0])

    def sources(self) -> dict[Origin, int]:
        """How many of the keys held came from each kind of source."""
        with self.transaction() as db:
            return dict(db.execute("SELECT source, count(*) FROM keys GROUP BY source").fetchall())

    def worst_case_count(self) -> int:
        """How many of the keys held were sized by a worst-case bound."""
        with self.transaction() as db:
            return int(
                db.execute(f"SELECT count(*) FROM keys WHERE {tables.columns(db, 'worst_case')}").fetchone()[
                    0
                ]
            )

    def keys(self) -> list[Key]:
        """Every key not yet taken, oldest first."""
        with self.transaction() as db:
            return _select(db, f"{tables.keys_table(db)} ORDER BY position")

    def unmatched(self) -> list[Key]:
        """The keys set aside because the peer does not hold them, oldest first."""
        with self.transaction() as db:
            if tables.version(db) < 3:
                return []
            return _select(db, "unmatched JOIN slots USING (slot) ORDER BY position")

    def ids_starting(self, digits: str, owner: Role, after: str | None = None) -> list[str]:
        """The ids of `owner`'s keys that start with `digits`: all of them, or only the next one `after` that id."""
        named = {"digits": digits, "owner": owner, "after": after}
        with self.transaction() as db:
            if after is None:  # the + keeps SQLite on the index of ids
                query = "SELECT key_id FROM keys WHERE key_id BETWEEN :digits AND :digits || '~' AND +owner = :owner"
                return [key_id for (key_id,) in db.execute(query, named)]
            query = """SELECT key_id FROM keys WHERE +key_id BETWEEN :digits AND :digits || '~' AND owner = :owner
                       AND position > (SELECT position FROM keys WHERE key_id = :after) ORDER BY position LIMIT 1"""
            return [key_id for (key_id,) in db.execute(query, named)]

    def rotating(self) -> Key | None:
        """The latest key made for `--key-out`. It is never among `keys`."""
        with self.transaction() as db:
            return next(iter(_select(db, "rotating")), None)

    def take(self, count: int, owner: Role | None = None) -> list[Key]:
        """Remove and return the oldest `count` keys (of `owner`, if given), or none if there are fewer."""
        chosen, values = ("", ()) if owner is None else ("WHERE owner = ?", (owner,))
        clauses = f"{chosen} ORDER BY position LIMIT ?"
        return self._remove(
            count, lambda db: _select(db, f"{tables.keys_table(db)} {clauses}", *values, count)
        )

    def take_ids(self, key_ids: Sequence[str], owner: Role | None = None) -> list[Key]:
        """Remove and return these keys, or none unless all are there, distinct and (if given) `owner`'s."""

        def find(db: sqlite3.Connection) -> list[Key]:
            query = f"{tables.keys_table(db)} WHERE key_id = ?"
            found = (_select(db, query, key_id) for key_id in dict.fromkeys(key_ids))
            return [key for keys in found for key in keys if owner in (None, key.owner)]

        return self._remove(len(key_ids), find)

    def _remove(self, wanted: int, find: Callable[[sqlite3.Connection], list[Key]]) -> list[Key]:
        with self.transaction(write=True) as db:
            withheld = db.execute(f"SELECT {tables.columns(db, 'withheld')} FROM link").fetchone()[0]
            if withheld or len(keys := find(db)) != wanted:
                return []
            tables.erase(db, [key.key_id for key in keys])
        self.wipe_journal()
        return keys

    def discard_radio_only(self) -> int:
        """Erase every key held that is not hybrid, and such a rotating key. Returns how many held keys that was."""
        with self.transaction(write=True) as db:
            hybrid = tables.columns(db, "hybrid")
            key_ids = [key_id for (key_id,) in db.execute(f"SELECT key_id FROM keys WHERE NOT {hybrid}")]
            tables.erase(db, key_ids)
            db.execute(f"DELETE FROM rotating WHERE NOT {hybrid}")
        self.wipe_journal()
        return len(key_ids)

    def discard_unmatched(self) -> int:
        with self.transaction(write=True) as db:
            count = tables.erase_unmatched(db)
        self.wipe_journal()
        return count

    def expire(self, age_s: float) -> int:
        """Erase keys that have been left here for `age_s` since the peer took them. Returns how many."""
        query, values = (
            "SELECT key_id FROM keys WHERE peer_took <= ? LIMIT ?",
            (time.time() - age_s, _MOST_EXPIRED),
        )
        with self.transaction(write=True) as db:
            if key_ids := [key_id for (key_id,) in db.execute(query, values)]:
                tables.erase(db, key_ids)
        if key_ids:
            self.wipe_journal()
        return len(key_ids)


def _locked_or_wait(descriptor: int) -> bool:
    if not (locked := try_lock(descriptor, shared=False)):
        time.sleep(0.05)
    return locked
