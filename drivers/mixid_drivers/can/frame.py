"""CAN frames: one at a time, and many as arrays for the numba kernels."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple, Self

import numpy as np
from numpy.typing import NDArray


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


Ints = NDArray[np.int64]
Bytes = NDArray[np.uint8]

US_PER_S = 1_000_000

# The columns of `FrameBatch.headers`.
TIME_US, KEY, CHANNEL, START, LENGTH, POSITION = range(6)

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


class FrameBatch(NamedTuple):
    """Many frames as arrays, in order of arrival."""

    headers: Ints
    """A row per frame. START and LENGTH index `payload`; POSITION is its line or frame number."""
    payload: Bytes
    channels: tuple[str, ...]
    """The names that the column CHANNEL indexes."""

    @classmethod
    def of(cls, frames: Sequence[Frame], positions: Sequence[int]) -> Self:
        """Pack frames into a batch. `positions` are their line or frame numbers in the source."""
        channels: dict[str, int] = {}
        headers: list[int] = []
        payload = bytearray()
        for frame, position in zip(frames, positions, strict=True):
            time_s, can_id, data, extended, fd, remote, error, name = frame
            key = can_id | extended * EXTENDED | fd * FD | remote * REMOTE | error * ERROR
            channel = channels.setdefault(name, len(channels))
            headers += (round(time_s * US_PER_S), key, channel, len(payload), len(data), position)
            payload += data
        table = np.array(headers, np.int64).reshape(-1, POSITION + 1)
        return cls(table, np.frombuffer(payload, np.uint8), tuple(channels))

    def frames(self) -> Iterator[Frame]:
        """Unpack the batch into single frames."""
        for time_us, key, channel, start, length, _ in self.headers.tolist():
            yield Frame(
                time_s=time_us / US_PER_S,
                can_id=key & ID_MASK,
                data=self.payload[start : start + length].tobytes(),
                extended=bool(key & EXTENDED),
                fd=bool(key & FD),
                remote=bool(key & REMOTE),
                error=bool(key & ERROR),
                channel=self.channels[channel],
            )
