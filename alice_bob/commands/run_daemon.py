"""`fadekey alice` and `fadekey bob`: serving a set of links over one connection, and reloading that set at SIGHUP."""

import argparse
import asyncio
import contextlib
import logging
from typing import Any

from alice_bob.commands.daemon_flags import WHOLE_DAEMON, links_from
from alice_bob.commands.served_link import LinkConfig, ServedLink, announce
from alice_bob.common.output import printable
from alice_bob.common.service import off_loop, serve, together
from alice_bob.common.system import allow_many_files, on_reload_signal, share_one_heap
from alice_bob.daemon.broker_options import broker_options_from
from alice_bob.daemon.connection import Connection
from alice_bob.daemon.sources import Source
from alice_bob.daemon.status_file import REFRESH_S, write_status
from alice_bob.errors import FadekeyError, InputError
from proto.wire.messages import Role

log = logging.getLogger(__name__)


def run_daemon(role: Role, args: argparse.Namespace) -> None:
    share_one_heap()
    serve(_Daemon(role, args).run())


class _Daemon:
    def __init__(self, role: Role, args: argparse.Namespace) -> None:
        self._role, self._args = role, args
        self._configs = self._read_configs()
        self._shared = next(iter(self._configs.values())).args  # for the options of the whole daemon
        self._connection = Connection(broker_options_from(self._shared))
        self._served: dict[str, ServedLink] = {}
        self._listening: dict[str, str] = {}
        self._changed = asyncio.Event()
        self._reload_wanted = False

    def _read_configs(self) -> dict[str, LinkConfig]:
        links = links_from(self._args)
        if len(links) > 1:
            allow_many_files()
        return {args.link: LinkConfig.read(self._role, args) for args in links}

    async def run(self) -> None:
        on_reload_signal(self._ask_for_reload)
        async with contextlib.AsyncExitStack() as stack:
            stack.push_async_callback(lambda: self._close(list(self._served)))
            for config in self._configs.values():
                await self._open(config, await config.source())
            if self._shared.metrics_listen is not None:
                from alice_bob.daemon.metrics import serve_metrics

                where = stack.enter_context(serve_metrics(self._shared.metrics_listen, self._statuses))
                self._listening = {"listen": str(where), "metrics_listen": str(where)}
            for each in self._served.values():
                each.start(self._changed.set)
            await together(self._connection.run(), self._supervise(), self._keep_status_files())
            finished = list(self._served.values())
        for each in finished:
            if each.failure is not None:
                raise each.failure
        for each in finished:
            each.judge()

    async def _open(self, config: LinkConfig, source: Source) -> ServedLink:
        served = ServedLink(config, is_alone=lambda: len(self._configs) == 1)
        try:
            await served.open(source, self._connection)
        except BaseException:
            await served.close()
            raise
        self._served[config.args.link] = served
        return served

    async def _close(self, names: list[str]) -> None:
        """Each is closed even if another cannot be, so that no `--key-out` file keeps its key."""
        async with contextlib.AsyncExitStack() as stack:
            for name in reversed(names):
                stack.push_async_callback(self._served.pop(name).close)

    async def _supervise(self) -> None:
        """Returns when the last link is done. Once all have been ready, one that fails leaves the others running."""
        ready = False
        while True:
            await self._changed.wait()
            self._changed.clear()
            served = self._served.values()
            if not ready and all(each.link.ready.is_set() for each in served):
                ready = True
                self._announce("ready", "is ready on")
            for failure in (each.failure for each in served):
                if failure is not None and not (ready and isinstance(failure, FadekeyError)):
                    raise failure
            if self._reload_wanted:
                self._reload_wanted = False
                await self._reload()
            if all(each.done for each in self._served.values()):
                return

    def _announce(self, event: str, verb: str, **details: list[str]) -> None:
        served = {name: self._served[name] for name in self._configs if name in self._served}
        record: dict[str, Any] = {"event": event, "role": self._role, "links": list(served), **details}
        record |= self._listening | next(iter(served.values())).listening
        if len(served) > 1:
            record["etsi"] = {
                name: each.listening["etsi_listen"] for name, each in served.items() if each.listening
            }
        parts = [f"link {record['links'][0]}" if len(served) == 1 else f"{len(served)} links"]
        parts += [f"{what} {', '.join(names)}" for what, names in details.items() if names]
        parts += [
            f"{name} on {record[f'{name}_listen']}"
            for name in ("etsi", "metrics")
            if f"{name}_listen" in record
        ]
        announce(self._args.json, record, f"{self._role.title()} {verb} {'; '.join(parts)}.")

    def _ask_for_reload(self) -> None:
        self._reload_wanted = True
        self._changed.set()

    async def _reload(self) -> None:
        """A link whose options and pre-shared key are as before, and which has not failed, is not touched."""
        old = self._configs
        try:
            new = await off_loop(self._read_configs)
            self._check_shared(next(iter(new.values())).args)
            running = {name for name, each in self._served.items() if each.failure is None}
            kept = {name for name in running if new.get(name) == old[name]}
            # The sources come first, so that a bad one is found before any link is stopped.
            sources = {name: await new[name].source() for name in new if name not in kept}
        except (FadekeyError, OSError) as error:
            return _report_refusal(error)
        stopped = [name for name in self._served if name not in kept]
        await self._close(stopped)
        try:
            self._configs = new
            opened = [await self._open(new[name], source) for name, source in sources.items()]
        except (FadekeyError, OSError) as error:  # such as a port or a state directory that is in use
            _report_refusal(error)
            self._configs = old
            await self._close([name for name in self._served if name not in kept])
            return await self._reopen([old[name] for name in stopped])
        for each in opened:
            each.start(self._changed.set)
        self._announce(
            "reloaded",
            "has reloaded, and serves",
            added=[name for name in new if name not in old],
            removed=[name for name in old if name not in new],
            restarted=[name for name in sources if name in old],
        )

    def _check_shared(self, args: argparse.Namespace) -> None:
        for name, value in vars(args).items():
            if name.startswith(WHOLE_DAEMON) and value != getattr(self._shared, name):
                raise InputError(
                    f"{name.replace('_', '-')} is for the whole daemon, and changes only at a restart."
                )

    async def _reopen(self, configs: list[LinkConfig]) -> None:
        for config in configs:
            try:
                (await self._open(config, await config.source())).start(self._changed.set)
            except (FadekeyError, OSError) as error:
                log.warning("%s: this link has stopped. %s", config.args.link, printable(str(error)))
        if not self._served:
            raise FadekeyError("No link could be started again after the reload failed.")

    def _statuses(self) -> list[dict[str, Any]]:
        """Called from other threads."""
        return [each.link.status() for each in list(self._served.values())]

    async def _keep_status_files(self) -> None:
        def write() -> None:
            for each in list(self._served.values()):
                write_status(each.link.store.directory, each.link.status())

        while True:
            await asyncio.to_thread(write)
            await asyncio.sleep(REFRESH_S)


def _report_refusal(error: Exception) -> None:
    log.warning("the reload failed, so the old configuration stays: %s", printable(str(error)))
