"""The engine's model from the exhaust valve to the reading: as a simulation, and as an EKF.

The filter runs in the cylinder's time. A lambda reading taken at `t` tells of the exhaust that
left at `t − td`, so the dead time needs no delay line, is continuous, and may have any length.
Readings may come at any rate. The filter computes with dual numbers, which gives its sensitivities.
"""

import math

import numpy as np
from numpy.typing import NDArray

from mixid.estimation.filter import parameters as p
from mixid.estimation.filter.dual import (
    Dual,
    Duals,
    at_least,
    constant,
    local_zeros,
    value,
    variables,
)
from mixid.estimation.filter.gradient import WIDTH, rows
from mixid.estimation.filter.kalman import add_likelihood, assign, correct, project_few, settle
from mixid.estimation.filter.mixture import CHARGE, KEPT, LAMBDA, SPEED, firings
from mixid.signals import Floats
from mixid_drivers.jit import kernel, subkernel

STATES = 5
AIR_ERROR, GAIN, GAS, MIXED, SENSOR = range(STATES)
"""The error that the HFM's noise leaves in the manifold; the gain; the lambda of the present
firing's exhaust; and the outputs of the mixing and the sensor when that exhaust arrived."""

START_VARIANCE = 0.003
"""Of each state: about 5%, since a stretch may begin in the midst of the excitation."""
LOST_TRACK_VARIANCE = 0.1
"""Added to the sensor's state after readings were skipped."""
_PENDING_READINGS = 64
_NO_LAG_S = 1e-12

# What to do with a reading: nothing; add it to the likelihood; only find the sensor's state again.
SKIP, SCORE, RESUME = range(3)

Weights = tuple[Dual, Dual, Dual]
_TO_SENSOR = (GAS, MIXED, SENSOR)


@subkernel
def _start(x: Duals, gain: float, exhaust: float) -> None:
    x[GAIN] = gain
    x[GAS] = x[MIXED] = x[SENSOR] = exhaust


@subkernel
def _arrival_s(theta: Duals, mark_s: Floats, inputs: Floats, fired: Duals, k: int) -> Dual:
    """When the exhaust of firing k reaches the sensor; never, after the last."""
    if k == len(mark_s):
        return constant(np.inf, theta[p.DEAD_TIME])
    slowness = 1 / (fired[k, CHARGE] * inputs[SPEED, k])
    arrival_s: Dual = mark_s[k] + theta[p.DEAD_TIME] * (1 + theta[p.TRANSPORT] * (slowness - 1))
    return arrival_s


@subkernel
def _lags(theta: Duals) -> tuple[Dual, Dual, Dual]:
    """The rates of the mixing and the sensor, and the weight that couples the two."""
    sensor_s, mixing_s = math.exp(theta[p.LOG_TAU_SENSOR]), theta[p.MIXING]
    # The floor keeps the gradient. Without one, the optimiser could not leave a mixing of 0.
    mixing_s += max(_NO_LAG_S - value(mixing_s), 0.0)
    if abs(value(mixing_s) - value(sensor_s)) < 1e-6:  # equal lags would divide by zero
        mixing_s += 2e-6
    return -1 / mixing_s, -1 / sensor_s, mixing_s / (mixing_s - sensor_s)


@subkernel
def _weights(lags: tuple[Dual, Dual, Dual], age_s: Dual) -> tuple[Dual, Weights]:
    """So long after a firing's exhaust arrived: what the mixing has left of its earlier output,
    and the weights of the states _TO_SENSOR in the sensor's output."""
    mixing_rate, sensor_rate, coupling = lags
    unmixed, held = math.exp(age_s * mixing_rate), math.exp(age_s * sensor_rate)
    of_mixed = coupling * (unmixed - held)
    return unmixed, (1 - of_mixed - held, of_mixed, held)


@subkernel
def _sensor(x: Duals, weights: Weights) -> Dual:
    sensed: Dual = weights[0] * x[GAS] + weights[1] * x[MIXED] + weights[2] * x[SENSOR]
    return sensed


@subkernel
def _next_firing(x: Duals, fired: Duals, k: int, unmixed: Dual, weights: Weights) -> Dual:
    """The exhaust of firing k arrives. Returns the share by which its air is off."""
    x[SENSOR] = _sensor(x, weights)
    x[MIXED] = x[GAS] + unmixed * (x[MIXED] - x[GAS])
    x[AIR_ERROR] *= fired[k - 1, KEPT]
    off: Dual = x[AIR_ERROR] / fired[k, CHARGE]
    x[GAS] = x[GAIN] * fired[k, LAMBDA] * (1 + off)
    return off


