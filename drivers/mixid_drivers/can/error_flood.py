"""Tells a flood of error frames, which a faulty bus gives, from the stray ones of a sound bus."""

import math
from collections import deque
from collections.abc import Iterable

from mixid_drivers.can.frame import Frame

FLOOD_FRAMES = 20
"""So many within a second."""
REMEMBERED_S = 60.0
"""Longer than a run, so that whoever wonders about one can still see the cause."""
CURE = "check wiring, termination and bit rate"


class ErrorFlood:
    """Its time is that of the frames."""

    def __init__(self) -> None:
        self._times_s: deque[float] = deque(maxlen=FLOOD_FRAMES)
        self._flooded_s = -math.inf
        self.channel: str | None = None
        """That of the latest flood, if there was one."""

    def note(self, time_s: float, channel: str) -> None:
        """Take an error frame."""
        self._times_s.append(time_s)
        if len(self._times_s) == FLOOD_FRAMES and abs(time_s - self._times_s[0]) <= 1:
            self._flooded_s, self.channel = time_s, channel

    def watch(self, frames: Iterable[Frame]) -> None:
        """Take all frames of a live bus. A flood is forgotten after REMEMBERED_S."""
        frame = None
        for frame in frames:
            if frame.error:
                self.note(frame.time_s, frame.channel)
        if frame and abs(frame.time_s - self._flooded_s) > REMEMBERED_S:
            self.channel = None

    @property
    def notes(self) -> list[str]:
        """For a live bus."""
        if self.channel is None:
            return []
        return [
            f"channel {self.channel} has had a flood of error frames in the last minute, so frames"
            f" may be late or lost; {CURE}"
        ]
