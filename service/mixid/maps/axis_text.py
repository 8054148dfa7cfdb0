"""Reads the speeds or loads of a grid as a user types them."""

import math
import re

from mixid_drivers.errors import InputError


def parse_axis(text: str | None, flag: str) -> tuple[float, ...] | None:
    """The numbers in a list whose items may be ranges FIRST:LAST:STEP. Raises InputError."""
    if text is None:
        return None
    from mixid.maps.grid import MAX_NODES, axis  # late, so that `--help` stays quick

    try:
        ranges = [_range(item) for item in re.split(r"[,;\s]+", text) if item]
    except (ValueError, ArithmeticError):
        raise InputError(
            f"{flag} {text}: write numbers with commas between them, as 20,30,42.5,"
            " or FIRST:LAST:STEP, as 20:70:10"
        ) from None
    name = flag.lstrip("-")
    if (total := sum(count for *_, count in ranges)) > MAX_NODES:  # before they fill the memory
        raise InputError(f"{flag} {text}: give 1 to {MAX_NODES} {name}, not {total}")
    nodes = [round(first + i * step, 6) for first, step, count in ranges for i in range(count)]
    return axis(nodes, name)


def _range(item: str) -> tuple[float, float, int]:
    """The first number, the step and the count."""
    if ":" not in item:
        return float(item), 0.0, 1
    first, last, step = map(float, item.split(":"))
    steps = round((last - first) / step)
    if steps < 0:
        raise ValueError(item)
    if not math.isclose(first + steps * step, last):
        raise InputError(f"{item}: steps of {step:g} from {first:g} miss {last:g}; change one")
    return first, step, steps + 1
