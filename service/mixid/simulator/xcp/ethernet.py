"""The slave's port on Ethernet: XCP's framing over UDP or TCP, for one master at a time."""

import contextlib
import errno
import ipaddress
import select
import socket
import struct
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Sequence

from mixid.settings import Settings
from mixid.simulator.xcp.protocol import Command
from mixid_drivers.errors import InputError

MAX_DATAGRAM_BYTES = 1400
MAX_UNSENT_BYTES = 1 << 20
"""A master on TCP that falls further behind than this is hung up on."""
MAX_CONNECTIONS = 8
_HEADER = struct.Struct("<HH")
"""A packet's length and counter."""
_READ_BYTES = 1 << 16


class Port(ABC):
    """Never blocks but in `commands`. Whoever sends CONNECT becomes the master."""

    def __init__(self, bound: socket.socket, on_hang_up: Callable[[], object]) -> None:
        self._socket = bound
        self._on_hang_up = on_hang_up
        self._counter = 0

    @abstractmethod
    def commands(self, timeout_s: float) -> Iterator[bytes]:
        """The master's commands, as soon as there are any. Answer each before taking the next."""

    @abstractmethod
    def send(self, packets: Sequence[bytes]) -> None:
        """Send packets to the master, if there is one."""

    def close(self) -> None:
        """Free the port."""
        self._socket.close()

    def _framed(self, packet: bytes) -> bytes:
        header = _HEADER.pack(len(packet), self._counter)
        self._counter = (self._counter + 1) % 0x10000
        return header + packet


def open_port(settings: Settings, on_hang_up: Callable[[], object]) -> Port:
    """Bind to xcp.host and xcp.port, or raise InputError. `on_hang_up` tells of a lost master."""
    xcp = settings.xcp
    kind = socket.SOCK_STREAM if xcp.transport == "tcp" else socket.SOCK_DGRAM
    not_ours = InputError(
        f"xcp.host = {xcp.host!r} is no address of this computer;"
        ' set it to "127.0.0.1" for the virtual ECU'
    )
    try:
        family, _, _, _, address = socket.getaddrinfo(xcp.host, xcp.port, type=kind)[0]
    except (OSError, UnicodeError):
        raise not_ours from None
    host = ipaddress.ip_address(address[0])
    if host.is_unspecified or host.is_multicast:  # The system would bind to these.
        raise not_ours
    try:
        with contextlib.ExitStack() as on_failure:
            bound = on_failure.enter_context(socket.socket(family, kind))
            bound.setblocking(False)
            if kind == socket.SOCK_STREAM:
                bound.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
            bound.bind(address)
            if kind == socket.SOCK_STREAM:
                bound.listen()
            on_failure.pop_all()
    except OSError as error:
        if error.errno == errno.EADDRNOTAVAIL:
            raise not_ours from None
        raise InputError(f"cannot serve XCP on {settings.source}: {error.strerror}") from None
    return (_TcpPort if kind == socket.SOCK_STREAM else _UdpPort)(bound, on_hang_up)


def _take_packets(received: bytearray) -> Iterator[bytes]:
    """Remove the whole packets from the front."""
    while len(received) >= _HEADER.size:
        end = _HEADER.size + _HEADER.unpack_from(received)[0]
        if len(received) < end:
            return
        packet = bytes(received[_HEADER.size : end])
        del received[:end]
        if packet:
            yield packet


class _UdpPort(Port):
    _master: tuple[object, ...] | None = None

    def commands(self, timeout_s: float) -> Iterator[bytes]:
        if not select.select([self._socket], [], [], timeout_s)[0]:
            return
        try:
            datagram, sender = self._socket.recvfrom(_READ_BYTES)
        except OSError:
            return
        for packet in _take_packets(bytearray(datagram)):
            if sender != self._master and packet[0] == Command.CONNECT:
                self._on_hang_up()
                self._master = sender
            if sender == self._master:
                yield packet

    def send(self, packets: Sequence[bytes]) -> None:
        if self._master is None or not packets:
            return
        datagrams = [b""]
        for framed in map(self._framed, packets):
            if len(datagrams[-1]) + len(framed) > MAX_DATAGRAM_BYTES:
                datagrams.append(b"")
            datagrams[-1] += framed
        for datagram in datagrams:
            with contextlib.suppress(OSError):  # Lost, as any datagram may be.
                self._socket.sendto(datagram, self._master)


class _TcpPort(Port):
    def __init__(self, bound: socket.socket, on_hang_up: Callable[[], object]) -> None:
        super().__init__(bound, on_hang_up)
        self._received: dict[socket.socket, bytearray] = {}
        self._master: socket.socket | None = None
        self._unsent = bytearray()

    def commands(self, timeout_s: float) -> Iterator[bytes]:
        for ready in select.select([*self._received, self._socket], [], [], timeout_s)[0]:
            if ready is self._socket:
                self._accept()
            elif ready in self._received:
                yield from self._read(ready)

    def send(self, packets: Sequence[bytes]) -> None:
        if self._master is None or not (packets or self._unsent):
            return
        self._unsent += b"".join(map(self._framed, packets))
        try:
            del self._unsent[: self._master.send(self._unsent)]
        except BlockingIOError:
            if len(self._unsent) > MAX_UNSENT_BYTES:
                self._drop(self._master)
        except OSError:
            self._drop(self._master)

    def close(self) -> None:
        for connection in list(self._received):
            self._drop(connection)
        super().close()

    def _accept(self) -> None:
        with contextlib.suppress(OSError):
            connection, _ = self._socket.accept()
            self._received[connection] = bytearray()
            connection.setblocking(False)
            connection.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        if len(self._received) > MAX_CONNECTIONS:
            self._drop(next(each for each in self._received if each is not self._master))

    def _read(self, connection: socket.socket) -> Iterator[bytes]:
        try:
            data = connection.recv(_READ_BYTES)
        except OSError:
            data = b""
        if not data:
            self._drop(connection)
            return
        self._received[connection] += data
        for packet in _take_packets(self._received[connection]):
            if connection is not self._master and packet[0] == Command.CONNECT:
                if self._master is not None:
                    self._drop(self._master)
                self._master = connection
            if connection is self._master:
                yield packet

    def _drop(self, connection: socket.socket) -> None:
        self._received.pop(connection).clear()
        connection.close()
        if connection is self._master:
            self._master = None
            self._unsent.clear()
            self._on_hang_up()
