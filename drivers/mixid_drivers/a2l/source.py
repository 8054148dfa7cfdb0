"""The text of an A2L with its included files in place, and where each part of it came from."""

import bisect
import contextlib
import functools
import re
import stat
from collections.abc import Iterator
from dataclasses import dataclass, field
from pathlib import Path

from mixid_drivers.a2l.syntax import GAP, WORD, up_to
from mixid_drivers.errors import InputError
from mixid_drivers.text import decode_text, printable

_MOST_FILES = 10_000
_MOST_NESTED_FILES = 50
_MB = 1_000_000
_MOST_BYTES = 500 * _MB  # of all files together
_MOST_REPEATED_BYTES = 10 * _MB  # of files that were included before: a few could fill any memory

_NEXT_INCLUDE = re.compile(
    rf'{up_to("include")}(?P<directive>/include){GAP}(?:"(?P<quoted>[^"\r\n]*)"|(?P<bare>{WORD}))?'
)
_GRAMMARS = (".aml", ".a2ml")  # A2ML, the grammar of IF_DATA, is not needed
_ARCHIVES = (b"PK\x03\x04", b"\x1f\x8b", b"7z\xbc\xaf")


@dataclass(frozen=True)
class _Piece:
    """A stretch of one file: from `start` in the whole text, and from `line` in that file."""

    start: int
    path: Path
    line: int


@dataclass(frozen=True)
class Source:
    text: str = field(repr=False)
    pieces: tuple[_Piece, ...]

    def place(self, position: int) -> str:
        """The file and line of a position in the text."""
        piece = self.pieces[bisect.bisect(self.pieces, position, key=lambda p: p.start) - 1]
        return f"{piece.path}, line {piece.line + _line_ends(self.text, piece.start, position)}"

    def error(self, position: int, cause: str) -> InputError:
        return InputError(printable(f"{self.place(position)}: {cause}"))


def load_source(path: Path, code_page: str | None = None) -> Source:
    splicer = _Splicer(code_page)
    splicer.add_file(path, (), "")
    return Source("".join(splicer.texts), tuple(splicer.pieces))


class _Splicer:
    def __init__(self, code_page: str | None) -> None:
        self._code_page = code_page
        self.texts: list[str] = []
        self.pieces: list[_Piece] = []
        self._length = 0
        self._files = self._bytes = self._repeated_bytes = 0
        self._texts_of: dict[Path, str] = {}
        self._find = functools.cache(_find)
        self._resolve = functools.cache(Path.resolve)

    def add_file(self, path: Path, parents: tuple[Path, ...], origin: str) -> None:
        """`origin` starts each message, and names the /include that led here."""
        text = self._admit(path, parents, origin)
        position, line, last = 0, 1, text.rfind("/include")
        while position <= last and (found := _NEXT_INCLUDE.match(text, position)):
            start = found.start("directive")
            self._add(text[position:start] + "\n", path, line)
            here = f"{path}, line {line + _line_ends(text, position, start)}: "
            if not (name := found["quoted"] or found["bare"]):
                raise InputError(printable(f"{here}/include names no file"))
            if not name.lower().endswith(_GRAMMARS):
                folders = tuple(file.parent for file in (path, *parents[:1]))
                self.add_file(self._find(name, folders), (*parents, path), here)
            line += _line_ends(text, position, found.end())
            position = found.end()
        self._add(text[position:], path, line)
        if parents:
            self._add("\n", path, line + _line_ends(text, position, len(text)))

    def _admit(self, path: Path, parents: tuple[Path, ...], origin: str) -> str:
        """A file's text, if it keeps the whole within the limits."""
        size = _size(path, origin)
        own = self._resolve(path)
        self._files += 1
        self._bytes += size
        self._repeated_bytes += size * (own in self._texts_of)
        if own in map(self._resolve, parents):
            excess = f"{path} includes itself"
        elif self._files > _MOST_FILES:
            excess = f"more than {_MOST_FILES} files are included"
        elif len(parents) > _MOST_NESTED_FILES:
            excess = f"the included files are nested more than {_MOST_NESTED_FILES} deep"
        elif self._repeated_bytes > _MOST_REPEATED_BYTES:
            excess = (
                f"{path} is included again, and the repeated files make more than"
                f" {_MOST_REPEATED_BYTES // _MB} MB; include each file once"
            )
        elif self._bytes > _MOST_BYTES:
            excess = f"with {path} the A2L has more than {_MOST_BYTES // _MB} MB"
        else:
            if own not in self._texts_of:
                self._texts_of[own] = _read(path, origin, self._code_page)
            return self._texts_of[own]
        raise InputError(printable(origin + excess))

    def _add(self, text: str, path: Path, line: int) -> None:
        self.pieces.append(_Piece(self._length, path, line))
        self.texts.append(text)
        self._length += len(text)


def _line_ends(text: str, start: int, end: int) -> int:
    return text.count("\n", start, end) or text.count("\r", start, end)


def _find(name: str, folders: tuple[Path, ...]) -> Path:
    """An included file, whose name may come from Windows: with backslashes, and in any case."""
    relative = Path(name.replace("\\", "/"))
    for folder in folders:
        path = folder
        try:
            for part in relative.parts:
                if not (path / part).exists():
                    alike = [p.name for p in path.iterdir() if p.name.lower() == part.lower()]
                    part = alike[0] if len(alike) == 1 else part
                path /= part
            if path.exists():
                return path
        except OSError:
            continue
    return folders[0] / relative


@contextlib.contextmanager
def _reading(path: Path, origin: str) -> Iterator[None]:
    try:
        yield
    except (OSError, ValueError) as error:
        cause = error.strerror if isinstance(error, OSError) else error
        raise InputError(printable(f"{origin}cannot read {path}: {cause}")) from None


def _size(path: Path, origin: str) -> int:
    with _reading(path, origin):
        status = path.stat()
        if not stat.S_ISREG(status.st_mode):  # a device or a pipe may never end
            raise ValueError("it is not a file")
    return status.st_size


def _read(path: Path, origin: str, code_page: str | None) -> str:
    with _reading(path, origin):
        raw = path.read_bytes()
    if raw.startswith(_ARCHIVES):
        raise InputError(printable(f"{origin}{path} is an archive; unpack the A2L first"))
    return decode_text(raw, code_page)
