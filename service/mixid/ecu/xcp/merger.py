"""Puts the rows of a CAN bus among those of XCP, on the ECU's clock. No I/O."""

import numpy as np

from mixid_drivers.can.frame import US_PER_S
from mixid_drivers.rows import Rows, merged
from mixid_drivers.timeline import Stretch

MAX_DISTANCE_US = 10 * US_PER_S
"""A CAN row further than this from the ECU's present comes from before a jump of its clock."""
NUDGE_US = 2000
"""A row that is late by less is moved, not dropped: the clocks' offset has just been refined."""
_NEVER_US = -(1 << 62)


class Merger:
    """Holds each source's rows until the other has caught up.

    It waits only for a source with fast signals, and for at most `max_hold_s`. The rows of a slow
    source, such as a temperature, are moved to the present instead.
    """

    def __init__(self, xcp_is_fast: bool, can_is_fast: bool, max_hold_s: float) -> None:
        self._is_fast = (xcp_is_fast, can_is_fast)
        self._max_hold_us = round(max_hold_s * US_PER_S)
        self._reached_us = [_NEVER_US, _NEVER_US]
        self._released_us = _NEVER_US
        self._held: list[Rows] = []
        self.late = 0
        """Rows dropped since they came after their time had been passed on."""

    def add_xcp(self, rows: Rows) -> None:
        self._add(0, rows)

    def add_can(self, rows: Rows, shift_s: float) -> None:
        """`shift_s` is the ECU's clock less the bus's."""
        rows = rows._replace(time_us=rows.time_us + round(shift_s * US_PER_S))
        if self._reached_us[0] != _NEVER_US:
            is_near = abs(rows.time_us - self._reached_us[0]) < MAX_DISTANCE_US
            self.late += int(np.sum(~is_near))
            rows = rows.take(np.flatnonzero(is_near))
        self._add(1, rows)

    def take(self) -> Stretch | None:
        """The rows that nothing can precede any more."""
        awaited = [
            us for us, is_fast in zip(self._reached_us, self._is_fast, strict=True) if is_fast
        ]
        until_us = max(min(awaited), max(self._reached_us) - self._max_hold_us, self._released_us)
        if not self._held:
            return None
        rows = merged(self._held)
        count = int(rows.time_us.searchsorted(until_us, "right"))
        self._held = [rows.take(slice(count, None))]
        if not count:
            return None
        self._released_us = until_us
        return Stretch(rows.take(slice(count)), until_us, False)

    def _add(self, source: int, rows: Rows) -> None:
        if self._is_fast[source]:
            is_late = rows.time_us < self._released_us - NUDGE_US
            self.late += int(np.sum(is_late))
            rows = rows.take(np.flatnonzero(~is_late))
        if len(rows.time_us):
            self._held.append(rows._replace(time_us=np.maximum(rows.time_us, self._released_us)))
            self._reached_us[source] = max(self._reached_us[source], int(rows.time_us[-1]))
