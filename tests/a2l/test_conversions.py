"""Raw numbers to physical values and back."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from mixid_drivers.errors import InputError
from tests.a2l.files import block, characteristic, layout, measurement, read

pytestmark = pytest.mark.filterwarnings("error")

TABLES = (
    block("COMPU_TAB", 'falling "" TAB_INTP 3 10 50 0 100 30 10')
    + block("COMPU_TAB", 'peak "" TAB_INTP 3 0 0 1 5 2 0 DEFAULT_VALUE_NUMERIC -1')
    + block("COMPU_TAB", 'steps "" TAB_NOINTP 2 0 0 300 5')
    + block("COMPU_TAB", 'short "" TAB_INTP 3 0 0 1 5')
    + block("COMPU_VTAB", 'modes "" TAB_VERB 4 0 "Off" 2 "On " 3 "spare" 4 "spare"')
    + block("COMPU_VTAB_RANGE", 'faults "" 1 250 255 "defect" DEFAULT_VALUE "fine"')
    + block("UNIT", 'kelvin "" "K" EXTENDED_SI')
    + block("MOD_PAR", '"" SYSTEM_CONSTANT "other" "1" SYSTEM_CONSTANT "Cyl" "4"')
)


def value(method="IDENTICAL", options="", type="SWORD", limits="-1e9 1e9"):
    kind, _, rest = method.partition(" ")
    return read(
        TABLES,
        block("COMPU_METHOD", f'cm "" {kind} "%4.2" "bar" {rest}'),
        layout(f"FNC_VALUES 1 {type} ROW_DIR DIRECT"),
        characteristic(options=options, method="cm", limits=limits),
    ).characteristic("c")


def formula(forward, inverse=None):
    return "FORM " + block(
        "FORMULA", f'"{forward}"' + (f' FORMULA_INV "{inverse}"' * bool(inverse))
    )


@pytest.mark.parametrize(
    ("method", "raw", "physical"),
    [
        ("IDENTICAL", [-3, 7], [-3, 7]),
        ("LINEAR COEFFS_LINEAR -7.5e-1 0x30", [0, 100], [48, -27]),
        ("RAT_FUNC COEFFS 0 4 192 0 0 3", [0, 100], [-48, 27]),
        ("RAT_FUNC COEFFS 0 0 6000 0 1 0", [2, 300], [3000, 20]),
        ("TAB_INTP COMPU_TAB_REF falling", [0, 5, 20], [100, 75, 30]),
        ("TAB_NOINTP COMPU_TAB_REF falling", [0, 30], [100, 10]),
        ("TAB_VERB COMPU_TAB_REF modes", [0, 2], [0, 2]),
        (formula("X1 * sysc(Cyl) - 010"), [0, 5], [-10, 10]),
        (formula("-pow(x, 2) / 2", "sqrt(-2*X1)"), [2, 10], [-2, -50]),
        (formula("(X1 >> 4) & 0xF", "X1 << 4"), [0x30], [3]),
    ],
)
def test_both_ways(method, raw, physical):
    found = value(method)
    np.testing.assert_allclose(found.physical(np.array(raw, found.dtype)), physical)
    back = found.raw(np.array(physical, float))
    assert (back.tolist(), back.dtype) == (raw, found.dtype)


@pytest.mark.parametrize(
    ("method", "physical"),
    [
        ("TAB_INTP COMPU_TAB_REF falling", np.nan),
        ("TAB_INTP COMPU_TAB_REF peak", -1),
        ("TAB_NOINTP COMPU_TAB_REF peak", -1),
        ("TAB_NOINTP COMPU_TAB_REF falling", np.nan),
        ("TAB_INTP COMPU_TAB_REF steps", np.nan),
        ("IDENTICAL STATUS_STRING_REF faults", np.nan),
    ],
)
def test_raw_numbers_beyond_a_table(method, physical):
    np.testing.assert_equal(value(method).physical(np.array([255], "i2")), [physical])


@pytest.mark.parametrize(
    ("method", "cause"),
    [
        ("LINEAR COEFFS_LINEAR 0 1", "factor 0"),
        ("LINEAR COEFFS_LINEAR 1 000 5", "more than 2 numbers"),
        ("LINEAR", "lacks COEFFS_LINEAR"),
        ("RAT_FUNC COEFFS 1 1 0 0 0 1", "quadratic"),
        ("RAT_FUNC COEFFS 0 1 0 0 0 0", "same raw number"),
        ("TAB_INTP COMPU_TAB_REF short", "3 rows"),
        ("SPLINE", "unknown conversion type"),
        (formula("sysc(absent)"), "no SYSTEM_CONSTANT"),
        *[
            (formula(text), "not supported")
            for text in ("X1^2", "log(X1)", "X1+X2", "x.real", "open(1)", "X1 # 2", "(" * 400, "")
        ],
    ],
)
def test_unusable_conversions(method, cause):
    with pytest.raises(InputError, match=cause):
        value(method)


@pytest.mark.parametrize(
    ("arguments", "physical", "cause"),
    [
        ({}, 32767.6, "does not fit int16"),
        ({"type": "UBYTE"}, -1, "does not fit uint8"),
        ({"type": "A_UINT64"}, 2.0**64, "does not fit uint64"),
        ({"type": "FLOAT32_IEEE"}, 1e39, "does not fit float32"),
        ({"type": "FLOAT32_IEEE"}, np.nan, "no raw value"),
        ({"type": "UBYTE", "options": "BIT_MASK 0x30"}, 4, "does not fit the bit mask 0x30"),
        ({"type": "UBYTE", "options": "BIT_MASK 0x50"}, 2, "does not fit the bit mask 0x50"),
        ({"limits": "0.2 0.8"}, 0.5, "within its limits"),
        ({"method": "TAB_INTP COMPU_TAB_REF falling"}, 101, "no raw value"),
        ({"method": "TAB_NOINTP COMPU_TAB_REF falling"}, 9, "no raw value"),
        ({"method": "TAB_INTP COMPU_TAB_REF peak"}, 1, "not monotonic"),
        ({"method": "IDENTICAL STATUS_STRING_REF faults"}, 251, "stands for no value"),
        ({"method": formula("X1*X1")}, 9, "no FORMULA_INV"),
        ({"method": formula("X1*2", "X1*2")}, 9, "not the inverse"),
    ],
)
def test_values_that_cannot_be_stored(arguments, physical, cause):
    with pytest.raises(InputError, match=f"^c: .*{cause}"):
        value(**arguments).raw(np.array([physical]))


def test_rounding_stays_within_the_limits():
    coarse = value(limits="0.4 9.6")
    assert coarse.raw(np.array([[0.4, 9.6], [4.6, 9.7]])).tolist() == [[1, 9], [5, 10]]
    assert value(type="UBYTE", limits="0 255.9").raw(np.array([255.8])) == [255]
    single = value(type="FLOAT32_IEEE", limits="0.7 1.1")
    low, high = single.physical(single.raw(np.array([0.7, 1.1])))
    assert 0.7 <= low < 0.7 + 1e-6
    assert 1.1 - 1e-6 < high <= 1.1


def test_a_limit_is_not_lost_to_arithmetic():
    tenths = value("LINEAR COEFFS_LINEAR 0.1 0", limits="0 0.3")
    assert tenths.raw(np.array([0.3])) == [3]
    assert tenths.physical(np.array([3], "i2")) == [0.3]


@pytest.mark.parametrize("limits", ["-1.7e308 1.7e308", "-1e999 1e999"])
def test_huge_limits_change_no_value(limits):
    found = value("RAT_FUNC COEFFS 0 0 6000 0 1 0", limits=limits)
    assert found.physical(np.array([3], "i2")) == [2000]


@given(st.floats(0.01, 5), st.sampled_from([-1, 1]), st.floats(-50, 50), st.floats(-20.3, 31.7))
def test_the_stored_value_is_the_nearest_within_the_limits(step, sign, offset, wanted):
    found = value(f"LINEAR COEFFS_LINEAR {sign * step} {offset}", limits="-20.3 31.7")
    (stored,) = found.physical(found.raw(np.array([wanted])))
    possible = found.physical(np.arange(-9000, 9000, dtype="i2"))
    possible = possible[(possible >= -20.3) & (possible <= 31.7)]
    assert stored in possible
    assert abs(stored - wanted) <= np.abs(possible - wanted).min() + 1e-9


@pytest.mark.parametrize(
    ("type", "mask", "limits", "physical", "word"),
    [
        ("UWORD", 0x0FF0, "0 255", 0xAB, 0x0AB0),
        ("SBYTE", 0x80, "0 1", 1, -128),
        ("SWORD", 0x00F0, "0 15", 15, 0xF0),
        ("SWORD", 0x00F0, "-8 7", -1, 0xF0),
        ("A_UINT64", 1 << 63, "0 1", 1, 1 << 63),
    ],
)
def test_bit_masks(type, mask, limits, physical, word):
    found = value(options=f"BIT_MASK {mask:#x}", type=type, limits=limits)
    raw = found.raw(np.array([physical]))
    assert (found.bit_mask, raw.tolist()) == (mask, [word])
    others = ~np.array([mask], "u8").astype(found.dtype)
    assert found.physical(raw | others) == [physical]


def test_a_mask_of_the_whole_word_keeps_the_sign():
    found = value(options="BIT_MASK 0xFFFFFFFF", limits="0 1")
    assert (found.bit_mask, found.physical(np.array([-2], "i2"))) == (None, [-2])


@pytest.mark.parametrize(
    ("type", "mask"), [("UBYTE", "0"), ("UBYTE", "0x100"), ("FLOAT32_IEEE", "0xFF")]
)
def test_impossible_masks(type, mask):
    with pytest.raises(InputError, match="BIT_MASK"):
        value(options=f"BIT_MASK {mask}", type=type)


def operated(mask, operation):
    options = f"ECU_ADDRESS 0 BIT_MASK {mask} " + block("BIT_OPERATION", operation)
    return read(measurement(options=options)).measurement("m")


@pytest.mark.parametrize(
    ("mask", "operation", "physical"),
    [
        ("0x0F00", "RIGHT_SHIFT 8", 14),
        ("0x0F00", "RIGHT_SHIFT 8 SIGN_EXTEND", -2),
        ("0xFFFF", "RIGHT_SHIFT 12", 7),
        ("0x000F", "LEFT_SHIFT 2", 20),
    ],
)
def test_bit_operations(mask, operation, physical):
    assert operated(mask, operation).physical(np.array([0x7E35], "u2")) == [physical]


def test_an_ambiguous_shift_is_refused():
    with pytest.raises(InputError, match="two readings"):
        operated("0x0F00", "RIGHT_SHIFT 2")


def test_texts():
    modes = value("TAB_VERB COMPU_TAB_REF modes")
    assert (modes.value_of_text("Off"), modes.value_of_text("on")) == (0, 2)
    assert value("TAB_VERB COMPU_TAB_REF faults").value_of_text("defect") == 250
    for found, text, cause in [
        (modes, "auto", "only 'Off', 'On '"),
        (modes, "spare", "stands for 3 and 4"),
        (value(), "Off", "no verbal table"),
    ]:
        with pytest.raises(InputError, match=cause):
            found.value_of_text(text)


def test_units():
    assert value().unit == "bar"
    assert value("IDENTICAL REF_UNIT kelvin").unit == "K"
    assert value("IDENTICAL REF_UNIT kelvin", 'PHYS_UNIT "ms"').unit == "ms"