@subkernel
def _skew(theta: Duals, sensor_rate: Dual, skew: Dual, change: Dual, elapsed_s: float) -> Dual:
    """What the asymmetry s adds to a symmetric sensor's output, once that has made a change.

    τ (1 + s sign ẏ) ẏ = u − y is a symmetric lag with the further input −s τ |ẏ|.
    """
    decay = max(elapsed_s, 1e-6) * sensor_rate
    held = math.exp(decay)
    drag = theta[p.ASYMMETRY] * (held - 1) / decay
    free = change + (held - 1) * skew
    moved: Dual = free / (1 + math.copysign(1.0, value(free)) * drag)
    return skew + moved - change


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
    """Lambda over one stretch of consecutive firings, from the inputs alone.

    Like the manifold and the films, the sensor starts in the steady state of the first inputs.
    """
    fired = firings(theta, mark_s, inputs, films, cylinders, steps)
    x, lags = np.zeros(STATES), _lags(theta)
    _start(x, gain, gain * fired[0, LAMBDA])
    k, skew, last = 0, 0.0, x[SENSOR]
    arrived_s = _arrival_s(theta, mark_s, inputs, fired, 0)
    next_s = _arrival_s(theta, mark_s, inputs, fired, 1)
    for n in range(len(reading_s)):
        while next_s <= reading_s[n]:
            k += 1
            unmixed, weights = _weights(lags, at_least(next_s - arrived_s, 0.0))
            _next_firing(x, fired, k, unmixed, weights)
            arrived_s, next_s = next_s, _arrival_s(theta, mark_s, inputs, fired, k + 1)
        sensed = _sensor(x, _weights(lags, at_least(reading_s[n] - arrived_s, 0.0))[1])
        skew = _skew(theta, lags[1], skew, sensed - last, reading_s[n] - reading_s[max(n - 1, 0)])
        modelled[n], last = sensed + skew, sensed


def empty_sums(blocks: int) -> Floats:
    """For `run_filter`: per block the information, the score as its next column, and padding."""
    return np.zeros((blocks, WIDTH, WIDTH))


@kernel(
    "f8(f8[::1], f8[::1], f8[:, ::1], i8, i8, i8, f8, f8[::1], f8[::1], i1[::1], i8[::1],"
    " f8[:, :], f8[:, :, ::1])"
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
    use: NDArray[np.int8],
    block: NDArray[np.int64],
    trace: Floats,  # out, per reading: prediction, its variance, gain
    sums: Floats,  # added to, per block
) -> float:
    """Filter one stretch of consecutive firings; returns the negative log-likelihood."""
    theta = variables(parameters)
    fired = firings(theta, mark_s, inputs, films, cylinders, steps)
    x, lags = local_zeros((STATES,)), _lags(theta)
    _start(x, gain, gain)
    var_reading, var_air = math.exp(theta[p.LOG_VAR_READING]), math.exp(theta[p.LOG_VAR_AIR])
    var_combustion = math.exp(theta[p.LOG_VAR_COMBUSTION])
    var_drift = math.exp(theta[p.LOG_VAR_DRIFT])
    cov, row = local_zeros((STATES, STATES)), local_zeros((STATES,))
    for i in range(STATES):
        cov[i, i] = START_VARIANCE

    cost, k, skew, last = 0.0, 0, x[AIR_ERROR], x[SENSOR]
    arrived_s = _arrival_s(theta, mark_s, inputs, fired, 0)
    next_s = _arrival_s(theta, mark_s, inputs, fired, 1)
    pending, count = rows((2 * _PENDING_READINGS,), np.float32), 0
    for n in range(len(reading)):
        if count == _PENDING_READINGS or (count and block[n] != block[n - 1]):
            settle(pending, count, sums, block[n - 1])
            count = 0
        while value(next_s) <= reading_s[n]:
            k += 1
            unmixed, weights = _weights(lags, at_least(next_s - arrived_s, 0.0))
            off = _next_firing(x, fired, k, unmixed, weights)
            arrived_s, next_s = next_s, _arrival_s(theta, mark_s, inputs, fired, k + 1)

            # The same equations, linearised, for the covariance. The gain is a random walk.
            assign(cov, row, project_few(cov, _TO_SENSOR, weights, 0.0, row), SENSOR)
            variance = project_few(cov, (GAS, MIXED), (1 - unmixed, unmixed), 0.0, row)
            assign(cov, row, variance, MIXED)
            kept = fired[k - 1, KEPT]
            variance = project_few(cov, (AIR_ERROR,), (kept,), (1 - kept) ** 2 * var_air, row)
            assign(cov, row, variance, AIR_ERROR)
            cov[GAIN, GAIN] += var_drift * (mark_s[k] - mark_s[k - 1])
            slopes = x[GAIN] * fired[k, LAMBDA] / fired[k, CHARGE], fired[k, LAMBDA] * (1 + off)
            assign(cov, row, project_few(cov, (AIR_ERROR, GAIN), slopes, var_combustion, row), GAS)

        _, weights = _weights(lags, at_least(reading_s[n] - arrived_s, 0.0))
        sensed = _sensor(x, weights)
        skew = _skew(theta, lags[1], skew, sensed - last, reading_s[n] - reading_s[max(n - 1, 0)])
        innovation, last = reading[n] - sensed - skew, sensed
        trace[0, n], trace[1, n], trace[2, n] = value(sensed) + value(skew), np.nan, value(x[GAIN])
        if use[n] == SKIP:
            continue
        if use[n] == RESUME:
            cov[SENSOR, SENSOR] += LOST_TRACK_VARIANCE
        variance = project_few(cov, _TO_SENSOR, weights, var_reading, row)
        if use[n] == SCORE:
            trace[1, n] = value(variance)
            cost += add_likelihood(pending, count, innovation, variance)
            count += 1
        correct(x, cov, row, variance, innovation)
        last += innovation * (1 - var_reading / variance)  # a correction is no movement
    if count:
        settle(pending, count, sums, block[len(reading) - 1])
    return cost
