"""One connection to the ECU, from restoring what a run has left to the last release."""

import asyncio
import contextlib
import logging
from collections.abc import Callable, Coroutine
from concurrent.futures import Future
from typing import Any, TypeVar

from mixid.ecu.xcp import identity, memory
from mixid.ecu.xcp.custody import Custody
from mixid.ecu.xcp.description import XcpEcu
from mixid.ecu.xcp.endpoint import Endpoint
from mixid.ecu.xcp.journal import JournalError
from mixid.ecu.xcp.measurements import Acquisition
from mixid.ecu.xcp.originals import Originals
from mixid.ecu.xcp.override import Hold, Overrider
from mixid.ecu.xcp.release import unrestored
from mixid.settings.root import Settings
from mixid.signals import RELEASE
from mixid_drivers.a2l.description import Event
from mixid_drivers.errors import InputError
from mixid_drivers.xcp.daq import DaqDecoder, Sample
from mixid_drivers.xcp.errors import XcpError
from mixid_drivers.xcp.master import Master, Resource

MIN_SILENCE_S = 1.0
"""An ECU that owes an answer for this long is out of reach.

One that sends nothing for this long, and for limits.stale_s, has lost the connection.
"""
_RESTORE_POLL_S = 0.005
NO_TIMESTAMPS = (
    "the ECU sends no usable timestamps, so each measurement gets the time of its arrival, and"
    " any delay on the way counts as the engine's"
)

T = TypeVar("T")
log = logging.getLogger(__name__)


