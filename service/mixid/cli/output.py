"""Writes a finished file: whole or not at all, and never over the data that it was made from."""

import contextlib
import os
import re
import secrets
import shutil
import sys
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import BinaryIO

from mixid_drivers.errors import InputError
from mixid_drivers.text import decode_text

STANDARD_OUTPUT = "-"

# How recordings and result files begin. The shell expands `--report *.log` so that the first log
# becomes the output without being an input, so only its content can protect it.
_MEASUREMENT = re.compile(
    r'\s*(\(\d+\.\d+\)|\{\s*"|\x1f|LOGG|MDF  |UnFinMF|MLVLG|date |;\$FILEVERSION)'
)


class Output:
    """An output file. It is checked on construction, so a mistake shows before the work is done."""

    def __init__(self, name: str, inputs: Iterable[str | Path | None]) -> None:
        """Raises InputError if it cannot be written, or if writing it would destroy data."""
        self.name = name
        if name == STANDARD_OUTPUT:
            return
        self._path = Path(os.path.realpath(name))  # replace a link's target, not the link
        try:
            self._check([str(each) for each in inputs if each])
        except OSError as error:
            raise self._failure(error) from None

    def write(self, text: str) -> None:
        """Write the text in UTF-8, with its line ends unchanged. Raises InputError."""
        self.fill(lambda file: file.write(text.encode(errors="replace")))

    def fill(self, write: Callable[[BinaryIO], object]) -> None:
        """The same for what is too large to hold in memory."""
        if self.name == STANDARD_OUTPUT:
            write(sys.stdout.buffer)
            return
        try:
            if _is_stream(Path(self.name)):
                with Path(self.name).open("wb") as file:
                    write(file)
            else:
                self._replace(write)
        except OSError as error:
            raise self._failure(error) from None

    def _check(self, inputs: list[str]) -> None:
        if _is_stream(Path(self.name)):
            return
        if self._path.is_dir() or self.name.endswith(("/", os.sep)):
            raise InputError(f"{self.name}: is a folder; name a file in it")
        if not self._path.parent.is_dir():
            raise InputError(f"{self.name}: the folder {self._path.parent} does not exist; make it")
        if not os.access(self._path.parent, os.W_OK):
            raise InputError(f"{self.name}: the folder is read-only; choose another")
        if not self._path.exists():
            return
        if any(map(self._is_same_file, inputs)):
            raise InputError(f"{self.name}: is also an input, and would be lost; name another file")
        if self._path.suffix.lower() == ".a2l":  # also one that another includes
            raise InputError(f"{self.name}: is an A2L, which would be lost; name another file")
        with self._path.open("rb") as file:
            if _MEASUREMENT.match(decode_text(file.read(256))):
                raise InputError(
                    f"{self.name}: holds a recording or results, which would be lost;"
                    " name another file"
                )
        if not os.access(self._path, os.W_OK):
            raise InputError(f"{self.name}: is read-only; name another file")

    def _is_same_file(self, name: str) -> bool:
        with contextlib.suppress(OSError):
            other = os.stat(0 if name == "-" else name)  # noqa: PTH116
            return os.path.samestat(other, self._path.stat())
        return False

    def _replace(self, write: Callable[[BinaryIO], object]) -> None:
        draft = self._path.with_name(f".mixid-{secrets.token_hex(4)}")
        try:
            with draft.open("xb") as file:
                write(file)
                file.flush()
                os.fsync(file.fileno())
            with contextlib.suppress(OSError):
                shutil.copymode(self._path, draft)
            draft.replace(self._path)
        finally:
            draft.unlink(missing_ok=True)

    def _failure(self, error: OSError) -> InputError:
        may_be_open = sys.platform == "win32" and isinstance(error, PermissionError)
        cure = "; if another program has it open, close it there" if may_be_open else ""
        return InputError(f"{self.name}: cannot write the file: {error.strerror}{cure}")


def _is_stream(path: Path) -> bool:
    """Whether a path is a device or a pipe, which must be written to and not replaced."""
    return path.exists() and not (path.is_file() or path.is_dir())
