"""Finds a text table's header: which lines name the columns and give their units."""

import re
from collections.abc import Iterator, Sequence
from itertools import pairwise
from typing import NamedTuple

from mixid_drivers.errors import InputError
from mixid_drivers.logs.columns import Column
from mixid_drivers.logs.numbers import is_number
from mixid_drivers.logs.table_body import (
    SECTION,
    Body,
    Row,
    count_texts,
    find_bodies,
    is_comment,
    is_data,
    numeric_width,
    split_cells,
    stripped_cells,
)
from mixid_drivers.logs.table_titles import (
    IsUnit,
    listed_columns,
    names_time,
    titled_columns,
    with_listed_units,
)

_LABEL = re.compile(r"(names?|channels?|signals?|columns?|units?|einheit(en)?)\s*(:\s*|$)", re.I)
_LABVIEW_UNITS = "Y_Unit_Label"
_COMMENT_NAME = re.compile(
    r"([\w ]+[ _])?(comment|remark|note|annotation|marker|event|kommentar|bemerkung)(s|e|en)?", re.I
)
_MAX_ROWS_OF_NUMBERS = 3  # within a header, such as the channels' numbers or limits
_MIN_UNIT_SHARE = 1 / 6  # of a row of units; the others may be of no use to mixid


class Header(NamedTuple):
    """A table's columns, and where its data start."""

    columns: list[Column]
    length: int
    """The number of lines before the first row of data."""
    body: Body


class _TextRow(NamedTuple):
    """A line above the data that may hold names or units."""

    line_index: int
    cells: Row
    fits: bool
    """Its cells stand above the columns that they belong to."""


def find_header(name: str, lines: Sequence[str], is_unit: IsUnit) -> Header | None:
    """The header, or None if there are no rows of numbers. Raises InputError if no names fit."""
    failure = None
    for body in find_bodies(lines):
        try:
            return _HeaderSearch(lines, body, is_unit).header()
        except InputError as error:
            failure = failure or InputError(f"{name}: {error}")
            if body.delimiter != ",":  # commas may turn out to be decimal marks
                break
    if failure:
        raise failure
    return None


