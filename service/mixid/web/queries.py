"""What the user has typed into the page's forms. Everything here raises InputError."""

import itertools
from collections.abc import Mapping
from typing import NamedTuple

from mixid.campaign.machine import Campaign
from mixid.campaign.route import Point, plan
from mixid.maps.axis_text import parse_axis
from mixid.remote.filters import VERDICTS, Filter, period
from mixid.settings import Settings
from mixid_drivers.errors import InputError

Fields = Mapping[str, str]


class Plan(NamedTuple):
    """A campaign that has not begun."""

    points: list[Point]
    time_s: float


def planned(fields: Fields, settings: Settings) -> Plan:
    """The grid, checked and timed as the daemon will."""
    speeds, loads = (_axis(fields, name) for name in ("speeds", "loads"))
    if not (speeds and loads):
        raise InputError("Give speeds and loads.")
    points = plan(itertools.product(speeds, loads), settings)
    return Plan(points, Campaign.new(settings, "", points, 0).progress.time_left_s or 0)


def wanted(fields: Fields) -> Filter:
    """The filter of the list of results."""
    speeds, loads = (_axis(fields, name) for name in ("speed", "load"))
    if bool(speeds) != bool(loads):
        raise InputError("A point needs both a speed and a load.")
    since, until, verdict = (fields.get(name) for name in ("since", "until", "verdict"))
    if verdict and verdict not in VERDICTS:
        raise InputError(f"There is no verdict {verdict}. Choose one from the list.")
    return Filter(
        campaign=fields.get("campaign") or None,
        since=period(since)[0] if since else None,
        until=period(until)[1] if until else None,
        points=list(itertools.product(speeds, loads)),
        verdicts=[verdict] if verdict else [],
    )


def _axis(fields: Fields, name: str) -> tuple[float, ...]:
    return parse_axis(fields.get(name, "").strip() or None, name) or ()
