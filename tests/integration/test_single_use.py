"""Real daemons hand out no key twice, whatever is done to their state directories."""

import json
import shutil
import signal
import ssl
import subprocess
import time
import urllib.error
import urllib.request

import pytest

from alice_bob.delivery.certificates import make_certificates
from proto.session.role_guard import OBJECTION_S
from tests.mishaps import ROLES, status
from tests.processes import fadekey, free_port, until
from tests.storm import stored

pytestmark = pytest.mark.long

CAPACITY = 12
PEER = {"alice": "bob", "bob": "alice"}


class Pair:
    """Both daemons, serving ETSI from stores that are full."""

    def __init__(self, lab):
        self.lab, self.certs = lab, make_certificates(lab.folder / "certs")
        self.broker, _ = lab.mosquitto(), lab.radio()
        self.daemons = {role: self.start(role) for role in ROLES}
        for daemon in self.daemons.values():
            daemon.ready()
        self.wait_until_full()

    def start(self, role, *flags, state=None):
        server = self.certs.servers[f"kme-{role}"]
        return self.lab.daemon(
            role,
            *("--etsi-listen", "127.0.0.1:0", "--etsi-cert", server.cert, "--etsi-key", server.key),
            *(
                "--etsi-ca",
                self.certs.ca,
                "--etsi-sae",
                f"sae-{role}",
                "--etsi-peer-sae",
                f"sae-{PEER[role]}",
            ),
            *("--max-keys", CAPACITY, *flags),
            state=state,
        )

    def ids(self, role):
        return [key_id for key_id, _ in stored(self.lab, role)]

    def wait_until_full(self, without=()):
        def full():
            ids = self.ids("alice")
            return len(ids) == CAPACITY and ids == self.ids("bob") and not set(ids) & set(without)

        until(full, lambda: str({role: daemon.errors for role, daemon in self.daemons.items()}))

    def etsi(self, role, call, listen=None):
        """The answer, or None for a 503."""
        context, sae = ssl.create_default_context(cafile=self.certs.ca), self.certs.saes[f"sae-{role}"]
        context.load_cert_chain(sae.cert, sae.key)
        url = f"https://{listen or self.daemons[role].ready()['listen']}/api/v1/keys/sae-{PEER[role]}/{call}"
        try:
            with urllib.request.urlopen(url, context=context) as answer:
                return json.load(answer)
        except urllib.error.HTTPError as refusal:
            with refusal:
                assert refusal.code == 503
            return None

    def enc_keys(self, role, count=1, listen=None):
        answer = self.etsi(role, f"enc_keys?number={count}", listen)
        return [key["key_ID"] for key in answer["keys"]] if answer else []

    def keys(self, role, *words):
        done = fadekey("keys", *words, "--json", "--state-dir", self.lab.folder / role)
        assert "Traceback" not in done.stderr
        return [json.loads(line).get("key_id") for line in done.stdout.splitlines()]


@pytest.fixture
def pair(lab):
    return Pair(lab)


def cp(*words):
    subprocess.run(["cp", *words], check=True)


@pytest.mark.parametrize("how", ["copied over", "one file copied over", "replaced"])
def test_a_backup_restored_under_a_running_daemon_gives_no_key_again(lab, pair, how):
    folder, backup = lab.folder / "alice", lab.folder / "backup"
    cp("-a", folder, backup)
    given = pair.enc_keys("alice", 3)
    assert len(given) == 3
    if how == "replaced":
        folder.rename(lab.folder / "old")
        cp("-a", backup, folder)
    else:
        cp("-a", f"{backup}/." if how == "copied over" else backup / "keys.sqlite", folder)
    assert not set(given) & {*pair.enc_keys("alice", 3), *pair.keys("alice", "take")}
    for daemon in pair.daemons.values():
        daemon.says("the two key stores have parted")
    assert status(lab, "alice")["running"]
    until(lambda: pair.enc_keys("alice"), "new keys")
    assert not set(given) & set(pair.ids("alice"))


@pytest.mark.parametrize("keyed_between", [True, False])
def test_both_sides_restored_from_different_moments_give_no_key_again(lab, pair, keyed_between):
    cp("-a", lab.folder / "alice", lab.folder / "alice.backup")
    given = []
    if keyed_between:
        given = pair.keys("alice", "take", "--count", 2)
        assert pair.keys("bob", "take", "--count", 2) == given
        pair.wait_until_full()
    cp("-a", lab.folder / "bob", lab.folder / "bob.backup")
    for daemon in pair.daemons.values():
        assert daemon.stop() == 0
    for role in ROLES:
        given += pair.keys(role, "take", "--count", CAPACITY)
        shutil.rmtree(lab.folder / role)
        cp("-a", lab.folder / f"{role}.backup", lab.folder / role)
    assert len(set(given)) >= CAPACITY
    pair.daemons = {role: pair.start(role) for role in ROLES}
    pair.wait_until_full(without=given)
    assert [status(lab, role)["keys_unmatched"] for role in ROLES] == [CAPACITY, CAPACITY]


