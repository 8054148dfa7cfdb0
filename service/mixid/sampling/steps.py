"""Where the inputs move: a coarse view of the signals, to find the excitation in."""

from typing import NamedTuple, Self

import numpy as np

from mixid.sampling.series import EMPTY, Signals, valid
from mixid.signals import Floats, Signal, air_signal

BIN_S = 0.05
MIN_STEP = 0.03
"""A change of air or injection time by this share, within two bins, is excitation."""
MAX_MARGIN_S = 3.0
MIN_LEAD_S = 0.5


class Bins(NamedTuple):
    """Means over bins of BIN_S, on a grid through time zero. Empty bins are left out."""

    time_s: Floats
    speed_rpm: Floats
    air: Floats
    """Its flow, or else the manifold's pressure."""
    injection: Floats

    @classmethod
    def of(cls, signals: Signals, start_s: float, end_s: float) -> Self:
        """The whole bins between two times."""
        edges_s = np.arange(np.ceil(start_s / BIN_S - 1e-6), end_s // BIN_S + 1) * BIN_S
        means, filled = [], np.zeros(max(len(edges_s) - 1, 0), bool)
        for signal in (Signal.SPEED_RPM, air_signal(signals), Signal.INJECTION_MS):
            time_s, value = valid(signals.get(signal, EMPTY))
            if not len(time_s):
                return cls(*np.empty((4, 0)))
            index = np.searchsorted(time_s, edges_s - 5e-7)
            count, total = np.diff(index), np.diff(np.append(0.0, np.cumsum(value))[index])
            held = value[np.maximum(index[1:] - 1, 0)]  # a signal may be slower than the bins
            means.append(np.where(count > 0, total / np.maximum(count, 1), held))
            filled |= count > 0
        return cls(*(column[filled] for column in (edges_s[:-1], *means)))

    def during(self, start_s: float, end_s: float) -> "Bins":
        """The bins that begin in [start, end)."""
        part = slice(*np.searchsorted(self.time_s, (start_s, end_s)))
        return Bins._make(column[part] for column in self)

    def steps_s(self) -> Floats:
        """The times of the bins in which an input steps."""
        stepping = np.zeros(max(len(self.time_s) - 2, 0), bool)
        for values in (self.air, self.injection):
            stepping |= abs(values[2:] - values[:-2]) > MIN_STEP * abs(values[2:] + values[:-2]) / 2
        return self.time_s[1:-1][stepping]


def pause_s(steps_s: Floats) -> float:
    """The usual rest between two steps; zero where they follow one another with none."""
    rests_s = np.diff(steps_s)
    rests_s = rests_s[rests_s > 1.5 * BIN_S]
    return float(np.median(rests_s)) if len(rests_s) else 0.0


def with_margins(steps_s: Floats) -> tuple[float, float]:
    """From just before the first step until the last one has had its usual time to act."""
    margin_s = min(pause_s(steps_s), MAX_MARGIN_S)
    return float(steps_s[0]) - max(margin_s, MIN_LEAD_S), float(steps_s[-1]) + margin_s
