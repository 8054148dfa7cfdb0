"""The ECU's model of the manifold."""

from math import exp


class LoadFilter:
    """A first-order lag of the air, or of anything that is proportional to it."""

    def __init__(self, settled: float, last_s: float) -> None:
        self._last_s = last_s
        self._unfiltered = self.filtered = settled

    def follow(self, time_s: float, value: float, lag_s: float, active: bool) -> float:
        """Lag the mean since the last update. While inactive it passes the value as it is."""
        elapsed_s, self._last_s = time_s - self._last_s, time_s
        mean, self._unfiltered = (value + self._unfiltered) / 2, value
        if active:
            left = exp(-elapsed_s / lag_s) if lag_s else 0.0
            value = mean + (self.filtered - mean) * left
        self.filtered = value
        return value
