"""One connection to an MQTT broker. To reconnect, connect again."""

import asyncio
import contextlib
import ipaddress
import os
import ssl
from collections import deque
from collections.abc import AsyncIterator, Callable, Coroutine
from typing import Any, NamedTuple, TypeVar

import paho.mqtt.client as paho
from paho.mqtt.enums import CallbackAPIVersion
from paho.mqtt.packettypes import PacketTypes
from paho.mqtt.properties import Properties
from paho.mqtt.reasoncodes import ReasonCode
from paho.mqtt.subscribeoptions import SubscribeOptions

from mixid_drivers.mqtt_login import PASSWORD_VARIABLE, BrokerConfig, describe_failure, tls_context
from mixid_drivers.mqtt_wire import HUNG_UP, LOGIN, SILENT, Wire

TIMEOUT_S = 5.0
KEEPALIVE_S = 10
KEEPALIVE_WITH_WILL_S = 2
"""A broker publishes the will of a client that has been silent for 1.5 times as long."""
MAX_QUEUED_MESSAGES = 256
"""Of those that wait for `receive`, the oldest are dropped."""
MAX_PACKET_BYTES = 4 << 20
"""An MQTT 5 broker is asked not to send larger messages, since copying one stalls the program."""

_WAKE_S = 0.1
_MAX_HEADER_BYTES = 10
"""What a PUBLISH packet holds besides its topic and payload."""
_CHECK_SIZE = "raise the broker's limit on the size of a message"

T = TypeVar("T")


class BrokerError(Exception):
    """The broker cannot be reached, or was lost. The message is one line."""


class RefusedError(BrokerError):
    """The broker does not take a message, but is still connected. The message names the cure."""


class Message(NamedTuple):
    """A message as received, or a will."""

    topic: str
    payload: bytes
    retained: bool = False


class Connection:
    """An open connection. Its methods raise BrokerError once it is lost."""

    def __init__(self, wire: Wire, address: str, max_packet_bytes: int | None) -> None:
        """`max_packet_bytes` is the broker's limit. It hangs up on a larger packet."""
        self._wire = wire
        self._address = address
        self._max_packet_bytes = max_packet_bytes
        self._handlers: dict[str, Callable[[Message], None]] = {}
        self._handler_error: Exception | None = None
        self._messages: deque[Message] = deque(maxlen=MAX_QUEUED_MESSAGES)
        self._arrival: asyncio.Future[None] = asyncio.Future()
        wire.client.on_message = lambda _client, _, message: self._take(message)

    @property
    def descriptor(self) -> int | None:
        """That of the socket, while it is open."""
        return None if self._wire.ended.done() else self._wire.socket.fileno()

    @property
    def is_to_this_computer(self) -> bool:
        """Told from the socket's two ends, so it holds for any name and needs no look-up."""
        try:
            ours, theirs = self._wire.socket.getsockname()[0], self._wire.socket.getpeername()[0]
        except OSError:
            return False
        address = ipaddress.ip_address(theirs)
        return ours == theirs or (getattr(address, "ipv4_mapped", None) or address).is_loopback

    async def subscribe(self, topic: str, handler: Callable[[Message], None] | None = None) -> None:
        """Subscribe. A `handler` gets each message as it is read, in place of `receive`.

        It gets them with QoS 0, since a broker drops what piles up behind unacknowledged messages.
        In a clean session QoS 1 is no safer: neither outlasts the connection.
        """
        qos = 0 if handler else 1
        if handler:
            self._handlers[topic] = handler
        client = self._wire.client
        if client.protocol == paho.MQTTv5:
            options = SubscribeOptions(qos=qos, retainAsPublished=True)
            error, packet_id = client.subscribe(topic, options=options)
        else:
            error, packet_id = client.subscribe(topic, qos)
        if (await self._answer(error, packet_id)).is_failure:
            raise BrokerError(f"the MQTT broker at {self._address} denies reading {topic}")

    async def publish(
        self, topic: str, payload: str | bytes, *, qos: int = 1, retain: bool = False
    ) -> None:
        """With QoS 1, returns once the broker has taken the message. Raises RefusedError if not.

        Only MQTT 5 can refuse. In 3.1.1 a broker hangs up, or drops the message in silence.
        """
        data = payload.encode() if isinstance(payload, str) else payload
        limit = self._max_packet_bytes
        if limit and len(data) + len(topic.encode()) + _MAX_HEADER_BYTES > limit:
            raise self._refused(topic, f"it takes at most {limit} bytes; {_CHECK_SIZE}")
        sent = self._wire.client.publish(topic, data, qos, retain)
        if (answer := await self._answer(sent.rc, sent.mid)).is_failure:
            cure = {
                "Not authorized": "let mqtt.username write that topic in the broker's ACL",
                "Packet too large": _CHECK_SIZE,
            }.get(str(answer), "see the broker's log")
            raise self._refused(topic, f"{str(answer).lower()}; {cure}")

    async def receive(self) -> Message:
        """The next message."""
        while not self._messages:
            if self._wire.ended.done():
                raise self._loss()
            await self._wire.wait(self._arrival)
        return self._messages.popleft()

    def _take(self, received: paho.MQTTMessage) -> None:
        message = Message(received.topic, bytes(received.payload), bool(received.retain))
        if handler := self._handlers.get(message.topic):
            self._wire.backlog_read += 1
            try:
                handler(message)
            except Exception as error:
                self._handler_error = error
                raise
        else:
            self._messages.append(message)
            self._arrival.set_result(None)
            self._arrival = asyncio.Future()

    async def _answer(self, error: int, packet_id: int | None) -> ReasonCode:
        """Takes what paho has said on queuing a packet. With QoS 0, sending it is the answer."""
        if packet_id and not error:
            with contextlib.suppress(ConnectionError):
                code: ReasonCode = await self._wire.answer(packet_id)
                return code
        raise self._loss()

    def _refused(self, topic: str, why: str) -> RefusedError:
        return RefusedError(f"the MQTT broker at {self._address} refuses {topic}: {why}")

    def _loss(self) -> Exception:
        """A handler's error ends the connection too, and must not pass for a lost broker."""
        return self._handler_error or BrokerError(f"lost the MQTT broker at {self._address}")


