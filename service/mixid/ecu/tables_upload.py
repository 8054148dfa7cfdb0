"""Reads the present tables from an ECU on XCP, in a session of its own that writes nothing."""

import asyncio

from mixid.ecu.problems import IGNORED
from mixid.ecu.tables import EcuTables
from mixid.ecu.xcp.description import XcpEcu, describe
from mixid.ecu.xcp.endpoint import Endpoint
from mixid.ecu.xcp.identity import require_software
from mixid.ecu.xcp.originals import Software
from mixid.settings.root import Settings
from mixid_drivers.a2l.description import Description
from mixid_drivers.a2l.lookup_table import Memory, Span, Stored
from mixid_drivers.errors import InputError
from mixid_drivers.xcp.errors import RefusedError, XcpError
from mixid_drivers.xcp.master import Master, Resource
from mixid_drivers.xcp.protocol import ErrorCode


def upload_tables(
    settings: Settings, tables: EcuTables, a2l: Description, link_a2l: Description
) -> dict[str, Stored]:
    """`a2l` describes the tables, and `link_a2l` the way to the ECU. Raises InputError.

    An ECU serves one master, so the caller must make sure that no daemon holds it.
    """
    ecu = describe(settings, link_a2l, IGNORED)
    try:
        if a2l.epk is None:
            raise XcpError(f"{a2l.path} has no EPK, so the ECU's software cannot be checked")
        if settings.xcp.transport == "can" and not ecu.can_ids:
            raise XcpError("the A2L has no CAN identifiers, and [xcp] names none")
        software = Software(a2l.epk.text, a2l.epk.address)
        memory = asyncio.run(_upload(settings, ecu, software, tables.spans))
    except XcpError as error:
        raise InputError(
            f"cannot read the tables from the ECU: {error}; or set calibration.dataset"
        ) from None
    return tables.in_memory(memory)


async def _upload(
    settings: Settings, ecu: XcpEcu, software: Software, spans: tuple[Span, ...]
) -> Memory:
    endpoint = Endpoint.of(settings, ecu.timeout_s, ecu.can_ids)
    master = endpoint.new_master(endpoint.new_transport())
    try:
        await master.connect()
        await require_software(master, software)
        if master.big_endian != ecu.is_big_endian:
            raise XcpError("the ECU has another byte order than the A2L says; check its BYTE_ORDER")
        for segment in ecu.segments or (0,):
            if (pages := await master.calibration_pages(segment)) and pages[0] != pages[1]:
                raise XcpError(
                    f"it runs on calibration page {pages[0]} of segment {segment}, but XCP reads"
                    f" page {pages[1]}; switch both to one"
                )
        return {span: await _read(master, span) for span in spans}
    finally:
        await master.close()


async def _read(master: Master, span: Span) -> bytes:
    """Some ECUs lock reading along with calibration."""
    try:
        return await master.read(*span, sure=True)
    except RefusedError as error:
        if error.code != ErrorCode.ACCESS_LOCKED:
            raise
    await master.unlock(Resource.CALIBRATION)
    return await master.read(*span, sure=True)
