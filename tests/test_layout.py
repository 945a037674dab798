"""The import check of `make lint` must be able to fail."""

import shutil
import subprocess
import sys
from pathlib import Path

import pytest

pytestmark = pytest.mark.slow

ROOT = Path(__file__).parents[1]
CHECK = "import sys; from importlinter.cli import lint_imports; sys.exit(lint_imports(no_cache=True))"


def check_imports(folder, module="proto/errors.py", line=""):
    for package in ("alice_bob", "proto", "sim_radio"):
        shutil.copytree(ROOT / package, folder / package, ignore=shutil.ignore_patterns("__pycache__"))
    shutil.copy(ROOT / "pyproject.toml", folder)
    with (folder / module).open("a") as file:
        print(line, file=file)
    return subprocess.run([sys.executable, "-c", CHECK], cwd=folder, capture_output=True, text=True)


def test_the_folders_keep_their_order(tmp_path):
    checked = check_imports(tmp_path)
    assert checked.returncode == 0, checked.stdout


@pytest.mark.long_except("proto/session/run.py-time")
@pytest.mark.parametrize(
    ("module", "imported"),
    [
        ("proto/features/model.py", "proto.entropy.allowances"),
        ("proto/session/run.py", "time"),
        ("proto/session/run.py", "proto.checks"),
        ("proto/session/run.py", "proto.features"),
        ("proto/entropy/charge.py", "proto.keying.schedule"),
        ("proto/checks/gates.py", "proto.belief.estimator"),
        ("proto/keying/keyer.py", "proto.session"),
        ("alice_bob/recordings/reader.py", "alice_bob.daemon.store"),
        ("sim_radio/channel.py", "proto.errors"),
    ],
)
def test_an_import_out_of_order_is_refused(tmp_path, module, imported):
    checked = check_imports(tmp_path, module, f"import {imported}")
    assert checked.returncode == 1
    assert f"-> {imported}" in checked.stdout


@pytest.mark.parametrize("package", ["proto", "alice_bob"])
def test_few_modules_are_loose(package):
    assert len(list((ROOT / package).glob("*.py"))) <= 7