class Session:
    """Its coroutines run on the link's event loop. Other threads may use the rest."""

    acquisition: Acquisition
    """Exists once `open` has returned."""

    def __init__(
        self, settings: Settings, ecu: XcpEcu, master: Master, custody: Custody | None
    ) -> None:
        """With no custody, nothing is ever written."""
        self._settings = settings
        self._ecu = ecu
        self._master = master
        self._custody = custody
        self._daq: DaqDecoder | None = None
        self._has_heard = False
        self._tasks: list[asyncio.Task[None]] = []
        self._following: asyncio.Task[None] | None = None
        self.overrider: Overrider | None = None
        self.failure: str | None = None
        """Why the connection is of no further use."""
        self.notes: list[str] = []
        self.is_ramping_back = False
        """It has connected to an ECU in which tables were left. Those take seconds to restore."""

    def is_out_of_reach(self, now_s: float) -> bool:
        """Whether a release could not get through at present."""
        has_given_up = self._following is not None and self._following.done()
        return has_given_up or self._master.unanswered_s(now_s) > MIN_SILENCE_S

    @property
    def lost(self) -> int:
        """How many samples were incomplete, or dropped by the ECU or here."""
        return self._daq.lost if self._daq else 0

    def take_samples(self) -> list[Sample]:
        samples = self._daq.take() if self._daq else []
        self._has_heard |= bool(samples)
        return samples

    async def open(self) -> None:
        """Restore, check the software and start measuring. Raises XcpError, and is then closed."""
        try:
            await self._connect_and_restore()
            await self._start()
        except (XcpError, JournalError, InputError) as error:
            await self.close()
            raise XcpError(str(error)) from None

    def inquire(self, read: Callable[[Master], Coroutine[Any, Any, T]], answer: Future[T]) -> None:
        """Read something beside the measurement. A failure is only that of the answer."""

        async def work() -> None:
            try:
                answer.set_result(await read(self._master))
            except Exception as error:
                answer.set_exception(error)

        def ended(_: object) -> None:
            if not answer.done():
                answer.set_exception(XcpError("the connection was closed"))

        if answer.set_running_or_notify_cancel():
            self._tasks = [
                *(it for it in self._tasks if not it.done()),
                asyncio.create_task(work()),
            ]
            self._tasks[-1].add_done_callback(ended)

    async def release(self) -> bool:
        """End any override. False if the ECU could not be restored."""
        if not (self.overrider and self._following):
            return True
        self.overrider.want(RELEASE)
        # Every step of the overrider has a deadline, so this ends too.
        while self.overrider.hold is not Hold.RELEASED and not self._following.done():  # noqa: ASYNC110
            await asyncio.sleep(_RESTORE_POLL_S)
        return self.overrider.hold is Hold.RELEASED

    async def close(self) -> None:
        await self.release()
        for task in self._tasks:
            task.cancel()
        await asyncio.gather(*self._tasks, return_exceptions=True)
        await self._master.close()
        if self._custody:
            await self._custody.leave()

    async def _connect_and_restore(self) -> None:
        custody, originals = self._custody, None
        try:
            originals = await self._left_here()
            await self._master.connect(self._note_failure)
            while custody and originals:
                self.is_ramping_back = bool(originals.tables)
                await memory.restore_in_new_session(self._master, originals)
                custody.close()
                log.warning("restored %s, which a run had left in the ECU", originals.labels)
                originals = await self._left_here() if custody.has_earlier else None
        except (XcpError, JournalError) as error:
            if custody and custody.is_open:
                custody.awaits_person |= isinstance(error, memory.ForeignValueError)
                raise XcpError(unrestored(originals, error)) from None
            raise

    async def _left_here(self) -> Originals | None:
        """What a run has left, if anything. Raises XcpError if it is not for this link to undo."""
        if originals := await self._custody.take() if self._custody else None:
            if self._settings.can.listen_only:
                raise XcpError("can.listen_only forbids writing; run `mixid release`")
            here, used = Endpoint.of(self._settings, None, self._ecu.can_ids), originals.endpoint
            if used.transport and not here.leads_to(used):
                raise XcpError(f"that run was on {used.address}; run `mixid release`")
        return originals

    async def _start(self) -> None:
        settings, ecu, master = self._settings, self._ecu, self._master
        if ecu.software:
            try:
                await identity.require_software(master, ecu.software)
            except XcpError as error:
                raise XcpError(f"{error}; xcp.a2l must be the A2L of its software") from None
        if master.big_endian != ecu.is_big_endian:
            raise XcpError("the ECU has another byte order than the A2L says; check its BYTE_ORDER")
        events = ecu.events
        if ecu.inputs and not events:
            names = await master.event_names()
            events = tuple(Event(name, name, channel, None) for name, channel in names.items())
        self.acquisition = Acquisition(ecu.inputs, events)
        if ecu.outputs and ecu.software and self._custody and not settings.can.listen_only:
            # Both may take time, once. Better here than while a run waits.
            await master.unlock(Resource.CALIBRATION)
            with contextlib.suppress(XcpError):  # a run will say it
                await identity.working_pages(master, ecu.segments, ecu.reference_pages)
            self.overrider = Overrider(settings, ecu, master, self._custody)
            self._following = self._spawn(self.overrider.keep_following)
        if ecu.inputs:
            await master.unlock(Resource.DAQ)
            self._daq = await master.start_daq(
                self.acquisition.lists, timestamp=ecu.timestamp, identification=ecu.identification
            )
            self.notes += [NO_TIMESTAMPS] * (not self._daq.has_timestamps)
        self._spawn(self._keep_watching)

    async def _keep_watching(self) -> None:
        """UDP and CAN have no hang-up, so a reset or a pulled cable shows only as silence."""
        period_s = max(MIN_SILENCE_S, self._settings.limits.stale_s)
        while True:
            self._has_heard = False
            await asyncio.sleep(period_s)
            if self._daq is None:
                await self._master.ping()
            elif not self._has_heard:
                raise XcpError(
                    f"no measurement has come for {period_s:g} s; the ECU is off or was reset,"
                    " another tool has connected to it, or its events need a turning engine"
                )

    def _spawn(self, work: Callable[[], Coroutine[Any, Any, None]]) -> "asyncio.Task[None]":
        def ended(task: "asyncio.Task[None]") -> None:
            with contextlib.suppress(asyncio.CancelledError):
                self._note_failure(task.exception())

        self._tasks.append(asyncio.create_task(work()))
        self._tasks[-1].add_done_callback(ended)
        return self._tasks[-1]

    def _note_failure(self, error: BaseException | None) -> None:
        if not isinstance(error, XcpError | JournalError):
            log.error("the XCP connection failed", exc_info=error)
        if self._custody and isinstance(error, memory.ForeignValueError):
            self._custody.awaits_person, error = True, XcpError(unrestored(None, error))
        self.failure = self.failure or str(error) or type(error).__name__
