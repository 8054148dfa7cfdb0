"""A live CAN bus on any interface of python-can. Only opening and closing it may block."""

import contextlib
import errno
import os
import socket
import struct
import sys
import threading
import time
from collections import deque
from collections.abc import Mapping, Sequence
from operator import attrgetter
from typing import Any, Protocol, Self

import can

from mixid_drivers.frame import Frame

MAX_QUEUED_FRAMES = 20_000
"""Per channel: 2.5 s of a full 1 Mbit/s bus."""
MERGE_WAIT_S = 0.02
"""How long a frame waits for older ones from a channel that is quiet."""

_IDLE_WAIT_S = 0.05
_GATHER_S = 0.004
_SOCKET_BUFFER_BYTES = 4 << 20
_MAX_AWAITED_ECHOES = 256
_INTERFACE_GONE = (errno.ENETDOWN, errno.ENXIO, errno.ENODEV)

# These stamp a frame before we read it, and their error frames are SocketCAN's.
_LIKE_SOCKETCAN = frozenset({"socketcan", "udp_multicast", "virtual"})

# From linux/can/error.h, asm-generic/socket.h and linux/sock_diag.h.
_ERROR_CONTROLLER, _ERROR_BUS_OFF, _ERROR_ON_BUS = 0x04, 0x40, 0x80
_CONTROLLER_RX_OVERFLOW = 0x01
_SO_RCVBUFFORCE, _SO_MEMINFO = 33, 55
_MEMINFO_DROPS = struct.Struct("32xI")


class BusError(Exception):
    """The bus cannot be used. The message is one line that names the channel and the cause."""


class BusConfig(Protocol):
    """Which bus to open."""

    @property
    def interface(self) -> str: ...
    @property
    def channel(self) -> str: ...
    @property
    def extra_channels(self) -> Sequence[str]: ...
    @property
    def bitrate(self) -> int | None: ...
    @property
    def fd(self) -> bool: ...
    @property
    def options(self) -> Mapping[str, object]: ...


class CanBus:
    """The frames of all channels in order of time, and a way to send on the first.

    A thread per channel empties the adapter. After a BusError from `receive`, close the bus and
    open a new one.
    """

    def __init__(self, config: BusConfig, *, transmit: bool = False, **options: object) -> None:
        """Opens the channels, or raises BusError. `options` go to python-can."""
        options = {**config.options, **options}
        if config.bitrate is not None:
            options["bitrate"] = config.bitrate
        if config.fd:
            options["fd"] = True
        self._transmit = transmit
        self._channels: list[_Channel] = []
        self._waiting: list[tuple[float, Frame]] = []
        try:
            for name in (config.channel, *config.extra_channels):
                self._channels.append(_Channel(config.interface, name, options))
        except BusError:
            self.close()
            raise

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    @property
    def dropped(self) -> int:
        """Frames lost in our queue and, where it tells, in the kernel or the controller."""
        return sum(channel.dropped for channel in self._channels)

    def receive(self) -> list[Frame]:
        """What others sent since the last call. Raises BusError on bus-off or a lost interface."""
        for channel in self._channels:
            if channel.failure:
                raise BusError(channel.failure)
        if len(self._channels) == 1:
            return self._channels[0].take()
        return self._merged()

    def send(self, frame: Frame) -> None:
        """Queue a frame on the first channel, or raise BusError at once."""
        if not self._transmit:
            raise BusError(f"{self._channels[0].name} was opened for listening only")
        self._channels[0].send(frame)

    def close(self) -> None:
        """Stop the threads and free the adapter."""
        for channel in self._channels:
            channel.close()

    def _merged(self) -> list[Frame]:
        now_s = time.monotonic()
        for channel in self._channels:
            self._waiting += [(now_s, frame) for frame in channel.take()]
        all_reached_s = min(channel.latest_s for channel in self._channels)
        overdue = (f.time_s for since_s, f in self._waiting if now_s - since_s >= MERGE_WAIT_S)
        until_s = max(all_reached_s, max(overdue, default=all_reached_s))
        ready = [frame for _, frame in self._waiting if frame.time_s <= until_s]
        self._waiting = [entry for entry in self._waiting if entry[1].time_s > until_s]
        return sorted(ready, key=attrgetter("time_s"))


