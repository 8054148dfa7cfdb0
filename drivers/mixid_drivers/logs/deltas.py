"""Adds up timestamps that give the distance from the line before."""

from collections.abc import Sequence

import numpy as np

from mixid_drivers.frame_batch import Ints


class DeltaClock:
    """After a line whose distance is lost, the clock starts again at zero.

    Going on would shift all later data against the earlier; this way it is a clock jump.
    """

    def __init__(self) -> None:
        self._now_us = 0

    def add_up(self, deltas_us: Ints, lost: Sequence[int]) -> Ints:
        """The times of some lines. `lost` indexes those with no distance."""
        times_us = self._now_us + np.cumsum(deltas_us)
        restarts = np.full(len(times_us), -1)
        restarts[list(lost)] = lost
        restarts = np.maximum.accumulate(restarts)
        times_us -= np.where(restarts >= 0, times_us[restarts], 0)
        if len(times_us):
            self._now_us = int(times_us[-1])
        return times_us
