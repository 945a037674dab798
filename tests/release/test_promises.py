"""Each release's flags, JSON fields, Python names and message fields are all still there. Additions are free."""

import re
import tomllib

import numpy as np
import pytest

from alice_bob.cli import main
from sim_radio import Channel, simulate
from tests.release import surface, tours
from tests.release.checkout import COMMITS, ROOT

PINNED = {release: tours.pinned(release) for release in COMMITS}


def promised(kind):
    return {line for pinned in PINNED.values() for line in pinned.get(kind, ())}


def field_by_field(lines):
    """A default that is a dataclass promises each of its fields apart, so that it may gain more."""
    for line in lines:
        if found := re.fullmatch(r"(.* defaults to \w+)\((\w+=.*)\)", line):
            yield from (f"{found[1]} with {field}" for field in re.split(r", (?=\w+=)", found[2]))
        else:
            yield line


def test_flags():
    assert sorted(promised("flags") - set(surface.flags())) == []
    required = surface.required_flags()
    for pinned in PINNED.values():
        commands = {line.split()[0] for line in pinned["flags"]}
        assert {name for name in required if name.split()[0] in commands} <= set(pinned["required_flags"])


@pytest.mark.parametrize("release", COMMITS)
def test_python_names_and_signatures(release):
    before = set(field_by_field(PINNED[release]["names"]))
    now = set(field_by_field(surface.names(PINNED[release]["documented"])))
    assert sorted(line for line in before - now if not line.endswith("is required")) == []
    newly_required = [line for line in now - before if line.endswith("is required")]
    assert [line for line in newly_required if f"{line.split('(')[0]} exists" in before] == []


def test_message_fields():
    assert sorted(promised("messages") - set(surface.messages())) == []


@pytest.mark.long
@pytest.mark.slow
def test_json_fields(tmp_path):
    assert sorted(promised("offline") - tours.offline(tmp_path, max(COMMITS))) == []


@pytest.mark.parametrize("release", COMMITS)
def test_a_seed_gives_the_same_soundings(release, pinned_seeds):
    heard = simulate(Channel(), 130, seed=1).eve[::43, ::17].ravel()
    np.testing.assert_allclose(heard, np.array(PINNED[release]["seeded"]) @ [1, 1j], atol=1e-4)


def test_the_command_and_the_citation_name_the_projects_version(capsys):
    version = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]["version"]
    assert main(["--version"]) == 0
    assert capsys.readouterr().out == f"{version}\n"
    assert f"\nversion: {version}\n" in (ROOT / "CITATION.cff").read_text()
