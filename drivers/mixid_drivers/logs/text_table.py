"""CSV, TSV and their like."""

import itertools
import math
from collections.abc import Callable, Iterator, Sequence

import numpy as np

from mixid_drivers.damage import DAMAGED_LINES, Damage
from mixid_drivers.errors import InputError
from mixid_drivers.logs.formats import unknown_format
from mixid_drivers.logs.numbers import decimal_marks, parse_clock_us, parse_number
from mixid_drivers.logs.source import Lines, Source
from mixid_drivers.logs.table_header import find_header, split_cells
from mixid_drivers.rows import Cell, Rows

_MAX_TIME_US = 1e17
_MAX_HEADER_LINES = 2000


class TextTable:
    """A table with one column of time. Call `use_time` before `rows`."""

    def __init__(self, source: Source, damage: Damage, is_unit: Callable[[str], bool]) -> None:
        """Reads the header. Raises InputError if there is none."""
        self._name = source.name
        self._damage = damage
        blocks = source.lines()
        first_blocks = list(itertools.islice(blocks, 2))
        lines = [line for block in first_blocks for _, line in block.numbered()]
        header = find_header(lines[:_MAX_HEADER_LINES], is_unit)
        if header is None:
            raise unknown_format(source)
        self._header = header
        self._header_lines = set(lines[: header.length])
        self._blocks = itertools.chain(first_blocks, blocks)
        self._time_column = 0
        self._us_per_unit: float | None = None
        self.columns = header.columns

    def holds_clock_times(self, column: int) -> bool:
        """Whether a column has times such as 14:03:07.250, which need no unit."""
        return any(":" in row[column] for row in self._header.sample)

    def use_time(self, column: int, us_per_unit: float | None) -> None:
        """Choose the column of time. None is the unit of clock times."""
        self._time_column, self._us_per_unit = column, us_per_unit

    def cells(self, chosen: Sequence[int]) -> list[Cell]:
        """Where `rows` puts each of some columns."""
        return [Cell(0, index) for index in range(len(chosen))]

    def rows(self, chosen: Sequence[int]) -> Iterator[Rows]:
        """The readings of some columns. Damaged lines are counted."""
        sample = self._header.sample
        in_table = decimal_marks(itertools.chain.from_iterable(sample))
        marks = {
            column: self._decimal_mark(column, in_table) for column in (self._time_column, *chosen)
        }
        for block in self._blocks:
            yield self._read(block, chosen, marks)

    def _decimal_mark(self, column: int, in_table: set[str]) -> str | None:
        cells = [row[column] for row in self._header.sample]
        marks = decimal_marks(cells) or in_table or {"," if self._header.delimiter == ";" else "."}
        if len(marks) == 1:
            return next(iter(marks))
        if not decimal_marks(cells) and (doubtful := [c for c in cells if "." in c or "," in c]):
            raise InputError(
                f"{self._name}: the table has both decimal points and decimal commas, so"
                f" {doubtful[0]} in column {self.columns[column].name} has two meanings;"
                " save it with one kind"
            )
        return None

    def _read(self, block: Lines, chosen: Sequence[int], marks: dict[int, str | None]) -> Rows:
        times_us, places, values = [], [], []
        for number, line in block.numbered():
            if number <= self._header.length:
                continue
            cells = split_cells(line, self._header.delimiter)
            try:
                if len(cells) != len(self.columns):  # cut, or its cells have moved
                    raise ValueError(line)
                time_us = self._time_us(cells[self._time_column], marks[self._time_column])
                row = [parse_number(cells[column], marks[column]) for column in chosen]
            except ValueError:
                self._skip(number, line, cells, chosen)
                continue
            if block.unended and self._may_be_cut(cells[-1]) and len(cells) - 1 in marks:
                self._damage.count(DAMAGED_LINES, number)
                continue
            times_us.append(time_us)
            places.append(number)
            values.append(row)
        return Rows(
            np.array(times_us, np.int64),
            np.zeros(len(places), np.int64),
            np.array(places, np.int64),
            np.array(values, np.float64).reshape(len(places), len(chosen)),
        )

    def _may_be_cut(self, last_cell: str) -> bool:
        """With no newline after it, a number is whole only if it is as long as the others."""
        return len(last_cell.strip()) < max(len(row[-1]) for row in self._header.sample)

    def _time_us(self, cell: str, decimal_mark: str | None) -> int:
        time_us: float | None
        if self._us_per_unit is None:
            time_us = parse_clock_us(cell)
        else:
            time_us = parse_number(cell, decimal_mark) * self._us_per_unit
        if time_us is None or math.isnan(time_us) or abs(time_us) > _MAX_TIME_US:
            raise ValueError(cell)
        return round(time_us)

    def _skip(self, number: int, line: str, cells: list[str], chosen: Sequence[int]) -> None:
        """Blank lines, comments and a repeated header are no damage."""
        cells = [cell.strip() for cell in cells]
        if line in self._header_lines or not any(cells):
            return
        for column in chosen:
            name = self.columns[column].name
            if name in cells and cells[column : column + 1] != [name]:
                raise InputError(
                    f"{self._name}: a table with other columns starts at line {number};"
                    " split the file there"
                )
        if not cells[0].startswith(("#", "//")):
            self._damage.count(DAMAGED_LINES, number)
