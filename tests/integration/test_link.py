"""The five real processes."""

import base64
import json
import os
import signal
import subprocess
import sys
import urllib.request
from pathlib import Path

import numpy as np
import pytest

from alice_bob.cli import main
from alice_bob.daemon.store import Store
from tests import channels
from tests.processes import fadekey, until

EXAMPLES = Path(__file__).parents[2] / "examples"


def spellings(key):
    """Any 12 bytes of a key are telling; base64 has three alignments."""
    piece = key[8:20]
    yield from (piece, piece[::-1], piece.hex().encode(), piece.hex().upper().encode())
    for start in range(3):
        yield from (
            base64.b64encode(key[start : start + 12]),
            base64.urlsafe_b64encode(key[start : start + 12]),
        )


def bit_shifts(payload):
    bits = np.unpackbits(np.frombuffer(payload, np.uint8))
    return b"".join(np.packbits(bits[shift:]).tobytes() for shift in range(8))


@pytest.mark.long_except("mosquitto-broker radio eve bob alice")
@pytest.mark.parametrize(
    ("broker", "order"),
    [("mosquitto", "broker radio eve bob alice"), ("broker", "alice eve bob radio broker")],
)
def test_both_stores_hold_the_same_200_keys_and_the_traffic_none(lab, broker, order):
    start = {
        "broker": getattr(lab, broker),
        "radio": lab.radio,
        "eve": lambda: lab.eve("--radio", lab.air),
        "alice": lambda: lab.daemon("alice", "--keys", 200),
        "bob": lambda: lab.daemon("bob", "--keys", 200),
    }
    servers_first, running = order.startswith("broker"), {}
    for name in order.split():
        running[name] = start[name]()
        if servers_first and name == "eve":
            running[name].ready()
        elif not servers_first and name in ("alice", "eve", "bob"):
            running[name].says("cannot be reached")
    alice, bob, eve = running["alice"], running["bob"], running["eve"]
    assert (alice.wait(), bob.wait()) == (0, 0), alice.errors + bob.errors
    if servers_first:
        until(lambda: len(eve.named("attack")) == alice.events[-1]["blocks"], "Eve's attack")
    assert eve.stop() == 0

    keys = lab.keys("alice")
    assert len(keys) >= 200
    assert keys == lab.keys("bob")
    assert {len(key) for key in keys.values()} == {32}
    assert alice.events[-1]["keys_hybrid"] == bob.events[-1]["keys_hybrid"] == len(keys)
    lines = [json.loads(line) for line in lab.log.read_text().splitlines()]
    payloads = [base64.b64decode(line["payload"]) for line in lines]
    assert [line["size"] for line in lines] == list(map(len, payloads))
    said = "".join(p.errors + json.dumps(p.events) for p in running.values()).encode()
    public = lab.log.read_bytes() + b"".join(map(bit_shifts, payloads)) + said
    for secret in (*keys.values(), lab.psk.read_bytes()):
        assert not any(spelling in public for spelling in spellings(secret))
    if servers_first:  # otherwise she may have reached the broker after the others
        counts = {process.events[-1]["disclosed_bits"] for process in (alice, bob, eve)}
        assert counts == {sum(line["disclosed_bits"] for line in lines)}
        assert {"hello", "calibrate", "syndrome", "confirm", "commit"} <= {line["type"] for line in lines}
        assert eve.events[-1]["key_bits"] == alice.events[-1]["key_bits"] > 60 * alice.events[-1]["soundings"]
        assert eve.events[-1]["blocks_recovered"] == 0
        assert eve.events[-1]["symbol_error_rate"] > 0.5


def test_the_demo_shows_matching_fingerprints_the_ledger_and_eve(tmp_path):
    done = fadekey("demo", "--keys", 3, "--speed", "max", env={**os.environ, "TMPDIR": str(tmp_path)})
    assert (done.returncode, done.stderr) == (0, "")
    rows = [line.split() for line in done.stdout.splitlines() if line.count("-") == 4 and len(line) == 72]
    assert len(rows) >= 3
    assert all(ours == theirs for _, ours, theirs in rows)
    for words in ("RECONCILE", "disclosed in syndromes", "security margin", "Her decoder recovered 0 of"):
        assert words in done.stdout
    exchanges = dict(line.split(maxsplit=1) for line in done.stdout.splitlines() if "X25519 exchange" in line)
    assert exchanges["Alice"] == exchanges["Bob"]
    assert "radio's bits hold if" in done.stdout and "mask holds if" in done.stdout
    assert not list(tmp_path.iterdir())


