"""How an ECU stores numbers: data types, byte order, alignment and array sizes."""

import itertools
import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from mixid_drivers.a2l.blocks import Block, number_in
from mixid_drivers.a2l.description import ByteOrder, XcpDescription

# Each type's numpy code, and the keyword of its alignment, which is its size by default.
_TYPES = {
    "UBYTE": ("u1", "ALIGNMENT_BYTE"),
    "SBYTE": ("i1", "ALIGNMENT_BYTE"),
    "UWORD": ("u2", "ALIGNMENT_WORD"),
    "SWORD": ("i2", "ALIGNMENT_WORD"),
    "ULONG": ("u4", "ALIGNMENT_LONG"),
    "SLONG": ("i4", "ALIGNMENT_LONG"),
    "A_UINT64": ("u8", "ALIGNMENT_INT64"),
    "A_INT64": ("i8", "ALIGNMENT_INT64"),
    "FLOAT16_IEEE": ("f2", "ALIGNMENT_FLOAT16_IEEE"),
    "FLOAT32_IEEE": ("f4", "ALIGNMENT_FLOAT32_IEEE"),
    "FLOAT64_IEEE": ("f8", "ALIGNMENT_FLOAT64_IEEE"),
}
ALIGNMENT_KEYWORDS = frozenset(keyword for _, keyword in _TYPES.values())

_BYTE_ORDERS: Mapping[str, ByteOrder] = {"MSB_LAST": "little", "MSB_FIRST": "big"}
# The standard's old keywords mean the opposite of what they mean elsewhere, and not every writer
# of A2L files knows it.
OLD_BYTE_ORDERS: Mapping[str, ByteOrder] = {"BIG_ENDIAN": "little", "LITTLE_ENDIAN": "big"}


@dataclass(frozen=True)
class Storage:
    """The module's defaults: its MOD_COMMON, and then its XCP protocol layer."""

    common: Block
    xcp: XcpDescription

    @property
    def byte_order(self) -> ByteOrder:
        keyword = self.common.text_of("BYTE_ORDER") or ""
        return {**_BYTE_ORDERS, **OLD_BYTE_ORDERS}.get(keyword, self.xcp.byte_order or "little")

    def dtype(self, owner: Block, type_name: str) -> np.dtype[Any]:
        """A data type in the byte order of the object that it belongs to."""
        if type_name not in _TYPES:
            raise owner.error(f"{type_name} is not a data type")
        dtype = np.dtype(_TYPES[type_name][0])
        if dtype.itemsize == 1:
            return dtype
        order = self.order_of(owner if owner.has("BYTE_ORDER") else self.common)
        return dtype.newbyteorder("<" if order == "little" else ">")

    def alignment(self, layout: Block, type_name: str) -> int:
        code, keyword = _TYPES[type_name]
        stated = layout.integer_of(keyword, 1, 256) or self.common.integer_of(keyword, 1, 256)
        return stated or np.dtype(code).itemsize

    def order_of(self, block: Block) -> ByteOrder:
        if (keyword := block.text_of("BYTE_ORDER")) is None:
            return self.byte_order
        if keyword in _BYTE_ORDERS:
            return _BYTE_ORDERS[keyword]
        if keyword not in OLD_BYTE_ORDERS:
            raise block.error(f"BYTE_ORDER {keyword} is not supported")
        if self.xcp.byte_order not in (None, OLD_BYTE_ORDERS[keyword]):
            raise block.error(
                f"BYTE_ORDER {keyword} means {OLD_BYTE_ORDERS[keyword]}-endian in an A2L, which "
                "contradicts the XCP protocol layer; write MSB_LAST (Intel) or MSB_FIRST (Motorola)"
            )
        return OLD_BYTE_ORDERS[keyword]


def array_shape(block: Block) -> tuple[int, ...]:
    """The dimensions of MATRIX_DIM, ARRAY_SIZE or NUMBER. Empty if the block has none of them."""
    shapes = set()
    for keyword in ("MATRIX_DIM", "ARRAY_SIZE", "NUMBER"):
        if option := block.option(keyword):
            numbers = list(itertools.takewhile(lambda w: number_in(w) is not None, option.words))
            shape = [option.integer(0, 1), *(option.integer(i) for i in range(1, len(numbers)))]
            while len(shape) > 1 and shape[-1] <= 1:  # unused dimensions are written as 1 or 0
                shape.pop()
            if 0 in shape:
                raise block.error(f"{keyword} has a dimension of 0")
            shapes.add(tuple(shape))
    if len({math.prod(shape) for shape in shapes}) > 1:
        raise block.error("MATRIX_DIM and NUMBER or ARRAY_SIZE give different sizes")
    return max(shapes, key=len, default=())
