"""Puts the originals of a run back into the ECU's memory."""

import asyncio
from collections.abc import Callable

from mixid.ecu.xcp import ramp
from mixid.ecu.xcp.cells import REREAD_S, RESEND_S, SHOW_S, read_cells, write_cells
from mixid.ecu.xcp.identity import require_pages, require_software
from mixid.ecu.xcp.originals import LabelMemory, Originals
from mixid_drivers.xcp.channel import now_s
from mixid_drivers.xcp.errors import RefusedError, XcpError
from mixid_drivers.xcp.master import Master, Resource


class ForeignValueError(XcpError):
    """All of a run's values are out of the ECU, but a label holds somebody else's."""


async def restore_in_new_session(master: Master, originals: Originals) -> None:
    """As `restore`, but the ECU may have been flashed since the run."""
    await require_software(master, originals.software)
    await restore(master, originals)


async def restore(
    master: Master, originals: Originals, stop_counting: Callable[[], object] = lambda: None
) -> None:
    """Put the originals back. Raises XcpError unless each label then reads as its original.

    A cell that is beyond the run's range is somebody else's, and is left as it is.
    An ECU with a watchdog may drop the tables at once when the count stops, so that is last.
    """
    straggling_until_s = master.writes_land_by_s
    await master.unlock(Resource.CALIBRATION)
    await require_pages(master, originals.pages)
    last = [it for it in originals.places if it.is_counter and originals.tables]
    restoring = _Restoring(master, [it for it in originals.places[::-1] if it not in last])
    await restoring.put_back()
    if (wait_s := straggling_until_s - now_s()) > 0:  # a run's write may land after the original
        await asyncio.sleep(wait_s)
        await restoring.put_back()
    foreign = restoring.foreign() + await ramp.put_back(master, originals)
    stop_counting()
    await _Restoring(master, last).put_back()
    if foreign:
        raise ForeignValueError(
            ", and ".join(
                f"{it.label} holds a value that is neither its original"
                + f" ({it.original_text})" * bool(it.original_text)
                + " nor known to be a run's"
                for it in foreign
            )
        )


class _Restoring:
    def __init__(self, master: Master, places: list[LabelMemory]) -> None:
        self._master = master
        self._places = places
        self._values: dict[LabelMemory, bytes] = {}
        """As last read."""
        self._refusals: dict[LabelMemory, RefusedError] = {}

    async def put_back(self) -> None:
        """Write the originals until no cell holds a run's value. Raises XcpError."""
        left = self._places
        for _ in range(round(SHOW_S / RESEND_S)):
            for place in left:
                await self._write(place)
            deadline_s = now_s() + RESEND_S
            while left := [it for it in left if await self._holds_ours(it)]:
                if now_s() >= deadline_s:
                    break
                await asyncio.sleep(REREAD_S)
        if left:
            label, cause = left[0].label, self._refusals.get(left[0], "it reads as before")
            raise XcpError(f"{label} does not take its original value back: {cause}")

    def foreign(self) -> list[LabelMemory]:
        return [place for place, value in self._values.items() if not all(place.ours(value))]

    async def _write(self, place: LabelMemory) -> None:
        """Also if it reads as the original: a value of ours may still be on its way."""
        try:
            cells = await self._read(place, sure=not place.is_whole)
            if not all(place.ours(self._values[place])):  # make sure before leaving a cell
                cells = await self._read(place)
            # All bits of a word at once, so that it does not matter which write lands last.
            for other in filter(place.shares_cells_with, self._places):
                if other is place or all(other.ours(other.own_bits(cells))):
                    cells = other.put_into(cells, other.original)
            await write_cells(self._master, place, cells, place.ours(self._values[place]))
            # The ECU may count its counter down, so that gets a second try in place of a check.
            if place.is_counter and await self._read(place) != cells:
                await write_cells(self._master, place, cells)
        except RefusedError as error:  # what counts is how it reads, and the other labels matter
            self._refusals[place] = error

    async def _holds_ours(self, place: LabelMemory) -> bool:
        """Whether any cell holds a value of the run's."""
        if place.is_counter:
            return False
        await self._read(place)
        value, size = self._values[place], len(place.mask)
        ours, pairs = place.ours(value), enumerate(zip(value, place.original, strict=True))
        return any(found != wanted and ours[at // size] for at, (found, wanted) in pairs)

    async def _read(self, place: LabelMemory, sure: bool = True) -> bytes:
        cells = await read_cells(self._master, place, sure)
        self._values[place] = place.own_bits(cells)
        return cells
