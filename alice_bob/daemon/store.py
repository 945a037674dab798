"""The key store: the keys, the protocol's memory and the sources' cursors, readable while their daemon runs."""

from __future__ import annotations

import hashlib
import logging
import sqlite3
import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import TYPE_CHECKING, Any, Self

import cbor2

from alice_bob.common.output import printable
from alice_bob.daemon import store_format as tables
from alice_bob.daemon.store_file import StoreError as StoreError
from alice_bob.daemon.store_file import StoreFile
from alice_bob.daemon.store_format import LABELS
from alice_bob.daemon.store_seal import FILE_NAME as FILE_NAME
from alice_bob.errors import InputError

if TYPE_CHECKING:  # the protocol brings NumPy and Numba, which `keys` and `status` do without
    from proto.session.custody import KeyBatch, Memory
    from proto.wire.messages import EntropyMethod, Origin, Role

log = logging.getLogger(__name__)

_MOST_ERASED = 5000  # keys in one transaction, so that other users of the store get a turn
_METHODS: tuple[EntropyMethod, ...] = ("estimate", "worst-case")  # by the column `worst_case`

WITHHELD = (
    "keys are withheld until the two stores have been compared, because a state directory seems to have been "
    "lost or restored"
)
COPIED = (
    "keys are withheld, because this store is a copy or a restored backup and they may have been handed out "
    "already; if it was only moved or given other permissions, run `fadekey keys trust` before its daemon starts"
)
PEER_FULL = "the peer's key store is full, so no keys are made until some are taken there"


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
    own: int  # of those held, the ones that this side may choose: its own, unless the peer has taken them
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


