"""Curves and maps as an ECU reads them: linear between points, and held beyond an axis's ends."""

from bisect import bisect_right
from collections.abc import Sequence
from typing import NamedTuple

SPEED, LOAD, COOLANT = range(3)
Point = tuple[float, float, float]
"""Speed in rpm, load in percent and coolant temperature in °C."""


class Lookup(NamedTuple):
    """A value, a curve or a map."""

    rows: Sequence[Sequence[float]]
    """For each point of the second axis, the values along the first."""
    axes: Sequence[tuple[int, Sequence[float]]] = ()
    """Each axis's place in a `Point`, and its points."""

    def at(self, point: Point) -> float:
        """The value at that point."""
        rows, axes = self
        if not axes:
            return rows[0][0]
        left, right, across = _place(axes[0][1], point[axes[0][0]])
        below, above, up = _place(axes[1][1], point[axes[1][0]]) if len(axes) > 1 else (0, 0, 0.0)
        lower, upper = rows[below], rows[above]
        low = lower[left] + across * (lower[right] - lower[left])
        return low + up * (upper[left] + across * (upper[right] - upper[left]) - low)


def _place(points: Sequence[float], value: float) -> tuple[int, int, float]:
    """The points to either side, and the share of the way from the first to the second."""
    after = bisect_right(points, value)
    if after == 0:
        return 0, 0, 0.0
    if after == len(points):
        return -1, -1, 0.0
    return after - 1, after, (value - points[after - 1]) / (points[after] - points[after - 1])
