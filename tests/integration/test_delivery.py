"""Keys from real daemons, through the software that takes them."""

import base64
import shlex
import shutil
import subprocess
import time
from concurrent.futures import ThreadPoolExecutor

import pytest
from etsi_qkd_014_client import QKD014Client

from alice_bob.delivery.certificates import make_certificates
from tests.processes import until

PEER = {"alice": "bob", "bob": "alice"}
CLIENTS = 20


class Link:
    """Both daemons serving ETSI, without the radio yet."""

    def __init__(self, lab, *flags):
        self.certs = make_certificates(lab.folder / "certs", saes=["sae-alice", "sae-bob", "stranger"])
        lab.broker()
        self.daemons = {}
        for role, peer in PEER.items():
            server = self.certs.servers[f"kme-{role}"]
            self.daemons[role] = lab.daemon(
                role,
                *("--etsi-listen", "127.0.0.1:0", "--etsi-cert", server.cert, "--etsi-key", server.key),
                *("--etsi-ca", self.certs.ca, "--etsi-sae", f"sae-{role}", "--etsi-peer-sae", f"sae-{peer}"),
                *flags,
            )

    def wait_for_keys(self):
        """By the daemons' own word, since each look over ETSI costs a TLS handshake."""
        for daemon in self.daemons.values():
            until(lambda daemon=daemon: any(block["keys"] >= 4 for block in daemon.named("block")), "keys")

    def client(self, role, name=None):
        sae = self.certs.saes[name or f"sae-{role}"]
        return QKD014Client(
            self.daemons[role].ready()["listen"], str(sae.cert), str(sae.key), str(self.certs.ca)
        )


def test_the_public_client_gets_one_key_on_both_sides_and_is_refused_rightly(lab):
    link = Link(lab, "--max-keys", 8)
    alice, bob = link.client("alice"), link.client("bob")
    code, status = alice.get_status("sae-bob")
    assert (code, status.stored_key_count, status.max_key_count) == (200, 0, 8)
    code, error = alice.get_key("sae-bob")
    assert code == 503 and error.message

    lab.radio()
    link.wait_for_keys()
    assert alice.get_status("sae-bob")[1].stored_key_count
    code, given = alice.get_key("sae-bob")
    assert code == 200
    (key,) = given.keys
    code, error = link.client("bob", "stranger").get_key_with_key_IDs("sae-alice", [key.key_id])
    assert code == 401 and error.message
    code, fetched = bob.get_key_with_key_IDs("sae-alice", [key.key_id])
    assert code == 200 and [(k.key_id, k.key) for k in fetched.keys] == [(key.key_id, key.key)]
    assert len(base64.b64decode(key.key)) == 32
    code, error = bob.get_key_with_key_IDs("sae-alice", [key.key_id])
    assert code == 400 and "not found" in error.message

    (long,) = bob.get_key("sae-alice", size=512)[1].keys
    code, fetched = alice.get_key_with_key_IDs("sae-bob", [long.key_id])
    assert code == 200 and [(k.key_id, k.key) for k in fetched.keys] == [(long.key_id, long.key)]
    assert len(base64.b64decode(long.key)) == 64

    for role, daemon in link.daemons.items():
        assert daemon.stop() == 0
        assert key.key_id not in lab.keys(role) and key.key not in daemon.errors + str(daemon.events)


@pytest.mark.long
def test_no_key_is_delivered_twice_to_twenty_clients_a_side(lab):
    link = Link(lab, "--max-keys", 60)  # fewer than are asked for, so batches commit among the requests
    lab.radio()
    clients = {role: link.client(role) for role in PEER}

    def choose(role):
        def attempt():
            code, answer = clients[role].get_key(f"sae-{PEER[role]}", number=2)
            assert code in (200, 503)
            if code == 503:
                time.sleep(0.5)  # forty handshakes in a tight loop would leave no core for making keys
            return code == 200 and [(key.key_id, key.key) for key in answer.keys]

        return until(attempt, "keys")

    def fetch(role, keys):
        def attempt():
            code, answer = clients[PEER[role]].get_key_with_key_IDs(f"sae-{role}", [i for i, _ in keys])
            return code != 503 and (code, [(key.key_id, key.key) for key in getattr(answer, "keys", [])])

        return until(attempt, "the commit")

    def use(role):
        keys = choose(role)
        with ThreadPoolExecutor(2) as rivals:
            assert sorted(rivals.map(fetch, [role] * 2, [keys] * 2)) == [(200, keys), (400, [])]
        return keys

    link.wait_for_keys()
    with ThreadPoolExecutor(2 * CLIENTS) as pool:
        delivered = [key for keys in pool.map(use, list(PEER) * CLIENTS) for key in keys]
    assert len(dict(delivered)) == len(set(dict(delivered).values())) == 4 * CLIENTS


@pytest.mark.long
def test_key_files_rotate_together_and_fail_closed(lab):
    lab.broker()
    lab.radio()
    files = {role: lab.folder / f"{role}.psk" for role in PEER}
    daemons = {}
    for role, file in files.items():
        daemons[role] = lab.daemon(
            role,
            *("--max-keys", 2, "--key-out", file, "--key-out-interval", 0.3, "--key-out-expiry", 3),
            *("--key-out-command", shlex.join(["cp", str(file), f"{file}.seen"])),
        )
    for daemon in daemons.values():
        daemon.ready()
    agreed = set()

    def rotated_twice():
        if len(both := {file.read_text() for file in files.values()}) == 1:
            agreed.update(both)
        return len(agreed) >= 3

    until(rotated_twice, "three keys in both files")
    assert not {base64.b64decode(line) for line in agreed} & set(lab.keys("alice").values())
    if shutil.which("wg"):
        assert subprocess.run(["wg", "pubkey"], input=min(agreed), text=True, capture_output=True).stdout

    assert daemons["bob"].stop() == 0
    assert daemons["bob"].errors.strip().endswith("because the daemon is stopping")
    until(lambda: "was not renewed" in daemons["alice"].errors.splitlines()[-1], "Alice's key to expire")
    for role, file in files.items():
        until(lambda file=file: file.with_suffix(".psk.seen").read_text() == file.read_text(), "the command")
        assert file.read_text() not in agreed | {files[PEER[role]].read_text()}
        assert not any(line.strip() in daemons[role].errors for line in agreed)
