"""Checks the maps' labels against an A2L: a tool would load each into the ECU's of that name."""

from collections.abc import Iterable

from mixid.ecu.problems import STRICT
from mixid.ecu.tables_entries import NOUNS
from mixid.ecu.tables_meaning import axis_input
from mixid.ecu.units import is_same_unit
from mixid.settings.export import Labels
from mixid.settings.root import Settings
from mixid_drivers.a2l.description import Description
from mixid_drivers.a2l.lookup_table import LookupTable
from mixid_drivers.datasets.entry import Entry
from mixid_drivers.errors import InputError
from mixid_drivers.text import printable

_INPUTS = ("speed", "load")


def check_labels(entries: Iterable[Entry], settings: Settings, a2l: Description) -> None:
    """Raises InputError with each label that is not such a map in the A2L.

    A label with mixid's own name need not be in it.
    """
    export = settings.export
    own_names = {name + suffix for _, name in Labels() for suffix in export.bank_suffixes}
    try:
        with STRICT.together() as found:
            for entry in entries:
                if entry.label in a2l.characteristic_labels or entry.label not in own_names:
                    with found.caught():
                        if misfit := _misfit(entry, a2l.table(entry.label), settings):
                            raise InputError(printable(f"{entry.label} {misfit}"))
    except InputError as error:
        raise InputError(
            f"export.labels: {error}. To fit the ECU's own tables as the A2L describes them, name"
            " them in [calibration]"
        ) from None


def _misfit(entry: Entry, table: LookupTable, settings: Settings) -> str | None:
    if table.kind != "MAP" or not all(_is_alike(entry, table, n, settings) for n in range(2)):
        (x, y), (speed, load) = entry.shape, entry.axes
        return (
            f"is {_form(table)} in the A2L, not a map of {x} by {y} over speed [{speed.unit}] and"
            f" load [{load.unit}]"
        )
    if any(axis.kind != "STD_AXIS" for axis in table.axes):
        return "has a fixed or shared axis in the A2L, which this map's own would replace"
    if table.is_read_only or table.conversion.texts:
        return f"{'is read-only' if table.is_read_only else 'has a verbal table'} in the A2L"
    if table.unit and not is_same_unit(table.unit, entry.unit):
        return f'is in "{table.unit}" in the A2L, not in "{entry.unit}"; see [export.units]'
    low, high = table.span()
    if beyond := [value for value in entry.values if not low <= float(value) <= high]:
        return f"would hold {beyond[0]:g}, but the A2L allows {low:g} to {high:g}"
    return None


def _is_alike(entry: Entry, table: LookupTable, number: int, settings: Settings) -> bool:
    """Whether an axis has the room, the unit and the input, as far as those are known."""
    axis, count = table.axes[number], entry.shape[number]
    known = axis_input(settings, table, number)
    return (
        (count == axis.most_points if axis.has_fixed_count else count <= axis.most_points)
        and (not axis.unit or is_same_unit(axis.unit, entry.axes[number].unit))
        and (known is None or known[0] == _INPUTS[number])
    )


def _form(table: LookupTable) -> str:
    if not table.axes:
        return NOUNS[table.kind]
    size = " by ".join(str(axis.most_points) for axis in table.axes)
    inputs = (f"{axis.input or 'an unnamed input'} [{axis.unit}]" for axis in table.axes)
    return f"{NOUNS[table.kind]} of {size} over {' and '.join(inputs)}"
