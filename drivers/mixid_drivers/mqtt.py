"""One connection to an MQTT broker. To reconnect, connect again."""

import asyncio
import contextlib
import logging
import os
import socket
import ssl
from collections.abc import AsyncIterator, Awaitable, Iterator
from pathlib import Path
from typing import Any, NamedTuple, Protocol, TypeVar

import aiomqtt
from paho.mqtt.packettypes import PacketTypes
from paho.mqtt.properties import Properties
from paho.mqtt.subscribeoptions import SubscribeOptions

from mixid_drivers.errors import InputError

PASSWORD_VARIABLE = "MIXID_MQTT_PASSWORD"
TIMEOUT_S = 5.0
KEEPALIVE_S = 10
MAX_QUEUED_MESSAGES = 256
MAX_PACKET_BYTES = 4 << 20
"""An MQTT 5 broker keeps larger messages from us: copying one would stall the program."""

_HUNG_UP = "it hung up"
_SILENT = "it does not answer"
_NO_ANSWER = (_HUNG_UP, _SILENT)
_LOGIN_REFUSED = ("Not authorized", "Bad user name or password")

T = TypeVar("T")

# The libraries log what we raise as well.
_QUIET = logging.Logger("mqtt", logging.CRITICAL)


class BrokerError(Exception):
    """The broker cannot be reached, or was lost. The message is one line."""


class BrokerConfig(Protocol):
    """Which broker, and how to log in."""

    @property
    def host(self) -> str: ...
    @property
    def port(self) -> int: ...
    @property
    def username(self) -> str | None: ...
    @property
    def tls(self) -> bool: ...
    @property
    def ca_file(self) -> Path | None: ...
    @property
    def cert_file(self) -> Path | None: ...
    @property
    def key_file(self) -> Path | None: ...


class Message(NamedTuple):
    """A message as received, or a will."""

    topic: str
    payload: bytes
    retained: bool = False


class Connection:
    """An open connection. Its methods raise BrokerError once it is lost."""

    def __init__(self, client: aiomqtt.Client, address: str, version_5: bool) -> None:
        self._client = client
        self._address = address
        self._version_5 = version_5

    async def subscribe(self, topic: str) -> None:
        """Subscribe with QoS 1."""
        with self._worded():
            if self._version_5:
                options = SubscribeOptions(qos=1, retainAsPublished=True)
                codes = await self._client.subscribe(topic, options=options)
            else:
                codes = await self._client.subscribe(topic, qos=1)
        if getattr(codes[0], "is_failure", False):
            raise BrokerError(f"the MQTT broker at {self._address} denies reading {topic}")

    async def publish(
        self, topic: str, payload: str | bytes, *, qos: int = 1, retain: bool = False
    ) -> None:
        """With QoS 1, returns once the broker has acknowledged the message."""
        with self._worded():
            await self._client.publish(topic, payload, qos, retain)

    async def receive(self) -> Message:
        """The next message."""
        with self._worded():
            message = await anext(self._client.messages)
        return Message(message.topic.value, message.payload, message.retain)

    @contextlib.contextmanager
    def _worded(self) -> Iterator[None]:
        try:
            yield
        except aiomqtt.MqttError:
            raise BrokerError(f"lost the MQTT broker at {self._address}") from None


@contextlib.asynccontextmanager
async def connect(
    config: BrokerConfig,
    *,
    client_id: str | None = None,
    will: Message | None = None,
    prefer_version_5: bool = False,
) -> AsyncIterator[Connection]:
    """A clean session. Raises BrokerError, or InputError for unusable certificates.

    Only in MQTT 5 does a message that was published as retained show it to those who are already
    subscribed; a broker that lacks it gets 3.1.1. Leaving the block does not send the will.
    """
    tls = await asyncio.to_thread(tls_context, config)
    address = f"{config.host}:{config.port}"
    for version_5 in (True, False) if prefer_version_5 else (False,):
        client = _client(config, tls, client_id, will, version_5)
        try:
            await client.__aenter__()
            break
        except (aiomqtt.MqttError, UnicodeError) as error:
            client.hang_up()
            may_be_older = "protocol version" in str(error) or str(error) in _NO_ANSWER
            if not (version_5 and may_be_older):
                raise BrokerError(_refusal(config, address, error)) from None
    try:
        yield Connection(client, address, version_5)
    finally:
        with contextlib.suppress(aiomqtt.MqttError, OSError):
            await client.__aexit__(None, None, None)
        client.hang_up()


