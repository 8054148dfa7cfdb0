"""Writes CDFX (ASAM CDF 2.0). The DTD fixes the order of the elements."""

import re
from collections.abc import Iterable, Sequence
from xml.etree import ElementTree
from xml.etree.ElementTree import Element

from mixid_drivers.datasets.entry import Cell, Entry, EntryAxis, number_text, one_line

_HEAD = (
    '<?xml version="1.0" encoding="UTF-8"?>',
    '<!DOCTYPE MSRSW PUBLIC "-//ASAM//DTD CALIBRATION DATA FORMAT:V2.0.0:LAI:IAI:XML:'
    'CDF200.XSD//EN" "cdf_v2.0.0.sl.dtd">',
)


def cdfx_text(entries: Iterable[Entry], remarks: Sequence[str] = ()) -> str:
    """To be stored as UTF-8. Raises InputError."""
    instances = map(_instance, entries)
    tree = _element("SW-INSTANCE-TREE", [_name(), _element("CATEGORY", "NO_VCD"), *instances])
    system = _element("SW-SYSTEM", [_name(), _element("SW-INSTANCE-SPEC", [tree])])
    systems = _element("SW-SYSTEMS", [system])
    root = _element("MSRSW", [_name(), _element("CATEGORY", "CDF20"), systems])
    ElementTree.indent(root)
    comments = [f"<!-- {re.sub('-(?=-)', '- ', one_line(remark))} -->" for remark in remarks]
    return "\n".join([*_HEAD, *comments, ElementTree.tostring(root, "unicode"), ""])


def _name() -> Element:
    return _element("SHORT-NAME", "mixid")


def _instance(entry: Entry) -> Element:
    label = entry.label
    values = _cells(entry.values, label)
    if len(entry.shape) > 1:
        values = [_element("VG", _cells(row, label)) for row in entry.rows]
    if entry.kind == "MAP":
        for row, point in zip(values, _cells(entry.axes[1].points, label), strict=False):
            row.insert(0, _element("LABEL", point.text or ""))
    contents = [_element("UNIT-DISPLAY-NAME", entry.unit), _element("SW-VALUES-PHYS", values)]
    if entry.kind == "VAL_BLK":
        sizes = [_element("V", str(size)) for size in entry.shape]
        contents.insert(1, _element("SW-ARRAYSIZE", sizes))
    parts = [
        _element("SHORT-NAME", label),
        _element("LONG-NAME", entry.description),
        _element("CATEGORY", entry.kind),
        _element("SW-VALUE-CONT", contents),
    ]
    if entry.axes:
        parts.append(_element("SW-AXIS-CONTS", [_axis(axis, label) for axis in entry.axes]))
    return _element("SW-INSTANCE", parts)


def _axis(axis: EntryAxis, label: str) -> Element:
    """A shared axis has its points too, as in a DCM: the file need not hold that axis itself."""
    parts = [_element("CATEGORY", axis.kind), _element("UNIT-DISPLAY-NAME", axis.unit)]
    if axis.shared:
        parts.append(_element("SW-INSTANCE-REF", axis.shared))
    if axis.points:
        parts.append(_element("SW-VALUES-PHYS", _cells(axis.points, label)))
    return _element("SW-AXIS-CONT", parts)


def _cells(cells: Sequence[Cell], label: str) -> list[Element]:
    return [
        _element("VT", cell) if isinstance(cell, str) else _element("V", number_text(cell, label))
        for cell in cells
    ]


def _element(tag: str, content: str | list[Element]) -> Element:
    element = Element(tag)
    if isinstance(content, str):
        element.text = one_line(content)
    else:
        element.extend(content)
    return element
