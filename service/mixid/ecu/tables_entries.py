"""Any label's values between a dataset and the A2L's table, in the A2L's units. No I/O.

`LookupTable.read` and `cells_with` lead on from there to the ECU's bytes.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from mixid.ecu.units import is_same_unit
from mixid.signals import Floats
from mixid_drivers.a2l.conversion import Conversion
from mixid_drivers.a2l.lookup_table import Axis, Contents, LookupTable, Stored
from mixid_drivers.datasets.dataset import Dataset
from mixid_drivers.datasets.entry import Cell, Entry, EntryAxis, Kind
from mixid_drivers.errors import InputError
from mixid_drivers.text import encoding_advice

NOUNS: dict[str, str] = {
    "VALUE": "a single value",
    "VAL_BLK": "a block of values",
    "CURVE": "a curve",
    "MAP": "a map",
    "COM_AXIS": "a shared axis",
    "ASCII": "a text",
}
_KINDS: dict[str, Kind] = {"VALUE": "VALUE", "VAL_BLK": "VAL_BLK", "CURVE": "CURVE", "MAP": "MAP"}
_PRINTING_ERROR = 0.01
"""How far a printed point of an axis with no steps may be off, as a share of the least gap."""
_ARITHMETIC_ERROR = 1e-14


class _Misfit(Exception):
    """Why an entry does not suit its table."""


def contents_in(
    dataset: Dataset,
    table: LookupTable,
    *,
    stored: Stored | None = None,
    meant_units: Sequence[str] = (),
) -> Contents:
    """A label's values, if its type, size and units are the A2L's. Raises InputError.

    With `stored`, its axes must be the ECU's too, and the values are in the ECU's order.
    `meant_units` are those that the settings give the values and then each axis.
    """
    entry = dataset.entry(table.label)
    meant = dict(enumerate(meant_units))
    try:
        if entry.kind != table.kind:
            raise _Misfit(f"it is {NOUNS[entry.kind]}, but {NOUNS[table.kind]} in the A2L")
        _require_unit("its values", entry.unit, table.unit, meant.get(0))
        shape = _shape(entry, table, stored)
        values = _numbers(entry.values, table.conversion).reshape(shape, order="F")
        points = []
        for number, axis in enumerate(table.axes):
            name, listed = f"its {'XY'[number]} axis", _listed(dataset, entry.axes[number], axis)
            _require_unit(name, listed.unit, axis.unit, meant.get(number + 1))
            found = _numbers(listed.points, axis.conversion)
            known = stored.points[number] if stored else axis.fixed_points
            if known is not None and found.size:
                known, owner = np.array(known[: shape[number]]), "ECU" if stored else "A2L"
                if not _are_same(found, known, axis):
                    if not (stored and _are_same(found[::-1], known, axis)):
                        raise _Misfit(
                            f"{name} is {_shown(found)}, but {_shown(known)} in the {owner}"
                        )
                    found, values = found[::-1], np.flip(values, number)
            elif known is not None and (axis.shared or axis.fixed_points):
                found = np.array(known[: shape[number]])
            if len(found) != shape[number]:
                source = f" in {axis.shared.label}" if axis.shared else ""
                raise _Misfit(f"{name} has {len(found)} points{source}, not {shape[number]}")
            points.append(found)
    except _Misfit as misfit:
        raise dataset.error(table.label, str(misfit)) from None
    return Contents(tuple(points), values)


def cells_from(
    dataset: Dataset, table: LookupTable, stored: Stored, meant_units: Sequence[str] = ()
) -> bytes:
    """The bytes for `stored.span` that hold a dataset's values. Raises InputError.

    Type, size, units and axes must be the ECU's, and no cell may change to beyond the limits.
    """
    values = contents_in(dataset, table, stored=stored, meant_units=meant_units).values
    try:
        return table.cells_with(stored, values)
    except InputError as error:
        raise dataset.error(table.label, str(error).removeprefix(f"{table.label}: ")) from None


def entry_of(table: LookupTable, contents: Contents) -> Entry:
    """In the A2L's type and units. Its values read back to the same raw cells."""
    axes = tuple(
        EntryAxis(
            axis.kind,
            axis.unit,
            _cells([_without_noise(point) for point in points], axis.conversion),
            axis.shared.label if axis.shared else None,
        )
        for axis, points in zip(table.axes, contents.points, strict=True)
    )
    flat = contents.values.ravel(order="F").tolist()
    short = {value: _shortest(value, table) for value in set(flat)}
    values = _cells([short[value] for value in flat], table.conversion)
    kind, shape = _KINDS[table.kind], contents.values.shape
    return Entry(table.label, kind, table.unit, shape, values, axes, table.long_identifier)


