import base64
import json
import os
import random
import shutil
import signal
import sqlite3
import stat
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor

import cbor2
import pytest

from alice_bob.cli import main
from alice_bob.daemon import store_format
from alice_bob.daemon.store import FILE_NAME, Counts, Key, Store, StoreError
from alice_bob.daemon.store_seal import SEAL_NAME, Seal
from alice_bob.daemon.store_shelf import StoreShelf
from alice_bob.errors import FadekeyError, InputError
from proto.session.custody import Chain, KeyBatch, Memory, StoredKey
from tests.processes import need


def batch(count, first=0, **labels):
    keys = [
        StoredKey(
            key_id=f"id-{n}", key=n.to_bytes(4) * 4 + b"the secret half!", owner=("alice", "bob")[n % 2]
        )
        for n in range(first, first + count)
    ]
    return KeyBatch(
        keys=keys, rotating=None, chain=Chain(head=b"head", leftover=b"left over", origin="live", **labels)
    )


@pytest.fixture
def store(tmp_path):
    with Store.for_daemon(tmp_path / "state", "lab", "alice") as store:
        store.save(Memory(chain=batch(0).chain), batch(6))
        yield store


def keys(capsys, store, *arguments):
    status = main(["keys", *arguments, "--state-dir", str(store.directory), "--json"])
    return status, [json.loads(line) for line in capsys.readouterr().out.splitlines()]


def test_export_takes_nothing_and_take_gives_each_key_once(store, capsys):
    _, exported = keys(capsys, store, "export")
    assert [base64.b64decode(line["key"]) for line in exported] == [key.key for key in batch(6).keys]
    assert keys(capsys, store, "take") == (0, exported[:1])
    assert keys(capsys, store, "take", "--own") == (0, exported[2:3])
    assert keys(capsys, store, "take", "--id", "id-5") == (0, exported[5:])
    assert keys(capsys, store, "take", "--id", "id-1", "--id", "id-5") == (2, [])
    assert keys(capsys, store, "take", "--id", "id-1", "--id", "né") == (2, [])
    assert keys(capsys, store, "take", "--count", "4") == (3, [])
    _, listed = keys(capsys, store, "list")
    assert [(line["key_id"], line["source"], "key" in line) for line in listed] == [
        (f"id-{n}", "live", False) for n in (1, 3, 4)
    ]
    assert store.counts() == Counts(made=6, held=3, own=1, hybrid=0)


def test_concurrent_takers_never_share_a_key(store):
    store.save(Memory(), batch(34, 6))

    def take(_):
        with Store(store.directory) as own:
            return [key.key_id for key in own.take(1)]

    with ThreadPoolExecutor(8) as pool:
        taken = [key_id for ids in pool.map(take, range(50)) for key_id in ids]
    assert sorted(taken) == sorted(f"id-{n}" for n in range(40))


def test_secrets_are_private_never_printed_and_gone_once_taken(store):
    assert stat.S_IMODE(store.directory.stat().st_mode) == 0o700
    assert {stat.S_IMODE(path.stat().st_mode) for path in store.directory.iterdir()} == {0o600}
    shown = repr(store.keys()) + repr(store.memory()) + repr(batch(1))
    assert "secret half" not in shown
    assert "left over" not in shown
    store.take(6)
    assert all(b"secret half" not in path.read_bytes() for path in store.directory.iterdir())


def test_a_store_that_cannot_grow_loses_nothing(store):
    store._db.execute("PRAGMA max_page_count = 1")
    before = store.keys(), store.memory()
    with pytest.raises(StoreError, match="full"):
        store.save(Memory(), batch(500, 6))
    assert (store.keys(), store.memory()) == before


def test_a_second_daemon_and_another_role_or_link_are_refused(store):
    with pytest.raises(FadekeyError, match="Another daemon"):
        Store.for_daemon(store.directory, "lab", "alice")
    store.close()
    for link, role in (("lab", "bob"), ("other", "alice")):
        with pytest.raises(InputError, match="Alice's keys of link lab"):
            Store.for_daemon(store.directory, link, role)


