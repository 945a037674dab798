"""Brokers as they are found: behind WebSockets, ACLs and slow paths, or not there at all."""

import asyncio
import json
import subprocess
import urllib.request

import pytest

from alice_bob import Party
from alice_bob.cli import main
from alice_bob.daemon.broker_options import broker_options
from alice_bob.daemon.connection import Connection
from alice_bob.daemon.status_file import STATUS_NAME
from alice_bob.daemon.store import Store
from alice_bob.errors import FadekeyError
from proto.session.custody import Chain, KeyBatch, Memory, StoredKey
from tests.processes import PATIENCE_S, free_port, need, until
from tests.relay import through_a_slow_path


async def round_trip(options, payload):
    connection, heard = Connection(options), asyncio.Queue()
    connection.subscribe("lab", lambda topic, data, retained: heard.put_nowait(data))
    async with asyncio.timeout(PATIENCE_S), asyncio.TaskGroup() as tasks:
        running = tasks.create_task(connection.run())
        await connection.connected.wait()
        connection.publish("fadekey/lab/alice", payload)
        echo = await heard.get()
        running.cancel()
    return echo


def manual_certificates(folder):
    """Made by the commands of mosquitto-tls(7): no key usage, and the host only as the common name."""
    need("openssl")
    folder.mkdir()
    key = "-nodes -newkey ec -pkeyopt ec_paramgen_curve:P-256"
    for words in (
        f"req -new -x509 -days 2 -extensions v3_ca {key} -keyout ca.key -out ca.crt -subj /CN=authority",
        f"req -new {key} -keyout server.key -out server.csr -subj /CN=localhost",
        "x509 -req -in server.csr -CA ca.crt -CAkey ca.key -CAcreateserial -out server.crt -days 2",
    ):
        subprocess.run(["openssl", *words.split()], cwd=folder, check=True, capture_output=True)
    return folder / "ca.crt", [f"certfile {folder}/server.crt", f"keyfile {folder}/server.key"]


@pytest.mark.parametrize("scheme", ["mqtts", "ws", "wss"])
async def test_each_scheme_carries_a_message_of_several_tls_records(lab, scheme):
    port, (ca, tls) = free_port(), manual_certificates(lab.folder / "ours")
    protocol = ["protocol websockets", "socket_domain ipv4"] * scheme.startswith("ws")
    lab.mosquitto("allow_anonymous true", f"listener {port} 127.0.0.1", *protocol, *tls * (scheme != "ws"))
    url, payload = f"{scheme}://localhost:{port}", bytes(range(250)) * 80
    assert await round_trip(broker_options(url, None if scheme == "ws" else ca), payload) == payload
    if scheme != "ws":
        stranger, _ = manual_certificates(lab.folder / "theirs")
        for options in (
            broker_options(url, stranger),
            broker_options(url.replace("localhost", "127.0.0.1"), ca),
        ):
            with pytest.raises(FadekeyError, match="cannot be verified"):
                await asyncio.wait_for(Connection(options).run(), PATIENCE_S)


@pytest.mark.parametrize(
    "allowed", ["readwrite fadekey/other/#", "read fadekey/lab/#", "write fadekey/lab/#"]
)
async def test_an_acl_that_silences_a_link_is_named(lab, allowed, monkeypatch, caplog):
    monkeypatch.setattr("alice_bob.daemon.echoes.PATIENCE_S", 0.2)
    lab.mosquitto("allow_anonymous true", f"acl_file {lab.secret('acl', f'topic {allowed}')}")

    async def nothing():
        yield await asyncio.Future()

    party = Party("alice", nothing(), broker=lab.url, link="lab", state_dir=lab.folder / "alice")
    async with asyncio.timeout(PATIENCE_S), party:
        while "ACL lets this client read and write fadekey/lab/#" not in caplog.text:
            await asyncio.sleep(0.02)


@pytest.mark.long
def test_a_slow_path_carries_little_twice_and_draws_no_warning(lab):
    lab.radio()
    sent, distinct, warnings = through_a_slow_path(lab, 192_000, lambda role: ["--keys", 1])
    assert sum(sent) <= 1.5 * sum(distinct)
    assert "broker" not in warnings


def test_status_and_metrics_are_right_before_the_broker_is_reached(lab, capsys):
    keys = [StoredKey(key_id=str(number), key=bytes(32), owner="bob") for number in range(92)]
    with Store.for_daemon(lab.folder / "bob", "lab", "bob") as store:
        store.save(Memory(), KeyBatch(keys=keys, rotating=None, chain=Chain(hybrid=True)))
    (lab.folder / "bob" / STATUS_NAME).write_text('{"broker_connected": true}')

    def status():
        assert main(["status", "--json", "--state-dir", str(lab.folder / "bob")]) == 0
        return json.loads(capsys.readouterr().out)

    with Store.for_daemon(lab.folder / "bob", "lab", "bob"):
        assert status()["running"] and "broker_connected" not in status()
    port = free_port()
    lab.daemon("bob", "--metrics-listen", f"127.0.0.1:{port}").says("cannot be reached")
    live = until(lambda: "state" in (now := status()) and now, "the daemon's status")
    assert (live["state"], live["broker_connected"], live["source_connected"]) == ("STARTING", False, False)
    with Store(lab.folder / "bob") as store:
        store.take(2)
    with urllib.request.build_opener(urllib.request.ProxyHandler({})).open(
        f"http://127.0.0.1:{port}"
    ) as page:
        lines = page.read().decode().splitlines()
    for name, value in {"keys": 90, "keys_hybrid": 90, "keys_made_total": 92, "broker_connected": 0}.items():
        assert f'fadekey_{name}{{link="lab"}} {value}.0' in lines
