"""CAN databases in other formats and code pages, and multiplexed pages of several lengths."""

import pytest

from mixid_drivers.can.batch import FrameBatch
from mixid_drivers.can.dbc import load_dbc
from mixid_drivers.can.decoder import Decoder
from mixid_drivers.can.frame import Frame
from mixid_drivers.can.message import Selector
from mixid_drivers.damage import Damage
from mixid_drivers.errors import InputError
from mixid_drivers.rows import ABSENT
from tests.support.inputs import DBC_HEAD

KCD = """<?xml version="1.0" encoding="ISO-8859-1"?>
<NetworkDefinition xmlns="http://kayak.2codeornot2code.org/1.0"><Document name="Prüfstand"/>
<Bus name="Engine"><Message id="0x120" name="Meter" length="4">
<Signal name="Air" offset="8" length="16"><Value slope="0.25" intercept="-10" unit="kg/h"/></Signal>
</Message></Bus></NetworkDefinition>
"""
SYM = """FormatVersion=6.0 // Do not edit this line!
Title="Bench"

{SENDRECEIVE}

[Meter]
ID=120h
Len=4
Var=Air unsigned 8,16 /u:kg/h /f:0.25 /o:-10"""
SYM_5 = SYM.replace("6.0", "5.0").replace("Len=", "DLC=")


def element(tag, name, body=""):
    return f"<{tag}><SHORT-NAME>{name}</SHORT-NAME>{body}</{tag}>"


def nested(tags, body):
    for tag in reversed(tags.split()):
        body = f"<{tag}>{body}</{tag}>"
    return body


def reference(tag, name):
    return f"<{tag}-REF>/P/{name}</{tag}-REF>"


def arxml(category="LINEAR"):
    order = nested("PACKING-BYTE-ORDER", "MOST-SIGNIFICANT-BYTE-LAST")
    triggering = reference("FRAME", "Meter") + nested("IDENTIFIER", 0x120)
    triggerings = nested("FRAME-TRIGGERINGS", element("CAN-FRAME-TRIGGERING", "T", triggering))
    channels = nested("PHYSICAL-CHANNELS", element("CAN-PHYSICAL-CHANNEL", "C", triggerings))
    pdu = element("PDU-TO-FRAME-MAPPING", "M", reference("PDU", "Pdu"))
    place = reference("I-SIGNAL", "Air") + order + nested("START-POSITION", 8)
    signals = nested("I-SIGNAL-TO-PDU-MAPPINGS", element("I-SIGNAL-TO-I-PDU-MAPPING", "S", place))
    properties = "PHYSICAL-PROPS SW-DATA-DEF-PROPS-VARIANTS SW-DATA-DEF-PROPS-CONDITIONAL"
    scale = nested(
        "COMPU-INTERNAL-TO-PHYS COMPU-SCALES COMPU-SCALE COMPU-RATIONAL-COEFFS",
        nested("COMPU-NUMERATOR", "<V>-10</V><V>0.25</V>") + nested("COMPU-DENOMINATOR V", 1),
    )
    method = nested("CATEGORY", category) + reference("UNIT", "Unit") + scale
    elements = [
        ("CAN-CLUSTER", "Bus", nested("CAN-CLUSTER-VARIANTS CAN-CLUSTER-CONDITIONAL", channels)),
        ("CAN-FRAME", "Meter", nested("FRAME-LENGTH", 4) + nested("PDU-TO-FRAME-MAPPINGS", pdu)),
        ("I-SIGNAL-I-PDU", "Pdu", nested("LENGTH", 4) + signals),
        ("I-SIGNAL", "Air", nested("LENGTH", 16) + reference("SYSTEM-SIGNAL", "Flow")),
        ("SYSTEM-SIGNAL", "Flow", nested(properties, reference("COMPU-METHOD", "Method"))),
        ("COMPU-METHOD", "Method", method),
        ("UNIT", "Unit", nested("DISPLAY-NAME", "kg/h")),
    ]
    package = element("AR-PACKAGE", "P", nested("ELEMENTS", "".join(element(*e) for e in elements)))
    start = '<?xml version="1.0"?>\n<AUTOSAR xmlns="http://autosar.org/schema/r4.0">'
    return start + nested("AR-PACKAGES", package) + "</AUTOSAR>"


