"""The shapes of the excitation. Their time scale may change as they run."""

import math
from typing import Protocol

from mixid.settings.procedure import Shape

MAX_HOLD_S = 1.5
"""No level is held for longer, so that the abort rules find a whole step in their window of 2 s."""
MAX_STEP_S = 0.9
HIGHEST_HZ = 25.0
"""The top of a chirp: a quarter of the rate of the commands."""
STEPS_PER_CYCLE = 4
"""The same on a link that is slower than the commands."""
QUICK_TAPS = 0b100010000
"""For a sequence of 511 bits, which outlasts any dead time even at one bit per command."""


class Waveform(Protocol):
    def level(self, now_s: float, bit_s: float, step_s: float = 0.0) -> float:
        """From −1 to 1. `bit_s` is about the time constant of the path; `step_s` is the link's."""


def waveforms(shape: Shape) -> tuple[Waveform, Waveform]:
    """One waveform for the air and one for the fuel. They differ, to tell the paths apart."""
    match shape:
        case "prbs":
            return Prbs(0b110000), Prbs(0b101101)
        case "steps":
            return Steps(1.0), Steps(0.62)
        case "chirp":
            # The fuel sweeps higher, because the direct share c shows only at high frequencies.
            return Chirp(3.7, 0.07, 0.4), Chirp(2.3, 0.07, 1.5)


class Prbs:
    """A Galois shift register with a maximal sequence, whose length the highest tap sets.

    A row of equal bits is cut short where it would outlast MAX_HOLD_S.
    """

    def __init__(self, taps: int) -> None:
        self._taps = taps
        self._register = 0b011011
        self._bit_ends_s = -math.inf
        self._sign = 0
        self._turned_s = math.inf

    def level(self, now_s: float, bit_s: float, step_s: float = 0.0) -> float:
        if now_s >= self._bit_ends_s:
            bit_s = max(bit_s, step_s)
            on_time = now_s - self._bit_ends_s < bit_s
            self._bit_ends_s = (self._bit_ends_s if on_time else now_s) + bit_s
            sign = self._next_sign()
            while sign == self._sign and self._bit_ends_s - self._turned_s > MAX_HOLD_S:
                sign = self._next_sign()
            if sign != self._sign:
                self._sign, self._turned_s = sign, now_s
        return self._sign

    def _next_sign(self) -> int:
        bit = self._register & 1
        self._register = (self._register >> 1) ^ (self._taps if bit else 0)
        return 1 if bit else -1


class Steps:
    """Up and down in turn, each level held for a few time constants."""

    # The holds differ: with a fixed period, dead times one period apart would look the same.
    _HOLDS = (1.0, 0.55, 0.85, 0.65, 0.75)

    def __init__(self, pace: float) -> None:
        self._pace = pace
        self._count = 0
        self._ends_s = -math.inf

    def level(self, now_s: float, bit_s: float, step_s: float = 0.0) -> float:
        if now_s >= self._ends_s:
            self._count += 1
            hold_s = self._pace * min(max(6 * bit_s, MAX_STEP_S / 2), MAX_STEP_S)
            self._ends_s = now_s + max(hold_s * self._HOLDS[self._count % len(self._HOLDS)], step_s)
        return 1 if self._count % 2 else -1


class Chirp:
    """A sine whose frequency rises exponentially, again and again, with no jump in its phase."""

    def __init__(self, sweep_s: float, *cycles_per_bit: float) -> None:
        self._cycles_per_bit = cycles_per_bit
        self._sweep_s = sweep_s
        self._last_s: float | None = None
        self._age_s = self._cycles = 0.0

    def level(self, now_s: float, bit_s: float, step_s: float = 0.0) -> float:
        elapsed_s = 0.0 if self._last_s is None else now_s - self._last_s
        self._last_s, self._age_s = now_s, self._age_s + elapsed_s
        top_hz = 1 / max(1 / HIGHEST_HZ, STEPS_PER_CYCLE * step_s)
        low_hz, high_hz = (min(cycles / bit_s, top_hz) for cycles in self._cycles_per_bit)
        self._cycles += elapsed_s * low_hz * (high_hz / low_hz) ** (self._age_s / self._sweep_s % 1)
        return math.cos(math.tau * self._cycles)
