"""Makes a measurement or a characteristic from the location that its label leads to."""

import functools
import math
from dataclasses import replace
from typing import Any

from mixid_drivers.a2l.axes import AxisReader
from mixid_drivers.a2l.blocks import Block, number_in
from mixid_drivers.a2l.compu_method import read_conversion
from mixid_drivers.a2l.if_data import event_list, remapped_ranges
from mixid_drivers.a2l.index import Module
from mixid_drivers.a2l.locations import Location, Locations, needs_index, refuse_pointer
from mixid_drivers.a2l.lookup_table import LookupTable
from mixid_drivers.a2l.masks import read_bits
from mixid_drivers.a2l.neighbours import Neighbours
from mixid_drivers.a2l.objects import Characteristic, Measurement
from mixid_drivers.a2l.record import Record
from mixid_drivers.a2l.record_layout import read_record
from mixid_drivers.a2l.storage import Storage, array_shape

# The index of each kind's conversion and of its lower limit. The upper limit is the last parameter.
_PARAMETERS = {
    "MEASUREMENT": (3, 6),
    "TYPEDEF_MEASUREMENT": (3, 6),
    "CHARACTERISTIC": (6, 7),
    "TYPEDEF_CHARACTERISTIC": (5, 6),
}
_READ_ONLY = ("READ_ONLY", "GUARD_RAILS", "DEPENDENT_CHARACTERISTIC")


