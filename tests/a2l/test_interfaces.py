"""IF_DATA and byte orders."""

import pytest

from mixid_drivers.a2l.description import CanTransport, XcpDescription
from mixid_drivers.errors import InputError
from tests.a2l.files import block, measurement, protocol_layer, read, xcp


def common(order):
    return block("MOD_COMMON", f'"" BYTE_ORDER {order}')


def test_absent_facts_are_none():
    ecu = read(measurement())
    assert (ecu.epk, ecu.events, ecu.xcp) == (None, (), XcpDescription())


@pytest.mark.parametrize(
    ("keyword", "dtype"),
    [("MSB_LAST", "<u2"), ("MSB_FIRST", ">u2"), ("BIG_ENDIAN", "<u2"), ("LITTLE_ENDIAN", ">u2")],
)
def test_byte_order_keywords(keyword, dtype):
    ecu = read(measurement(), common=common(keyword))
    assert ecu.measurement("m").dtype == dtype
    assert bool(ecu.warnings) == ("ENDIAN" in keyword)
    own = measurement(options=f"ECU_ADDRESS 0 BYTE_ORDER {keyword}")
    for default in ("MSB_LAST", "MSB_FIRST"):
        assert read(own, common=common(default)).measurement("m").dtype == dtype


def test_byte_order_without_mod_common():
    ecu = read(xcp(protocol_layer("MSB_FIRST")), measurement(), common="")
    assert (ecu.measurement("m").dtype, ecu.warnings) == (">u2", ())
    ecu = read(measurement(), common="")
    assert ecu.measurement("m").dtype == "<u2"
    assert "names no byte order" in ecu.warnings[0]


@pytest.mark.parametrize(
    ("keyword", "cause"), [("BIG_ENDIAN", "contradicts"), ("MSB_FIRST_MSW_LAST", "not supported")]
)
def test_a_doubtful_byte_order_is_refused(keyword, cause):
    parts = xcp(protocol_layer("MSB_FIRST")), measurement(), measurement("byte", type="UBYTE")
    ecu = read(*parts, common=common(keyword))
    assert ecu.measurement("byte").dtype == "u1"
    with pytest.raises(InputError, match=cause):
        ecu.measurement("m")


@pytest.mark.parametrize(
    ("options", "place"),
    [
        (block("IF_DATA", "ETK KP_BLOB 0x380A10 INTERN 2 RASTER 1"), (0x380A10, 0)),
        (block("IF_DATA", "ASAP1B_CCP " + block("KP_BLOB", "3 0x4000 2")), (0x4000, 3)),
        ("ECU_ADDRESS 5 " + block("IF_DATA", "ETK KP_BLOB 0x380A10 INTERN 2"), (5, 0)),
    ],
)
def test_old_addresses(options, place):
    found = read(measurement(options=options)).measurement("m")
    assert (found.address, found.extension) == place


def test_an_unknown_interface_gives_no_address():
    with pytest.raises(InputError, match="no ECU_ADDRESS"):
        read(measurement(options=block("IF_DATA", "OTHER KP_BLOB 1 2"))).measurement("m")


def test_the_default_events_are_not_the_available_ones():
    lists = block("AVAILABLE_EVENT_LIST", "EVENT 1 EVENT 2 EVENT 3")
    lists += block("DEFAULT_EVENT_LIST", "EVENT 3 EVENT 2")
    options = "ECU_ADDRESS 0 " + xcp(block("DAQ_EVENT", f"VARIABLE {lists}"), name="XCPplus 1")
    found = read(measurement(options=options)).measurement("m")
    assert (found.events, found.is_fixed_to_events) == ((3, 2), False)


