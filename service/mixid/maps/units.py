"""The units in which the maps are exported."""

import math
from typing import NamedTuple

from mixid.maps.catalogue import QUANTITIES, TUNED
from mixid.settings.export import Units

_TIME = {"s": 1.0, "ms": 1e3, "us": 1e6}
_SHARE = {"-": 1.0, "%": 100.0}
_SPEED = {"rpm": 1.0, "1/min": 1.0, "U/min": 1.0, "rev/s": 1 / 60, "rad/s": math.pi / 30}


class Unit(NamedTuple):
    """A unit of the exports."""

    text: str
    factor: float = 1.0

    def format(self, value: float) -> str:
        """The converted value, with no exponent: some tools read none."""
        text = f"{value * self.factor:.8f}".rstrip("0")
        return "0.0" if text in ("0.", "-0.") else text + "0" * text.endswith(".")


def unit_of(name: str, units: Units) -> Unit:
    """The export unit of a quantity, or of "speed" or "load"."""
    if name == "speed":
        return Unit(units.speed, _SPEED[units.speed])
    if name == "load":
        return Unit(units.load, _SHARE[units.load] / 100)
    quantity = (QUANTITIES | TUNED)[name]
    if quantity.is_share:
        return Unit(units.shares, _SHARE[units.shares])
    if quantity.unit == "s":
        text = getattr(units, name)
        return Unit(text, _TIME[text])
    return Unit(quantity.unit)
