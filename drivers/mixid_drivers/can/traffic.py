"""A summary of the frames on a bus or in a log, shown when the expected ones are missing."""

import numpy as np

from mixid_drivers.can.frame import ERROR, EXTENDED, FD, ID_MASK, KEY, REMOTE, FrameBatch
from mixid_drivers.can.message import Message, Selector

_FRAMES_LOOKED_AT = 10_000
_IDS_SHOWN = 8


class Traffic:
    """Counts all frames, and notes the identifiers and channels among the first 10,000."""

    def __init__(self) -> None:
        self.frames = 0
        self.error_frames = 0
        self._keys: set[int] = set()
        self.channels: set[str] = set()

    def watch(self, batch: FrameBatch) -> FrameBatch:
        """Add a batch to the summary, and return it unchanged."""
        keys = batch.headers[:, KEY]
        if self.frames < _FRAMES_LOOKED_AT:
            self._keys.update(np.unique(keys[keys & (ERROR | REMOTE) == 0] & ~FD).tolist())
            self.channels.update(batch.channels)
        self.frames += len(keys)
        self.error_frames += int(np.count_nonzero(keys & ERROR))
        return batch

    def has(self, message: Message) -> bool:
        """Whether a message was among the first frames."""
        return Selector(message).key in self._keys

    def __str__(self) -> str:
        ids = [f"0x{key & ID_MASK:0{8 if key & EXTENDED else 3}X}" for key in sorted(self._keys)]
        shown = ", ".join(ids[:_IDS_SHOWN] + ["..."] * (len(ids) > _IDS_SHOWN))
        channels = ", ".join(sorted(self.channels)[:_IDS_SHOWN])
        return f"{self.frames} frames on channel {channels}" + f" with the IDs {shown}" * bool(ids)
