"""A value, block, curve or map with its axes: from an ECU's bytes to physical values, and back."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, Literal, NamedTuple

import numpy as np
from numpy.typing import NDArray

from mixid_drivers.a2l.conversion import Conversion, Floats
from mixid_drivers.a2l.objects import Characteristic
from mixid_drivers.a2l.record import AXIS_NAMES, Places, Record
from mixid_drivers.errors import InputError

AxisKind = Literal["STD_AXIS", "FIX_AXIS", "COM_AXIS"]


class Span(NamedTuple):
    """A stretch of an ECU's memory."""

    address: int
    extension: int
    size: int


Memory = Mapping[Span, bytes]


@dataclass(frozen=True)
class SharedAxis:
    """An AXIS_PTS."""

    label: str
    extension: int
    record: Record

    @property
    def span(self) -> Span:
        return Span(self.record.address, self.extension, self.record.size)


@dataclass(frozen=True, kw_only=True)
class Axis:
    kind: AxisKind
    input: str | None  # the label of the measurement that the ECU looks up
    conversion: Conversion
    unit: str
    most_points: int
    has_fixed_count: bool  # it always has the most points
    dtype: np.dtype[Any] | None = None  # of its points, if they are in memory
    fixed_points: tuple[float, ...] | None = None  # of a FIX_AXIS, physical
    shared: SharedAxis | None = None


@dataclass(frozen=True, eq=False)
class Contents:
    """What a table holds, in the A2L's units and in the order in which a tool shows it."""

    points: tuple[Floats, ...]  # of each axis
    values: Floats  # indexed by X, then Y


@dataclass(frozen=True, eq=False)
class Stored(Contents):
    """The contents of an ECU's table, and where its cells are."""

    span: Span  # from the first cell to the last, and so never an axis
    cells: bytes
    order: NDArray[np.intp]  # each value's number among the cells


@dataclass(frozen=True, kw_only=True)
class LookupTable(Characteristic):
    axes: tuple[Axis, ...]

    @property
    def spans(self) -> tuple[Span, ...]:
        """What `read` needs: its own record, then those of its shared axes."""
        with self._named_errors():
            own = Span(self.address, self.extension, self.record.whole_size)
            return own, *(axis.shared.span for axis in self.axes if axis.shared)

    def read(self, memory: Memory) -> Stored:
        """Raises InputError if the bytes do not suit the A2L."""
        record = memory[self.spans[0]]
        with self._named_errors():
            shared = {
                number: _shared_points(axis.shared, memory[axis.shared.span])
                for number, axis in enumerate(self.axes)
                if axis.shared
            }
            places = self.record.places(record, {n: len(raw) for n, (raw, _) in shared.items()})
            order, points = self.record.cell_order(places.counts), []
            for number, axis in enumerate(self.axes):
                if axis.fixed_points is not None:
                    points.append(np.array(axis.fixed_points[: places.counts[number]]))
                    continue
                raw, is_reversed = shared.get(number) or self._own_points(number, record, places)
                if is_reversed:  # a cell lies in memory as its point does
                    raw, order = raw[::-1], np.flip(order, number)
                with np.errstate(invalid="ignore"):
                    points.append(axis.conversion.physical(raw.astype(np.float64)))
        size = places.cell_count * self.dtype.itemsize
        cells = record[places.values : places.values + size]
        values = self.physical(np.frombuffer(cells, self.dtype)[order])
        span = Span(self.address + places.values, self.extension, size)
        return Stored(tuple(points), values, span, cells, order)

    def cells_with(self, stored: Stored, values: Floats) -> bytes:
        """The bytes of `stored.span` with the nearest raw values. Raises InputError.

        No cell is changed to a value beyond the limits. Spare cells and other bits stay.
        """
        values = np.asarray(values, np.float64)
        with self._named_errors():
            if self.is_read_only:
                raise InputError("it is read-only in the A2L")
            if values.shape != stored.order.shape:
                raise InputError(f"it has {stored.order.shape} cells, not {values.shape}")
        words = np.frombuffer(stored.cells, self.dtype).copy()
        changed = ~((values == stored.values) | (np.isnan(values) & np.isnan(stored.values)))
        wanted, places = values[changed], stored.order[changed]
        is_inside = (self.limits[0] <= wanted) & (wanted <= self.limits[1])
        for value, old in zip(wanted[~is_inside], stored.values[changed][~is_inside], strict=True):
            self._require_rounding(value, old)
        raw = self.raw(wanted)
        if self.bits:
            mask = np.array(self.bits.mask, np.uint64).astype(self.dtype)
            raw = raw | words[places] & ~mask
        words[places] = raw
        return words.tobytes()

    def _require_rounding(self, value: float, old: float) -> None:
        """A value beyond a limit must be that of a cell within it, or the old one, as printed."""
        low, high = self.limits
        try:
            held = float(self.physical(self.raw(np.array(value))))
        except InputError:
            held = np.nan
        if not (low <= held <= high or held == old):
            shown = f"{value:.10g} {self.unit}".strip()
            with self._named_errors():
                raise InputError(f"{shown} is beyond the A2L's limits, {low:g} to {high:g}")

    def _own_points(self, number: int, record: bytes, places: Places) -> tuple[NDArray[Any], bool]:
        (offset, part), count = places.points[number], places.counts[number]
        _require_certain_start(self.record, number, count, part.is_reversed)
        return np.frombuffer(record, self.axes[number].dtype, count, offset), part.is_reversed


def _shared_points(axis: SharedAxis, memory: bytes) -> tuple[NDArray[Any], bool]:
    """The raw points as they are stored, and whether that is in reverse."""
    record = axis.record
    try:
        offset, count = record.cells(memory)
        _require_certain_start(record, 0, count, record.values.is_reversed)
        if len(memory) < offset + count * record.values.dtype.itemsize:
            raise InputError(f"{len(memory)} bytes are too few for its record")
    except InputError as error:
        raise InputError(f"its axis {axis.label}: {error}") from None
    return np.frombuffer(memory, record.values.dtype, count, offset), record.values.is_reversed


def _require_certain_start(record: Record, axis: int, count: int, is_reversed: bool) -> None:
    if is_reversed and record.is_static and count < record.shape[axis]:
        raise InputError(
            f"its {AXIS_NAMES[axis]} axis is static, stored in reverse and shorter than its room,"
            " so the place of its points is not certain"
        )
