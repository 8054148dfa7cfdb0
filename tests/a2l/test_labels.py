"""Arrays, instances, and the messages for labels that are not there."""

import pytest

from mixid_drivers.errors import InputError
from tests.a2l.files import (
    axis,
    block,
    characteristic,
    layout,
    measurement,
    protocol_layer,
    read,
    xcp,
)


def structure(name, size, *components):
    parts = "".join(block("STRUCTURE_COMPONENT", component) for component in components)
    return block("TYPEDEF_STRUCTURE", f'{name} "" {size} {parts}')


EVENT = xcp(block("DAQ_EVENT", "FIXED_EVENT_LIST EVENT 3"))
OWN_AXIS = axis("COM_AXIS", 4, "AXIS_PTS_REF THIS.x")
OVERWRITE = block("OVERWRITE", 'trim 0 LIMITS 2 3 PHYS_UNIT "%"')
PARTS = (
    layout(),
    measurement("nmot_w"),
    measurement("ti", "ECU_ADDRESS 0x100 ARRAY_SIZE 4"),
    measurement("grid", "ECU_ADDRESS 0x200 MATRIX_DIM 2 3"),
    measurement("flat[1]", "ECU_ADDRESS 0x300"),
    measurement("canape._1_.x", "ECU_ADDRESS 0x400"),
    measurement("computed", block("VIRTUAL", "nmot_w")),
    measurement("pointed", "ECU_ADDRESS 4 ADDRESS_TYPE PLONG"),
    characteristic("FRKAP"),
    characteristic("TRIMS", "NUMBER 4", kind="VAL_BLK", address=0x500),
    block("TYPEDEF_MEASUREMENT", 'word "A word" UWORD NO_COMPU_METHOD 0 0 0 9'),
    block("TYPEDEF_CHARACTERISTIC", 'gain "" VALUE layout 0 NO_COMPU_METHOD 0 9'),
    block("TYPEDEF_CHARACTERISTIC", f'curve "" CURVE layout 0 NO_COMPU_METHOD 0 9 {OWN_AXIS}'),
    block("TYPEDEF_AXIS", 'points "" NO_INPUT_QUANTITY other 0 NO_COMPU_METHOD 4 0 9'),
    structure("cylinder", 12, "ti word 2", "knock word 4 MATRIX_DIM 3"),
    structure("bank", 52, "lambda word 0", "cyl cylinder 4 MATRIX_DIM 4"),
    structure("tuning", 20, "trim gain 2", "x points 4", "film curve 12", "beyond gain 19"),
    structure("loop", 4, "again loop 0"),
    block("INSTANCE", f'my.banks "" bank 0x1000 MATRIX_DIM 2 ECU_ADDRESS_EXTENSION 1 {EVENT}'),
    block("INSTANCE", 'single "" word 0x2000'),
    block("INSTANCE", f'cal "" tuning 0x3000 READ_ONLY {OVERWRITE}'),
    block("INSTANCE", 'far "" bank 0x4000 ADDRESS_TYPE PLONG'),
    block("INSTANCE", 'endless "" loop 0x5000'),
)


@pytest.fixture(scope="module")
def ecu():
    return read(*PARTS)


@pytest.mark.parametrize(
    ("label", "address"),
    [
        ("ti[3]", 0x106),
        ("ti._3_", 0x106),
        ("grid[5]", 0x20A),
        ("flat[1]", 0x300),
        ("flat._1_", 0x300),
        ("canape[1].x", 0x400),
        ("single", 0x2000),
        ("my.banks[0].lambda", 0x1000),
        ("my.banks[1].cyl[2].knock[1]", 0x1000 + 52 + 4 + 2 * 12 + 4 + 2),
        ("my.banks._1_.cyl._2_.ti", 0x1000 + 52 + 4 + 2 * 12 + 2),
    ],
)
def test_addresses(ecu, label, address):
    assert ecu.measurement(label).address == address


def test_a_member_has_the_properties_of_its_instance(ecu):
    member = ecu.measurement("my.banks[1].lambda")
    assert (member.extension, member.events) == (1, (3,))
    trim, film = ecu.characteristic("cal.trim"), ecu.characteristic("cal.film")
    assert (trim.address, trim.limits, trim.unit, trim.is_read_only) == (0x3002, (2, 3), "%", True)
    assert (film.address, film.limits, film.cells(b"")) == (0x300C, (0, 9), (0, 4))


def test_an_element_of_a_block_is_one_value(ecu):
    one = ecu.characteristic("TRIMS[2]")
    assert (one.kind, one.address, one.cells(b""), one.record_size) == ("VALUE", 0x504, (0, 1), 2)


def test_members_are_listed(ecu):
    assert ecu.measurement_labels["my.banks[0].cyl[0].knock[0]"] == "A word"
    assert set(ecu.characteristic_labels) == {
        "FRKAP",
        "TRIMS",
        "cal.trim",
        "cal.film",
        "cal.beyond",
    }


@pytest.mark.parametrize(
    ("label", "message"),
    [
        ("nmot", "has no measurement nmot; the nearest: nmot_w$"),
        ("NMOT_W", "case-sensitive, and it has a measurement nmot_w"),
        ("frkap", "case-sensitive, and it has a characteristic FRKAP"),
        ("FRKAP", "FRKAP is a characteristic in .*, not a measurement"),
        ("my.banks[0].lamda", r"the nearest: my.banks\[0\].lambda"),
        ("my.banks[0]", r"a structure .* such as my.banks\[0\].lambda"),
        ("my.banks.lambda", r"one index from \[0\] to \[1\]"),
        ("ti", r"one index from \[0\] to \[3\]"),
        ("ti[4]", r"one index from \[0\] to \[3\]"),
        ("ti[-1]", r"one index from \[0\] to \[3\]"),
        ("grid[1][2]", r"one index from \[0\] to \[5\]"),
        ("nmot_w[1]", "the nearest: nmot_w"),
        ("computed", "VIRTUAL"),
        ("pointed", "pointer"),
        ("far.lambda", "pointer"),
        ("zzz\n", r"has no measurement zzz\\n$"),
    ],
)
def test_messages(ecu, label, message):
    with pytest.raises(InputError, match=message):
        ecu.measurement(label)


@pytest.mark.parametrize(
    ("label", "message"), [("cal.beyond", "end of its structure"), ("TRIMS[4]", "one index")]
)
def test_no_characteristic_lies_outside_its_container(ecu, label, message):
    with pytest.raises(InputError, match=message):
        ecu.characteristic(label)


def test_offsets_need_addresses_that_count_bytes():
    ecu = read(*PARTS, xcp(protocol_layer(granularity="WORD")))
    assert ecu.measurement("ti[0]").address == 0x100
    with pytest.raises(InputError, match="addresses count bytes"):
        ecu.measurement("ti[1]")


def test_the_nearest_label_is_found_among_many_alike():
    ecu = read(*[measurement(f"Inj_tiCyl{number}_mp") for number in range(1000)])
    with pytest.raises(InputError, match="the nearest: Inj_tiCyl734_mp,"):
        ecu.measurement("inj_tCyl734_mp")
