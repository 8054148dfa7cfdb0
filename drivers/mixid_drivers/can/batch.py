"""Many CAN frames as arrays, for the numba kernels."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple, Self

import numpy as np
from numpy.typing import NDArray

from mixid_drivers.can.frame import ERROR, EXTENDED, FD, ID_MASK, REMOTE, US_PER_S, Frame

Ints = NDArray[np.int64]
Bytes = NDArray[np.uint8]

# The columns of `FrameBatch.headers`.
TIME_US, KEY, CHANNEL, START, LENGTH, POSITION = range(6)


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
