"""Finds the counts, axis points and function values in a characteristic's record."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from mixid_drivers.errors import InputError

AXIS_NAMES = "XYZ45"


@dataclass(frozen=True)
class Part:
    """An entry of a record layout: one number, or the points of an axis, or the values."""

    dtype: np.dtype[Any]
    alignment: int = 1
    count_of: int | None = None  # the axis whose number of points it holds
    points_of: int | None = None  # the axis whose points it holds
    is_reversed: bool = False  # INDEX_DECR: the last point comes first


class Places(NamedTuple):
    """Where a record's parts are at present. Offsets count bytes from its address."""

    counts: tuple[int, ...]  # of each axis's points
    points: dict[int, tuple[int, Part]]  # the offset and entry of each axis that it holds
    values: int
    cell_count: int  # with the spare cells between those of a static map
    end: int


@dataclass(frozen=True)
class Record:
    """The memory of a characteristic, or of a shared axis with its points as the values.

    A dynamic record closes up when an axis has fewer points than `shape` allows. In a static one
    everything stays in its place.
    """

    address: int
    header: tuple[Part, ...]  # what precedes the values
    values: Part
    shape: tuple[int, ...] = ()  # the most points of each axis
    is_static: bool = False
    neighbour: tuple[int, str] | None = None  # the next object's offset and name, if within `size`
    trailer: tuple[Part, ...] = ()  # what follows the values
    is_by_column: bool = False  # COLUMN_DIR: the Y index runs fastest
    may_close_up: bool = False  # STATIC_ADDRESS_OFFSETS: the values stay, but perhaps not each cell
    fixed_counts: frozenset[int] = frozenset()  # the axes with FIX_NO_AXIS_PTS

    @property
    def size(self) -> int:
        """To the end of the values, with every axis at its longest."""
        return self._walk(None, {}, ()).end

    @property
    def whole_size(self) -> int:
        """With the trailer too."""
        return self._walk(None, {}, self.trailer).end

    def cells(self, record: bytes) -> tuple[int, int]:
        places = self._within_room(self._walk(record, {}, ()))
        return places.values, places.cell_count

    def places(self, record: bytes, shared_counts: Mapping[int, int]) -> Places:
        """`shared_counts` has the number of points that each shared axis has at present."""
        places = self._within_room(self._walk(record, shared_counts, self.trailer))
        for axis, shared in shared_counts.items():
            if (own := places.counts[axis]) != shared:
                name = AXIS_NAMES[axis]
                raise InputError(f"its {name} axis has {own} points, but {shared} in AXIS_PTS")
        if len(record) < places.end:
            raise InputError(f"{len(record)} bytes are too few for its record of {places.end}")
        return places

    def cell_order(self, counts: tuple[int, ...]) -> NDArray[np.intp]:
        """Each cell's number in the memory, indexed by the axes' points as they are stored."""
        inner = slice(1, None) if self.is_by_column else slice(None, -1)
        if self.may_close_up and counts[inner] != self.shape[inner]:
            raise InputError(
                "it has STATIC_ADDRESS_OFFSETS and fewer than its most points, so the place of its"
                " cells is not certain"
            )
        room = self.shape if self.is_static else counts
        cells = np.arange(math.prod(room)).reshape(room, order="C" if self.is_by_column else "F")
        return np.asarray(cells[tuple(map(slice, counts))])

    def _within_room(self, places: Places) -> Places:
        end = places.values + places.cell_count * self.values.dtype.itemsize
        if self.neighbour and end > self.neighbour[0]:
            raise InputError(
                f"its {places.cell_count} values would reach into {self.neighbour[1]}, which "
                f"starts {self.neighbour[0]} bytes behind it, so its size is not certain"
            )
        return places

    def _walk(
        self, record: bytes | None, shared_counts: Mapping[int, int], trailer: tuple[Part, ...]
    ) -> Places:
        counts = [
            most if axis in self.fixed_counts else min(most, shared_counts.get(axis, most))
            for axis, most in enumerate(self.shape)
        ]
        lengths = self.shape if self.is_static else counts
        points, offset, values_at = {}, 0, 0
        for part in (*self.header, self.values, *trailer):
            offset, length = self._aligned(offset, part), 1
            if part is self.values:
                values_at, length = offset, math.prod(lengths)
            elif part.points_of is not None:
                points[part.points_of], length = (offset, part), lengths[part.points_of]
            elif part.count_of is not None and record is not None:
                counts[part.count_of] = self._stored_count(record, offset, part, part.count_of)
            offset += length * part.dtype.itemsize
        # The used cells of a static map have spare ones between them, so all cells are counted.
        cell_count = math.prod(lengths if len(counts) > 1 else counts)
        return Places(tuple(counts), points, values_at, cell_count, offset)

    def _aligned(self, offset: int, part: Part) -> int:
        if offset and self.address % part.alignment:
            # Tools differ on whether padding counts from the record's start or from address 0.
            raise InputError(
                f"its address {self.address:#x} breaks the alignment of {part.alignment} bytes "
                "within its record, so the place of its values is not certain"
            )
        return offset + -offset % part.alignment

    def _stored_count(self, record: bytes, offset: int, part: Part, axis: int) -> int:
        if len(record) < offset + part.dtype.itemsize:
            raise InputError(f"{len(record)} bytes of its record are too few to hold its counts")
        count = int(np.frombuffer(record, part.dtype, 1, offset)[0])
        if not 1 <= count <= self.shape[axis]:
            raise InputError(
                f"the ECU holds {count} as the number of its {AXIS_NAMES[axis]} axis points, and "
                f"the A2L allows 1 to {self.shape[axis]}. Is this the A2L of the ECU's software?"
            )
        return count
