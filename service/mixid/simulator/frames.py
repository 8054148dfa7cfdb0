"""The frames of bench.dbc, written out by hand as an ECU's firmware would have them."""

import struct
from typing import NamedTuple

COMMAND_ID = 0x080
CALIBRATION_ID = 0x081
SEGMENT_ID = 0x100
INJECTION_ID = 0x101
HFM_ID = 0x110
MANIFOLD_ID = 0x111
LAMBDA_ID = 0x120
STATUS_ID = 0x130
ANSWER_ID = 0x131
SENT_IDS = frozenset(
    {SEGMENT_ID, INJECTION_ID, HFM_ID, MANIFOLD_ID, LAMBDA_ID, STATUS_ID, ANSWER_ID}
)

# The ECU's functions have the same bits in the command and in the status.
LAMBDA_CONTROL = 0x01
LAMBDA_ADAPTATION = 0x02
PURGE = 0x04
EGR = 0x08
FILM_COMPENSATION = 0x10
POST_INJECTION = 0x20
LOAD_FILTER = 0x40
ALL_FUNCTIONS = 0x7F

READ, WRITE, COMMIT, KEEP = 1, 2, 3, 4

_OVERRIDE = 0x10
_FIX_INJECTION = 0x20
_COMMAND_BODY = struct.Struct("<BBhHb")
_CALIBRATION_BODY = struct.Struct("<BBBi")
_SEGMENT = struct.Struct("<BBHH2x")
_INJECTION = struct.Struct("<BHH3x")
_WORD = struct.Struct("<H")
_LAMBDA = struct.Struct("<HHB")
_STATUS = struct.Struct("<BBBx")


class Request(NamedTuple):
    """The content of a command frame. The default releases the ECU."""

    override: bool = False
    disabled: int = 0
    fixed_injection_ms: float | None = None
    pedal_offset_pct: float = 0.0
    injection_trim_pct: float = 0.0


def pack_command(request: Request, alive_counter: int) -> bytes:
    """BenchCommand, with its CRC."""
    fixed = request.fixed_injection_ms is not None
    body = _COMMAND_BODY.pack(
        alive_counter % 16 | _OVERRIDE * request.override | _FIX_INJECTION * fixed,
        request.disabled,
        round(request.pedal_offset_pct * 100),
        _word((request.fixed_injection_ms or 0.0) * 1000),
        round(request.injection_trim_pct * 4),
    )
    return bytes([_crc(body)]) + body


def unpack_command(data: bytes) -> tuple[Request, int] | None:
    """The request and its alive counter, or None if the length or the CRC is wrong."""
    if len(data) != 1 + _COMMAND_BODY.size or data[0] != _crc(data[1:]):
        return None
    flags, disabled, pedal, fixed, trim = _COMMAND_BODY.unpack(data[1:])
    fixed_ms = fixed / 1000 if flags & _FIX_INJECTION else None
    request = Request(bool(flags & _OVERRIDE), disabled, fixed_ms, pedal / 100, trim / 4)
    return request, flags % 16


class Transaction(NamedTuple):
    """The content of a calibration frame."""

    sequence: int
    operation: int
    bank: int
    slot: int
    value: float


def unpack_calibration(data: bytes) -> Transaction | None:
    """BenchCalibration, or None if the length or the CRC is wrong."""
    if len(data) != 1 + _CALIBRATION_BODY.size or data[0] != _crc(data[1:]):
        return None
    sequence, what, slot, value = _CALIBRATION_BODY.unpack(data[1:])
    return Transaction(sequence, what % 16, what >> 4, slot % 16, value / 1e6)


def pack_calibration(answered: Transaction, status: int) -> bytes:
    """EcuCalibration, with its CRC."""
    sequence, operation, bank, slot, value = answered
    body = _CALIBRATION_BODY.pack(
        sequence, operation | bank << 4, slot | status << 4, round(value * 1e6)
    )
    return bytes([_crc(body)]) + body


def pack_segment(count: int, position: int, bank: int, speed_rpm: float, load_pct: float) -> bytes:
    """EcuSegment."""
    place = position | bank << 4
    return _SEGMENT.pack(count % 256, place, _word(speed_rpm * 4), _word(load_pct * 100))


def pack_injection(count: int, energised_ms: float, dead_time_ms: float) -> bytes:
    """EcuInjection."""
    return _INJECTION.pack(count % 256, _word(energised_ms * 1000), _word(dead_time_ms * 1000))


def pack_hfm(flow_kg_h: float) -> bytes:
    """Hfm."""
    return _WORD.pack(_word(flow_kg_h * 50))


def pack_manifold(pressure_kpa: float) -> bytes:
    """Manifold."""
    return _WORD.pack(_word(pressure_kpa * 100))


def pack_lambda(first: float | None, second: float | None = None) -> bytes:
    """Lambda; None is a sensor that is absent or not valid."""
    valid = (first is not None) | (second is not None) << 1
    return _LAMBDA.pack(_word((first or 0.0) * 10_000), _word((second or 0.0) * 10_000), valid)


def pack_status(active: int, override: bool, coolant_c: float, battery_v: float) -> bytes:
    """EcuStatus."""
    return _STATUS.pack(active | override << 7, round(coolant_c + 40), round(battery_v * 10))


def _word(value: float) -> int:
    """Rounded, and held at the ends of the signal's range as a sensor's reading would be."""
    if 0 <= value < 0xFFFF:
        return int(value + 0.5)
    return 0xFFFF if value > 0 else 0


def _crc_of_byte(byte: int) -> int:
    for _ in range(8):
        byte = (byte << 1 ^ 0x11D) if byte & 0x80 else byte << 1
    return byte


_CRC_TABLE = [_crc_of_byte(byte) for byte in range(256)]


def _crc(data: bytes) -> int:
    """CRC-8 SAE J1850."""
    crc = 0xFF
    for byte in data:
        crc = _CRC_TABLE[crc ^ byte]
    return crc ^ 0xFF
