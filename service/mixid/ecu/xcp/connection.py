"""Makes the XCP master that the settings describe."""

import asyncio
import contextlib
import functools
import sys
from collections.abc import Callable
from pathlib import Path
from typing import TYPE_CHECKING, NamedTuple, Self

from mixid.ecu.xcp.originals import CanIds
from mixid_drivers.xcp.errors import XcpError
from mixid_drivers.xcp.ethernet import TcpTransport, UdpTransport
from mixid_drivers.xcp.master import Master
from mixid_drivers.xcp.transport import Transport
from mixid_drivers.xcp.unlocking import KeyOf

if TYPE_CHECKING:
    from mixid.settings.root import Settings
    from mixid_drivers.xcp.can import Bus


class Endpoint(NamedTuple):
    """The keys of `[xcp]` that a connection needs, in a form that needs no pydantic."""

    transport: str
    host: str
    port: int
    timeout_s: float
    key_hook: str | None

    @classmethod
    def of(cls, settings: "Settings") -> Self:
        xcp = settings.xcp
        hook = str(xcp.key_hook) if xcp.key_hook else None
        return cls(xcp.transport, xcp.host, xcp.port, xcp.timeout_s, hook)

    @property
    def key_of(self) -> KeyOf:
        """What turns a locked ECU's seed into its key."""
        return functools.partial(_ask_hook, Path(self.key_hook)) if self.key_hook else _no_hook

    def new_master(self, transport: Transport) -> Master:
        """A master that is not yet connected."""
        return Master(transport, timeout_s=self.timeout_s, key_of=self.key_of)

    def new_ethernet(self) -> Transport:
        return (UdpTransport if self.transport == "udp" else TcpTransport)(self.host, self.port)


def new_transport(
    settings: "Settings", can_ids: CanIds | None, open_bus: Callable[[], "Bus"] | None = None
) -> Transport:
    """For CAN, `open_bus` replaces a bus of its own. Raises XcpError."""
    xcp, can = settings.xcp, settings.can
    if xcp.transport != "can":
        return Endpoint.of(settings).new_ethernet()
    if can_ids is None:
        raise XcpError("the run did not use XCP on CAN; set xcp.transport as it was")

    from mixid_drivers.can.bus import CanBus  # slow to import, so not for Ethernet
    from mixid_drivers.xcp.can import CanTransport

    timeout_s = max(xcp.timeout_s, settings.limits.ecu_timeout_s)
    return CanTransport(
        open_bus or (lambda: CanBus(can, transmit=True, command_timeout_s=timeout_s)),
        can_ids.command_id,
        can_ids.response_id,
        extended=can_ids.extended,
        fd=can_ids.is_fd,
        pad=can_ids.pad,
        daq_ids=tuple(can_ids.daq_ids),
        address=f"{can.channel} ID 0x{can_ids.command_id:X}",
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
