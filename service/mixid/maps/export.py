"""Writes the maps as DCM 2.0 or CDFX, with the ECU's labels and units."""

import functools
from collections import defaultdict
from collections.abc import Iterable
from typing import NamedTuple
from xml.etree import ElementTree
from xml.etree.ElementTree import Element

from mixid.maps.build import Maps, State
from mixid.maps.csv_export import to_csv
from mixid.maps.grid import Point
from mixid.maps.selection import KINDS
from mixid.maps.units import unit_of
from mixid.settings.export import ExportSettings
from mixid_drivers.errors import InputError

STATE_CODES = {State.MISSING: 0, State.FILLED: 1, State.MEASURED: 2}
STATE_LEGEND = "2 measured, 1 filled by interpolation, 0 MISSING (copy of the nearest cell)"

_DCM_VALUES_PER_LINE = 6
"""Older tools cut lines at 132 characters."""
_CDF_DOCTYPE = (
    '<!DOCTYPE MSRSW PUBLIC "-//ASAM//DTD CALIBRATION DATA FORMAT:V2.0.0:LAI:IAI:XML:'
    'CDF200.XSD//EN" "cdf_v2.0.0.sl.dtd">'
)


class Axis(NamedTuple):
    """The speed or load axis, with its nodes as text."""

    unit: str
    nodes: list[str]


class Characteristic(NamedTuple):
    """One map of one bank."""

    label: str
    description: str
    unit: str
    rows: list[list[str]]
    """The values as text, one row per load."""


class DataSet(NamedTuple):
    """What DCM and CDFX both hold."""

    remarks: list[str]
    speed: Axis
    load: Axis
    characteristics: list[Characteristic]


def _data_set(maps: Maps, settings: ExportSettings) -> DataSet:
    """The maps as DCM and CDFX hold them, with a number in every cell. Raises InputError.

    Neither format can leave a cell empty, and a marker such as 0 would harm an engine if it were
    flashed. So a missing cell repeats the nearest one, as an ECU does beyond a map's edge, and is
    named in the remarks, in its map's description and in a map of states.
    """
    if max(maps.banks) > len(settings.bank_suffixes):
        raise InputError(f"export.bank_suffixes has no suffix for bank {max(maps.banks)}; add one")
    remarks = [
        f"Written by mixid: {'smoothed' if maps.smooth else 'raw'} values,"
        f" one film per {maps.film_structure}.",
        *(f"{'MIXED results' if maps.kinds[1:] else 'Results'}: {KINDS[k]}." for k in maps.kinds),
        *_missing_cells(maps),
        *_untuned_cells(maps),
    ]
    speed, load = (
        Axis(unit.text, list(map(unit.format, nodes)))
        for name, nodes in zip(("speed", "load"), maps.grid, strict=True)
        for unit in [unit_of(name, settings.units)]
    )
    characteristics = [each for bank in maps.banks for each in _of_bank(maps, bank, settings)]
    return DataSet(remarks, speed, load, characteristics)


def _missing_cells(maps: Maps) -> list[str]:
    """A line for each cell that has no value."""
    return [
        f"MISSING, not measured: bank {bank}, {speed:g} rpm, {load:g}% load"
        + (" (the film only)" if cell.entries else "")
        for bank, cells in maps.banks.items()
        for (speed, load), cell in cells.items()
        if cell.state() is State.MISSING
    ]


def _untuned_cells(maps: Maps) -> list[str]:
    """A line for each cell whose film gives no values that an ECU could use."""
    return [
        f"MISSING, no tuned values: bank {bank}, {speed:g} rpm, {load:g}% load"
        for bank, cells in maps.banks.items()
        for (speed, load), cell in cells.items()
        if maps.tuned and cell.state() is not cell.state("tuned_lag")
    ]


def _of_bank(maps: Maps, bank: int, settings: ExportSettings) -> list[Characteristic]:
    cells, suffix = maps.banks[bank], settings.bank_suffixes[bank - 1]
    state_label = settings.labels.state + suffix
    rows = [[(speed, load) for speed in maps.grid.speeds_rpm] for load in maps.grid.loads_pct]
    found, sources_of = [], functools.cache(functools.partial(_sources, rows))
    for name, quantity in maps.quantities.items():
        label, unit = getattr(settings.labels, name), unit_of(name, settings.units)
        known = tuple(point for point, cell in cells.items() if name in cell.entries)
        if not (label and known):
            continue
        description = f"{quantity.meaning}, bank {bank}"
        if missing := len(cells) - len(known):
            description += f"; {missing} cell(s) MISSING, see {state_label}"
        values = [
            [unit.format(cells[p].entries[name].value) for p in row] for row in sources_of(known)
        ]
        found.append(Characteristic(label + suffix, description, unit.text, values))
    codes = [[str(STATE_CODES[cells[point].state()]) for point in row] for row in rows]
    return [*found, Characteristic(state_label, STATE_LEGEND, "-", codes)]


