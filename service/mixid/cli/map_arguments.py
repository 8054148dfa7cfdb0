"""The arguments that `export` and `report` share."""

import argparse
import math
import re

from mixid_drivers.errors import InputError

_MAX_RANGE_NODES = 1000


def add_map_arguments(parser: argparse.ArgumentParser) -> None:
    """The results, the output and the axes."""
    parser.add_argument(
        "results", nargs="+", metavar="RESULTS", help='results as JSON lines; "-" is standard input'
    )
    parser.add_argument(
        "--output", "-o", required=True, metavar="FILE", help='"-" is standard output'
    )
    parser.add_argument(
        "--speeds",
        metavar="RPM",
        help="the maps' axis, as 1500,2000,3000 or 1500:5000:500 (default: as in the results)",
    )
    parser.add_argument("--loads", metavar="PCT", help="likewise, in percent")


def parse_axis(text: str | None, flag: str) -> tuple[float, ...] | None:
    """The numbers in a list whose items may be ranges FIRST:LAST:STEP. Raises InputError."""
    if text is None:
        return None
    from mixid.calibration.grid import axis

    try:
        nodes = [node for item in re.split(r"[,;\s]+", text) if item for node in _nodes(item)]
    except (ValueError, ArithmeticError):
        raise InputError(
            f"{flag} {text}: write numbers with commas between them, as 20,30,42.5,"
            " or FIRST:LAST:STEP, as 20:70:10"
        ) from None
    return axis(nodes, flag.lstrip("-"))


def _nodes(item: str) -> list[float]:
    if ":" not in item:
        return [float(item)]
    first, last, step = map(float, item.split(":"))
    steps = round((last - first) / step)
    if not (0 <= steps < _MAX_RANGE_NODES and math.isclose(first + steps * step, last)):
        raise ValueError(item)
    return [round(first + i * step, 6) for i in range(steps + 1)]
