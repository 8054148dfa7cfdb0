"""The maps under the ECU's names and in its units, with a number in every cell."""

import math
from collections.abc import Mapping
from typing import NamedTuple

from mixid.calibration.grid import Point
from mixid.calibration.maps import Cell, Maps, State
from mixid.calibration.quantities import QUANTITIES
from mixid.settings.export import ExportSettings, Units
from mixid_drivers.errors import InputError

STATE_CODES = {State.MISSING: 0, State.FILLED: 1, State.MEASURED: 2}
STATE_LEGEND = "2 measured, 1 filled by interpolation, 0 MISSING (copy of the nearest cell)"

_TIME = {"s": 1.0, "ms": 1e3, "us": 1e6}
_SHARE = {"-": 1.0, "%": 100.0}
_SPEED = {"rpm": 1.0, "1/min": 1.0, "U/min": 1.0, "rev/s": 1 / 60, "rad/s": math.pi / 30}


class Unit(NamedTuple):
    """A unit of the exports."""

    text: str
    factor: float = 1.0

    def format(self, value: float) -> str:
        """The converted value, with no exponent: some tools read none."""
        text = f"{value * self.factor:.8f}".rstrip("0")
        return "0.0" if text in ("0.", "-0.") else text + "0" * text.endswith(".")


def unit_of(name: str, units: Units) -> Unit:
    """Of a quantity, or of "speed" or "load"."""
    if name == "speed":
        return Unit(units.speed, _SPEED[units.speed])
    if name == "load":
        return Unit(units.load, _SHARE[units.load] / 100)
    quantity = QUANTITIES[name]
    if quantity.is_share:
        return Unit(units.shares, _SHARE[units.shares])
    if quantity.unit == "s":
        text = getattr(units, name)
        return Unit(text, _TIME[text])
    return Unit(quantity.unit)


class Axis(NamedTuple):
    """Speed or load."""

    unit: str
    nodes: list[str]


class Characteristic(NamedTuple):
    """One map of one bank."""

    label: str
    description: str
    unit: str
    rows: list[list[str]]
    """One for each load."""


class DataSet(NamedTuple):
    """What DCM and CDFX both hold."""

    remarks: list[str]
    speed: Axis
    load: Axis
    characteristics: list[Characteristic]


def data_set(maps: Maps, settings: ExportSettings) -> DataSet:
    """Raises InputError.

    Neither format can leave a cell empty, and a marker such as 0 would harm an engine if it were
    flashed. So a missing cell repeats the nearest one, as an ECU does beyond a map's edge, and is
    named in the remarks, in its map's description and in a map of states.
    """
    if max(maps.banks) > len(settings.bank_suffixes):
        raise InputError(f"export.bank_suffixes has no suffix for bank {max(maps.banks)}; add one")
    remarks = [
        f"Written by mixid: {'smoothed' if maps.smooth else 'raw'} values,"
        f" one film per {maps.film_structure}.",
        *missing_cells(maps),
    ]
    speed, load = (
        Axis(unit.text, list(map(unit.format, nodes)))
        for name, nodes in zip(("speed", "load"), maps.grid, strict=True)
        for unit in [unit_of(name, settings.units)]
    )
    characteristics = [each for bank in maps.banks for each in _of_bank(maps, bank, settings)]
    return DataSet(remarks, speed, load, characteristics)


def missing_cells(maps: Maps) -> list[str]:
    """A line for each cell that has no value."""
    return [
        f"MISSING, not measured: bank {bank}, {speed:g} rpm, {load:g}% load"
        + (" (the film only)" if cell.entries else "")
        for bank, cells in maps.banks.items()
        for (speed, load), cell in cells.items()
        if cell.state() is State.MISSING
    ]


def _of_bank(maps: Maps, bank: int, settings: ExportSettings) -> list[Characteristic]:
    cells, suffix = maps.banks[bank], settings.bank_suffixes[bank - 1]
    state_label = settings.labels.state + suffix
    rows = [[(speed, load) for speed in maps.grid.speeds_rpm] for load in maps.grid.loads_pct]
    found = []
    for name, quantity in QUANTITIES.items():
        label, unit = getattr(settings.labels, name), unit_of(name, settings.units)
        known = {point: cell for point, cell in cells.items() if name in cell.entries}
        if not (label and known):
            continue
        description = f"{quantity.meaning}, bank {bank}"
        if missing := len(cells) - len(known):
            description += f"; {missing} cell(s) MISSING, see {state_label}"
        values = [[unit.format(_nearest(known, p).values[name]) for p in row] for row in rows]
        found.append(Characteristic(label + suffix, description, unit.text, values))
    codes = [[str(STATE_CODES[cells[point].state()]) for point in row] for row in rows]
    return [*found, Characteristic(state_label, STATE_LEGEND, "-", codes)]


def _nearest(cells: Mapping[Point, Cell], point: Point) -> Cell:
    """Along load first: poles per sample hold only at their own speed."""
    if point in cells:
        return cells[point]
    return cells[min(cells, key=lambda other: (abs(other[0] - point[0]), abs(other[1] - point[1])))]
