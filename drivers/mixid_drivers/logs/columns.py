"""Recordings of decoded signals, whatever their format."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple, Protocol

from mixid_drivers.rows import Cell, Rows


class Column(NamedTuple):
    """One signal of a table."""

    name: str
    unit: str
    aliases: tuple[str, ...] = ()


class Table(Protocol):
    """A table that is open for reading."""

    columns: list[Column]

    def cells(self, chosen: Sequence[int]) -> list[Cell]:
        """Where `rows` puts each of some columns."""

    def rows(self, chosen: Sequence[int]) -> Iterator[Rows]:
        """The readings of some columns."""
