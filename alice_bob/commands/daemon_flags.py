"""A daemon's flags, and the TOML file that can hold the same."""

import argparse
import re
import tomllib
from pathlib import Path
from typing import Any, get_args

from alice_bob.commands.parser import Parser
from alice_bob.common.addresses import address
from alice_bob.common.traffic import link_name
from alice_bob.daemon.broker_options import add_broker_arguments
from alice_bob.daemon.link import DEFAULT_CAPACITY, DEFAULT_HYBRID
from alice_bob.daemon.source_flags import SOURCE_FLAGS, add_source_arguments, check_source_flags, has_source
from alice_bob.delivery import add_delivery_arguments
from alice_bob.errors import InputError
from alice_bob.keying import add_keying_arguments
from alice_bob.recordings import add_read_arguments
from proto.wire.messages import Hybrid

MAX_LINKS = 1000
WHOLE_DAEMON = ("broker", "metrics")  # how the names of the options that all links share begin
_MAX_CONFIG_BYTES = 1_000_000


def add_daemon_arguments(parser: argparse.ArgumentParser) -> None:
    """Every default is None, so that a flag can be told from its absence."""
    parser.add_argument(
        "--config", type=Path, metavar="FILE", help="a TOML file of these flags, and of links"
    )
    _add_settable(parser)


def _add_settable(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("--link", metavar="NAME", help="the link's name, the same on both sides")
    add("--state-dir", type=Path, metavar="DIR", help="where this side keeps its keys")
    add_source_arguments(parser)
    add("--psk-file", type=Path, metavar="FILE", help="a pre-shared key that authenticates every message")
    add(
        "--hybrid",
        choices=get_args(Hybrid),
        help=f"mask each key with an ML-KEM-768 and X25519 exchange (default {DEFAULT_HYBRID}: if the peer can)",
    )
    add("--keys", type=int, metavar="N", help="exit once the store holds this many")
    add(
        "--max-keys",
        type=int,
        metavar="N",
        help=f"pause sounding at this many (default {DEFAULT_CAPACITY:,})",
    )
    add(
        "--unfetched-expiry",
        type=float,
        metavar="SECONDS",
        help="erase a key this long after the peer's side took it (default: never)",
    )
    add("--metrics-listen", type=address, metavar="HOST:PORT", help="serve Prometheus metrics")
    add("--verbose", action="store_true", default=None, help="also report every change of state")
    add_broker_arguments(parser)
    add_keying_arguments(parser)
    add_delivery_arguments(parser)
    add_read_arguments(parser)


def links_from(args: argparse.Namespace) -> list[argparse.Namespace]:
    """Each link's options. A flag beats the link's table, which beats the top of the file."""
    flags = {name: value for name, value in vars(args).items() if value is not None}
    shared, tables = _read(args.config) if args.config else ({}, [])
    if tables and args.link is not None:
        tables = [table for table in tables if table["link"] == args.link]
        if not tables:
            raise InputError(f"{args.config} has no link named {link_name(args.link)}.")
    links = []
    for table in tables or [{}]:
        merged = dict.fromkeys(vars(args))
        for layer in (shared, table, flags):
            if layer.keys() & SOURCE_FLAGS:
                merged.update(dict.fromkeys(SOURCE_FLAGS))
            merged.update(layer)
        link = argparse.Namespace(**merged)
        for missing, flag in ((link.link is None, "--link"), (link.state_dir is None, "--state-dir")):
            if missing:
                raise InputError(f"{flag} is needed, as a flag or in the --config file.")
        if not has_source(link):
            raise InputError(
                f"Link {link_name(link.link)} needs a source of soundings: --sdr, --serial, --radio or --trace."
            )
        link.link = link_name(link.link)
        if table and ("state_dir" in flags or "state_dir" not in table):
            link.state_dir = link.state_dir / link.link
        links.append(link)
    if len({link.link for link in links}) < len(links):
        raise InputError(f"{args.config} names a link twice.")
    check_source_flags(links)
    for name in ("trace", "serial", "sdr", "key_out"):
        paths = [str(getattr(link, name)) for link in links if getattr(link, name) is not None]
        if len(set(paths)) < len(paths):
            raise InputError(f"Two links cannot share one --{name.replace('_', '-')}.")
    return links


def _read(path: Path) -> tuple[dict[str, Any], list[dict[str, Any]]]:
    try:
        with path.open("rb") as file:
            data = file.read(_MAX_CONFIG_BYTES + 1)
        if len(data) > _MAX_CONFIG_BYTES:
            raise InputError(
                f"{path} is longer than the {_MAX_CONFIG_BYTES:,} bytes that a config file may have."
            )
        document = tomllib.loads(data.decode("utf-8-sig"))
    except OSError as error:
        raise InputError(f"{path} cannot be read: {error.strerror}.") from None
    except UnicodeDecodeError:
        raise InputError(f"{path} is not UTF-8 text, as TOML must be.") from None
    except (ValueError, RecursionError) as error:
        raise InputError(f"{path} is not valid TOML: {error}.") from None
    tables = document.pop("links", [])
    if not isinstance(tables, list) or not all(isinstance(t, dict) and "link" in t for t in tables):
        raise InputError(f'{path}: each link is a [[links]] table with link = "NAME".')
    if len(tables) > MAX_LINKS:
        raise InputError(f"{path} has more than the {MAX_LINKS:,} links that a daemon may serve.")
    parser = _ConfigParser(prog=str(path), allow_abbrev=False, add_help=False)
    _add_settable(parser)
    links = [_options(parser, table, path) for table in tables]
    if whole := next((name for link in links for name in link if name.startswith(WHOLE_DAEMON)), None):
        raise InputError(
            f"{path}: {whole.replace('_', '-')} is for the whole daemon, so it goes above the links."
        )
    return _options(parser, document, path), links


class _ConfigParser(Parser):
    def error(self, message: str) -> Any:
        raise InputError(f"{self.prog}: {message.replace('argument --', '')}.")


def _options(parser: argparse.ArgumentParser, table: dict[str, Any], path: Path) -> dict[str, Any]:
    """A table's values, checked by the flags' own parser. Paths are relative to the file."""
    known, words = vars(parser.parse_args([])), []
    for key, value in table.items():
        if key.replace("-", "_") not in known:
            raise InputError(f"{path}: there is no option named {key!r}.")
        flag = f"--{key.replace('_', '-')}"
        for item in value if flag == "--serial-send" and isinstance(value, list) else [value]:
            if not isinstance(item, str | int | float) or "\0" in str(item):
                raise InputError(f"{path}: {key} must be text, a number, or true or false.")
            words += [flag] if item is True else [] if item is False else [f"{flag}={item}"]
    options = {name: value for name, value in vars(parser.parse_args(words)).items() if value is not None}
    if options.get("trace", "-") != "-":
        options["trace"] = str(path.parent / options["trace"])
    if "serial" in options and not re.fullmatch(
        r"(?i)COM\d+", options["serial"]
    ):  # Windows' ports are no paths
        options["serial"] = str(path.parent / options["serial"])
    return {
        name: path.parent / value if isinstance(value, Path) else value for name, value in options.items()
    }
