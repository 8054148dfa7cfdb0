"""Keeps the link to the ECU open, and opens it again whenever it is lost."""

import asyncio
import contextlib
import logging

from mixid.daemon.health import Health
from mixid.ecu.link import EcuLink, LinkError
from mixid_drivers.worker import Worker

RETRY_S = 0.5
_CLOSE_WAIT_S = 2.0

log = logging.getLogger(__name__)


class LinkSupervisor:
    """Opens and closes the link on a thread, since both may block, and reports its failures."""

    def __init__(self, link: EcuLink, health: Health) -> None:
        self._link = link
        self._health = health
        self._lost = asyncio.Event()
        self.is_up = False
        """The link is open and has not failed."""

    async def keep_open(self) -> None:
        """Open the link, and again after each loss. Closes it when cancelled."""
        opener = Worker("link opener")
        try:
            while True:
                try:
                    await self._serve_until_lost(opener)
                except LinkError as error:
                    self._health.report("bus", error)
                await asyncio.sleep(RETRY_S)
        finally:
            opener.close()

    async def _serve_until_lost(self, opener: Worker) -> None:
        self._lost.clear()
        try:
            await opener.submit(self._link.open, self._note_loss)  # it goes on if cancelled
            if not self._lost.is_set():  # the control loop may have polled it already
                self.is_up = True
                self._health.clear("bus")
                log.info("opened %s", self._link.address)
                for note in self._link.notes:
                    log.warning("%s", note)
                await self._lost.wait()
        finally:
            self.is_up = False
            with contextlib.suppress(TimeoutError):
                async with asyncio.timeout(_CLOSE_WAIT_S):
                    await opener.submit(self._link.close)

    def _note_loss(self, error: LinkError) -> None:
        self.is_up = False
        self._health.report("bus", error)
        self._lost.set()
