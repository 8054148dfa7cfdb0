"""A folder of recordings under a size cap. Every call may block on the disk."""

import contextlib
import os
import shutil
from pathlib import Path

from mixid_drivers.store import StoreError

MIN_FREE_BYTES = 16 << 20
"""Recording stops below this much free space, so that results can still be stored."""
SUFFIXES = (".log", ".csv")
"""Of candump logs, and of tables of signals."""


def recording_of(folder: Path, name: str) -> Path | None:
    """The recording of that name, if the folder still has it."""
    paths = (folder / f"{name}{suffix}" for suffix in SUFFIXES)
    return next(filter(os.path.isfile, paths), None)


class Recordings:
    """Writes one log at a time, and deletes the oldest to make room."""

    def __init__(self, folder: Path, max_bytes: int) -> None:
        self._folder = folder
        self._max_bytes = max_bytes
        self._path: Path | None = None
        self._older: list[tuple[Path, int]] = []
        self._used_bytes = 0

    def begin(self, name: str, suffix: str = ".log", header: bytes = b"") -> None:
        """Start a recording. Raises StoreError."""
        self._path = None
        if self._max_bytes == 0:
            return
        try:
            self._folder.mkdir(exist_ok=True)
            paths = (path for path in self._folder.iterdir() if path.suffix in SUFFIXES)
            logs = sorted((path.stat().st_mtime_ns, path) for path in paths)
            self._older = [(log, log.stat().st_size) for _, log in logs]
        except OSError as error:
            raise StoreError(f"{self._folder}: frames are not saved: {error.strerror}") from None
        self._used_bytes = sum(size for _, size in self._older)
        self._path = self._folder / f"{name}{suffix}"
        if header:
            self.write(header)

    def write(self, lines: bytes) -> None:
        """Append whole lines. Raises StoreError once, and then saves no more of this log."""
        if self._path is None:
            return
        try:
            problem = self._make_room(len(lines))
            if problem is None:
                with self._path.open("ab") as file:
                    file.write(lines)
                return
        except OSError as error:
            problem = f"{error.strerror}; check the disk"
        path, self._path = self._path, None
        raise StoreError(f"{path}: the recording stops short: {problem}")

    def discard(self, name: str) -> None:
        """Delete a log that turned out to hold nothing of interest."""
        if path := recording_of(self._folder, name):
            with contextlib.suppress(OSError):
                path.unlink()

    def _make_room(self, size: int) -> str | None:
        if shutil.disk_usage(self._folder).free - size < MIN_FREE_BYTES:
            return "the disk is full; free some space"
        self._used_bytes += size
        while self._used_bytes > self._max_bytes:
            if not self._older:
                return "it alone fills the cap; raise storage.max_recordings_mb"
            oldest, oldest_size = self._older.pop(0)
            with contextlib.suppress(FileNotFoundError):
                oldest.unlink()
            self._used_bytes -= oldest_size
        return None
