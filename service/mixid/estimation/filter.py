"""The EKF and its sensitivities: the likelihood of a parameter vector, its score and information.

The filter runs in the cylinder's time. A lambda reading taken at `t` tells of the exhaust that
left at `t − td`, so the dead time needs no delay line, is continuous, and may have any length.
Readings may come at any rate; with one at each mark this is the sampled model of docs/method.md.

Air and fuel are in units of their means. A name that starts with `d_` holds the derivatives of
its namesake by the parameters, in its last axis.
"""

import math

import numpy as np
from numpy.typing import NDArray

from mixid.signals import Floats
from mixid_drivers.jit import kernel, subkernel

# The parameter vector. Its length is fixed, so the loops over it compile to vector instructions.
PARAMETERS = 16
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
    FUEL_SHIFT,  # in samples, where no counter ties the injection to the marks
    LOG_VAR_READING,
    LOG_VAR_COMBUSTION,
    LOG_VAR_AIR,
    LOG_VAR_GAIN,  # per second
) = range(PARAMETERS)

# The state. SENSOR is the sensor's output when the present firing's exhaust reached it.
STATES = 4
MANIFOLD, GAIN, CYLINDER, SENSOR = range(STATES)

START_VARIANCE = (1e-3, 1e-3, 1e-3, 1e-3)
"""Per state: about 3%, since a stretch may begin in the midst of the excitation."""
LOST_TRACK_VARIANCE = 0.1
MIN_BURNT = 0.05
"""Keeps a wild trial vector from dividing by zero."""

# What to do with a reading.
SKIP, SCORE, RESUME = range(3)

# How much to compute.
FREE_RUN, LIKELIHOOD, SENSITIVITIES = range(3)


@kernel("Tuple((f8[::1], f8[:, ::1]))(f8[::1], f8[::1], i8)")
def burnt_fuel(theta: Floats, fuel: Floats, lag: int) -> tuple[Floats, Floats]:
    """The fuel that burns. `lag` films take turns: 1 per bank, or one per cylinder."""
    n = len(fuel)
    b, c, share_sum = theta[SHARE_B], theta[SHARE_C], theta[SHARE_SUM]
    shares = (1 - b - c, b)
    poles = (theta[ALPHA], theta[BETA])
    burnt, d_burnt = np.empty(n), np.zeros((n, PARAMETERS))
    # Per turn and film: its outflow, and that outflow's derivatives by the pole and the shift.
    outflow = np.full((lag, 2), fuel[0] - 1)
    by_pole, by_shift = np.zeros((lag, 2)), np.zeros((lag, 2))
    kept = (poles[0] ** lag, poles[1] ** lag)
    d_kept = (lag * poles[0] ** (lag - 1), lag * poles[1] ** (lag - 1))
    for k in range(n):
        turn = k % lag
        slope = (fuel[max(k - 1, 0)] - fuel[min(k + 1, n - 1)]) / 2
        injected = fuel[k] - 1 + theta[FUEL_SHIFT] * slope
        slow, fast = outflow[turn, 0], outflow[turn, 1]
        deviation = shares[0] * slow + b * fast + c * injected
        burnt[k] = 1 + share_sum * deviation
        d_burnt[k, SHARE_SUM] = deviation
        d_burnt[k, SHARE_B] = share_sum * (fast - slow)
        d_burnt[k, SHARE_C] = share_sum * (injected - slow)
        d_burnt[k, FUEL_SHIFT] = share_sum * c * slope
        for film in range(2):
            d_burnt[k, ALPHA + film] = share_sum * shares[film] * by_pole[turn, film]
            d_burnt[k, FUEL_SHIFT] += share_sum * shares[film] * by_shift[turn, film]
            excess = outflow[turn, film] - injected
            by_pole[turn, film] = kept[film] * by_pole[turn, film] + d_kept[film] * excess
            by_shift[turn, film] = slope + kept[film] * (by_shift[turn, film] - slope)
            outflow[turn, film] = injected + kept[film] * excess
    return burnt, d_burnt


@subkernel
def _combine(
    cov: Floats, d_cov: Floats, i: int, a: float, d_a: Floats, j: int, b: float, d_b: Floats,
    row: Floats, d_row: Floats, sensitive: bool,
) -> None:  # fmt: skip
    """For v = a·x[i] + b·x[j], put its covariance with each state in `row`, then its variance.

    Every equation of the model, linearised, has this form.
    """
    for m in range(STATES):
        row[m] = a * cov[i, m] + b * cov[j, m]
    row[STATES] = a * row[i] + b * row[j]
    if sensitive:
        for m in range(STATES):
            from_i, from_j = cov[i, m], cov[j, m]
            for p in range(PARAMETERS):
                d_row[m, p] = (
                    a * d_cov[i, m, p] + d_a[p] * from_i + b * d_cov[j, m, p] + d_b[p] * from_j
                )
        from_i, from_j = row[i], row[j]
        for p in range(PARAMETERS):
            d_row[STATES, p] = a * d_row[i, p] + d_a[p] * from_i + b * d_row[j, p] + d_b[p] * from_j


