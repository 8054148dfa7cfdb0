"""The daemon's side of the CAN bus, which is opened again whenever it is lost."""

import asyncio
import contextlib
import logging

from mixid.daemon.problems import Problems
from mixid.daemon.worker import Worker
from mixid.settings.connections import CanSettings
from mixid_drivers.can_bus import BusError, CanBus
from mixid_drivers.frame import Frame

RETRY_S = 0.5
_CLOSE_WAIT_S = 2.0

log = logging.getLogger(__name__)


class BusLink:
    """`receive` and `send` never block, and raise BusError while there is no bus."""

    def __init__(self, settings: CanSettings, problems: Problems) -> None:
        self._settings = settings
        self._problems = problems
        self._bus: CanBus | None = None
        self._lost = asyncio.Event()
        self._dropped_before = 0

    @property
    def is_up(self) -> bool:
        """The bus is open and has not failed."""
        return self._bus is not None

    @property
    def dropped(self) -> int:
        """Frames lost to overload, over all openings."""
        return self._dropped_before + (self._bus.dropped if self._bus else 0)

    def receive(self) -> list[Frame]:
        """What arrived since the last call."""
        bus = self._open_bus()
        try:
            return bus.receive()
        except BusError as error:
            self._problems.report("bus", error)
            self._dropped_before, self._bus = self.dropped, None
            self._lost.set()
            raise

    def send(self, frame: Frame) -> None:
        """Transmit at once."""
        self._open_bus().send(frame)

    async def keep_open(self) -> None:
        """Open the bus, and again after each loss. Closes it when cancelled."""
        opener = Worker("bus opener")
        try:
            while True:
                try:
                    await self._serve_until_lost(opener)
                except BusError as error:
                    self._problems.report("bus", error)
                await asyncio.sleep(RETRY_S)
        finally:
            opener.close()

    async def _serve_until_lost(self, opener: Worker) -> None:
        bus = await opener.submit(CanBus, self._settings, transmit=not self._settings.listen_only)
        try:
            self._lost.clear()
            self._bus = bus
            self._problems.clear("bus")
            log.info("opened %s channel %s", self._settings.interface, self._settings.channel)
            await self._lost.wait()
        finally:
            self._bus = None
            with contextlib.suppress(TimeoutError):
                async with asyncio.timeout(_CLOSE_WAIT_S):
                    await opener.submit(bus.close)

    def _open_bus(self) -> CanBus:
        if self._bus is None:
            raise BusError(self._problems.of("bus") or "the CAN bus is not open yet")
        return self._bus