def _sources(rows: list[list[Point]], known: tuple[Point, ...]) -> list[list[Point]]:
    """For each point the nearest known one: by speed first, as a pole per sample depends on it."""
    loads = defaultdict(list)
    for speed, load in known:
        loads[speed].append(load)

    def nearest(point: Point) -> Point:
        gap_rpm = min(abs(speed - point[0]) for speed in loads)
        near = [(s, load) for s in loads if abs(s - point[0]) == gap_rpm for load in loads[s]]
        return min(near, key=lambda other: (abs(other[1] - point[1]), other[::-1]))

    return [list(map(nearest, row)) for row in rows]


def to_dcm(maps: Maps, settings: ExportSettings) -> str:
    """One KENNFELD per map and bank. Raises InputError."""
    data = _data_set(maps, settings)
    lines = [*(f"* {remark}" for remark in data.remarks), "", "KONSERVIERUNG_FORMAT 2.0", ""]
    for each in data.characteristics:
        lines += [
            f"KENNFELD {each.label} {len(data.speed.nodes)} {len(data.load.nodes)}",
            f'   LANGNAME "{each.description}"',
            f'   EINHEIT_X "{data.speed.unit}"',
            f'   EINHEIT_Y "{data.load.unit}"',
            f'   EINHEIT_W "{each.unit}"',
            *_dcm_lines("ST/X", data.speed.nodes),
        ]
        for load, row in zip(data.load.nodes, each.rows, strict=True):
            lines += [f"   ST/Y   {load}", *_dcm_lines("WERT", row)]
        lines += ["END", ""]
    return "\r\n".join(lines)


def _dcm_lines(keyword: str, values: list[str]) -> Iterable[str]:
    for start in range(0, len(values), _DCM_VALUES_PER_LINE):
        yield "   ".join(["", keyword, *values[start : start + _DCM_VALUES_PER_LINE]])


def to_cdfx(maps: Maps, settings: ExportSettings) -> str:
    """One CDF 2.0 MAP per map and bank. The DTD fixes the elements' order. Raises InputError."""
    data = _data_set(maps, settings)
    name = _element("SHORT-NAME", "mixid")
    instances = [_cdf_instance(each, data) for each in data.characteristics]
    tree = _element("SW-INSTANCE-TREE", [name, _element("CATEGORY", "NO_VCD"), *instances])
    system = _element(
        "SW-SYSTEM", [_element("SHORT-NAME", "mixid"), _element("SW-INSTANCE-SPEC", [tree])]
    )
    root = _element(
        "MSRSW",
        [
            _element("SHORT-NAME", "mixid"),
            _element("CATEGORY", "CDF20"),
            _element("SW-SYSTEMS", [system]),
        ],
    )
    ElementTree.indent(root)
    head = ['<?xml version="1.0" encoding="UTF-8"?>', _CDF_DOCTYPE]
    remarks = [f"<!-- {remark} -->" for remark in data.remarks]
    return "\n".join([*head, *remarks, ElementTree.tostring(root, "unicode"), ""])


def _cdf_instance(each: Characteristic, data: DataSet) -> Element:
    def numbers(values: list[str]) -> list[Element]:
        return [_element("V", value) for value in values]

    def contents(unit: str, values: list[Element]) -> list[Element]:
        return [_element("UNIT-DISPLAY-NAME", unit), _element("SW-VALUES-PHYS", values)]

    rows = [
        _element("VG", [_element("LABEL", load), *numbers(row)])
        for load, row in zip(data.load.nodes, each.rows, strict=True)
    ]
    axes = [
        _element(
            "SW-AXIS-CONT", [_element("CATEGORY", "STD_AXIS"), *contents(unit, numbers(nodes))]
        )
        for unit, nodes in (data.speed, data.load)
    ]
    return _element(
        "SW-INSTANCE",
        [
            _element("SHORT-NAME", each.label),
            _element("LONG-NAME", each.description),
            _element("CATEGORY", "MAP"),
            _element("SW-VALUE-CONT", contents(each.unit, rows)),
            _element("SW-AXIS-CONTS", axes),
        ],
    )


def _element(tag: str, content: str | list[Element]) -> Element:
    element = Element(tag)
    if isinstance(content, str):
        element.text = content
    else:
        element.extend(content)
    return element


WRITERS = {"csv": to_csv, "dcm": to_dcm, "cdfx": to_cdfx}
