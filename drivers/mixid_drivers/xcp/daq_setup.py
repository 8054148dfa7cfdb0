"""Configures and starts a slave's dynamic DAQ lists."""

import asyncio
import contextlib
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

from mixid_drivers.xcp.channel import Channel, Request, UnsureError
from mixid_drivers.xcp.daq import DaqDecoder, RunningList
from mixid_drivers.xcp.daq_layout import DaqList, Format, Identification, OdtPlan, Timestamp, pack
from mixid_drivers.xcp.errors import RefusedError, XcpError
from mixid_drivers.xcp.protocol import SERVICE, Command, ErrorCode

_ATTEMPTS = 20
_TRIAL_S, _TRIAL_PACKETS = 2.0, 8

_DYNAMIC, _HAS_TIMESTAMPS, _OVERLOAD_IN_PID = 0x01, 0x10, 0x40
_STAMP_SIZE, _STAMP_FIXED = 0x07, 0x08
_STAMP_UNITS_S = (*(10.0**power for power in range(-9, 1)), 1e-12, 1e-11, 1e-10)
_MODE_TIMESTAMP = 0x10
_STOP, _START, _SELECT, _PREPARE = range(4)
_WHOLE_BYTES = 0xFF


class Processor(NamedTuple):
    """The answer to GET_DAQ_PROCESSOR_INFO."""

    properties: int
    lists: int
    events: int
    predefined_lists: int
    key: int


