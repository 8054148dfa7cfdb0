"""The points and banks at which excursions are predicted or measured, in order and in words."""

import math
from collections.abc import Sequence
from statistics import fmean
from typing import NamedTuple

from mixid.maps.grid import LOAD, SPEED, Tolerance
from mixid.report.wording import listed

_MOST_NAMED = 3


class Place(NamedTuple):
    """What is unknown, or tells no places apart, is None."""

    speed_rpm: float | None
    load_pct: float | None
    coolant_c: float | None
    bank: int

    @property
    def order(self) -> tuple[float, ...]:
        """The unknown comes last."""
        return tuple(math.inf if each is None else each for each in self)

    @property
    def labels(self) -> list[str]:
        """Speed, load and coolant, without their units."""
        return ["–" if each is None else _whole(each) for each in self[:3]]


def nominal(places: Sequence[Place]) -> list[Place]:
    """Speeds that differ only by scatter become their mean, to 10 rpm; loads likewise, to 1%."""
    speeds = _nodes(SPEED, [place.speed_rpm for place in places], -1)
    loads = _nodes(LOAD, [place.load_pct for place in places], 0)
    return [
        place._replace(speed_rpm=speed, load_pct=load)
        for place, speed, load in zip(places, speeds, loads, strict=True)
    ]


def where(marked: Sequence[Place], places: Sequence[Place], noun: str = "points and banks") -> str:
    """Names a few of the places, or tells the range of many."""
    if len(marked) == len(places) > 1:
        return "everywhere"
    banks: dict[Place, set[int]] = {}
    for place in sorted(marked, key=lambda place: place.order):
        banks.setdefault(place._replace(bank=0), set()).add(place.bank)
    if len(banks) > _MOST_NAMED:
        return f"at {len(marked)} of {len(places)} {noun}, within {_span(marked)}"
    every = {place.bank for place in places}
    return "at " + listed(
        [
            _span([point]) + f" (bank {min(own)})" * (len(own) == 1 < len(every))
            for point, own in banks.items()
        ]
    )


def _nodes(tolerance: Tolerance, values: list[float | None], decimals: int) -> list[float | None]:
    nodes = tolerance.extended((), (value for value in values if value and 0 < value < 1e6))
    own = {value: tolerance.nearest(value, nodes) or value for value in values if value}
    means = {node: fmean(it for it in own if own[it] == node) for node in set(own.values())}
    return [value and round(means[own[value]], decimals) for value in values]


def _span(places: Sequence[Place]) -> str:
    parts = []
    for field, unit in (("speed_rpm", " rpm"), ("load_pct", "% load"), ("coolant_c", " °C")):
        if None not in (values := [getattr(place, field) for place in places]):
            parts.append(" to ".join(dict.fromkeys(map(_whole, (min(values), max(values))))) + unit)
    return " / ".join(parts) or "an unknown speed and load"


def _whole(value: float) -> str:
    return f"{value:z.0f}".replace("-", "−")
