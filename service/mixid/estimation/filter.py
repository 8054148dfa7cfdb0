"""The EKF and its sensitivities: the likelihood of a parameter vector, its score and information.

The filter runs in the cylinder's time. A lambda reading taken at `t` tells of the exhaust that
left at `t − td`, so the dead time needs no delay line, is continuous, and may have any length.
Readings may come at any rate; with one at each mark this is the sampled model of docs/method.md.

Air and fuel are in units of their means. A name that starts with `d_` is the gradient of its
namesake by the parameters.
"""

import math

import numpy as np
from numpy.typing import NDArray

from mixid.estimation.gradient import WIDTH, along, load, store
from mixid.estimation.kalman import STATES, add_evidence, assign, combine, correct
from mixid.signals import Floats
from mixid_drivers.jit import kernel

# The parameter vector.
PARAMETERS = WIDTH
(
    LOG_TAU_S,
    DEAD_TIME,
    ALPHA,
    BETA,
    SHARE_B,
    SHARE_C,
    SHARE_SUM,  # small-signal gain of the fuel path
    LOG_TAU_SENSOR,
    AIR_SCALE,  # small-signal gain of the air path
    RIPPLE_COS,  # pulsation that a slow bus aliases into the air
    RIPPLE_SIN,
    FUEL_SHIFT,  # in entries, to first order; 0 where a counter ties the fuel to the marks
    LOG_VAR_READING,
    LOG_VAR_COMBUSTION,
    LOG_VAR_AIR,
    LOG_VAR_GAIN,  # per second
) = range(PARAMETERS)

# The state. SENSOR is the sensor's output when the present firing's exhaust reached it.
MANIFOLD, GAIN, CYLINDER, SENSOR = range(STATES)

START_VARIANCE = 0.003
"""Of each state: about 5%, since a stretch may begin in the midst of the excitation."""
LOST_TRACK_VARIANCE = 0.1
MIN_BURNT = 0.05
"""Keeps a wild trial vector from dividing by zero."""

# What to do with a reading: nothing; learn from it; only find the sensor's state again.
SKIP, SCORE, RESUME = range(3)


@kernel("Tuple((f8[::1], f8[:, ::1]))(f8[::1], f8[::1], i8, i8)")
def burnt_fuel(theta: Floats, fuel: Floats, films: int, steps: int) -> tuple[Floats, Floats]:
    """The fuel that burns. `films` take turns, 1 or one per cylinder; a firing is `steps` long."""
    alpha, beta, b, c = theta[ALPHA], theta[BETA], theta[SHARE_B], theta[SHARE_C]
    a, share_sum = 1 - b - c, theta[SHARE_SUM]
    slow_kept, d_slow_kept = alpha**films, films * alpha ** (films - 1)
    fast_kept, d_fast_kept = beta**films, films * beta ** (films - 1)
    # Each film's outflow per unit of its share, and the derivative of that by its pole.
    turns = films * steps
    slow, fast = np.full(turns, fuel[0] - 1), np.full(turns, fuel[0] - 1)
    d_slow, d_fast = np.zeros(turns), np.zeros(turns)
    burnt, d_burnt = np.empty(len(fuel)), np.zeros((len(fuel), PARAMETERS))
    for k in range(len(fuel)):
        i, injected = k % turns, fuel[k] - 1
        deviation = a * slow[i] + b * fast[i] + c * injected
        burnt[k] = 1 + share_sum * deviation
        d_burnt[k, ALPHA] = share_sum * a * d_slow[i]
        d_burnt[k, BETA] = share_sum * b * d_fast[i]
        d_burnt[k, SHARE_B] = share_sum * (fast[i] - slow[i])
        d_burnt[k, SHARE_C] = share_sum * (injected - slow[i])
        d_burnt[k, SHARE_SUM] = deviation
        d_slow[i] = slow_kept * d_slow[i] + d_slow_kept * (slow[i] - injected)
        d_fast[i] = fast_kept * d_fast[i] + d_fast_kept * (fast[i] - injected)
        slow[i] = injected + slow_kept * (slow[i] - injected)
        fast[i] = injected + fast_kept * (fast[i] - injected)
    for k in range(1, len(fuel) - 1):
        d_burnt[k, FUEL_SHIFT] = (burnt[k - 1] - burnt[k + 1]) / 2
    for k in range(len(fuel)):
        burnt[k] += theta[FUEL_SHIFT] * d_burnt[k, FUEL_SHIFT]
    return burnt, d_burnt


