"""Reads Vector's ASC through python-can.

python-can gets only frame lines that are known to be whole, and the times are parsed here. Given
the whole file, it would skip lines with decimal commas or negative times, ignore `timestamps
relative`, take cut lines for short frames and transmit requests for frames, and could lose the
first frame.
"""

import re
from collections.abc import Iterator

import can
import numpy as np

from mixid_drivers.can.batch import FrameBatch
from mixid_drivers.can.frame import US_PER_S
from mixid_drivers.damage import DAMAGED_LINES, Damage
from mixid_drivers.logs.deltas import DeltaClock
from mixid_drivers.logs.python_can import frame_of, parse_each, vector_channel
from mixid_drivers.logs.source import Lines, Source

_BASE = re.compile(r"\s*base\s+(hex|dec)\b(?:\s+timestamps\s+(\w+))?", re.IGNORECASE)
_HEADING = re.compile(r"\s*($|//|#|date\b|(no )?internal events|(begin|end) triggerblock)", re.I)
_TIMED = re.compile(r"\s*(-?\d{1,11}[.,]\d+)\s+(.*)", re.ASCII)
_ERROR_FRAME = re.compile(r"(?:CANFD\s+)?(\d{1,4})\s+(?:[RT]x\s+)?ErrorFrame\b", re.ASCII)
# Other timed lines are events: statistics, transmit requests, other buses.
_LIKE_FRAME = re.compile(
    r"(?!.*\b(TxRq|ErrorFrame)\b)(CANFD|C?A?N?F?$|\d+(\s*$|\s+[0-9A-Fa-f]+x?\b|\s+\S+\s+[RT]x\b))"
)
_CLASSIC = re.compile(
    r"\d{1,4}\s+(?P<id>\S+)\s+[RT]x\s+(?:r\b|d\s+(?P<length>\w{1,2})\b)", re.ASCII
)
_FD = re.compile(
    r"CANFD\s+\d{1,4}\s+[RT]x\s+\S+\s+(?:[A-Za-z_]\S*\s+)?[01]\s+[01]\s+\w+\s+(?P<length>\d{1,2})\b",
    re.ASCII,
)
_NUMERIC_ID = re.compile(r"\bID = (\d{1,10})(x?)")
_BYTE = {"hex": re.compile(r"[0-9A-Fa-f]{2}"), "dec": re.compile(r"\d{1,3}", re.ASCII)}
_BYTE_LIKE = re.compile(r"[0-9A-Fa-f]{1,3}")


def read_asc(source: Source, damage: Damage) -> Iterator[FrameBatch]:
    """The frames. Damaged lines are counted in `damage`."""
    reader = _Reader(damage)
    return map(reader.read, source.lines())


class _Reader:
    def __init__(self, damage: Damage) -> None:
        self._damage = damage
        self._base = "hex"
        self._clock: DeltaClock | None = None

    def read(self, block: Lines) -> FrameBatch:
        times_us: list[int] = []
        lost_times: list[int] = []
        candidates: list[tuple[int, int, str]] = []
        for number, line in block.numbered():
            if timed := _TIMED.match(line):
                times_us.append(round(float(timed[1].replace(",", ".")) * US_PER_S))
                if error := _ERROR_FRAME.match(timed[2]):
                    candidates.append((number, len(times_us) - 1, f"{error[1]} ErrorFrame"))
                elif _LIKE_FRAME.match(timed[2]) or not timed[2].replace("\t", "").isprintable():
                    candidates.append((number, len(times_us) - 1, self._checked_line(timed[2])))
            elif base := _BASE.match(line):
                self._base = base[1].lower()
                self._clock = DeltaClock() if (base[2] or "").lower() == "relative" else None
            elif not _HEADING.match(line):
                candidates.append((number, 0, ""))
                lost_times.append(len(times_us))
                times_us.append(0)
        if self._clock:
            times_us = self._clock.add_up(np.array(times_us, np.int64), lost_times).tolist()

        header = f"base {self._base}\ninternal events logged\n"
        lines = [f"0.0 {text}" for _, _, text in candidates if text]
        messages = iter(parse_each(can.ASCReader, header, lines))
        frames, positions = [], []
        for number, index, text in candidates:
            message = next(messages) if text else None
            time_s = times_us[index] / US_PER_S
            if message is not None and (
                frame := frame_of(message, time_s, vector_channel(message))
            ):
                frames.append(frame)
                positions.append(number)
            else:
                self._damage.count(DAMAGED_LINES, number)
        return FrameBatch.of(frames, positions)

    def _checked_line(self, text: str) -> str:
        """A frame line with a numeric identifier and all its bytes, or "" if it is damaged."""
        if match := _FD.match(text):
            length = int(match["length"])
        elif match := _CLASSIC.match(text):
            code = match["length"] or "0"
            if not _BYTE_LIKE.fullmatch(code):
                return ""
            length = min(int(code, 16), 8)
        else:
            return ""
        words = text[match.end() :].split()
        data, more = words[:length], words[length:]
        if len(data) < length or not all(map(_BYTE[self._base].fullmatch, data)):
            return ""
        if match.re is _FD:
            return f"{text} 0"  # python-can needs a word after an empty frame
        if match["length"] and more and _BYTE_LIKE.fullmatch(more[0]):
            return ""
        if numeric := _NUMERIC_ID.search(text):  # the first may be the message's name
            can_id = format(int(numeric[1]), "X" if self._base == "hex" else "d") + numeric[2]
            return text[: match.start("id")] + can_id + text[match.end("id") :]
        return text
