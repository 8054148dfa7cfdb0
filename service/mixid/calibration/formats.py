"""CSV, DCM 2.0 and CDFX."""

import csv
import io
from collections.abc import Iterable
from xml.etree import ElementTree
from xml.etree.ElementTree import Element

from mixid.calibration.labelled import Characteristic, DataSet, data_set, unit_of
from mixid.calibration.maps import Maps
from mixid.calibration.quantities import QUANTITIES
from mixid.settings.export import ExportSettings

_DCM_VALUES_PER_LINE = 6
"""Older tools cut lines at 132 characters."""
_CDF_DOCTYPE = (
    '<!DOCTYPE MSRSW PUBLIC "-//ASAM//DTD CALIBRATION DATA FORMAT:V2.0.0:LAI:IAI:XML:'
    'CDF200.XSD//EN" "cdf_v2.0.0.sl.dtd">'
)


def to_csv(maps: Maps, settings: ExportSettings) -> str:
    """One row per bank and cell; a missing value is empty.

    Its only text from outside are the labels, which cannot start a spreadsheet's formula.
    """
    units = {name: unit_of(name, settings.units) for name in ("speed", "load", *QUANTITIES)}
    labels = {name: label for name in QUANTITIES if (label := getattr(settings.labels, name))}
    columns = [
        (name, field, label + ending)
        for name, label in labels.items()
        for field, ending in (("value", ""), ("std", "_std"))
        if field == "value" or not name.startswith("one_film")
    ]

    def number(name: str, value: float | None) -> str:
        text = "" if value is None else units[name].format(value)
        return text.replace(".", ",") if settings.decimal_comma else text

    def titled(name: str, title: str) -> str:
        return title if units[name].text == "-" else f"{title} [{units[name].text}]"

    file = io.StringIO()
    writer = csv.writer(file, delimiter=";" if settings.decimal_comma else ",")
    writer.writerow(
        ["bank", titled("speed", "speed"), titled("load", "load"), settings.labels.state]
        + [titled(name, title) for name, _, title in columns]
        + ["runs", "failed_runs", "film_structure"]
    )
    for bank, cells in maps.banks.items():
        for (speed, load), cell in sorted(cells.items()):
            writer.writerow(
                [str(bank), number("speed", speed), number("load", load), cell.state()]
                + [number(name, getattr(cell.entries.get(name), f, None)) for name, f, _ in columns]
                + [str(cell.runs), str(cell.failed_runs), maps.film_structure]
            )
    return file.getvalue()


def to_dcm(maps: Maps, settings: ExportSettings) -> str:
    """One KENNFELD per map and bank. Raises InputError."""
    data = data_set(maps, settings)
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
    """CDF 2.0, whose elements have a fixed order. Raises InputError."""
    data = data_set(maps, settings)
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
