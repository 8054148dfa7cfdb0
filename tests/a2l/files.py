"""Small A2L files for the tests."""

import tempfile
from pathlib import Path

from mixid_drivers.a2l.reader import read_a2l

SAMPLE = Path(__file__).with_name("sample.a2l")
INTEL = '/begin MOD_COMMON "" BYTE_ORDER MSB_LAST /end MOD_COMMON'


def block(kind, content):
    return f"/begin {kind} {content} /end {kind}\n"


def project(*parts, common=INTEL):
    """The parts start on line 4."""
    body = "".join(parts)
    return f'/begin PROJECT p ""\n/begin MODULE m ""\n{common}\n{body}\n/end MODULE\n/end PROJECT\n'


def read_text(text):
    with tempfile.TemporaryDirectory() as folder:
        (path := Path(folder) / "ecu.a2l").write_text(text, encoding="utf-8")
        return read_a2l(path)


def read(*parts, common=INTEL):
    return read_text(project(*parts, common=common))


def measurement(
    name="m", options="ECU_ADDRESS 0x10", *, type="UWORD", method="NO_COMPU_METHOD", limits="0 1"
):
    return block("MEASUREMENT", f'{name} "" {type} {method} 0 0 {limits} {options}')


def characteristic(
    name="c", options="", *, kind="VALUE", address=0x100, method="NO_COMPU_METHOD", limits="0 9"
):
    """It has the record layout named `layout`."""
    return block(
        "CHARACTERISTIC", f'{name} "" {kind} {address} layout 0 {method} {limits} {options}'
    )


def layout(entries="FNC_VALUES 1 UWORD ROW_DIR DIRECT"):
    return block("RECORD_LAYOUT", f"layout {entries}")


def axis(kind="STD_AXIS", points=4, options=""):
    return block("AXIS_DESCR", f"{kind} NO_INPUT_QUANTITY NO_COMPU_METHOD {points} 0 9 {options}")


def xcp(*parts, name="XCP"):
    return block("IF_DATA", f"{name} {' '.join(parts)}")


def protocol_layer(order="MSB_LAST", granularity="BYTE", timeout_ms=50):
    words = f"BYTE_ORDER_{order} ADDRESS_GRANULARITY_{granularity}"
    return block("PROTOCOL_LAYER", f"0x100 {timeout_ms} 0 0 0 0 0 0 8 8 {words}")
