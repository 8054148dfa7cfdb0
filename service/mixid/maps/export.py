"""Writes the maps as CSV, DCM or CDFX, with the ECU's labels and units."""

import functools
from collections import defaultdict
from collections.abc import Iterable

from mixid.maps.build import Maps
from mixid.maps.catalogue import WHICH_SET
from mixid.maps.cells import State
from mixid.maps.csv_export import to_csv
from mixid.maps.grid import Point
from mixid.maps.units import Unit, unit_of
from mixid.maps.usable import KINDS
from mixid.settings.export import ExportSettings
from mixid_drivers.datasets import dataset
from mixid_drivers.datasets.entry import Entry, EntryAxis
from mixid_drivers.errors import InputError

STATE_CODES = {State.MISSING: 0, State.FILLED: 1, State.MEASURED: 2}
STATE_LEGEND = "2 measured, 1 filled by interpolation, 0 MISSING (copy of the nearest cell)"


def maps_text(maps: Maps, settings: ExportSettings, kind: str) -> str:
    """In the format "csv", "dcm" or "cdfx". Raises InputError."""
    if kind == "csv":
        return to_csv(maps, settings)
    return dataset.WRITERS[kind](entries_of(maps, settings), _remarks(maps))


def entries_of(maps: Maps, settings: ExportSettings) -> list[Entry]:
    """One map per quantity and bank, with a number in every cell. Raises InputError.

    Neither DCM nor CDFX can leave a cell empty, and a marker such as 0 would harm an engine if it
    were flashed. So a missing cell repeats the nearest one, as an ECU does beyond a map's edge, and
    is named in the remarks, in its map's description and in a map of states.
    """
    if max(maps.banks) > len(settings.bank_suffixes):
        raise InputError(f"export.bank_suffixes has no suffix for bank {max(maps.banks)}; add one")
    return [entry for bank in maps.banks for entry in _of_bank(maps, bank, settings)]


def _remarks(maps: Maps) -> list[str]:
    remarks = [
        f"Written by mixid: {'smoothed' if maps.smooth else 'raw'} values,"
        f" one film per {maps.film_structure}.",
        *(f"{'MIXED results' if maps.kinds[1:] else 'Results'}: {KINDS[k]}." for k in maps.kinds),
        f"Temperature: {maps.scope}.",
        *[f"Use: {WHICH_SET}."] * maps.tuned,
    ]
    for bank, cells in maps.banks.items():
        for (speed, load), cell in cells.items():
            place = f"bank {bank}, {speed:g} rpm, {load:g}% load"
            if cell.state() is State.MISSING:
                part = " (the film only)" if cell.entries else ""
                remarks.append(f"MISSING, not measured: {place}{part}")
            if maps.tuned and cell.state() is not cell.state("tuned_lag"):
                remarks.append(f"MISSING, no tuned values: {place}")
    return remarks


def _of_bank(maps: Maps, bank: int, settings: ExportSettings) -> list[Entry]:
    axes = tuple(
        EntryAxis("STD_AXIS", unit.text, _converted(nodes, unit))
        for name, nodes in zip(("speed", "load"), maps.grid, strict=True)
        for unit in [unit_of(name, settings.units)]
    )
    shape = tuple(len(axis.points) for axis in axes)
    cells, suffix = maps.banks[bank], settings.bank_suffixes[bank - 1]
    state_label = settings.labels.state + suffix
    points = [(speed, load) for load in maps.grid.loads_pct for speed in maps.grid.speeds_rpm]
    found, sources_of = [], functools.cache(functools.partial(_sources, points))
    for name, quantity in maps.quantities.items():
        label, unit = getattr(settings.labels, name), unit_of(name, settings.units)
        known = tuple(point for point, cell in cells.items() if name in cell.entries)
        if not (label and known):
            continue
        description = f"{quantity.meaning}, bank {bank}"
        if missing := len(cells) - len(known):
            description += f"; {missing} cell(s) MISSING, see {state_label}"
        values = _converted((cells[p].entries[name].value for p in sources_of(known)), unit)
        found.append(Entry(label + suffix, "MAP", unit.text, shape, values, axes, description))
    codes = tuple(STATE_CODES[cells[point].state()] for point in points)
    return [*found, Entry(state_label, "MAP", "-", shape, codes, axes, STATE_LEGEND)]


def _converted(values: Iterable[float], unit: Unit) -> tuple[float, ...]:
    return tuple(float(unit.format(value)) for value in values)


def _sources(points: list[Point], known: tuple[Point, ...]) -> list[Point]:
    """For each point the nearest known one: by speed first, as a pole per sample depends on it."""
    loads = defaultdict(list)
    for speed, load in known:
        loads[speed].append(load)

    def nearest(point: Point) -> Point:
        gap_rpm = min(abs(speed - point[0]) for speed in loads)
        near = [(s, load) for s in loads if abs(s - point[0]) == gap_rpm for load in loads[s]]
        return min(near, key=lambda other: (abs(other[1] - point[1]), other[::-1]))

    return list(map(nearest, points))