def test_a_later_version_and_other_files_are_refused_untouched(store, tmp_path):
    store._db.execute("PRAGMA user_version = 5")
    with pytest.raises(InputError, match="later version"):
        Store(store.directory)
    (tmp_path / FILE_NAME).write_text("notes " * 50)
    with pytest.raises(FadekeyError, match="not a database"):
        Store.for_daemon(tmp_path, "lab", "bob")
    assert (tmp_path / FILE_NAME).read_text() == "notes " * 50


def test_each_key_says_whether_it_is_hybrid(store, capsys):
    made = batch(4, 6, hybrid=True)
    store.save(Memory(), made.model_copy(update={"keys": made.keys[1:], "rotating": made.keys[0]}))
    for action in ("list", "export"):
        assert [line["hybrid"] for line in keys(capsys, store, action)[1]] == [False] * 6 + [True] * 3
    assert keys(capsys, store, "take", "--id", "id-8")[1][0]["hybrid"] is store.rotating().hybrid is True
    assert keys(capsys, store, "take")[1][0]["hybrid"] is False
    main(["status", "--state-dir", str(store.directory)])
    assert "7 keys in store (7 × live; 2 hybrid)" in capsys.readouterr().out


def test_no_copy_of_a_key_stays_however_the_keys_are_taken(store):
    """Taking keys out of order makes SQLite move rows between pages."""
    store._db.execute("PRAGMA synchronous = OFF")
    rng = random.Random(0)
    for turn in range(1, 13):
        made = batch(150, 1000 * turn)
        store.save(Memory(pending=made)), store.save(Memory(), made)
        taken = store.take(rng.randrange(30), "alice")
        taken += store.take_ids([key.key_id for key in rng.sample(store.keys(), 100)])
        left = b"".join(path.read_bytes() for path in store.directory.iterdir())
        assert not any(key.key in left for key in taken)
        assert left.count(b"secret half") == store.counts().held == len(store.keys())


@pytest.fixture
def disk(tmp_path):
    """A real file system, and a function that reads every block of it."""
    need("mkfs.ext4", "mount")
    image, folder = tmp_path / "image", tmp_path / "mounted"
    folder.mkdir(), image.write_bytes(bytes(4 << 20))
    subprocess.run(["mkfs.ext4", "-q", image], check=True, capture_output=True)
    if subprocess.run(["mount", "-o", "loop", image, folder], capture_output=True).returncode:
        pytest.skip("a disk image cannot be mounted here")
    yield folder, lambda: subprocess.run(["sync", "-f", folder], check=True) and image.read_bytes()
    subprocess.run(["umount", folder], check=True)


def test_a_taken_or_replaced_key_is_in_no_block_of_the_disk(disk):
    folder, blocks = disk
    first, second = (batch(0).model_copy(update={"rotating": key}) for key in batch(2, 500).keys)
    with Store.for_daemon(folder, "lab", "bob") as store:
        store.save(Memory(pending=batch(200))), store.save(Memory(), batch(200)), store.save(Memory(), first)
    # A crash whose journal holds every key, and whose changes have reached the store's file.
    crash = "db.execute('PRAGMA journal_mode = PERSIST'); db.execute('PRAGMA cache_size = 1'); db.execute('BEGIN')"
    Seal(folder).begin_write()
    crash += "; db.execute('UPDATE slots SET key = zeroblob(999)'); os._exit(0)"
    script = f"import os, sqlite3, sys; db = sqlite3.connect(sys.argv[1]); {crash}"
    subprocess.run([sys.executable, "-c", script, folder / FILE_NAME], check=True)
    with Store(folder) as store:
        assert [key.key for key in store.take(199)] == [key.key for key in batch(199).keys]
        assert blocks().count(b"secret half") == 2
        store.save(Memory(), second)
        assert first.rotating.key not in blocks()


