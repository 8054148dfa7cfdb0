"""The file from which the ECU's original values can be restored, whatever became of the daemon.

It is written once, before a run's first write, and exists until all is restored and read back.
It lies in the bench's folder, which the settings name. So a link to that folder is kept in a
register, whose place no setting changes. A release on CAN looks here too and must be quick, so
the format is imported late.
"""

import contextlib
import hashlib
import os
import time
from collections.abc import Iterator
from pathlib import Path
from typing import TYPE_CHECKING

from mixid_drivers.errors import SentenceError
from mixid_drivers.user_folders import SERVICE_ROOT, state_root

if TYPE_CHECKING:
    from mixid.ecu.xcp.endpoint import Endpoint
    from mixid.ecu.xcp.originals import Originals

_REGISTER = ".journals"
_KEPT = "applied-"
_CLAIM_POLL_S = 0.02


class JournalError(SentenceError):
    """The journal cannot be written or read."""


class Journal:
    """One bench's journal. Its methods may block on the disk, and raise JournalError."""

    def __init__(self, folder: Path) -> None:
        self.folder = Path(os.path.realpath(folder))
        self.path = self.folder / "originals.jsonl"
        self._claims: list[int] = []

    @property
    def exists(self) -> bool:
        """Whether the ECU may hold a run's values. It may, if the folder cannot be read."""
        try:
            self.path.lstat()
        except OSError as error:
            return not isinstance(error, FileNotFoundError | NotADirectoryError)
        return True

    def claim(self, patience_s: float = 0.0) -> bool:
        """Take the journal for this process, until `leave`. False if another one keeps it.

        The lock is on the folder itself, which also works on a full or read-only disk.
        """
        try:
            import fcntl
        except ImportError:  # no daemon runs on such a system
            return True
        deadline_s = time.monotonic() + patience_s
        while not self._claims:
            with self._naming_errors():
                self.folder.mkdir(parents=True, exist_ok=True)
                folder = os.open(self.folder, os.O_RDONLY)
                try:
                    fcntl.flock(folder, fcntl.LOCK_EX | fcntl.LOCK_NB)
                    self._claims.append(folder)
                except BlockingIOError:
                    os.close(folder)
                    if time.monotonic() >= deadline_s:
                        return False
                    time.sleep(_CLAIM_POLL_S)
        return True

    def leave(self) -> None:
        """Never blocks, and any thread may call it."""
        with contextlib.suppress(IndexError):
            os.close(self._claims.pop())

    def load(self) -> "Originals | None":
        """What a run has left open, if anything."""
        return self._read(self.path)

    def _read(self, path: Path) -> "Originals | None":
        from mixid.ecu.xcp import journal_format

        with self._naming_errors():
            try:
                content = path.read_bytes()
            except (FileNotFoundError, NotADirectoryError):
                return None
        if originals := journal_format.decode(content):
            return originals
        raise JournalError(f"{path} is damaged, or of a later version")

    def _write(self, path: Path, originals: "Originals") -> None:
        from mixid.ecu.xcp import journal_format

        draft = path.with_suffix(".new")
        draft.write_bytes(journal_format.encode(originals))
        _sync(draft)
        draft.replace(path)

    def store(self, originals: "Originals", config: str | None) -> None:
        """Returns once the originals would outlast a power cut, and be found by `config`."""
        entry = state_root() / _REGISTER / f"{_key(config)}-{_key(self.folder)}"
        with self._naming_errors():
            entry.parent.mkdir(parents=True, exist_ok=True)
            for link in entry.parent.iterdir():
                if not os.path.exists(link):  # noqa: PTH110 - its folder is gone, as a demo's
                    link.unlink(missing_ok=True)
            with contextlib.suppress(FileExistsError):
                entry.symlink_to(self.folder)
            self._write(self.path, originals)
            for folder in (self.folder, entry.parent):
                _sync(folder)
                _sync(folder.parent)  # the folder may be new

    def clear(self) -> None:
        """Note that the ECU holds nothing of a run's any more."""
        with self._naming_errors():
            self.path.unlink(missing_ok=True)
            _sync(self.folder)

    def keep(self, originals: "Originals") -> None:
        """Save what undoes the tables that are to stay. Do that before `clear`."""
        number = max(map(_number, self._kept_paths()), default=0) + 1
        with self._naming_errors():
            self._write(self.folder / f"{_KEPT}{number}.jsonl", originals._replace(places=[]))
            _sync(self.folder)

    def last_kept(self) -> "Originals | None":
        """What undoes the latest tables that have stayed."""
        return next(map(self._read, self._kept_paths()), None)

    def drop_last_kept(self) -> None:
        with self._naming_errors():
            self._kept_paths()[0].unlink()
            _sync(self.folder)

    def _kept_paths(self) -> list[Path]:
        """The latest first."""
        with self._naming_errors():
            paths = [it for it in self.folder.glob(f"{_KEPT}*.jsonl") if _number(it)]
        return sorted(paths, key=_number, reverse=True)

    def set_aside(self) -> Path:
        """Close the journal without restoring, and keep its content under the returned name."""
        stamp = time.strftime("%Y%m%dT%H%M%SZ", time.gmtime())
        kept = self.path.with_name(f"{self.path.stem}-{stamp}.forgotten")
        with self._naming_errors():
            self.path.rename(kept)
        return kept

    @contextlib.contextmanager
    def _naming_errors(self) -> Iterator[None]:
        try:
            yield
        except OSError as error:
            raise JournalError(
                f"{error.filename2 or error.filename or self.path}: {error.strerror}; check the"
                " disk and storage.folder, and that you are the daemon's user"
            ) from None


def registered(config: str | None = None) -> list[Journal]:
    """The journals, open or not, that runs with this settings file have used. Else all."""
    prefix, folders = _key(config) if config else "", set()
    for root in (state_root(), SERVICE_ROOT):
        with contextlib.suppress(OSError):  # there is none, or it is another user's
            entries = (root / _REGISTER).iterdir()
            folders |= {it.readlink() for it in entries if it.name.startswith(prefix)}
    return [Journal(folder) for folder in sorted(folders)]


def of_ecu(endpoint: "Endpoint") -> list[Journal]:
    """The open journals of the ECU at this endpoint, whatever settings their runs had."""
    found = []
    for journal in registered():
        with contextlib.suppress(JournalError):
            if (originals := journal.load()) and endpoint.leads_to(originals.endpoint):
                found.append(journal)
    return found


def _number(kept: Path) -> int:
    """0 for a file that is not one of `Journal.keep`."""
    digits = kept.stem.removeprefix(_KEPT)
    return int(digits) if digits.isdecimal() else 0


def _key(path: str | Path | None) -> str:
    return hashlib.sha256(os.fsencode(os.path.realpath(path) if path else "")).hexdigest()[:16]


def _sync(path: Path) -> None:
    descriptor = os.open(path, os.O_RDONLY)
    try:
        os.fsync(descriptor)
    finally:
        os.close(descriptor)
