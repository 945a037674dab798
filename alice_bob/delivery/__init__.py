"""Handing a store's keys to other software: ETSI GS QKD 014, and a rotating key file."""

from __future__ import annotations

import argparse
import contextlib
from typing import TYPE_CHECKING

from alice_bob.daemon.store import Store
from alice_bob.delivery.options import add_delivery_arguments, etsi_options, key_out_options

if TYPE_CHECKING:
    from alice_bob.delivery.etsi import EtsiServer
    from proto.wire.messages import Origin

__all__ = ["Delivery", "add_delivery_arguments"]


class Delivery:
    """One link's delivery. Making it checks the flags and their files; entering it starts to serve.

    Attributes:
        rotation_s: How often the protocol should set a rotating key aside, if at all.
        serving: Whether there is work to do even when no more keys are being made.
    """

    def __init__(self, args: argparse.Namespace, store: Store, origin: Origin, capacity: int) -> None:
        from alice_bob.delivery.key_out import KeyOut  # loads Numba, which `certs` does not need

        etsi, key_out = etsi_options(args), key_out_options(args)
        self.rotation_s = key_out.interval_s if key_out else None
        self.serving = bool(etsi or key_out)
        hybrid_only = getattr(args, "hybrid", None) == "require"
        self._key_out = KeyOut(key_out, store, hybrid_only) if key_out else None
        self._etsi: EtsiServer | None = None
        if etsi:
            from alice_bob.delivery import etsi as server  # aiohttp is slow to import

            self._etsi = server.EtsiServer(etsi, store, origin, capacity)

    async def __aenter__(self) -> dict[str, str]:
        """Returns the fields for the daemon's ready event."""
        ready = {}
        async with contextlib.AsyncExitStack() as stack:
            # The port comes first, so that a daemon which cannot have it leaves the key file alone.
            if self._etsi:
                where = str(await stack.enter_async_context(self._etsi.serving()))
                ready = {"listen": where, "etsi_listen": where}
            if self._key_out:
                await stack.enter_async_context(self._key_out.serving())
            self._stack = stack.pop_all()
        return ready

    async def __aexit__(self, *_: object) -> None:
        await self._stack.aclose()

    def committed(self) -> None:
        """Call on the event loop after each committed batch."""
        for part in (self._etsi, self._key_out):
            if part:
                part.committed()
