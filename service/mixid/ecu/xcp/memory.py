"""Reads and writes the labels of a run in the ECU's memory, and puts the originals back."""

import asyncio
import itertools
from collections.abc import Sequence

from mixid.ecu.xcp.identity import require_pages, require_software
from mixid.ecu.xcp.originals import LabelMemory, Originals
from mixid_drivers.xcp.channel import now_s
from mixid_drivers.xcp.errors import RefusedError, XcpError
from mixid_drivers.xcp.master import Master, Resource

SHOW_S = 1.0
"""How long an ECU may take to show a value that it has acknowledged."""
RESEND_S = 0.25
"""A value that has not shown by then is sent again: its acknowledgement may have been a repeat."""
REREAD_S = 0.01


class ForeignValueError(XcpError):
    """All of a run's values are out of the ECU, but a label holds somebody else's."""


async def read_cells(master: Master, place: LabelMemory, sure: bool = True) -> bytes:
    return await master.read(place.address, place.extension, len(place.original), sure=sure)


async def write_cells(
    master: Master, place: LabelMemory, memory: bytes, chosen: Sequence[bool] | None = None
) -> None:
    """Write a place's cells, or only the chosen ones."""
    size, start = len(place.mask), 0
    for is_chosen, cells in itertools.groupby(chosen or [True] * (len(memory) // size)):
        end = start + size * len(list(cells))
        if is_chosen:
            await master.write(place.address + start, place.extension, memory[start:end], size)
        start = end


async def restore_in_new_session(master: Master, originals: Originals) -> None:
    """As `restore`, but the ECU may have been flashed since the run."""
    await require_software(master, originals.software)
    await restore(master, originals)


async def restore(master: Master, originals: Originals) -> None:
    """Put the originals back. Raises XcpError unless each label then reads as its original.

    A cell that is beyond the run's range is somebody else's, and is left as it is.
    """
    straggling_until_s = master.writes_land_by_s
    await master.unlock(Resource.CALIBRATION)
    await require_pages(master, originals.pages)
    restoring = _Restoring(master, originals.places[::-1])
    await restoring.put_back()
    if (wait_s := straggling_until_s - now_s()) > 0:  # a run's write may land after the original
        await asyncio.sleep(wait_s)
        await restoring.put_back()
    if foreign := restoring.foreign():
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