@subkernel
def _assign(cov: Floats, d_cov: Floats, state: int, row: Floats, d_row: Floats) -> None:
    """Make the combination in `row` the new value of a state."""
    for m in range(STATES):
        source = STATES if m == state else m
        cov[state, m] = cov[m, state] = row[source]
        for p in range(PARAMETERS):
            d_cov[state, m, p] = d_cov[m, state, p] = d_row[source, p]


@subkernel
def _add_score(
    d_y: Floats, d_variance: Floats, innovation: float, variance: float,
    score: Floats, information: Floats,
) -> None:  # fmt: skip
    """What one reading says of the parameters, through the prediction and through its variance."""
    precision = 1 / variance
    by_mean, by_variance = innovation * precision, (precision - (innovation * precision) ** 2) / 2
    for i in range(PARAMETERS):
        score[i] += d_y[i] * by_mean - d_variance[i] * by_variance
    for i in range(PARAMETERS):
        of_mean, of_variance = d_y[i] * precision, d_variance[i] * precision**2 / 2
        for j in range(PARAMETERS):
            information[i, j] += of_mean * d_y[j] + of_variance * d_variance[j]


@subkernel
def _correct(
    x: Floats, d_x: Floats, cov: Floats, d_cov: Floats, row: Floats, d_row: Floats,
    d_y: Floats, weighted: float, variance: float, sensitive: bool,
) -> None:  # fmt: skip
    """The measurement update. With u = P Hᵀ, the Joseph form is P − K uᵀ − u Kᵀ + S K Kᵀ.

    It is stationary in the Kalman gain K, so K's own derivative drops out of the covariance's.
    """
    precision = 1 / variance
    for i in range(STATES):
        k_i = row[i] * precision
        x[i] += row[i] * weighted
        if sensitive:
            for p in range(PARAMETERS):
                d_x[i, p] += (d_row[i, p] - k_i * d_row[STATES, p]) * weighted - k_i * d_y[p]
        for j in range(i + 1):
            k_j = row[j] * precision
            cov[i, j] = cov[j, i] = cov[i, j] - k_i * row[j] - row[i] * k_j + variance * k_i * k_j
            if sensitive:
                for p in range(PARAMETERS):
                    d_cov[i, j, p] = d_cov[j, i, p] = d_cov[i, j, p] + (
                        d_row[STATES, p] * (k_i * k_j) - k_i * d_row[j, p] - d_row[i, p] * k_j
                    )