@contextlib.asynccontextmanager
async def connect(
    config: BrokerConfig,
    *,
    client_id: str | None = None,
    will: Message | None = None,
    prefer_version_5: bool = False,
) -> AsyncIterator[Connection]:
    """Connect with a clean session. Raises BrokerError, or InputError for unusable certificates.

    `prefer_version_5` tries MQTT 5, then 3.1.1. Only version 5 keeps a message's retain flag for
    clients that are already subscribed. Leaving the block does not send the will.
    """
    tls = await asyncio.to_thread(tls_context, config)
    for version_5 in (True, False) if prefer_version_5 else (False,):
        with contextlib.ExitStack() as stack:
            try:
                client = await asyncio.to_thread(_dial, config, tls, client_id, will, version_5)
                wire = stack.enter_context(contextlib.closing(Wire(client, TIMEOUT_S)))
                code, limits = await wire.answer(LOGIN)
                if code.is_failure:
                    raise ConnectionRefusedError(str(code))
            except (OSError, UnicodeError) as error:
                cause = str(error)
                if version_5 and ("protocol version" in cause or cause in (HUNG_UP, SILENT)):
                    continue
                raise BrokerError(describe_failure(config, cause)) from None
            address = f"{config.host}:{config.port}"
            try:
                yield Connection(wire, address, getattr(limits, "MaximumPacketSize", None))
            finally:
                await wire.log_out()
            return


def run(main: Coroutine[Any, Any, T]) -> T:
    """`asyncio.run` for code that connects. The default loop of Windows cannot watch a socket."""
    with asyncio.Runner(loop_factory=asyncio.SelectorEventLoop) as runner:
        _keep_waking(runner.get_loop())
        return runner.run(main)


def _keep_waking(loop: asyncio.AbstractEventLoop) -> None:
    """On Windows, Ctrl-C does not end this loop's wait, and it may be meant to abort a run."""
    loop.call_later(_WAKE_S, _keep_waking, loop)


def probe(config: BrokerConfig) -> bool:
    """Log in and out again, from code that has no event loop. Raises as `connect` does.

    Returns whether the broker is on this computer.
    """

    async def visit() -> bool:
        async with connect(config) as connection:
            return connection.is_to_this_computer

    return run(visit())


def _dial(
    config: BrokerConfig,
    tls: ssl.SSLContext | None,
    client_id: str | None,
    will: Message | None,
    version_5: bool,
) -> paho.Client:
    """Open the socket and send the login. This blocks."""
    client = paho.Client(
        CallbackAPIVersion.VERSION2,
        client_id or f"mixid-{os.urandom(8).hex()}",
        protocol=paho.MQTTv5 if version_5 else paho.MQTTv311,
        reconnect_on_failure=False,
    )
    client.max_queued_messages_set(MAX_QUEUED_MESSAGES)
    if config.username is not None:
        client.username_pw_set(config.username, os.environ.get(PASSWORD_VARIABLE))
    if tls:
        client.tls_set_context(tls)
    if will:
        client.will_set(will.topic, will.payload, 1, will.retained)
    limits = Properties(PacketTypes.CONNECT)  # type: ignore[no-untyped-call]
    limits.MaximumPacketSize = MAX_PACKET_BYTES
    keepalive_s = KEEPALIVE_WITH_WILL_S if will else KEEPALIVE_S
    client.connect(config.host, config.port, keepalive_s, properties=limits if version_5 else None)
    return client
