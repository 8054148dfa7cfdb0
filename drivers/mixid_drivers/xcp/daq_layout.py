"""How the entries of a DAQ list are packed into ODTs, each of which travels as one packet."""

from dataclasses import dataclass
from enum import IntEnum
from typing import NamedTuple

from mixid_drivers.xcp.errors import XcpError

_MAX_ENTRIES_PER_ODT = 0xFF


class Entry(NamedTuple):
    """A stretch of memory to measure."""

    address: int
    extension: int
    size: int


class DaqList(NamedTuple):
    """What to measure at each occurrence of an event."""

    event: int
    entries: tuple[Entry, ...]


class Timestamp(NamedTuple):
    """The size of the slave's stamps in bytes, and the time that one count stands for."""

    size: int
    tick_s: float


class Identification(IntEnum):
    """How a packet names its ODT: by an absolute number, or by a relative one and the list's."""

    ABSOLUTE = 0
    LIST_BYTE = 1
    LIST_WORD = 2
    LIST_WORD_ALIGNED = 3

    @property
    def size(self) -> int:
        return self + 1


@dataclass(frozen=True)
class Format:
    """The form and limits of a slave's DAQ packets."""

    max_dto: int
    big_endian: bool = False
    identification: Identification = Identification.ABSOLUTE
    timestamp: Timestamp | None = None
    overload_in_pid: bool = False
    granularity: int = 1
    """An entry's address and size must be multiples of it."""
    max_entry_size: int = 4

    def header_size(self, odt: int) -> int:
        """The bytes before the data in the packet of a list's ODT."""
        stamp_size = self.timestamp.size if self.timestamp and odt == 0 else 0
        return self.identification.size + stamp_size

    def identifier(self, number: int, first_pid: int, odt: int) -> bytes:
        """The bytes that name an ODT of list `number`, without any fill byte."""
        if self.identification == Identification.ABSOLUTE:
            return bytes([first_pid + odt])
        size = 1 if self.identification == Identification.LIST_BYTE else 2
        return bytes([odt]) + number.to_bytes(size, "big" if self.big_endian else "little")

    def identifier_of(self, packet: bytes) -> bytes:
        """A packet's identifier, in the form that `identifier` gives."""
        is_aligned = self.identification == Identification.LIST_WORD_ALIGNED
        return packet[:1] + packet[1 + is_aligned : self.identification.size]


class OdtPlan(NamedTuple):
    """A list's ODTs, and where the wanted bytes lie in their joined data."""

    odts: tuple[tuple[Entry, ...], ...]
    slices: tuple[slice, ...]


def pack(entries: tuple[Entry, ...], form: Format) -> OdtPlan:
    """Put each entry into the first ODT with room. Only one that fits no ODT is split."""
    if not entries or any(it.size < 1 for it in entries):
        raise XcpError("a DAQ list needs entries, each of at least one byte")
    odts: list[list[Entry]] = [[]]
    places = []
    for entry in entries:
        for piece in _pieces(entry, form):
            index = next((i for i, it in enumerate(odts) if _fits(piece, it, i, form)), len(odts))
            if index == len(odts):
                odts.append([])
            start = max(entry.address - piece.address, 0)
            end = min(entry.address + entry.size - piece.address, piece.size)
            places.append((index, _size(odts[index]) + start, end - start))
            odts[index].append(piece)
    if not odts[0]:
        # The stamp left no room for a whole entry, and slaves may refuse an empty ODT.
        filler = odts[1][0]._replace(size=form.granularity)
        odts[0] += [filler] if _fits(filler, [], 0, form) else []
    slices: list[slice] = []
    for index, offset, size in places:
        start = sum(map(_size, odts[:index])) + offset
        joins = slices and slices[-1].stop == start
        slices.append(slice(slices.pop().start if joins else start, start + size))
    return OdtPlan(tuple(map(tuple, odts)), tuple(slices))


def _pieces(entry: Entry, form: Format) -> list[Entry]:
    """An entry widened to the granularity, and cut to the largest size that the slave takes."""
    start = entry.address - entry.address % form.granularity
    end = entry.address + entry.size + -(entry.address + entry.size) % form.granularity
    most = min(form.max_entry_size, form.max_dto - form.header_size(1))
    if most < form.granularity:
        raise XcpError("the ECU's DAQ packets have no room for an entry")
    # Cutting at a power of two keeps the words of an array whole.
    step = most if end - start <= most else 1 << (most.bit_length() - 1)
    return [Entry(at, entry.extension, min(step, end - at)) for at in range(start, end, step)]


def _fits(piece: Entry, odt: list[Entry], index: int, form: Format) -> bool:
    # Some slaves allow only one address extension in an ODT.
    if odt and (odt[0].extension != piece.extension or len(odt) == _MAX_ENTRIES_PER_ODT):
        return False
    return form.header_size(index) + _size(odt) + piece.size <= form.max_dto


def _size(odt: list[Entry]) -> int:
    return sum(it.size for it in odt)
