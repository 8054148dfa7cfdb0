"""The list of all results, kept until the store changes, since most views begin with it."""

import contextlib
import time

from mixid.remote.archive import Archive, StoredArchive
from mixid.results import amendments
from mixid.results.listing import Entry
from mixid_drivers import store

_SETTLED_S = 2.0
"""Files' times are coarse, so one that is younger may change again and keep its time."""


class Listing:
    """Use it from one thread."""

    def __init__(self, archive: Archive) -> None:
        self._archive = archive
        self._entries: list[Entry] = []
        self._version: object = None

    def entries(self) -> list[Entry]:
        """As the archive's, but shared, so not to be changed. Raises InputError."""
        version = self._present_version()
        if version is None or version != self._version:
            self._entries = self._archive.entries()
            self._version = version
        return self._entries

    def _present_version(self) -> object:
        """None if it cannot be told."""
        if not isinstance(self._archive, StoredArchive):
            return None
        files = {}
        for name in (store.FILE_NAME, amendments.FILE_NAME):
            with contextlib.suppress(OSError):
                status = (self._archive.folder / name).stat()
                if time.time() - status.st_mtime < _SETTLED_S:
                    return None
                files[name] = status.st_ino, status.st_size, status.st_mtime_ns
        return files or None
