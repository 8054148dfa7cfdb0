"""Lends an ECU on XCP to `mixid apply`. ecu/xcp/loan.py has the command's side."""

import asyncio
from collections.abc import Callable
from pathlib import Path

from mixid.ecu.link import EcuLink
from mixid.ecu.xcp.link import XcpLink
from mixid_drivers.worker import Worker

PERIOD_S = 0.25


async def keep_lending(link: EcuLink, folder: Path, is_needed: Callable[[], bool]) -> None:
    """Until cancelled."""
    from mixid.ecu.xcp.loan import is_wanted  # late, as Windows has no such locks

    if not isinstance(link, XcpLink):
        await asyncio.Event().wait()
        return
    disk = Worker("lender")
    try:
        while True:
            await asyncio.sleep(PERIOD_S)
            if await disk.submit(is_wanted, folder) and not is_needed():
                link.give_way("`mixid apply` is at the ECU")
    finally:
        disk.close()
