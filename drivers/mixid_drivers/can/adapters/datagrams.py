"""Reads a burst of frames straight from the socket of a SocketCAN or udp_multicast bus.

python-can also makes a `select` and a Message for each, which on a full bus is 2% of a core.
"""

import socket
import struct
from collections.abc import Iterator
from operator import itemgetter

from mixid_drivers.can.frame import (
    ERROR,
    EXTENDED,
    ID_MASK,
    MAX_STANDARD_ID,
    REMOTE,
    US_PER_S,
    Frame,
    is_possible,
)

Datagram = tuple[float, bytes]
"""The time of its arrival, and its content."""

_MAX_BURST = 256
_MAX_BYTES, _ANCILLARY_BYTES = 4096, 64
# From asm-generic/socket.h and linux/can.h.
_SO_TIMESTAMPNS, _TIMESPEC = 35, struct.Struct("@ll")
_HEADER, _FD_FRAME_BYTES = struct.Struct("=IB3x"), 72
_FIELDS = itemgetter(
    "arbitration_id", "data", "is_extended_id", "is_fd", "is_remote_frame", "is_error_frame"
)


def is_stamped(source: socket.socket) -> bool:
    """Whether the kernel gives each datagram's time, which `waiting` needs."""
    return bool(source.getsockopt(socket.SOL_SOCKET, _SO_TIMESTAMPNS))


def waiting(source: socket.socket) -> Iterator[Datagram]:
    """Those that have arrived. It does not block."""
    for _ in range(_MAX_BURST):
        try:
            data, stamps, _, _ = source.recvmsg(_MAX_BYTES, _ANCILLARY_BYTES, socket.MSG_DONTWAIT)
        except BlockingIOError:
            return
        seconds, nanoseconds = _TIMESPEC.unpack(stamps[0][2])
        yield (seconds * US_PER_S + (nanoseconds + 500) // 1000) / US_PER_S, data


def socketcan_frames(datagrams: Iterator[Datagram], channel: str) -> Iterator[Frame]:
    """From the kernel's `can_frame` and `canfd_frame`."""
    for time_s, data in datagrams:
        key, length = _HEADER.unpack_from(data)
        can_id = key & (ID_MASK if key & EXTENDED else MAX_STANDARD_ID)
        extended, remote, error = key & EXTENDED > 0, key & REMOTE > 0, key & ERROR > 0
        payload = b"" if remote else data[_HEADER.size : _HEADER.size + length]
        is_fd = len(data) == _FD_FRAME_BYTES
        yield Frame(time_s, can_id, payload, extended and not error, is_fd, remote, error, channel)


def multicast_frames(datagrams: Iterator[Datagram], channel: str) -> Iterator[Frame]:
    """From python-can's own format. Raises ValueError."""
    from msgpack import unpackb  # only this interface needs it

    for time_s, data in datagrams:
        try:
            can_id, payload, extended, is_fd, remote, error = _FIELDS(unpackb(data))
            frame = Frame(
                time_s, can_id, payload, extended and not error, is_fd, remote, error, channel
            )
            if not (isinstance(can_id, int) and isinstance(payload, bytes) and is_possible(frame)):
                raise ValueError
        except (ValueError, TypeError, KeyError):
            raise ValueError("a datagram on its group is no CAN frame") from None
        yield frame
