"""The interfaces that need no driver in user space: socketcan, udp_multicast and virtual."""

import contextlib
import json
import os
import shutil
import socket
import struct
import subprocess
import sys
from collections.abc import Iterator
from typing import Any

import can

from mixid_drivers.can.adapters import datagrams
from mixid_drivers.can.adapters.base import Adapter, Opening, bus_off
from mixid_drivers.can.frame import Frame

_SOCKET_BUFFER_BYTES = 4 << 20
_IP_TIMEOUT_S = 2.0

# From asm-generic/socket.h and linux/sock_diag.h.
_SO_RCVBUFFORCE, _SO_MEMINFO = 33, 55
_MEMINFO = struct.Struct("8xI20xI")  # bytes not yet sent, and frames dropped


class LocalAdapter(Adapter):
    """A bus with no controller, so nothing has to be made passive."""

    is_local = has_socketcan_errors = True

    def __init__(self, opening: Opening) -> None:
        super().__init__(opening)
        self._socket = _widened_socket(self.bus)

    @property
    def lost(self) -> int:
        self._lost = max(self._lost, self._unsent_and_dropped()[1])
        return self._lost

    def send(self, message: can.Message, timeout_s: float) -> None:
        self.bus.send(message, timeout=0)

    def close(self) -> None:
        if self._socket is not None:
            self._socket.close()
        super().close()

    def _make_passive(self, options: dict[str, Any]) -> None:
        pass

    def _waiting(self) -> Iterator[datagrams.Datagram]:
        """None where python-can filters or stamps them itself."""
        if self._socket is None or self.bus.filters or not datagrams.is_stamped(self._socket):
            return iter(())
        return datagrams.waiting(self._socket)

    def _unsent_and_dropped(self) -> tuple[int, ...]:
        if self._socket is not None:
            with contextlib.suppress(OSError, struct.error):
                info = self._socket.getsockopt(socket.SOL_SOCKET, _SO_MEMINFO, _MEMINFO.size)
                return _MEMINFO.unpack(info)
        return 0, 0


class MulticastAdapter(LocalAdapter):
    """udp_multicast."""

    def burst(self) -> list[Frame]:
        takes_fd = self.bus.protocol is can.CanProtocol.CAN_FD
        frames = datagrams.multicast_frames(self._waiting(), self.name)
        return [frame for frame in frames if takes_fd or not frame.fd]


class SocketCanAdapter(LocalAdapter):
    """Only root can set up a SocketCAN controller, so this reports how it is set up."""

    def __init__(self, opening: Opening) -> None:
        controller = None if opening.urgent else _controller(opening.name)
        # Bus-off is announced once, so a socket that is opened later would not learn of it.
        if controller and controller.get("state") == "BUS-OFF":
            raise bus_off(opening.name)
        super().__init__(opening)
        is_passive = "LISTEN-ONLY" in (controller or {}).get("ctrlmode", ())
        setting = f"in /etc/mixid/{self.name}.conf for mixid-can@, or with `ip link`"
        if opening.passive and controller is None:
            self._warn_of_active("`ip` does not tell whether it is set to listen-only")
        elif opening.passive and controller and not is_passive:
            self._warn_of_active(f"it is passive only if root sets LISTEN_ONLY=on {setting}")
        elif is_passive and not opening.passive:
            self.warnings.append(
                f"{self.name} is listen-only, so it can neither command nor acknowledge;"
                f" set LISTEN_ONLY=off {setting}"
            )

    @property
    def is_drained(self) -> bool:
        return not self._unsent_and_dropped()[0]

    def burst(self) -> list[Frame]:
        return list(datagrams.socketcan_frames(self._waiting(), self.name))


def _controller(name: str) -> dict[str, Any] | None:
    """What `ip` says of an interface's controller. Empty if it has none, and None if unknown."""
    program = shutil.which("ip") or shutil.which("ip", path="/usr/sbin:/sbin") or "ip"
    command = [program, "-details", "-json", "link", "show", "dev", name]
    try:
        shown = subprocess.run(command, capture_output=True, check=True, timeout=_IP_TIMEOUT_S)
        link = json.loads(shown.stdout)[0].get("linkinfo", {})
    except (OSError, subprocess.SubprocessError, ValueError, LookupError):
        return None
    if link.get("info_kind") in ("vcan", "vxcan"):
        return {}
    return link.get("info_data") or None


def _widened_socket(bus: can.BusABC) -> socket.socket | None:
    """Enlarge the receive buffer of the bus's socket, and return a duplicate; None if no socket."""
    if sys.platform != "linux":
        return None
    try:
        duplicate = socket.socket(fileno=os.dup(bus.fileno()))
    except (OSError, NotImplementedError, can.CanError):
        return None
    for option in (socket.SO_RCVBUF, _SO_RCVBUFFORCE):
        with contextlib.suppress(OSError):
            duplicate.setsockopt(socket.SOL_SOCKET, option, _SOCKET_BUFFER_BYTES)
    return duplicate
