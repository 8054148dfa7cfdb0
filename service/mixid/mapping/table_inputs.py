"""The inputs of a mapping, looked up among the columns of a table."""

import difflib
import re
from typing import NamedTuple

from mixid.mapping import quantities
from mixid.mapping.inputs import HELPERS
from mixid.mapping.problems import Problems
from mixid.mapping.reading import Reading, reading_of_column
from mixid.settings.mapping import Input, Place
from mixid.signals import Signal
from mixid_drivers.errors import InputError
from mixid_drivers.logs.columns import Column
from mixid_drivers.logs.text_table import TextTable

_TIME_NAME = re.compile(r"t|(elapsed|log|date)?[ _]?time([ _]?stamps?)?|zeit(stempel)?", re.I)
_US_PER_MS = 1000


class TableInput(NamedTuple):
    """One input in a table."""

    column: int
    reading: Reading

    def __str__(self) -> str:
        return f"column {self.reading.source.signal}"


def find_columns(
    columns: list[Column], sources: dict[str, Input], problems: Problems
) -> dict[str, TableInput]:
    """Those that can be used. Inputs that others depend on come first."""
    inputs = {}
    for key in sorted(sources, key=lambda key: key != Signal.SPEED_RPM and key not in HELPERS):
        with problems.caught():
            index = _find_column(columns, f"mapping.{key}", sources[key])
            inputs[key] = TableInput(
                index, reading_of_column(key, sources[key], columns[index].unit)
            )
    return inputs


def choose_time(table: TextTable, place: Place | None) -> None:
    """Tell a table which column is its time, and in which unit. Raises InputError."""
    if place is None:
        names = [column.name for column in table.columns if _TIME_NAME.fullmatch(column.name)]
        if len(names) != 1:
            raise InputError(
                f"mapping.time: {'several columns are' if names else 'no column is'} named like a"
                f' time; name the one, as in time = "{(names or [table.columns[0].name])[0]}"'
            )
        place = Place(signal=names[0])
    index = _find_column(table.columns, "mapping.time", place)
    if table.holds_clock_times(index):
        table.use_time(index, None)
    else:
        text = table.columns[index].unit if place.unit is None else place.unit
        unit = quantities.TIME.require_unit(text, "mapping.time", place.signal)
        table.use_time(index, unit.factor * _US_PER_MS)


def _find_column(columns: list[Column], key: str, place: Place) -> int:
    """By name, else by alias, else in any case, else without the message of a bus mapping."""
    wanted = place.signal.strip()
    spellings = [{name.casefold() for name in (column.name, *column.aliases)} for column in columns]
    for matches in (
        [column.name == wanted for column in columns],
        [wanted in column.aliases for column in columns],
        [wanted.casefold() in names for names in spellings],
        [column.name == wanted.rpartition(".")[2] for column in columns],
    ):
        found = [index for index, match in enumerate(matches) if match]
        if len(found) == 1:
            return found[0]
        if found:
            numbers = " and ".join(str(index + 1) for index in found[:2])
            raise InputError(
                f"{key}: columns {numbers} are both {wanted}; use an alias, or rename one"
            )
    close = difflib.get_close_matches(wanted, [column.name for column in columns], 1)
    advice = f"did you mean {close[0]}?" if close else "`mixid check RECORDING` lists likely ones"
    raise InputError(f"{key}: the table has no column {wanted}; {advice}")