class Store(StoreFile):
    peer_full = False  # kept up to date by the link that this object serves, if any
    _latest_memory: bytes  # as its daemon last knew it

    @classmethod
    def for_daemon(cls, directory: Path, link: str, role: Role) -> Self:
        """Make or open the store, and keep other daemons out of it until it is closed."""
        store = cls(directory, (link, role))
        try:
            with store.transaction(write=True) as db:
                store._latest_memory = db.execute("SELECT memory FROM link").fetchone()[0]
                # The time in which no daemon ran does not count toward a key's expiry.
                db.execute(
                    "UPDATE keys SET peer_took = peer_took + ? - max(peer_took, (SELECT running_at FROM link)) "
                    "WHERE peer_took IS NOT NULL",
                    (now := time.time(),),
                )
                db.execute("UPDATE link SET running_at = ?", (now,))
            store.recover_from_copy()
        except BaseException:
            store.close()
            raise
        store.wipe_journal()  # a crash may have come between a key's removal and this
        return store

    def recover_from_copy(self) -> bool:
        """As its daemon: if the store is a copy, mark it as parted from the peer's, and return True.

        The next run then sets every key aside on both sides. The daemon keeps the authentication key that it knew.
        """
        with self._guard:
            if not self.is_copy():
                return False
            self.reopen()
            with self.transaction(write=True) as db:
                db.execute("UPDATE link SET withheld = 1, parted = 1, memory = ?", (self._latest_memory,))
            self.reseal()
        text = f"the key store in {self.directory} was restored, copied or changed by another program"
        log.warning("%s, so its keys are withheld and will be set aside", printable(text))
        return True

    def memory(self) -> Memory:
        from proto.session.custody import Memory

        with self.transaction() as db:
            stored = db.execute("SELECT memory FROM link").fetchone()[0]
        try:
            return Memory.model_validate(cbor2.loads(stored))
        except (ValueError, TypeError, cbor2.CBORError):
            raise InputError(f"The key store in {self.directory} is damaged.") from None

    def save(self, memory: Memory, committed: KeyBatch | None = None) -> None:
        encoded = cbor2.dumps(memory.model_dump())
        with self.transaction(write=True) as db:
            db.execute("UPDATE link SET memory = ?", (encoded,))
            if committed is not None:
                self._add(db, committed)
        self._latest_memory = encoded
        if committed is not None and committed.rotating is not None:
            self.wipe_journal()

    def _add(self, db: sqlite3.Connection, committed: KeyBatch) -> None:
        chain, keys, rotating = committed.chain, committed.keys, committed.rotating
        labels = chain.origin, chain.authenticated, time.time(), chain.hybrid, chain.secret_pilots
        insert = f"{LABELS}, hybrid, secret_pilots, worst_case) VALUES (?, ?, ?, ?, ?, ?, ?, ?, ?)"
        rows = [
            (tables.fill_slot(db, key.key), key.key_id, key.owner, *labels, key.worst_case) for key in keys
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
            later = tables.columns(db, "hybrid", "unmatched", "listed")
            row = db.execute(f"SELECT made, held, own, {later} FROM link").fetchone()
            withheld = self._withheld(db)
        made, held, own, hybrid, unmatched, listed = row
        return Counts(made, held, own, hybrid, unmatched, withheld, bool(listed))

    def _withheld(self, db: sqlite3.Connection) -> bool:
        return self.is_copy() or bool(
            db.execute(f"SELECT {tables.columns(db, 'withheld')} FROM link").fetchone()[0]
        )

    def why_withheld(self) -> str:
        """Empty while keys are handed out."""
        return COPIED if self.is_copy() else WITHHELD if self.counts().withheld else ""

    def hindrance(self) -> str:
        """Why keys are lacking, if the cause lies with the peer or with a restore."""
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
        """The latest key made for `--key-out`. It is never among `keys`, but is withheld with them."""
        with self.transaction() as db:
            return None if self._withheld(db) else next(iter(_select(db, "rotating")), None)

    def take(self, count: int, owner: Role | None = None) -> list[Key]:
        """Remove and return the oldest `count` keys, or none if there are fewer.

        With an `owner` they are chosen for a new use, so they are that side's, and not known to be taken by the peer.
        """

        def find(db: sqlite3.Connection) -> list[Key]:
            table = tables.keys_table(db)
            if owner is None:
                return _select(db, f"{table} ORDER BY position LIMIT ?", count)
            unused = "AND peer_took IS NULL" if tables.version(db) >= 3 else ""
            return _select(db, f"{table} WHERE owner = ? {unused} ORDER BY position LIMIT ?", owner, count)

        return self._remove(count, find)

    def take_ids(self, key_ids: Sequence[str], owner: Role | None = None) -> list[Key]:
        """Remove and return these keys, or none unless all are there, distinct and (if given) `owner`'s."""

        def find(db: sqlite3.Connection) -> list[Key]:
            query = f"{tables.keys_table(db)} WHERE key_id = ?"
            found = (_select(db, query, key_id) for key_id in dict.fromkeys(key_ids))
            return [key for keys in found for key in keys if owner in (None, key.owner)]

        return self._remove(len(key_ids), find)

    def _remove(self, wanted: int, find: Callable[[sqlite3.Connection], list[Key]]) -> list[Key]:
        with self.transaction(write=True) as db:
            if self._withheld(db) or len(keys := find(db)) != wanted:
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

    def discard_rotating(self, key_id: str) -> None:
        """Erase the rotating key, unless a later one has replaced it."""
        with self.transaction(write=True) as db:
            db.execute("DELETE FROM rotating WHERE key_id = ?", (key_id,))
        self.wipe_journal()

    def discard_unmatched(self) -> int:
        with self.transaction(write=True) as db:
            count = tables.erase_unmatched(db)
        self.wipe_journal()
        return count

    def discard_all(self) -> int:
        """Erase the keys held, those set aside, and the rotating key. Returns how many the first two were."""
        count, erased = self.discard_unmatched(), _MOST_ERASED
        with self.transaction(write=True) as db:
            db.execute("DELETE FROM rotating")
        while erased == _MOST_ERASED:
            erased = self._erase_some("TRUE")
            count += erased
        return count

    def expire(self, age_s: float) -> int:
        """Erase keys that have been left here for `age_s` since the peer took them. Returns how many."""
        due, values = "peer_took <= ?", (time.time() - age_s,)
        with self.transaction() as db:
            if self._withheld(db) or not db.execute(f"SELECT 1 FROM keys WHERE {due}", values).fetchone():
                return 0
        return self._erase_some(due, *values)

    def record_running(self) -> None:
        """Note that the daemon has run until now, so that after a restart this time still counts toward expiry."""
        if self.unfetched():
            with self.transaction(write=True) as db:
                db.execute("UPDATE link SET running_at = ?", (time.time(),))

    def _erase_some(self, condition: str, *values: Any) -> int:
        with self.transaction(write=True) as db:
            rows = db.execute(f"SELECT key_id FROM keys WHERE {condition} LIMIT {_MOST_ERASED}", values)
            tables.erase(db, key_ids := [key_id for (key_id,) in rows])
        self.wipe_journal()
        return len(key_ids)
