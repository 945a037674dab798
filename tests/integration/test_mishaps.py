"""Real daemons after a restored backup, and without ML-KEM."""

import sys

import pytest

from tests import processes
from tests.mishaps import part_stores

pytestmark = pytest.mark.slow

WITHOUT_MLKEM = """
import sys
from cryptography.hazmat.backends.openssl.backend import backend
from alice_bob.cli import main

type(backend).mlkem_supported = lambda self: False
sys.exit(main())
"""


@pytest.mark.long
def test_a_restored_backup_gives_no_key_twice(lab):
    assert part_stores(lab, "alice", "restored") == {"alice": 12, "bob": 12}


@pytest.mark.long
def test_without_ml_kem_auto_warns_and_require_is_refused(lab, monkeypatch):
    lab.mosquitto(), lab.radio()
    bob = lab.daemon("bob", "--keys", 1)
    monkeypatch.setattr(processes, "COMMAND", [sys.executable, "-c", WITHOUT_MLKEM])
    refused = lab.daemon("alice", "--hybrid", "require")
    assert refused.wait() == 2
    assert not (lab.folder / "alice").exists()
    alice = lab.daemon("alice", "--keys", 1)
    assert alice.wait() == bob.wait() == 0
    assert "without ML-KEM" in refused.errors and "without ML-KEM" in alice.errors
    assert alice.named("summary")[0]["keys_hybrid"] == 0
