"""The number within a stored word: BIT_MASK and BIT_OPERATION."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from mixid_drivers.a2l.conversion import Floats


@dataclass(frozen=True)
class BitField:
    """The bits of `mask`, moved down to bit 0. If signed, the highest of them is the sign."""

    mask: int
    is_signed: bool = False
    shift_left: int = 0  # of BIT_OPERATION, after the move

    @property
    def lowest_bit(self) -> int:
        return (self.mask & -self.mask).bit_length() - 1

    @property
    def width(self) -> int:
        return self.mask.bit_length() - self.lowest_bit

    def extract(self, words: NDArray[Any]) -> Floats:
        field = (words.astype(np.uint64) & np.uint64(self.mask)) >> np.uint64(self.lowest_bit)
        if self.is_signed:
            spare = 64 - self.width
            field = (field << np.uint64(spare)).astype(np.int64) >> spare
        return np.asarray(field, np.float64) * 2.0**self.shift_left

    def insert(self, number: int) -> int | None:
        """The unsigned word with the number in its place, or None if it does not fit."""
        lowest = -(1 << self.width - 1) if self.is_signed else 0
        if not lowest <= number < lowest + (1 << self.width):
            return None
        word = number % (1 << self.width) << self.lowest_bit
        return None if word & ~self.mask else word
