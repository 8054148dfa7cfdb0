"""What `mixid release` does. All that needs no settings goes first, as they are slow to load."""

import contextlib
import functools
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import TYPE_CHECKING

from mixid.ecu.dbc.release import PreparedRelease, kept_release, prepare_release
from mixid.ecu.problems import STRICT, ProblemSink
from mixid.ecu.xcp.journal import Journal, JournalError, of_ecu, registered
from mixid_drivers.errors import InputError

if TYPE_CHECKING:
    from mixid.settings.root import Settings


class Release:
    """One bench's. The settings may have changed since its run, or may no longer load."""

    def __init__(self, config: str | None, say: Callable[[str], None]) -> None:
        self._config, self._say = config, say
        self._kept, self._is_current = kept_release(config)
        self._known = registered(config) if config else []
        self._known += [Journal(Path(it)) for it in (self._kept.folders if self._kept else ())]
        self._visited: set[Path] = set()
        self._has_acted = False
        self.settings_problem: InputError | None = None
        """Why the settings could not be used."""

    def carry_out(self) -> None:
        """Raises InputError unless the ECU is surely released. No failure stops the other steps.

        XCP goes before CAN, since nothing times out there.
        """
        with STRICT.together() as problems:
            self._each(self._known, self._restore, problems)
            if self._is_current:
                self._send(self._kept, problems)
            if not self._is_current or self._open_elsewhere():
                self._each(self._by_settings(), self._restore, problems)
            if not self._config or self._is_unknown:
                self._each(filter(_is_abandoned, self._open_elsewhere()), self._restore, problems)
            if not self._is_current:
                self._send(self._prepared() or self._kept, problems)
            if self._is_unknown and not self._has_acted:
                problems.add(str(self.settings_problem))
        if not self._has_acted:
            self._say("Nothing sent. Nothing to restore: no run has left values in the ECU.")

    def forget(self) -> None:
        """Accept the ECU as it is, and write nothing. Raises InputError."""
        from mixid.ecu.xcp.release import forget

        with STRICT.together() as problems:
            self._each(self._known + self._by_settings(), forget, problems)
            if self._is_unknown:
                problems.add(str(self.settings_problem))
        if not self._has_acted:
            self._say("Nothing to forget: no run has left values in the ECU.")

    @property
    def _is_unknown(self) -> bool:
        """Nothing tells which bench is meant."""
        return bool(self.settings_problem and not self._known)

    @functools.cached_property
    def _settings(self) -> "Settings | None":
        from mixid.settings import load_settings

        try:
            return load_settings(self._config)
        except InputError as error:
            self.settings_problem = error
            return None

    def _prepared(self) -> PreparedRelease | None:
        try:
            if settings := self._settings:
                return prepare_release(self._config, settings, _folders_of(settings))
        except InputError as error:
            self.settings_problem = error
        return None

    def _by_settings(self) -> list[Journal]:
        if (settings := self._settings) is None:
            return []
        journals = [Journal(folder) for folder in _folders_of(settings)]
        if settings.xcp.a2l:
            from mixid.ecu.xcp.endpoint import Endpoint

            journals += of_ecu(Endpoint.of(settings, None, None))
        return journals

    def _open_elsewhere(self) -> list[Journal]:
        return [it for it in registered() if it.folder not in self._visited and it.exists]

    def _each(
        self,
        journals: Iterable[Journal],
        act: Callable[[Journal], str | None],
        problems: ProblemSink,
    ) -> None:
        for journal in journals:
            if journal.folder not in self._visited:
                self._visited.add(journal.folder)
                with problems.caught():
                    self._report(act(journal))

    def _restore(self, journal: Journal) -> str | None:
        if not journal.exists:
            return None

        from mixid.ecu.xcp.release import UnreachedError, restore_from

        try:
            return restore_from(journal)
        except UnreachedError as unreached:
            # The ECU may have another address by now.
            settings = self._settings
            if not (settings and settings.xcp.a2l and unreached.is_worth_trying(settings)):
                raise
        return restore_from(journal, settings)

    def _send(self, release: PreparedRelease | None, problems: ProblemSink) -> None:
        if release and release.repeats:
            with problems.caught():
                release.send()
                self._report(f"Release sent on {release.channel}.")

    def _report(self, line: str | None) -> None:
        if line:
            self._has_acted = True
            self._say(line)


def _is_abandoned(journal: Journal) -> bool:
    """Whether no daemon looks after it. It is then claimed."""
    with contextlib.suppress(JournalError):
        return journal.claim()
    return False


def _folders_of(settings: "Settings") -> list[Path]:
    from mixid.results.folders import daemon_folders  # late: it brings numpy and pydantic

    return daemon_folders(settings)
