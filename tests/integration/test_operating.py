"""What an operator sees and does over a month: `init`, reloads, logs, expiry, stalls, a full disk and a migration."""

import json
import os
import re
import resource
import signal
import socket
import sqlite3
import stat
import subprocess
import sys
import time
from contextlib import closing

import numpy as np
import pytest

from alice_bob.daemon import store_format
from alice_bob.daemon.store import Store
from alice_bob.delivery.certificates import make_certificates
from tests import channels
from tests.boards import BOOT, INTERVAL_US, Board, esp32_line
from tests.mishaps import ROLES, load_a_gateway_to_its_budget, status, take
from tests.processes import COMMAND, PATIENCE_S, Process, fadekey, need, until
from tests.storm import made, stored

pytestmark = pytest.mark.long

TIME = r"\d{4}-\d\d-\d\dT\d\d:\d\d:\d\dZ "


def test_from_init_two_daemons_reach_a_hybrid_key(lab):
    out = lab.folder / "new"
    words = ["init", "--link", "north", "--out", out, "--broker", lab.url, "--radio", lab.air, "--json"]
    done = fadekey(*words)
    assert done.returncode == 0, done.stderr
    record, files = json.loads(done.stdout), {path: path.read_bytes() for path in out.iterdir()}
    assert {stat.S_IMODE(path.stat().st_mode) for path in files} == {0o600}
    assert files[out / "north.psk"].strip().decode() not in done.stdout
    assert fadekey(*words).returncode == 2
    assert {path: path.read_bytes() for path in out.iterdir()} == files
    lab.mosquitto(), lab.radio()
    daemons = [lab.start(role, "--config", record["configs"][role], "--keys", 1) for role in ROLES]
    assert [daemon.wait() for daemon in daemons] == [0, 0]
    alice, bob = (
        json.loads(fadekey("keys", "list", "--json", "--state-dir", folder).stdout.splitlines()[0])
        for folder in record["state_dirs"].values()
    )
    assert (alice["fingerprint"], alice["hybrid"], alice["authenticated"]) == (bob["fingerprint"], True, True)


class Gateway:
    def __init__(self, lab, role):
        self.lab, self.role = lab, role
        self.configure("north")
        self.daemon = lab.start(role, "--config", lab.folder / f"{role}.toml")

    def configure(self, *links, top=""):
        """Each link is a name, and then any further lines of its table."""
        lab = self.lab
        lines = [top, f'broker = "{lab.url}"', f'radio = "{lab.air}"', f'state-dir = "{self.role}"']
        lines += ['psk-file = "psk"', 'model = "paper"', "block = 60", "verbose = true"]
        for link in links:
            name, _, rest = link.partition("\n")
            lines += ["[[links]]", f'link = "{name}"', rest]
        (lab.folder / f"{self.role}.toml").write_text("\n".join(lines))

    def reload(self, *links, **options):
        self.configure(*links, **options)
        self.daemon.popen.send_signal(signal.SIGHUP)

    def events(self, link, event):
        return [each for each in self.daemon.named(event) if each["link"] == link]

    def keys_again(self, link):
        def keyed():
            assert self.daemon.running, self.daemon.errors
            return sum(block["key_bits"] > 0 for block in self.events(link, "block"))

        before = keyed()
        until(lambda: keyed() > before, lambda: self.daemon.errors)

    def runs(self, link):
        """Each run begins with one key exchange."""
        return len(self.events(link, "exchange"))


@pytest.fixture
def gateways(lab):
    lab.mosquitto(), lab.radio(speed="3")
    alice, bob = (Gateway(lab, role) for role in ROLES)
    alice.keys_again("north"), bob.keys_again("north")
    return alice, bob


def test_a_reload_adds_and_removes_a_link_while_another_never_pauses(lab, gateways):
    alice, bob = gateways
    key_file = lab.folder / "south.key"
    alice.reload("north", 'south\nkey-out = "south.key"'), bob.reload("north", 'south\nkey-out = "bob.key"')
    for gateway in gateways:
        gateway.keys_again("south")
    alice.daemon.says("south.key holds simulated key")
    agreed = key_file.read_bytes()
    alice.reload("north")
    until(lambda: len(alice.daemon.named("reloaded")) == 2, "the second reload")
    changes = [(each["added"], each["removed"], each["restarted"]) for each in alice.daemon.named("reloaded")]
    assert changes == [(["south"], [], []), ([], ["south"], [])]
    assert key_file.read_bytes() != agreed
    assert not status(lab, "alice/south")["running"]
    for gateway in gateways:
        gateway.keys_again("north")
        assert gateway.runs("north") == 1
        assert not any(block["failed"] for block in gateway.events("north", "block"))


