"""What a run overwrites in the ECU's memory, and how to tell its values from another's. No I/O."""

from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import NamedTuple


class Software(NamedTuple):
    """The EPK: the text that identifies an ECU's software, and where the ECU keeps it."""

    epk: str
    address: int | None


@dataclass(eq=False)
class Place:
    """The cells of one characteristic. Its values hold only the bits that belong to the label."""

    label: str
    address: int
    extension: int
    mask: bytes
    """The label's bits in one cell."""
    original: bytes
    is_counter: bool = False
    """The watchdog's counter, which is mixid's alone, whatever it holds."""
    written: list[bytes] = field(default_factory=list)
    """The values that the ECU may hold: the last that it showed, and all that were sent since.

    Empty until the first write.
    """

    @property
    def wanted(self) -> bytes:
        """The value that was sent last."""
        return self.written[-1] if self.written else self.original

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

    def shares_cells_with(self, other: "Place") -> bool:
        """Whether the two labels are different bits of the same cells."""
        return (self.address, self.extension) == (other.address, other.extension)

    def note_sending(self, value: bytes) -> None:
        self.written = [*(self.written or [self.original]), value]

    def note_reading(self, value: bytes) -> bool:
        """Forget the values that this one has replaced. False if it is none of ours."""
        known = self.written or [self.original]
        if value in self.written:
            del self.written[: self.written.index(value)]
        return all(self._is_among(known, value))

    def ours(self, value: bytes) -> list[bool]:
        """For each cell, whether it is still original or as a run left it."""
        among = self._is_among([self.original, *self.written], value)
        return [self.is_counter or is_known for is_known in among]

    def _is_among(self, known: list[bytes], value: bytes) -> Iterator[bool]:
        # Cell by cell, since the writing of a map may have been cut short.
        size = len(self.mask)
        for at in range(0, len(value), size):
            yield any(value[at : at + size] == each[at : at + size] for each in known)


class CanIds(NamedTuple):
    """How XCP uses a CAN bus."""

    command_id: int
    response_id: int
    extended: bool
    is_fd: bool
    pad: bool
    daq_ids: tuple[int, ...]


class Originals(NamedTuple):
    """All that another process needs to undo a run, with no A2L."""

    software: Software
    page: int | None
    """The calibration page that was written, if the ECU has pages."""
    can_ids: CanIds | None
    places: list[Place]
    """In the order of writing. They are restored in the reverse order."""

    @property
    def labels(self) -> str:
        return ", ".join(place.label for place in self.places)
