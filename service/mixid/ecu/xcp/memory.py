"""Reads and writes the labels of a run in the ECU's memory, and puts the originals back."""

import asyncio
import itertools
import re
from collections.abc import Sequence

from mixid.ecu.xcp.originals import Originals, Place, Software
from mixid_drivers.xcp.errors import RefusedError, XcpError
from mixid_drivers.xcp.master import Master, Resource
from mixid_drivers.xcp.protocol import ErrorCode

SHOW_S = 1.0
"""How long an ECU may take to show a value that it has acknowledged."""
RESEND_S = 0.25
"""A value that has not shown by then is sent again: its acknowledgement may have been a repeat."""
REREAD_S = 0.01

_EPK_IDENTITY = 5
_MAX_EPK_SUFFIX = 16
_GOES_ON = re.compile(rb"[\w.-]")


async def require_software(master: Master, software: Software) -> None:
    """Raise XcpError unless the ECU has this EPK. In any other, an address means something else."""
    expected = software.epk.encode("latin-1", "replace")
    found = None
    if software.address is not None:
        found = await _epk_in_memory(master, software.address, len(expected))
    if found is None or len(found) > len(expected):  # the ECU may know better where its EPK ends
        found = await master.identity(_EPK_IDENTITY) or found
    if found is None:
        raise XcpError(
            "the ECU does not show its EPK, so its software cannot be checked; check the A2L and"
            " its ADDR_EPK"
        )
    if (shown := found.partition(b"\0")[0].strip()) != expected.strip():
        raise XcpError(
            f"the ECU has other software: its EPK is {shown.decode('latin-1')!a}, not"
            f" {software.epk!a}"
        )


async def _epk_in_memory(master: Master, address: int, length: int) -> bytes | None:
    """The text there, and any that continues it: "V1.2" must not pass for "V1.21"."""
    found = None
    try:
        found = await _read_unlocking(master, address, length)
        while len(found) < length + _MAX_EPK_SUFFIX:
            if not _GOES_ON.match(byte := await master.read(address + len(found), 0, 1)):
                break
            found += byte
    except RefusedError:  # the end of readable memory
        pass
    return found


async def _read_unlocking(master: Master, address: int, length: int) -> bytes:
    """Some ECUs lock reading along with calibration."""
    try:
        return await master.read(address, 0, length, sure=True)
    except RefusedError as error:
        if error.code != ErrorCode.ACCESS_LOCKED:
            raise
    await master.unlock(Resource.CALIBRATION)
    return await master.read(address, 0, length, sure=True)


async def working_page(master: Master) -> int | None:
    """The page that is written. Raises XcpError if the engine runs on another."""
    ecu_page, xcp_page = await master.calibration_pages() or (None, None)
    if ecu_page != xcp_page:
        raise XcpError(
            f"the ECU runs on calibration page {ecu_page}, but writes go to page {xcp_page};"
            " switch it to its working page"
        )
    return xcp_page


async def read_cells(master: Master, place: Place, sure: bool = True) -> bytes:
    return await master.read(place.address, place.extension, len(place.original), sure=sure)


async def write_cells(
    master: Master, place: Place, memory: bytes, chosen: Sequence[bool] | None = None
) -> None:
    """Write a place's cells, or only the chosen ones."""
    size, start = len(place.mask), 0
    for is_chosen, cells in itertools.groupby(chosen or [True] * (len(memory) // size)):
        end = start + size * len(list(cells))
        if is_chosen:
            await master.write(place.address + start, place.extension, memory[start:end], size)
        start = end


async def restore(master: Master, originals: Originals) -> list[str]:
    """Put the originals back and read them back, or raise XcpError.

    A cell that somebody else has changed is left. Returns a sentence for each such label.
    """
    places = [place for place in reversed(originals.places) if place.written]
    if not places:
        return []
    await require_software(master, originals.software)
    await master.unlock(Resource.CALIBRATION)
    if originals.page is not None:
        _, page = await master.calibration_pages() or (None, originals.page)
        if page != originals.page:
            raise XcpError(f"the ECU was switched away from calibration page {originals.page}")

    restored: dict[Place, list[bool]] = {}
    unshown, loop = places, asyncio.get_running_loop()
    for _ in range(round(SHOW_S / RESEND_S)):
        await _put_back(master, unshown, restored)
        deadline_s = loop.time() + RESEND_S
        while unshown := [it for it in unshown if not await _is_back(master, it, restored[it])]:
            if loop.time() >= deadline_s:
                break
            await asyncio.sleep(REREAD_S)
    if unshown:
        raise XcpError(f"{unshown[0].label} does not take its original value back")
    return [
        f"{place.label} was changed by somebody else during or after a run, so it was left as it"
        " is; check its value"
        for place, ours in restored.items()
        if not all(ours)
    ]


async def _put_back(master: Master, places: list[Place], restored: dict[Place, list[bool]]) -> None:
    """Write the originals, and note in `restored` which cells were ours to write."""
    refusals = []
    for place in places:
        try:
            memory = await read_cells(master, place)
            ours = place.ours(place.own_bits(memory))
            # An ECU that applies writes late may still show the old bits of a neighbour.
            for other in (*(it for it, cells in restored.items() if all(cells)), place):
                if other.shares_cells_with(place):
                    memory = other.put_into(memory, other.original)
            # Also if it reads as the original: a value of ours may still be on its way.
            await write_cells(master, place, memory, ours)
            restored[place] = ours
        except RefusedError as error:  # the other labels still matter
            refusals.append(f"{place.label}: {error}")
    if refusals:
        raise XcpError(refusals[0])


async def _is_back(master: Master, place: Place, ours: list[bool]) -> bool:
    if place.is_counter:  # the ECU may count it down itself
        return True
    value, size = place.own_bits(await read_cells(master, place)), len(place.mask)
    pairs = enumerate(zip(value, place.original, strict=True))
    return all(found == wanted for at, (found, wanted) in pairs if ours[at // size])
