"""The bytes of a recording: from a file or standard input, unpacked, in blocks of whole lines."""

import contextlib
import functools
import itertools
import os
import stat
import sys
import tempfile
import zlib
from collections.abc import Iterator
from io import BufferedReader
from pathlib import Path
from typing import NamedTuple, cast

from mixid_drivers.damage import Damage
from mixid_drivers.errors import InputError
from mixid_drivers.text import as_utf8, decode_text

STANDARD_INPUT = "-"
MAX_LINE_BYTES = 1 << 20
BLOCK_BYTES = 1 << 19
GZIP_MAGIC = b"\x1f\x8b"

_GZIP_WINDOW = 16 + zlib.MAX_WBITS
_PACKED_BLOCK_BYTES = 1 << 16


class Lines(NamedTuple):
    """Whole lines, in UTF-8. Each ends with a plain newline."""

    text: bytes
    first_line: int
    line_count: int
    unended: bool = False
    """The file's last line had no newline, so it may have been cut."""

    def numbered(self) -> Iterator[tuple[int, str]]:
        """Each line with its number."""
        text = self.text.decode().replace("\ufeff", "")
        return enumerate(text.split("\n")[:-1], self.first_line)


class Source:
    """A recording, to be read once."""

    def __init__(self, path: str | Path, damage: Damage, code_page: str | None = None) -> None:
        """Raises InputError if there is no such file. Nothing is opened before `open`."""
        self._path = None if str(path) == STANDARD_INPUT else Path(path)
        self.name = "standard input" if self._path is None else str(path)
        self._damage = damage
        self._code_page = code_page
        self._size = self._read = 0
        self._blocks: Iterator[bytes] = iter(())
        self._plain_file = False
        self.head = b""
        """The first block of the unpacked content."""
        if self._path is not None:
            with self._os_errors():
                status = self._path.stat()
            if stat.S_ISDIR(status.st_mode):
                raise InputError(f"{self.name}: is a folder; name the recordings in it")
            self._size = status.st_size if stat.S_ISREG(status.st_mode) else 0

    @property
    def fraction_read(self) -> float | None:
        """The progress from 0 to 1, or None for a pipe, whose size is unknown."""
        return min(1.0, self._read / self._size) if self._size else None

    @functools.cached_property
    def head_text(self) -> str:
        """`head` as text."""
        return decode_text(self.head, self._code_page)

    @contextlib.contextmanager
    def open(self) -> Iterator[None]:
        """Read `head`, and keep the file open for one of `lines` and `as_file`."""
        with contextlib.ExitStack() as stack:
            with self._os_errors():
                file = stack.enter_context(self._path.open("rb")) if self._path else _stdin()
                start = file.read(len(GZIP_MAGIC))
            self._read = len(start)
            packed = start == GZIP_MAGIC
            self._plain_file = bool(self._size) and not packed
            size = _PACKED_BLOCK_BYTES if packed else BLOCK_BYTES
            blocks: Iterator[bytes] = itertools.chain([start], self._read_blocks(file, size))
            if packed:
                blocks = self._unpack(blocks)
            self.head = b""
            for block in blocks:
                self.head += block
                if len(self.head) >= BLOCK_BYTES // 2:
                    break
            self._blocks = itertools.chain([self.head], blocks)
            yield

    def lines(self) -> Iterator[Lines]:
        """The content as text, whatever its encoding and line ends."""
        rest, line = b"", 1
        for block in as_utf8(self._blocks, self._code_page):
            text = rest + block
            waiting = b"\r" if text.endswith(b"\r") else b""  # its \n may be in the next block
            if b"\r" in text:
                text = text.removesuffix(waiting).replace(b"\r\r\n", b"\n")
                text = text.replace(b"\r\n", b"\n").replace(b"\r", b"\n")
            end = text.rfind(b"\n") + 1
            rest = text[end:] + waiting
            if rest.endswith(b"\0"):  # a power loss can leave megabytes of NULs; keep one
                rest = rest.rstrip(b"\0") + b"\0"
            if (text.find(b"\n") if end else len(rest)) > MAX_LINE_BYTES:
                raise InputError(
                    f"{self.name}: line {line} is longer than {MAX_LINE_BYTES >> 20} MiB,"
                    " so this is no log or table; check the file"
                )
            if end:
                count = text.count(b"\n")
                yield Lines(text[:end], line, count)
                line += count
        if last := rest.rstrip(b"\r\x1a"):
            yield Lines(last + b"\n", line, 1, unended=last == rest)

    @contextlib.contextmanager
    def as_file(self, private: bool = False) -> Iterator[Path]:
        """The content as a real file, for formats that are not read from front to back.

        A private one is always a temporary copy, which the reader may change.
        """
        if self._path and self._plain_file and not private:
            yield self._path
            return
        with contextlib.ExitStack() as stack:
            with self._os_errors():
                # Windows cannot delete a file while, say, a virus scanner reads it.
                folder = tempfile.TemporaryDirectory(ignore_cleanup_errors=True)
                copy = Path(stack.enter_context(folder)) / "recording"
                with copy.open("wb") as file:
                    file.writelines(self._blocks)
            yield copy

    def set_fraction_read(self, fraction: float) -> None:
        """Report progress. Readers that use `as_file` call this, as they read the file directly."""
        self._read = round(fraction * self._size)

    def _read_blocks(self, file: BufferedReader, size: int) -> Iterator[bytes]:
        with self._os_errors():
            while block := file.read1(size):
                self._read += len(block)
                yield block

    def _unpack(self, blocks: Iterator[bytes]) -> Iterator[bytes]:
        """Decompress gzip. Unlike the gzip module, this yields every byte before a cut."""
        member = zlib.decompressobj(_GZIP_WINDOW)
        for packed in blocks:
            while packed:
                if member.eof:
                    if not (packed := packed.lstrip(b"\0")):
                        break
                    if not GZIP_MAGIC.startswith(packed[:2]):
                        self._damage.remark("bytes after the end of the gzip archive are ignored")
                        return
                    member = zlib.decompressobj(_GZIP_WINDOW)
                try:
                    yield member.decompress(packed, BLOCK_BYTES)
                except zlib.error as error:
                    # Corrupt data can decompress to plausible lines long before zlib notices.
                    raise InputError(
                        f"{self.name}: the gzip archive is corrupt ({error}), so none of its"
                        " content can be trusted; copy the file again"
                    ) from None
                packed = member.unused_data if member.eof else member.unconsumed_tail
        if not member.eof:
            yield member.flush()
            self._damage.remark("the gzip archive is cut short; what comes before the cut is used")

    @contextlib.contextmanager
    def _os_errors(self) -> Iterator[None]:
        try:
            yield
        except OSError as error:
            cause = os.strerror(error.errno) if error.errno else error
            raise InputError(f"{self.name}: cannot read the recording: {cause}") from None


def _stdin() -> BufferedReader:
    if sys.stdin is None:
        raise InputError("standard input is closed; name a recording")
    return cast(BufferedReader, sys.stdin.buffer)
