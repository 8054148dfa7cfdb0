"""Reads CDFX (ASAM CDF 2.0 and 2.1).

The XML parser sees one SW-INSTANCE at a time. So a flaw in another does no harm, a large file needs
no tree, and the DOCTYPE is never read: no entity is declared, expanded or fetched.
"""

import functools
import math
import re
from dataclasses import dataclass, field
from xml.parsers import expat

from mixid_drivers.datasets.entry import (
    AxisKind,
    Cell,
    Entry,
    EntryAxis,
    Index,
    Kind,
    LineError,
    Mention,
    number_in,
    quotation,
)

_KINDS: dict[str, Kind] = {
    "VALUE": "VALUE",
    "DEPENDENT_VALUE": "VALUE",
    "BOOLEAN": "VALUE",
    "ASCII": "ASCII",
    "VAL_BLK": "VAL_BLK",
    "CURVE": "CURVE",
    "MAP": "MAP",
    "COM_AXIS": "COM_AXIS",
}
_AXIS_KINDS: dict[str, AxisKind] = {
    "STD_AXIS": "STD_AXIS",
    "FIX_AXIS": "FIX_AXIS",
    "COM_AXIS": "COM_AXIS",
}
_MARK = re.compile(
    r"<(?:!--.*?(?:-->|\Z)|!\[CDATA\[.*?(?:\]\]>|\Z)|(?P<end>/?)(?:[\w.-]++:)?"
    r"(?P<tag>SW-INSTANCE|SHORT-NAME|SW-ARRAY-INDEX|MSRSW)(?:\s[^<>]*+)?>(?P<text>[^<]*+))",
    re.DOTALL,
)
_DEEPEST = 32


@dataclass
class _Open:
    """An SW-INSTANCE whose end is still to come."""

    start: int
    line: int
    parent: str
    label: str = ""
    has_members: bool = False


def index_cdfx(text: str) -> Index:
    """Finds the instances of a text whose lines end with LF. A member's label has its parents'."""
    mentions, stack, line, at, damage, is_whole = [], list[_Open](), 1, 0, None, False
    for mark in _MARK.finditer(text):
        line, at = line + text.count("\n", at, mark.start()), mark.start()
        tag, is_end, name = mark["tag"], bool(mark["end"]), (mark["text"] or "").strip()
        if tag == "MSRSW":
            is_whole = is_end and not stack
        elif tag == "SW-INSTANCE" and not is_end:
            if stack:
                stack[-1].has_members = True
            stack.append(_Open(at, line, stack[-1].label if 0 < len(stack) < _DEEPEST else ""))
        elif tag == "SW-INSTANCE":
            if not stack or not (it := stack.pop()).label:
                damage = damage or LineError(line, "this SW-INSTANCE has no start or no name")
            elif not it.has_members:
                read = functools.partial(_read, text, it, mark.start("text"))
                mentions.append(Mention(it.label, it.line, read))
        elif tag and not is_end and stack and not stack[-1].label:
            parent = stack[-1].parent
            if tag == "SW-ARRAY-INDEX":
                name = f"{parent}[{name}]"
            elif parent and not name.startswith((f"{parent}.", f"{parent}[")):
                name = f"{parent}.{name}"
            stack[-1].label = name
    if stack:
        damage = damage or LineError(stack[-1].line, "this SW-INSTANCE has no end")
    elif not is_whole:
        damage = damage or LineError(line, "the file is cut off, as MSRSW has no end")
    return Index(mentions, damage)


@dataclass
class _Element:
    tag: str  # with no namespace
    line: int
    children: list["_Element"] = field(default_factory=list)
    pieces: list[str] = field(default_factory=list)

    @property
    def text(self) -> str:
        return "".join(self.pieces).strip()

    def all(self, *path: str) -> list["_Element"]:
        found = [self]
        for tag in path:
            found = [child for each in found for child in each.children if child.tag == tag]
        return found

    def text_of(self, *path: str) -> str:
        return next((each.text for each in self.all(*path)), "")


