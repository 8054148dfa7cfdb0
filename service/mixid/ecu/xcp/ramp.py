"""Moves tables on a running engine, from whatever they hold, as model/changeover.py describes.

It needs only what a journal has. It may be cancelled anywhere, as each state on the way is stable.
"""

import asyncio
import itertools
from collections.abc import Iterator, Mapping, Sequence

from mixid.ecu.xcp.cells import REREAD_S, RESEND_S, SHOW_S
from mixid.ecu.xcp.originals import LabelMemory, Originals, TableMemory
from mixid_drivers.xcp.channel import now_s
from mixid_drivers.xcp.errors import RefusedError, XcpError
from mixid_drivers.xcp.master import Master

STEP_S = 0.04
MAX_STEP_S = 0.15
"""The most of a ramp that one step takes. On a link that is slower still, the ramp takes longer."""

Values = Mapping[TableMemory, bytes]


async def write_new(master: Master, originals: Originals) -> None:
    """Raises XcpError unless the tables read as the originals before, and as the new ones after."""
    mover = _Mover(master, originals, await read_tables(master, originals.tables))
    _require(mover.held, {table: table.place.original for table in originals.tables})
    await mover.move(new := {table: table.new for table in originals.tables})
    _require(mover.held, new)


async def put_back(master: Master, originals: Originals) -> list[LabelMemory]:
    """Gives the tables in which somebody else's values stay. Raises XcpError."""
    mover = _Mover(master, originals, await read_tables(master, originals.tables))
    await mover.move({table: table.place.original for table in originals.tables})
    return [table.place for table, value in mover.held.items() if value != table.place.original]


async def read_tables(master: Master, tables: Sequence[TableMemory]) -> dict[TableMemory, bytes]:
    return {table: table.place.own_bits(await _read(master, table.place)) for table in tables}


def _require(held: Values, wanted: Values) -> None:
    for table, value in held.items():
        if value != wanted[table]:
            raise XcpError(f"somebody else has changed {table.place.label}")


class _Mover:
    def __init__(self, master: Master, originals: Originals, held: Values) -> None:
        self._master = master
        self._tables, self._pace = originals.tables, originals.pace
        self._refusals: dict[TableMemory, RefusedError] = {}
        self.held = dict(held)
        """As last read or written."""
        self._stretches = {table: list(self._movable(table)) for table in self._tables}

    async def move(self, targets: Values) -> None:
        shut = {table: table.shut for table in self._tables if table.shut is not None}
        others = {table: value for table, value in targets.items() if table not in shut}
        gates = {table: targets[table] for table in shut}
        if self._differing(others):
            await self._ramp(shut, self._pace.gates_s)
        await self._ramp(others, self._pace.others_s)
        if self._differing(gates) and not self._differing(shut):
            await asyncio.sleep(self._pace.rest_s)
        await self._ramp(gates, self._pace.gates_s)

    def _movable(self, table: TableMemory) -> Iterator[slice]:
        """The cells that ever change and are not somebody else's, a packet at a time."""
        size = len(table.place.mask)
        pairs = zip(table.changing, table.place.ours(self.held[table]), strict=True)
        start = 0
        for is_movable, cells in itertools.groupby(map(all, pairs)):
            end = start + size * len(list(cells))
            if is_movable:
                yield from _packets(self._master, start, end, size)
            start = end

    def _differing(self, targets: Values) -> dict[TableMemory, bytes]:
        return {
            table: value
            for table, value in targets.items()
            if any(self.held[table][at] != value[at] for at in self._stretches[table])
        }

    async def _ramp(self, targets: Values, duration_s: float) -> None:
        starts = {table: self.held[table] for table in self._differing(targets)}
        done_s, stepped_s = 0.0, now_s()
        while starts:
            await asyncio.sleep(max(min(STEP_S, duration_s) + stepped_s - now_s(), 0))
            done_s, stepped_s = done_s + min(now_s() - stepped_s, MAX_STEP_S), now_s()
            if done_s >= duration_s:
                break
            for table, start in starts.items():
                value = table.place.between(start, targets[table], done_s / duration_s)
                await self._write(table, value, only_changes=True)
        straggling_until_s = self._master.writes_land_by_s
        await self._settle(targets)
        if targets and (wait_s := straggling_until_s - now_s()) > 0:  # a step may land late
            await asyncio.sleep(wait_s)
            await self._settle(targets)

    async def _settle(self, targets: Values) -> None:
        """Write the targets, even if they read so already: an earlier value may be on its way."""
        left = {table: value for table, value in targets.items() if self._stretches[table]}
        for _ in range(round(SHOW_S / RESEND_S)):
            for table, value in left.items():
                await self._write(table, value, only_changes=False)
            deadline_s = now_s() + RESEND_S
            while left:
                self.held |= await read_tables(self._master, list(left))
                if not (left := self._differing(left)) or now_s() >= deadline_s:
                    break
                await asyncio.sleep(REREAD_S)
        for table in left:
            cause = self._refusals.get(table, "it reads as before")
            raise XcpError(f"{table.place.label} does not take its values: {cause}")

    async def _write(self, table: TableMemory, value: bytes, only_changes: bool) -> None:
        place, before, memory = table.place, self.held[table], value
        self.held[table] = value
        try:
            if not place.is_whole:
                memory = await _read(self._master, place)
                # An ECU that applies writes late may still show the old bits of a neighbour.
                for other, bits in self.held.items():
                    if other.place.shares_cells_with(place):
                        memory = other.place.put_into(memory, bits)
            for at in self._stretches[table]:
                if not only_changes or value[at] != before[at]:
                    address = place.address + at.start
                    await self._master.write(address, place.extension, memory[at], len(place.mask))
        except RefusedError as error:  # what counts is how it reads in the end
            self._refusals[table] = error


async def _read(master: Master, place: LabelMemory) -> bytes:
    parts = [
        await master.read(place.address + at.start, place.extension, at.stop - at.start, sure=True)
        for at in _packets(master, 0, len(place.original), len(place.mask))
    ]
    return b"".join(parts)


def _packets(master: Master, start: int, end: int, cell_size: int) -> Iterator[slice]:
    """Between two of these, a command for the pedal or the watchdog gets its turn."""
    step = max(master.max_cell_size // cell_size, 1) * cell_size
    return (slice(at, min(at + step, end)) for at in range(start, end, step))
