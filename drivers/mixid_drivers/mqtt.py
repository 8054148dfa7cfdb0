"""One connection to an MQTT broker. To reconnect, connect again."""

import asyncio
import contextlib
import ipaddress
import logging
import os
import re
import socket
import ssl
from collections.abc import AsyncIterator, Awaitable, Callable, Coroutine, Iterator
from pathlib import Path
from typing import Any, NamedTuple, Protocol, TypeVar

import aiomqtt
from paho.mqtt.packettypes import PacketTypes
from paho.mqtt.properties import Properties
from paho.mqtt.reasoncodes import ReasonCode
from paho.mqtt.subscribeoptions import SubscribeOptions

from mixid_drivers.errors import InputError

PASSWORD_VARIABLE = "MIXID_MQTT_PASSWORD"
TIMEOUT_S = 5.0
KEEPALIVE_S = 10
KEEPALIVE_WITH_WILL_S = 2
"""A broker publishes the will of a client that has been silent for 1.5 times as long."""
MAX_QUEUED_MESSAGES = 256
"""Of those that wait for `receive`, the oldest are dropped."""
MAX_PACKET_BYTES = 4 << 20
"""An MQTT 5 broker is asked not to send larger messages, since copying one stalls the program."""

_WAKE_S = 0.1
_HUNG_UP = "it hung up"
_SILENT = "it does not answer"
_NO_ANSWER = (_HUNG_UP, _SILENT)
_LOGIN_REFUSED = ("Not authorized", "Bad user name or password")
# What OpenSSL objects to only under VERIFY_X509_STRICT, which Python sets from 3.13 on.
_TOO_LAX_FOR_STRICT = re.compile(
    "key usage extension|Key Identifier|Basic Constraints|keyCertSign|marked critical"
    "|require at least X509v3|Empty Subject Alternative Name|invalid CA certificate",
    re.IGNORECASE,
)
_MAX_HEADER_BYTES = 10
"""What a PUBLISH packet holds besides its topic and payload."""
_CHECK_SIZE = "raise the broker's limit on the size of a message"

T = TypeVar("T")

# aiomqtt and paho would log the errors that this module raises, so each would show twice.
_SILENT_LOGGER = logging.Logger("mqtt", logging.CRITICAL)


class BrokerError(Exception):
    """The broker cannot be reached, or was lost. The message is one line."""


class RefusedError(BrokerError):
    """The broker does not take a message, but is still connected. The message names the cure."""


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
    @property
    def strict_certificates(self) -> bool: ...


class Message(NamedTuple):
    """A message as received, or a will."""

    topic: str
    payload: bytes
    retained: bool = False


