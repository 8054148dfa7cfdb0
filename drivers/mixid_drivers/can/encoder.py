"""Packs values into frames, and computes the frames' checksums."""

import functools
import math
import operator
import struct
from collections.abc import Callable

from mixid_drivers.can.message import Bits, Field

_FLOAT_FORMATS = {32: "<f", 64: "<d"}


def raw_of(field: Field, value: float) -> float:
    """The raw value nearest to a physical one. ValueError if the field cannot hold it."""
    raw = (value - field.offset) / field.scale if field.scale else math.nan
    if field.floating and math.isfinite(raw):
        return raw
    low, high = field.raw_range
    if not math.isfinite(raw) or not low <= round(raw) <= high:
        raise ValueError(f"{field.name} cannot hold {value:g}")
    return round(raw)


def put_field(data: bytearray, field: Field, raw: float) -> None:
    """Write a raw value, and select its multiplexer pages."""
    if field.floating:
        raw = int.from_bytes(struct.pack(_FLOAT_FORMATS[field.bits.length], raw), "little")
    put_bits(data, field.bits, int(raw))
    for page in field.pages:
        put_bits(data, page.bits, page.values[0])


def put_bits(data: bytearray, bits: Bits, raw: int) -> None:
    """Write an integer, in two's complement if it is negative."""
    for weight, position in enumerate(bits.positions):
        byte, bit = divmod(position, 8)
        data[byte] = data[byte] & ~(1 << bit) | (raw >> weight & 1) << bit


def _crc8(polynomial: int, data: bytes) -> int:
    crc = 0xFF
    for byte in data:
        crc ^= byte
        for _ in range(8):
            crc = (crc << 1 ^ (polynomial if crc & 0x80 else 0)) & 0xFF
    return crc ^ 0xFF


CHECKSUMS: dict[str, Callable[[bytes], int]] = {
    "sae-j1850": functools.partial(_crc8, 0x1D),
    "autosar": functools.partial(_crc8, 0x2F),
    "xor": lambda data: functools.reduce(operator.xor, data, 0),
    "sum": lambda data: sum(data) & 0xFF,
}
