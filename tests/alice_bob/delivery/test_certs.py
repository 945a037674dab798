import ipaddress
import json
from pathlib import Path

import pytest
from cryptography import x509
from cryptography.x509.verification import PolicyBuilder, Store, VerificationError

from alice_bob.cli import main


def load(path):
    return x509.load_pem_x509_certificate(Path(path).read_bytes())


def test_servers_are_valid_for_loopback_and_named_hosts_only(tmp_path, capsys):
    hosts = ["--host", "Gate.example", "--host", "192.0.2.7"]
    assert main(["certs", "--json", "--out", str(tmp_path / "new"), *hosts, "--sae", "vpn-1"]) == 0
    made = json.loads(capsys.readouterr().out)
    policy = PolicyBuilder().store(Store([load(made["ca"])]))
    names = [x509.DNSName(name) for name in ("localhost", "gate.example")]
    names += [x509.IPAddress(ipaddress.ip_address(name)) for name in ("127.0.0.1", "::1", "192.0.2.7")]
    for server in made["servers"].values():
        for name in names:
            assert len(policy.build_server_verifier(name).verify(load(server["cert"]), [])) == 2
        with pytest.raises(VerificationError):
            policy.build_server_verifier(x509.DNSName("other.example")).verify(load(server["cert"]), [])
    assert [load(each["cert"]).subject.rfc4514_string() for each in made["saes"].values()] == ["CN=vpn-1"]
    secret = [path for path in (tmp_path / "new").iterdir() if b"PRIVATE" in path.read_bytes()]
    assert [path.stat().st_mode & 0o777 for path in secret] == [0o600] * 4


def test_one_file_in_the_way_means_that_nothing_is_written(tmp_path, capsys):
    (tmp_path / "sae-bob.key").write_text("mine")
    assert main(["certs", "--out", str(tmp_path)]) == 2
    assert "sae-bob.key already exists" in capsys.readouterr().err
    assert [path.read_text() for path in tmp_path.iterdir()] == ["mine"]


@pytest.mark.parametrize(
    "flags",
    [
        ["--sae", "../up"],
        ["--sae", "CA"],
        ["--sae", "a", "--sae", "a"],
        ["--sae", "a" * 65],
        ["--host", "gate:443"],
        ["--host", "192.0.2.300"],
        ["--host", ""],
        ["--days", "0"],
    ],
)
def test_bad_flags_are_named(tmp_path, capsys, flags):
    assert main(["certs", "--out", str(tmp_path / "new"), *flags]) == 2
    assert flags[0] in capsys.readouterr().err and not list(tmp_path.iterdir())
