"""The engine's model from the exhaust valve to the meter's reading.

A reading taken at `t` tells of the firings up to `t − td`, so the dead time needs no delay line, is
continuous, and may have any length. Readings may come at any rate. The functions take floats or
dual numbers.
"""

import math

import numpy as np

from mixid.estimation.filter import parameters as p
from mixid.estimation.filter.dual import Dual, Duals, at_least, constant, local_zeros, value, zeros
from mixid.estimation.filter.exponential import exp
from mixid.estimation.filter.mixture import CHARGE, LAMBDA, LEAST, SPEED
from mixid.model.sensor import SHAPE_LAGS_S
from mixid.signals import Floats
from mixid_drivers.jit import subkernel

_NO_LAG_S = 1e-12
_LEAST_STEP_S = 1e-6
_NO_SHAPE = 1e-9
"""Weights that are held at 0 stay below this, and are not worth their time."""
_STAGES, _LAGS_S = len(SHAPE_LAGS_S), np.array(SHAPE_LAGS_S)
_SAME_STEP = 0.08


@subkernel
def readings(
    theta: Duals, mark_s: Floats, inputs: Floats, fired: Duals, reading_s: Floats
) -> Duals:
    """What the meter gives at these times. It starts in the steady state of the first firing."""
    out = zeros((len(reading_s),), theta)
    _sense(theta, mark_s, inputs, fired, reading_s, out)
    steps_s = _steps_s(reading_s)
    _skew(theta, steps_s, out)
    _shape(theta, steps_s, out)
    for n in range(len(reading_s)):
        out[n] = 1 + _bent(out[n], -1.0 * theta[p.EXHAUST_CURVATURE])
    return out


@subkernel
def _bent(excess: Dual, curvature: Dual) -> Dual:
    """λ − 1 becomes 1 − 1 / λ at a curvature of 1. The opposite curvature bends it back."""
    bent: Dual = excess / at_least(1 + curvature * excess, LEAST)
    return bent


@subkernel
def _arrival_s(theta: Duals, mark_s: Floats, inputs: Floats, fired: Duals, k: int) -> Dual:
    """When the exhaust of firing k reaches the sensor; never, after the last."""
    if k == len(mark_s):
        return constant(np.inf, theta[p.DEAD_TIME])
    slowness = 1 / (fired[k, CHARGE] * inputs[SPEED, k])
    dead_time_s = theta[p.DEAD_TIME] * (1 + theta[p.TRANSPORT] * (slowness - 1))
    arrival_s: Dual = mark_s[k] + theta[p.FUEL_SHIFT] + dead_time_s
    return arrival_s


@subkernel
def _lags(theta: Duals) -> tuple[Dual, Dual, Dual]:
    """The rates of the mixing and the sensor, and the weight that couples the two."""
    sensor_s, mixing_s = math.exp(theta[p.LOG_SENSOR]), theta[p.MIXING]
    # The floor keeps the gradient. Without one, the optimiser could not leave a mixing of 0.
    mixing_s += max(_NO_LAG_S - value(mixing_s), 0.0)
    if abs(value(mixing_s) - value(sensor_s)) < 1e-6:  # equal lags would divide by zero
        mixing_s += 2e-6
    return -1 / mixing_s, -1 / sensor_s, mixing_s / (mixing_s - sensor_s)


@subkernel
def _followed(
    lags: tuple[Dual, Dual, Dual], gas: Dual, mixed: Dual, sensed: Dual, age_s: Dual
) -> tuple[Dual, Dual]:
    """The outputs of the mixing and the sensor, so long after this gas arrived."""
    mixing_rate, sensor_rate, coupling = lags
    age_s = at_least(age_s, 0.0)
    unmixed, held = math.exp(age_s * mixing_rate), math.exp(age_s * sensor_rate)
    gap = mixed - gas
    return gas + unmixed * gap, gas + coupling * (unmixed - held) * gap + held * (sensed - gas)