def _parse(text: str, first_line: int) -> _Element:
    parser, stack = expat.ParserCreate(), [_Element("", first_line)]

    def start(name: str, _attributes: object) -> None:
        element = _Element(name.rpartition(":")[2], first_line + parser.CurrentLineNumber - 1)
        if len(stack) > _DEEPEST:
            raise LineError(element.line, "its elements are nested too deeply")
        stack[-1].children.append(element)
        stack.append(element)

    parser.StartElementHandler = start
    parser.EndElementHandler = lambda _: stack.pop()
    parser.CharacterDataHandler = lambda piece: stack[-1].pieces.append(piece)
    try:
        parser.Parse(text, True)
    except expat.ExpatError as error:
        cause = f"its XML is flawed: {expat.ErrorString(error.code)}"
        raise LineError(first_line + error.lineno - 1, cause) from None
    return stack[0].children[0]


def _read(text: str, place: _Open, end: int) -> Entry:
    instance, line = _parse(text[place.start : end], place.line), place.line
    category = instance.text_of("CATEGORY")
    if not (kind := _KINDS.get(category.upper())):
        raise LineError(line, f"its category {quotation(category)} is not supported")
    variants = instance.all("SW-INSTANCE-PROPS-VARIANTS", "SW-INSTANCE-PROPS-VARIANT") or [instance]
    entries = {_entry(place.label, kind, each) for each in variants}
    if len(entries) > 1:
        raise LineError(line, "its variants differ; export the dataset of one variant")
    return entries.pop()


def _entry(label: str, kind: Kind, holder: _Element) -> Entry:
    axes = tuple(map(_axis, holder.all("SW-AXIS-CONTS", "SW-AXIS-CONT")))
    if len(axes) != (wanted := {"CURVE": 1, "MAP": 2}.get(kind, 0)):
        raise LineError(holder.line, f"a {kind} needs {wanted} SW-AXIS-CONT, not {len(axes)}")
    if len(lists := holder.all("SW-VALUE-CONT", "SW-VALUES-PHYS")) != 1:
        raise LineError(holder.line, "it needs one SW-VALUES-PHYS")
    line, (values, shape) = lists[0].line, _cells(lists[0])
    counts = tuple(len(axis.points) for axis in axes)
    if kind == "MAP" and len(shape) == 1 and all(counts):  # with no VG for the rows
        shape = counts
    elif kind == "VAL_BLK" and len(shape) == 1:
        sizes = holder.all("SW-VALUE-CONT", "SW-ARRAYSIZE", "V")
        shape = tuple(int(number_in(each.text, each.line)) for each in sizes) or shape
    elif kind != "MAP" and kind != "VAL_BLK":
        shape = () if kind in ("VALUE", "ASCII") else (len(values),)
    if not values or math.prod(shape) != len(values) or min(shape, default=1) < 1:
        raise LineError(line, f"it has {len(values)} values, not {math.prod(shape) or 'some'}")
    if axes and len(shape) != len(axes):
        raise LineError(line, "it needs one VG for each row")
    for name, count, size in zip("XY", counts, shape, strict=False):
        if count not in (0, size):
            raise LineError(line, f"it has {size} values along {name}, but {count} axis points")
    unit = holder.text_of("SW-VALUE-CONT", "UNIT-DISPLAY-NAME")
    return Entry(label, kind, unit, shape, values, axes)


def _axis(element: _Element) -> EntryAxis:
    shared = element.text_of("SW-INSTANCE-REF") or None
    category = element.text_of("CATEGORY") or ("COM_AXIS" if shared else "STD_AXIS")
    if not (kind := _AXIS_KINDS.get(category.upper())):
        raise LineError(
            element.line, f"its axis of the kind {quotation(category)} is not supported"
        )
    points = tuple(cell for each in element.all("SW-VALUES-PHYS") for cell in _cells(each)[0])
    return EntryAxis(kind, element.text_of("UNIT-DISPLAY-NAME"), points, shared)


def _cells(element: _Element) -> tuple[tuple[Cell, ...], tuple[int, ...]]:
    """The values, and their shape with the innermost group first."""
    own = tuple(
        each.text if each.tag == "VT" else number_in(each.text, each.line)
        for each in element.children
        if each.tag in ("V", "VT")
    )
    if not (groups := element.all("VG")):
        return own, (len(own),)
    rows = [_cells(group) for group in groups]
    for group, (_, shape) in zip(groups, rows, strict=True):
        if own or shape != rows[0][1]:
            raise LineError(group.line, "its rows differ in length")
    return tuple(cell for row, _ in rows for cell in row), (*rows[0][1], len(rows))
