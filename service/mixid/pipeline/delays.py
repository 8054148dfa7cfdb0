"""Applies each input's `delay_ms`: a reading moves from its timestamp to when it was measured.

This happens here and not in the converter, since it means holding back the signals that are on
time, and the abort rules must see every reading as soon as it arrives.
"""

from collections.abc import Mapping

import numpy as np

from mixid.sampling.series import Signals, between, join
from mixid.signals import LAMBDA_OF_BANK, Series, Signal


class DelayLine:
    """Makes all signals as old as the oldest, so that the stream stays in order of time."""

    def __init__(self, delays_s: Mapping[str, float]) -> None:
        self._delays_s = delays_s
        self.longest_s = max(self._delays_s.values(), default=0.0)
        self._waiting: Signals = {}

    def push(self, signals: Signals, now_s: float) -> Signals:
        """Take the readings stamped up to now, and return those that no later one can precede."""
        if not self.longest_s:
            return signals
        moved = {
            name: Series(np.round(time_s + self.longest_s - self._delays_s.get(name, 0), 6), value)
            for name, (time_s, value) in signals.items()
        }
        waiting = join([self._waiting, moved])
        self._waiting = between(waiting, now_s)
        return between(waiting, -np.inf, now_s)

    def flush(self) -> Signals:
        """The readings that still wait. They end at most `longest_s` after the last `now_s`."""
        waiting, self._waiting = self._waiting, {}
        return waiting


def with_late_flags(signals: Signals, delays_s: Mapping[str, float]) -> Signals:
    """Widens lambda's gaps where its valid flag is older or newer than lambda itself.

    The converter has applied each flag to the readings that were stamped with it.
    """
    widened: dict[Signal, Series] = {}
    for name in LAMBDA_OF_BANK.values():
        own_s = delays_s.get(name, 0.0)
        late_s = delays_s.get(f"{name}_valid", own_s) - own_s
        if late_s and name in signals:
            time_s, value = signals[name]
            first = np.searchsorted(time_s, time_s + min(late_s, 0))
            last = np.searchsorted(time_s, time_s + max(late_s, 0), side="right")
            gaps = np.append(0, np.cumsum(np.isnan(value)))
            widened[name] = Series(time_s, np.where(gaps[last] > gaps[first], np.nan, value))
    return {**signals, **widened}