@subkernel
def _sense(
    theta: Duals, mark_s: Floats, inputs: Floats, fired: Duals, reading_s: Floats, out: Duals
) -> None:
    """Transport, mixing and sensor, solved exactly for exhaust that changes at each firing."""
    lags, k = _lags(theta), 0
    gas = mixed = sensed = _bent(fired[0, LAMBDA] - 1, theta[p.EXHAUST_CURVATURE])
    arrived_s = _arrival_s(theta, mark_s, inputs, fired, 0)
    next_s = _arrival_s(theta, mark_s, inputs, fired, 1)
    for n in range(len(reading_s)):
        while value(next_s) <= reading_s[n]:
            k += 1
            mixed, sensed = _followed(lags, gas, mixed, sensed, next_s - arrived_s)
            gas = _bent(fired[k, LAMBDA] - 1, theta[p.EXHAUST_CURVATURE])
            arrived_s, next_s = next_s, _arrival_s(theta, mark_s, inputs, fired, k + 1)
        _, out[n] = _followed(lags, gas, mixed, sensed, reading_s[n] - arrived_s)


@subkernel
def _steps_s(reading_s: Floats) -> Floats:
    """The time since the last reading. It ignores jitter, so that readings share coefficients."""
    steps_s = np.zeros(len(reading_s))
    for n in range(1, len(reading_s)):
        elapsed_s, usual_s = max(reading_s[n] - reading_s[n - 1], _LEAST_STEP_S), steps_s[n - 1]
        steps_s[n] = elapsed_s if abs(elapsed_s - usual_s) > _SAME_STEP * usual_s else usual_s
    return steps_s


@subkernel
def _skew(theta: Duals, steps_s: Floats, out: Duals) -> None:
    """Adds the asymmetry s to a symmetric sensor's output.

    τ (1 + s sign ẏ) ẏ = u − y is a symmetric lag with the further input −s τ |ẏ|.
    """
    rate = -1 / math.exp(theta[p.LOG_SENSOR])
    skew = lost = rising = falling = constant(0.0, rate)
    last = out[0]
    for n in range(1, len(steps_s)):
        if steps_s[n] != steps_s[n - 1]:
            lost = 1 - math.exp(steps_s[n] * rate)
            drag = theta[p.ASYMMETRY] * lost / (-steps_s[n] * rate)
            rising, falling = 1 / (1 + drag), 1 / (1 - drag)
        now = out[n]
        change = now - last
        free = change - lost * skew
        skew += free * (rising if value(free) > 0 else falling) - change
        out[n], last = now + skew, now


@subkernel
def _shape(theta: Duals, steps_s: Floats, out: Duals) -> None:
    """Adds the free form. Each of its lags takes its input as linear between two readings."""
    # These two are not on the stack: what numba 0.61 compiles of that crashes.
    shares, lagged = zeros((_STAGES + 1,), theta), zeros((_STAGES,), theta)
    last, shares[0], size = out[0], 1.0, 0.0
    for i in range(_STAGES):  # the weights of the humps, as shares of each lag's output
        lagged[i], shares[i + 1] = last, theta[p.SHAPE[0] + i]
        shares[i] -= shares[i + 1]
        size += abs(value(shares[i + 1]))
    if not size > _NO_SHAPE:
        return
    held, of_now = local_zeros((_STAGES,), steps_s), local_zeros((_STAGES,), steps_s)
    of_before = local_zeros((_STAGES,), steps_s)
    for n in range(1, len(steps_s)):
        if steps_s[n] != steps_s[n - 1]:
            for i in range(_STAGES):
                held[i] = exp(-steps_s[n] / _LAGS_S[i])
                of_now[i] = 1 - _LAGS_S[i] / steps_s[n] * (1 - held[i])
                of_before[i] = 1 - held[i] - of_now[i]
        before = last
        now = last = out[n]
        shaped = shares[0] * now
        for i in range(_STAGES):
            now = held[i] * lagged[i] + of_before[i] * before + of_now[i] * now
            before, lagged[i] = lagged[i], now
            shaped += shares[i + 1] * now
        out[n] = shaped
