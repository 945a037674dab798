"""The server's side of mutual TLS."""

import ssl
from pathlib import Path
from typing import Any, NoReturn

from alice_bob.delivery.options import EtsiOptions
from alice_bob.errors import InputError


def server_context(options: EtsiOptions) -> ssl.SSLContext:
    """A context that trusts `options.ca` alone, and no authority of the system's."""

    def encrypted() -> NoReturn:  # OpenSSL would otherwise stop to ask on the terminal
        raise InputError(f"--etsi-key {options.key} is encrypted; the daemon needs it without a passphrase.")

    for flag, path in (("--etsi-cert", options.cert), ("--etsi-key", options.key), ("--etsi-ca", options.ca)):
        _check_readable(flag, path)
    context = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
    context.minimum_version = ssl.TLSVersion.TLSv1_2
    context.verify_mode = ssl.CERT_REQUIRED
    try:
        context.load_verify_locations(options.ca)
    except ssl.SSLError:
        raise InputError(f"--etsi-ca {options.ca} is not a PEM certificate.") from None
    try:
        context.load_cert_chain(options.cert, options.key, encrypted)
    except ssl.SSLError as error:
        cause = f" ({error.reason.lower().replace('_', ' ')})" if error.reason else ""
        raise InputError(
            f"--etsi-cert {options.cert} and --etsi-key {options.key} are not a usable PEM certificate "
            f"and its private key{cause}."
        ) from None
    return context


def _check_readable(flag: str, path: Path) -> None:
    try:
        if path.exists() and not path.is_file():
            raise InputError(f"{flag} {path} is not a regular file.")
        path.open("rb").close()
    except OSError as error:
        raise InputError(f"{flag} {path} cannot be read: {error.strerror}.") from None


def common_name(certificate: dict[str, Any] | None) -> str | None:
    """Of a verified certificate as `getpeercert` gives it. One with several names nobody."""
    subject = (certificate or {}).get("subject", ())
    names = [value for part in subject for kind, value in part if kind == "commonName"]
    return names[0] if len(names) == 1 else None