@pytest.mark.long
def test_a_wrong_pre_shared_key_gives_no_key_and_says_why(lab):
    lab.broker(), lab.radio()
    alice = lab.daemon("alice", "--keys", 1)
    bob = lab.daemon("bob", "--keys", 1, "--psk-file", lab.secret("wrong", "0" * 64))
    for daemon in (alice, bob):
        assert daemon.wait() == 3
        assert "pre-shared keys differ" in daemon.errors.splitlines()[-1]
        assert daemon.events[-1]["keys"] == 0


@pytest.mark.long
def test_requiring_hybrid_keys_of_a_peer_without_them_gives_none(lab, monkeypatch, capsys):
    monkeypatch.setattr("proto.session.party.MISMATCH_S", 0.5)
    lab.broker(), lab.daemon("bob", "--hybrid", "off")
    link = [
        "--broker",
        lab.url,
        "--link",
        "lab",
        "--radio",
        lab.air,
        "--model",
        "paper",
        "--psk-file",
        lab.psk,
    ]
    flags = [*link, "--state-dir", lab.folder / "alice", "--keys", 1, "--hybrid", "require"]
    assert main(["alice", *map(str, flags)]) == 3
    assert "--hybrid" in capsys.readouterr().err.splitlines()[-1]


@pytest.mark.long
def test_a_still_channel_gives_no_key_and_an_open_link_warns(lab):
    lab.broker(), lab.radio("--doppler-hz", 0)
    for daemon in [lab.daemon(role, "--keys", 1, psk=False) for role in ("alice", "bob")]:
        assert daemon.wait() == 3
        assert "anyone on the broker can interfere" in daemon.errors
        assert "the channel is still" in daemon.errors.splitlines()[-1]


@pytest.mark.long
def test_a_recording_is_never_used_twice(lab):
    case = channels.fading(np.random.default_rng(0), 700)
    np.save(lab.folder / "alice.npy", case.alice)
    np.save(lab.folder / "bob.npy", case.bob[2:])
    lab.broker()

    def run(*flags):
        daemons = [
            lab.daemon(role, "--trace", lab.folder / f"{role}.npy", *flags) for role in ("alice", "bob")
        ]
        return [daemon.wait() for daemon in daemons], daemons[0]

    (statuses, first), (again, second), (last, third) = run("--keys", 5, "--block", 100), run(), run()
    assert (statuses, again, last) == ([0, 0], [0, 0], [3, 3])
    assert first.events[-1]["soundings"] + second.events[-1]["soundings"] <= 700
    assert "no unused soundings" in third.errors
    assert lab.keys("alice") == lab.keys("bob")


@pytest.mark.long
def test_two_daemons_on_the_drone_recording(lab, measured):
    lab.broker()
    daemons = [lab.daemon(role, "--trace", measured / "drone" / f"{role}.npy") for role in ("alice", "bob")]
    assert [daemon.wait() for daemon in daemons] == [0, 0]
    assert lab.keys("alice") == lab.keys("bob")
    assert 256 * len(lab.keys("alice")) >= 7000


def as_text(rows):
    return "".join(",".join(f"{v:.4f}" for v in row) + "\n" for row in rows).encode()


@pytest.mark.long
def test_live_captures_give_keys_while_they_go_on(lab):
    case = channels.fading(np.random.default_rng(1), 200)
    os.mkfifo(lab.folder / "serial")
    lab.broker()
    alice = lab.daemon("alice", "--trace", "-", "--watch", 0, stdin=subprocess.PIPE)
    bob = lab.daemon("bob", "--trace", lab.folder / "serial")
    with alice.popen.stdin as first, (lab.folder / "serial").open("wb") as second:
        for stream, rows in ((first, case.alice), (second, case.bob)):
            stream.write(as_text(rows))
            stream.flush()
        until(lambda: bob.named("block"), lambda: alice.errors + bob.errors)
        assert (alice.stop(signal.SIGINT), bob.stop()) == (0, 0)
    with Store(lab.folder / "bob") as store:
        assert set(store.sources()) == {"live"}


@pytest.mark.long
def test_after_an_outage_a_key_comes_from_the_soundings_at_hand(lab):
    """Calibration and two blocks leave too few for a third, which is twice as long again."""
    case, broker = channels.fading(np.random.default_rng(1), 200), lab.mosquitto()
    alice, bob = (
        lab.daemon(role, "--trace", "-", "--watch", 0, stdin=subprocess.PIPE) for role in ("alice", "bob")
    )
    with alice.popen.stdin as first, bob.popen.stdin as second:
        for stream, rows in ((first, case.alice), (second, case.bob)):
            stream.write(as_text(rows))
            stream.flush()
        until(lambda: len(alice.named("block")) == 2, lambda: alice.errors + bob.errors)
        broker.kill(), lab.mosquitto()
        until(lambda: len(bob.named("block")) == 3, lambda: alice.errors + bob.errors)
        assert [block["soundings"] for block in bob.named("block")] == [30, 60, 62]
        assert bob.named("block")[-1]["key_bits"] > 256
        assert alice.stop() == bob.stop() == 0


