"""Relates another device's clock to ours, from its timestamps and their times of arrival."""

import math
from collections import deque
from collections.abc import Sequence

from mixid_drivers.clock_rate import MAX_RATE_ERROR

BLOCK_S = 0.5
BLOCKS = 40
MAX_DRIFT = 5e-4
"""How far two clocks' rates may differ. Crystals differ by a fifth of this."""
_BLOCKS_FOR_DRIFT = 8
"""A slope from this many blocks is half believed, since jitter can look like drift."""
_MAX_SLOPE = 2 * MAX_RATE_ERROR
"""Beyond what passes for a right clock."""
_JUMP_S = 0.2

Point = tuple[float, float]
"""A timestamp, and the time of its arrival less that timestamp."""


class ClockFit:
    """The way here only ever adds delay, so the quickest arrivals show the clocks' true offset.

    Each block of time gives its quickest. The line just below those follows the drift. A delay
    that all arrivals share cannot be seen. One thread may note while another reads.
    """

    def __init__(self) -> None:
        self._points: deque[Point] = deque(maxlen=BLOCKS)
        self._block_start_s = math.inf
        self._quickest: Point = (math.nan, math.inf)
        self.offset_s: float | None = None
        """Our clock less theirs, at present. None before the first timestamp."""

    def note(self, stamp_s: float, arrived_s: float) -> None:
        offset_s = arrived_s - stamp_s
        if not -_JUMP_S < stamp_s - self._block_start_s < BLOCK_S:
            self._next_block(stamp_s)
        if offset_s < self._quickest[1]:
            self._quickest = (stamp_s, offset_s)
            if self.offset_s is not None and offset_s < self.offset_s - _JUMP_S:
                self._points.clear()  # their clock has jumped ahead
            if self.offset_s is None or offset_s < self.offset_s:
                self.offset_s = offset_s

    def _next_block(self, stamp_s: float) -> None:
        if 0 < stamp_s - self._block_start_s < BLOCKS * BLOCK_S:
            self._points.append(self._quickest)
            self.offset_s = _lower_line_at(self._points, stamp_s + BLOCK_S / 2)
        else:  # their clock was set back, or has been silent for too long
            self._points.clear()
            self.offset_s = None
        self._block_start_s, self._quickest = stamp_s, (math.nan, math.inf)


def _lower_line_at(points: Sequence[Point], stamp_s: float) -> float:
    """The value of the line that is nearest to the points, with none of them below it."""
    slope = 0.0
    if len(points) > 1:
        # That line is the edge of the points' lower hull that spans their middle.
        middle_s = sum(x for x, _ in points) / len(points)
        before = [point for point in points if point[0] < middle_s]
        after = [point for point in points if point[0] >= middle_s]
        edges = (((y1 - y0) / (x1 - x0), x0, y0) for x0, y0 in before for x1, y1 in after)
        slope, _, _ = min(edges, key=lambda edge: edge[2] + edge[0] * (middle_s - edge[1]))
        if abs(slope) > 2 * MAX_DRIFT and len(points) >= _BLOCKS_FOR_DRIFT:
            slope = min(max(slope, -_MAX_SLOPE), _MAX_SLOPE)  # no jitter: a clock with no crystal
        else:
            slope = min(max(slope, -MAX_DRIFT), MAX_DRIFT)
            slope /= 1 + (_BLOCKS_FOR_DRIFT / len(points)) ** 3
    return min(y + slope * (stamp_s - x) for x, y in points)
