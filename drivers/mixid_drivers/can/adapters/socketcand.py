"""A CAN interface of another computer, reached through its socketcand server."""

import contextlib
import logging
import re
import socket
import struct
import sys
import threading
import time
from collections import deque
from collections.abc import Callable
from typing import Any

import can
from can.interfaces.socketcand import socketcand

from mixid_drivers.can.adapters.base import Adapter, cause_of

TIMEOUT_S = 2.0
"""How long the server may take to greet, to take data, or to answer an echo."""
ECHO_PERIOD_S = 0.1

_ECHO = b"< echo >"
_ELEMENT = re.compile(rb"<[^<>]*>")
_FRAME = re.compile(rb"< (frame \w+ \S+ \w*|error [0-9A-Fa-f]+ [\d.]+) >")
_MAX_ELEMENT_BYTES = 256
_CLOSE_WAIT_S = 0.2
_RESET_ON_CLOSE = struct.pack("hh" if sys.platform == "win32" else "ii", 1, 0)
_KEEPALIVE = {"TCP_KEEPIDLE": 1, "TCP_KEEPINTVL": 1, "TCP_KEEPCNT": 2}

# The driver would log each error with a traceback, besides raising it.
logging.getLogger(socketcand.__name__).setLevel(logging.CRITICAL)


class _Connection(socket.socket):
    """A connected socket that raises on a hang-up, and hands the driver whole frames only."""

    def __init__(self, host: str, port: int, on_echo: Callable[[], None]) -> None:
        super().__init__(fileno=socket.create_connection((host, port), TIMEOUT_S).detach())
        self._on_echo = on_echo
        self._partial = b""
        self.settimeout(TIMEOUT_S)
        self.setsockopt(socket.SOL_SOCKET, socket.SO_KEEPALIVE, 1)
        for name, value in _KEEPALIVE.items():
            with contextlib.suppress(AttributeError, OSError):  # not on every system
                self.setsockopt(socket.IPPROTO_TCP, getattr(socket, name), value)

    def connect(self, _address: object) -> None:
        """It is connected already. The driver would retry a refusal for 10 s without a pause."""

    def recv(self, size: int, _flags: int = 0) -> bytes:
        elements, _, self._partial = (self._partial + self.read(size)).rpartition(b">")
        self._partial = self._partial[-_MAX_ELEMENT_BYTES:]
        found = _ELEMENT.findall(elements + b">")
        for _ in range(found.count(_ECHO)):
            self._on_echo()
        return b"".join(filter(_FRAME.fullmatch, found))

    def read(self, size: int) -> bytes:
        """The bytes as they come."""
        if data := super().recv(size):
            return data
        raise ConnectionError("the socketcand server hung up")

    @property
    def unacknowledged_bytes(self) -> int:
        """What the other computer has not yet received. Only Linux tells."""
        if sys.platform == "linux":
            import fcntl
            import termios

            with contextlib.suppress(OSError):
                return int(struct.unpack("i", fcntl.ioctl(self, termios.TIOCOUTQ, bytes(4)))[0])
        return 0


class _Bus(socketcand.SocketCanDaemonBus):
    """python-can's driver on a _Connection, in place of the socket that it makes.

    tests/project/test_driver_libraries.py checks the private parts used here.
    """

    def __init__(self, connection: _Connection, **options: Any) -> None:
        self._connection = connection
        super().__init__(**options)  # type: ignore[no-untyped-call]

    @property
    def _SocketCanDaemonBus__socket(self) -> socket.socket:
        return self._connection

    @_SocketCanDaemonBus__socket.setter
    def _SocketCanDaemonBus__socket(self, unused: socket.socket) -> None:
        unused.close()

    def _expect_msg(self, msg: str) -> None:
        """Read one answer and no more. The driver fails if the first frames follow it closely."""
        answer = b""
        while not answer.endswith(b">") and len(answer) < _MAX_ELEMENT_BYTES:
            answer += self._connection.read(1)
        if answer.strip() != msg.encode():
            raise ConnectionError(f"the server answers {answer.decode('ascii', 'replace')!r}")


class SocketcandAdapter(Adapter):
    """The server returns each `< echo >` in turn, which shows how far it has got, and how late."""

    has_socketcan_errors = True
    _connection: _Connection

    @property
    def is_drained(self) -> bool:
        return super().is_drained and not self._connection.unacknowledged_bytes

    def receive(self, timeout_s: float) -> can.Message | None:
        if self._confirms:
            self._watch_echoes()
        try:
            return self.bus.recv(timeout_s)
        except can.CanError as error:  # Its own text holds a traceback.
            raise error.__cause__ or error from None

    def send(self, message: can.Message, timeout_s: float) -> None:
        with self._writing:
            self.bus.send(message)
            if self._confirms:
                self._send_echo()

    def discard_unsent(self) -> None:
        """After an orderly close, the kernel would go on trying to deliver for minutes."""
        self._connection.setsockopt(socket.SOL_SOCKET, socket.SO_LINGER, _RESET_ON_CLOSE)
        self._is_abandoned = True

    def close(self) -> None:
        # Closing with frames unread resets the connection, and may cost the last frames sent.
        if not self._is_abandoned:
            with contextlib.suppress(OSError):
                self._connection.shutdown(socket.SHUT_WR)
                self._connection.settimeout(_CLOSE_WAIT_S)
                deadline_s = time.monotonic() + _CLOSE_WAIT_S
                while time.monotonic() < deadline_s:
                    self._connection.read(1 << 16)
        super().close()

    def _open(self, options: dict[str, Any]) -> can.BusABC:
        if not options.keys() >= {"host", "port"}:
            raise ValueError("give the server's host and port in can.options")
        self._writing = threading.Lock()
        self._echoes_sent_s: deque[float] = deque()
        self._is_abandoned = False
        wants_echoes = options.pop("echo", True) and not self._opening.urgent
        options.setdefault("tcp_tune", sys.platform == "linux")
        try:
            with contextlib.ExitStack() as undo:
                connection = _Connection(str(options["host"]), options["port"], self._note_echo)
                self._connection = undo.enter_context(connection)
                connection.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
                bus = _Bus(connection, **options)
                if wants_echoes:  # A server that does not answer this one gets no more.
                    self._send_echo()
                undo.pop_all()
        except OSError as error:
            raise OSError(f"{options['host']}:{options['port']}: {cause_of(error)}") from None
        return bus

    def _make_passive(self, options: dict[str, Any]) -> None:
        self._warn_of_active("set its interface to listen-only on the socketcand server")

    def _send_echo(self) -> None:
        self._last_echo_s = time.monotonic()
        self._echoes_sent_s.append(self._last_echo_s)
        self._sent += 1
        self._connection.sendall(_ECHO)

    def _note_echo(self) -> None:
        if self._echoes_sent_s:
            self.backlog_s = time.monotonic() - self._echoes_sent_s.popleft()
            self._confirmed += 1
            self._confirms = True

    def _watch_echoes(self) -> None:
        now_s = time.monotonic()
        if self._echoes_sent_s:
            if now_s - self._echoes_sent_s[0] > TIMEOUT_S + self.backlog_s:
                raise ConnectionError("the socketcand server does not answer")
        elif now_s - self._last_echo_s > ECHO_PERIOD_S and self._writing.acquire(blocking=False):
            try:
                self._send_echo()
            finally:
                self._writing.release()
