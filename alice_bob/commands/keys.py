"""`fadekey keys`: list, export, take or discard the keys in a store, even while its daemon runs."""

import argparse
import base64
import logging
from datetime import UTC, datetime
from pathlib import Path

from alice_bob.common.output import emit
from alice_bob.daemon.store import Key, Store
from alice_bob.daemon.store_file import daemon_running
from alice_bob.errors import FadekeyError, InputError, NoKeyError

log = logging.getLogger(__name__)

_GOES_WITH = {
    "all": ["discard"],
    "radio_only": ["discard"],
    "withheld": ["export"],
    "unmatched": ["list", "export", "discard"],
}


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add(
        "action",
        choices=["list", "export", "take", "discard", "trust"],
        help="list: ids and fingerprints; export: print every key and keep it; take: print a key and delete it; "
        "discard: erase keys; trust: accept a state directory that was moved, not copied",
    )
    add("--state-dir", type=Path, required=True, metavar="DIR", help="the daemon's state directory")
    add("--own", action="store_true", help="take only this side's half, which the peer then takes by --id")
    which = parser.add_mutually_exclusive_group()
    which.add_argument("--count", type=int, metavar="N", help="take this many of the oldest (default 1)")
    which.add_argument("--id", action="append", metavar="UUID", help="take the key that the peer took")
    kind = parser.add_mutually_exclusive_group().add_argument
    kind("--all", action="store_true", help="discard every key")
    kind("--withheld", action="store_true", help="export the keys even while they are withheld")
    kind("--radio-only", action="store_true", help="discard the keys that are not hybrid")
    kind(
        "--unmatched",
        action="store_true",
        help="list, export or discard the keys set aside because the peer lacks them",
    )


def run(args: argparse.Namespace) -> None:
    if args.action != "take" and (args.id or args.own or args.count is not None):
        raise InputError("--count, --id and --own go with `keys take`.")
    if args.count is not None and not 1 <= args.count <= 10**9:
        raise InputError("--count must be from 1 to 1,000,000,000.")
    for flag, actions in _GOES_WITH.items():
        if getattr(args, flag) and args.action not in actions:
            raise InputError(f"--{flag.replace('_', '-')} goes with `keys {'`, `keys '.join(actions)}`.")
    if args.action == "discard":
        return _discard(args)
    if args.action == "trust":
        return _trust(args)
    with Store(args.state_dir) as store:
        keys = _take(store, args) if args.action == "take" else _read(store, args)
    for key in keys:
        if args.action == "list":
            _list(key, args.json)
        else:
            text = base64.b64encode(key.key).decode()
            labels = {
                "hybrid": key.hybrid,
                "secret_pilots": key.secret_pilots,
                "entropy_method": key.entropy_method,
            }
            emit(args.json, {"key_id": key.key_id, "key": text, **labels}, f"{key.key_id} {text}")


def _read(store: Store, args: argparse.Namespace) -> list[Key]:
    if args.unmatched:
        return store.unmatched()
    keys = store.keys()
    if why := store.why_withheld():
        if args.action == "export" and not args.withheld:
            raise NoKeyError(f"No key was exported: {why}.")
        log.warning("warning: %s", why)
    return keys


def _discard(args: argparse.Namespace) -> None:
    if args.all:
        kind, discard = "all", Store.discard_all
    elif args.unmatched:
        kind, discard = "unmatched", Store.discard_unmatched
    elif args.radio_only:
        kind, discard = "radio-only", Store.discard_radio_only
    else:
        raise InputError("`keys discard` needs --all, --radio-only or --unmatched.")
    with Store(args.state_dir) as store:
        count, held = discard(store), store.counts().held
    erased = f"all {count:,}" if args.all else f"{count:,} {kind}"
    record = {"discarded": count, "kind": kind, "keys": held}
    emit(args.json, record, f"Erased {erased} keys; {held:,} keys in store.")


def _trust(args: argparse.Namespace) -> None:
    with Store(args.state_dir) as store:
        if daemon_running(store.directory):
            raise FadekeyError(f"A daemon is using {store.directory}, and has already judged its store.")
        if was_copy := store.is_copy():
            store.reseal()
        counts = store.counts()
    state = "withheld until the two stores have been compared" if counts.withheld else "in store"
    record = {"was_copy": was_copy, "keys": counts.held, "keys_withheld": counts.withheld}
    caution = (
        "If it is a backup, or another copy remains, its keys may be used: run `fadekey keys discard --all`."
    )
    emit(args.json, record, f"The store is trusted; {counts.held:,} keys {state}. {caution}")


def _take(store: Store, args: argparse.Namespace) -> list[Key]:
    if why := store.why_withheld():
        raise NoKeyError(f"No key was taken: {why}.")
    if args.id:
        if keys := store.take_ids([key_id.lower() if key_id.isascii() else "" for key_id in args.id]):
            return keys
        raise InputError("No key was taken: an id is unknown, already taken, or given twice.")
    if keys := store.take(args.count or 1, store.role if args.own else None):
        return keys
    counts = store.counts()
    held = f"{counts.own:,} of this side's own" if args.own else f"{counts.held:,}"
    raise NoKeyError(f"No key was taken: the store holds only {held}.")


def _list(key: Key, as_json: bool) -> None:
    created = datetime.fromtimestamp(key.created, UTC).isoformat(timespec="seconds")
    record = {
        "key_id": key.key_id,
        "fingerprint": key.fingerprint,
        "source": key.source,
        "authenticated": key.authenticated,
        "hybrid": key.hybrid,
        "secret_pilots": key.secret_pilots,
        "entropy_method": key.entropy_method,
        "owner": key.owner,
        "created": created,
    }
    trust = "authenticated" if key.authenticated else "unauthenticated"
    layers = "hybrid" if key.hybrid else "radio-only"
    layers += "  secret-pilots" if key.secret_pilots else ""
    labels = f"{key.source}  {trust}  {layers}  {key.entropy_method}"
    emit(as_json, record, f"{key.key_id}  {key.fingerprint}  {created}  {labels}")
