"""Uses of the commands that earlier releases and today's code both go through, and the JSON fields that they print."""

import contextlib
import io
import json
import shutil
import urllib.request
from pathlib import Path

from alice_bob.cli import main
from tests.processes import fadekey, until

PSK = "release 1's test key, which is no secret"
_COUNTS = ("drops", "skipped")  # objects whose names are data
_KINDS = {bool: "boolean", int: "number", float: "number", str: "string", list: "array", dict: "object"}


def files(release):
    return Path(__file__).parent / "files" / str(release)


def pinned(release):
    return json.loads((files(release) / "promises.json").read_text())


def run(*words):
    """The JSON lines of a command of today's code, run in this process."""
    with contextlib.redirect_stdout(io.StringIO()) as output:
        assert main([*map(str, words), "--json"]) == 0
    return [json.loads(line) for line in output.getvalue().splitlines()]


def run_apart(options, *words):
    done = fadekey(*words, "--json", **options)
    assert done.returncode == 0, done.stderr
    return [json.loads(line) for line in done.stdout.splitlines()]


def fields(path, value):
    """A line for each field under `value`, and one for its type unless it is null."""
    yield f"{path} exists"
    if value is not None:
        yield f"{path} is a JSON {_KINDS[type(value)]}"
    if isinstance(value, list):
        for item in value:
            yield from fields(f"{path}[]", item)
    elif isinstance(value, dict) and not path.endswith(_COUNTS):
        for name, item in value.items():
            yield from fields(f"{path}.{name}", item)


def printed(command, lines):
    return {field for line in lines for field in fields(f"{command} {line.get('event', 'line')}", line)}


def copy_states(folder, release):
    """Git keeps no modes, and opening a store may migrate it."""
    for role in ("alice", "bob"):
        (folder / role).mkdir(0o700)
        for file in (files(release) / role).iterdir():
            Path(shutil.copy(file, folder / role)).chmod(0o600)


def demo(options):
    return printed("demo", run_apart(options, "demo", "--keys", 1, "--speed", "max"))


def _columns(path):
    return {f"{path.name} has the column {name}" for name in path.read_text().splitlines()[0].split(",")}


def offline(folder, release, run=run):
    """The fields of the commands that need no other process, some of them run on that release's stores."""
    copy_states(folder, release)
    alice, bob, eve = (folder / f"{role}.npz" for role in ("alice", "bob", "eve"))
    uses = [
        ["capacity", "--eve-correlation", 0.5],
        ["capacity", "--phase-offset", "per-sounding"],
        ["simulate", "--soundings", 400, "--seed", 1, "--eve-correlation", 0.6, "--out", folder],
        ["distill", alice, bob, "--eve", eve, "--out", folder / "keys"],
        ["report", folder / "keys", "--out", folder / "report.html"],
        ["inspect", alice],
        ["inspect", alice, bob],
        ["compare", alice, bob, "--eve", eve, "--method", "mean", "--sounding-hz", 10, "--out", folder],
        [
            "sweep",
            "--vary",
            "snr-db=20",
            "--soundings",
            100,
            "--method",
            "mean",
            "--seed",
            1,
            "--out",
            folder,
        ],
        ["certs", "--out", folder / "certs"],
        ["status", "--state-dir", folder / "alice"],
        *(["keys", action, "--state-dir", folder / "alice"] for action in ("list", "export", "take")),
    ]
    if release >= 3:
        uses += [
            ["capacity", "--eve-transmits-db", -10],
            ["simulate", "--iq", "--soundings", 70, "--seed", 1, "--out", folder / "iq"],
            ["inspect", folder / "iq" / "alice.sigmf-meta"],
            ["compare", alice, bob, "--method", "mean", "--tune", "--out", folder / "tuned"],
            ["keys", "discard", "--radio-only", "--state-dir", folder / "alice"],
        ]
    found = set()
    for words in uses:
        found |= printed(" ".join(words[: 1 + (words[0] == "keys")]), run(*words))
    found |= _columns(folder / "compare.csv") | _columns(folder / "sweep.csv")
    found |= set(fields("summary.json", json.loads((folder / "keys" / "summary.json").read_text())))
    lines = (folder / "keys" / "traffic.jsonl").read_text().splitlines()
    return found | printed("traffic.jsonl", map(json.loads, lines))


def live(lab, release, role, peer, own, run=run):
    """Add keys to a release's stored pair, and return the fields and metrics that `role`'s side shows.

    `peer` and `own` are `subprocess` options: for the other role, and for this side.
    """
    copy_states(lab.folder, release)
    lab.secret("psk", PSK)
    broker = lab.start("broker", "--listen", f"127.0.0.1:{lab.broker_port}", **own)
    # Each release's stations meet the other's air, in one role or the other.
    air = own if role == "alice" else peer
    radio = lab.start("radio", "--listen", lab.air, "--speed", "max", **air)
    broker.ready(), radio.ready()
    eve = lab.start("eve", "--broker", lab.url, "--link", "lab", "--log", lab.log, "--radio", lab.air, **own)
    eve.ready()
    full = len(pinned(release)["keys"]["alice"]) + 30
    ours = lab.daemon(role, "--max-keys", full, "--verbose", "--metrics-listen", "127.0.0.1:0", **own)
    theirs = lab.daemon("bob" if role == "alice" else "alice", "--max-keys", full, **peer)

    def status():
        return run("status", "--state-dir", lab.folder / role)[0]

    def keyed(daemon):
        return sum(block["key_bits"] > 0 for block in daemon.named("block"))

    url = f"http://{ours.ready()['metrics_listen']}/metrics"
    theirs.ready()
    until(
        lambda: keyed(ours) and (now := status())["keys"] == full and now.get("blocks"),
        lambda: f"full stores: {ours.errors}{theirs.errors}",
    )
    until(lambda: keyed(ours) == keyed(theirs), "both sides to commit")
    until(lambda: eve.named("attack"), lambda: f"Eve's attack: {eve.errors}")
    with urllib.request.build_opener(urllib.request.ProxyHandler({})).open(url) as page:
        lines = page.read().decode().splitlines()
    found = {f"metric {line[7:]}" for line in lines if line.startswith("# TYPE fadekey_")}
    found |= printed("status", [status()])
    for name, process in {role: ours, "eve": eve, "radio": radio, "broker": broker}.items():
        assert process.stop() == 0, process.errors
        found |= printed(name, process.events)
    assert theirs.stop() == 0, theirs.errors
    return found
