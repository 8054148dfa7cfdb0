"""Reads and writes DCM (KONSERVIERUNG_FORMAT 2.0)."""

import functools
import itertools
import math
import re
from collections.abc import Iterable, Iterator, Sequence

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
    number_text,
    one_line,
    quotation,
)
from mixid_drivers.errors import InputError
from mixid_drivers.text import printable

_BLOCKS: dict[str, tuple[Kind, tuple[AxisKind, ...]]] = {
    "FESTWERT": ("VALUE", ()),
    "FESTWERTEBLOCK": ("VAL_BLK", ()),
    "KENNLINIE": ("CURVE", ("STD_AXIS",)),
    "FESTKENNLINIE": ("CURVE", ("FIX_AXIS",)),
    "GRUPPENKENNLINIE": ("CURVE", ("COM_AXIS",)),
    "KENNFELD": ("MAP", ("STD_AXIS",) * 2),
    "FESTKENNFELD": ("MAP", ("FIX_AXIS",) * 2),
    "GRUPPENKENNFELD": ("MAP", ("COM_AXIS",) * 2),
    "STUETZSTELLENVERTEILUNG": ("COM_AXIS", ()),
    "TEXTSTRING": ("ASCII", ()),
}
_KEYWORDS = {form: keyword for keyword, form in _BLOCKS.items()}
_SIZE_COUNTS = {"VALUE": (0,), "ASCII": (0,), "VAL_BLK": (1, 2), "MAP": (2,)}
_LISTS = {"ST/X": "X", "ST_TX/X": "X", "ST/Y": "Y", "ST_TX/Y": "Y", "WERT": "W", "TEXT": "W"}
_UNUSED = ("LANGNAME", "DISPLAYNAME", "FUNKTION", "VAR")
_VALUES_PER_LINE = 6
"""Older tools cut lines at 132 characters."""

_EDGE = re.compile(
    rf"^[^\S\n]*+({'|'.join(_BLOCKS)}|FUNKTIONEN|VARIANTENKODIERUNG|END)(?![^\s*!])"
    r"[^\S\n]*+([^\s*!]*)",
    re.MULTILINE | re.IGNORECASE | re.ASCII,
)
_WORD = re.compile(r'"(?:[^"\\]|\\.)*+"|[*!].*|\S+')
_COMMENT = re.compile(r"[*!]|\.(?![0-9])")
_SHARED = re.compile(r"\*\s*SST([XY])\s+(\S+)")


def index_dcm(text: str) -> Index:
    """Finds the blocks of a text whose lines end with LF."""
    mentions, damage, line, at, is_open = [], None, 1, 0, False
    for edge, following in itertools.pairwise(itertools.chain(_EDGE.finditer(text), [None])):
        assert edge
        line, at = line + text.count("\n", at, edge.start()), edge.start()
        keyword, label = edge[1].upper(), edge[2].strip('"')
        if keyword in _BLOCKS and not label:
            damage = damage or LineError(line, f"this {keyword} has no label")
        elif keyword in _BLOCKS:
            end = following.start() if following and following[1].upper() == "END" else None
            read = functools.partial(_read, keyword, label, line, text, edge.end(), end)
            mentions.append(Mention(label, line, read))
        elif keyword == "END" and not is_open:
            damage = damage or LineError(line, "this END closes no block of a known type")
        is_open = keyword != "END"
    return Index(mentions, damage)


def _read(
    keyword: str, label: str, first_line: int, text: str, start: int, end: int | None
) -> Entry:
    """The block from behind its label to before its END."""
    if end is None:
        raise LineError(first_line, "its block has no END")
    head, *lines = text[start:end].split("\n")
    sizes = _words(head.replace("@", " "))
    kind, axis_kinds = _BLOCKS[keyword]
    are_sizes = all(re.fullmatch("0*[1-9][0-9]{0,8}", size) for size in sizes)
    if not are_sizes or len(sizes) not in _SIZE_COUNTS.get(kind, (1,)):
        raise LineError(first_line, f"{quotation(' '.join(sizes))} is not the size of a {keyword}")
    shape, body = tuple(map(int, sizes)), _Body(first_line)
    for line, content in enumerate(lines, first_line + 1):
        body.add(content.strip(), line)
    main = "X" if kind == "COM_AXIS" else "W"
    counts = dict(zip("XY", shape[: len(axis_kinds)], strict=False)) | {main: math.prod(shape)}
    body.require(counts)
    axes = tuple(
        EntryAxis(each, body.units.get(name, ""), tuple(body.lists[name]), body.shared.get(name))
        for name, each in zip("XY", axis_kinds, strict=False)
    )
    unit, values = body.units.get(main, ""), tuple(body.lists[main])
    return Entry(label, kind, unit, shape, values, axes)