class Connection:
    """An open connection. Its methods raise BrokerError once it is lost."""

    def __init__(self, client: "_Client", address: str, version_5: bool) -> None:
        self._client = client
        self._address = address
        self._version_5 = version_5

    @property
    def descriptor(self) -> int | None:
        """That of the socket, while it is open."""
        return self._client.socket.fileno() if self._client.socket else None

    @property
    def is_to_this_computer(self) -> bool:
        """Told from the socket's two ends, so it holds for any name and needs no look-up."""
        if not (connected := self._client.socket):
            return False
        try:
            ours, theirs = connected.getsockname()[0], connected.getpeername()[0]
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
            self._client.handlers[topic] = handler
        with self._as_broker_error():
            if self._version_5:
                options = SubscribeOptions(qos=qos, retainAsPublished=True)
                codes = await self._client.subscribe(topic, options=options)
            else:
                codes = await self._client.subscribe(topic, qos=qos)
        if getattr(codes[0], "is_failure", False):
            raise BrokerError(f"the MQTT broker at {self._address} denies reading {topic}")

    async def publish(
        self, topic: str, payload: str | bytes, *, qos: int = 1, retain: bool = False
    ) -> None:
        """With QoS 1, returns once the broker has taken the message. Raises RefusedError if not.

        Only MQTT 5 can refuse. In 3.1.1 a broker hangs up, or drops the message in silence.
        """
        data = payload.encode() if isinstance(payload, str) else payload
        limit = self._client.max_packet_bytes
        if limit and len(data) + len(topic.encode()) + _MAX_HEADER_BYTES > limit:
            raise self._refused(topic, f"it takes at most {limit} bytes; {_CHECK_SIZE}")
        with self._as_broker_error():
            answer = await self._client.publish_for_answer(topic, data, qos, retain)
        if answer is not None and answer.is_failure:
            cure = {
                "Not authorized": "let mqtt.username write that topic in the broker's ACL",
                "Packet too large": _CHECK_SIZE,
            }.get(str(answer), "see the broker's log")
            raise self._refused(topic, f"{str(answer).lower()}; {cure}")

    async def receive(self) -> Message:
        """The next message."""
        with self._as_broker_error():
            message = await self._client.next_message()
        return Message(message.topic.value, message.payload, message.retain)

    def _refused(self, topic: str, why: str) -> RefusedError:
        return RefusedError(f"the MQTT broker at {self._address} refuses {topic}: {why}")

    @contextlib.contextmanager
    def _as_broker_error(self) -> Iterator[None]:
        try:
            yield
        except aiomqtt.MqttError:
            if self._client.handler_error:
                raise self._client.handler_error from None
            raise BrokerError(f"lost the MQTT broker at {self._address}") from None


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
    address = f"{config.host}:{config.port}"
    for version_5 in (True, False) if prefer_version_5 else (False,):
        client = _new_client(config, tls, client_id, will, version_5)
        try:
            await client.__aenter__()
            break
        except (aiomqtt.MqttError, UnicodeError) as error:
            client.close()
            may_be_older = "protocol version" in str(error) or str(error) in _NO_ANSWER
            if not (version_5 and may_be_older):
                raise BrokerError(_describe_connect_error(config, address, error)) from None
    try:
        yield Connection(client, address, version_5)
    finally:
        with contextlib.suppress(aiomqtt.MqttError, OSError):
            await client.__aexit__(None, None, None)
        client.close()


def run(main: Coroutine[Any, Any, T]) -> T:
    """`asyncio.run` for code that connects. aiomqtt cannot use the default loop of Windows."""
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


def has_login(config: BrokerConfig) -> bool:
    """Whether the client proves who it is. A user name alone proves nothing."""
    return bool(config.cert_file or (config.username and os.environ.get(PASSWORD_VARIABLE)))


