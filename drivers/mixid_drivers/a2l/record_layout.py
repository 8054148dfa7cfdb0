"""Works out a characteristic's record from its RECORD_LAYOUT and its axes.

A wrong offset would overwrite an ECU's memory, so whatever is not certain is refused.
"""

import math
import re
from collections.abc import Callable
from dataclasses import dataclass, replace

from mixid_drivers.a2l.blocks import Block
from mixid_drivers.a2l.record import AXIS_NAMES, Part, Record
from mixid_drivers.a2l.storage import ALIGNMENT_KEYWORDS, Storage, array_shape

_AXES_OF_KIND = {
    "VALUE": 0,
    "VAL_BLK": 0,
    "CURVE": 1,
    "MAP": 2,
    "CUBOID": 3,
    "CUBE_4": 4,
    "CUBE_5": 5,
}
_STATIC = ("STATIC_RECORD_LAYOUT", "STATIC_ADDRESS_OFFSETS")
# The entries that take up memory, with their numbers of parameters: position, type, and so on.
_PARAMETERS = {
    "FNC_VALUES": 4,
    "AXIS_PTS": 4,
    "AXIS_RESCALE": 5,
    "NO_AXIS_PTS": 2,
    "NO_RESCALE": 2,
    "SRC_ADDR": 2,
    "RIP_ADDR": 2,
    "SHIFT_OP": 2,
    "OFFSET": 2,
    "DIST_OP": 2,
    "IDENTIFICATION": 2,
    "RESERVED": 2,
}
_RESERVED_TYPES = {"BYTE": "UBYTE", "WORD": "UWORD", "LONG": "ULONG"}
_KEYWORD = re.compile(r"(.*?)(?:_([XYZ45])|_W)?", re.DOTALL)


@dataclass(frozen=True)
class _Entry:
    keyword: str  # without its axis
    axis: int | None
    position: int
    type_name: str
    mode: str  # the direction of the values or of an axis's points


def read_record(
    owner: Block,
    kind: str,
    layout: Block,
    address: int,
    storage: Storage,
    shared_points: Callable[[Block], int],
) -> Record:
    """`shared_points` gives the most points of the AXIS_PTS that an AXIS_DESCR refers to."""
    if kind not in _AXES_OF_KIND:
        raise owner.error(f"characteristics of the type {kind} are not supported")
    axes = owner.all("AXIS_DESCR")
    if len(axes) != _AXES_OF_KIND[kind]:
        raise owner.error(f"a {kind} needs {_AXES_OF_KIND[kind]} AXIS_DESCR, not {len(axes)}")
    entries = _entries(layout, "FNC_VALUES")
    _check_axes(owner, axes, layout, entries)
    is_static = any(layout.has(keyword) for keyword in _STATIC)
    shape = tuple(
        _most_points(axis, layout, AXIS_NAMES[number], is_static, shared_points)
        for number, axis in enumerate(axes)
    )
    record = _record(owner, layout, entries, "FNC_VALUES", address, storage)
    return replace(record, shape=_shape(owner, kind, layout, shape))


def read_axis_record(
    owner: Block, most: int, layout: Block, address: int, storage: Storage
) -> Record:
    """The record of an AXIS_PTS with at most so many points."""
    entries = _entries(layout, "AXIS_PTS")
    if any(entry.keyword == "FNC_VALUES" or entry.axis not in (None, 0) for entry in entries):
        raise owner.error(f"{layout.name} is not the record layout of one axis")
    if (count := layout.integer_of("FIX_NO_AXIS_PTS_X", 1, most)) and layout.has("NO_AXIS_PTS_X"):
        raise layout.error(f"{layout.name} both stores and fixes a number of axis points")
    record = _record(owner, layout, entries, "AXIS_PTS", address, storage)
    return replace(record, shape=(count or most,))


def _record(
    owner: Block, layout: Block, entries: list[_Entry], main: str, address: int, storage: Storage
) -> Record:
    """With no shape yet. `main` is the keyword of its values."""
    is_static = any(map(layout.has, _STATIC))
    at = [entry.keyword for entry in entries].index(main)
    if any(entry.keyword == "NO_AXIS_PTS" for entry in entries[at:]) and not is_static:
        raise layout.error(f"{layout.name} stores a number of axis points behind the values")
    parts = tuple(_part(owner, layout, entry, storage) for entry in entries)
    fixed = (axis for axis, name in enumerate(AXIS_NAMES) if layout.has(f"FIX_NO_AXIS_PTS_{name}"))
    return Record(
        address,
        header=parts[:at],
        values=parts[at],
        trailer=parts[at + 1 :],
        is_static=is_static,
        is_by_column=entries[at].mode == "COLUMN_DIR",
        may_close_up=layout.has("STATIC_ADDRESS_OFFSETS"),
        fixed_counts=frozenset(fixed),
    )


