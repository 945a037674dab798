"""A throwaway authority and its certificates, for trying out mutual TLS."""

import contextlib
import ipaddress
import os
import re
from collections.abc import Sequence
from dataclasses import dataclass
from datetime import UTC, datetime, timedelta
from pathlib import Path

from cryptography import x509
from cryptography.hazmat.primitives import hashes, serialization
from cryptography.hazmat.primitives.asymmetric import ec
from cryptography.x509.oid import ExtendedKeyUsageOID, NameOID

from alice_bob.errors import InputError

SERVERS = ("kme-alice", "kme-bob", "broker")
DEFAULT_SAES = ("sae-alice", "sae-bob")
DEFAULT_DAYS = 365
MAX_DAYS = 3650
_LOOPBACK = ("localhost", "127.0.0.1", "::1")
_FILE_SAFE = re.compile(r"[A-Za-z0-9][A-Za-z0-9_.@-]{0,63}")
_LABEL = r"[A-Za-z0-9_]([A-Za-z0-9_-]{0,61}[A-Za-z0-9_])?"
_HOST = re.compile(rf"({_LABEL}\.)*(?![0-9]+$){_LABEL}")


@dataclass(frozen=True)
class Identity:
    cert: Path
    key: Path


@dataclass(frozen=True)
class Certificates:
    ca: Path
    servers: dict[str, Identity]  # by the names in SERVERS
    saes: dict[str, Identity]  # client certificates, by common name


def make_certificates(
    directory: Path, hosts: Sequence[str] = (), saes: Sequence[str] = DEFAULT_SAES, days: int = DEFAULT_DAYS
) -> Certificates:
    """Write `ca.crt`, and NAME.crt and NAME.key for each server and SAE: all of them or none, over nothing.

    The servers' are valid for loopback and `hosts`. The authority's own key is never written.
    """
    if not 1 <= days <= MAX_DAYS:
        raise InputError(f"--days must be from 1 to {MAX_DAYS:,}.")
    _check_names(saes)
    addresses = x509.SubjectAlternativeName(dict.fromkeys(map(_host, (*_LOOPBACK, *hosts))))
    authority = _Authority(days)
    files = {directory / "ca.crt": authority.pem}
    identities = {
        name: Identity(directory / f"{name}.crt", directory / f"{name}.key") for name in (*SERVERS, *saes)
    }
    for name, identity in identities.items():
        files[identity.cert], files[identity.key] = authority.issue(
            name, addresses if name in SERVERS else None
        )
    _write_new(directory, files)
    return Certificates(
        directory / "ca.crt",
        {name: identities[name] for name in SERVERS},
        {name: identities[name] for name in saes},
    )


def _check_names(saes: Sequence[str]) -> None:
    taken = {"ca", *SERVERS}
    for name in saes:
        if not _FILE_SAFE.fullmatch(name):
            raise InputError(f"--sae {name[:80]!r} must be a letter or digit, then up to 63 more or `_.@-`.")
        if name.lower() in taken:
            raise InputError(f"--sae {name} is the name of another certificate in the set.")
        taken.add(name.lower())


def _host(text: str) -> x509.GeneralName:
    with contextlib.suppress(ValueError):
        return x509.IPAddress(ipaddress.ip_address(text.strip("[]")))
    if len(text) > 253 or not _HOST.fullmatch(text):
        raise InputError(f"--host {text[:80]!r} is not an IP address or an ASCII host name, without a port.")
    return x509.DNSName(text.lower())


def _name(common_name: str) -> x509.Name:
    return x509.Name([x509.NameAttribute(NameOID.COMMON_NAME, common_name)])


class _Authority:
    """Signs with every extension that RFC 5280 asks for, as strict verifiers (Python 3.13's) insist."""

    def __init__(self, days: int) -> None:
        self._key, self._days = ec.generate_private_key(ec.SECP256R1()), days
        # Verifiers look an issuer up by name, so two trial authorities should not share one.
        self._name = _name(f"fadekey trial CA {os.urandom(4).hex()}")
        self.pem = self._sign(self._name, self._key.public_key(), [], is_ca=True)

    def issue(self, name: str, addresses: x509.SubjectAlternativeName | None) -> tuple[bytes, bytes]:
        """A certificate and its key in PEM: a server's at these addresses, or else a client's."""
        key = ec.generate_private_key(ec.SECP256R1())
        extensions: list[x509.ExtensionType] = (
            [x509.ExtendedKeyUsage([ExtendedKeyUsageOID.SERVER_AUTH]), addresses]
            if addresses
            else [x509.ExtendedKeyUsage([ExtendedKeyUsageOID.CLIENT_AUTH])]
        )
        return self._sign(_name(name), key.public_key(), extensions, is_ca=False), key.private_bytes(
            serialization.Encoding.PEM, serialization.PrivateFormat.PKCS8, serialization.NoEncryption()
        )

    def _sign(
        self, subject: x509.Name, key: ec.EllipticCurvePublicKey, more: list[x509.ExtensionType], is_ca: bool
    ) -> bytes:
        now = datetime.now(UTC)
        usage = x509.KeyUsage(
            digital_signature=not is_ca,
            content_commitment=False,
            key_encipherment=False,
            data_encipherment=False,
            key_agreement=False,
            key_cert_sign=is_ca,
            crl_sign=is_ca,
            encipher_only=False,
            decipher_only=False,
        )
        builder = (
            x509.CertificateBuilder()
            .subject_name(subject)
            .issuer_name(self._name)
            .public_key(key)
            .serial_number(x509.random_serial_number())
            .not_valid_before(now - timedelta(days=1))  # the other machine's clock may be behind
            .not_valid_after(now + timedelta(days=self._days))
            .add_extension(x509.BasicConstraints(is_ca, 0 if is_ca else None), critical=True)
            .add_extension(usage, critical=True)
        )
        for extension in (
            x509.SubjectKeyIdentifier.from_public_key(key),
            x509.AuthorityKeyIdentifier.from_issuer_public_key(self._key.public_key()),
            *more,
        ):
            builder = builder.add_extension(extension, critical=False)
        return builder.sign(self._key, hashes.SHA256()).public_bytes(serialization.Encoding.PEM)


def _write_new(directory: Path, files: dict[Path, bytes]) -> None:
    try:
        directory.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise InputError(f"{directory} cannot be made a directory: {error.strerror}.") from None
    with contextlib.ExitStack() as undo:
        for path, data in files.items():
            try:
                mode = 0o600 if path.suffix == ".key" else 0o644
                with os.fdopen(os.open(path, os.O_WRONLY | os.O_CREAT | os.O_EXCL, mode), "wb") as file:
                    undo.callback(path.unlink)
                    file.write(data)
            except FileExistsError:
                raise InputError(
                    f"{path} already exists, so nothing was written; use another --out."
                ) from None
            except OSError as error:
                raise InputError(f"{path} cannot be written: {error.strerror}.") from None
        undo.pop_all()
