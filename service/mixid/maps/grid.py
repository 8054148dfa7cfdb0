"""The axes of the maps, and which cell a run belongs to."""

import math
from collections.abc import Iterable, Iterator, Sequence
from typing import NamedTuple, Self

import numpy as np

from mixid.results.listing import Entry
from mixid.results.result import Result
from mixid_drivers.errors import InputError

MAX_NODES = 64
"""The most nodes on one axis. ECUs have 8 to 32."""

Point = tuple[float, float]
"""Speed in rpm and load in percent."""


class Tolerance(NamedTuple):
    """How far a measured mean may lie from the value that the test cell was asked for."""

    absolute: float
    relative: float
    round_steps: tuple[float, ...]

    def at(self, value: float) -> float:
        """The tolerance at a value: the larger of the absolute and the relative one."""
        return max(self.absolute, self.relative * value)

    def nearest(self, value: float, nodes: Iterable[float]) -> float | None:
        """The node that a value belongs to, if any."""
        node = min(nodes, key=lambda node: abs(node - value), default=math.inf)
        return node if abs(node - value) <= self.at(value) else None

    def extended(self, nodes: Iterable[float], values: Iterable[float]) -> tuple[float, ...]:
        """The nodes, and a new one for each cluster of the values that belong to none."""
        nodes = set(nodes)
        unassigned = sorted(value for value in values if self.nearest(value, nodes) is None)
        return tuple(sorted(nodes | set(map(self._node, self._clusters(unassigned)))))

    def _clusters(self, values: list[float]) -> Iterator[list[float]]:
        """Split sorted values at their widest gap, until each cluster fits within the tolerance."""
        waiting = [values] if values else []
        while waiting:
            cluster = waiting.pop()
            gaps = np.diff(cluster) / [self.at(value) for value in cluster[1:]]
            if gaps.max(initial=0) <= 1 and cluster[-1] - cluster[0] <= 2 * self.at(cluster[0]):
                yield cluster
            else:
                # Among equal gaps the middle one, so that a sweep falls into even parts.
                off_centre = abs(np.linspace(-1, 1, len(gaps)))
                cut = int(np.argmax(gaps - 1e-3 * off_centre)) + 1
                waiting += [cluster[:cut], cluster[cut:]]

    def _node(self, cluster: list[float]) -> float:
        """The roundest number near the middle that all of the cluster belong to."""
        middle = (cluster[0] + cluster[-1]) / 2
        for step in self.round_steps:
            node = round(step * float(round(middle / step)), 6)
            near = abs(node - middle) <= min(self.at(middle) / 2, step / 4)
            if node > 0 and near and all(self.nearest(value, [node]) for value in cluster):
                return node
        return middle


SPEED = Tolerance(50, 0.025, (500, 250, 100, 50, 10, 1))
LOAD = Tolerance(2, 0.04, (10, 5, 1, 0.5, 0.1))


class Grid(NamedTuple):
    """Two rising axes."""

    speeds_rpm: tuple[float, ...] = ()
    loads_pct: tuple[float, ...] = ()

    def around(self, results: Iterable[Result | Entry]) -> Self:
        """This grid, extended until every result has a cell. Set points become nodes unrounded."""
        results = list(results)
        asked = [result.set_point for result in results if result.set_point]
        points = [point for result in results if (point := point_of(result))]
        return type(self)(
            SPEED.extended(
                [*self.speeds_rpm, *(point.speed_rpm for point in asked)], (p[0] for p in points)
            ),
            LOAD.extended(
                [*self.loads_pct, *(point.load_pct for point in asked)], (p[1] for p in points)
            ),
        )

    def node_of(self, result: Result | Entry) -> Point | None:
        """The cell that a result was measured in, if it is on the grid."""
        if (point := point_of(result)) is None:
            return None
        speed, load = (
            SPEED.nearest(point[0], self.speeds_rpm),
            LOAD.nearest(point[1], self.loads_pct),
        )
        return None if speed is None or load is None else (speed, load)

    @property
    def points(self) -> list[Point]:
        """All cells, ordered by load and then by speed."""
        return [(speed, load) for load in self.loads_pct for speed in self.speeds_rpm]


def point_of(result: Result | Entry) -> Point | None:
    """The set point, else the measured point; None unless the engine was running."""
    place = result.set_point or result
    speed, load = place.speed_rpm or 0, place.load_pct or 0
    return (speed, load) if 1 <= speed < 1e6 and 0.01 <= load < 1e6 else None


def in_words(point: Point) -> str:
    return f"{point[0]:g} rpm and {point[1]:g}% load"


def axis(values: Sequence[float], name: str) -> tuple[float, ...]:
    """An axis that the user gave, sorted. Raises InputError."""
    if not all(0.01 <= value < 1e6 for value in values) or len(set(values)) < len(values):
        raise InputError(f"the {name} must be positive numbers that all differ")
    if not 1 <= len(values) <= MAX_NODES:
        raise InputError(f"give 1 to {MAX_NODES} {name}, not {len(values)}")
    return tuple(sorted(map(float, values)))


def enclosed(points: Sequence[Point], sites: Sequence[Point]) -> list[bool]:
    """Whether each point lies in the convex hull of the sites, which may be a line or a point."""
    if not sites:
        return [False] * len(points)
    scale = np.max(sites, axis=0)
    corners, places = np.divide(sites, scale), np.divide(points, scale)
    hull = _half_hull(sorted(map(tuple, corners))) + _half_hull(sorted(map(tuple, corners))[::-1])
    edges = np.diff(hull, axis=0)
    directions = np.concatenate([edges[:, ::-1] * (1, -1), np.eye(2), -np.eye(2)]).T
    inside = places @ directions <= (corners @ directions).max(axis=0) + 1e-9
    return list(inside.all(axis=1).tolist())


def _half_hull(ordered: list[tuple[float, ...]]) -> list[tuple[float, ...]]:
    """One half of the convex hull of sorted points, by Andrew's monotone chain."""
    chain: list[tuple[float, ...]] = []
    for x, y in ordered:
        while len(chain) > 1:
            (x0, y0), (x1, y1) = chain[-2:]
            if (x1 - x0) * (y - y0) > (y1 - y0) * (x - x0):
                break
            chain.pop()
        chain.append((x, y))
    return chain
