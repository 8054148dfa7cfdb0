"""Many CAN frames as arrays, which is what the kernels work on."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple, Self

import numpy as np
from numpy.typing import NDArray

from mixid_drivers.frame import Frame

Ints = NDArray[np.int64]
Bytes = NDArray[np.uint8]

US_PER_S = 1_000_000

# The columns of `FrameBatch.head`.
TIME_US, KEY, CHANNEL, START, LENGTH, PLACE = range(6)

# A key is the identifier with these flags; the first three are SocketCAN's.
ID_MASK = (1 << 29) - 1
ERROR = 1 << 29
REMOTE = 1 << 30
EXTENDED = 1 << 31
FD = 1 << 32
MAX_STANDARD_ID = 0x7FF


class FrameBatch(NamedTuple):
    """Frames in order of arrival."""

    head: Ints
    """A row per frame. START and LENGTH index `payload`; PLACE is the line or the frame number."""
    payload: Bytes
    channels: tuple[str, ...]
    """The names that the column CHANNEL indexes."""

    @classmethod
    def of(cls, frames: Sequence[Frame], places: Sequence[int]) -> Self:
        """The same frames as arrays."""
        channels: dict[str, int] = {}
        head: list[int] = []
        payload = bytearray()
        for frame, place in zip(frames, places, strict=True):
            time_s, can_id, data, extended, fd, remote, error, name = frame
            key = can_id | extended * EXTENDED | fd * FD | remote * REMOTE | error * ERROR
            channel = channels.setdefault(name, len(channels))
            head += (round(time_s * US_PER_S), key, channel, len(payload), len(data), place)
            payload += data
        table = np.array(head, np.int64).reshape(-1, PLACE + 1)
        return cls(table, np.frombuffer(payload, np.uint8), tuple(channels))

    def frames(self) -> Iterator[Frame]:
        """The same frames one by one."""
        for time_us, key, channel, start, length, _ in self.head.tolist():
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
