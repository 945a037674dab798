"""One connection to the broker, shared by all of a daemon's links, that mends itself.

Everything goes at QoS 0: the protocol repeats what is lost, and brokers drop even QoS 1 under load.
"""

import asyncio
import logging
import math
import re
import secrets
import ssl
import time
from collections.abc import Callable

import aiomqtt
from aiomqtt.exceptions import MqttConnectError
from paho.mqtt.client import WebsocketConnectionError

from alice_bob.common.service import Backoff, together
from alice_bob.daemon.broker_options import BrokerOptions
from alice_bob.daemon.client import HungUp, connected
from alice_bob.daemon.echoes import Echoes
from alice_bob.errors import FadekeyError

log = logging.getLogger(__name__)

MAX_QUEUED = 2048  # messages waiting in each direction; more are dropped
MAX_FILTERS = 8  # in one SUBSCRIBE, which is all that AWS IoT takes
_KEEPALIVE_S = 10
_TIMEOUT_S = 5.0
_CREDENTIALS_REFUSED = (4, 5, 134, 135)  # as MQTT 3.1.1 numbers them, and as paho translates them
_TOPIC = re.compile(r"fadekey/(?P<link>.{1,64})/(?P<rest>(alice|bob)(/claim)?)")

# aiomqtt would log a line for each message that a flood makes it drop, and a traceback for a lost socket.
_quiet = logging.getLogger("fadekey.mqtt")
_quiet.setLevel(logging.CRITICAL)

Handler = Callable[[str, bytes, bool], None]  # topic, payload, and whether it was retained


def link_filter(link: str) -> str:
    return f"fadekey/{link}/#"


def _link_of(topic: str) -> str:
    return topic.split("/")[1] if "/" in topic else ""


def _with_dots(topic: str) -> str:
    """One of a link's four topics as it was published, if each slash in the link's name was a dot."""
    found = _TOPIC.fullmatch(topic)
    return f"fadekey/{found['link'].replace('/', '.')}/{found['rest']}" if found else topic