class _Channel:
    """One python-can bus and the thread that reads it."""

    def __init__(self, interface: str, name: str, options: dict[str, Any]) -> None:
        self.name = name
        self.failure: str | None = None
        self.latest_s = float("-inf")
        self._like_socketcan = interface in _LIKE_SOCKETCAN
        hears_itself = interface == "udp_multicast" or options.get("receive_own_messages")
        self._echoes: deque[tuple[int, bytes]] = deque(
            maxlen=_MAX_AWAITED_ECHOES if hears_itself else 0
        )
        self._echo_lock = threading.Lock()
        self._queue: deque[Frame] = deque()
        self._lost = self._lost_in_kernel = 0
        self._closing = False
        with contextlib.ExitStack() as undo:
            try:
                self._bus = undo.enter_context(can.Bus(name, interface, **options))
                # SocketCAN binds to an interface that is down, and says so at the first read.
                first = self._bus.recv(0)
            except Exception as error:  # vendors' libraries raise anything
                raise BusError(
                    f"cannot open {interface} channel {name}: {_cause(error)};"
                    " check [can], and that the interface is up"
                ) from None
            undo.pop_all()
        self._socket = _widened_socket(self._bus)
        self._thread = threading.Thread(
            target=self._read, args=(first,), name=f"can {name}", daemon=True
        )
        self._thread.start()

    @property
    def dropped(self) -> int:
        if self._socket is not None:
            with contextlib.suppress(OSError, struct.error):
                info = self._socket.getsockopt(socket.SOL_SOCKET, _SO_MEMINFO, _MEMINFO_DROPS.size)
                (self._lost_in_kernel,) = _MEMINFO_DROPS.unpack(info)
        return self._lost + self._lost_in_kernel

    def take(self) -> list[Frame]:
        frames = [self._queue.popleft() for _ in range(len(self._queue))]
        if frames:
            self.latest_s = frames[-1].time_s
        return frames

    def send(self, frame: Frame) -> None:
        message = can.Message(
            timestamp=frame.time_s,
            arbitration_id=frame.can_id,
            is_extended_id=frame.extended,
            is_remote_frame=frame.remote,
            is_error_frame=frame.error,
            is_fd=frame.fd,
            data=frame.data,
        )
        with self._echo_lock:
            self._echoes.append((frame.can_id, frame.data))
        try:
            self._bus.send(message, timeout=0)
        except Exception as error:
            self._was_awaited(frame.can_id, frame.data)
            # The kernel tells a socket only once, so the reader may never hear of it.
            if getattr(error, "error_code", None) in _INTERFACE_GONE:
                self._fail_down(error)
            raise BusError(f"cannot send on {self.name}: {_cause(error)}") from None

    def close(self) -> None:
        self._closing = True
        self._thread.join(timeout=1)
        if self._socket is not None:
            self._socket.close()
        with contextlib.suppress(Exception):  # an unplugged adapter cannot be shut down
            self._bus.shutdown()

    def _read(self, message: can.Message | None) -> None:
        try:
            while not self._closing and not self.failure:
                if message is not None:
                    self._accept(message)
                elif self._like_socketcan:
                    time.sleep(_GATHER_S)  # waking for each frame would cost more than reading it
                elif self._reports_bus_off():
                    self._fail_bus_off()
                message = self._bus.recv(0 if message is not None else _IDLE_WAIT_S)
        except Exception as error:
            self._fail_down(error)

    def _accept(self, message: can.Message) -> None:
        can_id, data = message.arbitration_id, bytes(message.data)
        if message.is_error_frame:
            can_id = can_id if self._like_socketcan else _ERROR_ON_BUS
            if can_id & _ERROR_BUS_OFF:
                self._fail_bus_off()
            if can_id & _ERROR_CONTROLLER and data[1:] and data[1] & _CONTROLLER_RX_OVERFLOW:
                self._lost += 1
        elif self._echoes and self._was_awaited(can_id, data):
            return
        elif not message.is_rx and not self._like_socketcan:
            return  # an adapter's echo; on SocketCAN the flag only means "from this host"
        if len(self._queue) >= MAX_QUEUED_FRAMES:
            self._lost += 1
            return
        self._queue.append(
            Frame(
                round(message.timestamp * 1e6) / 1e6,
                can_id,
                data,
                message.is_extended_id and not message.is_error_frame,
                message.is_fd,
                message.is_remote_frame,
                message.is_error_frame,
                self.name,
            )
        )

    def _was_awaited(self, can_id: int, data: bytes) -> bool:
        """Each frame sent excuses one echo, so somebody else's copy of it still shows."""
        with self._echo_lock:
            if awaited := (can_id, data) in self._echoes:
                self._echoes.remove((can_id, data))
        return awaited

    def _reports_bus_off(self) -> bool:
        try:
            return self._bus.state is can.BusState.ERROR
        except NotImplementedError:
            return False

    def _fail_down(self, error: Exception) -> None:
        self.failure = f"the CAN interface {self.name} is down: {_cause(error)}"

    def _fail_bus_off(self) -> None:
        self.failure = f"{self.name} is bus-off; check wiring, termination and bit rate"


def _widened_socket(bus: can.BusABC) -> socket.socket | None:
    """The bus's socket, if it has one, with as large a receive buffer as we may have."""
    if sys.platform != "linux":
        return None
    try:
        descriptor = os.dup(bus.fileno())
    except (OSError, NotImplementedError, can.CanError):
        return None
    try:
        twin = socket.socket(fileno=descriptor)
    except OSError:  # a serial port
        os.close(descriptor)
        return None
    for option in (socket.SO_RCVBUF, _SO_RCVBUFFORCE):
        with contextlib.suppress(OSError):
            twin.setsockopt(socket.SOL_SOCKET, option, _SOCKET_BUFFER_BYTES)
    return twin


def _cause(error: Exception) -> str:
    text = getattr(error, "strerror", None) or str(error) or type(error).__name__
    return " ".join(text.split())
