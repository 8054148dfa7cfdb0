"""Writes frames as `candump -l` does."""

from mixid_drivers.can.frame import Frame

_ERROR_FLAG = 1 << 29
_UNNAMED_CHANNEL = "can0"


def format_frame(frame: Frame) -> str:
    """One line of the log, with its newline."""
    if frame.error:
        identifier = f"{frame.can_id | _ERROR_FLAG:08X}"
    else:
        identifier = f"{frame.can_id:08X}" if frame.extended else f"{frame.can_id:03X}"
    data = "R" if frame.remote else "#0" * frame.fd + frame.data.hex().upper()
    return f"({frame.time_s:017.6f}) {logged_channel(frame.channel)} {identifier}#{data}\n"


def logged_channel(name: str) -> str:
    """A channel's name with no blanks, since blanks separate the fields of a log line."""
    return "_".join(name.split()) or _UNNAMED_CHANNEL
