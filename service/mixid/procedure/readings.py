"""The last few seconds of every signal, on the caller's clock."""

import math
from collections import deque
from collections.abc import Iterable

import numpy as np

from mixid.signals import Series, Signal, SignalBatch

MEMORY_S = 4.0
MAX_POINTS = 4000


class Trace:
    """One signal, as one point per batch. Arrival times are used, as bus clocks can jump."""

    def __init__(self) -> None:
        self._times_s: deque[float] = deque(maxlen=MAX_POINTS)
        self._values: deque[float] = deque(maxlen=MAX_POINTS)
        self.latest = math.nan
        """The last valid reading."""
        self.heard_s = -math.inf
        """When the last reading came, valid or not."""
        self.valid_s = -math.inf

    def add(self, readings: Iterable[float], now_s: float) -> None:
        self.heard_s = now_s
        valid = [reading for reading in readings if math.isfinite(reading)]
        if not valid:
            return
        self.latest, self.valid_s = valid[-1], now_s
        self._times_s.append(now_s)
        self._values.append(sum(valid) / len(valid))
        while self._times_s[0] < now_s - MEMORY_S:
            self._times_s.popleft()
            self._values.popleft()

    def since(self, start_s: float) -> Series:
        times_s = np.array(self._times_s)
        first = np.searchsorted(times_s, start_s, side="right")
        return Series(times_s[first:], np.array(self._values)[first:])

    def level(self, start_s: float) -> float:
        """The median since `start_s`, which a misfire does not move; else the last reading."""
        values = self.since(start_s).value
        return float(np.median(values)) if values.size else self.latest

    def mean(self, start_s: float) -> float:
        """The mean since `start_s`, which sees through coarse steps; else the last reading."""
        values = self.since(start_s).value
        return float(values.mean()) if values.size else self.latest

    def blocks(self, start_s: float, block_s: float, count: int) -> list[float]:
        """The means of `count` stretches in a row, without those that have no reading."""
        times_s, values = self.since(start_s)
        index = ((times_s - start_s) / block_s).astype(int)
        sums = np.bincount(index, values)[:count].tolist()
        return [total / n for total, n in zip(sums, np.bincount(index), strict=False) if n]


class Readings(dict[Signal, Trace]):
    """A trace for each signal that has ever come."""

    def observe(self, batch: SignalBatch, now_s: float) -> None:
        for signal, series in batch.series.items():
            if signal not in self:
                self[signal] = Trace()
            self[signal].add(series.value.tolist(), now_s)

    def is_on(self, flag: Signal) -> bool:
        return flag in self and self[flag].latest > 0
