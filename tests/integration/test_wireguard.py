"""The shipped systemd files, and their commands against real WireGuard between two network namespaces."""

import contextlib
import shlex
import subprocess
import sys
from pathlib import Path

import pytest

from tests.namespaces import UNDERLAY, inside, name_of, run, two_hosts
from tests.processes import COMMAND, Process, need, until

UNITS = Path(__file__).parents[2] / "examples" / "systemd"
PROGRAM = "/opt/fadekey/bin/fadekey"
TUNNEL = "203.0.113."  # kept for documentation, and here only inside the two namespaces


@pytest.mark.parametrize("fault", ["", "AmbientCapability=CAP_NET_ADMIN\n"])
def test_systemd_accepts_the_unit_with_its_drop_in(tmp_path, fault):
    need("systemd-analyze")
    (tmp_path / "fadekey@bob.service.d").mkdir()
    for name, place in (("fadekey@.service", "."), ("wireguard.conf", "fadekey@bob.service.d")):
        text = (UNITS / name).read_text().replace(PROGRAM, sys.executable)
        (tmp_path / place / name).write_text(text + fault * name.endswith(".conf"))
    verify = ["systemd-analyze", "verify", tmp_path / "fadekey@bob.service"]
    done = subprocess.run(verify, capture_output=True, text=True)
    complaints = [line for line in done.stderr.splitlines() if "fadekey@" in line]
    assert (done.returncode, len(complaints)) == (0, bool(fault)), done.stderr


class Host:
    """A network namespace with one WireGuard interface."""

    def __init__(self, lab, role, number):
        self.lab, self.role, self.number = lab, role, number
        self.name = name_of(role)  # of the interface too, since wireguard-go's sockets share one folder
        self.inside = inside(role)
        self.private = run("wg", "genkey")
        self.public = run("wg", "pubkey", input=self.private)

    def ip(self, words):
        run("ip", "-n", self.name, *words.split())

    def wg(self, words, given=None):
        return run(*self.inside, "wg", *words.split(), input=given)

    def set_up(self, peer):
        self.peer = peer
        try:
            self.ip(f"link add {self.name} type wireguard")
        except subprocess.CalledProcessError:
            need("wireguard-go")
            run(*self.inside, "wireguard-go", self.name)  # it ends with its namespace's interface
        self.wg(f"set {self.name} listen-port 51820 private-key /dev/stdin", self.private)
        route = f"endpoint {UNDERLAY}{peer.number}:51820 allowed-ips {TUNNEL}{peer.number}"
        self.wg(f"set {self.name} peer {peer.public} {route} preshared-key /dev/stdin", run("wg", "genpsk"))
        self.ip(f"address add {TUNNEL}{self.number}/24 dev {self.name}")
        self.ip(f"link set {self.name} up")

    def command(self, setting):
        """The drop-in's, as systemd would expand it for this host."""
        lines = (UNITS / "wireguard.conf").read_text().replace("\\\n", "").splitlines()
        text = (
            [line for line in lines if line.startswith(f"{setting}=")][-1].split("=", 1)[1].removeprefix("+")
        )
        for old, new in {
            "wg0": self.name,
            PROGRAM: shlex.join(COMMAND),
            "/etc/fadekey": str(self.lab.folder),
            "/run/fadekey/%i": str(self.lab.folder),
            "%i": self.role,
            "${PEER}": self.peer.public,
            "$$": "$",
        }.items():
            text = text.replace(old, new)
        return [*self.inside, *shlex.split(text)]

    def start(self, *command):
        self.lab.processes.append(Process([*command, "--json"]))
        return self.lab.processes[-1]

    def key(self):
        return self.wg(f"show {self.name} preshared-keys").split()[1]

    def connects(self, seconds):
        """On a new handshake, which is the only place where the pre-shared key counts."""
        for host in (self, self.peer):
            saved = host.wg(f"showconf {host.name}")
            host.wg(f"setconf {host.name} /dev/stdin", saved)
        ping = ["ping", "-c", "1", "-w", str(seconds), f"{TUNNEL}{self.peer.number}"]
        return subprocess.run([*self.inside, *ping], capture_output=True).returncode == 0


@pytest.fixture
def hosts(lab):
    need("ip", "wg", "ping")
    alice, bob = Host(lab, "alice", 1), Host(lab, "bob", 2)
    with two_hosts(), contextlib.ExitStack() as stack:
        for host in (alice, bob):
            stack.callback(subprocess.run, ["ip", "-n", host.name, "link", "delete", host.name])
        alice.set_up(bob), bob.set_up(alice)
        yield alice, bob


@pytest.mark.long
def test_the_tunnel_carries_traffic_only_on_an_agreed_key(lab, hosts):
    alice, bob = hosts
    assert not alice.connects(1)
    broker, air = f"{UNDERLAY}1:1883", f"{UNDERLAY}1:5180"
    alice.start(*alice.inside, *COMMAND, "broker", "--listen", broker)
    alice.start(*alice.inside, *COMMAND, "radio", "--listen", air, "--speed", "max")
    for host in hosts:
        config = f'link = "vpn"\nbroker = "mqtt://{broker}"\nradio = "{air}"\nstate-dir = "{host.role}"\n'
        lab.secret(f"{host.role}.toml", f'{config}psk-file = "psk"\nmodel = "paper"\nmax-keys = 1\n')
    daemons = [host.start(*host.command("ExecStart")) for host in hosts]
    until(lambda: alice.key() == bob.key(), lambda: daemons[0].errors + daemons[1].errors)
    assert alice.connects(30)

    agreed = bob.key()
    daemons[1].kill()
    run(*bob.command("ExecStopPost"))
    assert bob.key() not in (agreed, "(none)")
    assert not alice.connects(1)