def _shape(entry: Entry, table: LookupTable, stored: Stored | None) -> tuple[int, ...]:
    most = tuple(axis.most_points for axis in table.axes) or table.record.shape
    shape, size = entry.shape, _size(entry.shape)
    if table.kind == "VAL_BLK":  # tools add dimensions of 1, or list all values in one
        plain, wanted = ([count for count in each if count > 1] for each in (shape, most))
        if plain != wanted and plain != [np.prod(most)]:
            raise _Misfit(f"it has {size} values, but {_size(most)} in the A2L")
        return most
    if stored and shape != stored.values.shape:
        raise _Misfit(f"it has {size} values, but {_size(stored.values.shape)} in the ECU")
    for count, axis in zip(shape, table.axes, strict=True):
        if count > axis.most_points or (axis.has_fixed_count and count < axis.most_points):
            up_to = "up to " * (not axis.has_fixed_count)
            raise _Misfit(f"it has {size} values, but {up_to}{_size(most)} in the A2L")
    return shape


def _listed(dataset: Dataset, listed: EntryAxis, axis: Axis) -> EntryAxis:
    """With the points of a shared axis that the dataset has as a label."""
    if axis.shared and not listed.points and listed.shared not in (None, axis.shared.label):
        raise _Misfit(f"it has the shared axis {listed.shared}, but {axis.shared.label} in the A2L")
    if not axis.shared or axis.shared.label not in dataset:
        return listed
    shared = dataset.entry(axis.shared.label)
    own, theirs = (_numbers(it, axis.conversion) for it in (listed.points, shared.values))
    if own.size and not _are_same(own, theirs, axis):
        raise _Misfit(f"it lists {_shown(own)} for {shared.label}, which has {_shown(theirs)}")
    return replace(listed, points=listed.points or shared.values, unit=listed.unit or shared.unit)


def _require_unit(name: str, stated: str, described: str, meant: str | None) -> None:
    allowed = [unit for unit in (described or None, meant) if unit is not None]
    if stated and allowed and not any(is_same_unit(stated, unit) for unit in allowed):
        advice = encoding_advice(stated, allowed[0])
        raise _Misfit(f'the unit of {name} is "{stated}", not "{allowed[0] or "-"}"{advice}')


def _are_same(found: Floats, known: Floats, axis: Axis) -> bool:
    """Whether they differ by no more than a tool's printing."""
    if found.shape != known.shape:
        return False
    if axis.dtype is not None and axis.dtype.kind != "f":
        try:
            return bool((abs(axis.conversion.raw(found) - axis.conversion.raw(known)) < 0.5).all())
        except InputError:  # a conversion with no inverse
            pass
    least_gap = abs(np.diff(known)).min() if len(known) > 1 else 0.0
    return np.allclose(found, known, 1e-6, _PRINTING_ERROR * least_gap)


def _numbers(cells: Sequence[Cell], conversion: Conversion) -> Floats:
    try:
        return np.array([conversion.value_of_text(c) if isinstance(c, str) else c for c in cells])
    except InputError as error:
        raise _Misfit(str(error)) from None


def _cells(numbers: list[float], conversion: Conversion) -> tuple[Cell, ...]:
    """With the words of a verbal table, where they stand for one number."""
    texts = [row.text for row in conversion.texts]
    words = {row.low: row.text for row in conversion.texts if texts.count(row.text) == 1}
    return tuple(words.get(number, number) for number in numbers)


def _shortest(value: float, table: LookupTable) -> float:
    """The value with few digits, but with its raw number and on its side of the limits."""
    low, high = table.limits
    is_coarse_float = table.dtype.kind == "f" and table.dtype.itemsize < 8
    rounded = [float(f"{value:.{digits}g}") for digits in (7, 8, 9)]
    for short in rounded if is_coarse_float else [_without_noise(value)]:
        if short == value or not low <= value <= high:
            return value
        try:
            if low <= short <= high and len({*table.raw(np.array([short, value])).tolist()}) == 1:
                return short
        except InputError:  # no cell holds it, as with a dataset's own mistake
            break
    return value


def _without_noise(value: float) -> float:
    """0.3 for the 0.30000000000000004 of a conversion's arithmetic."""
    short = float(f"{value:.12g}")
    return short if abs(short - value) <= _ARITHMETIC_ERROR * abs(value) else float(value)


def _size(shape: Sequence[int]) -> str:
    return " by ".join(map(str, shape))


def _shown(points: Floats) -> str:
    return ", ".join(f"{point:g}" for point in points[:20]) + ", …" * (len(points) > 20)