class Builder:
    def __init__(self, module: Module, storage: Storage) -> None:
        self._module = module
        self._storage = storage
        self._neighbours = Neighbours(module)
        self.locations = Locations(module, self._sizes)

    def measurement(self, label: str, location: Location) -> Measurement:
        block = location.definition
        if block.has("VIRTUAL"):
            raise block.error("it is VIRTUAL: a tool computes it, and the ECU does not have it")
        if (count := math.prod(array_shape(block))) > 1 and not location.is_element:
            raise block.error(needs_index(label, count))
        events, is_fixed = event_list(location.root)
        common = self._common(label, location, self._storage.dtype(block, block.word(2)))
        return Measurement(**common, events=events, is_fixed_to_events=is_fixed)

    def characteristic(self, label: str, location: Location) -> Characteristic:
        block = location.definition
        if block.has("VIRTUAL_CHARACTERISTIC"):
            raise block.error("it is VIRTUAL: a tool computes it, and the ECU does not have it")
        if block.has("BIT_OPERATION"):
            raise block.error("a characteristic cannot have a BIT_OPERATION")
        record, kind = self._record(location), block.word(2)
        if location.is_element:
            record, kind = replace(record, shape=()), "VALUE"
        if location.room is not None and record.size > location.room:
            raise block.error("it reaches beyond the end of its structure")
        self._refuse_other_address(location, record)
        if block.all("AXIS_DESCR"):  # an A2L may allow an axis more points than there is room for
            neighbour = self._neighbours.first_within(*location.address(), record.size)
            record = replace(record, neighbour=neighbour)
        is_read_only = any(
            any(map(part.has, _READ_ONLY))
            or part.text_of("CALIBRATION_ACCESS") not in (None, "CALIBRATION")
            for part in (location.root, block)
        )
        common = self._common(label, location, record.values.dtype)
        return Characteristic(**common, kind=kind, is_read_only=is_read_only, record=record)

    def table(self, label: str, location: Location) -> LookupTable:
        characteristic, block = self.characteristic(label, location), location.definition
        record = characteristic.record
        if characteristic.kind not in ("VALUE", "VAL_BLK", "CURVE", "MAP"):
            raise block.error(f"it is a {characteristic.kind}, and only two axes are supported")
        if characteristic.kind == "VAL_BLK" and len(record.shape) + record.is_by_column > 2:
            raise block.error("tools differ on the order of the values in such a block")
        reader = AxisReader(self._module, self._storage, self.locations, self._refuse_other_address)
        return LookupTable(**vars(characteristic), axes=reader.axes(label, location, record))

    def _common(self, label: str, location: Location, dtype: Any) -> dict[str, Any]:
        block = location.definition
        refuse_pointer(block)
        if location.offset and self._storage.xcp.address_granularity not in (None, 1):
            raise block.error("elements and members are supported only where addresses count bytes")
        conversion_at, limits_at = _PARAMETERS[block.kind]
        if any(number_in(word) is not None for word in block.words[limits_at + 2 :][:1]):
            raise block.error(f"{block.kind} has too many parameters")
        method, unit = block.word(conversion_at), block.text_of("PHYS_UNIT")
        limits = block.number(limits_at), block.number(limits_at + 1)
        for overwrite in _overwrites(location):
            method = overwrite.text_of("CONVERSION") or method
            unit = overwrite.text_of("PHYS_UNIT") or unit
            if new := overwrite.option("LIMITS"):
                limits = new.number(0), new.number(1)
        if limits[0] > limits[1] and location.kind == "CHARACTERISTIC":
            raise block.error(f"its lower limit {limits[0]:g} is above its upper, {limits[1]:g}")
        conversion = read_conversion(self._module, block, method)
        address, extension = location.address()
        return {
            "label": label,
            "address": address,
            "extension": extension,
            "dtype": dtype,
            "unit": (unit or "").strip() or conversion.unit,
            "limits": (min(limits), max(limits)),
            "conversion": conversion,
            "bits": read_bits(block, dtype, conversion, limits),
            "long_identifier": block.text(1) or location.root.text(1),
        }

    def _record(self, location: Location) -> Record:
        block = location.definition
        name = block.word(4 if block.kind == "CHARACTERISTIC" else 3)
        layout = self._module.referred(block, name, "RECORD_LAYOUT")
        shared_points = functools.partial(self._shared_points, location)
        address, _ = location.address()
        record = read_record(block, block.word(2), layout, address, self._storage, shared_points)
        if record.header and self._storage.xcp.address_granularity not in (None, 1):
            raise layout.error(f"{name} is supported only where addresses count bytes")
        return record

    def _shared_points(self, location: Location, axis: Block) -> int:
        if not (name := axis.text_of("AXIS_PTS_REF")):
            raise axis.error("its COM_AXIS has no AXIS_PTS_REF")
        shared = None
        if name.startswith("THIS.") and location.structure:
            components = location.structure.all("STRUCTURE_COMPONENT")
            named = [c for c in components if c.name == name.removeprefix("THIS.")]
            shared = self.locations.typedef(named[0]) if named else None
        elif found := self.locations.find(name, "AXIS_PTS"):
            shared = found.definition
        if shared is None or shared.kind not in ("AXIS_PTS", "TYPEDEF_AXIS"):
            raise axis.error(f"the file has no AXIS_PTS named {name}")
        return shared.integer(7 if shared.kind == "AXIS_PTS" else 6)

    def _sizes(self, location: Location) -> tuple[int, int]:
        """The bytes of one value, and of all."""
        block = location.definition
        if location.kind == "MEASUREMENT":
            size = self._storage.dtype(block, block.word(2)).itemsize
            return size, size * math.prod(array_shape(block))
        if location.kind == "CHARACTERISTIC" and block.word(2) in ("VALUE", "VAL_BLK"):
            record = self._record(location)
            size = record.values.dtype.itemsize
            if not record.header and size % record.values.alignment == 0:
                return size, record.size
        raise block.error(f"the distance between elements of {block.name} is not certain")

    def _refuse_other_address(self, location: Location, record: Record) -> None:
        """Refuse a characteristic that the ECU may keep elsewhere than at its stated address."""
        if record.address + record.size > 1 << 32:
            raise location.root.error("it reaches beyond the last address")
        if location.root.name in self._variants:
            raise location.root.error("it has variants (VARIANT_CODING), which are not supported")
        for parameters in self._parameters:
            if parameters.integer_of("ECU_CALIBRATION_OFFSET", -(2**31)):
                raise parameters.error("ECU_CALIBRATION_OFFSET is not supported")
            for span in remapped_ranges(parameters):
                if span.start < record.address + record.size and record.address < span.stop:
                    raise parameters.error("its segment's ADDRESS_MAPPING is not supported")

    @functools.cached_property
    def _parameters(self) -> list[Block]:
        return list(self._module.blocks("MOD_PAR"))

    @functools.cached_property
    def _variants(self) -> set[str]:
        codings = self._module.blocks("VARIANT_CODING")
        return {varied.name for coding in codings for varied in coding.all("VAR_CHARACTERISTIC")}


def _overwrites(location: Location) -> list[Block]:
    """An instance's OVERWRITE blocks for the values at this location."""
    path = ".".join(location.members)
    names = (path, f"{location.root.name}.{path}".rstrip("."))
    found = []
    for overwrite in location.root.all("OVERWRITE"):
        if overwrite.integer(1) == 0:  # others are for axes
            if overwrite.name in names:
                found.append(overwrite)
            elif overwrite.name.rpartition(".")[2] in (
                *location.members[-1:],
                location.definition.name,
            ):
                raise overwrite.error(f"it is not certain what OVERWRITE {overwrite.name} is for")
    return found
