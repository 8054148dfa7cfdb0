"""A CAN frame. A release needs this file, so it imports nothing slow."""

from typing import NamedTuple


class Frame(NamedTuple):
    """A frame as received, or to be sent."""

    time_s: float
    """Whole microseconds, so that a frame reads back from a candump log exactly as it was."""
    can_id: int
    data: bytes
    extended: bool = False
    fd: bool = False
    remote: bool = False
    error: bool = False
    """An error frame; `can_id` then holds SocketCAN's error class."""
    channel: str = ""


US_PER_S = 1_000_000

# A key is the identifier with these flags; the first three are SocketCAN's.
ID_MASK = (1 << 29) - 1
ERROR = 1 << 29
REMOTE = 1 << 30
EXTENDED = 1 << 31
FD = 1 << 32
MAX_STANDARD_ID = 0x7FF
ERROR_ON_BUS = 0x80
"""SocketCAN's error class for any violation of the protocol."""
_MAX_DATA_BYTES = 64


def error_frame(time_s: float, channel: str) -> Frame:
    """One of a source that does not give SocketCAN's error class."""
    return Frame(time_s, ERROR_ON_BUS, b"", error=True, channel=channel)


def is_possible(frame: Frame) -> bool:
    """Whether a frame's identifier and length can occur on CAN."""
    max_id = ID_MASK if frame.extended else MAX_STANDARD_ID
    return 0 <= frame.can_id <= max_id and len(frame.data) <= _MAX_DATA_BYTES
