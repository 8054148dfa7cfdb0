"""Reads an object's BIT_MASK and BIT_OPERATION."""

from typing import Any

import numpy as np

from mixid_drivers.a2l.bits import BitField
from mixid_drivers.a2l.blocks import Block
from mixid_drivers.a2l.conversion import Conversion
from mixid_drivers.errors import InputError


def read_bits(
    block: Block, dtype: np.dtype[Any], conversion: Conversion, limits: tuple[float, float]
) -> BitField | None:
    """None if the number fills its word."""
    whole = (1 << 8 * dtype.itemsize) - 1
    stated = block.integer_of("BIT_MASK", 0, 2**64 - 1)
    if stated == 0 and "MEASUREMENT" in block.kind:  # some generators' way to say "no mask"
        stated = None
    mask = whole if stated is None else stated & whole
    operation = block.option("BIT_OPERATION")
    if mask == whole and not operation:
        return None
    if dtype.kind == "f":
        raise block.error("a float cannot have a BIT_MASK or a BIT_OPERATION")
    if not mask:
        raise block.error(f"BIT_MASK {stated:#x} has no bit within its {dtype.itemsize} bytes")
    if operation:
        return _operated(operation, mask, is_signed=mask == whole and dtype.kind == "i")
    # A signed type does not say whether a part of it has a sign, but the limits do.
    may_have_sign = dtype.kind == "i" and mask.bit_count() > 1
    return BitField(mask, may_have_sign and _reach_below_zero(conversion, limits))


def _operated(operation: Block, mask: int, is_signed: bool) -> BitField:
    """The shifts apply to the masked word, in place of the mask's own shift."""
    right = operation.integer_of("RIGHT_SHIFT", 0, 63) or 0
    left = operation.integer_of("LEFT_SHIFT", 0, 63) or 0
    if right < BitField(mask).lowest_bit and (right or left):
        # Tools differ on whether the mask's own shift comes first.
        raise operation.error(f"this shift together with BIT_MASK {mask:#x} has two readings")
    if not (mask := mask >> right << right):
        raise operation.error("RIGHT_SHIFT leaves no bit")
    return BitField(mask, is_signed or operation.has("SIGN_EXTEND"), left)


def _reach_below_zero(conversion: Conversion, limits: tuple[float, float]) -> bool:
    try:
        return bool((conversion.raw(np.array(limits)) <= -0.5).any())
    except InputError:
        return False
