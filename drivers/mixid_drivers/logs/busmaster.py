"""Reads BusMaster's CAN logs."""

import re
from collections.abc import Iterator

from mixid_drivers.can.batch import TIME_US, FrameBatch
from mixid_drivers.can.frame import US_PER_S, Frame, is_possible
from mixid_drivers.damage import DAMAGED_LINES, Damage
from mixid_drivers.logs.deltas import DeltaClock
from mixid_drivers.logs.source import Lines, Source

_FRAME = re.compile(
    r"(?P<h>\d{1,4}):(?P<m>\d\d?):(?P<s>\d\d?):(?P<fraction>\d{1,4})\s+[RT]x\s+(?P<channel>\d{1,3})"
    r"\s+(?P<id>\w{1,10})\s+(?P<kind>[sx]r?)(?P<fd>-?fd)?\s+(?P<length>\d\d?)(?P<data>(\s+\w+)*)",
    re.ASCII | re.IGNORECASE,
)
_BASES = {"***HEX***": 16, "***DEC***": 10}
_IS_RELATIVE = {
    "***RELATIVE MODE***": True,
    "***ABSOLUTE MODE***": False,
    "***SYSTEM MODE***": False,
}


def read_busmaster(source: Source, damage: Damage) -> Iterator[FrameBatch]:
    """The frames. Damaged lines are counted in `damage`."""
    return map(_Reader(damage).read, source.lines())


class _Reader:
    def __init__(self, damage: Damage) -> None:
        self._damage = damage
        self._base = 16
        self._clock: DeltaClock | None = None
        self._time_lost = False

    def read(self, block: Lines) -> FrameBatch:
        frames: list[Frame] = []
        positions, lost = [], []
        for number, line in block.numbered():
            line = line.strip()
            if line.startswith("***"):
                self._base = _BASES.get(line, self._base)
                if line in _IS_RELATIVE:
                    self._clock = DeltaClock() if _IS_RELATIVE[line] else None
                    self._time_lost = bool(frames)  # a new session
            elif frame := self._frame(line, block.unended):
                lost += [len(frames)] * self._time_lost
                self._time_lost = False
                frames.append(frame)
                positions.append(number)
            elif line:
                self._damage.count(DAMAGED_LINES, number)
                self._time_lost = True
        batch = FrameBatch.of(frames, positions)
        if self._clock:
            batch.headers[:, TIME_US] = self._clock.add_up(batch.headers[:, TIME_US], lost)
        return batch

    def _frame(self, line: str, may_be_cut: bool) -> Frame | None:
        if not (match := _FRAME.fullmatch(line)):
            return None
        cells, kind = match["data"].split(), match["kind"].lower()
        remote = kind.endswith("r")
        if not remote and len(cells) != int(match["length"]):
            return None
        digits = 2 if self._base == 16 else 3
        if cells and may_be_cut and len(cells[-1]) < digits:
            return None
        try:
            can_id = int(match["id"], 16 if match["id"].startswith("0x") else self._base)
            data = b"" if remote else bytes(int(cell, self._base) for cell in cells)
        except ValueError:
            return None
        # BusMaster writes tenths of a millisecond in four digits; SavvyCAN writes milliseconds.
        fraction_us = int(match["fraction"]) * (100 if len(match["fraction"]) == 4 else 1000)
        seconds = 3600 * int(match["h"]) + 60 * int(match["m"]) + int(match["s"])
        frame = Frame(
            time_s=seconds + fraction_us / US_PER_S,
            can_id=can_id,
            data=data,
            extended=kind.startswith("x"),
            fd=bool(match["fd"]) or len(data) > 8,
            remote=remote,
            channel=match["channel"],
        )
        return frame if is_possible(frame) else None
