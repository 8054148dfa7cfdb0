"""Where a characteristic's values are, and the refusal of all that is not certain."""

import ctypes

import pytest
from hypothesis import given
from hypothesis import strategies as st

from mixid_drivers.errors import InputError
from tests.a2l.files import INTEL, axis, block, characteristic, layout, protocol_layer, read, xcp

VALUES = "FNC_VALUES 1 UWORD ROW_DIR DIRECT"
CURVE = (
    "NO_AXIS_PTS_X 1 UBYTE AXIS_PTS_X 2 UBYTE INDEX_INCR DIRECT FNC_VALUES 3 UWORD ROW_DIR DIRECT"
)
MAP = (
    "FNC_VALUES 5 UWORD COLUMN_DIR DIRECT NO_AXIS_PTS_X 1 UBYTE NO_AXIS_PTS_Y 2 UBYTE "
    "AXIS_PTS_X 3 UBYTE INDEX_DECR DIRECT AXIS_PTS_Y 4 UBYTE INDEX_INCR DIRECT"
)
SHARED = block("AXIS_PTS", 'shared "" 0x10 NO_INPUT_QUANTITY other 0 NO_COMPU_METHOD 4 0 9')
COM_AXIS = axis("COM_AXIS", 4, "AXIS_PTS_REF shared")
C_TYPES = {
    "UBYTE": ctypes.c_uint8,
    "SWORD": ctypes.c_int16,
    "ULONG": ctypes.c_uint32,
    "FLOAT32_IEEE": ctypes.c_float,
}


def found(kind, entries, options="", *others, address=0x100, common=INTEL):
    own = characteristic(options=options, kind=kind, address=address)
    return read(SHARED, layout(entries), own, *others, common=common).characteristic("c")


@given(
    count_type=st.sampled_from(list(C_TYPES)[:3]),
    types=st.tuples(*[st.sampled_from(list(C_TYPES))] * 3),
    counts=st.tuples(st.integers(1, 7), st.integers(1, 5)),
    is_static=st.booleans(),
    is_packed=st.booleans(),
)
def test_a_map_lies_where_a_c_compiler_puts_it(count_type, types, counts, is_static, is_packed):
    x, y = (7, 5) if is_static else counts

    class Map(ctypes.BigEndianStructure):
        _layout_ = "ms"
        _pack_ = 1 if is_packed else 4
        _fields_ = (
            ("source", ctypes.c_uint8),
            ("x_count", C_TYPES[count_type]),
            ("x", C_TYPES[types[0]] * x),
            ("y_count", C_TYPES[count_type]),
            ("y", C_TYPES[types[1]] * y),
            ("reserved", ctypes.c_uint16),
            ("values", C_TYPES[types[2]] * (x * y)),
        )

    entries = (
        f"SRC_ADDR_X 1 UBYTE NO_AXIS_PTS_X 2 {count_type} "
        f"AXIS_PTS_X 3 {types[0]} INDEX_INCR DIRECT "
        f"NO_AXIS_PTS_Y 4 {count_type} AXIS_PTS_Y 5 {types[1]} INDEX_INCR DIRECT RESERVED 6 WORD "
        f"FNC_VALUES 7 {types[2]} ROW_DIR DIRECT {'STATIC_RECORD_LAYOUT' * is_static}"
    )
    packing = "ALIGNMENT_WORD 1 ALIGNMENT_LONG 1 ALIGNMENT_FLOAT32_IEEE 1" * is_packed
    common = block("MOD_COMMON", f'"" BYTE_ORDER MSB_FIRST {packing}')
    film = found("MAP", entries, axis(points=7) + axis(points=5), common=common)
    memory = bytes(Map(x_count=counts[0], y_count=counts[1]))
    assert film.cells(memory) == (Map.values.offset, x * y)
    assert film.record_size >= Map.values.offset + Map.values.size