def _entries(layout: Block, main: str) -> list[_Entry]:
    """In the order of the memory. There must be one of the keyword `main`."""
    entries, at = [], 1
    while at < len(layout.words):
        word = layout.words[at]
        keyword, axis = _split(word)
        if keyword in _PARAMETERS:
            _check_modes(layout, keyword, at)
            type_name = layout.word(at + 2)
            if keyword == "RESERVED":
                type_name = _RESERVED_TYPES.get(type_name, type_name)
            mode = layout.word(at + 3) if keyword in ("FNC_VALUES", "AXIS_PTS") else ""
            entries.append(_Entry(keyword, axis, layout.integer(at + 1), type_name, mode))
            at += 1 + _PARAMETERS[keyword]
        elif keyword == "FIX_NO_AXIS_PTS" or word in ALIGNMENT_KEYWORDS:
            at += 2
        elif word in _STATIC:
            at += 1
        else:
            raise layout.error(f"{layout.name} has the unknown entry {word}")
    if layout.children:
        raise layout.error(f"{layout.name} has the unknown entry {layout.children[0].kind}")
    entries.sort(key=lambda entry: entry.position)
    if [entry.keyword for entry in entries].count(main) != 1:
        raise layout.error(f"{layout.name} must have {main} once")
    first = min(entries[0].position, 1)
    if [entry.position for entry in entries] != list(range(first, first + len(entries))):
        raise layout.error(f"the positions in {layout.name} have a gap or a repeat")
    return entries


def _split(word: str) -> tuple[str, int | None]:
    found = _KEYWORD.fullmatch(word)
    return (found[1], AXIS_NAMES.index(found[2]) if found[2] else None) if found else (word, None)


def _check_modes(layout: Block, keyword: str, at: int) -> None:
    if keyword == "AXIS_RESCALE":
        raise layout.error(f"{layout.name} has {layout.word(at)}, which is not supported")
    if keyword == "FNC_VALUES" and (mode := layout.word(at + 3)) not in ("ROW_DIR", "COLUMN_DIR"):
        raise layout.error(f"{layout.name} interleaves its values ({mode}), which is not supported")
    if keyword == "AXIS_PTS" and (mode := layout.word(at + 3)) not in ("INDEX_INCR", "INDEX_DECR"):
        raise layout.error(f"{layout.name} has the unknown order {mode}")
    if keyword in ("FNC_VALUES", "AXIS_PTS") and (mode := layout.word(at + 4)) != "DIRECT":
        raise layout.error(f"{layout.name} uses a pointer ({mode}), which is not supported")


def _check_axes(owner: Block, axes: list[Block], layout: Block, entries: list[_Entry]) -> None:
    """The record must hold the points of just those axes that say so."""
    own = [number for number, axis in enumerate(axes) if axis.word(0) == "STD_AXIS"]
    points = [entry.axis for entry in entries if entry.keyword == "AXIS_PTS"]
    counts = [entry.axis for entry in entries if entry.keyword == "NO_AXIS_PTS"]
    has_points = len(points) == len(own) and set(points) == set(own)
    has_counts = len(counts) == len(set(counts)) and set(counts) <= set(range(len(axes)))
    if not (has_points and has_counts):
        raise owner.error(f"its axes are not those of its record layout {layout.name}")
    for number, name in enumerate(AXIS_NAMES):
        if number in counts and layout.has(f"FIX_NO_AXIS_PTS_{name}"):
            raise layout.error(f"{layout.name} both stores and fixes a number of axis points")


def _most_points(
    axis: Block, layout: Block, name: str, is_static: bool, shared_points: Callable[[Block], int]
) -> int:
    most = axis.integer(3, 1, 0xFFFF)
    stated = {layout.integer_of(f"FIX_NO_AXIS_PTS_{name}", 1)}
    match kind := axis.word(0):
        case "STD_AXIS":
            pass
        case "COM_AXIS":
            if (shared := shared_points(axis)) != most:
                raise axis.error(f"its {name} axis has {most} points, but {shared} in AXIS_PTS")
        case "FIX_AXIS":
            for keyword in ("FIX_AXIS_PAR", "FIX_AXIS_PAR_DIST"):
                stated |= {option.integer(2, 1) for option in axis.options(keyword)}
            stated |= {len(points.words) for points in axis.all("FIX_AXIS_PAR_LIST")}
        case _:
            raise axis.error(f"axes of the type {kind} are not supported")
    counts = {count for count in stated if count is not None} or {most}
    count = min(counts)
    if len(counts) > 1 or not 1 <= count <= most or (is_static and count != most):
        numbers = " and ".join(map(str, sorted({most, *counts})))
        raise axis.error(f"its {name} axis is said to have {numbers} points")
    return count


def _shape(owner: Block, kind: str, layout: Block, points: tuple[int, ...]) -> tuple[int, ...]:
    stated = array_shape(owner)
    if kind == "VAL_BLK":
        fixed = [layout.integer_of(f"FIX_NO_AXIS_PTS_{name}", 1) for name in AXIS_NAMES]
        if not stated:
            raise owner.error("a VAL_BLK needs MATRIX_DIM or NUMBER")
        if any(fixed) and math.prod(filter(None, fixed)) != math.prod(stated):
            raise owner.error(f"its size is not that of its record layout {layout.name}")
        return stated
    if stated and math.prod(stated) != math.prod(points):
        raise owner.error(f"MATRIX_DIM or NUMBER does not give the size of this {kind}")
    return points


def _part(owner: Block, layout: Block, entry: _Entry, storage: Storage) -> Part:
    dtype = storage.dtype(owner, entry.type_name)
    if entry.keyword == "NO_AXIS_PTS" and dtype.kind == "f":
        raise layout.error(f"{layout.name} stores a number of axis points as a float")
    return Part(
        dtype,
        storage.alignment(layout, entry.type_name),
        count_of=entry.axis if entry.keyword == "NO_AXIS_PTS" else None,
        points_of=entry.axis if entry.keyword == "AXIS_PTS" else None,
        is_reversed=entry.mode == "INDEX_DECR",
    )
