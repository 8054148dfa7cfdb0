"""Finds the delimiter, the names and the units of a table in its first lines."""

import csv
import re
from collections import Counter
from collections.abc import Callable, Sequence
from typing import NamedTuple

from mixid_drivers.logs.columns import Column
from mixid_drivers.logs.numbers import is_number

# The comma comes late, as it may be the decimal mark. None stands for blanks.
_DELIMITERS = ("\t", ";", "|", ",", None)
_SAMPLE_ROWS = 200
_UNIT_IN_NAME = re.compile(r"(.+?)\s*(?:\[([^\[\]]*)\]|\(([^()]*)\))")


class Header(NamedTuple):
    """What the first lines say about the rest."""

    delimiter: str | None
    columns: list[Column]
    length: int
    """The number of lines before the first row of data."""
    sample: list[list[str]]
    """The first rows of data. All have the table's usual number of cells."""


def split_cells(line: str, delimiter: str | None) -> list[str]:
    """One line's cells. A stray quote cannot swallow the lines after it."""
    if '"' not in line:
        return line.split(delimiter)
    try:
        text = line if delimiter else line.strip()
        return next(csv.reader([text], delimiter=delimiter or " ", skipinitialspace=True))
    except csv.Error:
        return [line]


def find_header(lines: Sequence[str], is_unit: Callable[[str], bool]) -> Header | None:
    """None if the lines are no table with names above rows of numbers."""
    for delimiter in _DELIMITERS:
        above: list[list[str]] = []
        data: list[list[str]] = []
        length = 0
        for index, line in enumerate(lines):
            row = [cell.strip() for cell in split_cells(line, delimiter)]
            if _is_data(row) and not line.startswith("#"):
                length = length if data else index
                data.append(row)
                if len(data) == _SAMPLE_ROWS:
                    break
            elif any(row) and len(data) < 2:  # a lone row of numbers belongs to the title
                above.append(row)
                if _text_cells(row) >= 2:
                    data.clear()
        if not data:
            continue
        width = Counter(map(len, data)).most_common(1)[0][0]
        sample = [row for row in data if len(row) == width]
        if columns := _columns(above, sample, is_unit):
            return Header(delimiter, columns, length, sample)
    return None


def _text_cells(row: list[str]) -> int:
    return sum(bool(cell) and not is_number(cell) for cell in row)


def _is_data(row: list[str]) -> bool:
    numbers = sum(map(is_number, row))
    return numbers >= 2 and 2 * numbers >= _text_cells(row)


def _columns(
    above: list[list[str]], sample: list[list[str]], is_unit: Callable[[str], bool]
) -> list[Column]:
    """Rows of names, units and aliases are told from titles by their width."""
    width = len(sample[0])
    ends_with_delimiter = not any(row[-1] for row in sample)
    rows = [
        [row[0].lstrip("#/; "), *row[1:], ""][:width]
        for row in above
        if len(row) >= width - ends_with_delimiter and not any(row[width:]) and any(row[1:])
    ]
    units = max(rows, key=lambda row: sum(map(is_unit, row)), default=[])
    if len(rows) < 2 or 3 * sum(map(is_unit, units)) < len(set(units) - {""}) / 2:
        units = []
    named = [row for row in rows if row is not units]
    names = max(named, key=lambda row: len(set(row) - {""}), default=None)
    if names is None or _text_cells(names) < 2:
        return []
    columns = []
    for index, title in enumerate(names):
        name, unit = title, units[index] if units else ""
        aliases = [row[index] for row in named if row is not names and row[index]]
        if match := _UNIT_IN_NAME.fullmatch(title):
            name, unit = match[1], unit or match[2] or match[3] or ""
            aliases.append(title)
        columns.append(Column(name, unit.strip("[]()"), tuple(aliases)))
    return columns
