"""From tables and their new values to what a journal holds of them. No I/O."""

import dataclasses
from collections.abc import Mapping

import numpy as np

from mixid.ecu.tables import EcuTables
from mixid.ecu.xcp.originals import LabelMemory, TableMemory
from mixid.model.changeover import Changeover
from mixid_drivers.a2l.description import Characteristic
from mixid_drivers.a2l.lookup_table import Stored


def place_of(label: Characteristic, address: int, cells: bytes) -> LabelMemory:
    """With these cells as its original, and no range yet."""
    size, order = label.dtype.itemsize, label.dtype.str[0]
    mask = np.array((label.bit_mask or -1) % (1 << 8 * size), f"{order}u{size}").tobytes()
    place = LabelMemory(
        label.label,
        address,
        label.extension,
        mask,
        b"",
        kind="ui"[label.bits.is_signed] if label.bits else label.dtype.kind,
        byte_order="big" if order == ">" else "little",
    )
    return dataclasses.replace(place, original=place.own_bits(cells))


def table_memory(
    label: Characteristic, stored: Stored, new: bytes, shut: bytes | None = None
) -> TableMemory:
    """`new` and `shut` are bytes for `stored.span`."""
    place = place_of(label, stored.span.address, stored.cells)
    new, shut = place.own_bits(new), shut and place.own_bits(shut)
    # The last span serves a cell whose original is no number.
    spans = ((place.original, new), (place.original, shut or new), (new, new))
    return TableMemory(dataclasses.replace(place, spans=spans), new, shut)


def changeover_memory(
    tables: EcuTables, present: Mapping[str, Stored], changeover: Changeover
) -> tuple[TableMemory, ...]:
    """Each label that can be written, even if it stays as it is. Raises InputError."""
    new, shut = (
        tables.cells(it, present) for it in (changeover.new, changeover.shut(changeover.new))
    )
    if all(new[label] == present[label].cells for label in new.keys() - changeover.gates):
        shut = new  # the gates can go straight to their new values
    return tuple(
        table_memory(
            tables.tables[label].described,
            present[label],
            new[label],
            shut[label] if label in changeover.gates else None,
        )
        for label in new
    )
