"""Numbers and times as loggers and spreadsheets write them into tables."""

import datetime
import math
import re
from collections.abc import Iterable

from mixid_drivers.can.frame import US_PER_S
from mixid_drivers.rows import ABSENT

_WORDS = dict.fromkeys(
    ("nan", "-nan", "na", "n/a", "#n/a", "#nv", "null", "none", "-", "--", "---", "?", "sna"),
    math.nan,
)
_WORDS |= dict.fromkeys(("inf", "+inf", "-inf", "#value!", "#div/0!", "#num!", "#wert!"), math.nan)
_WORDS |= dict.fromkeys(("true", "on", "yes", "wahr"), 1.0)
_WORDS |= dict.fromkeys(("false", "off", "no", "falsch"), 0.0)
_WORDS[""] = ABSENT

_USUAL = re.compile(r" *-?\d{1,20}(\.\d+)? *", re.ASCII)
_PLAIN = re.compile(r"[-+]?(\d+[.,]?\d*|[.,]\d+)([eE][-+]?\d{1,3})?", re.ASCII)
_GROUPED = re.compile(r"[-+]?[1-9]\d{0,2}([.,'’ \xa0\u202f])\d{3}(?:\1\d{3})*(?:(?!\1)([.,])\d+)?")
_CLOCK = re.compile(
    r"(?:(?P<iso>\d{4}[-/]\d\d[-/]\d\d)[ T]|\d\d?[./-]\d\d?[./-]\d{2,4},? )?"
    r"(?:(?P<h>\d{1,3}):)?(?P<m>\d\d?):(?P<s>[0-6]\d(?:[.,]\d+)?)"
    r"(?: ?(?P<half>[AP])M| ?Z| ?[-+]\d\d:?\d\d)?",
    re.ASCII,
)


def is_number(cell: str) -> bool:
    """Whether a stripped cell is a number or a time of day in any spelling."""
    cell = cell.replace("−", "-")
    return bool(_PLAIN.fullmatch(cell) or _GROUPED.fullmatch(cell) or _CLOCK.fullmatch(cell))


def is_gap(cell: str) -> bool:
    """Whether a stripped cell is empty, or says that its value is not available."""
    return not math.isfinite(_WORDS.get(cell.lower(), 0))


def decimal_marks(cells: Iterable[str]) -> set[str]:
    """The decimal marks that the cells show beyond doubt; in 1.234 it could separate thousands."""
    marks: set[str] = set()
    for cell in cells:
        if grouped := _GROUPED.fullmatch(cell):
            marks.update(grouped[2] or "")
        elif _PLAIN.fullmatch(cell):
            marks.update(mark for mark in ".," if mark in cell)
    return marks


def parse_number(cell: str, decimal_mark: str | None) -> float:
    """A cell's value: NaN for "not available", ABSENT if empty. Raises ValueError for other text.

    `decimal_mark` decides what 1.234 and 1,234 are; if it is None, they are refused.
    """
    if decimal_mark == "." and _USUAL.fullmatch(cell):  # most cells, so this comes first
        return float(cell)
    cell = cell.strip().replace("−", "-")
    if grouped := _GROUPED.fullmatch(cell):
        mark = grouped[1]
        in_doubt = mark in ".," and not grouped[2] and cell.count(mark) == 1
        if in_doubt and decimal_mark is None:
            raise ValueError(cell)
        if not in_doubt or mark != decimal_mark:
            cell = cell.replace(mark, "")
    elif not _PLAIN.fullmatch(cell):
        if cell.lower() not in _WORDS:
            raise ValueError(cell)
        return _WORDS[cell.lower()]
    value = float(cell.replace(",", "."))
    return value if math.isfinite(value) else math.nan


def parse_clock_us(cell: str) -> int | None:
    """A time such as 14:03:07.250, or None. A date counts only if its year comes first."""
    match = _CLOCK.fullmatch(cell.strip())
    if not match:
        return None
    hours = int(match["h"] or 0)
    if match["half"]:
        hours = hours % 12 + 12 * (match["half"] == "P")
    if match["iso"]:
        date = datetime.date.fromisoformat(match["iso"].replace("/", "-"))
        hours += 24 * (date - datetime.date(1970, 1, 1)).days
    seconds = float(match["s"].replace(",", "."))
    return (60 * hours + int(match["m"])) * 60 * US_PER_S + round(seconds * US_PER_S)
