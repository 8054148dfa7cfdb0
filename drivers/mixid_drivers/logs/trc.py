"""Reads PEAK's TRC through python-can.

The lines are checked and normalised first. Given the whole file, python-can would read version 1.2
as 1.0, skip or stop at damaged lines and decimal commas, take cut lines for short frames, and round
the times by adding the date.
"""

import re
from collections.abc import Iterator

import can

from mixid_drivers.can.batch import FrameBatch
from mixid_drivers.can.frame import Frame, error_frame
from mixid_drivers.damage import DAMAGED_LINES, Damage
from mixid_drivers.errors import InputError
from mixid_drivers.logs.python_can import frame_of, parse_each
from mixid_drivers.logs.source import Lines, Source

_COLUMNS = {"2.0": "N,O,T,I,d,l,D", "2.1": "N,O,T,B,I,d,R,L,D"}
_VERSIONS = ("1.0", "1.1", "1.2", "1.3", *_COLUMNS)
_SETTING = re.compile(r";\$(FILEVERSION|COLUMNS)=(\S+)")
_TIMED = re.compile(r"(\d+\)?\s+)?-?\d{1,14}(\.\d+)?\s", re.ASCII)
# Status changes and the user's comments.
_EVENT = re.compile(r"(\S+\s+){1,3}(Warng|FFFFFFFF|ST|EC|EV)(\s|$)")
# The bus comes before the type up to version 1.3, and after it in 2.1. 1.0 has ERROR as its data.
_ERROR_FRAME = re.compile(
    r"(?:\d+\)?\s+)?(?P<ms>\d{1,14}(?:[.,]\d+)?)\s+(?:(?P<before>\d\d?)\s+)?"
    r"(?:Error|ERROR|ER(?:\s+(?P<after>\d\d?)(?=\s+-))?|\w+\s+\d\s+ERROR)(?:\s|$)",
    re.ASCII,
)
_UP_TO_ID = re.compile(r"(\s[RT]x\s+\S+)")


def read_trc(source: Source, damage: Damage) -> Iterator[FrameBatch]:
    """The frames. Damaged lines are counted in `damage`."""
    reader = _Reader(source.name, damage)
    return map(reader.read, source.lines())


class _Reader:
    def __init__(self, name: str, damage: Damage) -> None:
        self._name = name
        self._damage = damage
        self._settings = {"FILEVERSION": "1.0"}

    def read(self, block: Lines) -> FrameBatch:
        candidates, frames = [], {}
        for number, line in block.numbered():
            line = line.strip()
            if setting := _SETTING.match(line):
                self._settings[setting[1]] = setting[2]
            elif error := _ERROR_FRAME.match(line):
                time_s = float(error["ms"].replace(",", ".")) / 1000
                frames[number] = error_frame(time_s, error["before"] or error["after"] or "1")
            elif line and not line.startswith((";", "#")) and not _EVENT.match(line):
                line = line.replace(",", ".")
                candidates.append((number, line if _TIMED.match(line) else ""))

        version = self._settings["FILEVERSION"]
        if version not in _VERSIONS:
            raise InputError(
                f"{self._name}: TRC version {version} cannot be read; convert it to version 2.1"
            )
        lines = [line for _, line in candidates if line]
        columns = self._settings.get("COLUMNS", _COLUMNS.get(version))
        if version == "1.2":  # 1.3 only adds a reserved column
            version, lines = "1.3", [_UP_TO_ID.sub(r"\1 -", line, count=1) for line in lines]
        header = f";$FILEVERSION={version}\n" + f";$COLUMNS={columns}\n" * (version in _COLUMNS)
        messages = iter(parse_each(can.TRCReader, header, lines))
        for number, line in candidates:
            message = next(messages) if line else None
            if message is not None and (frame := _whole_frame(message, line)):
                frames[number] = frame
            else:
                self._damage.count(DAMAGED_LINES, number)
        positions = sorted(frames)
        return FrameBatch.of([frames[number] for number in positions], positions)


def _whole_frame(message: can.Message, line: str) -> Frame | None:
    """The frame, if the line ends with exactly as many bytes as it announces."""
    data = message.data.hex(" ").upper().split()
    announced = can.util.dlc2len(message.dlc) if message.is_fd else min(message.dlc, 8)
    if not message.is_remote_frame:
        length, *written = line.upper().split()[-len(data) - 1 :]
        if (
            len(data) != announced
            or written != data
            or length not in (str(message.dlc), str(announced))
        ):
            return None
    channel = message.channel if isinstance(message.channel, int) else 1
    return frame_of(message, message.timestamp, channel)
