"""Counts the segments for an ECU that has an event at each, but no counter. No I/O.

Timestamps alone leave it open whether a raster follows the crank: at 2000 rpm, six cylinders fire
exactly every 10 ms. Here the event's name settles that.
"""

import dataclasses
import math
from collections import deque

import numpy as np

from mixid.signals import Series, Signal, SignalBatch

_TRIAL_EVENTS = 24
_TOLERANCE = 0.1
"""The counter begins once most of so many events have come one segment apart, to this share."""
_WRAP = 1 << 16


class SegmentCounter:
    """An event that comes at another rate, as once per cycle, never gets a counter."""

    def __init__(self, cylinders: int) -> None:
        self._segments_per_turn = cylinders / 2
        self._fitting: deque[bool] = deque(maxlen=_TRIAL_EVENTS)
        self._is_counting = False
        self._mark_s = self._speed_rpm = math.nan
        self._count = 0

    def added_to(self, batch: SignalBatch) -> SignalBatch:
        """With a count at each injection time. Lost events are told from the speed."""
        if (speed := batch.series.get(Signal.SPEED_RPM)) and speed.value[-1] > 0:
            self._speed_rpm = float(speed.value[-1])
        if (injections := batch.series.get(Signal.INJECTION_MS)) is None:
            return batch
        counts = []
        for time_s in injections.time_s.tolist():
            segments = (time_s - self._mark_s) * self._speed_rpm / 60 * self._segments_per_turn
            self._mark_s = time_s
            self._count = (self._count + (round(segments) if segments > 1 else 1)) % _WRAP
            counts.append(self._count)
            if not self._is_counting:
                self._fitting.append(abs(segments - 1) < _TOLERANCE)
        if not self._is_counting:
            self._is_counting = sum(self._fitting) > 0.75 * _TRIAL_EVENTS
            return batch
        counter = Series(injections.time_s, np.array(counts, float))
        return dataclasses.replace(batch, series=batch.series | {Signal.SEGMENT_COUNTER: counter})
