"""One CAN frame."""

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
