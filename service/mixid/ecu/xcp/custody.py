"""A link's knowledge of what a run has left in the ECU: in memory, and behind that on disk.

The journal is used from a thread of its own, so a disk that stalls, is full or is read-only can
keep a run from starting, but never the ECU from being restored.
"""

import asyncio
import contextlib
import logging
from collections.abc import Callable, Sequence
from concurrent.futures import Future
from typing import Any, TypeVar

from mixid.ecu.xcp.journal import Journal, JournalError
from mixid.ecu.xcp.originals import Originals
from mixid_drivers.worker import Worker

PATIENCE_S = 10.0
"""How long the disk may take where nothing goes on without it."""
GLANCE_S = 0.05
"""How long it is waited for where the memory will do."""
LAST_WAIT_S = 1.0
_POLL_S = 0.002

T = TypeVar("T")
log = logging.getLogger(__name__)


class BusyError(JournalError):
    """Another process has claimed the journal."""


class Custody:
    """Outlasts the link's connections. Its coroutines run on the loop of the present one."""

    def __init__(
        self,
        journal: Journal,
        config: str | None = None,
        earlier: Sequence[Journal] = (),
        on_disk: Callable[[Callable[[], Any]], Future[Any]] | None = None,
    ) -> None:
        """`earlier` are the journals in folders that the settings named before.

        `on_disk` starts a job behind all earlier ones.
        """
        self._own, self._config = journal, config
        left = [it for it in earlier if it.exists]
        self._journals = list({it.folder: it for it in (*left, journal)}.values())
        self._on_disk = on_disk or Worker("journal").start
        self._held: tuple[Journal, Originals] | None = None
        self._spent: set[Journal] = set()
        """Those that are restored, but perhaps not yet off the disk."""
        self._awaited: Future[Any] | None = None
        self.is_open = any(it.exists for it in self._journals)
        """The ECU may hold a run's values. Any thread may read this."""
        self.awaits_person = False
        """The run's values are out of the ECU after all, and only somebody else's are left."""

    @property
    def has_earlier(self) -> bool:
        """Whether `take` may have more to give after `close`."""
        return len(self._journals) > 1

    async def take(self) -> Originals | None:
        """Claim the journal until `leave`, and give what is to be restored. Raises JournalError."""
        try:  # even with originals in memory, since a person may have given them up
            self._held = await self._ask(self._load, GLANCE_S if self._held else PATIENCE_S)
        except JournalError as error:
            if not self._held or isinstance(error, BusyError):
                raise
        self.is_open = self._held is not None
        self.awaits_person &= self.is_open
        return self._held[1] if self._held else None

    async def store(self, originals: Originals) -> None:
        """Returns once they are safe. Whatever comes of it, call `close` in the end."""

        def store() -> None:
            self._claim(self._own)
            self._spent.discard(self._own)
            self._own.store(originals, self._config)

        self._held = self._own, originals
        await self._ask(store, PATIENCE_S)
        self.is_open = True

    async def keep(self, originals: Originals) -> None:
        """Save what undoes tables that are to stay, before `close`. Raises JournalError."""
        await self._ask(lambda: self._own.keep(originals), PATIENCE_S)

    def close(self) -> None:
        """Note that the ECU holds its originals. It does not wait for the disk."""
        held, self._held = self._held, None
        self.is_open = self.awaits_person = False
        if held:
            self._on_disk(lambda: self._clear(held[0]))

    async def leave(self) -> None:
        """Let other processes at the journal, once the disk has caught up if it soon does."""
        with contextlib.suppress(JournalError):
            await self._ask(lambda: None, GLANCE_S if self._held else LAST_WAIT_S)
        for journal in self._journals:
            journal.leave()

    async def _ask(self, job: Callable[[], T], patience_s: float) -> T:
        if self._awaited is None or self._awaited.done():  # else jobs would pile up behind it
            self._awaited = answer = self._on_disk(job)
            loop = asyncio.get_running_loop()
            deadline_s = loop.time() + patience_s
            while not answer.done() and loop.time() < deadline_s:  # noqa: ASYNC110
                await asyncio.sleep(_POLL_S)  # a callback might outlast the loop
            if answer.done():
                result: T = answer.result()
                return result
        raise JournalError(f"the disk of {self._own.folder} does not answer")

    # These run on the disk's thread.

    def _load(self) -> tuple[Journal, Originals] | None:
        for journal in self._journals:
            if journal is self._own or journal.exists:
                self._claim(journal)
                if journal in self._spent:
                    self._clear(journal)
                elif originals := journal.load():
                    return journal, originals
        return None

    def _claim(self, journal: Journal) -> None:
        if not journal.claim():
            raise BusyError("`mixid release`, `apply`, `check` or another daemon is at the ECU")

    def _clear(self, journal: Journal) -> None:
        try:
            journal.clear()
        except JournalError as error:
            if journal not in self._spent:
                log.error("the ECU is restored, but its journal stays: %s", error)
            self._spent.add(journal)
        else:
            self._spent.discard(journal)
            if journal is not self._own:
                journal.leave()
