"""One link of a daemon: its configuration, its store, source and delivery, and what is printed about it."""

import argparse
import asyncio
import contextlib
import logging
import sys
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any, Self

from alice_bob.common import summary
from alice_bob.common.files import read_secret
from alice_bob.common.output import emit, printable, timestamped
from alice_bob.common.service import off_loop, together
from alice_bob.daemon.connection import Connection
from alice_bob.daemon.link import DEFAULT_CAPACITY, DEFAULT_HYBRID, UNAUTHENTICATED, Link, LinkOptions
from alice_bob.daemon.source_flags import source_from
from alice_bob.daemon.sources import Source
from alice_bob.daemon.store import Store
from alice_bob.delivery import Delivery
from alice_bob.delivery.options import etsi_options, key_out_options
from alice_bob.errors import FadekeyError, NoKeyError
from alice_bob.keying import settings_from
from proto.session.events import BlockDone, Calibrated, Entered, Exchanged, Notice, Output, Save
from proto.wire.messages import Role

log = logging.getLogger(__name__)


def announce(as_json: bool, record: dict[str, Any], text: str) -> None:
    emit(as_json, record, timestamped(text, sys.stdout))


@dataclass(frozen=True)
class LinkConfig:
    """A link's flags, checked as far as they can be without opening anything. A reload compares these."""

    role: Role
    args: argparse.Namespace = field(repr=False)
    options: LinkOptions

    @classmethod
    def read(cls, role: Role, args: argparse.Namespace) -> Self:
        options = LinkOptions(
            settings_from(vars(args)),
            _read_psk(args.psk_file),
            args.keys,
            DEFAULT_CAPACITY if args.max_keys is None else args.max_keys,
            hybrid=args.hybrid or DEFAULT_HYBRID,
            unfetched_expiry_s=args.unfetched_expiry,
        )
        etsi_options(args)
        key_out_options(args)
        return cls(role, args, options)

    async def source(self) -> Source:
        return await off_loop(lambda: source_from(self.args, self.role, self.options.psk))


def _read_psk(path: Path | None) -> bytes | None:
    """Text is taken without the mark and line ending that an editor may have added to one side's copy."""
    if path is None:
        return None
    data = read_secret(path)
    text = data.removeprefix(b"\xef\xbb\xbf").strip()
    return text if text.isascii() else data


class ServedLink:
    """Call `open`, then `start`, and `close` in any case.

    Attributes:
        listening: Where its ETSI server listens, as fields of the ready event.
        failure: Why it has stopped, if it failed. Its stored keys are still delivered.
        done: Whether it has no more work that would keep the daemon up.
    """

    link: Link
    _delivery: Delivery

    def __init__(self, config: LinkConfig, is_alone: Callable[[], bool]) -> None:
        self.config, self._args, self._is_alone = config, config.args, is_alone
        self.listening: dict[str, str] = {}
        self.failure: Exception | None = None
        self.done = False
        self._stack = contextlib.AsyncExitStack()

    @property
    def _label(self) -> str:
        return "" if self._is_alone() else f"{self._args.link}: "

    async def open(self, source: Source, connection: Connection) -> None:
        args, options, stack = self._args, self.config.options, self._stack
        # In a thread, since a migration is long and the other links go on.
        store = await off_loop(
            lambda: stack.enter_context(Store.for_daemon(args.state_dir, args.link, self.config.role))
        )
        self._delivery = Delivery(args, store, source.queue.origin, options.capacity)
        if options.psk is None:
            log.warning("%swarning: %s", self._label, UNAUTHENTICATED)
        options = replace(options, rotation_s=self._delivery.rotation_s)
        self.link = Link(store, source, connection, options, self._watch)
        stack.callback(connection.unsubscribe, args.link)
        self.listening = await stack.enter_async_context(self._delivery)

    def start(self, on_change: Callable[[], None]) -> None:
        """`on_change` is called when the link is ready, and when it has finished or failed."""

        async def stop() -> None:
            task.cancel()
            await asyncio.wait([task])
            if self.link.ready.is_set():
                self._summarize()

        task = asyncio.create_task(self._run(on_change))
        self._stack.push_async_callback(stop)

    async def close(self) -> None:
        await self._stack.aclose()

    async def _run(self, on_change: Callable[[], None]) -> None:
        async def report_ready() -> None:
            await self.link.ready.wait()
            on_change()
            await asyncio.Event().wait()

        try:
            await together(self.link.run(), report_ready())
        except Exception as error:  # the daemon decides whether that ends it
            self.failure = error
            if isinstance(error, FadekeyError) and not self._is_alone():
                log.warning("%s: this link has stopped. %s", self.link.name, printable(str(error)))
        # One that delivers keys stays up after its recording has ended.
        self.done = bool(self.failure or not self._delivery.serving or self.link.options.goal)
        if not self.done:
            log.warning(
                "%s: no more keys will be made, because %s", self.link.name, printable(self.link.reason)
            )
        on_change()

    def _watch(self, output: Output) -> None:
        args, label, name = self._args, self._label, {"link": self._args.link}
        if isinstance(output, Notice):
            log.warning("%s%s", label, printable(output.text).replace("\n", " "))
        elif isinstance(output, Save) and output.committed is not None:
            self._delivery.committed()
        elif isinstance(output, Entered) and args.verbose:
            announce(
                args.json, {"event": "state", **name, "state": str(output.state)}, f"{label}{output.state}"
            )
        elif isinstance(output, Exchanged) and args.verbose:
            text = f"{label}ML-KEM-768 and X25519 exchange {output.fingerprint}"
            announce(args.json, {"event": "exchange", **name, **vars(output)}, text)
        elif isinstance(output, Calibrated):
            announce(
                args.json, {"event": "model", **name, **vars(output)}, label + summary.model_text(output)
            )
        elif isinstance(output, BlockDone):
            held = self.link.inventory.held
            record = {**summary.block_record(output), **name, "keys": held}
            announce(args.json, record, f"{label}{summary.block_text(output)}; {held:,} keys in store")

    def _summarize(self) -> None:
        status = self.link.status()
        text = (
            f"{status['link']}: {status['keys']:,} keys in store; {status['key_bits']:,} key bits from "
            f"{status['soundings']:,} soundings in this run"
        )
        announce(self._args.json, {"event": "summary", **status, "reason": self.link.reason}, text)

    def judge(self) -> None:
        """Raise if the link finished without the keys that it was asked for."""
        link = self.link
        goal, held = link.options.goal, link.inventory.held
        if not link.reason:
            return  # the goal was met, even if keys have been taken since
        if goal is not None and 0 < held < goal:
            raise NoKeyError(
                f"Only {held:,} of the {goal:,} keys asked for could be made, because {link.reason}."
            )
        if held < goal if goal is not None else not link.totals.key_bits:
            raise NoKeyError(f"No key was made, because {link.reason}.")
