"""The key store's tables, version by version. A new store is made as version 1 and migrated like any other.

Only a daemon migrates, since an older daemon may still be using the store. Other commands take it as it is.
"""

import sqlite3

VERSION = 4
SEALED_SINCE = 4  # see store_seal.py
APPLICATION_ID = 0x464B4559  # "FKEY"
LABELS = "key_id, owner, source, authenticated, created"

_VERSION_1 = (
    f"PRAGMA application_id = {APPLICATION_ID}",
    """CREATE TABLE link (name TEXT NOT NULL, role TEXT NOT NULL, memory BLOB NOT NULL, made INTEGER NOT NULL,
       held INTEGER NOT NULL, own INTEGER NOT NULL)""",
    """CREATE TABLE keys (position INTEGER PRIMARY KEY AUTOINCREMENT, key_id TEXT NOT NULL UNIQUE,
       key BLOB NOT NULL, owner TEXT NOT NULL, source TEXT NOT NULL, authenticated INTEGER NOT NULL,
       created REAL NOT NULL)""",
    """CREATE TABLE rotating (key_id TEXT NOT NULL, key BLOB NOT NULL, owner TEXT NOT NULL, source TEXT NOT NULL,
       authenticated INTEGER NOT NULL, created REAL NOT NULL)""",
    "CREATE TABLE cursors (source TEXT PRIMARY KEY, position INTEGER NOT NULL)",
)
_HYBRID = "hybrid INTEGER NOT NULL DEFAULT 0"
_VERSION_2 = (
    f"ALTER TABLE link ADD COLUMN {_HYBRID}",  # here, how many of the keys held are
    f"ALTER TABLE rotating ADD COLUMN {_HYBRID}",
    # Deleting a row makes SQLite move its neighbours, and even `secure_delete` can leave copies of those behind.
    # So a key's bytes lie in a slot, which is only ever appended or overwritten where it is.
    "CREATE TABLE slots (slot INTEGER PRIMARY KEY, key BLOB NOT NULL)",
    "CREATE TABLE free_slots (slot INTEGER PRIMARY KEY)",
    "ALTER TABLE keys RENAME TO old_keys",
    f"""CREATE TABLE keys (position INTEGER PRIMARY KEY AUTOINCREMENT, key_id TEXT NOT NULL UNIQUE,
        slot INTEGER NOT NULL, owner TEXT NOT NULL, source TEXT NOT NULL, authenticated INTEGER NOT NULL,
        created REAL NOT NULL, {_HYBRID})""",
    "INSERT INTO slots SELECT position, key FROM old_keys ORDER BY position",
    f"INSERT INTO keys (position, slot, {LABELS}) SELECT position, position, {LABELS} FROM old_keys",
    "DROP TABLE old_keys",
    "CREATE INDEX by_owner ON keys (owner, position)",
    "PRAGMA user_version = 2",
)
_PILOTS = "secret_pilots INTEGER NOT NULL DEFAULT 0"
_LINK_3 = (
    "unmatched",  # how many keys are set aside
    "withheld",  # no key is handed out until the two stores have been compared
    "telling",  # the peer wants to hear of takes
    *("takes", "heard", "listed", "parted"),  # as in the message `census`
)
_VERSION_3 = (
    *(f"ALTER TABLE link ADD COLUMN {name} INTEGER NOT NULL DEFAULT 0" for name in _LINK_3),
    f"ALTER TABLE rotating ADD COLUMN {_PILOTS}",
    f"ALTER TABLE keys ADD COLUMN {_PILOTS}",
    "ALTER TABLE keys ADD COLUMN peer_took REAL",  # when this side heard so, plus the daemon's downtime since
    "CREATE INDEX by_peer_took ON keys (peer_took) WHERE peer_took IS NOT NULL",
    "CREATE TABLE takes (number INTEGER PRIMARY KEY, key_id TEXT NOT NULL)",
    f"""CREATE TABLE unmatched (position INTEGER PRIMARY KEY, key_id TEXT NOT NULL, slot INTEGER NOT NULL,
        owner TEXT NOT NULL, source TEXT NOT NULL, authenticated INTEGER NOT NULL, created REAL NOT NULL,
        {_HYBRID}, {_PILOTS})""",
    "PRAGMA user_version = 3",
)
_VERSION_4 = (
    *(
        f"ALTER TABLE {table} ADD COLUMN worst_case INTEGER NOT NULL DEFAULT 0"
        for table in ("keys", "rotating", "unmatched")
    ),
    "ALTER TABLE link ADD COLUMN running_at REAL NOT NULL DEFAULT 0",  # when a daemon was last known to run
    # From here on, `own` leaves out the keys that the peer has taken.
    "UPDATE link SET own = own - (SELECT count(*) FROM keys WHERE peer_took IS NOT NULL AND +owner = link.role)",
    "PRAGMA user_version = 4",
)
_SINCE = {"hybrid": 2, "secret_pilots": 3, "unmatched": 3, "withheld": 3, "listed": 3, "worst_case": 4}
_EMPTY_MEMORY = b"\xa0"  # a CBOR map with no field set


