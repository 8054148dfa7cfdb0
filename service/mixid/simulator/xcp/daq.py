"""Dynamic DAQ: the lists that a master sets up, and the packets that they give."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import NamedTuple

from mixid.simulator.xcp.labels import EVENTS
from mixid.simulator.xcp.memory import Memory
from mixid.simulator.xcp.protocol import Command, Dialect, Error, require

MAX_LISTS = 16
MAX_ODTS = 0xFC
"""Higher numbers in a packet's first byte mark answers and events."""
WHOLE_ELEMENT = 0xFF
"""The bit offset of an entry that is not a single bit."""
SELECTED, TIMESTAMPED, RUNNING = 0x01, 0x10, 0x40
"""Bits of a list's mode. The second also tells in the processor's properties of timestamps."""
DYNAMIC_WITH_PRESCALER = 0x03
STOP, START, SELECT = range(3)
STOP_ALL, START_SELECTED, STOP_SELECTED = range(3)
_ALLOCATIONS = (Command.FREE_DAQ, Command.ALLOC_DAQ, Command.ALLOC_ODT, Command.ALLOC_ODT_ENTRY)


class Entry(NamedTuple):
    """A piece of memory in an ODT."""

    address: int = 0
    extension: int = 0
    size: int = 0


@dataclass
class DaqList:
    """What is sent at an event: one packet for each ODT."""

    odts: list[list[Entry]] = field(default_factory=list)
    event: int | None = None
    timestamped: bool = False
    prescaler: int = 1
    selected: bool = False
    running: bool = False
    events_seen: int = 0


