"""Reads the rows of text tables such as CSV and TSV."""

import contextlib
import itertools
import math
from collections import Counter
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from mixid_drivers.damage import DAMAGED_LINES, Damage
from mixid_drivers.errors import InputError
from mixid_drivers.logs.detect import unknown_format
from mixid_drivers.logs.interleave import interleave
from mixid_drivers.logs.numbers import (
    decimal_marks,
    is_gap,
    is_number,
    parse_clock_us,
    parse_number,
)
from mixid_drivers.logs.source import Lines, Source
from mixid_drivers.logs.table_body import (
    Row,
    count_texts,
    is_comment,
    numeric_width,
    split_cells,
    stripped_cells,
)
from mixid_drivers.logs.table_header import find_header
from mixid_drivers.logs.table_titles import IsUnit
from mixid_drivers.rows import ABSENT, Rows, Slot

_MAX_TIME_US = 1e17
_MAX_HEADER_LINES = 20_000  # Haltech takes four lines for each of hundreds of channels


class TimeColumn(NamedTuple):
    """A column that holds the time of other columns."""

    column: int
    us_per_unit: float | None
    """None for times such as 14:03:07.250."""


class TextTable:
    """A table with one time column or several. Call `use_times` before `rows`."""

    def __init__(self, source: Source, damage: Damage, is_unit: IsUnit) -> None:
        """Reads the header. Raises InputError if there is none."""
        self._name = source.name
        self._damage = damage
        self._is_unit = is_unit
        blocks = source.lines()
        first_blocks = list(itertools.islice(blocks, 2))
        lines = [line for block in first_blocks for _, line in block.numbered()]
        header = find_header(source.name, lines[:_MAX_HEADER_LINES], is_unit)
        if header is None:
            raise unknown_format(source)
        self.columns, self._header_length, self._body = header
        self._blocks = itertools.chain(first_blocks, blocks)
        self._header_lines = set(lines[: header.length])
        self._header_labels = self._labels(self._header_lines)
        named = [row for row in self._body.rows if len(row) <= len(self.columns)]
        self._numeric_width = numeric_width(self._body.usual_rows + named)
        self._widths = Counter(map(len, self._body.rows))
        self._sample = [self._padded(row) for row in self._body.rows if self._is_whole(row)]
        self._marks_in_table = decimal_marks(itertools.chain.from_iterable(self._sample))
        self._time_of: dict[int, TimeColumn] = {}
        self._group_starts: set[int] = set()
        self._marks: dict[int, str | None] = {}

    def holds_clock_times(self, column: int) -> bool:
        """Whether a column has times such as 14:03:07.250, which need no unit."""
        cells = [row[column] for row in self._sample if row[column]]
        return 2 * sum(":" in cell for cell in cells) > len(cells)

    def first_values(self, column: int) -> NDArray[np.float64]:
        """A column in the first rows, with NaN for all but numbers. Clock times are in µs."""
        mark = min(self._decimal_marks(column))
        values = np.full(len(self._sample), np.nan)
        for index, row in enumerate(self._sample):
            if is_number(cell := row[column]):
                with contextlib.suppress(ValueError):  # a date that does not exist
                    values[index] = (
                        parse_clock_us(cell) if ":" in cell else parse_number(cell, mark)
                    )
        return values

    def use_times(self, time_of: dict[int, TimeColumn], group_starts: set[int]) -> None:
        """Say which time belongs to each column that will be read.

        `group_starts` are the columns that have another time than the one before them.
        """
        self._time_of, self._group_starts = time_of, group_starts

    def slots(self, chosen: Sequence[int]) -> list[Slot]:
        """Where `rows` puts each of the chosen columns."""
        return [Slot(0, index) for index in range(len(chosen))]

    def rows(self, chosen: Sequence[int]) -> Iterator[Rows]:
        """The readings of the chosen columns. Damaged lines are counted."""
        columns_of: dict[TimeColumn, list[int]] = {}
        for column in chosen:
            columns_of.setdefault(self._time_of[column], []).append(column)
        self._marks = {
            column: self._decimal_mark(column)
            for column in (*(time.column for time in columns_of), *chosen)
        }
        blocks = (self._read(block, columns_of) for block in self._blocks)
        if len(columns_of) == 1:
            yield from (rows for (rows,) in blocks)
        else:
            places = [
                [place for place, column in enumerate(chosen) if self._time_of[column] == time]
                for time in columns_of
            ]
            yield from interleave(self._name, list(zip(*blocks, strict=True)), places)

    def _labels(self, lines: set[str]) -> set[str]:
        """The words that begin lines of the header, which LabVIEW repeats with other values."""
        if any(count_texts(row[:1]) for row in self._body.usual_rows[1:]):
            return set()  # rows of data begin with words too
        starts = (stripped_cells(line, self._body.delimiter)[:1] for line in lines)
        return {start[0] for start in starts if count_texts(start)}

    def _decimal_marks(self, column: int) -> set[str]:
        """The marks that a column shows, else those of the table, else the delimiter's usual."""
        own = decimal_marks(row[column] for row in self._sample)
        return own or self._marks_in_table or {"," if self._body.delimiter == ";" else "."}

    def _decimal_mark(self, column: int) -> str | None:
        cells = [row[column] for row in self._sample]
        marks = self._decimal_marks(column)
        if len(marks) == 1:
            return next(iter(marks))
        if not decimal_marks(cells) and (doubtful := [c for c in cells if "." in c or "," in c]):
            raise InputError(
                f"{self._name}: the table has both decimal points and decimal commas, so"
                f" {doubtful[0]} in column {self.columns[column].name} has two meanings;"
                " save it with one kind"
            )
        return None

    def _read(self, block: Lines, columns_of: dict[TimeColumn, list[int]]) -> list[Rows]:
        """The rows of each time column. A damaged line is skipped for all of them."""
        ragged_widths = self._ragged_widths(block)
        groups = list(columns_of.items())
        # Per time column, row after row: the line's number, the time and the values.
        found: list[list[float]] = [[] for _ in groups]
        for number, line in block.numbered():
            if number <= self._header_length:
                continue
            cells = split_cells(line, self._body.delimiter)
            try:
                if not (self._is_whole(cells) or len(cells) in ragged_widths):
                    raise ValueError(line)  # cut, or its cells have moved
                readings = [self._reading(cells, *group) for group in groups]
            except ValueError:
                self._skip(number, line, cells)
                continue
            if block.unended and self._may_be_cut(cells):
                self._damage.count(DAMAGED_LINES, number)
                continue
            for own, reading in zip(found, readings, strict=True):
                if reading:
                    own += (number, *reading)
        return [_rows(own, len(columns)) for own, (_, columns) in zip(found, groups, strict=True)]

    def _is_whole(self, cells: Row) -> bool:
        """Whether a row has the usual cells, or differs only by a comment after its numbers."""
        if len(cells) == self._body.width:
            return True
        if len(cells) < self._body.width and self._widths[len(cells)] < 2:
            return False  # it may be cut within its last number
        end = self._numeric_width
        numbers = [is_number(cell.strip()) for cell in cells[end - 1 : end + 1]]
        return numbers in ([True], [True, False])

    def _ragged_widths(self, block: Lines) -> set[int]:
        """The widths of rows that are short because signals with their own time have ended."""
        delimiter = self._body.delimiter
        if not self._group_starts or delimiter is None:  # between blanks, any could be missing
            return set()
        widths = Counter(len(split_cells(line, delimiter)) for _, line in block.numbered())
        return {width for width in self._group_starts if widths[width] > 1}

    def _padded(self, cells: Row) -> Row:
        return cells + [""] * (len(self.columns) - len(cells))

    def _reading(self, cells: Row, time: TimeColumn, columns: list[int]) -> list[float] | None:
        """The time in µs and some columns' values; None if all are empty. Raises ValueError."""
        if len(cells) < len(self.columns):
            cells = self._padded(cells)
        values = [parse_number(cells[column], self._marks[column]) for column in columns]
        cell = cells[time.column]
        time_us: float | None
        if time.us_per_unit is None:
            time_us = parse_clock_us(cell)
        else:
            time_us = parse_number(cell, self._marks[time.column]) * time.us_per_unit
        if time_us is not None and abs(time_us) <= _MAX_TIME_US:
            return [time_us, *values]
        if is_gap(cell.strip()) and all(value == ABSENT or math.isnan(value) for value in values):
            return None
        raise ValueError(cell)

    def _may_be_cut(self, cells: Row) -> bool:
        """Whether a file with no final newline ends in a used cell, shorter than those above it."""
        last = len(cells) - 1
        return last in self._marks and len(cells[last].strip()) < max(
            len(row[last]) for row in self._sample
        )

    def _skip(self, number: int, line: str, cells: Row) -> None:
        """Count an unreadable line as damaged, unless it is blank, a comment or a header."""
        cells = [cell.strip() for cell in cells]
        if line in self._header_lines or not any(cells):
            return
        if self._starts_other_table(cells):
            raise InputError(
                f"{self._name}: a table with other columns starts at line {number};"
                " split the file there"
            )
        if not is_comment(line) and cells[0] not in self._header_labels:
            self._damage.count(DAMAGED_LINES, number)

    def _starts_other_table(self, cells: Row) -> bool:
        """Whether a line has the name of a used column elsewhere, or another unit for it."""
        is_text = not any(map(is_number, cells))
        for index in self._time_of:
            column, cell = self.columns[index], self._padded(cells)[index]
            spellings = {column.name, *column.aliases}
            if cell not in spellings and spellings.intersection(cells):
                return True
            unit = cell.removeprefix(column.name).strip(" []()")
            if is_text and unit != column.unit and cell not in spellings and self._is_unit(unit):
                return True
        return False


def _rows(numbers: list[float], value_count: int) -> Rows:
    table = np.array(numbers, np.float64).reshape(-1, 2 + value_count)
    time_us, position = np.rint(table[:, 1]).astype(np.int64), table[:, 0].astype(np.int64)
    return Rows(time_us, np.zeros(len(table), np.int64), position, table[:, 2:].copy())
