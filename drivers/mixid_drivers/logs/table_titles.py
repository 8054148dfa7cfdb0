"""What a text table's header says of its columns: in their titles, or in lines of their own."""

import itertools
import re
from collections.abc import Callable, Iterator, Sequence

from mixid_drivers.logs.columns import UNSCALED, Column
from mixid_drivers.logs.numbers import is_number
from mixid_drivers.logs.table_body import SECTION, Body, numeric_width

IsUnit = Callable[[str], bool]

_TIME_NAME = re.compile(
    r"(t|((elapsed|log|date|section|rel|relative)[ _]?)?time([ _]?stamps?)?|zeit(stempel)?|x_value)"
    r"([ _](?P<unit>s|sec|ms|us|µs|ns))?",
    re.IGNORECASE,
)
_LABVIEW_TIME = "X_Value"
_HP_TUNERS_TIME = "Offset"
_UNIT_IN_BRACKETS = re.compile(r"(.+?)\s*(\[[^\[\]]*\]|\((?:[^()]|\([^()]*\))*\)|\{[^{}]*\})")
_ARRAY_ELEMENT = re.compile(r".*\S\[\d+\]")
_DEVICE_SUFFIX = re.compile(r"(?<=.)(\\.*|/[^/]+:\d+)$")  # INCA's, as in nmot_w\ETKC:1
_DEVICE_PREFIX = re.compile(r"\w+(?:(?:\.|::?)\w+)*(?:\.|::?)([^\W\d]\w*)")  # as in CAN1::Ecu::nmot

_NAME_LINE = re.compile(
    r"(?:channel|column|col|signal|name|kanal|spalte)\W{0,2}(\d{0,5})"
    r"(?:[ _]name)?\s*[:=,;\t]\s*(.+)",
    re.IGNORECASE,
)
_UNIT_LINE = re.compile(r"(?:units?|einheit)\W{0,2}\d*\s*[:=,;\t]\s*(.*)", re.IGNORECASE)
_HALTECH_START = "%DataLog%"
# Haltech logs whole numbers, whose scale follows from the channel's type.
_HALTECH_UNITS = {
    "EngineSpeed": "rpm",
    "Time_us": "µs",
    "AFR": "millilambda",
    "Pressure": "hPa",
    "AbsPressure": "hPa",
    "Temperature": "dK",
    "BatteryVoltage": "mV",
    "Percentage": "‰",
}


def is_time_name(name: str) -> bool:
    """Whether a name means the time of a row, and nothing more."""
    return bool(_TIME_NAME.fullmatch(name))


def names_time(column: Column) -> bool:
    """Whether a column's name or one of its aliases means the time of a row."""
    return any(map(is_time_name, (column.name, *column.aliases)))


def titled_columns(titles: Sequence[str], units: Sequence[str], is_unit: IsUnit) -> list[Column]:
    """The columns with some titles. `units` is empty if the table has no row of them."""
    columns = [
        _titled_column(title, _unbracketed(units[index]) if units else None, is_unit)
        for index, title in enumerate(titles)
    ]
    if titles and titles[0] == _HP_TUNERS_TIME:
        columns[0] = columns[0]._replace(aliases=("time",))
    return columns


def _titled_column(title: str, unit: str | None, is_unit: IsUnit) -> Column:
    name, bracketed = _split_title(title, is_unit)
    aliases = [title, name]
    if is_unit(bracketed) or unit is None:
        unit = unit or bracketed
    else:  # the brackets hold no unit, as in "Engine RPM (SAE)"
        name = title
    name = _DEVICE_SUFFIX.sub("", name)
    if prefixed := _DEVICE_PREFIX.fullmatch(name):
        aliases.append(prefixed[1])
    if not unit and (time := _TIME_NAME.fullmatch(name)):
        unit = "s" if name == _LABVIEW_TIME else time["unit"] or ""
    return Column(name, unit, tuple(alias for alias in dict.fromkeys(aliases) if alias != name))


def _split_title(title: str, is_unit: IsUnit) -> tuple[str, str]:
    """The name, and what may be a unit: in brackets, or after a slash or a comma."""
    if not _ARRAY_ELEMENT.fullmatch(title) and (match := _UNIT_IN_BRACKETS.fullmatch(title)):
        return match[1], _unbracketed(match[2])
    if not is_unit(title) and not _DEVICE_SUFFIX.search(title):
        for mark in re.finditer(r"(?:(?<=\w\w)|(?<=^\w)) ?[/,] ?", title):
            if is_unit(unit := title[mark.end() :]):
                return title[: mark.start()], unit
    return title, ""


