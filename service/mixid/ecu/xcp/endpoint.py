"""The way to an ECU on XCP, in a form that is stored with its originals and needs no settings."""

import asyncio
import contextlib
import functools
import sys
from collections.abc import Callable
from pathlib import Path
from typing import TYPE_CHECKING, NamedTuple, Self

from mixid_drivers.xcp.errors import XcpError
from mixid_drivers.xcp.ethernet import TcpTransport, UdpTransport
from mixid_drivers.xcp.master import Master
from mixid_drivers.xcp.transport import Transport
from mixid_drivers.xcp.unlocking import KeyOf
from mixid_drivers.xcp.url import url

if TYPE_CHECKING:
    from mixid.settings.root import Settings
    from mixid_drivers.xcp.can import Bus

LEAST_TIMEOUT_S = 0.25
"""The A2L's time-out is the ECU's own, and leaves nothing for the network or this computer."""


class CanIds(NamedTuple):
    """How XCP uses a CAN bus."""

    command_id: int
    response_id: int
    extended: bool
    is_fd: bool
    pad: bool
    daq_ids: tuple[int, ...]


class CanPort(NamedTuple):
    """The adapter of XCP on CAN, with the keys of `[can]`."""

    interface: str
    channel: str
    bitrate: int | None
    fd: bool
    options: dict[str, str | int | float | bool]
    stall_s: float
    """After this long an adapter that takes no frames has stalled."""

    @property
    def extra_channels(self) -> tuple[str, ...]:
        return ()

    @property
    def acknowledge(self) -> bool:
        return True


class Endpoint(NamedTuple):
    """With no `transport`, only the settings know the way: journals of format 1 have none."""

    transport: str | None = None
    host: str = ""
    port: int = 0
    timeout_s: float = LEAST_TIMEOUT_S
    key_hook: str | None = None
    can_port: CanPort | None = None
    can_ids: CanIds | None = None

    @classmethod
    def of(cls, settings: "Settings", a2l_timeout_s: float | None, can_ids: CanIds | None) -> Self:
        xcp, can = settings.xcp, settings.can
        timeout_s = xcp.timeout_s or max(a2l_timeout_s or 0, LEAST_TIMEOUT_S)
        hook = str(xcp.key_hook) if xcp.key_hook else None
        if xcp.transport != "can":
            return cls(xcp.transport, xcp.host, xcp.port, timeout_s, hook)
        stall_s = max(LEAST_TIMEOUT_S, settings.limits.ecu_timeout_s)
        port = CanPort(can.interface, can.channel, can.bitrate, can.fd, can.options, stall_s)
        return cls("can", "", 0, timeout_s, hook, port, can_ids)

    @property
    def address(self) -> str:
        if self.can_port:
            return self.can_port.channel + (f" ID 0x{self.can_ids[0]:X}" if self.can_ids else "")
        return url(self.transport or "", self.host, self.port)

    def leads_to(self, other: "Endpoint") -> bool:
        """Whether it is the other's ECU. Identifiers that are unknown here count as the same."""
        return self._replace(can_ids=self.can_ids or other.can_ids).address == other.address

    @property
    def key_of(self) -> KeyOf:
        """What turns a locked ECU's seed into its key."""
        return functools.partial(_ask_hook, Path(self.key_hook)) if self.key_hook else _no_hook

    def new_master(self, transport: Transport) -> Master:
        """A master that is not yet connected."""
        return Master(transport, timeout_s=self.timeout_s, key_of=self.key_of)

    def new_transport(self, open_bus: Callable[[], "Bus"] | None = None) -> Transport:
        """For CAN, `open_bus` replaces a bus of its own. Raises XcpError."""
        port, ids = self.can_port, self.can_ids
        if port is None:
            return (UdpTransport if self.transport == "udp" else TcpTransport)(self.host, self.port)
        if ids is None:
            raise XcpError("the run did not use XCP on CAN; set xcp.transport as it was")

        from mixid_drivers.can.bus import CanBus  # slow to import, so not for Ethernet
        from mixid_drivers.xcp.can import CanTransport

        return CanTransport(
            open_bus or (lambda: CanBus(port, transmit=True, command_timeout_s=port.stall_s)),
            ids.command_id,
            ids.response_id,
            extended=ids.extended,
            fd=ids.is_fd,
            pad=ids.pad,
            daq_ids=ids.daq_ids,
            address=self.address,
        )


async def _no_hook(_resource: int, _seed: bytes) -> bytes:
    raise XcpError("the ECU is locked by seed and key; set xcp.key_hook")


async def _ask_hook(hook: Path, resource: int, seed: bytes) -> bytes:
    """The key for a seed. The hook is a process, so that a hanging one can be ended."""
    command = [sys.executable, hook] if hook.suffix.lower() == ".py" else [hook]
    try:
        process = await asyncio.create_subprocess_exec(
            *map(str, (*command, int(resource), seed.hex())),
            stdin=asyncio.subprocess.DEVNULL,
            stdout=asyncio.subprocess.PIPE,
            stderr=asyncio.subprocess.PIPE,
        )
    except OSError as error:
        raise XcpError(f"xcp.key_hook: cannot run {hook}: {error.strerror}") from None
    try:
        printed, complaint = await process.communicate()
    finally:
        if process.returncode is None:
            with contextlib.suppress(ProcessLookupError):
                process.kill()
            await process.wait()
    with contextlib.suppress(ValueError):
        if process.returncode == 0 and (key := bytes.fromhex(printed.decode("ascii"))):
            return key
    last_line = complaint.decode(errors="replace").strip().rpartition("\n")[2]
    raise XcpError(
        f"xcp.key_hook: {hook} did not print a key in hex" + f" ({last_line})" * bool(last_line)
    )
