"""Reads and writes a label's cells, and says how long an ECU may take to show them."""

import itertools
from collections.abc import Sequence

from mixid.ecu.xcp.originals import LabelMemory
from mixid_drivers.xcp.master import Master

SHOW_S = 1.0
"""How long an ECU may take to show a value that it has acknowledged."""
RESEND_S = 0.25
"""A value that has not shown by then is sent again: its acknowledgement may have been a repeat."""
REREAD_S = 0.01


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
