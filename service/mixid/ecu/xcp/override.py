"""Makes the ECU's memory follow the commands, and restores it on every way out.

A written value outlives its master, so the order matters: check the software, store the originals,
and only then write.
"""

import asyncio
import contextlib
import logging
from enum import Enum, auto

from mixid.ecu.xcp import memory
from mixid.ecu.xcp.journal import Journal, JournalError
from mixid.ecu.xcp.originals import CanIds, Originals, Software
from mixid.ecu.xcp.outputs import Output, Target
from mixid.ecu.xcp.writer import GivenUp, LabelWriter
from mixid.settings.root import Settings
from mixid.signals import RELEASE, Command
from mixid_drivers.errors import InputError
from mixid_drivers.xcp.errors import XcpError
from mixid_drivers.xcp.master import Master, Resource

CHECK_PERIOD_S = 0.05
"""How often one of the labels is read back while nothing is written."""
MAX_CHECKED_BYTES = 8
"""Larger labels are read back only once, since on CAN a map would hold up the next command."""
COUNTS_PER_TIMEOUT = 5
TAKE_OVER_SHARE = 0.75
"""Of procedure.confirm_timeout_s. The rest is for the measurements to show the writes."""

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
    """Lives on the link's event loop. Other threads may read its public attributes."""

    def __init__(
        self,
        settings: Settings,
        master: Master,
        outputs: list[Output],
        journal: Journal,
        software: Software,
        can_ids: CanIds | None,
    ) -> None:
        self._settings = settings
        self._master = master
        self._outputs = outputs
        self._journal = journal
        self._originals = Originals(software, None, can_ids, [])
        self._targets: list[Target] = []
        self._command = RELEASE
        self._commanded_s = 0.0
        self._has_news = asyncio.Event()
        self._failure: BaseException | None = None
        self.hold = Hold.RELEASED
        self.refusal: str | None = None
        """Why the present override was given up. None again once a release is asked for."""
        self.notes: list[str] = []
        """What the last restoring had to say."""

    def want(self, command: Command) -> None:
        """Take the control cycle's latest command. Older ones that were not written are skipped."""
        if not command.override:
            self.refusal = None
            if self.hold is not Hold.RELEASED:
                self.hold = Hold.RESTORING
        elif self.hold is Hold.RELEASED and not self.refusal:
            self.hold = Hold.TAKING
        self._command, self._commanded_s = command, asyncio.get_running_loop().time()
        self._has_news.set()

    async def keep_following(self) -> None:
        """Raises XcpError or JournalError if the ECU could not be restored."""
        while True:
            while self.hold is Hold.RELEASED:
                self._has_news.clear()
                await self._has_news.wait()
            await self._override()
            self.hold = Hold.RESTORING
            self.notes = await memory.restore(self._master, self._originals)
            for note in self.notes:
                log.warning("%s", note)
            if self._journal.is_open:
                self._journal.clear()
            self._originals = self._originals._replace(places=[])
            self.hold = Hold.RELEASED

    async def _override(self) -> None:
        """Returns when the override is over, for whatever reason."""
        helpers: list[asyncio.Task[None]] = []
        self._failure = None
        try:
            async with asyncio.timeout(self._take_over_s):
                await self._store_originals()
                places = self._originals.places
                writer = LabelWriter(self._master, self._journal, places, self._require_wanted)
                helpers = list(
                    map(asyncio.create_task, (self._count(writer), writer.keep_syncing()))
                )
                for helper in helpers:
                    helper.add_done_callback(self._note_failure)
                await self._follow_command(writer)
                while writer.unshown:
                    for place in writer.unshown:
                        await writer.read_back(place)
                    await self._await_news(memory.REREAD_S)
            self._require_wanted()
            self.hold = Hold.HELD
            await self._hold_on(writer)
        except _Ended:
            pass
        except Exception as error:  # Whatever went wrong, the ECU must be restored.
            self.refusal = self._sentence(error) if self._command.override else None
        finally:
            for helper in helpers:
                helper.cancel()

    @property
    def _take_over_s(self) -> float:
        return TAKE_OVER_SHARE * self._settings.procedure.confirm_timeout_s

    async def _store_originals(self) -> None:
        master = self._master
        self._require_wanted()
        await memory.require_software(master, self._originals.software)
        await master.unlock(Resource.CALIBRATION)
        page = await memory.working_page(master)
        self._targets = []
        for output in self._outputs:
            self._require_wanted()
            it = output.characteristic
            if it.dtype.itemsize > master.max_cell_size:
                raise output.refuse("is wider than a packet, so it cannot be written at once")
            record = await master.read(it.address, it.extension, it.record_size, sure=True)
            self._targets.append(Target(self._settings, output, record))
        places = [target.place for target in self._targets]
        self._originals = self._originals._replace(page=page, places=places)
        storing = asyncio.ensure_future(asyncio.to_thread(self._journal.begin, self._originals))
        try:
            await asyncio.shield(storing)
        finally:  # a thread cannot be cancelled, and must not create the journal later
            await asyncio.wait([storing])

    async def _hold_on(self, writer: LabelWriter) -> None:
        loop, places = asyncio.get_running_loop(), self._originals.places
        small = [it for it in places if len(it.original) <= MAX_CHECKED_BYTES and not it.is_counter]
        checked_s = loop.time()
        while True:
            await self._follow_command(writer)
            if small and loop.time() - checked_s >= CHECK_PERIOD_S:
                small.append(small.pop(0))
                await writer.read_back(small[-1])
                checked_s = loop.time()
            await self._await_news(CHECK_PERIOD_S)

    async def _follow_command(self, writer: LabelWriter) -> None:
        self._has_news.clear()
        # One command for all labels, or a fixed time's switch might be written without the time.
        command = self._command
        for target in self._targets:
            self._require_wanted()
            place = target.place
            if not place.is_counter and (value := target.value_for(command)) != place.wanted:
                await writer.write(place, value)

    async def _count(self, writer: LabelWriter) -> None:
        """Step the watchdog's counter, for as long as the control cycle gives commands."""
        counter = next((target for target in self._targets if target.place.is_counter), None)
        while counter:
            await writer.write_count(counter.place, counter.next_count())
            await asyncio.sleep(self._settings.limits.ecu_timeout_s / COUNTS_PER_TIMEOUT)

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
        if isinstance(error, TimeoutError):
            return (
                f"The ECU did not take the run's values within {self._take_over_s:g} s. Check the"
                " connection, or raise procedure.confirm_timeout_s if there are large maps."
            )
        if isinstance(error, JournalError):
            return f"No value is written that could not be undone: {error}."
        if not isinstance(error, XcpError | InputError):
            log.error("the override failed", exc_info=error)
        return f"The ECU could not be commanded: {error}."
