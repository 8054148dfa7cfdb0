"""Runs paho's client on the event loop, through the hooks that paho has for that."""

import asyncio
import socket
import ssl
from collections.abc import Callable
from typing import Any

import paho.mqtt.client as paho

HUNG_UP = "it hung up"
SILENT = "it does not answer"
LOGIN = 0
"""Stands for the id of the login's answer. No packet has it."""

_KEEPALIVE_CHECK_S = 1.0


class Wire:
    """Reads and writes for a client that has just connected, and hands out the broker's answers."""

    def __init__(self, client: paho.Client, timeout_s: float) -> None:
        """Raises OSError if the socket has closed already."""
        opened = client.socket()
        if not isinstance(opened, socket.socket):
            raise ConnectionError(HUNG_UP)
        opened.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        self.client, self.socket = client, opened
        self._loop = asyncio.get_running_loop()
        self.ended: asyncio.Future[None] = self._loop.create_future()
        self.backlog_read = 0
        """Count here each message that may hold up an answer."""
        self._timeout_s = timeout_s
        self._answers: dict[int, asyncio.Future[Any]] = {}

        client.on_connect = lambda _c, _u, _f, code, limits: self._settle(LOGIN, (code, limits))
        client.on_subscribe = lambda _c, _u, packet_id, codes, _p: self._settle(packet_id, codes[0])
        client.on_publish = lambda _c, _u, packet_id, code, _p: self._settle(packet_id, code)
        client.on_socket_register_write = self._start_writing
        client.on_socket_unregister_write = self._stop_writing
        client.on_socket_close = lambda *_: self.end()
        self._timer = self._loop.call_later(_KEEPALIVE_CHECK_S, self._keep_alive)
        self._loop.add_reader(opened, self._read)
        if client.want_write():
            self._start_writing()

    async def answer(self, packet_id: int) -> Any:
        """The answer to a packet that has just been queued. Raises ConnectionError.

        It comes after all that the broker sent before it, so the time-out counts only a silence.
        """
        answer = self._answers[packet_id] = self._loop.create_future()
        try:
            while True:
                count = self.backlog_read
                await self.wait(answer, self._timeout_s)
                if answer.done():
                    return answer.result()
                if self.ended.done() or self.backlog_read == count:
                    raise ConnectionError(HUNG_UP if self.ended.done() else SILENT)
        finally:
            del self._answers[packet_id]

    async def wait(self, event: asyncio.Future[Any], timeout_s: float | None = None) -> None:
        """Wait for an event, but no longer than the connection lasts."""
        await asyncio.wait(
            [event, self.ended], timeout=timeout_s, return_when=asyncio.FIRST_COMPLETED
        )

    async def log_out(self) -> None:
        """Tell the broker that we leave, so that it does not publish the will."""
        if not self.ended.done():
            self.client.disconnect()
            await self.wait(self.ended, self._timeout_s)

    def end(self) -> None:
        """Stop reading and writing, and wake all who wait."""
        if not self.ended.done():
            self.ended.set_result(None)
            self._timer.cancel()
            self._loop.remove_reader(self.socket)
            self._loop.remove_writer(self.socket)

    def close(self) -> None:
        """Close the socket without logging out."""
        self.client.reinitialise()

    def _settle(self, packet_id: int, value: object) -> None:
        if (answer := self._answers.get(packet_id)) and not answer.done():
            answer.set_result(value)

    def _start_writing(self, *_: object) -> None:
        if not self.ended.done():
            self._loop.add_writer(self.socket, self._step, self.client.loop_write)

    def _stop_writing(self, *_: object) -> None:
        self._loop.remove_writer(self.socket)

    def _read(self) -> None:
        self._step(self.client.loop_read)
        # What TLS has decrypted already does not make the socket readable.
        while isinstance(self.socket, ssl.SSLSocket) and not self.ended.done():
            if not self.socket.pending():
                return
            self._step(self.client.loop_read)

    def _keep_alive(self) -> None:
        self._timer = self._loop.call_later(_KEEPALIVE_CHECK_S, self._keep_alive)
        self._step(self.client.loop_misc)

    def _step(self, work: Callable[[], object]) -> None:
        try:
            work()
        except Exception:  # paho raises errors of many kinds for packets that it cannot read
            self.end()
