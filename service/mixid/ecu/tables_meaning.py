"""What a table's axes and values mean to mixid, and the refusal of a label that does not suit."""

from typing import NamedTuple

import numpy as np

from mixid.ecu import units
from mixid.model.strategies.strategy import Quantity
from mixid.model.tables import AxisInput
from mixid.settings.root import Settings
from mixid.settings.xcp import Labelled
from mixid.signals import Floats, Signal
from mixid_drivers.a2l.description import Description
from mixid_drivers.a2l.lookup_table import Axis, LookupTable
from mixid_drivers.errors import InputError
from mixid_drivers.text import encoding_advice, printable
from mixid_drivers.toml_text import toml_string

_INPUTS: dict[AxisInput, tuple[Signal, units.Quantity]] = {
    "speed": (Signal.SPEED_RPM, units.SPEED),
    "load": (Signal.LOAD_PCT, units.PERCENT),
    "pressure": (Signal.MANIFOLD_PRESSURE_KPA, units.PRESSURE),
    "coolant": (Signal.COOLANT_C, units.TEMPERATURE),
}
_PLAIN_NUMBERS = ("factor", "faktor", "ratio", "unitless", "dimensionless")
_VALUE_UNITS = {
    "s": ("time", '"s", "ms" or "µs"'),
    "-": ("share or factor", '"-" or "%"'),
    "%": ("share of full load", '"%" or "fraction"'),
}


class AxisMeaning(NamedTuple):
    input: AxisInput
    unit: str
    """As the A2L has it, or the settings in its place."""
    factor: float
    offset: float
    """With `factor`, they lead to the unit of EngineState."""


class MeantTable(NamedTuple):
    """An A2L's table as one that holds a quantity."""

    described: LookupTable
    axes: tuple[AxisMeaning, ...]
    unit: str
    factor: float
    """From that unit to the quantity's."""
    limits: tuple[float, float]
    levels: Floats | None
    """Both are in the quantity's unit."""


def meant_table(
    settings: Settings, a2l: Description, setting: Labelled, quantity: Quantity
) -> MeantTable:
    """Raises InputError with why the label does not suit the quantity."""
    label, table = setting.label, a2l.table(setting.label)
    if table.kind == "VAL_BLK":
        raise _refusal(label, "is a block of values, which has no axes")
    if table.conversion.texts:
        raise _refusal(label, "has a verbal table, so it holds words and not numbers")
    if table.is_read_only and quantity.bounds:
        raise _refusal(label, "is read-only in the A2L")
    unit = table.unit if setting.unit is None else setting.unit
    factor = _value_factor(label, unit, quantity)
    axes = tuple(_axis_meaning(settings, a2l, table, number) for number in range(len(table.axes)))
    inputs = [axis.input for axis in axes]
    if len(set(inputs)) < len(inputs):
        raise _refusal(label, f"has {inputs[0]} on both axes; check [calibration.axes]")
    if quantity.is_per_load and not {"load", "pressure"} & set(inputs):
        raise _refusal(label, "has no load axis, but this quantity acts by its rise with the load")
    (low, high), levels = table.span(), table.levels()
    if levels is not None and not levels.size:
        raise _refusal(label, "can hold no value within its limits")
    meant = MeantTable(
        table,
        axes,
        unit,
        factor,
        (low * factor, high * factor),
        None if levels is None else levels * factor,
    )
    if quantity.bounds:
        _require_choice(meant, quantity.bounds)
        table.raw(np.array(low if levels is None else levels[0]))  # its conversion needs an inverse
    return meant


def _refusal(label: str, cause: str) -> InputError:
    return InputError(printable(f"{label} {cause}"))


def _value_factor(label: str, unit: str, quantity: Quantity) -> float:
    is_plain = not units.has_unit(unit) or unit.casefold() in _PLAIN_NUMBERS
    if quantity.unit == "-" and is_plain:
        return 1.0
    if found := (units.TIME if quantity.unit == "s" else units.PERCENT).find_unit(unit):
        return found.factor / {"s": 1e3, "-": 100.0, "%": 1.0}[quantity.unit]
    noun, known = _VALUE_UNITS[quantity.unit]
    stated = "has no unit, so it may be" if is_plain else f'is in "{unit}", so it is'
    raise _refusal(
        label,
        f"{stated} no {noun}; choose another label or, if the A2L is at fault, write"
        f' {{ label = {toml_string(label)}, unit = "..." }} with {known}{encoding_advice(unit)}',
    )


def _require_choice(table: MeantTable, bounds: tuple[float, float]) -> None:
    """The fit needs two values at least to choose from."""
    low, high = max(table.limits[0], bounds[0]), min(table.limits[1], bounds[1])
    levels = table.levels
    if low >= high or (levels is not None and ((low <= levels) & (levels <= high)).sum() < 2):
        shown = [f"{a / table.factor:g} to {b / table.factor:g}" for a, b in (table.limits, bounds)]
        raise _refusal(
            table.described.label,
            f"holds {shown[0]} {table.unit}".rstrip()
            + f", and its limits and steps leave no choice within this quantity's {shown[1]}",
        )


def axis_names(table: LookupTable, number: int) -> list[str]:
    """Those by which [calibration.axes] can name an axis, the most particular first."""
    axis = table.axes[number]
    names = (f"{table.label}.{'XY'[number]}", axis.shared and axis.shared.label, axis.input)
    return [name for name in names if name]


def axis_input(
    settings: Settings, table: LookupTable, number: int
) -> tuple[AxisInput, Labelled] | None:
    """What an axis is over, and the setting that says so."""
    stated = [(key, it) for key in _INPUTS for it in getattr(settings.calibration.axes, key)]
    measured = [(key, settings.xcp.inputs.get(signal)) for key, (signal, _) in _INPUTS.items()]
    for name in axis_names(table, number):
        for key, setting in (*stated, *measured):
            if setting and setting.label == name:
                return key, setting
    return None


def _axis_meaning(
    settings: Settings, a2l: Description, table: LookupTable, number: int
) -> AxisMeaning:
    axis, label, letter = table.axes[number], table.label, "XY"[number]
    if not (found := axis_input(settings, table, number)):
        name = axis_names(table, number)[-1]
        over = f"is over {name}" if axis.input else "names no input quantity"
        raise _refusal(
            label,
            f"has an axis {letter} that {over}; say in [calibration.axes] whether"
            f" {toml_string(name)} is speed, load, pressure or coolant, or choose another label",
        )
    key, setting = found
    signal, quantity = _INPUTS[key]
    measured_unit = _measured_unit(a2l, axis)
    unit, factor, offset = axis.unit or measured_unit, 1.0, 0.0
    measured = settings.xcp.inputs.get(signal)
    if setting is not measured and setting.unit is not None:
        unit = setting.unit
    elif measured and measured.label == axis.input and units.is_same_unit(unit, measured_unit):
        # What [xcp.inputs] corrects in the measurement holds for an axis on the same scale.
        unit, factor, offset = measured.unit or unit, measured.factor, measured.offset
    try:
        scale = quantity.require_unit(unit, f"calibration.axes.{key}", setting.label)
    except InputError as error:
        raise _refusal(label, f"has an axis {letter} that is no {key} as it is; {error}") from None
    return AxisMeaning(key, unit, factor * scale.factor, offset * scale.factor + scale.offset)


def _measured_unit(a2l: Description, axis: Axis) -> str:
    try:
        return a2l.measurement(axis.input).unit if axis.input else ""
    except InputError:  # an axis needs no measurement that can be used
        return ""
