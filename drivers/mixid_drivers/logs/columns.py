"""The interface to a recording of decoded signals: a text table, an MDF file or an MLG log."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple, Protocol

from mixid_drivers.rows import Rows, Slot

UNSCALED = "unscaled"
"""Stands for the unit of a column whose values have a scale that the file does not give."""


class Column(NamedTuple):
    """One signal of a table."""

    name: str
    unit: str
    aliases: tuple[str, ...] = ()


class Table(Protocol):
    """A table that is open for reading."""

    columns: list[Column]

    def slots(self, chosen: Sequence[int]) -> list[Slot]:
        """Where `rows` puts each of the chosen columns."""

    def rows(self, chosen: Sequence[int]) -> Iterator[Rows]:
        """The readings of the chosen columns."""