@pytest.mark.parametrize(
    ("kind", "entries", "options", "record", "cells", "size"),
    [
        ("VALUE", VALUES, "MATRIX_DIM 1 1 1", b"", (0, 1), 2),
        ("VAL_BLK", VALUES, "NUMBER 6", b"", (0, 6), 12),
        ("VAL_BLK", VALUES, "MATRIX_DIM 3 2 0 NUMBER 6", b"", (0, 6), 12),
        ("CURVE", CURVE, axis(), b"\2", (4, 2), 14),
        ("CURVE", f"{CURVE} ALIGNMENT_WORD 1", axis(), b"\2", (3, 2), 13),
        ("CURVE", f"{CURVE} STATIC_RECORD_LAYOUT", axis(), b"\2", (6, 2), 14),
        ("CURVE", f"{VALUES} AXIS_PTS_X 2 UBYTE INDEX_INCR DIRECT", axis(), b"", (0, 4), 8),
        ("CURVE", f"{VALUES} FIX_NO_AXIS_PTS_X 3", COM_AXIS, b"", (0, 3), 6),
        ("MAP", MAP, axis() + axis(), b"\3\2", (8, 6), 42),
        ("MAP", f"{MAP} STATIC_ADDRESS_OFFSETS", axis() + axis(), b"\3\2", (10, 16), 42),
        ("MAP", VALUES, COM_AXIS + axis("FIX_AXIS", 9, "FIX_AXIS_PAR 0 1 3"), b"", (0, 12), 24),
        ("CUBOID", VALUES, COM_AXIS * 3, b"", (0, 64), 128),
    ],
)
def test_cells(kind, entries, options, record, cells, size):
    each = found(kind, entries, options)
    assert (each.kind, each.cells(record), each.record_size) == (kind, cells, size)


@pytest.mark.parametrize(
    ("record", "cause"), [(b"\0", "holds 0 as"), (b"\5", "allows 1 to 4"), (b"", "too few")]
)
def test_impossible_counts(record, cause):
    with pytest.raises(InputError, match=f"^c: .*{cause}"):
        found("CURVE", CURVE, axis()).cells(record)


@pytest.mark.parametrize(
    ("kind", "entries", "options", "cause"),
    [
        ("ASCII", VALUES, "NUMBER 4", "ASCII are not supported"),
        ("VALUE", VALUES.replace("DIRECT", "PLONG"), "", r"pointer \(PLONG\)"),
        ("CURVE", CURVE.replace("INCR DIRECT", "INCR PWORD"), axis(), r"pointer \(PWORD\)"),
        ("CURVE", CURVE.replace("ROW_DIR", "ALTERNATE_WITH_X"), axis(), "ALTERNATE_WITH_X"),
        ("VALUE", VALUES.replace("1", "2"), "", "gap"),
        ("CURVE", CURVE.replace("3", "2"), axis(), "repeat"),
        ("VALUE", f"{VALUES} PADDING 2", "", "unknown entry PADDING"),
        ("VALUE", "RESERVED 1 BYTE", "", "FNC_VALUES once"),
        ("VALUE", f"{VALUES} AXIS_RESCALE_X 2 UBYTE 4 INDEX_INCR DIRECT", "", "AXIS_RESCALE_X"),
        ("VALUE", VALUES, "MATRIX_DIM 4", "size of this VALUE"),
        ("VALUE", VALUES, block("VIRTUAL_CHARACTERISTIC", '"X1" other'), "VIRTUAL"),
        ("VALUE", VALUES, block("BIT_OPERATION", "LEFT_SHIFT 1"), "BIT_OPERATION"),
        ("VAL_BLK", VALUES, "", "needs MATRIX_DIM or NUMBER"),
        ("VAL_BLK", VALUES, "MATRIX_DIM 3 2 NUMBER 3", "different sizes"),
        ("VAL_BLK", f"{VALUES} FIX_NO_AXIS_PTS_X 2", "NUMBER 3", "its size is not"),
        ("MAP", MAP, axis(), "needs 2 AXIS_DESCR"),
        ("CURVE", VALUES, axis(), "axes are not those"),
        ("CURVE", CURVE, COM_AXIS, "axes are not those"),
        ("CURVE", f"{CURVE} NO_AXIS_PTS_Y 4 UBYTE", axis(), "axes are not those"),
        ("CURVE", f"{CURVE} FIX_NO_AXIS_PTS_X 4", axis(), "both stores and fixes"),
        ("CURVE", CURVE.replace("1 UBYTE", "1 FLOAT32_IEEE"), axis(), "as a float"),
        ("CURVE", f"{VALUES} NO_AXIS_PTS_X 2 UBYTE", COM_AXIS, "behind the values"),
        ("CURVE", VALUES, axis("COM_AXIS", 5, "AXIS_PTS_REF shared"), "but 4 in AXIS_PTS"),
        ("CURVE", VALUES, axis("COM_AXIS", 4, "AXIS_PTS_REF lost"), "no AXIS_PTS named lost"),
        ("CURVE", VALUES, axis("FIX_AXIS", 4, "FIX_AXIS_PAR_DIST 0 1 5"), "4 and 5 points"),
        ("CURVE", VALUES, axis("RES_AXIS"), "RES_AXIS are not supported"),
    ],
)
def test_uncertain_layouts_are_refused(kind, entries, options, cause):
    with pytest.raises(InputError, match=f"^c cannot be used: .*line .*{cause}"):
        found(kind, entries, options)


