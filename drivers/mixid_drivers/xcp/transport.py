"""What the master needs of a way to the slave."""

from collections.abc import Callable
from typing import Protocol

from mixid_drivers.xcp.errors import XcpError

OnPacket = Callable[[bytes, float], None]
"""Takes a packet, which may be padded, and its arrival in the loop's time."""
OnLoss = Callable[[XcpError], None]


class Transport(Protocol):
    """Carries XCP packets to and from one slave. It is opened once."""

    address: str
    """Where the slave is, for messages."""
    lost: int
    """Packets missing from the DAQ stream by the transport's counter, if it has one."""

    async def open(self, on_packet: OnPacket, on_loss: OnLoss) -> None:
        """Open within a deadline, or raise XcpError. `on_loss` tells of a later failure."""

    def send(self, packet: bytes) -> None:
        """Send without blocking, or raise XcpError."""

    async def close(self) -> None:
        """Close. It never raises, and may be called in any state."""
