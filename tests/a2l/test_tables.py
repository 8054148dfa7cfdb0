"""Axes and values from an ECU's bytes, which are packed here by hand, and back."""

import struct

import numpy as np
import pytest

from mixid_drivers.errors import InputError
from tests.a2l.files import axis, block, characteristic, layout, read

VALUES = "FNC_VALUES 1 UBYTE ROW_DIR DIRECT"
STEPS = block("COMPU_METHOD", 'steps "" LINEAR "%6.2" "°C" COEFFS_LINEAR 0.75 -48')
SHARED = axis("COM_AXIS", 4, "AXIS_PTS_REF shared")
FIXED = axis("FIX_AXIS", 2, "FIX_AXIS_PAR_DIST 0 5 2")
CELLS = [[11, 12], [21, 22], [31, 32]]
"""By X, then Y."""


def map_layout(order="ROW_DIR", x="INCR", y="INCR", more=""):
    return (
        f"NO_AXIS_PTS_X 1 UBYTE NO_AXIS_PTS_Y 2 UBYTE AXIS_PTS_X 3 UBYTE INDEX_{x} DIRECT"
        f" AXIS_PTS_Y 4 UBYTE INDEX_{y} DIRECT FNC_VALUES 5 UBYTE {order} DIRECT {more}"
    )


def shared(entries="NO_AXIS_PTS_X 1 UBYTE AXIS_PTS_X 2 UBYTE INDEX_INCR DIRECT", options=""):
    points = f'shared "" 0x10 tmot points 0 steps 4 -48 143 {options}'
    return block("AXIS_PTS", points) + block("RECORD_LAYOUT", f"points {entries}")


def table(kind, entries, options="", *others, limits="0 200", method="NO_COMPU_METHOD"):
    own = characteristic(options=options, kind=kind, limits=limits, method=method)
    return read(STEPS, layout(entries), own, *others).table("c")


def stored(found, *records):
    pairs = zip(found.spans, records, strict=True)
    return found.read({span: bytes(record).ljust(span.size, b"\xee") for span, record in pairs})


@pytest.mark.parametrize(
    ("entries", "head", "cells"),
    [
        (map_layout(), [1, 2, 3, 7, 8], [11, 21, 31, 12, 22, 32]),
        (map_layout("COLUMN_DIR"), [1, 2, 3, 7, 8], [11, 12, 21, 22, 31, 32]),
        (map_layout(x="DECR"), [3, 2, 1, 7, 8], [31, 21, 11, 32, 22, 12]),
        (map_layout("COLUMN_DIR", y="DECR"), [1, 2, 3, 8, 7], [12, 11, 22, 21, 32, 31]),
        (
            map_layout(more="STATIC_RECORD_LAYOUT"),
            [1, 2, 3, 0, 7, 8, 0],
            [11, 21, 31, 0, 12, 22, 32, 0, 0, 0, 0, 0],
        ),
        (
            map_layout("COLUMN_DIR", more="STATIC_RECORD_LAYOUT"),
            [1, 2, 3, 0, 7, 8, 0],
            [11, 12, 0, 21, 22, 0, 31, 32, 0, 0, 0, 0],
        ),
    ],
)
def test_a_map_with_fewer_points_than_the_most(entries, head, cells):
    film = table("MAP", entries, axis(points=4) + axis(points=3))
    found = stored(film, [3, 2, *head, *cells])
    assert [each.tolist() for each in found.points] == [[1, 2, 3], [7, 8]]
    assert found.values.tolist() == CELLS
    assert found.span == (0x100 + 2 + len(head), 0, len(cells))
    assert list(film.cells_with(found, found.values + 100)) == [c and c + 100 for c in cells]


@pytest.mark.parametrize(
    ("options", "points"),
    [
        ("FIX_AXIS_PAR 64 3 3", [0, 6, 12]),
        ("FIX_AXIS_PAR_DIST 64 20 3", [0, 15, 30]),
        (block("FIX_AXIS_PAR_LIST", "0 64 184"), [-48, 0, 90]),
    ],
)
def test_a_fixed_axis_is_in_raw_units(options, points):
    curve = table("CURVE", VALUES, block("AXIS_DESCR", f"FIX_AXIS tmot steps 3 -48 99 {options}"))
    assert stored(curve, [5, 6, 7]).points[0].tolist() == points
    assert (curve.axes[0].input, curve.axes[0].unit) == ("tmot", "°C")


@pytest.mark.parametrize(
    ("entries", "record", "cells"),
    [
        ("INDEX_INCR", [3, 64, 104, 184], [11, 21, 31, 12, 22, 32]),
        ("INDEX_DECR", [3, 184, 104, 64], [31, 21, 11, 32, 22, 12]),
    ],
)
def test_a_shared_axis_gives_its_points_count_and_meaning(entries, record, cells):
    points = shared(f"NO_AXIS_PTS_X 1 UBYTE AXIS_PTS_X 2 UBYTE {entries} DIRECT")
    film = table("MAP", VALUES, SHARED + FIXED, points)
    assert film.spans == ((0x100, 0, 8), (0x10, 0, 5))
    found = stored(film, cells, record)
    assert (found.points[0].tolist(), found.values.tolist()) == ([0, 30, 90], CELLS)
    assert (found.span.size, film.axes[0].input, film.axes[0].unit) == (6, "tmot", "°C")