@pytest.fixture
def load(tmp_path):
    def write_and_load(content, encoding="cp1252"):
        (path := tmp_path / "database").write_bytes(content.replace("\n", "\r\n").encode(encoding))
        return load_dbc(path)

    return write_and_load


def decoded(message, name, payloads):
    """A signal's readings in some frames of its message, and the notes."""
    (field,) = (field for field in message.fields if field.name == name)
    frames = [Frame(k / 100, message.can_id, bytes.fromhex(p)) for k, p in enumerate(payloads)]
    damage = Damage()
    decoder = Decoder([(Selector(message), field)], damage)
    values = decoder.decode(FrameBatch.of(frames, range(1, len(frames) + 1))).values
    return values[values != ABSENT].tolist(), damage.notes


@pytest.mark.parametrize(
    "content", [KCD, SYM, SYM_5, arxml()], ids=["kcd", "sym6", "sym5", "arxml"]
)
def test_every_format_gives_the_same_value(load, content):
    (message,), warnings = load(content)
    assert (str(message), message.fields[0].unit, warnings) == ("Meter (0x120)", "kg/h", ())
    assert decoded(message, "Air", ["ff0102ff"]) == ([0x201 / 4 - 10], [])


def test_a_conversion_that_cantools_ignores_is_named(load):
    (warning,) = load(arxml("RAT_FUNC")).warnings
    assert "RAT_FUNC are read unscaled" in warning


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (KCD[:200], "cannot load the KCD"),
        (arxml()[:300], "cannot load the ARXML"),
        (SYM.replace("8,16", "8;16"), "cannot load the SYM.*line 9"),
        ("", "is empty"),
        ("ASAP2_VERSION 1 71\n/begin PROJECT", "is an A2L"),
        ("//***BUSMASTER Messages and signals Database ***//\n[DATABASE_VERSION] 1.3", "is a DBF"),
    ],
    ids=range(6),
)
def test_an_unusable_database_has_its_format_named(load, content, message):
    with pytest.raises(InputError, match=message):
        load(content)


@pytest.mark.parametrize(
    ("encoding", "unit", "comment"),
    [
        ("cp932", "℃", "水温表"),  # the last byte of 表 is that of a backslash
        ("cp932", "degC", "表"),
        ("gbk", "℃", "冷却液温度"),
        ("cp950", "degC", "成功"),
        ("cp1252", "°C", "Größe – it’s “warm”"),
        ("ascii", "degC", "see C:\\bench\\"),
    ],
)
def test_a_dbc_in_a_code_page(load, encoding, unit, comment):
    dbc = f"""{DBC_HEAD}BO_ 1 M: 2 Ecu\n SG_ T : 0|8@1+ (1,0) [0|0] "{unit}" Ecu
CM_ BO_ 1 "{comment}";\nVAL_ 1 T 255 "fault";\n"""
    (field,) = load(dbc, encoding).messages[0].fields
    assert (field.unit, field.labels) == (unit, ((255, "fault"),))


PAGES = f"""{DBC_HEAD}BO_ 1 M: 8 Ecu
 SG_ Page M : 0|8@1+ (1,0) [0|0] "" Ecu
 SG_ Near m0 : 8|16@1+ (1,0) [0|0] "" Ecu
 SG_ Far m1 : 48|16@1+ (1,0) [0|0] "" Ecu
"""


def test_pages_may_be_shorter_than_their_message(load):
    (message,) = load(PAGES).messages
    payloads = ["000500", "0100000000000700", "02", "000600", "0100000000000800"]
    assert decoded(message, "Near", payloads) == ([5, 6], [])
    assert decoded(message, "Far", payloads) == ([7, 8], [])


def test_a_page_that_ends_within_its_signal_is_counted(load):
    (message,) = load(PAGES).messages
    values, (note,) = decoded(message, "Near", ["000500", "0006", "0100", "", "000700"])
    assert values == [5, 7] and "shorter than 8 bytes: 2" in note
