"""An A2L with tables of every kind for the strategy x-tau, with a dataset and memory to match."""

import struct
import tomllib

from mixid.settings import Settings
from tests.a2l.files import block, measurement, project


def _method(name, unit, factor, offset=0):
    return block(
        "COMPU_METHOD", f'{name} "" LINEAR "%8.3" "{unit}" COEFFS_LINEAR {factor} {offset}'
    )


def _axis(kind, rest):
    return block("AXIS_DESCR", f"{kind} {rest}")


def _label(name, rest, *axes):
    return block("CHARACTERISTIC", f'{name} "The {name}" {rest} {"".join(axes)}')


_SHARED = _axis("COM_AXIS", "NO_INPUT_QUANTITY NO_COMPU_METHOD 3 0 0 AXIS_PTS_REF TEMPS")
_LOADS = _axis("FIX_AXIS", "r_load load 3 0 150 FIX_AXIS_PAR 0 6 3")
_SPEEDS = _axis("STD_AXIS", "n_eng speed 4 0 10200")
A2L = project(
    _method("speed", "1/min", 40),
    _method("load", "%", 0.75),
    _method("kelvin", "K", 1, 200.15),
    _method("share", "%", 100 / 256),
    _method("time", "ms", 4),
    block("COMPU_METHOD", 'switch "" TAB_VERB "%1" "" COMPU_TAB_REF words'),
    block("COMPU_VTAB", 'words "" TAB_VERB 2 0 "off" 1 "on"'),
    block("RECORD_LAYOUT", "bytes FNC_VALUES 1 UBYTE ROW_DIR DIRECT"),
    block("RECORD_LAYOUT", "float FNC_VALUES 1 FLOAT32_IEEE ROW_DIR DIRECT"),
    block("RECORD_LAYOUT", "points AXIS_PTS_X 1 UBYTE INDEX_INCR DIRECT"),
    block(
        "RECORD_LAYOUT",
        "map NO_AXIS_PTS_X 1 UBYTE NO_AXIS_PTS_Y 2 UBYTE AXIS_PTS_X 3 UBYTE INDEX_INCR DIRECT"
        " AXIS_PTS_Y 4 UBYTE INDEX_INCR DIRECT FNC_VALUES 5 UBYTE COLUMN_DIR DIRECT",
    ),
    measurement("n_eng", method="speed"),
    measurement("r_load", method="load"),
    measurement("t_cool", method="kelvin"),
    block("AXIS_PTS", 'TEMPS "" 0x10 t_cool points 0 kelvin 3 200.15 455'),
    _label("LAG", 'VALUE 0x20 float 0 NO_COMPU_METHOD 0 1 PHYS_UNIT "s"'),
    _label("X", "MAP 0x30 map 0 share 0 90", _axis("STD_AXIS", "r_load load 2 0 150"), _SPEEDS),
    _label("TAU", "CURVE 0x50 bytes 0 time 0 2000", _SHARED),
    _label("MASS", "CURVE 0x60 bytes 0 load 0 150", _LOADS),
    _label("MIXED", "MAP 0x70 bytes 0 time 0 1020", _LOADS, _SHARED),
    _label("TWICE", "MAP 0x80 bytes 0 share 0 90", _LOADS, _LOADS),
    _label("CUBE", "CUBOID 0x90 bytes 0 share 0 90", _LOADS, _LOADS, _SHARED),
    _label("NMAX", "VALUE 0xB0 bytes 0 speed 0 10200"),
    _label("MODE", "VALUE 0xB1 bytes 0 switch 0 1"),
    _label("LOCKED", "VALUE 0xB2 bytes 0 share 0 90 READ_ONLY"),
    _label("HIGH", "VALUE 0xB3 bytes 0 share 96 99"),
    _label("BARE", "VALUE 0xB4 bytes 0 NO_COMPU_METHOD 0 255"),
    _label("TRIMS", "VAL_BLK 0xB8 bytes 0 share 0 90 NUMBER 2"),
)
MEMORY = {
    0x10: bytes([53, 103, 163]),
    0x20: struct.pack("<f", 0.0625),
    0x30: bytes([2, 3, 40, 80, 25, 50, 150, 32, 48, 64, 80, 96, 112]),
    0x50: bytes([100, 50, 25]),
    0xB1: bytes([0]),
}
DCM = """\
KONSERVIERUNG_FORMAT 2.0
FESTWERT LAG
   EINHEIT_W "s"
   WERT 0.0625
END
KENNFELD X 2 3
   EINHEIT_X "%"
   EINHEIT_Y "rpm"
   EINHEIT_W "%"
   ST/X 30 60
   ST/Y 1000
   WERT 12.5 31.25
   ST/Y 2000
   WERT 18.75 37.5
   ST/Y 6000
   WERT 25 43.75
END
GRUPPENKENNLINIE TAU 3
   EINHEIT_X "K"
   EINHEIT_W "ms"
*SSTX TEMPS
   ST/X 253.15 303.15 363.15
   WERT 400 200 100
END
STUETZSTELLENVERTEILUNG TEMPS 3
   ST/X 253.15 303.15 363.15
END
FESTWERT MODE
   TEXT "on"
END
FESTKENNFELD MIXED 3 3
   ST/X 0 48 96
   ST/Y 253.15
   WERT 400 400 400
   ST/Y 303.15
   WERT 200 200 200
   ST/Y 363.15
   WERT 100 100 100
END
"""
SETTINGS = """
[calibration]
strategy = "x-tau"
a2l = "ecu.a2l"
dataset = "base.dcm"
labels = { lag = "LAG", x = "X", tau = "TAU" }
axes = { speed = "n_eng", load = "r_load", coolant = "t_cool" }
"""


def settings_with(sections=(), **calibration):
    """SETTINGS with other keys in [calibration], and with other sections."""
    keys = tomllib.loads(SETTINGS)["calibration"] | calibration
    return Settings.model_validate({"calibration": keys, **dict(sections)})


def memory_of(spans):
    return {span: MEMORY[span.address].ljust(span.size, b"\xee") for span in spans}
