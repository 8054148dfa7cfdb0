"""The exponential function, for kernels that keep many vectors in the processor's registers.

A call of the C library's `exp` makes the caller save them all and load them again, which costs
more than the function itself. This one is compiled into its caller.
"""

import math

import numpy as np

from mixid_drivers.jit import subkernel

_BITS = 7
_STEPS = 1 << _BITS
_POWERS = np.exp2(np.arange(_STEPS) / _STEPS)
_STEP = math.log(2) / _STEPS
_LARGEST = 708.0
"""Of the argument's size. Beyond it the power of two leaves the range of a double."""


@subkernel
def exp(x: float) -> float:
    """2^(k / _STEPS) from a table, times the series of what is left of x."""
    if not abs(x) < _LARGEST:
        return 0.0 if x < 0 else x * math.inf
    nearest = np.rint(x * (1 / _STEP))
    k, r = int(nearest), x - nearest * _STEP
    series = r + r * r * (1 / 2 + r * (1 / 6) + r * r * (1 / 24 + r * (1 / 120)))
    power = _POWERS[k & (_STEPS - 1)] * np.int64(((k >> _BITS) + 1023) << 52).view(np.float64)
    return float(power + power * series)
