"""A summary of the frames on a bus or in a log, shown when the expected ones are missing."""

import numpy as np

from mixid_drivers.can.batch import CHANNEL, KEY, TIME_US, FrameBatch
from mixid_drivers.can.error_flood import CURE, ErrorFlood
from mixid_drivers.can.frame import ERROR, EXTENDED, FD, ID_MASK, REMOTE, US_PER_S
from mixid_drivers.can.message import Message, Selector

_FRAMES_LOOKED_AT = 10_000
_IDS_SHOWN = 8


class Traffic:
    """Counts all frames, and notes the identifiers and channels of the first 10,000 sound ones."""

    def __init__(self) -> None:
        self.frames = 0
        self.error_frames = 0
        self._flood = ErrorFlood()
        self._keys: set[int] = set()
        self.channels: set[str] = set()
        self.first_batches: list[FrameBatch] = []
        """Those with the first 10,000 frames, from which a signal's values can be sampled."""

    def watch(self, batch: FrameBatch) -> FrameBatch:
        """Add a batch to the summary, and return it unchanged."""
        keys = batch.headers[:, KEY]
        if self.frames - self.error_frames < _FRAMES_LOOKED_AT:
            self._keys.update(np.unique(keys[keys & (ERROR | REMOTE) == 0] & ~FD).tolist())
            self.channels.update(batch.channels)
        if len(keys) and self.frames < _FRAMES_LOOKED_AT:
            self.first_batches.append(batch)
        self.frames += len(keys)
        errors = batch.headers[keys & ERROR != 0][:, [TIME_US, CHANNEL]]
        self.error_frames += len(errors)
        for time_us, channel in errors.tolist():
            self._flood.note(time_us / US_PER_S, batch.channels[channel])
        return batch

    @property
    def flood(self) -> str | None:
        """A sentence if the error frames have come in a flood."""
        if self._flood.channel is None:
            return None
        return (
            f"channel {self._flood.channel} has a flood of error frames: {self.error_frames} of"
            f" all {self.frames} frames, so others may be late or lost; {CURE}"
        )

    def has(self, message: Message) -> bool:
        """Whether a message was among the first frames."""
        return Selector(message).key in self._keys

    def __str__(self) -> str:
        ids = [f"0x{key & ID_MASK:0{8 if key & EXTENDED else 3}X}" for key in sorted(self._keys)]
        shown = ", ".join(ids[:_IDS_SHOWN] + ["..."] * (len(ids) > _IDS_SHOWN))
        channels = ", ".join(sorted(self.channels)[:_IDS_SHOWN])
        return f"{self.frames} frames on channel {channels}" + f" with the IDs {shown}" * bool(ids)