def test_xcpplus_comes_first_and_a_transport_may_hold_the_events():
    events = block("EVENT", '"a" "a" 4 DAQ_STIM 1 5 5 0') + block("EVENT", '"b" "b" 5 STIM 1 0 0 0')
    udp = block("XCP_ON_UDP_IP", '0x104 5556 ADDRESS "127.0.0.1"' + block("DAQ", events))
    ecu = read(xcp(protocol_layer()), xcp(protocol_layer(timeout_ms=80), udp, name="XCPplus 1"))
    assert (ecu.xcp.timeouts_s["udp"], ecu.xcp.udp) == (0.08, ("127.0.0.1", 5556))
    assert [(event.channel, event.period_s) for event in ecu.events] == [(4, 0.0005)]


def test_can_fd():
    fd = block("CAN_FD", "MAX_DLC 64 CAN_FD_DATA_TRANSFER_BAUDRATE 2000000 MAX_DLC_REQUIRED")
    ecu = read(xcp(block("XCP_ON_CAN", f"0x102 CAN_ID_MASTER 0x7E0 CAN_ID_SLAVE 0x7E8 {fd}")))
    assert ecu.xcp.can == CanTransport(
        0x7E0, 0x7E8, is_fd=True, data_bitrate=2_000_000, needs_full_frames=True
    )


def test_a_flawed_part_is_left_out_with_a_warning():
    events = block("EVENT", '"a" "a" 0 DAQ 1') + block("EVENT", '"b" "b" 1 DAQ 1 1 9 0')
    can = block("XCP_ON_CAN", "0x100 CAN_ID_MASTER 0x80000001 CAN_ID_SLAVE 2")
    ecu = read(xcp(block("DAQ", events), can))
    assert ([event.period_s for event in ecu.events], ecu.xcp.can) == ([1], None)
    assert [warning.rpartition("; ")[2] for warning in ecu.warnings] == [
        "this EVENT is ignored",
        "this XCP_ON_CAN is ignored",
    ]


def test_a_transport_has_its_own_timeout_and_lends_it_to_no_other():
    can = block("XCP_ON_CAN", "0x100 " + protocol_layer(timeout_ms=25))
    assert read(xcp(can)).xcp.timeouts_s == {"can": 0.025}
    both = read(xcp(protocol_layer(timeout_ms=2000), can))
    assert both.xcp.timeouts_s == {"can": 0.025, "udp": 2, "tcp": 2}


@pytest.mark.parametrize("timeout_ms", [0, -5, "0xFFFF", "1e999", "soon"])
def test_an_absurd_timeout_is_none(timeout_ms):
    assert read(xcp(protocol_layer(timeout_ms=timeout_ms))).xcp.timeouts_s == {}


def test_the_segments_are_those_that_xcp_numbers():
    def segment(number, interface="XCP"):
        if_data = xcp(block("SEGMENT", f"{number} 2 0 0 0"), name=interface)
        return block("MEMORY_SEGMENT", f's "" DATA FLASH INTERN 0 8 -1 -1 -1 -1 -1 {if_data}')

    segments = segment(2), segment("0x00", "XCPplus 1"), segment(2), segment(5, "ETK"), segment(300)
    ecu = read(block("MOD_PAR", '"" ' + "".join(segments)))
    assert ecu.xcp.segments == (0, 2)
    assert "this SEGMENT is ignored" in ecu.warnings[0]


@pytest.mark.parametrize(
    ("names", "protocols", "denies_xcp"),
    [
        ([], (), False),
        (["CANAPE_EXT", "ASAP1B_ADDRESS"], (), False),
        (["ASAP1B_CCP", "XCPplus"], ("XCP", "CCP"), False),
        (["ASAP1B_KWP2000", "ASAP1B_ETK"], ("ETK", "KWP2000"), True),
        (["ETK_XETK", "ASAP1B_McMess", "CCP"], ("CCP", "ETK", "McMess"), True),
    ],
)
def test_the_protocols_are_told_from_if_data_at_any_depth(names, protocols, denies_xcp):
    blocks = "".join(block("IF_DATA", name) for name in names)
    for ecu in (read(blocks), read(measurement(options=blocks))):
        assert (ecu.protocols, ecu.denies_xcp) == (protocols, denies_xcp)
