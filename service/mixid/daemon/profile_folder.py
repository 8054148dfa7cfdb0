"""The daemon's folder of profiles: each that it has used, and a mark on each that it gave up."""

import asyncio
import itertools
import os
from collections.abc import Sequence

from mixid.daemon.health import Health
from mixid.daemon.profiles import Chosen, Outlived, ProfileEvent, ProfileKeeper, Unfit
from mixid.pipeline.profiles.file import configured_profile, format_profile, unused_note
from mixid.results.folders import PROFILES, UNFIT_SUFFIX, state_folder, why_unfit
from mixid.results.profile import SUFFIX, Profile
from mixid.results.result import Result
from mixid.settings import Settings
from mixid_drivers.worker import Worker

RETRY_S = 1.0


class ProfileFolder:
    """Writes on a thread of its own, so that a failure here holds up no result."""

    def __init__(self, settings: Settings, health: Health) -> None:
        """Raises InputError if the configured profile is unusable."""
        self._settings = settings
        self._health = health
        self._folder = state_folder(settings) / PROFILES
        self._unwritten: asyncio.Queue[tuple[str, str]] = asyncio.Queue()
        self._is_writing = False
        self.configured = configured_profile(settings)
        self._unfit = why_unfit(self.configured, self._folder.parent) if self.configured else None
        if self._unfit:
            self.configured = None
        self.latest_id: str | None = None
        """Of the latest run's profile, or before any run of the configured one."""
        self.note(Chosen(self.configured))

    @property
    def is_writing(self) -> bool:
        return self._is_writing or not self._unwritten.empty()

    def new_keeper(self, stored: Sequence[Result]) -> ProfileKeeper:
        """One that goes on from the latest stored results."""
        runs = [list(run) for _, run in itertools.groupby(stored, lambda each: each.run_id)]
        return ProfileKeeper(self._settings, self.configured, runs)

    def keep(self, profile: Profile) -> None:
        """Store a profile that a result names."""
        self._unwritten.put_nowait((f"{profile.id}{SUFFIX}", format_profile(profile)))

    def note(self, event: ProfileEvent) -> None:
        """Store and report what the keeper has decided."""
        match event:
            case Chosen(profile):
                self.latest_id = profile.id if profile else None
                if profile:
                    self.keep(profile)
            case Unfit(sentence):
                self._health.report("profile", sentence)
                if self.configured:
                    name = f"{self.configured.id}{UNFIT_SUFFIX}"
                    self._unwritten.put_nowait((name, f"{sentence}\n"))
                    self.configured, self._unfit = None, sentence
            case Outlived():
                # A campaign's own profile has ended with it. The configured one is still unfit.
                self._health.update("profile", self._unfit)

    async def keep_writing(self) -> None:
        """Write each file, however long the disk refuses it."""
        if problem := self._unfit or unused_note(self._settings):
            self._health.report("profile", problem)
        disk = Worker("profiles")
        try:
            while True:
                name, text = await self._unwritten.get()
                self._is_writing = True
                while problem := await disk.submit(self._write, name, text):
                    self._health.report("profile folder", problem)
                    await asyncio.sleep(RETRY_S)
                self._health.clear("profile folder")
                self._is_writing = False
        finally:
            disk.close()

    def _write(self, name: str, text: str) -> str | None:
        """Whole or not at all. Returns the problem, if there is one."""
        draft = self._folder / "draft"
        try:
            self._folder.mkdir(exist_ok=True)
            with draft.open("w", encoding="utf-8") as file:
                file.write(text)
                file.flush()
                os.fsync(file.fileno())
            draft.replace(self._folder / name)
        except OSError as error:
            return f"{self._folder}: profiles are not kept: {error.strerror}; check the disk"
        return None
