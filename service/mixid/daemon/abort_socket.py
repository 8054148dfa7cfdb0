"""The way to abort with no broker: a socket on the daemon's computer, which offers nothing else.

It is in Linux's abstract namespace, so it needs no disk, no folder that daemon and user share, and
no cleaning up. The client sends the line `abort`. The daemon answers with a line for the Reply, and
then repeats a short Status until the client hangs up.
"""

import asyncio
import contextlib
from collections.abc import Callable

from mixid.daemon.health import Health
from mixid.remote.abort_address import ABORT, addresses
from mixid.remote.messages import Reply, Request, Status
from mixid.settings import Settings

STATUS_PERIOD_S = 0.05
MAX_CLIENTS = 32
"""Beyond that the oldest is dropped, so that idle clients cannot keep an abort out."""
RETRY_S = 1.0

_REQUEST = Request(id="local", action="abort")
_SHOWN = {"state", "ecu_unattended", "run_id", "campaign", "problems", "listen_only"}
_TAKEN = (
    "`mixid abort` cannot reach this daemon without the broker, as its socket is taken or denied;"
    " look for a second daemon with these settings"
)


class AbortSocket:
    """The daemon's side."""

    def __init__(
        self,
        config: str | None,
        settings: Settings,
        health: Health,
        stop: Callable[[Request, Callable[[Reply], None]], None],
        status: Callable[[], Status],
    ) -> None:
        """Looks at the disk, which nothing else here does."""
        self._addresses = addresses(config, settings) + addresses(config, None)
        self._health = health
        self._stop = stop
        self._status = status
        self._clients: list[asyncio.Task[None]] = []

    async def keep_listening(self) -> None:
        """Serve until cancelled. An address that another daemon holds is taken once it is free."""
        servers: dict[str, asyncio.Server] = {}
        try:
            while True:
                for address in (each for each in self._addresses if each not in servers):
                    with contextlib.suppress(OSError):
                        servers[address] = await asyncio.start_unix_server(self._accept, address)
                self._health.update(
                    "abort socket", None if self._addresses[0] in servers else _TAKEN
                )
                await asyncio.sleep(RETRY_S)
        finally:
            for server in servers.values():
                server.close()
            for client in self._clients:
                client.cancel()

    def _accept(self, reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
        self._clients = [client for client in self._clients if not client.done()]
        if len(self._clients) >= MAX_CLIENTS:
            self._clients.pop(0).cancel()
        self._clients.append(client := asyncio.create_task(self._serve(reader, writer)))
        client.add_done_callback(lambda _: writer.transport.abort())

    async def _serve(self, reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
        with contextlib.suppress(OSError, EOFError):
            if await reader.readexactly(len(ABORT)) != ABORT:
                return
            replies = asyncio.Queue[Reply]()
            self._stop(_REQUEST, replies.put_nowait)
            line = (await replies.get()).model_dump_json()
            while True:
                writer.write(f"{line}\n".encode())
                await writer.drain()
                await asyncio.sleep(STATUS_PERIOD_S)
                line = self._status().model_dump_json(include=_SHOWN)
