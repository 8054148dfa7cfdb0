"""The inputs of a mapping, looked up among the columns of a table."""

from typing import NamedTuple

from mixid.ecu.conversion import Conversion, conversion_of_column
from mixid.ecu.inputs import AUXILIARY
from mixid.ecu.problems import ProblemSink
from mixid.ecu.rasters import RasterChoice
from mixid.settings.mapping import Input, SignalName
from mixid.signals import Signal
from mixid_drivers.errors import InputError
from mixid_drivers.logs.columns import Column
from mixid_drivers.nearest import nearest_names
from mixid_drivers.text import encoding_advice


class TableInput(NamedTuple):
    """One input in a table."""

    column: int
    conversion: Conversion

    def __str__(self) -> str:
        return f"column {self.conversion.source.signal}"


def find_columns(
    columns: list[Column],
    sources: dict[str, Input],
    problems: ProblemSink,
    rasters: RasterChoice | None = None,
) -> dict[str, TableInput]:
    """The inputs whose column is found and usable. Those that others depend on come first."""
    inputs = {}
    for key in sorted(sources, key=lambda key: (key != Signal.SPEED_RPM, key not in AUXILIARY)):
        with problems.caught():
            if rasters and (found := matching_columns(columns, sources[key])):
                index = rasters.choose(key, sources[key], found)
            else:
                index = find_column(columns, f"mapping.{key}", sources[key])
            inputs[key] = TableInput(
                index, conversion_of_column(key, sources[key], columns[index].unit)
            )
    return inputs


def matching_columns(columns: list[Column], place: SignalName) -> list[int]:
    """The indices that fit best: by name, alias, name in any case, or Message.Signal's end."""
    wanted = place.signal.strip()
    spellings = [{name.casefold() for name in (column.name, *column.aliases)} for column in columns]
    for matches in (
        [column.name == wanted for column in columns],
        [wanted in column.aliases for column in columns],
        [wanted.casefold() in names for names in spellings],
        [column.name == wanted.rpartition(".")[2] for column in columns],
    ):
        if found := [index for index, match in enumerate(matches) if match]:
            return found
    return []


def find_column(columns: list[Column], key: str, place: SignalName) -> int:
    """The index of the one column that fits. Raises InputError."""
    wanted, found = place.signal.strip(), matching_columns(columns, place)
    if len(found) == 1:
        return found[0]
    if found:
        numbers = " and ".join(str(index + 1) for index in found[:2])
        raise InputError(f"{key}: columns {numbers} are both {wanted}; use an alias, or rename one")
    close = nearest_names(wanted, [column.name for column in columns])
    advice = f"did you mean {close[0]}?" if close else "`mixid check RECORDING` lists likely ones"
    advice += encoding_advice(wanted)
    raise InputError(f"{key}: the table has no column {wanted}; {advice}")
