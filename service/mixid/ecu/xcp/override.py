"""Makes the ECU's memory follow the commands, and restores it on every way out.

A written value outlives its master, so the order matters: check the software, store the originals,
and only then write.
"""

import asyncio
import contextlib
import logging
from collections.abc import Coroutine
from enum import Enum, auto
from typing import Any

from mixid.ecu.xcp import identity, memory, ramp
from mixid.ecu.xcp.cells import REREAD_S
from mixid.ecu.xcp.custody import Custody
from mixid.ecu.xcp.description import XcpEcu
from mixid.ecu.xcp.endpoint import Endpoint
from mixid.ecu.xcp.journal import JournalError
from mixid.ecu.xcp.originals import Originals, Pace
from mixid.ecu.xcp.outputs import PEDAL, TRIM
from mixid.ecu.xcp.proof_tables import Staged
from mixid.ecu.xcp.target import Target
from mixid.ecu.xcp.writer import GivenUp, LabelWriter
from mixid.settings.root import Settings
from mixid.signals import RELEASE, Command, Sent
from mixid_drivers.errors import InputError
from mixid_drivers.xcp.errors import RefusedError, XcpError
from mixid_drivers.xcp.master import Master, Resource

CHECK_PERIOD_S = 0.2
"""How often one of the labels is read back."""
CHECK_SHARE = 0.1
"""Of a slow link's time, the most that this may take from the excitation."""
MAX_CHECKED_BYTES = 8
"""Larger labels are read back only once, since on CAN a map would hold up the next command."""
COUNTS_PER_TIMEOUT = 5
MAX_COUNT_GAP_SHARE = 0.9
"""Of the ECU's time-out. With a longer gap between two counts, it may have dropped the run."""
MAX_LAG_S = 0.75
"""A link that holds a command back for longer would pass for an ECU that ignores it."""
_WAKE_S = 0.05

log = logging.getLogger(__name__)


class Hold(Enum):
    """How far the ECU is from its own values."""

    RELEASED = auto()
    TAKING = auto()
    HELD = auto()
    """The switches are written and read back."""
    RESTORING = auto()


class _Ended(Exception):
    """The override is no longer wanted."""


