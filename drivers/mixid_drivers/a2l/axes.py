"""Reads the AXIS_DESCR blocks of a curve or map, and the AXIS_PTS that they refer to."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from mixid_drivers.a2l.blocks import Block
from mixid_drivers.a2l.compu_method import read_conversion
from mixid_drivers.a2l.conversion import Floats
from mixid_drivers.a2l.index import Module
from mixid_drivers.a2l.locations import Location, Locations, refuse_pointer
from mixid_drivers.a2l.lookup_table import Axis, SharedAxis
from mixid_drivers.a2l.record import AXIS_NAMES, Record
from mixid_drivers.a2l.record_layout import read_axis_record
from mixid_drivers.a2l.storage import Storage

_NO_INPUT = "NO_INPUT_QUANTITY"


@dataclass(frozen=True)
class AxisReader:
    module: Module
    storage: Storage
    locations: Locations
    refuse_other_address: Callable[[Location, Record], None]

    def axes(self, label: str, location: Location, record: Record) -> tuple[Axis, ...]:
        blocks = location.definition.all("AXIS_DESCR")
        if blocks and any(each.integer(1) for each in location.root.all("OVERWRITE")):
            raise location.root.error("an OVERWRITE of an axis is not supported")
        return tuple(
            self._axis(label, location, record, number, block)
            for number, block in enumerate(blocks)
        )

    def _axis(
        self, label: str, location: Location, record: Record, number: int, block: Block
    ) -> Axis:
        parts = (*record.header, *record.trailer)
        conversion = read_conversion(self.module, block, block.word(2))
        axis = Axis(
            kind="STD_AXIS",
            input=_input(block, 1),
            conversion=conversion,
            unit=_unit(block) or conversion.unit,
            most_points=record.shape[number],
            has_fixed_count=all(part.count_of != number for part in parts),
        )
        if block.word(0) == "FIX_AXIS":
            points = conversion.physical(_fixed_points(block, AXIS_NAMES[number]))
            return replace(axis, kind="FIX_AXIS", fixed_points=tuple(points.tolist()))
        if block.word(0) == "COM_AXIS":
            axis = self._shared(axis, label, location, block)
            return replace(axis, has_fixed_count=True) if number in record.fixed_counts else axis
        self._refuse_differences(block)
        dtype = next(part.dtype for part in parts if part.points_of == number)
        if block.has("BYTE_ORDER"):
            dtype = dtype.newbyteorder("<" if self.storage.order_of(block) == "little" else ">")
        return replace(axis, dtype=dtype)

    def _shared(self, axis: Axis, label: str, user: Location, description: Block) -> Axis:
        """The AXIS_PTS says what its points mean. Many files leave that out of the AXIS_DESCR."""
        name = description.text_of("AXIS_PTS_REF") or ""
        if name.startswith("THIS.") and user.members:
            name = label.rsplit(".", user.members[-1].count(".") + 1)[0] + name.removeprefix("THIS")
        location = self.locations.find(name, "AXIS_PTS")
        if location is None or location.kind not in ("AXIS_PTS", "AXIS"):
            raise description.error(f"the file has no AXIS_PTS named {name}")
        block = location.definition
        refuse_pointer(block)
        self._refuse_differences(block)
        at = 3 if block.kind == "AXIS_PTS" else 2  # the input; then layout, step, method, points
        layout = self.module.referred(block, block.word(at + 1), "RECORD_LAYOUT")
        address, extension = location.address()
        most = block.integer(at + 4, 1, 0xFFFF)
        record = read_axis_record(block, most, layout, address, self.storage)
        self.refuse_other_address(location, record)
        conversion = read_conversion(self.module, block, block.word(at + 3))
        if description.word(2) != "NO_COMPU_METHOD" and not _agree(axis, conversion.physical):
            raise description.error(f"its axis has another conversion than {name}")
        return replace(
            axis,
            kind="COM_AXIS",
            input=axis.input or _input(block, at),
            conversion=conversion,
            unit=_unit(block) or conversion.unit or axis.unit,
            most_points=min(axis.most_points, record.shape[0]),
            has_fixed_count=all(part.count_of is None for part in record.header + record.trailer),
            dtype=record.values.dtype,
            shared=SharedAxis(name, extension, record),
        )

    def _refuse_differences(self, block: Block) -> None:
        if (block.text_of("DEPOSIT") or self.storage.common.text_of("DEPOSIT")) == "DIFFERENCE":
            raise block.error("axis points that are stored as differences are not supported")


def _agree(axis: Axis, physical: Callable[[Floats], Floats]) -> bool:
    raws = np.array([0.0, 1.0, 100.0])
    return np.allclose(axis.conversion.physical(raws), physical(raws), 1e-4, equal_nan=True)


def _input(block: Block, at: int) -> str | None:
    return None if block.text(at) == _NO_INPUT else block.text(at)


def _unit(block: Block) -> str:
    return (block.text_of("PHYS_UNIT") or "").strip()


def _fixed_points(block: Block, name: str) -> Floats:
    """In raw units."""
    found = [
        *(_even(it, 2.0 ** it.integer(1, -64, 64)) for it in block.options("FIX_AXIS_PAR")),
        *(_even(it, it.finite(1)) for it in block.options("FIX_AXIS_PAR_DIST")),
        *([*map(it.finite, range(len(it.words)))] for it in block.all("FIX_AXIS_PAR_LIST")),
    ]
    if not found or any(points != found[0] for points in found):
        raise block.error(f"its {name} axis needs one FIX_AXIS_PAR, _PAR_DIST or _PAR_LIST")
    return np.array(found[0])


def _even(option: Block, step: float) -> list[float]:
    return [option.finite(0) + step * index for index in range(option.integer(2, 1))]
