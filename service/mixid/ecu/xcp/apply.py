"""Writes a dataset to the ECU's working page under a journal, and takes it back.

The journal is closed only when all reads back, and is then kept to undo the change by.
"""

import asyncio
from collections.abc import Callable

from mixid.ecu.xcp import identity, memory, ramp
from mixid.ecu.xcp.dataset_change import DatasetChange
from mixid.ecu.xcp.description import XcpEcu
from mixid.ecu.xcp.endpoint import Endpoint
from mixid.ecu.xcp.journal import Journal, JournalError
from mixid.ecu.xcp.originals import Originals, TableMemory
from mixid_drivers.errors import InputError
from mixid_drivers.xcp.errors import XcpError
from mixid_drivers.xcp.master import Master, Resource

_HALF_WRITTEN = "the ECU may be half written; run `mixid release` as soon as it can be reached"


class Applier:
    """For a journal that this process has claimed. Its coroutines raise InputError.

    Each uses up the master.
    """

    def __init__(
        self,
        master: Master,
        endpoint: Endpoint,
        journal: Journal,
        config: str | None,
        say: Callable[[str], None],
    ) -> None:
        self._master = master
        self._endpoint = endpoint
        self._journal = journal
        self._config = config
        self._say = say

    async def apply(self, ecu: XcpEcu, change: DatasetChange) -> None:
        try:
            try:
                originals = await self._prepare(ecu, change)
                for note in change.notes:
                    self._say(note)
                if not (changed := _changed(originals.tables)):
                    self._say("The ECU already holds these values. Nothing was written.")
                    return
                self._journal.store(originals, self._config)
            except (XcpError, JournalError, InputError) as error:
                raise InputError(f"nothing was written: {error}") from None
            self._say(f"Writing {changed}{_duration(originals)}.")
            await self._write(originals)
        finally:
            await self._master.close()
        self._say(
            "The working page has the new values, and they read back. Nothing was flashed, and"
            " `mixid apply --undo` takes them back."
        )

    async def undo(self) -> None:
        """Once this has begun to write, the journal sees to it that it is finished."""
        try:
            try:
                originals = await self._prepare_undo()
                if originals:
                    self._journal.store(originals, self._config)
                self._journal.drop_last_kept()
            except (XcpError, JournalError) as error:
                raise InputError(f"nothing was written: {error}") from None
            if not originals:
                self._say("The ECU already has the values from before. Nothing was written.")
                return
            self._say(f"Restoring {_changed(originals.tables)}{_duration(originals)}.")
            await self._restore(originals, despite_interruption=True)
        finally:
            await self._master.close()
        self._say("The ECU has the values from before, and they read back.")

    async def _connect(self) -> None:
        if self._journal.exists:
            raise XcpError("a run's values may still be in the ECU; run `mixid release`")
        await self._master.connect()

    async def _prepare(self, ecu: XcpEcu, change: DatasetChange) -> Originals:
        master = self._master
        if not ecu.software:
            raise InputError("the A2L has no EPK, so the ECU's software cannot be checked")
        await self._connect()
        await identity.require_software(master, ecu.software)
        if master.big_endian != ecu.is_big_endian:
            raise XcpError("the ECU has another byte order than the A2L says; check its BYTE_ORDER")
        await master.unlock(Resource.CALIBRATION)
        pages = await identity.working_pages(master, ecu.segments, ecu.reference_pages)
        tables, pace = change.given({it: await master.read(*it, sure=True) for it in change.spans})
        for place in (table.place for table in tables):
            if len(place.mask) > master.max_cell_size:
                raise XcpError(f"{place.label} is wider than a packet, so it cannot be written")
        return Originals(self._endpoint, ecu.software, pages, [], tables, pace)

    async def _prepare_undo(self) -> Originals | None:
        """None if nothing is left to undo, as after a reset."""
        master = self._master
        if (originals := self._journal.last_kept()) is None:
            raise XcpError("no apply or kept proof is left to undo")
        await self._connect()
        await identity.require_software(master, originals.software)
        await master.unlock(Resource.CALIBRATION)
        await identity.require_pages(master, originals.pages)
        held = await ramp.read_tables(master, originals.tables)
        if all(value == table.place.original for table, value in held.items()):
            return None
        if other := [table.place.label for table, value in held.items() if value != table.new]:
            raise XcpError(
                f"somebody has changed {', '.join(other)} since; to go back all the same, apply a"
                " dataset with the old values"
            )
        return originals._replace(endpoint=self._endpoint)

    async def _write(self, originals: Originals) -> None:
        try:
            await ramp.write_new(self._master, originals)
            self._journal.keep(originals)
            self._journal.clear()
        except (XcpError, JournalError) as error:
            await self._restore(originals, f"{error}; ")
            raise InputError(f"{error}; the ECU has its old values again") from None
        except asyncio.CancelledError:
            self._say("Interrupted, so the old values are being restored.")
            await self._restore(originals)
            self._say("The ECU has its old values again.")
            raise

    async def _restore(
        self, originals: Originals, cause: str = "", despite_interruption: bool = False
    ) -> None:
        try:
            await memory.restore(self._master, originals)
            self._journal.clear()
        except (XcpError, JournalError) as error:
            raise InputError(f"{cause or f'{error}; '}{_HALF_WRITTEN}") from None
        except asyncio.CancelledError:
            if not despite_interruption:
                self._say(f"Interrupted: {_HALF_WRITTEN}.")
                raise
            self._say("Interrupted, but the restore is finished first.")
            await self._restore(originals)


def _changed(tables: tuple[TableMemory, ...]) -> str:
    """The labels that change, each with its number of cells. Empty if none does."""
    counts = ((it.place.label, sum(it._replace(shut=None).changing)) for it in tables)
    return ", ".join(f"{label} ({n} cell{'s' * (n > 1)})" for label, n in counts if n)


def _duration(originals: Originals) -> str:
    total_s = originals.pace.total_s
    return f" in ramps of up to {max(total_s, 1):.0f} s in all" if total_s else " at once"
