"""The daemon's disk: the store of outcomes and campaigns, and the recordings."""

import asyncio
import contextlib
import logging
from collections import deque
from collections.abc import Callable, Collection, Sequence
from functools import partial
from typing import NamedTuple, TypeVar

from pydantic import ValidationError

from mixid.campaign.records import Ledger
from mixid.daemon.health import Health
from mixid.ecu.link import RecordingFormat
from mixid.remote import messages
from mixid.results.amendments import Amendment, amended, read_amendments
from mixid.results.folders import RECORDINGS, state_folder
from mixid.results.load import current
from mixid.results.proof import Proof
from mixid.results.result import Result
from mixid.settings import Settings
from mixid_drivers.errors import InputError
from mixid_drivers.recordings import Recordings
from mixid_drivers.store import Outcome, Store, StoreError
from mixid_drivers.worker import Worker

RETRY_S = 1.0
PATIENCE_S = 3.0
"""How long a command, or the exit, waits for the disk."""
MAX_QUEUED_JOBS = 300
"""The disk thread's longest backlog: half a minute of recording."""
MAX_UNSTORED_RUNS = 1000
MAX_SEARCHED_RESULTS = 2000
"""How far back `latest_run` looks: more results than two of the largest campaigns have."""
RESULTS_AT_START = 64
"""Enough for the test of a profile over several runs. An open campaign needs all of its own."""

T = TypeVar("T")
log = logging.getLogger(__name__)


class UsedId(Exception):
    """A command's id was used before: for the run `run_id`, or for a campaign if that is None."""

    def __init__(self, run_id: str | None) -> None:
        self.run_id = run_id


class LastCampaign(NamedTuple):
    """The stored campaign, as the daemon found it at its start."""

    ledger: Ledger
    results: Sequence[messages.Outcome]
    """The stored outcomes of the run that the ledger names."""
    age_s: float


