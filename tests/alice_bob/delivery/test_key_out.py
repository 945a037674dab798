import asyncio
import base64
import errno
import logging
import os
import shlex
import sys
import time

import pytest

from alice_bob.commands.daemon_flags import add_daemon_arguments
from alice_bob.commands.parser import Parser
from alice_bob.delivery import Delivery, hook, key_out
from alice_bob.errors import InputError
from proto.session.custody import Memory

pytestmark = pytest.mark.slow


async def eventually(condition):
    async with asyncio.timeout(30):
        while not condition():
            await asyncio.sleep(0.01)


@pytest.fixture
def path(tmp_path):
    return tmp_path / "wg $(x); psk"


@pytest.fixture
def rotate(stores, batch):
    def commit(delivery=None):
        """The line that the file should come to hold."""
        made = batch()
        stores["alice"].save(Memory(), made)
        if delivery:
            delivery.committed()
        return base64.b64encode(made.rotating.key).decode() + "\n"

    return commit


def shell(script, *arguments):
    return "--key-out-command", shlex.join(["sh", "-c", script, "sh", *map(str, arguments)])


def is_key(text):
    return len(text) == 45 and len(base64.b64decode(text)) == 32


async def test_without_flags_nothing_is_served(delivery):
    idle = delivery()
    async with idle as ready:
        idle.committed()
    assert (ready, idle.rotation_s, idle.serving) == ({}, None, False)


async def test_the_command_sees_each_change_once_and_the_key_only_in_the_file_and_its_input(
    delivery, path, rotate, stores, tmp_path, caplog, capfd
):
    caplog.set_level(logging.INFO)
    seen, environment = tmp_path / "seen", tmp_path / "environment"
    script = 'env >> "$2"; cat "$FADEKEY_KEY_FILE" >&2; tee -a "$1" < /dev/stdin'
    seen.touch()
    made, lines = delivery("--key-out", path, *shell(script, seen, environment)), []
    assert (made.rotation_s, made.serving) == (120, True)
    async with made:
        await eventually(seen.read_text)
        for _ in range(2):
            inode = path.stat().st_ino
            lines.append(rotate(made))
            await eventually(lambda: seen.read_text().endswith(lines[-1]))
            assert path.stat().st_ino != inode and path.stat().st_mode & 0o777 == 0o600
            made.committed()  # a batch without a rotating key
    first, *agreed, last = everything = seen.read_text().splitlines(keepends=True)
    assert agreed == lines and is_key(first) and last == path.read_text() and len(set(everything)) == 4
    assert f"FADEKEY_KEY_ID={stores['alice'].rotating().key_id}\n" in environment.read_text()
    assert environment.read_text().count("FADEKEY_KEY_ID=\n") == 2
    public = caplog.text + environment.read_text() + "".join(capfd.readouterr())
    assert not any(line.strip() in public for line in everything)


async def test_a_key_expires_and_renewal_recovers(delivery, path, rotate, caplog):
    made = delivery("--key-out", path, "--key-out-interval", 0.1, "--key-out-expiry", 1)
    async with made:
        for times in (1, 2):
            line = rotate(made)
            await eventually(lambda line=line: path.read_text() == line)
            await eventually(lambda times=times: caplog.text.count("not renewed within 1 s") == times)
            assert path.read_text() != line and is_key(path.read_text())


async def test_a_longer_expiry_does_not_bring_an_expired_key_back(delivery, path, rotate, caplog):
    made = delivery("--key-out", path, "--key-out-interval", 0.1, "--key-out-expiry", 1)
    async with made:
        line = rotate(made)
        await eventually(lambda: "not renewed within 1 s" in caplog.text)
    async with delivery("--key-out", path):
        assert path.read_text() != line


@pytest.mark.parametrize(("age_s", "restored"), [(0, True), (700, True), (721, False), (-100, False)])
async def test_a_restart_restores_only_a_fresh_key(delivery, path, rotate, monkeypatch, age_s, restored):
    now = time.time()
    with monkeypatch.context() as patch:
        patch.setattr(time, "time", lambda: now - age_s)
        line = rotate()
    path.write_text(line)
    async with delivery("--key-out", path):
        assert (path.read_text() == line) == restored
        assert is_key(path.read_text()) and path.stat().st_mode & 0o777 == 0o600


@pytest.mark.parametrize("hybrid", [True, False])
async def test_under_hybrid_require_only_a_hybrid_key_is_restored(stores, batch, path, hybrid):
    made, parser = batch(hybrid=hybrid), Parser()
    stores["alice"].save(Memory(), made)
    add_daemon_arguments(parser)
    args = parser.parse_args(["--key-out", str(path), "--hybrid", "require"])
    async with Delivery(args, stores["alice"], "live", 1000):
        assert (base64.b64decode(path.read_text()) == made.rotating.key) == hybrid


