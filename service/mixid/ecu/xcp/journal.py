"""The file from which the ECU's original values can be restored, whatever became of the daemon.

It exists from before a run's first write until all is restored and read back. Its first line holds
the originals. Each later line says which values one label may now hold, and precedes that write.
"""

import contextlib
import json
import os
import time
from collections.abc import Iterator
from pathlib import Path
from typing import IO

from mixid.ecu.xcp.originals import CanIds, Originals, Place, Software
from mixid_drivers.errors import SentenceError

FORMAT = 1


class JournalError(SentenceError):
    """The journal cannot be written or read."""


class Journal:
    """One bench's journal. Every method may block on the disk, and raises JournalError."""

    def __init__(self, folder: Path) -> None:
        self.path = folder / "originals.jsonl"
        self.is_open = os.path.lexists(self.path)
        """Whether the file existed when last seen: the ECU may hold a run's values."""
        self._lock: IO[str] | None = None

    def claim(self, patience_s: float = 0.0) -> bool:
        """Take the journal for this process, until `leave`. False if another one keeps it."""
        try:
            import fcntl
        except ImportError:  # no daemon runs on such a system
            return True
        deadline_s = time.monotonic() + patience_s
        with self._naming_errors():
            self.path.parent.mkdir(parents=True, exist_ok=True)
            self._lock = self._lock or self.path.with_suffix(".lock").open("a")
            while True:
                with contextlib.suppress(BlockingIOError):
                    fcntl.flock(self._lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
                    return True
                if time.monotonic() >= deadline_s:
                    self.leave()
                    return False
                time.sleep(0.02)

    def leave(self) -> None:
        lock, self._lock = self._lock, None
        if lock:
            lock.close()

    def load(self) -> Originals | None:
        """What a run has left open, if anything."""
        with self._naming_errors():
            try:
                # What follows the last newline was cut short, so its write was never sent.
                *lines, _ = self.path.read_bytes().split(b"\n")
            except FileNotFoundError:
                self.is_open = False
                return None
        self.is_open = True
        try:
            return _parsed(lines)
        except (ValueError, TypeError, LookupError):
            raise JournalError(f"{self.path} is damaged, or of a later version") from None

    def begin(self, originals: Originals) -> None:
        """Returns once the originals would outlast a power cut."""
        head = {"format": FORMAT} | originals._asdict()
        head["places"] = [
            [it.label, it.address, it.extension, it.mask.hex(), it.original.hex(), it.is_counter]
            for it in originals.places
        ]
        draft = self.path.with_suffix(".new")
        with self._naming_errors():
            draft.write_text(f"{json.dumps(head)}\n", encoding="ascii")
            _sync(draft)
            self.is_open = True
            draft.replace(self.path)
            _sync(self.path.parent)

    def note(self, index: int, written: list[bytes]) -> None:
        """Add what a place may hold. It outlasts the process at once, and a power cut on `sync`."""
        with self._naming_errors(), self.path.open("r+b") as file:
            file.seek(0, os.SEEK_END)
            file.write(f"{json.dumps([index, *(value.hex() for value in written)])}\n".encode())

    def sync(self) -> None:
        with self._naming_errors(), contextlib.suppress(FileNotFoundError):
            _sync(self.path)

    def clear(self) -> None:
        """Note that the ECU holds nothing of a run's any more."""
        with self._naming_errors():
            self.path.unlink(missing_ok=True)
        self.is_open = False

    def set_aside(self) -> Path:
        """Close the journal without restoring, and keep its content under the returned name."""
        stamp = time.strftime("%Y%m%dT%H%M%SZ", time.gmtime())
        kept = self.path.with_name(f"{self.path.stem}-{stamp}.forgotten")
        with self._naming_errors():
            self.path.rename(kept)
        self.is_open = False
        return kept

    @contextlib.contextmanager
    def _naming_errors(self) -> Iterator[None]:
        try:
            yield
        except OSError as error:
            raise JournalError(
                f"{self.path}: {error.strerror}; check the disk and storage.folder"
            ) from None


def _parsed(lines: list[bytes]) -> Originals:
    head = json.loads(lines[0])
    if head["format"] != FORMAT:
        raise ValueError(head["format"])
    places = [
        Place(label, address, extension, bytes.fromhex(mask), bytes.fromhex(original), is_counter)
        for label, address, extension, mask, original, is_counter in head["places"]
    ]
    # Only each place's last line counts. A power cut may leave zeros in place of the last lines.
    latest = {line.partition(b",")[0]: line for line in lines[1:] if b"\0" not in line}
    for index, *values in map(json.loads, latest.values()):
        places[index].written = list(map(bytes.fromhex, values))
    can_ids = CanIds(*head["can_ids"]) if head["can_ids"] else None
    return Originals(Software(*head["software"]), head["page"], can_ids, places)


def _sync(path: Path) -> None:
    descriptor = os.open(path, os.O_RDONLY)
    try:
        os.fsync(descriptor)
    finally:
        os.close(descriptor)
