"""XCP on UDP and TCP. Each packet follows its length and a counter, both little-endian words."""

import asyncio
import contextlib
import os
import socket
import struct
import threading
from collections import deque
from concurrent.futures import Future
from typing import Any

from mixid_drivers.xcp.errors import XcpError
from mixid_drivers.xcp.ethernet_counter import COUNTS, Counter
from mixid_drivers.xcp.protocol import ERROR, SERVICE
from mixid_drivers.xcp.transport import OnLoss, OnPacket

OPEN_TIMEOUT_S = 3.0
"""For the name look-up and the connection together."""

_HEADER = struct.Struct("<HH")
_RECEIVE_BUFFER_BYTES = 4 << 20
_MAX_READS_AT_ONCE = 64
_REST_S = 0.004
"""Waking for each packet of a fast stream costs more than decoding it, so reading rests."""


class EthernetTransport:
    """A connected, non-blocking socket that the loop watches."""

    _kind: socket.SocketKind
    _scheme: str

    def __init__(self, host: str, port: int) -> None:
        self.address = f"{self._scheme}://{f'[{host}]' if ':' in host else host}:{port}"
        self.lost = 0
        self._host, self._port = host, port
        self._socket: socket.socket | None = None
        self._counter = Counter()
        self._sent = self._received = 0
        self.may_batch = False
        """Whether DAQ packets may wait a few milliseconds to be read, as stamped ones can."""
        self._awaits_answer = False
        self._read_s = float("-inf")
        self._rest: asyncio.TimerHandle | None = None

    @property
    def sees_loss(self) -> bool:
        """Whether no DAQ packet can go missing without a rise of `lost`."""
        return self._counter.steps > 1

    async def open(self, on_packet: OnPacket, on_loss: OnLoss) -> None:
        self._loop = asyncio.get_running_loop()
        self._on_packet, self._on_loss = on_packet, on_loss
        try:
            async with asyncio.timeout(OPEN_TIMEOUT_S):
                *others, last = await _look_up(self._host, self._port, self._kind)
                for candidate in others:
                    with contextlib.suppress(OSError):
                        return await self._connect(*candidate)
                await self._connect(*last)
        except (OSError, UnicodeError, OverflowError) as error:
            raise self._failure(error) from None

    def send(self, packet: bytes) -> None:
        if self._socket is None:
            raise XcpError(f"the connection to {self.address} is closed")
        message = _HEADER.pack(len(packet), self._sent % COUNTS) + packet
        self._sent += 1
        self._awaits_answer = True
        self._end_rest()
        try:
            if self._socket.send(message) < len(message):
                raise OSError("it takes no more data")
        except OSError as error:
            raise self._lose(self._failure(error)) from None

    async def close(self) -> None:
        self._close()

    async def _connect(self, family: int, address: Any) -> None:
        opened = socket.socket(family, self._kind)
        try:
            opened.setblocking(False)
            with contextlib.suppress(OSError):
                opened.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, _RECEIVE_BUFFER_BYTES)
            if self._kind == socket.SOCK_STREAM:
                opened.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
            await self._loop.sock_connect(opened, address)
            self._loop.add_reader(opened, self._on_readable)
        except BaseException:
            opened.close()
            raise
        self._socket = opened

    def _on_readable(self) -> None:
        self._read()
        previous_s, self._read_s = self._read_s, self._loop.time()
        is_fast = self._read_s - previous_s < _REST_S / 2
        if is_fast and self.may_batch and not self._awaits_answer and self._socket is not None:
            self._loop.remove_reader(self._socket)
            self._rest = self._loop.call_later(_REST_S, self._read_after_rest)

    def _read_after_rest(self) -> None:
        if self._read() > 1 and self._rest is not None:
            self._rest = self._loop.call_later(_REST_S, self._read_after_rest)
        else:
            self._end_rest()

    def _end_rest(self) -> None:
        if self._rest is not None and self._socket is not None:
            self._rest.cancel()
            self._rest = None
            self._loop.add_reader(self._socket, self._on_readable)

    def _read(self) -> int:
        """Read what waits, and return the number of packets."""
        before = self._received
        for _ in range(_MAX_READS_AT_ONCE):
            if self._socket is None:
                break
            try:
                data = self._socket.recv(1 << 16)
            except BlockingIOError:
                break
            except OSError as error:
                self._lose(self._failure(error))
            else:
                self._accept(data)
        return self._received - before

    def _accept(self, data: bytes) -> None:
        raise NotImplementedError

    def _deliver(self, data: bytes) -> bytes:
        """Pass on the whole packets in `data`, and return the rest."""
        now_s, at = self._loop.time(), 0
        while at + _HEADER.size <= len(data):
            length, count = _HEADER.unpack_from(data, at)
            end = at + _HEADER.size + length
            if end > len(data):
                break
            packet, at = data[at + _HEADER.size : end], end
            if not packet:
                continue
            if packet[0] < SERVICE:
                self.lost += self._counter.missing_before(count)
            else:
                self._counter.note_response(count)
                self._awaits_answer &= packet[0] < ERROR
            self._received += 1
            self._on_packet(packet, now_s)
        return data[at:]

    def _failure(self, error: Exception) -> XcpError:
        cause = str(error) or "no answer"
        if isinstance(error, socket.gaierror):
            cause = "the host's name is unknown"
        elif isinstance(error, OSError) and error.errno:
            cause = os.strerror(error.errno).lower()
        return XcpError(f"cannot reach {self.address}: {cause}; check the address and the ECU")

    def _lose(self, error: XcpError) -> XcpError:
        self._close()
        self._on_loss(error)
        return error

    def _close(self) -> None:
        if self._socket is not None:
            self._loop.remove_reader(self._socket)
            self._socket.close()
            self._socket = None


