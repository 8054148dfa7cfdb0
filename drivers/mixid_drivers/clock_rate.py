"""Finds out whether another device's clock runs at a wrong rate, from the arrival of its stamps."""

import math
import statistics
from collections import deque
from itertools import pairwise

MAX_RATE_ERROR = 0.005
"""That of a ceramic resonator. It is far below the error bars of a result."""
_BLOCK_S = 0.2
_BLOCKS = 150
_LEAST_PARTS, _MOST_PARTS = 6, 12
_AGREEING_SHARE = 0.75


class ClockRate:
    """A wrong clock gains or loses all the time. A stall, or a clock that is set, does so once.

    So the last 30 s are cut into parts, and most of those must show it. A backlog that grows for
    all that time cannot be told from a slow clock. One thread may note while another reads.
    """

    def __init__(self, least_drift_s: float) -> None:
        """Clocks that have drifted apart by less than that are not judged."""
        self._least_drift_s = least_drift_s
        self._quickest: deque[tuple[float, float]] = deque(maxlen=_BLOCKS)
        """The arrival and the stamp that show the least delay, of each block of our time."""
        self._block_end_s = -math.inf
        self.wrong_rate: float | None = None
        """Its seconds in one of ours, if that is wrong."""

    def note(self, stamp_s: float, arrived_s: float) -> None:
        if arrived_s >= self._block_end_s:
            self.wrong_rate = self._judged()
            self._block_end_s = arrived_s + _BLOCK_S
            self._quickest.append((arrived_s, stamp_s))
        elif arrived_s - stamp_s < self._quickest[-1][0] - self._quickest[-1][1]:
            self._quickest[-1] = (arrived_s, stamp_s)

    def _judged(self) -> float | None:
        steps = len(self._quickest) - 1
        if steps < _LEAST_PARTS:
            return None
        parts = min(steps, _MOST_PARTS)
        ends = [self._quickest[steps * part // parts] for part in range(parts + 1)]
        errors = [_rate(*part) - 1 for part in pairwise(ends)]
        error = statistics.median(errors)
        sign = math.copysign(1, error)
        agreeing = sum(sign * each > MAX_RATE_ERROR for each in errors)
        # Batches that beat with the events make most parts agree too, but add up to nothing.
        overall = sign * (_rate(ends[0], ends[-1]) - 1)
        drift_s = min(abs(error), overall) * (ends[-1][0] - ends[0][0])
        is_wrong = agreeing >= _AGREEING_SHARE * parts and drift_s > self._least_drift_s
        return 1 + error if is_wrong else None


def _rate(first: tuple[float, float], last: tuple[float, float]) -> float:
    return (last[1] - first[1]) / (last[0] - first[0])


def pace(rate: float) -> str:
    """A clock's rate in words, such as "runs 10% fast"."""
    if rate < 1e-6:
        return "stands still"
    if not 0.5 < rate < 1.5:
        factor = float(f"{max(rate, 1 / rate):.2g}")
        return f"runs {factor:g} times too {'fast' if rate > 1 else 'slowly'}"
    return f"runs {100 * abs(rate - 1):.2g}% {'fast' if rate > 1 else 'slow'}"


def wrong_clock(whose: str, rate: float, cure: str) -> str:
    """The clause that names a live source's wrong clock."""
    backlog = ", or its data fall ever further behind" * (rate < 1)
    return (
        f"{whose} clock {pace(rate)} against this computer's{backlog}, so no result would be"
        f" right; {cure}"
    )