@pytest.mark.long
def test_a_gateway_outlives_a_link_whose_capture_fails(lab):
    case = channels.fading(np.random.default_rng(1), 200)
    np.save(lab.folder / "alice.npy", case.alice)
    links = "".join(f'[[links]]\nlink = "{name}"\ntrace = "{name}.pipe"\n' for name in ("broken", "lab"))
    (lab.folder / "bob.toml").write_text(
        f'broker = "{lab.url}"\nstate-dir = "bob"\npsk-file = "psk"\n{links}'
    )
    os.mkfifo(lab.folder / "broken.pipe"), os.mkfifo(lab.folder / "lab.pipe")
    lab.broker()
    bob = lab.start("bob", "--config", lab.folder / "bob.toml")
    bob.ready()
    (lab.folder / "broken.pipe").write_text("the board failed to boot\n")
    bob.says("broken: this link has stopped")
    until(
        lambda: "STOPPED" in fadekey("status", "--state-dir", lab.folder / "bob" / "broken").stdout,
        "the status to show it",
    )
    alice = lab.daemon("alice", "--trace", lab.folder / "alice.npy")
    (lab.folder / "lab.pipe").write_bytes(as_text(case.bob))
    assert (alice.wait(), bob.wait()) == (0, 2)
    assert lab.keys("alice") == lab.keys("bob/lab") != {}


@pytest.mark.long
def test_a_gateway_serves_many_links_pauses_when_full_and_reports(lab):
    lab.broker(), lab.radio()
    daemons = []
    for role in ("alice", "bob"):
        top = f'broker = "{lab.url}"\nradio = "{lab.air}"\nstate-dir = "{role}"\npsk-file = "psk"\nmax-keys = 20\n'
        links = "".join(f'[[links]]\nlink = "{name}"\n' for name in ("north", "south"))
        (lab.folder / f"{role}.toml").write_text(top + links)
        daemons.append(
            lab.start(role, "--config", lab.folder / f"{role}.toml", "--metrics-listen", "127.0.0.1:0")
        )
    url = f"http://{daemons[1].ready()['metrics_listen']}/metrics"

    def shows(*lines):
        with urllib.request.build_opener(urllib.request.ProxyHandler({})).open(url) as page:
            return set(lines) <= set(page.read().decode().splitlines())

    until(lambda: shows('fadekey_keys{link="north"} 20.0', 'fadekey_keys{link="south"} 20.0'), "full stores")
    assert lab.keys("alice/north") == lab.keys("bob/north") != lab.keys("bob/south")
    for role in ("alice", "bob"):
        with Store(lab.folder / role / "north") as store:
            store.take(7)
    until(
        lambda: shows('fadekey_keys_made_total{link="north"} 27.0', 'fadekey_keys{link="north"} 20.0'),
        "a refill",
    )
    status = fadekey("status", "--json", "--state-dir", lab.folder / "bob").stdout.splitlines()
    summary = [
        (s["link"], s["running"], s["keys"], s["keys_taken"], s["broker_connected"])
        for s in map(json.loads, status)
    ]
    assert summary == [("north", True, 20, 7, True), ("south", True, 20, 0, True)]
    assert [daemon.stop() for daemon in daemons] == [0, 0]
    assert "not running" in fadekey("status", "--state-dir", lab.folder / "bob" / "north").stdout


@pytest.mark.long
def test_the_examples(lab):
    def run(name, *arguments):
        return subprocess.check_output([sys.executable, EXAMPLES / name, *arguments], text=True, timeout=200)

    lab.broker()
    eve = lab.eve("--link", "secret")
    assert "same key on both sides: True" in run("distill_arrays.py")
    eve.ready()
    assert run("custom_source.py", lab.url).count(" agrees\n") == 3
    assert run("secret_message.py", lab.url) == "Bob reads: The channel has changed since you read this.\n"
    eve.stop()
    (line,) = [
        line
        for line in map(json.loads, lab.log.read_text().splitlines())
        if line["topic"].endswith("message")
    ]
    assert line["size"] == 36 + 12 + 44 + 16
    assert b"channel" not in base64.b64decode(line["payload"])
