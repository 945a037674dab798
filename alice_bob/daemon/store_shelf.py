"""The key store as the protocol's `Shelf`. See proto/session/shelf.py for what each method means."""

import logging
import time
import uuid
from collections.abc import Sequence

from alice_bob.common.output import printable
from alice_bob.daemon import store_format as tables
from alice_bob.daemon.store import Store
from alice_bob.daemon.store_file import reporting_progress
from proto.wire.messages import Census

log = logging.getLogger(__name__)

_PAST_ALL = "~"  # sorts after every id


def _written(key_id: bytes) -> str:
    """UUIDs sort alike as bytes and as text."""
    return str(uuid.UUID(bytes=key_id)) if key_id else ""


class StoreShelf:
    def __init__(self, store: Store) -> None:
        self._store = store

    def census(self) -> Census:
        with self._store.transaction(write=True) as db:
            db.execute("UPDATE link SET telling = 1 WHERE NOT telling")
            takes, heard, listed, parted = db.execute(
                "SELECT takes, heard, listed, parted FROM link"
            ).fetchone()
            untold = db.execute("SELECT count(*) FROM takes").fetchone()[0]
        return Census(
            takes=takes, forgotten=takes - untold, heard=heard, listed=bool(listed), parted=bool(parted)
        )

    def withhold(self) -> None:
        with self._store.transaction(write=True) as db:
            db.execute("UPDATE link SET withheld = 1")

    def release(self) -> None:
        with self._store.transaction(write=True) as db:
            db.execute("UPDATE link SET withheld = parted")

    def set_all_aside(self) -> int:
        def report() -> None:
            log.info("still setting aside the keys in %s", printable(str(self._store.directory)))

        with self._store.transaction(write=True) as db, reporting_progress(db, report):
            db.execute("UPDATE link SET withheld = 1, parted = 1")
            count = tables.set_all_aside(db)
        self._store.wipe_journal()
        return count

    def page(self, after: bytes, count: int) -> list[bytes]:
        query = "SELECT key_id FROM keys WHERE key_id > ? ORDER BY key_id LIMIT ?"
        with self._store.transaction() as db:
            return [uuid.UUID(row[0]).bytes for row in db.execute(query, (_written(after), count))]

    def holds(self, ids: Sequence[bytes]) -> list[bool]:
        query = "SELECT 1 FROM keys WHERE key_id = ?"
        with self._store.transaction() as db:
            return [bool(db.execute(query, (_written(each),)).fetchone()) for each in ids]

    def match(self, after: bytes, through: bytes | None, shared: Sequence[bytes]) -> None:
        span = _written(after), _PAST_ALL if through is None else _written(through)
        kept = set(map(_written, shared))
        with self._store.transaction(write=True) as db:
            held = db.execute("SELECT key_id FROM keys WHERE key_id > ? AND key_id <= ?", span)
            tables.mark_peer_took(db, [key_id for (key_id,) in held if key_id not in kept], time.time())

    def agree(self, heard: int) -> None:
        with self._store.transaction(write=True) as db:
            db.execute("UPDATE link SET heard = ?, listed = 1, withheld = 0, parted = 0", (heard,))

    def takes_after(self, heard: int, count: int) -> list[bytes]:
        query = "SELECT key_id FROM takes WHERE number > ? ORDER BY number LIMIT ?"
        with self._store.transaction() as db:
            return [uuid.UUID(row[0]).bytes for row in db.execute(query, (heard, count))]

    def hear(self, ids: Sequence[bytes], peer_heard: int) -> None:
        with self._store.transaction(write=True) as db:
            tables.mark_peer_took(db, list(map(_written, ids)), time.time())
            db.execute("UPDATE link SET heard = heard + ?", (len(ids),))
            db.execute("DELETE FROM takes WHERE number <= ?", (peer_heard,))

    def has_news(self) -> bool:
        with self._store.transaction() as db:
            return db.execute("SELECT 1 FROM takes LIMIT 1").fetchone() is not None

    def meet_older_peer(self, parted: bool) -> int:
        with self._store.transaction() as db:
            parted = parted or bool(db.execute("SELECT parted FROM link").fetchone()[0])
        count = self.set_all_aside() if parted else 0
        with self._store.transaction(write=True) as db:
            db.execute("DELETE FROM takes")
            db.execute("UPDATE link SET telling = 0, listed = 0, withheld = 0, parted = 0")
        return count
