"""exp and log, for kernels that keep many vectors in the processor's registers.

A call of the C library makes the caller save them all and load them again, which costs more than
the function itself. These are compiled into their caller.
"""

import math

import numpy as np

from mixid_drivers.jit import fused

_BITS = 7
_STEPS = 1 << _BITS
_POWERS = np.exp2(np.arange(_STEPS) / _STEPS)
_STEP = math.log(2) / _STEPS
_CENTRES = 1 + np.arange(_STEPS + 1) / _STEPS
_LOGS, _INVERSES = np.log(_CENTRES), 1 / _CENTRES
_LARGEST = 708.0
"""Of the argument's size. Beyond it the power of two leaves the range of a double."""


@fused
def exp(x: float) -> float:
    """2^(k / _STEPS) from a table, times the series of what is left of x."""
    if not abs(x) < _LARGEST:
        return 0.0 if x < 0 else x * math.inf
    nearest = np.rint(x * (1 / _STEP))
    k, r = int(nearest), x - nearest * _STEP
    series = r + r * r * (1 / 2 + r * (1 / 6) + r * r * (1 / 24 + r * (1 / 120)))
    power = _POWERS[k & (_STEPS - 1)] * np.int64(((k >> _BITS) + 1023) << 52).view(np.float64)
    return float(power + power * series)


@fused
def log(x: float) -> float:
    """Of a positive, normal number: its power of two, a table, and the series of what is left."""
    bits = np.float64(x).view(np.int64)
    fraction = bits & ((1 << 52) - 1)
    k = (fraction + (1 << (51 - _BITS))) >> (52 - _BITS)
    r = (np.int64(fraction | (1023 << 52)).view(np.float64) - _CENTRES[k]) * _INVERSES[k]
    series = r - r * r * (1 / 2 - r * (1 / 3) + r * r * (1 / 4 - r * (1 / 5)))
    return float(((bits >> 52) - 1023) * math.log(2) + _LOGS[k] + series)
