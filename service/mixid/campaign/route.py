"""Which points a campaign may ask for, and in which order."""

import itertools
from collections import Counter
from collections.abc import Iterable, Sequence

from mixid.settings import Settings
from mixid_drivers.errors import InputError

MAX_POINTS = 400
RPM_PER_LOAD_PCT = 25.0
"""A typical cell takes as long to change speed by this many rpm as load by one percent."""

Point = tuple[float, float]
"""Speed in rpm and load in percent."""


def plan(points: Iterable[Point], settings: Settings, start: Point | None = None) -> list[Point]:
    """The points in the order to visit them from `start`. Raises InputError."""
    if settings.warm_up.enabled:
        raise InputError("A campaign needs a warm engine. Set warm_up.enabled = false.")
    wanted = list(itertools.islice(points, MAX_POINTS + 1))
    if not 1 <= len(wanted) <= MAX_POINTS:
        raise InputError(f"A campaign has 1 to {MAX_POINTS} points. Split a larger one.")
    limits, max_load_pct = settings.limits, settings.campaign.max_load_pct
    for point, times in Counter(wanted).items():
        if times > 1:
            raise InputError(f"The point {name(point)} is given {times} times. Give it once.")
        if not limits.min_speed_rpm <= point[0] <= limits.max_speed_rpm:
            raise InputError(
                f"The point {name(point)} is outside the {limits.min_speed_rpm:g} to"
                f" {limits.max_speed_rpm:g} rpm of [limits]. Leave it out."
            )
        if not 0 < point[1] <= max_load_pct:
            raise InputError(
                f"The point {name(point)} must have a load above 0 and up to the"
                f" {max_load_pct:g}% of campaign.max_load_pct. Leave it out."
            )
    routes = [
        _serpentine(wanted, speeds_fall, loads_fall)
        for speeds_fall, loads_fall in itertools.product((False, True), repeat=2)
    ]
    return min(routes, key=lambda route: travel([start, *route] if start else route))


def name(point: Point) -> str:
    """A point as it is written in messages."""
    return f"{point[0]:g} rpm and {point[1]:g}% load"


def travel(route: Sequence[Point]) -> float:
    """The length of a route, in percent of load."""
    return sum(
        abs(to[0] - origin[0]) / RPM_PER_LOAD_PCT + abs(to[1] - origin[1])
        for origin, to in itertools.pairwise(route)
    )


def _serpentine(points: list[Point], speeds_fall: bool, loads_fall: bool) -> list[Point]:
    """A route that sweeps each speed's loads in turn, from the end nearer the previous point.

    That keeps the steps small, so temperatures change little.
    """
    route: list[Point] = []
    for _, group in itertools.groupby(sorted(points, reverse=speeds_fall), lambda point: point[0]):
        sweep = sorted(group, reverse=loads_fall)
        if route and travel([route[-1], sweep[-1]]) < travel([route[-1], sweep[0]]):
            sweep.reverse()
        route += sweep
    return route