class Daq:
    """The DAQ processor. A handler takes a command's parameters, and gives the answer's."""

    def __init__(self, dialect: Dialect, memory: Memory, clock_s: Callable[[], float]) -> None:
        self._dialect = dialect
        self._memory = memory
        self._clock_s = clock_s
        self._lists: list[DaqList] = []
        self._last_allocation: Command | None = None
        self._pointer: tuple[int, int, int] | None = None
        self.handlers: dict[Command, Callable[[bytes], bytes | None]] = {
            Command.FREE_DAQ: self._free,
            Command.ALLOC_DAQ: self._allocate_lists,
            Command.ALLOC_ODT: self._allocate_odts,
            Command.ALLOC_ODT_ENTRY: self._allocate_entries,
            Command.CLEAR_DAQ_LIST: self._clear_list,
            Command.SET_DAQ_PTR: self._set_pointer,
            Command.WRITE_DAQ: self._write_entry,
            Command.SET_DAQ_LIST_MODE: self._set_mode,
            Command.GET_DAQ_LIST_MODE: self._get_mode,
            Command.START_STOP_DAQ_LIST: self._start_stop_list,
            Command.START_STOP_SYNCH: self._start_stop_together,
            Command.GET_DAQ_CLOCK: self._get_clock,
            Command.GET_DAQ_PROCESSOR_INFO: self._processor_info,
            Command.GET_DAQ_RESOLUTION_INFO: self._resolution_info,
        }

    @property
    def is_running(self) -> bool:
        """Whether any list is."""
        return any(each.running for each in self._lists)

    def stop(self) -> None:
        """Stop all lists."""
        for each in self._lists:
            each.running = each.selected = False

    def forget(self) -> None:
        """Lose all lists, as at power-on."""
        self._lists, self._last_allocation, self._pointer = [], None, None

    def sample(self, event: int) -> list[bytes]:
        """The packets of the lists that are due at this event."""
        packets = []
        for number, each in enumerate(self._lists):
            if each.running and each.event == event:
                if each.events_seen % each.prescaler == 0:
                    packets += [self._packet(number, odt) for odt in range(len(each.odts))]
                each.events_seen += 1
        return packets

    def _packet(self, number: int, odt: int) -> bytes:
        dialect, daq_list = self._dialect, self._lists[number]
        if dialect.identification_type:
            packet = dialect.pack(("BB", "BH", "BxH")[dialect.identification_type - 1], odt, number)
        else:
            packet = bytes([self._first_pid(number) + odt])
        if odt == 0 and daq_list.timestamped:
            settings = dialect.settings
            packet += self._ticks().to_bytes(settings.timestamp_bytes, settings.byte_order)
        return packet + b"".join(self._memory.read(*it) for it in daq_list.odts[odt] if it.size)

    def _ticks(self) -> int:
        settings = self._dialect.settings
        ticks = int(self._clock_s() * 1e9 / settings.timestamp_tick_ns)
        return ticks % (1 << 8 * settings.timestamp_bytes)

    def _first_pid(self, number: int) -> int:
        return sum(len(each.odts) for each in self._lists[:number])

    def _list(self, number: int) -> DaqList:
        require(number < len(self._lists), Error.OUT_OF_RANGE)
        return self._lists[number]

    def _stopped_list(self, number: int) -> DaqList:
        require(not self._list(number).running, Error.DAQ_ACTIVE)
        return self._lists[number]

    def _free(self, _: bytes) -> None:
        self.forget()
        self._last_allocation = Command.FREE_DAQ

    def _allocating(self, command: Command) -> None:
        """Insist on the standard's order: free, all lists, all ODTs, all entries."""
        before = _ALLOCATIONS[_ALLOCATIONS.index(command) - 1]
        require(self._last_allocation in (before, command), Error.SEQUENCE)
        require(not self.is_running, Error.DAQ_ACTIVE)
        self._last_allocation = command

    def _allocate_lists(self, parameters: bytes) -> None:
        (count,) = self._dialect.unpack("xH", parameters)
        self._allocating(Command.ALLOC_DAQ)
        require(count <= MAX_LISTS, Error.MEMORY_OVERFLOW)
        self._lists = [DaqList() for _ in range(count)]

    def _allocate_odts(self, parameters: bytes) -> None:
        number, count = self._dialect.unpack("xHB", parameters)
        self._allocating(Command.ALLOC_ODT)
        daq_list = self._list(number)
        others = sum(len(each.odts) for each in self._lists if each is not daq_list)
        require(others + count <= MAX_ODTS, Error.MEMORY_OVERFLOW)
        daq_list.odts = [[] for _ in range(count)]

    def _allocate_entries(self, parameters: bytes) -> None:
        number, odt, count = self._dialect.unpack("xHBB", parameters)
        self._allocating(Command.ALLOC_ODT_ENTRY)
        odts = self._list(number).odts
        require(odt < len(odts), Error.OUT_OF_RANGE)
        odts[odt], self._pointer = [Entry()] * count, None

    def _clear_list(self, parameters: bytes) -> None:
        (number,) = self._dialect.unpack("xH", parameters)
        self._lists[number] = DaqList([[Entry()] * len(odt) for odt in self._list(number).odts])

    def _set_pointer(self, parameters: bytes) -> None:
        number, odt, index = self._dialect.unpack("xHBB", parameters)
        odts = self._stopped_list(number).odts
        require(odt < len(odts) and index < len(odts[odt]), Error.OUT_OF_RANGE)
        self._pointer = number, odt, index

    def _write_entry(self, parameters: bytes) -> None:
        bit_offset, size, extension, address = self._dialect.unpack("BBBI", parameters)
        require(self._pointer, Error.SEQUENCE)
        assert self._pointer is not None
        number, odt, index = self._pointer
        entries = self._stopped_list(number).odts[odt]
        require(index < len(entries) and bit_offset == WHOLE_ELEMENT, Error.OUT_OF_RANGE)
        require(size <= self._dialect.max_entry_bytes, Error.OUT_OF_RANGE)
        if size:
            self._memory.read(address, extension, size)  # refuses what is not there
        entries[index] = Entry(address, extension, size)
        self._pointer = number, odt, index + 1

    def _set_mode(self, parameters: bytes) -> None:
        mode, number, event, prescaler, _ = self._dialect.unpack("BHHBB", parameters)
        daq_list = self._stopped_list(number)
        require(mode & ~self._timestamp_bit() == 0, Error.MODE_NOT_VALID)
        require(event < len(EVENTS) and prescaler, Error.OUT_OF_RANGE)
        daq_list.event, daq_list.prescaler, daq_list.timestamped = event, prescaler, bool(mode)

    def _get_mode(self, parameters: bytes) -> bytes:
        it = self._list(*self._dialect.unpack("xH", parameters))
        mode = SELECTED * it.selected | TIMESTAMPED * it.timestamped | RUNNING * it.running
        return self._dialect.pack("B2xHBx", mode, it.event or 0, it.prescaler)

    def _start_stop_list(self, parameters: bytes) -> bytes:
        mode, number = self._dialect.unpack("BH", parameters)
        daq_list = self._list(number)
        require(mode in (STOP, START, SELECT), Error.MODE_NOT_VALID)
        require(mode == STOP or self._can_run(daq_list), Error.DAQ_CONFIG)
        if mode == SELECT:
            daq_list.selected = True
        else:
            daq_list.running = mode == START
        return bytes([0 if self._dialect.identification_type else self._first_pid(number)])

    def _start_stop_together(self, parameters: bytes) -> None:
        (mode,) = self._dialect.unpack("B", parameters)
        require(mode in (STOP_ALL, START_SELECTED, STOP_SELECTED), Error.MODE_NOT_VALID)
        chosen = [each for each in self._lists if each.selected or mode == STOP_ALL]
        require(mode != START_SELECTED or all(map(self._can_run, chosen)), Error.DAQ_CONFIG)
        for each in chosen:
            each.running, each.selected = mode == START_SELECTED, False

    def _can_run(self, daq_list: DaqList) -> bool:
        """Whether the list has an event, and each of its ODTs fits into a packet."""
        sizes = [sum(entry.size for entry in odt) for odt in daq_list.odts]
        if daq_list.event is None or not sizes:
            return False
        sizes[0] += self._dialect.settings.timestamp_bytes * daq_list.timestamped
        return self._dialect.identification_bytes + max(sizes) <= self._dialect.max_dto

    def _timestamp_bit(self) -> int:
        return TIMESTAMPED if self._dialect.settings.timestamp_bytes else 0

    def _get_clock(self, _: bytes) -> bytes:
        require(self._timestamp_bit(), Error.CMD_UNKNOWN)
        return self._dialect.pack("3xI", self._ticks())

    def _processor_info(self, _: bytes) -> bytes:
        properties = DYNAMIC_WITH_PRESCALER | self._timestamp_bit()
        key = self._dialect.identification_type << 6
        return self._dialect.pack("BHHBB", properties, MAX_LISTS, len(EVENTS), 0, key)

    def _resolution_info(self, _: bytes) -> bytes:
        dialect = self._dialect
        mode = dialect.settings.timestamp_bytes | dialect.timestamp_unit << 4
        largest = dialect.max_entry_bytes
        return dialect.pack("BBBBBH", 1, largest, 1, 0, mode, dialect.timestamp_ticks)