class DaqSetup:
    """One session's DAQ. The master hands its packets to `decoder`, or else to `overheard`."""

    def __init__(self, channel: Channel) -> None:
        self.decoder: DaqDecoder | None = None
        self.overheard: list[bytes] | None = None
        self._channel = channel
        self._numbers = range(0)
        """The lists that this session may have started."""

    async def processor(self) -> Processor | None:
        """What the slave says about its DAQ, if anything."""
        channel = self._channel
        answer = await channel.probe(channel.request(Command.GET_DAQ_PROCESSOR_INFO, answer=8))
        return Processor(*channel.unpack("BHHBB", answer)) if answer else None

    def stop_requests(self) -> list[Request]:
        """The commands that stop what this session started."""
        request = self._channel.request
        if self._numbers and self._channel.offers(Command.START_STOP_SYNCH):
            return [request(Command.START_STOP_SYNCH, "B", _STOP)]
        return [request(Command.START_STOP_DAQ_LIST, "BH", _STOP, it) for it in self._numbers]

    async def start(
        self,
        lists: Sequence[DaqList],
        timestamp: Timestamp | None,
        identification: Identification | None,
    ) -> DaqDecoder:
        """Replace whatever runs by `lists`."""
        if not lists or not all(it.entries for it in lists):
            raise XcpError("there is nothing to measure in a DAQ list")
        processor = await self.processor()
        if processor and not processor.properties & _DYNAMIC:
            raise XcpError(f"{self._channel.name} has static DAQ lists; only dynamic ones will do")
        form = await self._format(processor, timestamp)
        if processor is None and identification is not None:
            form = replace(form, identification=identification)
        elif processor is None:
            form = await self._identify(lists[0], form)
        first = processor.predefined_lists if processor else 0
        running = await self._run(lists, form, first)
        pids = [it.first_pid + odt for it in running for odt in range(len(it.layout.odts))]
        is_clear = len(set(pids)) == len(pids) and max(pids) < _pid_limit(form)
        if form.identification == Identification.ABSOLUTE and not is_clear:
            raise XcpError(f"{self._channel.name} gives its DAQ lists numbers that are ambiguous")
        self.decoder = DaqDecoder(running, form)
        return self.decoder

    async def _format(self, processor: Processor | None, timestamp: Timestamp | None) -> Format:
        channel = self._channel
        form = Format(channel.max_dto, channel.byte_order == ">")
        is_fixed = False
        if processor:
            form = replace(
                form,
                identification=Identification(processor.key >> 6),
                overload_in_pid=bool(processor.properties & _OVERLOAD_IN_PID),
            )
        if answer := await channel.probe(
            channel.request(Command.GET_DAQ_RESOLUTION_INFO, answer=8)
        ):
            granularity, max_size, mode, ticks = channel.unpack("BBxxBH", answer)
            form = replace(form, granularity=granularity or 1, max_entry_size=max_size or 4)
            size, unit, is_fixed = mode & _STAMP_SIZE, mode >> 4, bool(mode & _STAMP_FIXED)
            # A tick of unknown length makes the decoder skip the stamps.
            tick_s = ticks * _STAMP_UNITS_S[unit] if unit < len(_STAMP_UNITS_S) else 0.0
            timestamp = Timestamp(size, tick_s) if size else None
        if processor and not processor.properties & _HAS_TIMESTAMPS:
            return form
        if timestamp and timestamp.size not in (1, 2, 4):
            raise XcpError(f"{channel.name} has stamps of {timestamp.size} bytes, not 1, 2 or 4")
        stamped = replace(form, timestamp=timestamp)
        has_room = stamped.header_size(0) + form.granularity <= form.max_dto
        return stamped if has_room or is_fixed else form

    async def _identify(self, wanted: DaqList, form: Format) -> Format:
        """Find the identification field of a slave that does not state it, from two trial lists."""
        trial = DaqList(wanted.event, (wanted.entries[0]._replace(size=1),))
        await self._run([trial, trial], form, 0)
        packets = self.overheard = list[bytes]()
        try:
            for _ in range(100):
                await asyncio.sleep(_TRIAL_S / 100)
                if len(packets) >= _TRIAL_PACKETS:
                    break
        finally:
            self.overheard = None
        if len({it[0] for it in packets}) == 2:
            return form
        relative = [replace(form, identification=it) for it in list(Identification)[1:]]
        fitting = [it for it in relative if _names_two_lists(packets, it)]
        if len(fitting) > 1:
            size = form.header_size(0) + pack(trial.entries, form).odts[0][0].size
            fitting = [it for it in fitting if len(packets[0]) == size + it.identification]
        if len(fitting) != 1:
            raise XcpError(
                f"{self._channel.name} lacks GET_DAQ_PROCESSOR_INFO, and a trial of event "
                f"{wanted.event} did not show the form of its DAQ packets; is the engine running?"
            )
        return fitting[0]

    async def _run(self, lists: Sequence[DaqList], form: Format, first: int) -> list[RunningList]:
        """Allocation and WRITE_DAQ must not be repeated, so any doubt starts all over."""
        layouts = [pack(it.entries, form) for it in lists]
        counts = [len(it.odts) for it in layouts]
        is_absolute = form.identification == Identification.ABSOLUTE
        if (sum(counts) if is_absolute else max(counts)) > _pid_limit(form):
            raise XcpError(f"{self._channel.name} cannot send so many measurements")
        for _ in range(_ATTEMPTS - 1):
            with contextlib.suppress(UnsureError):
                return await self._attempt(lists, layouts, form, first)
        return await self._attempt(lists, layouts, form, first)

    async def _attempt(
        self, lists: Sequence[DaqList], layouts: list[OdtPlan], form: Format, first: int
    ) -> list[RunningList]:
        channel, request = self._channel, self._channel.request
        self.decoder = None
        await self._stop(first)
        self._numbers = range(first, first + len(lists))
        await self._allocate(layouts)
        mode = _MODE_TIMESTAMP if form.timestamp else 0
        for number, it in zip(self._numbers, lists, strict=True):
            await channel.ask(
                request(Command.SET_DAQ_LIST_MODE, "BHHBB", mode, number, it.event, 1, 0)
            )
        together = channel.offers(Command.START_STOP_SYNCH)
        is_absolute = form.identification == Identification.ABSOLUTE
        running = []
        for number, layout in zip(self._numbers, layouts, strict=True):
            action = _SELECT if together else _START
            [answer] = await channel.ask(
                request(Command.START_STOP_DAQ_LIST, "BH", action, number, answer=1 + is_absolute)
            )
            running.append(RunningList(layout, number, answer[1] if is_absolute else 0))
        if together:
            await self._start_selected()
        return running

    async def _stop(self, first: int) -> None:
        """Stop all lists, those of an earlier master too, and free them."""
        channel, request = self._channel, self._channel.request
        # A slave may refuse to stop when nothing runs. FREE_DAQ shows any refusal that matters.
        with contextlib.suppress(RefusedError):
            if await channel.probe(request(Command.START_STOP_SYNCH, "B", _STOP)) is None:
                for number in range(first, first + SERVICE):
                    await channel.ask(request(Command.START_STOP_DAQ_LIST, "BH", _STOP, number))
        if await channel.probe(request(Command.FREE_DAQ)) is None:
            raise XcpError(f"{channel.name} has static DAQ lists; only dynamic ones will do")

    async def _allocate(self, layouts: list[OdtPlan]) -> None:
        ask, request = self._channel.ask, self._channel.request
        numbered = list(zip(self._numbers, layouts, strict=True))
        odts = [(n, odt, entries) for n, it in numbered for odt, entries in enumerate(it.odts)]
        await ask(request(Command.ALLOC_DAQ, "xH", len(layouts)), attempts=1)
        for number, layout in numbered:
            await ask(request(Command.ALLOC_ODT, "xHB", number, len(layout.odts)), attempts=1)
        for number, odt, entries in odts:
            await ask(
                request(Command.ALLOC_ODT_ENTRY, "xHBB", number, odt, len(entries)), attempts=1
            )
        for number, odt, entries in odts:
            for index, (address, extension, size) in enumerate(entries):
                await ask(
                    request(Command.SET_DAQ_PTR, "xHBB", number, odt, index),
                    request(Command.WRITE_DAQ, "BBBI", _WHOLE_BYTES, size, extension, address),
                    attempts=1,
                )

    async def _start_selected(self) -> None:
        channel = self._channel
        start = channel.request(Command.START_STOP_SYNCH, "B", _START)
        try:
            await channel.ask(start, attempts=1)
        except RefusedError as refusal:
            if refusal.code == ErrorCode.CMD_BUSY:
                raise
            try:
                await channel.ask(channel.request(Command.START_STOP_SYNCH, "B", _PREPARE))
            except RefusedError:
                raise refusal from None
            await channel.ask(start, attempts=1)


def _pid_limit(form: Format) -> int:
    """How many ODT numbers there are that cannot be taken for another kind of packet."""
    return SERVICE & 0x7F if form.overload_in_pid else SERVICE


def _names_two_lists(packets: list[bytes], form: Format) -> bool:
    """Whether the packets, read in this form, are the first ODTs of lists 0 and 1."""
    seen = {form.identifier_of(it) for it in packets}
    return seen == {form.identifier(number, 0, 0) for number in (0, 1)}