@kernel(
    "f8(f8[::1], f8[::1], f8[:, ::1], f8[::1], f8[:, ::1], f8, f8[::1], f8[::1], i1[::1], i8[::1],"
    " b1, f8[:, :], f8[:, ::1], f8[:, :, ::1])"
)
def run_filter(
    theta: Floats,
    mark_s: Floats,
    air: Floats,  # rows: air, ripple cosine, ripple sine
    burnt: Floats,
    d_burnt: Floats,
    gain: float,
    reading_s: Floats,
    reading: Floats,
    use: NDArray[np.int8],
    block: NDArray[np.int64],
    free: bool,  # run on the inputs alone, and give only the predictions
    trace: Floats,  # out, per reading: prediction, its variance, gain
    score: Floats,  # added to, per block
    information: Floats,  # added to, per block
) -> float:
    """Filter one stretch of consecutive firings; returns the negative log-likelihood."""
    tau_s, tau_sensor = math.exp(theta[LOG_TAU_S]), math.exp(theta[LOG_TAU_SENSOR])
    var_reading, var_combustion, var_air, var_gain = np.exp(theta[LOG_VAR_READING:])
    zero = along(0, 0.0)

    x, d_x = np.empty(STATES), np.zeros((STATES, PARAMETERS))
    cov, d_cov = np.zeros((STATES, STATES)), np.zeros((STATES, STATES, PARAMETERS))
    row, d_row = np.zeros(STATES + 1), np.zeros((STATES + 1, PARAMETERS))
    x[MANIFOLD], x[GAIN] = air[0, 0], gain
    x[CYLINDER] = x[SENSOR] = gain
    for m in range(STATES):
        cov[m, m] = START_VARIANCE

    cost, k = 0.0, 0
    for n in range(len(reading)):
        left_s = reading_s[n] - theta[DEAD_TIME]
        while k + 1 < len(mark_s) and mark_s[k + 1] <= left_s:
            period_s = mark_s[k + 1] - mark_s[k]
            # The sensor has been settling towards the last firing's lambda.
            held = math.exp(-period_s / tau_sensor)
            unsettled = x[SENSOR] - x[CYLINDER]
            x[SENSOR] = x[CYLINDER] + held * unsettled
            # The manifold fills with the measured air.
            kept = math.exp(-period_s / tau_s)
            ripple = theta[RIPPLE_COS] * air[1, k] + theta[RIPPLE_SIN] * air[2, k]
            inflow = 1 + theta[AIR_SCALE] * (air[0, k] - 1) - ripple
            unfilled = x[MANIFOLD] - inflow
            x[MANIFOLD] = inflow + kept * unfilled
            # The next cylinder burns that air with the fuel that reaches it.
            k += 1
            per_fuel = 1 / max(burnt[k], MIN_BURNT)
            a, b = x[GAIN] * per_fuel, x[MANIFOLD] * per_fuel
            x[CYLINDER] = a * x[MANIFOLD]
            if free:
                continue

            # The same three steps for the gradients and the covariance.
            d_held = along(LOG_TAU_SENSOR, held * period_s / tau_sensor)
            d_settled = held * load(d_x, SENSOR) + (1 - held) * load(d_x, CYLINDER)
            store(d_x, SENSOR, d_settled + unsettled * d_held)
            combine(cov, d_cov, row, d_row,
                    SENSOR, held, d_held, CYLINDER, 1 - held, zero - d_held, 0.0, zero)  # fmt: skip
            assign(cov, d_cov, row, d_row, SENSOR)

            d_kept = along(LOG_TAU_S, kept * period_s / tau_s)
            d_ripple = along(RIPPLE_COS, air[1, k - 1]) + along(RIPPLE_SIN, air[2, k - 1])
            d_inflow = along(AIR_SCALE, air[0, k - 1] - 1) - d_ripple
            store(
                d_x,
                MANIFOLD,
                kept * load(d_x, MANIFOLD) + (1 - kept) * d_inflow + unfilled * d_kept,
            )
            noise = (1 - kept) ** 2 * var_air
            d_noise = along(LOG_VAR_AIR, noise) - 2 * (1 - kept) * var_air * d_kept
            combine(cov, d_cov, row, d_row,
                    MANIFOLD, kept, d_kept, GAIN, 0.0, zero, noise, d_noise)  # fmt: skip
            assign(cov, d_cov, row, d_row, MANIFOLD)

            cov[GAIN, GAIN] += var_gain * period_s  # a random walk
            d_drift = along(LOG_VAR_GAIN, var_gain * period_s)
            store(d_cov, (GAIN, GAIN), load(d_cov, (GAIN, GAIN)) + d_drift)
            d_a = per_fuel * (load(d_x, GAIN) - a * load(d_burnt, k))
            d_b = per_fuel * (load(d_x, MANIFOLD) - b * load(d_burnt, k))
            store(d_x, CYLINDER, x[MANIFOLD] * d_a + a * load(d_x, MANIFOLD))
            d_noise = along(LOG_VAR_COMBUSTION, var_combustion)
            combine(cov, d_cov, row, d_row,
                    MANIFOLD, a, d_a, GAIN, b, d_b, var_combustion, d_noise)  # fmt: skip
            assign(cov, d_cov, row, d_row, CYLINDER)

        # At a reading, the sensor is part of the way from where it was to this firing's lambda.
        age_s = max(left_s - mark_s[k], 0.0)
        held = math.exp(-age_s / tau_sensor)
        unsettled = x[SENSOR] - x[CYLINDER]
        trace[0, n], trace[1, n], trace[2, n] = x[CYLINDER] + held * unsettled, np.nan, x[GAIN]
        if free or use[n] == SKIP:
            continue
        if use[n] == RESUME:
            cov[SENSOR, SENSOR] += LOST_TRACK_VARIANCE
        d_age = along(DEAD_TIME, -1.0 if age_s > 0 else 0.0)
        d_held = held / tau_sensor * (along(LOG_TAU_SENSOR, age_s) - d_age)
        d_y = held * load(d_x, SENSOR) + (1 - held) * load(d_x, CYLINDER) + unsettled * d_held
        noise, d_noise = var_reading, along(LOG_VAR_READING, var_reading)
        combine(cov, d_cov, row, d_row, SENSOR, held, d_held,
                CYLINDER, 1 - held, zero - d_held, noise, d_noise)  # fmt: skip
        innovation, variance = reading[n] - trace[0, n], row[STATES]
        if use[n] == SCORE:
            trace[1, n] = variance
            cost += (math.log(variance) + innovation**2 / variance) / 2
            add_evidence(
                score, information, block[n], innovation, d_y, variance, load(d_row, STATES)
            )
        correct(x, d_x, cov, d_cov, row, d_row, innovation, d_y)
    return cost