def _unbracketed(unit: str) -> str:
    return unit[1:-1].strip() if unit[:1] + unit[-1:] in ("[]", "()", "{}") else unit


def listed_columns(lines: Sequence[str], body: Body, is_unit: IsUnit) -> list[Column]:
    """The columns of a header that gives one name per line; empty if no list fits the data."""
    counts = range(numeric_width(body.usual_rows), body.width + 1)
    for columns in (_keyed_list(lines, is_unit), *_plain_lists(lines, is_unit)):
        if columns and not names_time(columns[0]) and ":" in body.usual_rows[-1][0]:
            columns.insert(0, Column("time", ""))  # a time of day needs no name
        if len(columns) in counts and names_time(columns[0]):
            return columns
    return []


def _keyed_list(lines: Sequence[str], is_unit: IsUnit) -> list[Column]:
    """The columns of lines such as "Channel : RPM", each with the "Unit : rpm" below it."""
    is_haltech = any(line.startswith(_HALTECH_START) for line in lines[:1])
    numbered: list[tuple[int, Column]] = []
    for line in map(_bare, lines):
        unit = None
        if named := _NAME_LINE.fullmatch(line):
            column = Column(named[2], "") if is_haltech else _listed_column(named[2], is_unit)
            numbered.append((int(named[1] or 0), column))
        elif stated := _UNIT_LINE.fullmatch(line):
            unit = _unbracketed(stated[1].strip('"'))
        elif is_haltech and line.startswith("Type :"):
            kind = line.partition(":")[2].strip()
            unit = _HALTECH_UNITS.get(kind, f"{UNSCALED} {kind}")
        if unit and numbered and not numbered[-1][1].unit:
            numbered[-1] = (numbered[-1][0], numbered[-1][1]._replace(unit=unit))
    return [column for _, column in sorted(numbered, key=lambda pair: pair[0])]


def _plain_lists(lines: Sequence[str], is_unit: IsUnit) -> Iterator[list[Column]]:
    """The columns that each paragraph would name, from its first name of a time on."""
    for paragraph in _paragraphs(lines):
        columns = [_listed_column(line, is_unit) for line in paragraph]
        if found := list(itertools.dropwhile(lambda column: not names_time(column), columns)):
            yield found


def _listed_column(line: str, is_unit: IsUnit) -> Column:
    """The column of a line such as "speed [rpm]", "speed = rpm" or "2,speed,rpm,0.25"."""
    title, *others = _texts(line) or [""]
    unit = next(filter(is_unit, others), None)
    return _titled_column(title, unit and _unbracketed(unit), is_unit)


def with_listed_units(columns: list[Column], lines: Sequence[str], is_unit: IsUnit) -> list[Column]:
    """Fill in the units that stand in a block of their own: by name, or one per line in order."""
    units = {}
    for paragraph in _paragraphs(lines):
        if len(paragraph) == len(columns) and all(len(_texts(line)) < 2 for line in paragraph):
            listed = [_unbracketed(line.strip('"')) for line in paragraph]
            if is_unit(listed[0]) and 2 * sum(map(is_unit, listed)) >= len(listed):
                return [c._replace(unit=c.unit or u) for c, u in zip(columns, listed, strict=True)]
        for line in paragraph:
            # A setting such as "Time,25.0,s" states a value, and not a column's unit.
            cells = _cells(line)
            if len(cells) < len(columns) and not any(map(is_number, cells[1:2])):
                column = _listed_column(line, is_unit)
                units[column.name] = column.unit if is_unit(column.unit) else ""
    return [column._replace(unit=column.unit or units.get(column.name, "")) for column in columns]


def _paragraphs(lines: Sequence[str]) -> Iterator[list[str]]:
    """The groups of lines between blank ones and titles such as "[Units]" or "Units:"."""

    def is_break(line: str) -> bool:
        return not line or bool(SECTION.fullmatch(line) or re.fullmatch(r"[\w ]+:", line))

    groups = itertools.groupby(map(_bare, lines), is_break)
    return (list(group) for between, group in groups if not between)


def _bare(line: str) -> str:
    return line.lstrip("#/; \t").rstrip(",; \t")


def _cells(line: str) -> list[str]:
    return [cell.strip(' "') for cell in re.split(r"[\t;,=|]|: ", line)]


def _texts(line: str) -> list[str]:
    return [cell for cell in _cells(line) if cell and not is_number(cell)]
