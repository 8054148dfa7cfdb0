"""What a run overwrites in the ECU's memory, and how to tell its values from another's. No I/O."""

import struct
from dataclasses import dataclass
from typing import Literal, NamedTuple

from mixid.ecu.xcp.endpoint import Endpoint

Span = tuple[bytes, bytes]
"""Two values of a label. Each cell may hold anything from its value in one to that in the other."""

_FLOATS = {2: "e", 4: "f", 8: "d"}


class Software(NamedTuple):
    """The EPK: the text that identifies an ECU's software, and where the ECU keeps it."""

    epk: str
    address: int | None


@dataclass(frozen=True)
class LabelMemory:
    """The cells of one characteristic. Its values hold only the bits that belong to the label."""

    label: str
    address: int
    extension: int
    mask: bytes
    """The label's bits in one cell."""
    original: bytes
    spans: tuple[Span, ...] = ()
    """The run's range: all that it may write, beside the original."""
    kind: str = "u"
    """Of the number in a cell: "u" is unsigned, "i" signed and "f" floating-point."""
    byte_order: Literal["little", "big"] = "little"
    is_counter: bool = False
    """The watchdog's counter, which is mixid's alone, whatever it holds."""
    original_text: str = ""
    """The original in its physical unit, for a person."""

    @property
    def is_whole(self) -> bool:
        """Whether all bits of its cells are the label's."""
        return all(byte == 0xFF for byte in self.mask)

    def own_bits(self, memory: bytes) -> bytes:
        """The value in the cells as they were read."""
        return bytes(byte & self.mask[at % len(self.mask)] for at, byte in enumerate(memory))

    def put_into(self, memory: bytes, value: bytes) -> bytes:
        """The cells with a value in the label's bits, and the other bits as they are."""
        own = self.own_bits(memory)
        return bytes(byte ^ old | new for byte, old, new in zip(memory, own, value, strict=True))

    def shares_cells_with(self, other: "LabelMemory") -> bool:
        """Whether the two labels are different bits of the same cells."""
        return (self.address, self.extension) == (other.address, other.extension)

    def ours(self, value: bytes) -> list[bool]:
        """For each cell, whether it is original or within the run's range.

        Cell by cell, since the writing of a map may have been cut short.
        """
        size = len(self.mask)
        cells = (slice(at, at + size) for at in range(0, len(value), size))
        return [self.is_counter or self._is_ours(value, cell) for cell in cells]

    def between(self, start: bytes, end: bytes, share: float) -> bytes:
        """The value at a share of the way, cell by cell and in raw numbers."""
        size = len(self.mask)
        pairs = ((start[at : at + size], end[at : at + size]) for at in range(0, len(end), size))
        return b"".join(a if a == b else self._cell_between(a, b, share) for a, b in pairs)

    def _cell_between(self, start: bytes, end: bytes, share: float) -> bytes:
        first, size = self._number(start), len(start)
        change = share * (self._number(end) - first)
        if self.kind == "f":
            word = int.from_bytes(struct.pack(f">{_FLOATS[size]}", first + change))
        else:
            mask = int.from_bytes(self.mask, self.byte_order)
            step = mask & -mask
            word = int(first) + step * round(change / step) & mask
        return word.to_bytes(size, self.byte_order)

    def _is_ours(self, value: bytes, cell: slice) -> bool:
        ends = (sorted(self._number(end[cell]) for end in span) for span in self.spans)
        number = self._number(value[cell])
        return value[cell] == self.original[cell] or any(a <= number <= b for a, b in ends)

    def _number(self, cell: bytes) -> float:
        word = int.from_bytes(cell, self.byte_order)
        if self.kind == "f":
            size = len(cell)
            return float(struct.unpack(f">{_FLOATS[size]}", word.to_bytes(size))[0])
        sign_bit = 1 << int.from_bytes(self.mask, self.byte_order).bit_length() - 1
        return word - 2 * (word & sign_bit) if self.kind == "i" else word


class TableMemory(NamedTuple):
    """A table that gets new values."""

    place: LabelMemory
    new: bytes
    shut: bytes | None = None
    """For a gate: what it holds while the other tables change."""

    @property
    def changing(self) -> list[bool]:
        """For each cell, whether it ever leaves its original."""
        old, new, size = self.place.original, self.new, len(self.place.mask)
        cells = (slice(at, at + size) for at in range(0, len(old), size))
        return [not old[cell] == new[cell] == (self.shut or new)[cell] for cell in cells]


class Pace(NamedTuple):
    """Of a change of tables, as `Changeover.times_s` gives it."""

    gates_s: float = 0.0
    others_s: float = 0.0
    rest_s: float = 0.0

    @property
    def total_s(self) -> float:
        return 2 * self.gates_s + self.others_s + self.rest_s


class Originals(NamedTuple):
    """All that another process needs to undo a run, with no settings and no A2L."""

    endpoint: Endpoint
    software: Software
    pages: dict[int, int]
    """By segment, the calibration page that was written."""
    places: list[LabelMemory]
    """In the order of writing. They are restored in the reverse order."""
    tables: tuple[TableMemory, ...] = ()
    """They are restored after the places, in ramps."""
    pace: Pace = Pace()

    @property
    def labels(self) -> str:
        return ", ".join(place.label for place in (*self.places, *(it.place for it in self.tables)))