class Storage:
    """Does its disk work on one thread, so that only creating it blocks the event loop."""

    def __init__(self, settings: Settings, health: Health) -> None:
        """Takes the bench's folder for this daemon, or raises InputError."""
        self.folder = state_folder(settings)
        self._store = Store(self.folder)
        self.instance = self._store.token
        self.undelivered = self._store.count_due()
        self.last_campaign = self._last_campaign()
        max_bytes = round(settings.storage.max_recordings_mb * 1e6)
        self._recordings = Recordings(self.folder / RECORDINGS, max_bytes)
        self._is_recording = False
        self._health = health
        self._disk = Worker("disk")
        self._unstored: deque[tuple[str, list[Outcome]]] = deque()
        self._has_unstored = asyncio.Event()
        self._has_due = asyncio.Event()
        self.excluded: frozenset[str] = frozenset()
        """The runs that were excluded when the latest began."""

    @property
    def is_storing(self) -> bool:
        """Some outcomes are only in memory so far."""
        return bool(self._unstored)

    def results_at_start(self) -> list[Result]:
        """The latest runs' first results, oldest first. It blocks, so call it at the start."""
        is_open = self.last_campaign and self.last_campaign.ledger.state in ("running", "paused")
        count = MAX_SEARCHED_RESULTS if is_open else RESULTS_AT_START
        try:
            payloads = self._store.latest_payloads(messages.RESULT_TOPICS, count)
            results = map(Result.model_validate_json, payloads)
            return [result for result in results if not result.supersedes]
        except (StoreError, ValidationError) as error:
            log.error("the latest results cannot be read, so none are learnt from: %s", error)
            return []

    async def open_run(
        self, run_id: str, command_id: str | None, provisional: Sequence[messages.Outcome]
    ) -> None:
        """Store a run's provisional outcomes before it starts. Raises StoreError or UsedId."""

        def note() -> None:
            self._require_unused(command_id)
            self._store.open_run(run_id, command_id, _outcomes(provisional))
            self._note_exclusions()

        await self._within_patience(note, undo=lambda: self.withdraw(run_id))

    async def open_campaign(self, ledger: Ledger) -> None:
        """Store a campaign's first ledger. Raises StoreError or UsedId."""

        def note() -> None:
            self._require_unused(ledger.id)
            self._store.save_campaign(ledger.id, ledger.model_dump_json())

        await self._within_patience(note)

    async def save_campaign(self, ledger: Ledger) -> None:
        """Store a ledger. Returns once that is done, however long the disk stays full."""
        await self._until_done(self._store.save_campaign, ledger.id, ledger.model_dump_json())

    async def results_of(self, run_id: str) -> list[Result]:
        """A run's results as amended; empty if no such run has ended. Raises StoreError."""
        return await self._within_patience(
            lambda: amended(self._results_of(run_id), self._amendments())
        )

    async def result_payloads(self) -> list[str]:
        """The latest results, oldest first, but for those of excluded runs. Raises StoreError."""
        latest = partial(self._store.latest_payloads, messages.RESULT_TOPICS, MAX_SEARCHED_RESULTS)
        return await self._within_patience(lambda: latest(self._excluded()))

    async def latest_run(self, suits: Callable[[list[Result]], object]) -> list[Result]:
        """The results of the newest suitable run with a converged bank. Raises StoreError."""
        search = partial(self._store.latest_runs, "result", MAX_SEARCHED_RESULTS)
        excluded = await self._within_patience(self._excluded)
        for run_id in await self._within_patience(search):
            results = await self._within_patience(partial(self._results_of, run_id))
            if run_id not in excluded and suits(results):
                return results
        return []

    def withdraw(self, run_id: str) -> None:
        """Remove the provisional outcomes and the recording of a run that did not take place."""
        self._in_background("recording", lambda: self._recordings.discard(run_id))
        self._in_background("store", lambda: self._store.cancel_run(run_id))

    def note_observed(self, run_id: str, provisional: Sequence[Result]) -> None:
        """Store the provisional results of a run that somebody else has started."""
        outcomes = _outcomes(provisional)
        self._in_background("store", lambda: self._store.open_run(run_id, None, outcomes))
        self._in_background("store", self._note_exclusions)

    def begin_recording(self, run_id: str, kind: RecordingFormat) -> None:
        """Start the recording that `record` adds to."""
        self._health.clear("recording")
        self._is_recording = self._in_background(
            "recording", lambda: self._recordings.begin(run_id, *kind)
        )

    def record(self, data: bytes) -> None:
        """Add to the recording. If the disk falls behind, it ends early rather than has a gap."""
        if self._is_recording:
            self._is_recording = self._in_background(
                "recording", lambda: self._recordings.write(data)
            )

    def conclude(self, run_id: str, outcomes: Sequence[messages.Outcome]) -> None:
        """Hand over a run's outcomes, to be stored and then delivered."""
        if len(self._unstored) >= MAX_UNSTORED_RUNS:
            log.error("run %s is lost, as the disk has long taken nothing", run_id)
            return
        self._unstored.append((run_id, _outcomes(outcomes)))
        self._has_unstored.set()

    async def supersede(self, results: Sequence[Result]) -> None:
        """Store a run's new results beside its first. Returns once that is done."""
        await self._until_done(self._store.close_run, results[0].run_id, _outcomes(results))
        self._has_due.set()

    async def keep_storing(self) -> None:
        """Store what `conclude` was given, however long the disk stays full."""
        while await self._has_unstored.wait():
            await self._until_done(self._store.close_run, *self._unstored[0])
            self._unstored.popleft()
            self._has_due.set()
            if not self._unstored:
                self._has_unstored.clear()

    async def next_due(self, skipped: Collection[str], timeout_s: float | None) -> list[Outcome]:
        """Stored outcomes that are neither delivered nor skipped. Empty if none come in time."""
        while True:
            self._has_due.clear()
            due: list[Outcome] = await self._until_done(self._store.due, skipped)
            if due:
                return due
            try:
                async with asyncio.timeout(timeout_s):
                    await self._has_due.wait()
            except TimeoutError:
                return []

    async def mark_delivered(self, outcomes: Sequence[Outcome]) -> None:
        """Take outcomes out of the outbox."""
        await self._until_done(self._store.mark_delivered, [outcome.id for outcome in outcomes])

    async def close(self) -> None:
        """Finish the queued work and free the folder."""
        with contextlib.suppress(TimeoutError):
            await asyncio.wait_for(self._disk.submit(self._store.close), PATIENCE_S)
        self._disk.close()

    def _last_campaign(self) -> LastCampaign | None:
        try:
            if (found := self._store.last_campaign()) is None:
                return None
            ledger = Ledger.model_validate_json(found[0])
            if ledger.proving:
                stored = self._store.outcomes_of(ledger.run_id or "")
                proofs = [Proof.model_validate_json(each.payload) for each in stored]
                return LastCampaign(ledger, proofs, found[1])
            return LastCampaign(ledger, self._results_of(ledger.run_id or ""), found[1])
        except (StoreError, ValidationError) as error:
            log.error("the last campaign cannot be read, and is left as it is: %s", error)
            return None

    def _results_of(self, run_id: str) -> list[Result]:
        outcomes = self._store.outcomes_of(run_id)
        payloads = (each.payload for each in outcomes if each.topic in messages.RESULT_TOPICS)
        return current(list(map(Result.model_validate_json, payloads)))

    def _amendments(self) -> dict[str, Amendment]:
        try:
            return read_amendments(self.folder)
        except InputError as error:
            raise StoreError(str(error)) from None

    def _excluded(self) -> frozenset[str]:
        return frozenset(run_id for run_id, each in self._amendments().items() if each.excluded)

    def _note_exclusions(self) -> None:
        """A damaged file costs no run."""
        try:
            self.excluded = self._excluded()
        except StoreError as error:
            log.error("%s", error)

    def _require_unused(self, command_id: str | None) -> None:
        if command_id is None:
            return
        if (earlier := self._store.run_of(command_id)) or self._store.has_campaign(command_id):
            raise UsedId(earlier)

    async def _within_patience(
        self, job: Callable[[], T], undo: Callable[[], None] = lambda: None
    ) -> T:
        """Do a job within PATIENCE_S, or raise StoreError.

        A job that timed out may still be done later, so `undo` is called to reverse it.
        """
        try:
            self._check_backlog()
            async with asyncio.timeout(PATIENCE_S):
                value = await self._disk.submit(job)
        except TimeoutError:
            undo()
            raise self._too_slow() from None
        except StoreError as error:
            self._health.report("store", error)
            raise
        self._health.clear("store")
        return value

    async def _until_done(self, job: Callable[..., T], *arguments: object) -> T:
        """Repeat a job until the disk takes it."""

        def job_and_count() -> T:
            value = job(*arguments)
            self.undelivered = self._store.count_due()
            return value

        while True:
            try:
                value = await self._disk.submit(job_and_count)
            except StoreError as error:
                self._health.report("store", error)
                await asyncio.sleep(RETRY_S)
            else:
                self._health.clear("store")
                return value

    def _in_background(self, subject: str, job: Callable[[], None]) -> bool:
        """Queue a job whose failure is only reported. False if it could not even be queued."""

        def report(done: asyncio.Future[None]) -> None:
            if not done.cancelled() and done.exception():
                self._health.report(subject, done.exception())

        try:
            self._check_backlog()
        except StoreError as error:
            self._health.report(subject, error)
            return False
        self._disk.submit(job).add_done_callback(report)
        return True

    def _check_backlog(self) -> None:
        if self._disk.backlog >= MAX_QUEUED_JOBS:
            raise self._too_slow()

    def _too_slow(self) -> StoreError:
        return StoreError(f"{self.folder}: the disk does not keep up; check it")


def _outcomes(records: Sequence[messages.Outcome]) -> list[Outcome]:
    return [Outcome(each.id, messages.topic_of(each), each.model_dump_json()) for each in records]