class UdpTransport(EthernetTransport):
    """XCP on UDP. A datagram holds whole packets, and perhaps fill bytes after them."""

    _kind, _scheme = socket.SOCK_DGRAM, "udp"

    def __init__(self, host: str, port: int) -> None:
        super().__init__(host, port)
        self._recent: deque[bytes] = deque(maxlen=64)

    def _accept(self, data: bytes) -> None:
        # Equal datagrams are repeats only if the slave counts. Responses are left to the
        # master, since they may have a counter of their own that stands still.
        if len(data) > _HEADER.size and data[_HEADER.size] < SERVICE:
            if self.sees_loss and data in self._recent:
                return
            self._recent.append(data)
        self._deliver(data)


class TcpTransport(EthernetTransport):
    """XCP on TCP. A read may end anywhere in a packet."""

    _kind, _scheme = socket.SOCK_STREAM, "tcp"
    _unread = b""

    @property
    def sees_loss(self) -> bool:
        return True

    def _accept(self, data: bytes) -> None:
        if data:
            self._acknowledge()
            self._unread = self._deliver(self._unread + data)
        else:
            self._lose(XcpError(f"{self.address} closed the connection; is another tool on it?"))

    def _acknowledge(self) -> None:
        """At once: a slave with Nagle's algorithm holds its next packet back until then.

        Linux forgets the option, so it is set anew after each read. Other systems lack it.
        """
        if self._socket is not None and hasattr(socket, "TCP_QUICKACK"):
            self._socket.setsockopt(socket.IPPROTO_TCP, socket.TCP_QUICKACK, 1)


async def _look_up(host: str, port: int, kind: socket.SocketKind) -> list[tuple[int, Any]]:
    """A host's families and addresses, IPv4 first as ECUs seldom have more.

    A name is looked up in a daemon thread: one of the loop's would hold up the process's exit.
    """
    if not 0 < port < 1 << 16:
        raise OSError("the port must be from 1 to 65535")
    try:
        found = socket.getaddrinfo(host, port, type=kind, flags=socket.AI_NUMERICHOST)
    except socket.gaierror:
        result: Future[Any] = Future()
        result.set_running_or_notify_cancel()

        def resolve() -> None:
            try:
                result.set_result(socket.getaddrinfo(host, port, type=kind))
            except OSError as error:
                result.set_exception(error)

        threading.Thread(target=resolve, name="xcp look-up", daemon=True).start()
        found = await asyncio.wrap_future(result)
    return [(it[0], it[4]) for it in sorted(found, key=lambda it: it[0] != socket.AF_INET)]