@pytest.mark.parametrize(("expiry_s", "step_s"), [(1, -1000), (500, 1000)])
async def test_a_stepped_clock_never_lengthens_a_life(delivery, path, rotate, monkeypatch, expiry_s, step_s):
    line, clock = rotate(), time.time
    async with delivery("--key-out", path, "--key-out-interval", 0.1, "--key-out-expiry", expiry_s):
        assert path.read_text() == line
        monkeypatch.setattr(time, "time", lambda: clock() + step_s)
        await eventually(lambda: path.read_text() != line)


@pytest.mark.parametrize(
    ("flags", "kept"),
    [
        ([], False),
        (["--key-out-at-exit", "keep"], True),
        (["--keys", 1], True),
        (["--keys", 1, "--key-out-at-exit", "expire"], False),
    ],
)
async def test_what_exit_leaves(delivery, path, rotate, flags, kept):
    made = delivery("--key-out", path, *flags)
    async with made:
        line = rotate(made)
    assert (path.read_text() == line) == kept and is_key(path.read_text())


async def test_a_full_disk_delays_a_new_key_but_not_an_expiry(delivery, path, rotate, monkeypatch, caplog):
    def full(*_):
        raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))

    old, made = rotate(), delivery("--key-out", path)
    monkeypatch.setattr(key_out, "_TICK_S", 0.01)
    async with made:
        with monkeypatch.context() as patch:
            patch.setattr(key_out, "write_secret", full)
            new = rotate(made)
            await eventually(lambda: "No space left" in caplog.text)
            assert path.read_text() == old
        await eventually(lambda: path.read_text() == new)
        monkeypatch.setattr(key_out, "write_secret", full)
    assert path.read_text() not in (old, new) and is_key(path.read_text())


async def test_a_failing_command_is_repeated_until_it_works(delivery, path, tmp_path, monkeypatch, caplog):
    caplog.set_level(logging.INFO)
    monkeypatch.setattr(hook, "FIRST_RETRY_S", 0.01)
    tries = tmp_path / "tries"
    async with delivery(
        "--key-out", path, *shell('echo >> "$1"; [ $(wc -l < "$1") -ge 3 ] || exit 7', tries)
    ):
        await eventually(lambda: "works again" in caplog.text)
    assert tries.read_text() == "\n" * 3 and caplog.text.count("exit status 7") == 1


async def test_a_hanging_command_is_killed_with_its_children(delivery, path, rotate, tmp_path, caplog):
    os.mkfifo(pipe := tmp_path / "pipe")
    reader = os.open(pipe, os.O_RDONLY | os.O_NONBLOCK)
    hang = shell('exec > "$1"; sleep 600 & echo started; wait', pipe)
    made = delivery("--key-out", path, *hang, "--key-out-command-timeout", 0.3)
    async with made:
        line = rotate(made)
        await eventually(lambda: path.read_text() == line and "did not end within 0.3 s" in caplog.text)
    os.set_blocking(reader, True)
    with os.fdopen(reader) as written:  # it ends only when no `sleep` holds it open
        assert "started" in await asyncio.wait_for(asyncio.to_thread(written.read), 30)


async def test_no_shell_reads_the_command(delivery, path, tmp_path):
    out, script = tmp_path / "out", "import sys; open(sys.argv[1], 'w').write(repr(sys.argv[2:]))"
    command = shlex.join([sys.executable, "-c", script, str(out)]) + " $HOME ; * 'a b'"
    async with delivery("--key-out", path, "--key-out-command", command):
        pass
    assert out.read_text() == repr(["$HOME", ";", "*", "a b"])


async def test_a_symbolic_link_is_followed(delivery, path, rotate, tmp_path):
    path.symlink_to(tmp_path / "real")
    line = rotate()
    async with delivery("--key-out", path):
        assert path.is_symlink() and (tmp_path / "real").read_text() == line


def test_bad_flags_are_named_and_lose_nothing(delivery, path, tmp_path, etsi_flags, certs):
    notes = tmp_path / "notes"
    notes.write_text("not a key\n")
    for flags, words in [
        (["--key-out", notes], "something other than a key"),
        (["--key-out", tmp_path], "not a regular file"),
        (["--key-out", tmp_path / "no" / "psk"], "does not exist"),
        (["--key-out", notes / "psk"], "cannot be used"),
        (["--key-out", certs.ca, *etsi_flags()], "would overwrite --etsi-ca"),
        (["--key-out-interval", 0], "above 0"),
        (["--key-out-interval", "nan"], "above 0"),
        (["--key-out-expiry", "inf"], "at most"),
        (["--key-out-expiry", 120], "longer than"),
        (["--key-out-command", " "], "empty"),
        (["--key-out-command", "wg 'set"], "quotation"),
        (["--key-out-command", notes], "not a program"),
    ]:
        with pytest.raises(InputError, match=words):
            delivery("--key-out", path, *flags)
    with pytest.raises(InputError, match="goes with --key-out"):
        delivery("--key-out-interval", 5)
    assert notes.read_text() == "not a key\n" and not path.exists()