def test_a_standby_started_while_the_broker_is_down_gives_no_key_and_yields(lab, pair):
    pair.broker.kill()
    cp("-a", lab.folder / "alice", lab.folder / "standby")
    listen = f"127.0.0.1:{free_port()}"
    own_radio = f"127.0.0.1:{free_port()}"  # the simulated air would refuse a second Alice by itself
    standby = pair.start("alice", "--etsi-listen", listen, "--radio", own_radio, state="standby")
    standby.says("the broker at")
    assert pair.enc_keys("alice", 2)
    assert pair.enc_keys("alice", 1, listen) == []
    lab.mosquitto()
    assert standby.wait() == 1
    assert "already Alice" in standby.errors
    assert pair.daemons["alice"].running


def test_of_two_holders_of_a_role_the_later_yields_once_they_share_a_broker(lab):
    """Each has held the role for long, on a broker of its own."""
    first_broker, first = lab.mosquitto(), lab.daemon("bob")
    first.ready()
    first.popen.send_signal(signal.SIGSTOP)
    first_broker.kill(), lab.mosquitto()
    second = lab.daemon("bob", state="second")
    second.ready()
    time.sleep(OBJECTION_S)
    first.popen.send_signal(signal.SIGCONT)
    assert second.wait() == 1
    assert "already Bob" in second.errors
    assert first.stop() == 0


def test_keys_that_the_peer_has_taken_are_neither_chosen_nor_counted(lab, pair):
    own = pair.etsi("alice", "status")["stored_key_count"]
    taken = pair.keys("bob", "take", "--count", 6)
    until(lambda: status(lab, "alice")["keys_unfetched"] == 6, "Alice to hear of them")
    left = pair.etsi("alice", "status")["stored_key_count"]
    assert left == own - 3
    chosen = pair.keys("alice", "take", "--own") + pair.enc_keys("alice", left - 1)
    assert len(chosen) == left and not set(chosen) & set(taken)
    assert pair.keys("alice", "take", "--count", 6) == taken


def test_the_peer_of_a_lost_store_withholds_its_keys_without_waiting_for_silence(lab, pair):
    assert pair.daemons["alice"].stop() == 0
    shutil.rmtree(lab.folder / "alice")
    bob = pair.daemons["bob"]
    pair.start("alice")
    bob.says("Stored keys are withheld")
    assert "silent" not in bob.errors.partition("Stored keys are withheld")[0]
    assert pair.enc_keys("bob") == []


def test_withheld_keys_are_exported_only_on_request_and_can_all_be_discarded(lab, pair):
    ids, where = pair.ids("bob"), ["--state-dir", lab.folder / "bob"]
    assert pair.daemons["alice"].stop() == 0
    shutil.rmtree(lab.folder / "alice")
    pair.start("alice")
    pair.daemons["bob"].says("Stored keys are withheld")
    refused = fadekey("keys", "export", *where)
    assert (refused.returncode, refused.stdout, "withheld" in refused.stderr) == (3, "", True)
    assert "withheld" in fadekey("keys", "list", *where).stderr
    assert pair.keys("bob", "export", "--withheld") == ids
    assert json.loads(fadekey("keys", "discard", "--all", "--json", *where).stdout)["discarded"] == CAPACITY
    assert pair.ids("bob") == []


def test_a_directory_that_was_moved_keeps_its_keys_once_it_is_trusted(lab, pair):
    ids, folder = pair.ids("alice"), lab.folder / "alice"
    assert fadekey("keys", "trust", "--state-dir", folder).returncode == 1
    assert pair.daemons["alice"].stop() == 0
    folder.rename(lab.folder / "old")
    cp("-a", lab.folder / "old", folder)
    refused = fadekey("keys", "take", "--state-dir", folder)
    assert (refused.returncode, "keys trust" in refused.stderr) == (3, True)
    assert fadekey("keys", "trust", "--state-dir", folder).returncode == 0
    pair.daemons["alice"] = pair.start("alice")
    assert pair.keys("alice", "take") == pair.keys("bob", "take") == ids[:1]
    pair.wait_until_full()
    assert pair.ids("alice")[:-1] == ids[1:]
