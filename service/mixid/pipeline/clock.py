"""A clock that neither jumps nor stands still for long."""

import numpy as np

from mixid.sampling.series import Signals
from mixid.signals import Series, SignalBatch

BREAK_S = 2.0
"""Longer than any gap that the sampler bridges, so it never joins the two sides."""


class StreamClock:
    """Counts from the first reading, and makes every long gap or step back a break of BREAK_S.

    Times stay whole microseconds, so intervals do not depend on the clock that stamped them.
    """

    def __init__(self) -> None:
        self.now_s = 0.0
        self._last_us: int | None = None
        self._offset_us = 0

    def place(self, batch: SignalBatch) -> Signals:
        """The batch's readings on this clock."""
        stamps = {
            signal: np.round(series.time_s * 1e6).astype(np.int64)
            for signal, series in batch.series.items()
            if len(series.time_s)
        }
        break_us = round(BREAK_S * 1e6)
        if batch.clock_jumped and self._last_us is not None:
            self._last_us, self.now_s = None, self.now_s + BREAK_S
        if not stamps:
            return {}
        merged = np.sort(np.concatenate(list(stamps.values())), kind="stable")
        if self._last_us is None:
            self._last_us = int(merged[0])
            self._offset_us = round(self.now_s * 1e6) - self._last_us
        steps = np.diff(merged, prepend=self._last_us)
        gaps = np.flatnonzero(steps > break_us)
        offsets = self._offset_us - np.concatenate(([0], np.cumsum(steps[gaps] - break_us)))
        self._last_us, self._offset_us = int(merged[-1]), int(offsets[-1])
        self.now_s = (self._last_us + self._offset_us) / 1e6
        return {
            signal: Series(
                (stamp + offsets[np.searchsorted(merged[gaps], stamp, side="right")]) / 1e6,
                batch.series[signal].value,
            )
            for signal, stamp in stamps.items()
        }