def test_an_axis_may_follow_the_values_and_have_its_own_byte_order():
    entries = f"{VALUES} AXIS_PTS_X 2 UWORD INDEX_INCR DIRECT"
    curve = table("CURVE", entries, axis(points=3, options="BYTE_ORDER MSB_FIRST"))
    found = stored(curve, struct.pack(">3Bx3H", 4, 5, 6, 1000, 2000, 3000))
    assert (found.points[0].tolist(), found.span.size) == ([1000, 2000, 3000], 3)


def test_a_structure_holds_its_own_shared_axis():
    a2l = read(
        STEPS,
        layout(VALUES),
        block("RECORD_LAYOUT", "points AXIS_PTS_X 1 UBYTE INDEX_INCR DIRECT"),
        block("TYPEDEF_AXIS", 'A "" tmot points 0 steps 2 0 99'),
        block(
            "TYPEDEF_CHARACTERISTIC",
            'C "" CURVE layout 0 NO_COMPU_METHOD 0 9' + axis("COM_AXIS", 2, "AXIS_PTS_REF THIS.t"),
        ),
        block(
            "TYPEDEF_STRUCTURE",
            'S "" 4'
            + block("STRUCTURE_COMPONENT", "x C 0")
            + block("STRUCTURE_COMPONENT", "t A 2"),
        ),
        block("INSTANCE", 'film "" S 0x200 MATRIX_DIM 2'),
    )
    curve = a2l.table("film[1].x")
    assert (curve.axes[0].shared.label, curve.spans) == (
        "film[1].t",
        ((0x204, 0, 2), (0x206, 0, 2)),
    )


@pytest.mark.parametrize(
    ("parts", "records", "cause"),
    [
        (("CUBOID", VALUES, FIXED * 3), (), "only two axes"),
        (("CURVE", VALUES, axis("FIX_AXIS")), (), "needs one FIX_AXIS_PAR"),
        (("CURVE", VALUES, SHARED, shared(options="DEPOSIT DIFFERENCE")), (), "differences"),
        (("CURVE", VALUES, SHARED, shared(VALUES)), (), "must have AXIS_PTS once"),
        (("VAL_BLK", VALUES.replace("ROW", "COLUMN"), "MATRIX_DIM 2 3"), (), "tools differ"),
        (("CURVE", VALUES, SHARED, shared()), ([], [9]), "its axis shared: the ECU holds 9"),
        (("CURVE", f"{VALUES} FIX_NO_AXIS_PTS_X 4", SHARED, shared()), ([], [3]), "3 in AXIS_PTS"),
        (
            ("MAP", map_layout(more="STATIC_ADDRESS_OFFSETS"), axis() * 2),
            ([3, 2],),
            "cells is not certain",
        ),
        (
            ("MAP", map_layout(x="DECR", more="STATIC_RECORD_LAYOUT"), axis() * 2),
            ([3, 2],),
            "points is not certain",
        ),
    ],
)
def test_what_is_not_certain_is_refused(parts, records, cause):
    with pytest.raises(InputError, match=f"^c.*{cause}"):
        stored(table(*parts), *records)


def test_no_cell_is_changed_to_beyond_the_limits():
    curve = table("CURVE", VALUES, FIXED, limits="10 100")
    found = stored(curve, [50, 250])
    assert list(curve.cells_with(found, np.array([100.2, 250.1]))) == [100, 250]
    for values in ([101, 250], [9, 250], [50, 249], [300, 250], [np.nan, 250]):
        with pytest.raises(InputError, match="beyond the A2L's limits, 10 to 100"):
            curve.cells_with(found, np.array(values))
    with pytest.raises(InputError, match="read-only"):
        table("CURVE", VALUES, f"READ_ONLY {FIXED}").cells_with(found, found.values)


def test_the_bits_of_other_labels_stay():
    value = table("VALUE", VALUES, "BIT_MASK 0x3C")
    found = stored(value, [0b11_0001_01])
    assert (found.values, value.span()) == (1, (0, 15))
    assert list(value.cells_with(found, np.array(6.0))) == [0b11_0110_01]


@pytest.mark.parametrize(
    ("type", "limits", "span", "count"),
    [
        ("UBYTE", "-100 1000", (-48, 143.25), 256),
        ("SBYTE", "0 10", (0, 10), 14),
        ("ULONG", "0 75", (0, 75), 101),
        ("ULONG", "0 1e6", (0, 1e6), None),
        ("FLOAT32_IEEE", "0 1", (0, 1), None),
    ],
)
def test_what_a_cell_can_hold(type, limits, span, count):
    value = table("VALUE", VALUES.replace("UBYTE", type), limits=limits, method="steps")
    assert value.span() == span
    expected = count and (span[0] + 0.75 * np.arange(count)).tolist()
    assert (None if value.levels() is None else value.levels().tolist()) == expected