class Overrider:
    """Lives on the link's event loop. Other threads may read its attributes and its refusal."""

    def __init__(self, settings: Settings, ecu: XcpEcu, master: Master, custody: Custody) -> None:
        self._settings = settings
        self._ecu = ecu
        self._master = master
        self._custody = custody
        self._writer = LabelWriter(master)
        self._targets: list[Target] = []
        self._command = RELEASE
        self._commanded_s = 0.0
        self._has_news = asyncio.Event()
        self._failure: BaseException | None = None
        self._originals: Originals | None = None
        """From just before a run's first write until they are restored."""
        self._staged: Staged | None = None
        self._counting: asyncio.Task[None] | None = None
        self._changing: asyncio.Task[None] | None = None
        """From the first write to a table until the tables are restored or kept."""
        self.has_new_tables = self.keeps_tables = False
        self.hold = Hold.RELEASED
        self._refusal: str | None = None
        self._followed_s = 0.0
        self.sent = Sent()
        self.step_s = 0.0
        """How long it takes to write both the trim and the pedal."""

    def refusal_at(self, now_s: float) -> str | None:
        """Why the present override cannot go on. None again once a release is asked for."""
        lag_s = now_s - self._followed_s
        if self.hold is Hold.HELD and lag_s > max(MAX_LAG_S, self._settings.limits.stale_s):
            return (
                f"The ECU has taken no command for {lag_s:.1f} s. Check the connection for lost"
                " packets, and the ECU's load."
            )
        return self._refusal

    def want(self, command: Command, staged: Staged | None = None) -> None:
        """Take the control cycle's latest command. Older ones that were not written are skipped.

        An override with `staged` is a proof of those tables.
        """
        if not command.override:
            self._refusal = None
            if self.hold is not Hold.RELEASED:
                self.hold = Hold.RESTORING
        elif self.hold is Hold.RELEASED and not self._refusal:
            self.hold, self._staged = Hold.TAKING, staged
        self._command, self._commanded_s = command, asyncio.get_running_loop().time()
        self._has_news.set()

    def change_tables(self) -> None:
        """Begin to write a proof's new tables, unless that has begun."""
        if self.hold is Hold.HELD and self._originals and not self._changing:
            self._changing = self._helper(self._change_tables(self._originals))

    def keep_tables(self) -> None:
        """Let the new tables outlast the override."""
        self.keeps_tables |= self.hold is Hold.HELD and self.has_new_tables

    async def keep_following(self) -> None:
        """Raises XcpError if the ECU is not as it was before a run."""
        while True:
            while self.hold is Hold.RELEASED:
                self._has_news.clear()
                await self._has_news.wait()
            try:
                await self._override()
                self.hold, self.sent = Hold.RESTORING, Sent()
                if self._originals:
                    await self._come_to_rest()
                    await self._restore(self._originals)
            finally:
                self._stop_counting()
            self._custody.close()
            self.has_new_tables = self.keeps_tables = False
            self._originals, self._changing, self.hold = None, None, Hold.RELEASED

    async def _restore(self, originals: Originals) -> None:
        master, without_tables = self._master, originals._replace(tables=())
        if self._staged and self.keeps_tables:
            # They may be taken back at any point of the engine.
            pace = Pace(*self._staged.approved.changeover.times_anywhere_s)
            self._stop_counting()
            await memory.restore(master, without_tables)
            try:
                await self._custody.keep(originals._replace(pace=pace))
                return
            except JournalError as error:
                log.error("the new tables are not kept, as they could not be undone: %s", error)
        await memory.restore(
            master, originals if self._changing else without_tables, self._stop_counting
        )

    async def _change_tables(self, originals: Originals) -> None:
        await ramp.write_new(self._master, originals)
        self.has_new_tables = True

    async def _override(self) -> None:
        """Returns when the override is over, for whatever reason."""
        self._writer, self._failure = LabelWriter(self._master), None
        try:
            self._originals = await self._stored(await self._read_originals())
            self._counting = self._helper(self._count())
            await self._follow_command()
            while self._writer.unshown:
                for place in self._writer.unshown:
                    self._require_wanted()
                    await self._writer.read_back(place)
                await self._await_news(REREAD_S)
            self._require_wanted()
            self._followed_s, self.hold = asyncio.get_running_loop().time(), Hold.HELD
            await self._hold_on()
        except _Ended:
            pass
        except Exception as error:  # Whatever went wrong, the ECU must be restored.
            self._refusal = self._sentence(error) if self._command.override else None
        finally:
            if self._changing:  # The count goes on until the tables are back.
                self._changing.cancel()
            else:
                self._stop_counting()

    async def _read_originals(self) -> Originals:
        settings, ecu, master, staged = self._settings, self._ecu, self._master, self._staged
        assert ecu.software
        self._require_wanted()
        await identity.require_software(master, ecu.software)
        await master.unlock(Resource.CALIBRATION)
        pages = await identity.working_pages(master, ecu.segments, ecu.reference_pages)
        self._targets = []
        for output in staged.tables.outputs if staged else ecu.outputs:
            self._require_wanted()
            it = output.characteristic
            if it.dtype.itemsize > master.max_cell_size:
                raise output.refuse("is wider than a packet, so it cannot be written at once")
            record = await master.read(it.address, it.extension, it.record_size, sure=True)
            self._targets.append(Target(settings, output, record))
        endpoint = Endpoint.of(settings, ecu.timeout_s, ecu.can_ids)
        originals = Originals(endpoint, ecu.software, pages, [it.place for it in self._targets])
        if not staged:
            return originals
        present = await staged.tables.read(master)
        self._require_wanted()
        return originals._replace(
            tables=staged.memory(present), pace=Pace(*staged.approved.times_s)
        )

    async def _stored(self, originals: Originals) -> Originals:
        """The wait for the disk ends as soon as the override is no longer wanted."""
        storing = asyncio.create_task(self._custody.store(originals))
        storing.add_done_callback(lambda _: self._has_news.set())
        try:
            while not storing.done():
                await self._await_news(_WAKE_S)
            storing.result()
        finally:
            storing.cancel()
            await asyncio.gather(storing, return_exceptions=True)
        return originals

    async def _hold_on(self) -> None:
        loop, places = asyncio.get_running_loop(), (it.place for it in self._targets)
        small = [it for it in places if len(it.original) <= MAX_CHECKED_BYTES and not it.is_counter]
        check_s = loop.time() + CHECK_PERIOD_S
        while True:
            await self._follow_command()
            self._followed_s = loop.time()
            if small and (began_s := loop.time()) >= check_s:
                small.append(small.pop(0))
                await self._writer.read_back(small[-1])
                check_s = began_s + max(CHECK_PERIOD_S, (loop.time() - began_s) / CHECK_SHARE)
            await self._await_news(_WAKE_S)

    async def _follow_command(self) -> None:
        self._has_news.clear()
        # One command for all labels, or a fixed time's switch might be written without the time.
        command, writer = self._command, self._writer
        for target in self._targets:
            self._require_wanted()
            place, value = target.place, target.value_for(command)
            if target.output.role == TRIM:
                self.sent = self.sent._replace(trim_pct=command.injection_trim_pct)
            elif target.output.role == PEDAL:
                self.sent = self.sent._replace(pedal_pct=command.pedal_offset_pct)
            if not place.is_counter and value != writer.value_of(place):
                await writer.write(place, value)
                stepped = (it.place for it in self._targets if it.is_stepped)
                self.step_s = sum(map(writer.duration_s, stepped))

    async def _come_to_rest(self) -> None:
        """Take back pedal and trim at once, since a restore's checks take long on a slow link."""
        for target in reversed(self._targets):
            if target.is_stepped and self._writer.value_of(target.place) != target.place.original:
                with contextlib.suppress(RefusedError):
                    await self._writer.write(target.place, target.place.original)

    async def _count(self) -> None:
        """Step the watchdog's counter, for as long as the control cycle gives commands."""
        counter = next((target for target in self._targets if target.place.is_counter), None)
        loop, writer = asyncio.get_running_loop(), self._writer
        timeout_s, counted_s = self._settings.limits.ecu_timeout_s, loop.time()
        while counter:
            if not self._changing:
                self._require_wanted()
            due_s = loop.time() + timeout_s / COUNTS_PER_TIMEOUT
            await writer.write(counter.place, counter.next_count(writer.value_of(counter.place)))
            gap_s, counted_s = loop.time() - counted_s, loop.time()
            if self.hold is Hold.HELD and gap_s > MAX_COUNT_GAP_SHARE * timeout_s:
                raise GivenUp(
                    f"The link is too slow for the watchdog: a count took {1000 * gap_s:.0f} ms."
                    " Lengthen the ECU's time-out, and limits.ecu_timeout_s with it."
                )
            await asyncio.sleep(due_s - loop.time())

    def _stop_counting(self) -> None:
        if self._counting:
            self._counting.cancel()

    def _helper(self, work: Coroutine[Any, Any, None]) -> "asyncio.Task[None]":
        """A task whose failure ends the override."""
        task = asyncio.create_task(work)
        task.add_done_callback(self._note_failure)
        return task

    def _note_failure(self, helper: "asyncio.Task[None]") -> None:
        if not helper.cancelled():
            self._failure = self._failure or helper.exception()

    async def _await_news(self, longest_s: float) -> None:
        self._require_wanted()
        with contextlib.suppress(TimeoutError):
            async with asyncio.timeout(longest_s):
                await self._has_news.wait()
        self._has_news.clear()

    def _require_wanted(self) -> None:
        """This stands in for the time-out that the ECU lacks, should the control loop hang."""
        if self.hold is Hold.RESTORING:
            raise _Ended
        if self._failure:
            raise self._failure
        silent_s = asyncio.get_running_loop().time() - self._commanded_s
        if silent_s > self._settings.limits.ecu_timeout_s:
            raise GivenUp(
                f"The control loop stalled for {1000 * silent_s:.0f} ms, so the ECU was restored."
                " Take load off this computer."
            )

    def _sentence(self, error: Exception) -> str:
        if isinstance(error, GivenUp):
            return str(error)
        if isinstance(error, JournalError):
            return f"No value is written that could not be undone: {error}."
        if not isinstance(error, XcpError | InputError):
            log.error("the override failed", exc_info=error)
        return f"The ECU could not be commanded: {error}."
