"""Reads CanHacker's traces."""

import re
from collections.abc import Iterator

from mixid_drivers.can.batch import FrameBatch
from mixid_drivers.can.frame import Frame, is_possible
from mixid_drivers.damage import DAMAGED_LINES, Damage
from mixid_drivers.logs.source import Source

HEADER = r"Time +ID +DLC +Data +Comment"
_FRAME = re.compile(
    r"(?P<time>\d{1,9}[.,]\d{3,6})\s+(?P<id>[0-9A-F]{3}|[0-9A-F]{8})\s+(?P<length>[0-8])"
    r"(?P<data>(?: [0-9A-F]{2}\b)*)(?:\s.*)?",
    re.ASCII | re.IGNORECASE,
)
_CLOCK_PERIOD_S = 60  # the adapter's clock starts anew each minute


def read_canhacker(source: Source, damage: Damage) -> Iterator[FrameBatch]:
    """The frames. Damaged lines are counted in `damage`."""
    last_s, wraps = 0.0, 0
    for block in source.lines():
        frames, positions = [], []
        for number, line in block.numbered():
            if frame := _frame(line.strip()):
                wraps += _CLOCK_PERIOD_S / 2 < last_s - frame.time_s < _CLOCK_PERIOD_S
                last_s = frame.time_s
                frames.append(frame._replace(time_s=last_s + wraps * _CLOCK_PERIOD_S))
                positions.append(number)
            elif line.strip() and not re.match(HEADER, line):
                damage.count(DAMAGED_LINES, number)
        yield FrameBatch.of(frames, positions)


def _frame(line: str) -> Frame | None:
    if not (match := _FRAME.fullmatch(line)):
        return None
    time_s, data = float(match["time"].replace(",", ".")), bytes.fromhex(match["data"])
    frame = Frame(time_s, int(match["id"], 16), data, extended=len(match["id"]) > 3, channel="1")
    return frame if len(data) == int(match["length"]) and is_possible(frame) else None
