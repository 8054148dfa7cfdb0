"""Turns relative timestamps, which give the time since the previous line, into a clock."""

from collections.abc import Sequence

import numpy as np

from mixid_drivers.can.batch import Ints


class DeltaClock:
    """Sums intervals, and restarts at zero after a damaged line whose interval is unknown.

    Carrying on would silently shift later data against earlier data. A restart shows as a clock
    jump, across which data are not joined.
    """

    def __init__(self) -> None:
        self._now_us = 0

    def add_up(self, deltas_us: Ints, lost: Sequence[int]) -> Ints:
        """The times of some lines. `lost` indexes those whose interval is unknown."""
        times_us = self._now_us + np.cumsum(deltas_us)
        restarts = np.full(len(times_us), -1)
        restarts[list(lost)] = lost
        restarts = np.maximum.accumulate(restarts)
        times_us -= np.where(restarts >= 0, times_us[restarts], 0)
        if len(times_us):
            self._now_us = int(times_us[-1])
        return times_us