class _HeaderSearch:
    """Looks through the lines above one body."""

    def __init__(self, lines: Sequence[str], body: Body, is_unit: IsUnit) -> None:
        self._lines = lines
        self._body = body
        self._is_unit = is_unit
        self._numeric_width = numeric_width(body.usual_rows)
        filled = (n for row in body.usual_rows for n, cell in enumerate(row, 1) if cell)
        self._filled_width = max(filled, default=0)
        self._above = lines[: body.start]
        split = [self._unlabelled(line) for line in self._above]
        self._widths_of_units = {len(row) for row in split if self._looks_like_units(row)}
        self._rows = [
            self._fitted(index, row)
            for index, row in enumerate(split)
            if count_texts([cell.strip() for cell in row]) >= 2
            and not is_data([cell.strip() for cell in row])
        ]

    def header(self) -> Header:
        """Raises InputError."""
        wide = [row for row in self._rows if row.fits or self._names_most(row)]
        names = max(wide, key=self._rank_as_names, default=None)
        if not (names and names.fits and self._has_time(names)):
            columns = listed_columns(self._above, self._body, self._is_unit)
            if columns:
                return self._finished(columns, self._end_of_list())
        if names is None:
            raise InputError(
                f"no row of names was found above the numbers, which start at line"
                f" {self._body.start + 1}; add a line that names each column"
            )
        if not names.fits:
            raise InputError(
                f"line {names.line_index + 1} has {len(names.cells)} names, but the rows below it"
                f" have {self._body.width} cells; give each column one name, and put names and"
                " numbers in quotes if they hold the separator"
            )
        units = self._units_row(names)
        columns = titled_columns(names.cells, units.cells if units else [], self._is_unit)
        for row in self._alias_rows(names, units):
            for index, alias in enumerate(row.cells[: len(columns)]):
                aliases = columns[index].aliases + (alias,) * bool(alias)
                columns[index] = columns[index]._replace(aliases=aliases)
        return self._finished(columns, max(names.line_index, units.line_index if units else 0))

    def _finished(self, columns: list[Column], last_line: int) -> Header:
        """The header, which ends at the first row of data after `last_line` and any section."""
        for index in range(last_line, self._body.start):
            if SECTION.fullmatch(self._lines[index]) and self._adjoins(last_line, index):
                last_line = index
        length = next(filter(self._starts_data, range(last_line + 1, self._body.start + 1)))
        while len(columns) > self._numeric_width and not columns[-1].name:
            columns = columns[:-1]  # the lines end with a delimiter
        columns = with_listed_units(columns, self._lines[:length], self._is_unit)
        return Header(columns, length, self._body)

    def _end_of_list(self) -> int:
        """The last line before a row that is shaped like the data."""
        most_texts = max(map(count_texts, self._body.usual_rows))
        for index, line in enumerate(self._above[1:]):
            row = stripped_cells(line, self._body.delimiter)
            if len(row) == self._body.width and is_data(row) and count_texts(row) <= most_texts:
                return index
        return self._body.start - 1

    def _adjoins(self, line: int, later_line: int) -> bool:
        """Whether two lines can be of one header, as no more than a few numbers lie between."""
        return sum(map(self._starts_data, range(line, later_line))) <= _MAX_ROWS_OF_NUMBERS

    def _starts_data(self, index: int) -> bool:
        line = self._lines[index]
        return is_data(stripped_cells(line, self._body.delimiter)) and not is_comment(line)

    def _unlabelled(self, line: str) -> Row:
        """A line's cells, with their padding, less a comment's mark and a label like "Units:"."""
        delimiter = self._body.delimiter
        row = split_cells(line, delimiter) or [""]
        first = row[0].lstrip("#/; ")
        if first == _LABVIEW_UNITS:
            first = ""
        label = _LABEL.match(first)
        if label and label.end() < len(first):
            first = first[label.end() :]
        elif (label or (not first and delimiter is None)) and len(row) > self._body.width:
            return row[1:]
        return [first, *row[1:]]

    def _fitted(self, index: int, padded: Row) -> _TextRow:
        """A row as it stands above the data, if there is one way to put it there."""
        ends_empty = not any(row[-1] for row in self._body.usual_rows)
        for row in self._readings(index, padded):
            if ends_empty and len(row) == self._body.width + 1 and row[-2] and not row[-1]:
                continue  # it ends with a delimiter as the data do, so it has a name too many
            named = len(row) - next((n for n, cell in enumerate(reversed(row)) if cell), 0)
            if named <= self._body.width and len(row) >= self._numeric_width:
                return _TextRow(index, row[: self._body.width], fits=True)
        row = [cell.strip() for cell in padded]
        return _TextRow(index, row, len(row) > self._body.width and self._has_unfilled_columns(row))

    def _readings(self, index: int, padded: Row) -> Iterator[Row]:
        """The ways to read a row whose names may hold the delimiter, the likeliest first."""
        delimiter = self._body.delimiter
        joined = _joined(padded, _continues_brackets(padded, delimiter), delimiter or " ")
        if len(joined) > self._numeric_width and _COMMENT_NAME.fullmatch(joined[-1].strip()):
            joined.pop()
        spaced = [False, *(bool(a.strip()) and b.startswith(" ") for a, b in pairwise(joined))]
        readings = [joined, padded]
        # A blank may begin the rest of a name, as in "Lambda, bank 1". But where each name has a
        # column of data as it stands, the blank is padding.
        has_surplus = any(cell.strip() for cell in joined[self._filled_width :])
        if delimiter == "," and has_surplus and 2 * sum(spaced) < len(spaced):
            readings.insert(0, _joined(joined, spaced, delimiter))
        if delimiter == "," and len(joined) > self._body.width:
            readings += self._exact_rejoinings(joined)
        elif delimiter is None:
            readings.append(re.split(r"\s{2,}", self._lines[index].lstrip("#/; ").rstrip()))
        return ([cell.strip() for cell in row] for row in readings)

    def _exact_rejoinings(self, row: Row) -> list[Row]:
        """For too many names: those of two more ways to rejoin them that give the right number."""
        bare_numbers = [cell.strip().isdecimal() for cell in row]  # as in "Sensor 4,9"
        before_unit = [False, *(not cell.rstrip().endswith(("]", ")")) for cell in row[:-1])]
        rejoined = (_joined(row, continues, ",") for continues in (bare_numbers, before_unit))
        return [each for each in rejoined if len(each) == self._body.width]

    def _has_unfilled_columns(self, row: Row) -> bool:
        """Whether a row's surplus names are those of last columns, which most rows leave out."""
        if sum(len(data) == len(row) for data in self._body.rows) >= 2:
            return True
        if self._body.delimiter is None:
            return False
        no_name_is_split = self._body.delimiter != "," and self._names_time(row[:1])
        return no_name_is_split or len(row) in self._widths_of_units

    def _names_time(self, titles: Row) -> bool:
        return any(map(names_time, titled_columns(titles, [], self._is_unit)))

    def _names_most(self, row: _TextRow) -> bool:
        return 2 * count_texts(list(set(row.cells))) > self._body.width

    def _has_time(self, row: _TextRow) -> bool:
        # A sentence in the title may have the word anywhere.
        return self._names_most(row) and self._names_time(row.cells if row.fits else row.cells[:2])

    def _rank_as_names(self, row: _TextRow) -> tuple[bool, bool, bool, int]:
        distinct = count_texts(list(set(row.cells)))
        return self._has_time(row), not self._looks_like_units(row.cells), row.fits, distinct

    def _looks_like_units(self, row: Row) -> bool:
        return self._is_unit(row[0]) and 3 * sum(map(self._is_unit, row)) >= sum(map(bool, row))

    def _units_row(self, names: _TextRow) -> _TextRow | None:
        """The row with the most units, padded to the length of the names."""
        found, most = None, 0
        for row in self._rows:
            # A row of units may end early. Between blanks, the empty cell could be anywhere.
            ends_early = self._body.delimiter is not None and len(row.cells) < len(names.cells)
            beside = ends_early and abs(row.line_index - names.line_index) == 1
            if row is names or not (row.fits or (beside and self._looks_like_units(row.cells))):
                continue
            if any(is_number(cell) and cell != "1" for cell in row.cells) or self._has_time(row):
                continue
            count = sum(map(self._is_unit, row.cells))
            if count > most and not self._adjoins(names.line_index, row.line_index):
                break
            if count > most and count >= _MIN_UNIT_SHARE * len(set(row.cells) - {""}):
                found, most = row._replace(cells=row.cells + [""] * len(names.cells)), count
        return found

    def _alias_rows(self, names: _TextRow, units: _TextRow | None) -> Iterator[_TextRow]:
        """The other rows of text that fit, as far as they adjoin the names."""
        fitting = {row.line_index: row for row in self._rows if row.fits}
        for step in (1, -1):
            index = names.line_index + step
            while index in fitting:
                if units is None or index != units.line_index:
                    yield fitting[index]
                index += step


def _continues_brackets(row: Row, delimiter: str | None) -> list[bool]:
    """For each cell, whether brackets tie it to the one before, as in "AEM (30,2340)"."""
    depth, ties = 0, []
    for cell in row:
        ties.append(depth > 0 or (delimiter is None and cell.startswith(("[", "("))))
        depth = max(0, depth + sum(map(cell.count, "([")) - sum(map(cell.count, ")]")))
    only_units = delimiter is None and row[0].startswith(("[", "("))
    return [False] * len(row) if depth or only_units else ties


def _joined(row: Row, continues: list[bool], delimiter: str) -> Row:
    joined = row[:1]
    for cell, is_continuation in zip(row[1:], continues[1:], strict=True):
        if is_continuation:
            joined[-1] += delimiter + cell
        else:
            joined.append(cell)
    return joined