def version(db: sqlite3.Connection) -> int:
    return int(db.execute("PRAGMA user_version").fetchone()[0])


def create(db: sqlite3.Connection, link: str, role: str) -> None:
    for statement in _VERSION_1:
        db.execute(statement)
    db.execute("INSERT INTO link VALUES (?, ?, ?, 0, 0, 0)", (link, role, _EMPTY_MEMORY))


def migration(db: sqlite3.Connection) -> list[str]:
    """The statements that bring the store up to date. Run them in one transaction, which a crash cannot split."""
    steps = {2: _VERSION_2, 3: _VERSION_3, 4: _VERSION_4}
    return [
        statement for target in range(max(version(db), 1) + 1, VERSION + 1) for statement in steps[target]
    ]


def columns(db: sqlite3.Connection, *names: str) -> str:
    """These columns, with 0 for each that the store's version lacks."""
    stored = version(db)
    return ", ".join(name if stored >= _SINCE[name] else "0" for name in names)


def keys_table(db: sqlite3.Connection) -> str:
    """The stored keys with their bytes."""
    return "keys JOIN slots USING (slot)" if version(db) >= 2 else "keys"


def fill_slot(db: sqlite3.Connection, key: bytes) -> int | None:
    free = db.execute("SELECT slot FROM free_slots LIMIT 1").fetchone()
    if free is None:
        return db.execute("INSERT INTO slots (key) VALUES (?)", (key,)).lastrowid
    db.execute("DELETE FROM free_slots WHERE slot = ?", free)
    db.execute("UPDATE slots SET key = ? WHERE slot = ?", (key, *free))
    return int(free[0])


def erase(db: sqlite3.Connection, key_ids: list[str]) -> None:
    """Remove held keys for good. Each counts as a take."""
    rows, slot = [(key_id,) for key_id in key_ids], "SELECT slot FROM keys WHERE key_id = ?"
    if version(db) >= 2:
        db.executemany(f"UPDATE slots SET key = zeroblob(length(key)) WHERE slot = ({slot})", rows)
        db.executemany(f"INSERT INTO free_slots {slot}", rows)
    if version(db) >= 3:
        takes, telling = db.execute("SELECT takes, telling FROM link").fetchone()
        db.execute("UPDATE link SET takes = takes + ?", (len(key_ids),))
        if telling:
            db.executemany("INSERT INTO takes VALUES (?, ?)", enumerate(key_ids, takes + 1))
    _release(db, key_ids)


def set_all_aside(db: sqlite3.Connection) -> int:
    """The keys' bytes stay in their slots. Returns how many were moved."""
    names = f"position, slot, {LABELS}, hybrid, secret_pilots, worst_case"
    count = db.execute(f"INSERT INTO unmatched ({names}) SELECT {names} FROM keys").rowcount
    db.execute("DELETE FROM keys")
    db.execute("DELETE FROM rotating")
    db.execute("UPDATE link SET unmatched = unmatched + ?, held = 0, own = 0, hybrid = 0", (count,))
    return count


def erase_unmatched(db: sqlite3.Connection) -> int:
    if version(db) < 3:
        return 0
    db.execute("UPDATE slots SET key = zeroblob(length(key)) WHERE slot IN (SELECT slot FROM unmatched)")
    count = db.execute("INSERT INTO free_slots SELECT slot FROM unmatched").rowcount
    db.execute("DELETE FROM unmatched")
    db.execute("UPDATE link SET unmatched = 0")
    return count


def mark_peer_took(db: sqlite3.Connection, key_ids: list[str], when: float) -> None:
    db.execute("UPDATE link SET own = own - ?", (_count_own(db, key_ids),))
    mark = "UPDATE keys SET peer_took = ? WHERE key_id = ? AND peer_took IS NULL"
    db.executemany(mark, [(when, key_id) for key_id in key_ids])


def _count_own(db: sqlite3.Connection, key_ids: list[str]) -> int:
    """How many of these keys the link's `own` counts."""
    role = db.execute("SELECT role FROM link").fetchone()[0]
    unused = "AND peer_took IS NULL" if version(db) >= 4 else ""
    query = f"SELECT 1 FROM keys WHERE key_id = ? AND +owner = ? {unused}"
    return sum(db.execute(query, (key_id, role)).fetchone() is not None for key_id in set(key_ids))


def _release(db: sqlite3.Connection, key_ids: list[str]) -> None:
    """Delete these rows of `keys`, and keep the link's counts true."""
    db.execute("UPDATE link SET held = held - ?, own = own - ?", (len(key_ids), _count_own(db, key_ids)))
    query = f"SELECT {columns(db, 'hybrid')} FROM keys WHERE key_id = ?"
    if hybrid := sum(db.execute(query, (key_id,)).fetchone()[0] for key_id in key_ids):
        db.execute("UPDATE link SET hybrid = hybrid - ?", (hybrid,))
    db.executemany("DELETE FROM keys WHERE key_id = ?", [(key_id,) for key_id in key_ids])
