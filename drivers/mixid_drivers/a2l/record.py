"""Finds the function values in a characteristic's record, behind its counts and axis points."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from mixid_drivers.errors import InputError

AXIS_NAMES = "XYZ45"


@dataclass(frozen=True)
class Part:
    """An entry of a record layout: one number, or the points of an axis, or the values."""

    dtype: np.dtype[Any]
    alignment: int = 1
    count_of: int | None = None  # the axis whose number of points it holds
    points_of: int | None = None  # the axis whose points it holds


@dataclass(frozen=True)
class Record:
    """The memory of a characteristic, up to the end of its function values.

    A dynamic record closes up when an axis has fewer points than `shape` allows. In a static one
    everything stays in its place.
    """

    address: int
    header: tuple[Part, ...]  # what precedes the values
    values: Part
    shape: tuple[int, ...] = ()  # the most points of each axis
    is_static: bool = False
    neighbour: tuple[int, str] | None = None  # the next object's offset and name, if within `size`

    @property
    def size(self) -> int:
        """With every axis at its longest."""
        offset, count = self._walk(None)
        return offset + count * self.values.dtype.itemsize

    def cells(self, record: bytes) -> tuple[int, int]:
        offset, count = self._walk(record)
        if self.neighbour and offset + count * self.values.dtype.itemsize > self.neighbour[0]:
            raise InputError(
                f"its {count} values would reach into {self.neighbour[1]}, which starts "
                f"{self.neighbour[0]} bytes behind it, so its size is not certain"
            )
        return offset, count

    def _walk(self, record: bytes | None) -> tuple[int, int]:
        counts, offset = list(self.shape), 0
        for part in self.header:
            offset = self._aligned(offset, part)
            if part.count_of is not None and record is not None:
                counts[part.count_of] = self._stored_count(record, offset, part, part.count_of)
            lengths = self.shape if self.is_static else counts
            length = 1 if part.points_of is None else lengths[part.points_of]
            offset += length * part.dtype.itemsize
        # The used cells of a static map have spare ones between them, so all cells are counted.
        has_gaps = self.is_static and len(counts) > 1
        return self._aligned(offset, self.values), math.prod(self.shape if has_gaps else counts)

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