class _Body:
    """The lines of a block. Its lists and units are named X, Y and W, as in EINHEIT_W."""

    def __init__(self, first_line: int) -> None:
        self.lists: dict[str, list[Cell]] = {"X": [], "Y": [], "W": []}
        self.units: dict[str, str] = {}
        self.shared: dict[str, str] = {}
        self._first_line = first_line
        self._rows: list[tuple[int, int]] = []  # each ST/Y's line, and the values before it
        self._open: str | None = None

    def add(self, content: str, line: int) -> None:
        if shared := _SHARED.match(content):
            self.shared[shared[1]] = shared[2]
        if not content or _COMMENT.match(content):
            return
        words = _words(content)
        keyword = words[0].upper()
        if keyword in ("EINHEIT_X", "EINHEIT_Y", "EINHEIT_W"):
            self.units[keyword[-1]] = " ".join(map(_unquoted, words[1:])).strip()
        elif keyword in _LISTS:
            self._open = _LISTS[keyword]
            if self._open == "Y":
                self._rows.append((line, len(self.lists["W"])))
            self._extend(self._open, words[1:], line)
        elif self._open and keyword[0] in "+-.0123456789":  # wrapped with no keyword
            self._extend(self._open, words, line)
        elif keyword not in _UNUSED:
            raise LineError(line, f"{quotation(words[0])} is no keyword of a DCM")

    def require(self, counts: dict[str, int]) -> None:
        """Each list must have so many items, and each row of a map must be whole."""
        if "Y" in counts and len(self._rows) == counts["Y"]:
            ends = [before for _, before in self._rows[1:]] + [len(self.lists["W"])]
            for (line, before), end in zip(self._rows, ends, strict=True):
                if end - before != counts["X"]:
                    raise LineError(line, f"this row has {end - before} values, not {counts['X']}")
        for name, items in self.lists.items():
            if len(items) != (count := counts.get(name, 0)):
                noun = "values" if name == "W" else f"points in ST/{name}"
                raise LineError(self._first_line, f"it has {len(items)} {noun}, not {count}")

    def _extend(self, name: str, words: list[str], line: int) -> None:
        self.lists[name] += [_unquoted(w) if w[0] == '"' else number_in(w, line) for w in words]


def _words(content: str) -> list[str]:
    """Up to any comment."""
    return [word for word in _WORD.findall(content) if word[0] not in "*!"]


def _unquoted(word: str) -> str:
    return re.sub(r'\\(["\\])', r"\1", word.removeprefix('"').removesuffix('"'))


def dcm_text(entries: Iterable[Entry], remarks: Sequence[str] = ()) -> str:
    """To be stored as UTF-8. Raises InputError for an entry that DCM has no form for."""
    lines = ['* encoding="UTF-8"', *(f"* {one_line(remark)}" for remark in remarks)]
    lines += ["", "KONSERVIERUNG_FORMAT 2.0", ""]
    for entry in entries:
        lines += [*_block(entry), "END", ""]
    return "\r\n".join(lines)


def _block(entry: Entry) -> Iterator[str]:
    label, axes = entry.label, dict(zip("XY", entry.axes, strict=False))
    kinds = tuple(axis.kind for axis in entry.axes)
    if not (keyword := _KEYWORDS.get((entry.kind, kinds))):
        mix = " and a ".join(kinds)
        raise InputError(printable(f"{label} has a {mix}, which DCM has no form for; use CDFX"))
    sizes = (" @ " if entry.kind == "VAL_BLK" else " ").join(map(str, entry.shape))
    yield f"{keyword} {label} {sizes}".rstrip()
    yield f"   LANGNAME {_quoted(entry.description)}"
    yield from (f"   EINHEIT_{name} {_quoted(axis.unit)}" for name, axis in axes.items())
    if entry.kind == "COM_AXIS":
        yield f"   EINHEIT_X {_quoted(entry.unit)}"
        yield from _lines("ST/X", "ST_TX/X", entry.values, label)
        return
    if entry.kind != "ASCII":
        yield f"   EINHEIT_W {_quoted(entry.unit)}"
    yield from (f"*SST{name}\t{axis.shared}" for name, axis in axes.items() if axis.shared)
    if "X" in axes:
        yield from _lines("ST/X", "ST_TX/X", axes["X"].points, label)
    for number, row in enumerate(entry.rows):
        if "Y" in axes:
            yield from _lines("ST/Y", "ST_TX/Y", axes["Y"].points[number : number + 1], label)
        yield from _lines("WERT", "TEXT", row, label)


def _lines(of_numbers: str, of_texts: str, cells: Sequence[Cell], label: str) -> Iterator[str]:
    for is_text, alike in itertools.groupby(cells, lambda cell: isinstance(cell, str)):
        words = [_quoted(it) if isinstance(it, str) else number_text(it, label) for it in alike]
        for start in range(0, len(words), _VALUES_PER_LINE):
            keyword = of_texts if is_text else of_numbers
            yield "   ".join(["", keyword, *words[start : start + _VALUES_PER_LINE]])


def _quoted(text: str) -> str:
    return '"' + re.sub(r'(["\\])', r"\\\1", one_line(text)) + '"'
