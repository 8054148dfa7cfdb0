"""Reads the CSV files with one CAN frame per line that SavvyCAN, CANedge and python-can write."""

import base64
import re
from collections.abc import Callable, Iterator

from mixid_drivers.can.batch import FrameBatch
from mixid_drivers.can.frame import ERROR, ID_MASK, US_PER_S, Frame, error_frame, is_possible
from mixid_drivers.damage import DAMAGED_LINES, Damage
from mixid_drivers.logs.source import Source

Cells = dict[str, str]
"""One line's cells, by the names of their columns in lower case."""

_DELIMITER = re.compile(r"[,;\t]")
_FLAGS = {"true": True, "1": True, "false": False, "0": False}
_MAX_TIME_S = 1e11


def read_frame_csv(source: Source, damage: Damage) -> Iterator[FrameBatch]:
    """The frames. Damaged lines are counted in `damage`."""
    names: list[str] = []
    delimiter = ","
    for block in source.lines():
        frames, positions = [], []
        for number, line in block.numbered():
            found = _DELIMITER.search(line)
            if found and line[: found.start()].strip(' "').lower() in _PARSERS:
                delimiter = found[0]
                names = [name.strip(' "').lower() for name in line.split(delimiter)]
            elif names and line.strip(",; \t"):
                cells = [cell.strip(' "') for cell in line.split(delimiter)]
                if frame := _frame(names, cells, block.unended):
                    frames.append(frame)
                    positions.append(number)
                else:
                    damage.count(DAMAGED_LINES, number)
        yield FrameBatch.of(frames, positions)


def _frame(names: list[str], cells: list[str], may_be_cut: bool) -> Frame | None:
    # SavvyCAN's CAN FD frames have more bytes than its header has names.
    more = [f"d{number}" for number in range(9, 9 + len(cells) - len(names))]
    if may_be_cut and len(cells[-1]) == 1:
        return None
    try:
        frame = _PARSERS[names[0]](dict(zip(names + more, cells, strict=False)))
    except (KeyError, ValueError):
        return None
    return frame if is_possible(frame) and abs(frame.time_s) < _MAX_TIME_S else None


def _savvycan(cells: Cells) -> Frame:
    """Its times are whole microseconds. Loggers that copy the format may write seconds."""
    time = cells["time stamp"].replace(",", ".")
    time_s = float(time) if "." in time else float(time) / US_PER_S
    if (can_id := int(cells["id"], 16)) & ~ID_MASK == ERROR:
        return error_frame(time_s, cells.get("bus", "0"))
    data = bytes(int(cells[f"d{number + 1}"], 16) for number in range(int(cells["len"])))
    return Frame(
        time_s=time_s,
        can_id=can_id,
        data=data,
        extended=_FLAGS[cells["extended"].lower()],
        fd=len(data) > 8,
        channel=cells.get("bus", "0"),
    )


def _canedge(cells: Cells) -> Frame:
    data, remote = bytes.fromhex(cells["databytes"]), _FLAGS[cells.get("rtr", "0")]
    if not remote and len(data) != int(cells["datalength"]):
        raise ValueError(data)
    return Frame(
        time_s=float(cells["timestampepoch"].replace(",", ".")),
        can_id=int(cells["id"], 16),
        data=data,
        extended=_FLAGS[cells["ide"]],
        fd=_FLAGS[cells.get("edl", "0")] or len(data) > 8,
        remote=remote,
        channel=cells["buschannel"],
    )


def _python_can(cells: Cells) -> Frame:
    if _FLAGS[cells["error"]]:
        return error_frame(float(cells["timestamp"]), "1")
    data, remote = base64.b64decode(cells["data"], validate=True), _FLAGS[cells["remote"]]
    if not remote and len(data) != int(cells["dlc"]):
        raise ValueError(data)
    return Frame(
        time_s=float(cells["timestamp"]),
        can_id=int(cells["arbitration_id"], 16),
        data=data,
        extended=_FLAGS[cells["extended"]],
        fd=len(data) > 8,
        remote=remote,
        channel="1",
    )


# By the name of the first column.
_PARSERS: dict[str, Callable[[Cells], Frame]] = {
    "time stamp": _savvycan,
    "timestampepoch": _canedge,
    "timestamp": _python_can,
}