def test_a_bad_reload_keeps_the_old_configuration_and_a_new_secret_restarts_the_link(lab, gateways):
    alice, bob = gateways

    def refused(cause, *links, **options):
        alice.reload(*links, **options)
        alice.daemon.says(cause)
        alice.keys_again("north")

    refused("not valid TOML", "north", top="= 1")
    refused("absent.psk cannot be read", "north", 'south\npsk-file = "absent.psk"')
    refused("absent.csv", 'south\ntrace = "absent.csv"')
    refused("changes only at a restart", "north", top='metrics-listen = "127.0.0.1:0"')
    assert alice.runs("north") == 1
    certs = make_certificates(lab.folder / "certs")
    server = certs.servers["kme-alice"]
    with socket.create_server(("127.0.0.1", 0)) as used:
        etsi = {"listen": f"127.0.0.1:{used.getsockname()[1]}", "cert": server.cert, "key": server.key}
        etsi |= {"ca": certs.ca, "sae": "a", "peer-sae": "b"}
        table = "".join(f'\netsi-{name} = "{value}"' for name, value in etsi.items())
        refused("cannot listen", "west", f"south{table}")
    assert alice.daemon.errors.count("the old configuration stays") == 5
    assert not alice.daemon.named("reloaded") and not status(lab, "alice/west")["running"]
    lab.secret("psk", os.urandom(32).hex())
    alice.reload("north"), bob.reload("north")
    until(lambda: all(gateway.daemon.named("reloaded") for gateway in gateways), "the reloads")
    assert alice.daemon.named("reloaded")[0]["restarted"] == ["north"]
    alice.keys_again("north")


@pytest.mark.parametrize("journal", [False, True])
def test_log_lines_have_times_except_under_the_journal(lab, journal):
    lab.mosquitto()
    words = [
        "bob",
        "--link",
        "lab",
        "--state-dir",
        lab.folder / "bob",
        "--broker",
        lab.url,
        "--radio",
        lab.air,
    ]
    with (path := lab.folder / "log").open("w") as log:
        # A child of a service inherits the variable, even if its output goes elsewhere.
        stream = f"{path.stat().st_dev}:{path.stat().st_ino + (not journal)}"
        env = {**os.environ, "JOURNAL_STREAM": stream}
        with subprocess.Popen([*COMMAND, *words], stdout=log, stderr=log, env=env) as daemon:
            try:
                until(lambda: "is ready" in path.read_text(), path.read_text)
            finally:
                daemon.terminate()
    lines = path.read_text().splitlines()
    assert len(lines) >= 3 and {bool(re.match(TIME, line)) for line in lines} == {not journal}


def test_expiry_does_not_count_downtime_and_is_logged(lab):
    lab.mosquitto(), lab.radio()
    alice, bob = (lab.daemon(role, "--max-keys", 6, "--unfetched-expiry", 3600) for role in ROLES)
    alice.ready(), bob.ready()
    until(lambda: made(lab) == 6, lambda: alice.errors)
    take(lab, "alice", 6)
    until(lambda: status(lab, "bob")["keys_unfetched"] == 6, "Bob to hear of them")
    assert bob.stop() == 0
    # Two hours later, by the daemon's clock.
    later = "import sys, time; now = time.time; time.time = lambda: now() + 7200"
    later += "; from alice_bob.cli import main; sys.exit(main())"
    lab.processes.append(
        bob := Process([sys.executable, "-c", later, *bob.command[len(COMMAND) :], "--verbose"])
    )
    until(lambda: bob.named("state"), lambda: bob.errors)
    assert bob.stop() == 0
    assert bob.named("summary")[0]["keys_unfetched"] == 6
    lab.daemon("bob", "--max-keys", 6, "--unfetched-expiry", 1).says("erased 6 keys")