@kernel(
    "f8(f8[::1], f8[::1], f8[:, ::1], f8[::1], f8[:, ::1], f8, f8[::1], f8[::1], i1[::1], i8[::1],"
    " i8, f8[:, :], f8[:, ::1], f8[:, :, ::1])"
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
    mode: int,
    trace: Floats,  # out, per reading: prediction, its variance, gain
    score: Floats,  # added to, per block
    information: Floats,  # added to, per block
) -> float:
    """Filter one stretch of consecutive firings; returns the negative log-likelihood."""
    sensitive = mode == SENSITIVITIES
    tau_s, tau_sensor = math.exp(theta[LOG_TAU_S]), math.exp(theta[LOG_TAU_SENSOR])
    var_reading, var_combustion = (
        math.exp(theta[LOG_VAR_READING]),
        math.exp(theta[LOG_VAR_COMBUSTION]),
    )
    var_air, var_gain = math.exp(theta[LOG_VAR_AIR]), math.exp(theta[LOG_VAR_GAIN])

    x, d_x = np.empty(STATES), np.zeros((STATES, PARAMETERS))
    cov, d_cov = np.zeros((STATES, STATES)), np.zeros((STATES, STATES, PARAMETERS))
    row, d_row = np.zeros(STATES + 1), np.zeros((STATES + 1, PARAMETERS))
    d_a, d_b, d_y = np.zeros(PARAMETERS), np.zeros(PARAMETERS), np.zeros(PARAMETERS)
    x[MANIFOLD], x[GAIN] = air[0, 0], gain
    x[CYLINDER] = x[SENSOR] = gain * air[0, 0] / max(burnt[0], MIN_BURNT)
    for m in range(STATES):
        cov[m, m] = START_VARIANCE[m]

    cost, k = 0.0, 0
    for n in range(len(reading)):
        left_s = reading_s[n] - theta[DEAD_TIME]
        while k + 1 < len(mark_s) and mark_s[k + 1] <= left_s:
            period_s = mark_s[k + 1] - mark_s[k]

            # Sensor: it has been settling towards the last firing's lambda.
            kept = math.exp(-period_s / tau_sensor)
            d_a[:] = d_b[:] = 0.0
            d_a[LOG_TAU_SENSOR] = kept * period_s / tau_sensor
            d_b[LOG_TAU_SENSOR] = -d_a[LOG_TAU_SENSOR]
            _combine(cov, d_cov, SENSOR, kept, d_a, CYLINDER, 1 - kept, d_b, row, d_row, sensitive)
            _assign(cov, d_cov, SENSOR, row, d_row)
            excess = x[SENSOR] - x[CYLINDER]
            x[SENSOR] = x[CYLINDER] + kept * excess
            for p in range(PARAMETERS):
                d_x[SENSOR, p] = (
                    kept * d_x[SENSOR, p] + (1 - kept) * d_x[CYLINDER, p] + d_a[p] * excess
                )

            # Manifold: it fills with the measured air, whose noise is the process noise.
            kept = math.exp(-period_s / tau_s)
            d_kept = kept * period_s / tau_s
            d_a[:] = d_b[:] = 0.0
            d_a[LOG_TAU_S] = d_kept
            _combine(cov, d_cov, MANIFOLD, kept, d_a, GAIN, 0.0, d_b, row, d_row, sensitive)
            row[STATES] += (1 - kept) ** 2 * var_air
            d_row[STATES, LOG_VAR_AIR] += (1 - kept) ** 2 * var_air
            d_row[STATES, LOG_TAU_S] -= 2 * (1 - kept) * d_kept * var_air
            _assign(cov, d_cov, MANIFOLD, row, d_row)
            ripple = theta[RIPPLE_COS] * air[1, k] + theta[RIPPLE_SIN] * air[2, k]
            inflow = 1 + theta[AIR_SCALE] * (air[0, k] - 1) - ripple
            for p in range(PARAMETERS):
                d_x[MANIFOLD, p] *= kept
            d_x[MANIFOLD, LOG_TAU_S] += d_kept * (x[MANIFOLD] - inflow)
            d_x[MANIFOLD, AIR_SCALE] += (1 - kept) * (air[0, k] - 1)
            d_x[MANIFOLD, RIPPLE_COS] -= (1 - kept) * air[1, k]
            d_x[MANIFOLD, RIPPLE_SIN] -= (1 - kept) * air[2, k]
            x[MANIFOLD] = inflow + kept * (x[MANIFOLD] - inflow)

            # Gain: a random walk.
            cov[GAIN, GAIN] += var_gain * period_s
            d_cov[GAIN, GAIN, LOG_VAR_GAIN] += var_gain * period_s

            # Cylinder: lambda = gain · manifold / burnt, plus the combustion's noise.
            k += 1
            per_fuel = 1 / max(burnt[k], MIN_BURNT)
            a, b = x[GAIN] * per_fuel, x[MANIFOLD] * per_fuel
            x[CYLINDER] = a * x[MANIFOLD]
            for p in range(PARAMETERS):
                d_a[p] = (d_x[GAIN, p] - a * d_burnt[k, p]) * per_fuel
                d_b[p] = (d_x[MANIFOLD, p] - b * d_burnt[k, p]) * per_fuel
                d_x[CYLINDER, p] = d_a[p] * x[MANIFOLD] + a * d_x[MANIFOLD, p]
            _combine(cov, d_cov, MANIFOLD, a, d_a, GAIN, b, d_b, row, d_row, sensitive)
            row[STATES] += var_combustion
            d_row[STATES, LOG_VAR_COMBUSTION] += var_combustion
            _assign(cov, d_cov, CYLINDER, row, d_row)

        # Reading: the sensor is part of the way from where it was to this firing's lambda.
        age_s = max(left_s - mark_s[k], 0.0)
        kept = math.exp(-age_s / tau_sensor)
        excess = x[SENSOR] - x[CYLINDER]
        trace[0, n], trace[1, n], trace[2, n] = x[CYLINDER] + kept * excess, np.nan, x[GAIN]
        if mode == FREE_RUN or use[n] == SKIP:
            continue
        if use[n] == RESUME:
            cov[SENSOR, SENSOR] += LOST_TRACK_VARIANCE
        d_a[:] = 0.0
        d_a[DEAD_TIME] = kept / tau_sensor if age_s > 0 else 0.0
        d_a[LOG_TAU_SENSOR] = kept * age_s / tau_sensor
        for p in range(PARAMETERS):
            d_b[p] = -d_a[p]
            d_y[p] = kept * d_x[SENSOR, p] + (1 - kept) * d_x[CYLINDER, p] + d_a[p] * excess
        _combine(cov, d_cov, SENSOR, kept, d_a, CYLINDER, 1 - kept, d_b, row, d_row, sensitive)
        d_row[STATES, LOG_VAR_READING] += var_reading
        variance = row[STATES] + var_reading
        innovation = reading[n] - trace[0, n]
        weighted = innovation / variance
        if use[n] == SCORE:
            trace[1, n] = variance
            cost += (math.log(variance) + innovation * weighted) / 2
            if sensitive:
                _add_score(
                    d_y, d_row[STATES], innovation, variance, score[block[n]], information[block[n]]
                )
        _correct(x, d_x, cov, d_cov, row, d_row, d_y, weighted, variance, sensitive)
    return cost