CHAIN = {
    "head": b"h",
    "leftover": b"ab",
    "origin": "live",
    "authenticated": True,
    "auth_key": b"k",
    "auth_root": b"r",
    "unrefreshed": 3,
}
PENDING = {"keys": [{"key_id": "p", "key": b"P", "owner": "bob"}], "rotating": None, "chain": CHAIN}
MEMORY = {"chain": CHAIN, "pending": PENDING, "acknowledged": True}
OLD_KEYS = [("a", b"A", "alice", "recorded", True, 5.0, False), ("b", b"B", "bob", "live", False, 5.5, False)]


@pytest.fixture
def old(tmp_path):
    """A store of version 1, written out by hand so that a change of format cannot pass unnoticed."""
    (folder := tmp_path / "old").mkdir()
    db = sqlite3.connect(folder / FILE_NAME)
    db.executescript("""
        PRAGMA user_version = 1; PRAGMA application_id = 1179338073;
        CREATE TABLE link (name, role, memory, made, held, own);
        CREATE TABLE keys (position INTEGER PRIMARY KEY, key_id, key, owner, source, authenticated, created);
        CREATE INDEX by_owner ON keys (owner, position);
        CREATE TABLE rotating (key_id, key, owner, source, authenticated, created);
        CREATE TABLE cursors (source PRIMARY KEY, position);
        INSERT INTO keys VALUES (3, 'a', x'41', 'alice', 'recorded', 1, 5.0), (4, 'b', x'42', 'bob', 'live', 0, 5.5);
        INSERT INTO rotating VALUES ('w', x'57', 'bob', 'live', 0, 6.0);
        INSERT INTO cursors VALUES ('radio', 77);
    """)
    db.execute("INSERT INTO link VALUES ('lab', 'bob', ?, 4, 2, 1)", (cbor2.dumps(MEMORY),))
    db.commit()
    db.close()
    return folder


def check_whole(store):
    """Returns the store's version."""
    memory = store.memory()
    assert memory.model_dump(exclude_unset=True) == MEMORY
    assert store.keys() == [Key(*key) for key in OLD_KEYS]
    assert store.counts() == Counts(made=4, held=2, own=1, hybrid=0)
    assert (store.rotating().key, store.rotating().hybrid, store.cursor("radio")) == (b"W", False, 77)
    return store._db.execute("PRAGMA user_version").fetchone()[0]


def test_only_its_own_daemon_migrates_a_store_of_version_1(old):
    with pytest.raises(InputError, match="Bob's keys"):
        Store.for_daemon(old, "lab", "alice")
    with Store(old) as reader:
        assert check_whole(reader) == 1
        with Store.for_daemon(old, "lab", "bob") as store:
            assert check_whole(store) == check_whole(reader) == 4
            store.save(Memory(), store.memory().pending)
        assert [(key.key, key.hybrid) for key in reader.take(3)] == [
            (b"A", False),
            (b"B", False),
            (b"P", False),
        ]


def test_keys_are_taken_from_a_store_of_version_1(old, capsys):
    with Store(old) as store:
        assert keys(capsys, store, "take") == (
            0,
            [
                {
                    "key_id": "a",
                    "key": "QQ==",
                    "hybrid": False,
                    "secret_pilots": False,
                    "entropy_method": "estimate",
                }
            ],
        )
        assert [key.key for key in store.take_ids(["b"])] == [b"B"]
        assert (store.counts().held, store._db.execute("PRAGMA user_version").fetchone()) == (0, (1,))


@pytest.mark.long
@pytest.mark.parametrize("version", [1, 2, 3])
def test_a_kill_at_any_write_of_the_migration_loses_nothing(old, tmp_path, monkeypatch, version):
    need("strace")
    if version > 1:
        with monkeypatch.context() as patch:
            for later in range(version + 1, store_format.VERSION + 1):
                patch.setattr(store_format, f"_VERSION_{later}", ())
            Store(old, ("lab", "bob")).close()
        (old / SEAL_NAME).unlink()  # which no older version made
    script = "import sys, alice_bob.daemon.store as s; s.Store.for_daemon(s.Path(sys.argv[1]), 'lab', 'bob')"
    versions = []
    for call, step in (("pwrite64", 17), ("fdatasync", 1)):
        for when in range(1, 1000, step):
            folder = shutil.copytree(old, tmp_path / f"{call}{when}")
            kill = ["strace", "-o", os.devnull, "-e", f"inject={call}:signal=KILL:when={when}"]
            status = subprocess.run([*kill, sys.executable, "-B", "-c", script, folder]).returncode
            with Store(folder) as store:
                versions.append((status, check_whole(store)))
            with Store.for_daemon(folder, "lab", "bob") as store:
                assert check_whole(store) == 4
            if status != -signal.SIGKILL:
                break
    assert set(versions) == {(-signal.SIGKILL, version), (-signal.SIGKILL, 4), (0, 4)}