def test_padding_behind_an_odd_address_is_refused():
    assert found("VALUE", VALUES, address=0x101).cells(b"") == (0, 1)
    with pytest.raises(InputError, match="breaks the alignment"):
        found("CURVE", CURVE, axis(), address=0x101)


def test_values_never_reach_into_the_next_object():
    curve = found("CURVE", CURVE, axis(), characteristic("next", address=0x108))
    assert curve.cells(b"\2") == (4, 2)
    with pytest.raises(InputError, match="3 values would reach into next"):
        curve.cells(b"\3")
    elsewhere = characteristic("next", "ECU_ADDRESS_EXTENSION 1", address=0x108)
    assert found("CURVE", CURVE, axis(), elsewhere).cells(b"\3") == (4, 3)


def mapping(source, target):
    segment = block("SEGMENT", f"0 2 0 0 0 {block('ADDRESS_MAPPING', f'{source} {target} 16')}")
    memory = f'cal "" DATA FLASH INTERN {source} 16 -1 -1 -1 -1 -1 {xcp(segment)}'
    return block("MOD_PAR", f'"" {block("MEMORY_SEGMENT", memory)}')


@pytest.mark.parametrize(
    ("other", "cause"),
    [
        (block("MOD_PAR", '"" ECU_CALIBRATION_OFFSET 0x1000'), "ECU_CALIBRATION_OFFSET"),
        (block("VARIANT_CODING", block("VAR_CHARACTERISTIC", "c gearbox")), "variants"),
        (mapping(0x100, 0x900), "ADDRESS_MAPPING"),
        (xcp(protocol_layer(granularity="WORD")), "addresses count bytes"),
    ],
)
def test_uncertain_addresses_are_refused(other, cause):
    with pytest.raises(InputError, match=cause):
        found("CURVE", CURVE, axis(), other)


@pytest.mark.parametrize("other", [mapping(0x100, 0x100), mapping(0xF0, 0x900)])
def test_a_mapping_that_moves_nothing_of_it_is_harmless(other):
    assert found("VALUE", VALUES, "", other).address == 0x100


@pytest.mark.parametrize(
    ("options", "is_read_only"),
    [
        ("", False),
        ("CALIBRATION_ACCESS CALIBRATION", False),
        ("READ_ONLY", True),
        ("GUARD_RAILS", True),
        ("CALIBRATION_ACCESS OFFLINE_CALIBRATION", True),
        (block("DEPENDENT_CHARACTERISTIC", '"X1" other'), True),
    ],
)
def test_read_only(options, is_read_only):
    assert found("VALUE", VALUES, options).is_read_only == is_read_only
