"""Measures how late frames arrive, from timestamps on a clock that is not ours."""

import math

from mixid_drivers.clock_fit import MAX_DRIFT

MEMORY_S = 1.0
"""A delay is forgotten after this long with no frame."""

_DISORDER_S = 0.02
_SILENCE_S = 1.0
_DRIFT_RANGE_S = 0.1


class DelayMeter:
    """The delay is how far the two clocks are apart, less the least that they have ever been.

    So a delay that is there from the first frame on does not show.
    """

    def __init__(self) -> None:
        self._least_offset_s = math.inf
        self._stamp_s = self._taken_s = math.nan
        self._last_s = self._steady_s = 0.0

    def note(self, first_stamp_s: float, last_stamp_s: float, now_s: float) -> None:
        """Note the timestamps at both ends of the frames that are taken now."""
        offset_s = now_s - last_stamp_s
        if last_stamp_s < self._stamp_s - _DISORDER_S or first_stamp_s > self._stamp_s + _SILENCE_S:
            # The adapter's clock was set back, or may have been while the bus was silent.
            self._least_offset_s = max(self._least_offset_s, offset_s - self._last_s)
        elif self._last_s < _DRIFT_RANGE_S and now_s > self._taken_s:
            self._least_offset_s += MAX_DRIFT * (now_s - self._taken_s)
        self._least_offset_s = min(self._least_offset_s, offset_s)
        delay_s = offset_s - self._least_offset_s
        self._steady_s, self._last_s = min(self._last_s, delay_s), delay_s
        self._stamp_s, self._taken_s = last_stamp_s, now_s

    def delay_s(self, now_s: float) -> float:
        """The lesser of the last two delays, since one alone may be the caller's own pause."""
        return self._steady_s if now_s - self._taken_s < MEMORY_S else 0.0