def test_discard_erases_one_kind_of_key_and_no_other(store, capsys):
    store.take(6)
    store.save(Memory(), batch(1))
    store.save(Memory(), batch(1, first=7, hybrid=True))
    StoreShelf(store).set_all_aside()
    StoreShelf(store).agree(0)
    store.save(Memory(), batch(6, first=10))
    store.save(Memory(), batch(1, first=6, hybrid=True))
    aside = store.unmatched()
    assert [line["key_id"] for line in keys(capsys, store, "list", "--unmatched")[1]] == ["id-0", "id-7"]
    assert keys(capsys, store, "discard")[0] == keys(capsys, store, "take", "--unmatched")[0] == 2
    assert keys(capsys, store, "discard", "--radio-only") == (
        0,
        [{"discarded": 6, "kind": "radio-only", "keys": 1}],
    )
    assert store.unmatched() == aside
    assert keys(capsys, store, "discard", "--unmatched")[1][0]["discarded"] == 2
    assert store.counts() == Counts(made=15, held=1, own=1, hybrid=1, compared=True)
    assert [key.key_id for key in store.keys()] == ["id-6"]
    assert sum(path.read_bytes().count(b"the secret half!") for path in store.directory.iterdir()) == 1


def test_discard_all_erases_held_unmatched_and_rotating_keys(store, capsys, monkeypatch):
    monkeypatch.setattr("alice_bob.daemon.store._MOST_ERASED", 2)
    StoreShelf(store).set_all_aside()
    StoreShelf(store).agree(0)
    made = batch(5, first=6)
    store.save(Memory(), made.model_copy(update={"keys": made.keys[1:], "rotating": made.keys[0]}))
    assert keys(capsys, store, "take", "--all")[0] == 2
    assert keys(capsys, store, "discard", "--all") == (0, [{"discarded": 10, "kind": "all", "keys": 0}])
    assert store.counts() == Counts(made=10, held=0, own=0, hybrid=0, compared=True)
    assert all(b"secret half" not in path.read_bytes() for path in store.directory.iterdir())


def test_the_migration_to_version_4_stops_counting_keys_that_the_peer_took(old, monkeypatch):
    with monkeypatch.context() as patch:
        patch.setattr(store_format, "_VERSION_4", ())
        with Store(old, ("lab", "bob")) as store, store.transaction(write=True) as db:
            db.execute("UPDATE keys SET peer_took = 1")
    with Store.for_daemon(old, "lab", "bob") as store:
        assert (store.counts().held, store.counts().own, store.take(1, "bob")) == (2, 0, [])
        assert len(store.take(2)) == 2
        assert store.counts().own == 0


def test_radio_only_keys_are_discarded_from_a_store_of_version_1(old, capsys):
    with Store(old) as store:
        assert keys(capsys, store, "discard", "--unmatched")[1][0]["discarded"] == 0
        assert keys(capsys, store, "discard", "--radio-only")[1][0]["discarded"] == 2
        assert store.counts() == Counts(made=4, held=0, own=0, hybrid=0)


def test_withheld_keys_are_not_taken_and_status_says_why(store, capsys):
    StoreShelf(store).withhold()
    assert keys(capsys, store, "take")[0] == 3
    assert main(["status", "--state-dir", str(store.directory)]) == 0
    assert store.hindrance() in capsys.readouterr().out
    assert "withheld" in store.hindrance()
