"""Writes frames as `candump -l` does."""

import functools
from typing import Any

from mixid_drivers.can.frame import ERROR

_UNNAMED_CHANNEL = "can0"


def format_frame(frame: tuple[Any, ...]) -> str:
    """One line of the log, with its newline, from a Frame or a plain tuple of its fields."""
    time_s, can_id, data, extended, fd, remote, error, channel = frame
    middle = _before_data(can_id, extended, fd, remote, error, channel)
    return f"({time_s:017.6f}{middle}{'' if remote else data.hex().upper()}\n"


@functools.lru_cache(4096)
def _before_data(
    can_id: int, extended: bool, fd: bool, remote: bool, error: bool, channel: str
) -> str:
    if error:
        identifier = f"{can_id | ERROR:08X}"
    else:
        identifier = f"{can_id:08X}" if extended else f"{can_id:03X}"
    return f") {logged_channel(channel)} {identifier}#{'R' if remote else '#0' * fd}"


def logged_channel(name: str) -> str:
    """A channel's name with no blanks, since blanks separate the fields of a log line."""
    return "_".join(name.split()) or _UNNAMED_CHANNEL
