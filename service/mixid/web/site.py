"""The parts that all requests share."""

import asyncio
import contextlib
import time
from collections.abc import AsyncIterator, Sequence
from typing import NamedTuple

from mixid.remote.archive import Archive, FileArchive, StoredArchive
from mixid.remote.client import Client
from mixid.results.folders import folder_to_read
from mixid.settings import Settings
from mixid.web.campaign_map import CampaignMap, read_map
from mixid.web.commands import Commands
from mixid.web.jobs import Jobs, Reader
from mixid.web.listing import Listing
from mixid.web.watch import Watch
from mixid_drivers.errors import InputError

RETRY_S = 0.5
_MAP_PATIENCE_S = 0.7
MAP_AGE_S = 20.0
"""A campaign's map is read again this often even with no news, as others may exclude runs."""


class Source(NamedTuple):
    """Where the results are, in a form that another process can open too."""

    settings: Settings
    files: tuple[str, ...]

    def open(self) -> Archive:
        """Raises InputError."""
        if self.files:
            return FileArchive(self.files)
        return StoredArchive(folder_to_read(self.settings))


class Site:
    """One bench's page."""

    def __init__(self, settings: Settings, config: str | None, files: Sequence[str]) -> None:
        """Raises InputError if the files hold no results."""
        self.settings = settings
        self.source = Source(settings, tuple(files))
        self.archive = self.source.open()
        self.listing = Listing(self.archive)
        self.watch = Watch(time.monotonic())
        self.commands = Commands(settings, config, self.watch)
        self.reader = Reader()
        self.jobs = Jobs()
        self._folder = None if files else folder_to_read(settings)
        self._map: CampaignMap | None = None
        self._next_map: asyncio.Future[CampaignMap] | None = None
        self._map_version: object = None

    def campaign_map(self, now_s: float) -> CampaignMap | None:
        """The last that was read, at once. If it may be out of date, the next is begun."""
        if self._next_map and self._next_map.done():
            read, self._next_map = self._next_map, None
            self._map = read.result()
        status = self.watch.status(now_s)
        progress = status.campaign if status else None
        counts = progress and (progress.id, progress.converged, progress.failed)
        version = counts, self.watch.news, self.reader.changes, now_s // MAP_AGE_S
        if version != self._map_version and not self._next_map:
            heard, campaign_id = list(self.watch.of_campaign), progress.id if progress else None
            self._map_version = version
            self._next_map = self.reader.begin(
                lambda: read_map(self.listing, self.archive, self._folder, campaign_id, heard)
            )
        return self._map

    async def renew_map(self, now_s: float) -> None:
        """Give the disk a moment, so that a page opens with the present map."""
        self.campaign_map(now_s)
        if self._next_map:
            await asyncio.wait([self._next_map], timeout=_MAP_PATIENCE_S)

    @contextlib.asynccontextmanager
    async def running(self, _app: object) -> AsyncIterator[None]:
        """Follows the daemon for the block, and ends the jobs after it."""
        self.campaign_map(time.monotonic())  # which reads the listing before anybody waits for it
        following = asyncio.create_task(self._keep_following())
        try:
            yield
        finally:
            following.cancel()
            await asyncio.wait([following])
            await self.jobs.close()

    async def _keep_following(self) -> None:
        while True:
            try:
                async with Client(self.settings) as daemon:
                    self.watch.note_broker(None)
                    async for record, is_retained in daemon.messages():
                        self.watch.hear(record, is_retained, time.monotonic())
            except InputError as error:
                self.watch.note_broker(str(error))
            await asyncio.sleep(RETRY_S)
