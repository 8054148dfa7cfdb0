"""The EKF whose state holds the parameters as well.

The model is the basic one of engine_filter.py, in the cylinder's time too. There the films
are a known input; here they depend on states, and so are states.
"""

import math

import numpy as np

from mixid.estimation.filter.kalman import assign, correct, project
from mixid.estimation.filter.mixture import LEAST
from mixid.signals import Floats
from mixid_drivers.jit import kernel, subkernel

PARAMETERS = 8
LOG_MANIFOLD, DEAD_TIME, ALPHA, BETA, SHARE_B, SHARE_C, SHARE_SUM, LOG_SENSOR = range(PARAMETERS)
MANIFOLD, GAIN, CYLINDER, SENSOR, FILMS = range(PARAMETERS, PARAMETERS + 5)
"""From FILMS on: the slow and the fast outflow of each turn, per unit of share, less the mean."""

CHI_SQUARED_LIMIT = 7.879
"""Of one squared, normalised innovation, at 99.5%."""


@subkernel
def _assign(
    x: Floats, cov: Floats, slopes: Floats, row: Floats, state: int, value: float, noise: float
) -> None:
    """Give a state a new value, whose derivatives by the old state are `slopes`; clear those."""
    assign(cov, row, project(cov, slopes, noise, row), state)
    x[state] = value
    for i in range(len(x)):
        slopes[i] = 0.0


@subkernel
def _sensor(x: Floats, slopes: Floats, age_s: float) -> float:
    """The sensor's output so long after the present firing's exhaust reached it."""
    ages = age_s / math.exp(x[LOG_SENSOR])
    held, unsettled = math.exp(-ages), x[SENSOR] - x[CYLINDER]
    slopes[SENSOR], slopes[CYLINDER] = held, 1 - held
    slopes[LOG_SENSOR] = unsettled * held * ages
    return float(x[CYLINDER] + held * unsettled)


@kernel(
    "void(f8[::1], f8[::1], f8[::1], i8, f8[::1], f8[::1], f8[::1], f8[::1], f8[::1],"
    " f8[:, ::1], f8[::1], f8[:, ::1], f8[:, ::1])"
)
def run_augmented(
    mark_s: Floats,
    inflow: Floats,
    fuel: Floats,
    films: int,
    reading_s: Floats,
    reading: Floats,  # NaN where there is none
    lost_track: Floats,  # per reading: variance added to the sensor's state
    variances: Floats,  # of reading, combustion, air, and gain per second
    walk: Floats,  # variance added to each parameter while the innovation fails its test
    limits: Floats,  # rows: the parameters' lower and upper bounds
    x: Floats,  # updated
    cov: Floats,  # updated
    path: Floats,  # out, per reading: the parameters
) -> None:
    """Filter one stretch of consecutive firings."""
    var_reading, var_combustion, var_air, var_gain = variances
    slopes, row = np.zeros(len(x)), np.empty(len(x))
    turns = (len(x) - FILMS) // 2
    k = 0
    for n in range(len(reading)):
        left_s = reading_s[n] - x[DEAD_TIME]
        while k + 1 < len(mark_s) and mark_s[k + 1] <= left_s:
            period_s = mark_s[k + 1] - mark_s[k]
            _assign(x, cov, slopes, row, SENSOR, _sensor(x, slopes, period_s), 0.0)

            periods = period_s / math.exp(x[LOG_MANIFOLD])
            kept, unfilled = math.exp(-periods), x[MANIFOLD] - inflow[k]
            slopes[MANIFOLD], slopes[LOG_MANIFOLD] = kept, unfilled * kept * periods
            noise = (1 - kept) ** 2 * var_air
            _assign(x, cov, slopes, row, MANIFOLD, inflow[k] + kept * unfilled, noise)

            # The films of the last firing take up its fuel.
            for film in range(2):
                state, pole = FILMS + 2 * (k % turns) + film, ALPHA + film
                kept, excess = x[pole] ** films, x[state] - (fuel[k] - 1)
                slopes[state], slopes[pole] = kept, excess * films * x[pole] ** (films - 1)
                _assign(x, cov, slopes, row, state, fuel[k] - 1 + kept * excess, 0.0)

            k += 1
            cov[GAIN, GAIN] += var_gain * period_s
            slow, injected = FILMS + 2 * (k % turns), fuel[k] - 1
            fast, b, c = slow + 1, x[SHARE_B], x[SHARE_C]
            deviation = (1 - b - c) * x[slow] + b * x[fast] + c * injected
            burnt = max(1 + x[SHARE_SUM] * deviation, LEAST)
            lambda_ = x[GAIN] * x[MANIFOLD] / burnt
            slopes[GAIN], slopes[MANIFOLD] = x[MANIFOLD] / burnt, x[GAIN] / burnt
            slopes[SHARE_SUM] = -lambda_ / burnt * deviation
            per_deviation = -lambda_ / burnt * x[SHARE_SUM]
            slopes[slow], slopes[fast] = per_deviation * (1 - b - c), per_deviation * b
            slopes[SHARE_B] = per_deviation * (x[fast] - x[slow])
            slopes[SHARE_C] = per_deviation * (injected - x[slow])
            _assign(x, cov, slopes, row, CYLINDER, lambda_, var_combustion)

        if not math.isnan(reading[n]):
            cov[SENSOR, SENSOR] += lost_track[n]
            age_s = max(left_s - mark_s[k], 0.0)
            predicted = _sensor(x, slopes, age_s)
            if age_s > 0:
                slopes[DEAD_TIME] = (predicted - x[CYLINDER]) / math.exp(x[LOG_SENSOR])
            innovation, variance = reading[n] - predicted, project(cov, slopes, var_reading, row)
            correct(x, cov, row, variance, innovation)
            for i in range(len(x)):
                slopes[i] = 0.0
            for i in range(PARAMETERS):
                x[i] = min(max(x[i], limits[0, i]), limits[1, i])
                if innovation**2 > CHI_SQUARED_LIMIT * variance:
                    cov[i, i] += walk[i]
        for i in range(PARAMETERS):
            path[n, i] = x[i]
