"""What the readers that use python-can share."""

import io
import logging
from collections.abc import Callable, Iterable, Sequence

import can

from mixid_drivers.can.frame import Frame, error_frame, is_possible

TextReader = Callable[[io.StringIO], Iterable[can.Message]]

# python-can's readers log what they skip; we count it instead.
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
    """A message as a frame, or None if its identifier or length is impossible on CAN."""
    if message.is_error_frame:
        return error_frame(time_s, str(channel))
    frame = Frame(
        time_s,
        message.arbitration_id,
        bytes(message.data),
        message.is_extended_id,
        message.is_fd,
        message.is_remote_frame,
        channel=str(channel),
    )
    return frame if is_possible(frame) else None


def vector_channel(message: can.Message) -> int:
    """The channel's number in Vector's tools, which count from 1; python-can counts from 0."""
    return message.channel + 1 if isinstance(message.channel, int) else 1
