"""Writes one run's labels: each is read first, and its new value goes into the journal first."""

import asyncio
from collections.abc import Callable

from mixid.ecu.xcp import memory
from mixid.ecu.xcp.journal import Journal
from mixid.ecu.xcp.originals import Place
from mixid_drivers.xcp.master import Master


class GivenUp(Exception):
    """The override cannot go on. The message is a sentence for the user."""


class LabelWriter:
    """Its methods raise GivenUp, XcpError or JournalError."""

    def __init__(
        self,
        master: Master,
        journal: Journal,
        places: list[Place],
        require_wanted: Callable[[], None],
    ) -> None:
        """`places` are those of the open journal. `require_wanted` may forbid each write."""
        self._master = master
        self._journal = journal
        self._places = places
        self._require_wanted = require_wanted
        self._has_unsynced = asyncio.Event()
        self._unshown_since_s: dict[Place, float] = {}

    @property
    def unshown(self) -> list[Place]:
        """Those whose latest value has not been read back yet."""
        return list(self._unshown_since_s)

    async def write(self, place: Place, value: bytes) -> None:
        cells = await self._read(place)
        place.note_sending(value)
        self._note(place)
        self._unshown_since_s.setdefault(place, _now_s())
        await self._send(place, cells)

    async def write_count(self, place: Place, value: bytes) -> None:
        """For the watchdog's counter, whose values nobody else needs to know."""
        cells = place.original if place.is_whole else await memory.read_cells(self._master, place)
        is_first, place.written = not place.written, [value]
        if is_first:
            self._note(place)
        await self._send(place, cells)

    async def read_back(self, place: Place) -> None:
        """Check a label, and send its value again if that is overdue."""
        cells, now_s = await self._read(place), _now_s()
        if now_s - self._unshown_since_s.get(place, now_s) > memory.RESEND_S:
            await self._send(place, cells)

    async def keep_syncing(self) -> None:
        """Keep the journal safe from a power cut, without making the writes wait for the disk."""
        while await self._has_unsynced.wait():
            self._has_unsynced.clear()
            await asyncio.to_thread(self._journal.sync)

    def _note(self, place: Place) -> None:
        self._journal.note(self._places.index(place), place.written)
        self._has_unsynced.set()

    async def _send(self, place: Place, cells: bytes) -> None:
        """Write a label's wanted value into its cells as they were just read."""
        self._require_wanted()
        # An ECU that applies writes late may still show the old bits of a neighbour.
        for other in self._places:
            if other.written and other.shares_cells_with(place):
                cells = other.put_into(cells, other.wanted)
        await memory.write_cells(self._master, place, cells)

    async def _read(self, place: Place) -> bytes:
        """A label's cells, which must hold a value of ours, and a recent one."""
        now_s, pending = _now_s(), len(place.written)
        cells = await memory.read_cells(self._master, place, sure=not place.is_whole)
        if place.is_whole and cells != place.wanted:  # make sure before acting on a surprise
            cells = await memory.read_cells(self._master, place)
        value = place.own_bits(cells)
        if not place.note_reading(value):
            who = "The ECU, or another tool, has put the original value back into"
            if value != place.original:
                who = "Somebody else has changed"
            raise GivenUp(f"{who} {place.label}. Leave the run's labels alone, and repeat it.")
        if value == place.wanted:
            self._unshown_since_s.pop(place, None)
        elif len(place.written) < pending:  # it has taken an earlier value, so it is only late
            self._unshown_since_s[place] = now_s
        elif now_s - self._unshown_since_s.get(place, now_s) > memory.SHOW_S:
            raise GivenUp(
                f"The ECU acknowledges writes to {place.label}, but keeps its old value."
                " Check that it is on its working page, and that the label can be calibrated."
            )
        return cells


def _now_s() -> float:
    return asyncio.get_running_loop().time()