def probe(config: BrokerConfig) -> None:
    """Log in and out again, from code that has no event loop. Raises as `connect` does."""

    async def visit() -> None:
        async with connect(config):
            pass

    asyncio.run(visit())


def tls_context(config: BrokerConfig) -> ssl.SSLContext | None:
    """The certificates, loaded afresh so that renewed ones take effect. Raises InputError."""
    if not (config.tls or config.ca_file or config.cert_file):
        return None
    try:
        context = ssl.create_default_context(cafile=config.ca_file)
    except OSError as error:
        raise InputError(f"mqtt.ca_file {config.ca_file}: {_pem_problem(error)}") from None
    if config.cert_file:
        try:
            # An empty passphrase keeps OpenSSL from asking for one on the terminal.
            context.load_cert_chain(config.cert_file, config.key_file, password="")
        except OSError as error:
            raise InputError(
                f"mqtt.cert_file {config.cert_file} with key {config.key_file or 'in that file'}:"
                f" {_pem_problem(error)}; the key must match and have no passphrase"
            ) from None
    return context


def _pem_problem(error: OSError) -> str:
    return "not usable as PEM" if isinstance(error, ssl.SSLError) else str(error.strerror)


class _Client(aiomqtt.Client):
    """Mends what aiomqtt 2 does when a broker hangs up or stays silent."""

    def _on_disconnect(self, *arguments: Any, **keywords: Any) -> None:
        if not self._connected.done():  # it would wait for its time-out
            self._connected.set_exception(aiomqtt.MqttError(_HUNG_UP))
        elif not self._connected.cancelled():
            super()._on_disconnect(*arguments, **keywords)

    async def _wait_for(self, fut: Awaitable[T], timeout: float | None) -> T:  # noqa: ASYNC109
        """Python 3.11's `wait_for`, which it would use, can swallow a cancellation."""
        try:
            async with asyncio.timeout(timeout or self.timeout):
                return await fut
        except TimeoutError:
            raise aiomqtt.MqttError(_SILENT) from None

    def hang_up(self) -> None:
        """It would leave the socket open, and an error unread."""
        self._client._sock_close()
        for future in (self._connected, self._disconnected):
            if future.done() and not future.cancelled():
                future.exception()


def _client(
    config: BrokerConfig,
    tls: ssl.SSLContext | None,
    client_id: str | None,
    will: Message | None,
    version_5: bool,
) -> _Client:
    properties = Properties(PacketTypes.CONNECT)  # type: ignore[no-untyped-call]
    properties.MaximumPacketSize = MAX_PACKET_BYTES
    return _Client(
        config.host,
        config.port,
        username=config.username,
        password=os.environ.get(PASSWORD_VARIABLE),
        identifier=client_id or f"mixid-{os.urandom(8).hex()}",
        protocol=aiomqtt.ProtocolVersion.V5 if version_5 else aiomqtt.ProtocolVersion.V311,
        properties=properties if version_5 else None,
        will=aiomqtt.Will(will.topic, will.payload, 1, will.retained) if will else None,
        tls_context=tls,
        timeout=TIMEOUT_S,
        keepalive=KEEPALIVE_S,
        max_queued_incoming_messages=MAX_QUEUED_MESSAGES,
        max_queued_outgoing_messages=MAX_QUEUED_MESSAGES,
        socket_options=[(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)],
        logger=_QUIET,
    )


def _refusal(config: BrokerConfig, address: str, error: Exception) -> str:
    cause, cure = str(error), "check [mqtt], and that the broker runs"
    if any(words in cause for words in _LOGIN_REFUSED):
        cause, cure = "it refused the login", f"check mqtt.username and {PASSWORD_VARIABLE}"
    elif "CERTIFICATE_VERIFY_FAILED" in cause:
        cure = f"check mqtt.ca_file, and that the broker's certificate names {config.host}"
    elif cause in _NO_ANSWER:
        cure = "check mqtt.port, and whether the broker wants TLS or a client certificate"
    return f"cannot connect to the MQTT broker at {address}: {cause}; {cure}"
