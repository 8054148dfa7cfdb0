"""What the readers that use python-can share."""

import io
import logging
from collections.abc import Callable, Iterable, Sequence

import can

from mixid_drivers.frame import Frame
from mixid_drivers.frame_batch import ID_MASK, MAX_STANDARD_ID

TextReader = Callable[[io.StringIO], Iterable[can.Message]]

# Its readers log what they skip; we count it instead.
logging.getLogger("can.io").setLevel(logging.ERROR)


def parse_each(reader: TextReader, header: str, lines: Sequence[str]) -> list[can.Message | None]:
    """One message for each line, or None where python-can skips it or gives up."""
    try:
        messages: list[can.Message | None] = list(reader(io.StringIO(header + "\n".join(lines))))
    except (ValueError, IndexError, KeyError):
        messages = []
    if len(messages) == len(lines):
        return messages
    if len(lines) <= 1:
        return [None] * len(lines)
    half = len(lines) // 2
    return parse_each(reader, header, lines[:half]) + parse_each(reader, header, lines[half:])


def frame_of(message: can.Message, time_s: float, channel: int) -> Frame | None:
    """None if no bus could have carried the message."""
    max_id = ID_MASK if message.is_extended_id else MAX_STANDARD_ID
    if not 0 <= message.arbitration_id <= max_id or len(message.data) > 64:
        return None
    return Frame(
        time_s,
        message.arbitration_id,
        bytes(message.data),
        message.is_extended_id,
        message.is_fd,
        message.is_remote_frame,
        message.is_error_frame,
        str(channel),
    )


def vector_channel(message: can.Message) -> int:
    """Vector's tools count channels from 1, python-can from 0."""
    return message.channel + 1 if isinstance(message.channel, int) else 1