def test_an_old_poll_after_a_stall_does_not_make_bob_call_alices_store_full(lab):
    lab.mosquitto(), lab.radio()
    alice, bob = lab.daemon("alice", "--max-keys", 4), lab.daemon("bob")
    bob.ready()
    until(lambda: made(lab) == 4 and status(lab, "bob").get("peer_full"), lambda: alice.errors)
    with Store(lab.folder / "bob") as store, store.transaction() as db:
        db.execute("COMMIT")
        db.execute("BEGIN EXCLUSIVE")  # which blocks Bob's next step, with her `poll` in hand
        said = len(bob.errors)
        alice.says("Bob has been silent")
        time.sleep(1.5)
        take(lab, "alice", 4)
    until(lambda: made(lab) > 4, lambda: alice.errors)
    assert bob.stop() == 0
    assert "store is full" not in bob.errors[said:]


@pytest.mark.skipif(not hasattr(resource, "prlimit"), reason="needs Linux's prlimit")
def test_status_shows_no_healthy_state_while_nothing_can_be_written(lab):
    lab.mosquitto(), lab.radio(speed="3")
    _, bob = (lab.daemon(role, "--block", 60) for role in ROLES)
    bob.ready()
    until(lambda: made(lab) and status(lab, "bob").get("peer_present"), "a first key")
    resource.prlimit(bob.popen.pid, resource.RLIMIT_FSIZE, (0, resource.RLIM_INFINITY))
    bob.says("no keys are made until")
    until(lambda: status(lab, "bob")["trouble"], "status to show the trouble")
    assert "disk is full" in fadekey("status", "--state-dir", lab.folder / "bob").stdout
    before = stored(lab, "bob")
    resource.prlimit(bob.popen.pid, resource.RLIMIT_FSIZE, (resource.RLIM_INFINITY,) * 2)
    until(lambda: made(lab) > len(before) and not status(lab, "bob")["trouble"], lambda: bob.errors)
    assert stored(lab, "bob")[: len(before)] == before


def test_the_largest_model_in_the_budget_runs_in_a_gigabyte_beside_another_link(lab):
    need("prlimit")
    load_a_gateway_to_its_budget(lab, 10**9)


def test_a_long_migration_is_logged_and_shown_by_status(lab):
    count, path = 300_000, lab.folder / "bob" / "keys.sqlite"
    path.parent.mkdir()
    with closing(sqlite3.connect(path)) as db, db:
        store_format.create(db, "lab", "bob")
        db.execute("PRAGMA user_version = 1")
        rows = ((f"{number:036}", os.urandom(32)) for number in range(count))
        db.executemany("INSERT INTO keys VALUES (NULL, ?, ?, 'bob', 'live', 1, 0)", rows)
        db.execute("UPDATE link SET made = ?1, held = ?1, own = ?1", (count,))
    size = path.stat().st_size
    lab.mosquitto()
    bob = lab.daemon("bob")
    until(lambda: path.stat().st_size > size, lambda: bob.errors)
    bob.popen.send_signal(signal.SIGSTOP)  # in the midst of it, however fast the machine is
    shown = fadekey("status", "--state-dir", path.parent)
    bob.popen.send_signal(signal.SIGCONT)
    assert (shown.returncode, "migrating the 300,000 keys" in shown.stdout) == (0, True), shown.stderr
    bob.ready()
    assert "migrating the 300,000 keys" in bob.errors
    assert status(lab, "bob")["keys"] == count


@pytest.mark.parametrize("reset", ["boot message", "counter", "port"])
def test_a_last_line_that_resets_the_board_does_not_do_so_for_ever(lab, reset):
    lab.mosquitto()
    soundings = channels.fading(np.random.default_rng(0), 400).alice
    board, resets, seq = Board(lab.folder / "tty", soundings, "own"), 0, 0
    board.plug()
    try:
        lab.daemon(
            "alice", "--serial", board.path, "--serial-send", "save", "--serial-send", "reboot"
        ).ready()
        quiet_since = time.monotonic()
        while resets < 4 and time.monotonic() - quiet_since < (8 if resets else PATIENCE_S):
            if b"reboot" in board.received():
                resets, seq, quiet_since = resets + 1, 0, time.monotonic()
                if reset == "port":
                    board.unplug(), board.plug()
                board.write(BOOT if reset == "boot message" else b"")
            time.sleep(0.02)
            board.write(esp32_line(soundings[seq % 400], seq, 300_000 + seq * INTERVAL_US))
            seq += 1
    finally:
        board.unplug()
    assert 1 <= resets <= 2
