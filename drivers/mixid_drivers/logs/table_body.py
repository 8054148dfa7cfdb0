"""Finds a text table's rows of data among its title lines, and splits lines into cells."""

import csv
import re
from collections import Counter
from collections.abc import Iterator, Sequence
from typing import NamedTuple

from mixid_drivers.logs.numbers import is_gap, is_number

Row = list[str]

SAMPLE_ROWS = 200
SECTION = re.compile(r"\[[^\[\]]+\][\s,;]*")
"""A line such as [Channel Data]."""

# Tried in this order. The comma is late, as it may be the decimal mark. None stands for blanks.
_DELIMITERS = ("\t", ";", "|", ",", None)
_MAX_RANK_OF_LIST = 20  # so many rows of data outweigh any list of channels
_COMMENT = re.compile(r"\s*(#(?!DIV/0!|N/A|NV\b|[A-Z]+[!?]|#+[,;\t])|//|MARK \d)")


class Body(NamedTuple):
    """The first rows of data, when lines are split at one delimiter."""

    delimiter: str | None
    start: int
    """The index of the first row's line."""
    rows: list[Row]
    width: int
    """The usual number of cells."""

    @property
    def usual_rows(self) -> list[Row]:
        return [row for row in self.rows if len(row) == self.width]


def split_cells(line: str, delimiter: str | None) -> Row:
    """One line's cells. A stray quote cannot swallow the lines after it."""
    if '"' not in line:
        return line.split(delimiter)
    try:
        text = line if delimiter else line.strip()
        return next(csv.reader([text], delimiter=delimiter or " ", skipinitialspace=True))
    except csv.Error:
        return [line]


def stripped_cells(line: str, delimiter: str | None) -> Row:
    """One line's cells without their padding."""
    return [cell.strip() for cell in split_cells(line, delimiter)]


def is_comment(line: str) -> bool:
    """Whether a line starts with #, // or TunerStudio's MARK, but no error such as #DIV/0!."""
    return bool(_COMMENT.match(line))


def count_texts(row: Row) -> int:
    """The number of cells that are neither numbers nor empty nor "not available"."""
    return sum(not is_number(cell) and not is_gap(cell) for cell in row)


def is_data(row: Row) -> bool:
    """Whether a row has enough numbers to be one of data."""
    numbers = sum(map(is_number, row))
    return numbers >= 2 and 2 * numbers >= count_texts(row)


def numeric_width(rows: Sequence[Row]) -> int:
    """The number of cells up to the last number of any row."""
    width = 0
    for row in rows:
        width = next((n for n in range(len(row), width, -1) if is_number(row[n - 1])), width)
    return width


def find_bodies(lines: Sequence[str]) -> Iterator[Body]:
    """A body for each delimiter that gives one, the likeliest first.

    Titles hold rows of numbers too, so the body is the longest run of such rows.
    """
    doubtful = []
    for delimiter in _DELIMITERS:
        best: tuple[int, Body] | None = None
        for start, rows in _runs(lines, delimiter):
            rank = min(len(rows), _MAX_RANK_OF_LIST) if _lists_names(rows) else len(rows)
            if best is None or rank > best[0]:
                width = Counter(map(len, rows)).most_common(1)[0][0]
                best = rank, Body(delimiter, start, rows, width)
            if rank == SAMPLE_ROWS:
                yield best[1]
                break
        else:
            doubtful += [best[1]] if best else []
    yield from sorted(doubtful, key=lambda body: -len(body.rows))


def _runs(lines: Sequence[str], delimiter: str | None) -> Iterator[tuple[int, list[Row]]]:
    """The start and the first rows of each run of data. Names or a section's title end a run."""
    start, rows = 0, list[Row]()
    for index, line in enumerate(lines):
        row = stripped_cells(line, delimiter) if (delimiter or "") in line else []
        if is_data(row) and not is_comment(line):
            start = start if rows else index
            rows.append(row)
            if len(rows) == SAMPLE_ROWS:
                yield start, rows[:]
        elif rows and (count_texts(row) >= 2 or SECTION.fullmatch(line)):
            yield start, rows[:SAMPLE_ROWS]
            rows = []
    if rows:
        yield start, rows[:SAMPLE_ROWS]


def _lists_names(rows: list[Row]) -> bool:
    """Whether a column has another text in each row, as a title's list of channels has."""
    columns = zip(*rows, strict=False)
    return any(count_texts(list(set(column))) == len(rows) for column in columns)
