import os
import uuid

import pytest

from alice_bob.commands.parser import Parser
from alice_bob.daemon.store import Store
from alice_bob.delivery import Delivery, add_delivery_arguments
from alice_bob.delivery.certificates import make_certificates
from proto.session.custody import Chain, KeyBatch, StoredKey


@pytest.fixture(scope="session")
def certs(tmp_path_factory):
    return make_certificates(tmp_path_factory.mktemp("certs"), saes=["sae-alice", "sae-bob", "stranger"])


@pytest.fixture
def stores(tmp_path):
    with (
        Store.for_daemon(tmp_path / "alice", "lab", "alice") as alice,
        Store.for_daemon(tmp_path / "bob", "lab", "bob") as bob,
    ):
        yield {"alice": alice, "bob": bob}


@pytest.fixture
def batch():
    def key(owner):
        return StoredKey(key_id=str(uuid.uuid4()), key=os.urandom(32), owner=owner)

    def make(each=0, origin="live", hybrid=False):
        """A rotating key, and `each` keys for each owner: Alice's are at the even positions."""
        keys = [key(owner) for owner in ("alice", "bob") * each]
        return KeyBatch(keys=keys, rotating=key("alice"), chain=Chain(origin=origin, hybrid=hybrid))

    return make


@pytest.fixture
def delivery(stores):
    def make(*flags, role="alice", origin="live"):
        parser = Parser()
        parser.add_argument("--keys", type=int)
        add_delivery_arguments(parser)
        return Delivery(parser.parse_args(map(str, flags)), stores[role], origin, 1000)

    return make


@pytest.fixture
def etsi_flags(certs):
    def flags(role="alice"):
        server, peer = certs.servers[f"kme-{role}"], "bob" if role == "alice" else "alice"
        return [
            *("--etsi-listen", "127.0.0.1:0", "--etsi-cert", server.cert, "--etsi-key", server.key),
            *("--etsi-ca", certs.ca, "--etsi-sae", f"sae-{role}", "--etsi-peer-sae", f"sae-{peer}"),
        ]

    return flags