class Connection:
    """Keep `run` going. Links may subscribe and unsubscribe at any time."""

    def __init__(self, options: BrokerOptions) -> None:
        self._options = options
        self._handlers: dict[str, Handler] = {}
        self._echoes: dict[str, Echoes] = {}
        self._outbox: asyncio.Queue[tuple[str, bytes] | None] = asyncio.Queue(MAX_QUEUED)  # None only wakes
        self._links_changed = False
        self._loses_dots = False
        self.connected = asyncio.Event()
        self.joins = 0  # how often the broker has been reached
        self.has_failed = False  # whether it was ever out of reach

    def subscribe(self, link: str, handler: Handler) -> Echoes:
        """`handler` gets the topic and payload of every message on `link`, this side's own included."""
        self._handlers[link], self._echoes[link] = handler, Echoes()
        self._resubscribe()
        return self._echoes[link]

    def unsubscribe(self, link: str) -> None:
        del self._handlers[link], self._echoes[link]
        self._resubscribe()

    def _resubscribe(self) -> None:
        """The broker is told before any message that is published from now on."""
        self._links_changed = True
        if self._outbox.empty():
            self._outbox.put_nowait(None)

    def publish(self, topic: str, payload: bytes) -> bool:
        """Whether the message could be queued."""
        if not self.connected.is_set() or self._outbox.full():
            return False
        self._outbox.put_nowait((topic, payload))
        return True

    async def run(self) -> None:
        """Ends only by raising, for a refusal at start that trying again cannot cure."""
        backoff = Backoff(log)
        while True:
            try:
                await self._session(backoff)
            except aiomqtt.MqttError as error:
                _honour_cancellation()
                broker = f"the broker at {self._options.address}"
                lost = self.connected.is_set()
                trouble = f"the connection to {broker} was lost" if lost else f"{broker} cannot be reached"
                if isinstance(error.__context__, WebsocketConnectionError):
                    trouble = (
                        f"{broker} does not accept a WebSocket at this URL"  # or a proxy's broker is down
                    )
                self.connected.clear()
                self.has_failed = True
                for echoes in self._echoes.values():
                    echoes.disconnected(time.monotonic())
                refusal = self._refusal(error)
                if refusal and not self.joins:
                    raise FadekeyError(f"{refusal[0].upper()}{refusal[1:]}.") from None
                await backoff.wait(refusal or trouble)

    def _refusal(self, error: aiomqtt.MqttError) -> str | None:
        options, cause = self._options, error.__context__
        broker = f"the broker at {options.address}"
        if (
            isinstance(error, MqttConnectError)
            and getattr(error.rc, "value", error.rc) in _CREDENTIALS_REFUSED
        ):
            given = (
                "these credentials"
                if options.username
                else "a client without credentials (see --broker-user)"
            )
            return f"{broker} refused {given}"
        if isinstance(error, _SubscriptionRefused):
            return f"{broker} does not let this client subscribe to its link's topics"
        if isinstance(cause, ssl.SSLCertVerificationError):
            return f"the certificate of {broker} cannot be verified: {cause.verify_message.rstrip('.')}"
        if isinstance(cause, ssl.SSLError) and not isinstance(cause, ssl.SSLEOFError):
            return f"{broker} refused the TLS handshake ({cause.reason})"
        if options.tls and isinstance(error, HungUp):
            return f"{broker} hung up after the TLS handshake, as it does for a missing or untrusted client certificate"
        return None

    async def _session(self, backoff: Backoff) -> None:
        options = self._options
        client = aiomqtt.Client(
            *options.address,
            username=options.username,
            password=options.password,
            # Random, because a broker silently drops the first of two clients with one identifier.
            identifier=f"fadekey{secrets.token_hex(8)}",
            tls_context=options.tls,
            logger=_quiet,
            keepalive=_KEEPALIVE_S,
            timeout=_TIMEOUT_S,
            max_queued_incoming_messages=MAX_QUEUED,
            transport="tcp" if options.websocket_path is None else "websockets",
            websocket_path=options.websocket_path,
        )
        async with connected(client):
            _honour_cancellation()
            # Only the reader notices a hang-up, so it runs while the subscription is awaited too.
            await together(self._read(client), self._write(client, backoff))

    async def _read(self, client: aiomqtt.Client) -> None:
        async for message in client.messages:
            topic = self._as_published(message.topic.value, message.payload)
            if (link := _link_of(topic)) in self._handlers:
                self._echoes[link].heard(message.payload)
                self._handlers[link](topic, message.payload, message.retain)

    def _as_published(self, topic: str, payload: bytes) -> str:
        """RabbitMQ takes dots and slashes for the same separator, and delivers both as slashes.

        On other brokers fadekey/a/b/alice lies under link a's ACL, and must not reach link a.b. So the broker has
        to show its habit first: by a topic that no filter asked for, or on one of this daemon's own messages.
        """
        dotted = _with_dots(topic)
        if dotted == topic or (link := _link_of(dotted)) not in self._handlers:
            return topic
        if _link_of(topic) not in self._handlers or self._echoes[link].awaits(payload):
            self._loses_dots = True
        return dotted if self._loses_dots else topic

    async def _subscribe(self, client: aiomqtt.Client, subscribed: set[str]) -> set[str]:
        """Bring the `subscribed` filters into line with the links, and return them."""
        wanted, self._links_changed = set(map(link_filter, self._handlers)), False
        for unwanted in subscribed - wanted:
            await client.unsubscribe(unwanted)
            _honour_cancellation()
        filters, refused = [(each, 0) for each in sorted(wanted - subscribed)], 0
        for start in range(0, len(filters), MAX_FILTERS):
            granted = await client.subscribe(filters[start : start + MAX_FILTERS])
            _honour_cancellation()
            refused += sum(getattr(code, "value", code) == 0x80 for code in granted)
        # Once the daemon serves, one link's refusal must not cut off the others. That link misses its echoes.
        if refused and (not self.joins or refused == len(wanted)):
            raise _SubscriptionRefused
        return wanted

    async def _write(self, client: aiomqtt.Client, backoff: Backoff) -> None:
        subscribed = await self._subscribe(client, set())
        backoff.succeeded(f"the broker at {self._options.address} is reached")
        self.joins += 1
        self.connected.set()
        while True:
            message = await self._outbox.get()
            if self._links_changed:
                subscribed = await self._subscribe(client, subscribed)
            if message is None or (echoes := self._echoes.get(_link_of(message[0]))) is None:
                continue
            topic, payload = message
            echoes.sent(payload, time.monotonic())
            # A slow path may take any time over it, and the keep-alive notices a dead one.
            await client.publish(topic, payload, timeout=math.inf)
            _honour_cancellation()


def _honour_cancellation() -> None:
    """aiomqtt waits with `asyncio.wait_for`, which on Python 3.11 drops a cancellation that meets a result."""
    task = asyncio.current_task()
    if task is not None and task.cancelling():
        raise asyncio.CancelledError


class _SubscriptionRefused(aiomqtt.MqttError):
    pass
