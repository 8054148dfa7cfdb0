"""The kernels that run the engine's model over one stretch: as a simulation, and in the EKF.

The filter computes with dual numbers, which gives its sensitivities to the parameters.
"""

import math

import numpy as np
from numpy.typing import NDArray

from mixid.estimation.filter.dual import gradient, local_zeros, value, variables
from mixid.estimation.filter.exhaust import readings
from mixid.estimation.filter.gradient import WIDTH, add_to, along, load, rows, store
from mixid.estimation.filter.mixture import firings
from mixid.estimation.filter.noise import FAST, GAIN, ROUGH, SMOOTH, STATES
from mixid.estimation.filter.parameters import PRESSURE_INPUT, TOLD
from mixid.signals import Floats
from mixid_drivers.jit import kernel, subkernel

_PENDING_READINGS = 64

# glibc keeps freed memory only up to twice the largest block that it has seen freed. Without this
# one it would hand a pass's arrays back to the system each time, which doubles the pass's time.
np.empty(30 << 20, np.uint8)


@kernel("void(f8[::1], f8[::1], f8[:, ::1], i8, i8, i8, f8, f8[::1], f8[::1])")
def simulate(
    theta: Floats,
    mark_s: Floats,
    inputs: Floats,
    films: int,
    cylinders: int,
    steps: int,
    gain: float,
    reading_s: Floats,
    modelled: Floats,  # out, per reading
) -> None:
    """Lambda over one stretch of consecutive firings, from the inputs alone."""
    fired = firings(theta, mark_s, inputs, films, cylinders, steps)
    simulated = readings(theta, mark_s, inputs, fired, reading_s)
    for n in range(len(reading_s)):
        modelled[n] = gain * simulated[n]


def empty_sums(blocks: int) -> Floats:
    """For `run_filter`: per block the information's rows, and then the score."""
    return np.zeros((blocks, WIDTH + 1, WIDTH))


@subkernel
def _settle(pending: Floats, sigmas: Floats, count: int, sums: Floats, block: int) -> None:
    """Add so many readings' score, and the outer products of their slopes, to a block's sums.

    This takes much of the filter's time. So a batch of readings is summed in single precision, and
    four rows of the sum at a time, which stay in the processor's registers.
    """
    score = along(0, 0.0)
    for n in range(count):
        score = score - sigmas[n] * load(pending, n)
    add_to(sums, (block, WIDTH), score)
    for i in range(0, WIDTH, 4):
        first = second = third = fourth = along(0, 0.0)
        for n in range(count):
            slopes = load(pending, n)
            first = first + pending[n, i] * slopes
            second = second + pending[n, i + 1] * slopes
            third = third + pending[n, i + 2] * slopes
            fourth = fourth + pending[n, i + 3] * slopes
        add_to(sums, (block, i), first)
        add_to(sums, (block, i + 1), second)
        add_to(sums, (block, i + 2), third)
        add_to(sums, (block, i + 3), fourth)


@kernel(
    "f8(f8[::1], f8[::1], f8[:, ::1], i8, i8, i8, f8, f8[::1], f8[::1], f8[:, ::1], f8[:, ::1],"
    " f8[::1], i8[::1], f8[::1], f8[:, :, ::1])"
)
def run_filter(
    parameters: Floats,
    mark_s: Floats,
    inputs: Floats,
    films: int,
    cylinders: int,
    steps: int,
    gain: float,
    reading_s: Floats,
    reading: Floats,
    held: Floats,
    gains: Floats,
    variance: Floats,
    block: NDArray[np.int64],
    prediction: Floats,  # out, per reading
    sums: Floats,  # added to, per block
) -> float:
    """Filter one stretch of consecutive firings; returns half the sum of squared innovations."""
    theta = variables(parameters, TOLD[int(parameters[PRESSURE_INPUT] > 0.5)])
    fired = firings(theta, mark_s, inputs, films, cylinders, steps)
    simulated = readings(theta, mark_s, inputs, fired, reading_s)
    x, cost = local_zeros((STATES,), theta), 0.0
    pending, count = rows((_PENDING_READINGS,), np.float32), 0
    sigmas = local_zeros((_PENDING_READINGS,), reading)
    for n in range(len(reading)):
        if count == _PENDING_READINGS or (count and block[n] != block[n - 1]):
            _settle(pending, sigmas, count, sums, block[n - 1])
            count = 0
        for i in range(GAIN):
            x[i] *= held[n, i]
        x[SMOOTH] = x[ROUGH] + held[n, SMOOTH] * (x[SMOOTH] - x[ROUGH])
        predicted = gain * (1 + x[GAIN]) * simulated[n] + x[SMOOTH]
        for i in range(FAST, GAIN):
            predicted += x[i]
        prediction[n] = value(predicted)
        if gains[n, GAIN] == 0:  # skipped, and perhaps NaN
            continue
        innovation = reading[n] - predicted
        for i in range(STATES):
            x[i] += gains[n, i] * innovation
        if variance[n] > 0:
            root = 1 / math.sqrt(variance[n])
            sigmas[count] = root * value(innovation)
            store(pending, count, root * gradient(innovation))
            cost, count = cost + sigmas[count] ** 2 / 2, count + 1
    if count:
        _settle(pending, sigmas, count, sums, block[len(reading) - 1])
    return cost
