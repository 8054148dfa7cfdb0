"""Where signals lie in CAN frames: what mixid needs to know of a DBC."""

from typing import NamedTuple

from mixid_drivers.can.frame import ERROR, EXTENDED, ID_MASK, REMOTE

_MAX_FRAME_BYTES = 64
_MAX_SIGNAL_BITS = 64  # longer ones are byte strings


class Bits(NamedTuple):
    """A run of bits, numbered as in a DBC."""

    start: int
    length: int
    big_endian: bool

    @property
    def positions(self) -> list[int]:
        """Each bit as 8 · byte + bit, the least significant first."""
        if not self.big_endian:
            return list(range(self.start, self.start + self.length))
        first = self.start ^ 7  # counted from the top bit of the first byte
        return [index ^ 7 for index in reversed(range(first, first + self.length))]

    @property
    def bytes_needed(self) -> int:
        """The length of the shortest frame that holds the bits."""
        return max(self.positions) // 8 + 1


class Page(NamedTuple):
    """The values of a multiplexer under which a signal is present."""

    bits: Bits
    values: tuple[int, ...]


class Field(NamedTuple):
    """One signal of a message."""

    name: str
    bits: Bits
    signed: bool = False
    floating: bool = False
    scale: float = 1.0
    offset: float = 0.0
    unit: str = ""
    limits: tuple[float, float] | None = None
    """The range that the DBC declares, if it does."""
    labels: tuple[tuple[int, str], ...] = ()
    """Raw values that have a name."""
    pages: tuple[Page, ...] = ()
    initial_raw: float = 0
    flaw: str = ""
    """Where and why the DBC's definition cannot be read. The rest then means nothing."""

    @property
    def misfit(self) -> str:
        """Why the bits are no number in a CAN frame, if so."""
        length = self.bits.length
        if not 0 < length <= _MAX_SIGNAL_BITS or (self.floating and length not in (32, 64)):
            kind = "float" if self.floating else "number"
            return f"{self.name} is a {kind} of {length} bits; mend the DBC"
        if self.bytes_needed > _MAX_FRAME_BYTES:
            return f"{self.name} does not fit a CAN frame; mend the DBC"
        return ""

    @property
    def bytes_needed(self) -> int:
        """The length of the shortest frame that holds the signal."""
        return max(bits.bytes_needed for bits in (self.bits, *(page.bits for page in self.pages)))

    @property
    def raw_range(self) -> tuple[int, int]:
        """The least and the greatest integer that the bits hold."""
        count = 1 << self.bits.length
        return (-count // 2, count // 2 - 1) if self.signed else (0, count - 1)

    def shares_frames_with(self, other: "Field") -> bool:
        """False if a multiplexer keeps two signals of a message apart."""
        return not any(
            mine.bits == theirs.bits and not set(mine.values) & set(theirs.values)
            for mine in self.pages
            for theirs in other.pages
        )

    def physical(self, raw: float) -> float:
        """Scale a raw value, with exactly the decoder's rounding."""
        return float(raw) * self.scale + self.offset


class Message(NamedTuple):
    """One message of a DBC."""

    name: str
    can_id: int
    extended: bool
    fd: bool
    length: int
    fields: tuple[Field, ...]
    flaw: str = ""
    """As a field's."""
    flaw_in_sending: str = ""
    """Likewise, for what only a sender must be sure of, such as a start value."""

    @property
    def misfit(self) -> str:
        """Why this is no CAN frame, if so."""
        fits = self.length <= _MAX_FRAME_BYTES
        return "" if fits else f"{self.name} does not fit a CAN frame; mend the DBC"

    def flaw_of(self, field: Field) -> str:
        """Why one of its signals cannot be read, if so."""
        return self.flaw or field.flaw or self.misfit or field.misfit

    def __str__(self) -> str:
        return f"{self.name} (0x{self.can_id:X})"


class Database(NamedTuple):
    """The content of one DBC file."""

    messages: tuple[Message, ...]
    warnings: tuple[str, ...]


class Selector(NamedTuple):
    """Which frames carry a message."""

    message: Message
    mask: int = ID_MASK
    channels: tuple[str, ...] = ()
    """The channels to accept; if empty, any."""

    @property
    def key_mask(self) -> int:
        """The bits of a frame's key that must equal those of `key`."""
        return self.mask | EXTENDED | REMOTE | ERROR

    @property
    def key(self) -> int:
        """The masked key of the data frames that match."""
        return (self.message.can_id & self.mask) | self.message.extended * EXTENDED

    def matches(self, other: Message) -> bool:
        """Whether the frames of another message would be taken for this one's."""
        return Selector(other, self.mask).key == self.key
