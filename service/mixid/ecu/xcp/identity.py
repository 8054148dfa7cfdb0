"""Checks that an address means what the A2L says: the ECU's software, and its pages."""

import re
from collections.abc import Collection

from mixid.ecu.xcp.originals import Software
from mixid_drivers.xcp.errors import RefusedError, XcpError
from mixid_drivers.xcp.master import Master, Resource
from mixid_drivers.xcp.protocol import ErrorCode

_EPK_IDENTITY = 5
_MAX_EPK_SUFFIX = 16
_GOES_ON = re.compile(rb"[\w.-]")
_MAX_UNLISTED_SEGMENTS = 8
"""Some slaves answer for any number."""
_MAX_PAGES = 4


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


async def working_pages(
    master: Master, segments: Collection[int], reference_pages: Collection[tuple[int, int]] = ()
) -> dict[int, int]:
    """By segment, the page that is written. Raises XcpError if that would have no effect.

    The A2L gives the arguments. It may lack some segments, so the ECU is asked for one after
    another too.
    """
    pages: dict[int, int] = {}
    for segment in sorted({*segments, *range(_MAX_UNLISTED_SEGMENTS)}):
        is_likely = segment in segments or segment == len(pages)
        if not (found := await master.calibration_pages(segment) if is_likely else None):
            continue
        ecu_page, pages[segment] = found
        runs_on = f"the ECU runs on calibration page {ecu_page} of segment {segment}"
        if ecu_page != pages[segment]:
            raise XcpError(
                f"{runs_on}, but writes go to page {pages[segment]}; switch it to its working page"
            )
        is_listed = (segment, ecu_page) in reference_pages
        if is_listed or await _is_reference_page(master, segment, ecu_page):
            raise XcpError(f"{runs_on}, which cannot be written; switch it to its working page")
    return pages


async def _is_reference_page(master: Master, segment: int, page: int) -> bool:
    """Whether it is read-only while another is not. A segment of code has no other."""
    if await master.is_writable(segment, page) is not False:
        return False
    return any([await master.is_writable(segment, other) for other in range(_MAX_PAGES)])


async def require_pages(master: Master, pages: dict[int, int]) -> None:
    """Raise XcpError unless XCP still reads and writes these pages."""
    for segment, page in pages.items():
        if (found := await master.calibration_pages(segment)) and found[1] != page:
            raise XcpError(
                f"the ECU was switched away from calibration page {page} of segment {segment}"
            )
