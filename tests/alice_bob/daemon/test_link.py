import asyncio
from types import SimpleNamespace

from alice_bob.daemon.link import Link, LinkOptions
from alice_bob.daemon.store import Store
from proto.soundings.queue import Queue
from tests.harness import PSK, World


def test_a_store_error_keeps_what_alices_checks_have_seen(tmp_path):
    world = World(tmp_path / "world")
    assert world.make(1)
    world.close()
    source = SimpleNamespace(queue=Queue("recorded"))
    connection = SimpleNamespace(subscribe=lambda *_: None, connected=asyncio.Event())
    store = Store.for_daemon(tmp_path / "alice", "test", "alice")
    link = Link(store, source, connection, LinkOptions(world.alice.settings, PSK), print)
    first, _ = link._step([])
    first._keyer = world.alice.party._keyer
    # As after a store error, the link has no party, and makes another.
    second, _ = link._step([])
    store.close()
    assert second is not first and second._keyer.has_keyed