def tls_context(config: BrokerConfig) -> ssl.SSLContext | None:
    """The certificates, loaded afresh so that renewed ones take effect. Raises InputError."""
    if not (config.tls or config.ca_file or config.cert_file):
        return None
    try:
        context = ssl.create_default_context(cafile=config.ca_file)
    except OSError as error:
        raise InputError(f"mqtt.ca_file {config.ca_file}: {_pem_problem(error)}") from None
    if not config.strict_certificates:
        context.verify_flags &= ~ssl.VERIFY_X509_STRICT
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
    """aiomqtt's client, corrected for a broker that hangs up, refuses or does not answer.

    aiomqtt has no public hook for these corrections, so they use its private parts.
    pyproject.toml bounds its version, and tests/project/test_driver_libraries.py checks each part.
    """

    def __init__(self, *arguments: Any, **keywords: Any) -> None:
        super().__init__(*arguments, **keywords)
        self.max_packet_bytes: int | None = None
        """The broker's limit, if it states one. It hangs up on a larger packet."""
        self.handlers: dict[str, Callable[[Message], None]] = {}
        self.handler_error: Exception | None = None
        """What a handler has raised. aiomqtt takes that for a lost connection."""
        self._handled_count = 0
        self._answers: dict[int, asyncio.Future[ReasonCode]] = {}

    @property
    def socket(self) -> socket.socket | None:
        found = self._client.socket()
        return found if isinstance(found, socket.socket) else None

    async def next_message(self) -> aiomqtt.Message:
        """aiomqtt's own way takes longer over a message than reading it does, and falls behind."""
        return await anext(self.messages) if self._queue.empty() else self._queue.get_nowait()

    async def publish_for_answer(
        self, topic: str, payload: bytes, qos: int, retain: bool
    ) -> ReasonCode | None:
        """Publish, and return the code in the acknowledgement, which aiomqtt's `publish` drops."""
        if qos == 0:
            await self.publish(topic, payload, qos, retain)
            return None
        sent = self._client.publish(topic, payload, qos, retain)
        if sent.rc:
            raise aiomqtt.MqttError(_HUNG_UP)
        answer = self._answers[sent.mid] = asyncio.get_running_loop().create_future()
        try:
            await self._wait_behind_messages(answer)
        finally:
            del self._answers[sent.mid]
        code: ReasonCode = answer.result()
        return code

    async def _wait_behind_messages(self, answer: asyncio.Future[ReasonCode]) -> None:
        """An answer comes after all that the broker sent before it, which may take long to read."""
        while not answer.done():
            count = self._handled_count
            await asyncio.wait([answer], timeout=self.timeout)
            if not answer.done() and self._handled_count == count:
                raise aiomqtt.MqttError(_SILENT)

    def _on_message(self, *arguments: Any, **keywords: Any) -> None:
        message = arguments[-1]
        if handler := self.handlers.get(message.topic):
            self._handled_count += 1
            try:
                handler(Message(message.topic, message.payload, bool(message.retain)))
            except Exception as error:
                self.handler_error = error
                raise
            return
        if self._queue.full():
            self._queue.get_nowait()
        super()._on_message(*arguments, **keywords)

    def _on_connect(self, *arguments: Any, **keywords: Any) -> None:
        self.max_packet_bytes = getattr(arguments[-1], "MaximumPacketSize", None)
        super()._on_connect(*arguments, **keywords)

    def _on_publish(self, *arguments: Any, **keywords: Any) -> None:
        _, _, message_id, code, _ = arguments
        if (answer := self._answers.get(message_id)) and not answer.done():
            answer.set_result(code)
        super()._on_publish(*arguments, **keywords)

    def _on_disconnect(self, *arguments: Any, **keywords: Any) -> None:
        """Fail the login at once if the broker hangs up; aiomqtt would wait for its time-out."""
        if not self._connected.done():
            self._connected.set_exception(aiomqtt.MqttError(_HUNG_UP))
        elif not self._connected.cancelled():
            super()._on_disconnect(*arguments, **keywords)

    async def _wait_for(self, fut: Awaitable[T], timeout: float | None) -> T:  # noqa: ASYNC109
        """Wait with `asyncio.timeout`: in Python 3.11, `wait_for` can swallow a cancellation."""
        try:
            async with asyncio.timeout(timeout or self.timeout):
                return await fut
        except TimeoutError:
            raise aiomqtt.MqttError(_SILENT) from None

    def close(self) -> None:
        """Close the socket and collect pending errors, which aiomqtt omits after a failure."""
        self._client.reinitialise()  # paho's public way to close the socket with no DISCONNECT
        for future in (self._connected, self._disconnected):
            if future.done() and not future.cancelled():
                future.exception()


def _new_client(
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
        keepalive=KEEPALIVE_WITH_WILL_S if will else KEEPALIVE_S,
        max_queued_incoming_messages=MAX_QUEUED_MESSAGES,
        max_queued_outgoing_messages=MAX_QUEUED_MESSAGES,
        socket_options=[(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)],
        logger=_SILENT_LOGGER,
    )


def _describe_connect_error(config: BrokerConfig, address: str, error: Exception) -> str:
    cause, cure = str(error), "check [mqtt], and that the broker runs"
    if any(words in cause for words in _LOGIN_REFUSED):
        cause, cure = "it refused the login", f"check mqtt.username and {PASSWORD_VARIABLE}"
    elif "CERTIFICATE_VERIFY_FAILED" in cause and _TOO_LAX_FOR_STRICT.search(cause):
        cure = (
            "Python 3.13 and later demand the extensions of RFC 5280. Make the CA again with"
            " `-addext basicConstraints=critical,CA:TRUE -addext keyUsage=critical,keyCertSign`,"
            " and the broker's certificate with `authorityKeyIdentifier=keyid`;"
            " or set mqtt.strict_certificates = false"
        )
    elif "CERTIFICATE_VERIFY_FAILED" in cause:
        cure = f"check mqtt.ca_file, and that the broker's certificate names {config.host}"
    elif cause in _NO_ANSWER:
        cure = "check mqtt.port, and whether the broker wants TLS or a client certificate"
    return f"cannot connect to the MQTT broker at {address}: {cause}; {cure}"
