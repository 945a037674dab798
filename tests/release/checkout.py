"""Earlier releases' source, from the repository's own history. `python -m alice_bob` in such a folder runs it."""

import os
import subprocess
import tarfile
import tempfile
from pathlib import Path

# By release, which is also the highest wire version that it speaks.
COMMITS = {1: "ed78482", 2: "1f85570", 3: "0341843"}
FIRST_WITH_MODEM = 3
ROOT = Path(__file__).resolve().parents[2]


class NoHistory(Exception):
    """This copy has no git history, or too shallow a one."""


def unpack(release):
    """The folder that holds a release. It is kept, so that its kernels are compiled only once."""
    commit = COMMITS[release]
    folder = ROOT / ".pytest_cache" / f"release-{commit}"
    if folder.is_dir():
        return folder
    folder.parent.mkdir(exist_ok=True)
    with tempfile.TemporaryDirectory(dir=folder.parent) as scratch:
        archive, tree = Path(scratch, "source.tar"), Path(scratch, "tree")
        command = ["git", "-c", f"safe.directory={ROOT}", "archive", "-o", archive, commit]
        try:
            subprocess.run(
                [*command, "alice_bob", "proto", "sim_radio"], cwd=ROOT, check=True, capture_output=True
            )
        except (OSError, subprocess.CalledProcessError):
            raise NoHistory(f"git cannot find release {release} ({commit}) in this copy's history") from None
        with tarfile.open(archive) as source:
            source.extraction_filter = getattr(tarfile, "data_filter", None)  # from Python 3.11.4
            source.extractall(tree)
        try:
            tree.rename(folder)
        except OSError:
            if not folder.is_dir():  # otherwise another test worker was first
                raise
    return folder


def as_release(release):
    """Keyword arguments for `subprocess` under which Python imports that release."""
    folder = unpack(release)
    return {"cwd": folder, "env": {**os.environ, "PYTHONPATH": str(folder)}}


def need_release(release):
    """`as_release` for a test, which skips without the history; or fails, in CI."""
    import pytest

    try:
        return as_release(release)
    except NoHistory as absent:
        (pytest.fail if os.environ.get("CI", "").lower() in ("true", "1") else pytest.skip)(str(absent))
