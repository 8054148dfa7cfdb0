"""A pseudo-random binary sequence whose bit length may change as it runs."""

import math

AIR_TAPS = 0b110000
FUEL_TAPS = 0b101101
"""Two different maximal sequences of 63 bits, so that the paths can be told apart."""


class Prbs:
    """A Galois shift register, clocked by the caller's time."""

    def __init__(self, taps: int) -> None:
        self._taps = taps
        self._register = 0b011011
        self._bit_ends_s = -math.inf
        self._sign = 1

    def sign(self, now_s: float, bit_s: float) -> int:
        """+1 or −1. A new `bit_s` applies from the next bit on."""
        if now_s >= self._bit_ends_s:
            bit = self._register & 1
            self._register = (self._register >> 1) ^ (self._taps if bit else 0)
            self._sign = 1 if bit else -1
            on_time = now_s - self._bit_ends_s < bit_s
            self._bit_ends_s = (self._bit_ends_s if on_time else now_s) + bit_s
        return self._sign
