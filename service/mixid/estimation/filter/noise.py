"""What is in lambda and not in the model, and the filter's gains that follow from it.

    reading = gain · model + white noise + coloured noise + the model's miss + jitter

The gain is a random walk. The coloured noise is a sum of first-order processes and one of second
order, each with its own variance, so it takes whatever spectrum the combustions, the HFM's noise
and the meter's filter give it. The miss is one more process, and is driven by the model's own
movement: a quiet engine's steps are then not fitted more finely than the model can follow them. The
jitter is that of the readings' age, as when the meter's raster is not the bus's.
"""

import math
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from mixid.estimation.filter.dual import constant, gradient, local_zeros, value, variables
from mixid.estimation.filter.exponential import exp
from mixid.estimation.filter.gradient import rows, store
from mixid.signals import Floats
from mixid_drivers.jit import kernel

LAGS_S = (0.025, 0.008, 0.04, 0.2, 0.03, math.inf, 0.06)
"""Of the filter's states. ROUGH shows in lambda only through SMOOTH, which lags it."""
STATES = len(LAGS_S)
ROUGH, FAST, MEDIUM, SLOW, MISS, GAIN, SMOOTH = range(STATES)
WHITE, JITTER = GAIN + 1, GAIN + 2
"""The places of the variances: one per state up to GAIN, and then these two."""

USUAL = np.array([0.002, 0.002, 0.001, 0.001, 0.003, 0.001, 0.003, 0.0005]) ** 2
"""The gain's is per second, and the miss's per squared rate of lambda in 1/s, and per second.
The jitter's is that of a reading's time, in s²."""
LEAST = np.array([1e-5, 1e-5, 1e-5, 1e-5, 1e-5, 5e-5, 1e-4, 1e-5]) ** 2
"""Rounding and timestamps add so much even to a noise-free engine."""
START_VARIANCE = 0.003
"""Of each state: about 5%, since a stretch may begin in the midst of the excitation."""
LOST_TRACK_VARIANCE = 0.1
"""Added to each colour after readings were skipped."""

# What to do with a reading: nothing; add it to the likelihood; only find lambda's level again.
SKIP, SCORE, RESUME = range(3)

_RATES, _LANES = -1 / np.array(LAGS_S), np.arange(len(USUAL))


class Schedule(NamedTuple):
    """The filter's covariances, as far as its states need them. One row per reading.

    They are linearised about one simulation and then serve every model near it, so that all
    those are weighed alike and each takes a cheap pass.
    """

    held: Floats
    """The share of each state that is left of it since the last reading."""
    gains: Floats
    """Kalman's."""
    variance: Floats
    """Of the innovation; NaN for a reading that is not scored."""
    innovation: Floats
    """Of that simulation."""
    slopes: Floats
    """Of the innovation and of its variance, by each of the noise's variances."""

    @classmethod
    def empty(cls, count: int) -> "Schedule":
        slopes: Any = np.empty((count, 2, len(USUAL)), np.float32)
        held, gains = np.zeros((2, count, STATES))
        return cls(held, gains, np.empty(count), np.empty(count), slopes)


@kernel(
    "void(f8[::1], f8[::1], f8[::1], f8[::1], i1[::1], f8[:, ::1], f8[:, ::1], f8[::1], f8[::1],"
    " f4[:, :, ::1])"
)
def run_covariance(
    variances: Floats,
    reading_s: Floats,
    reading: Floats,
    modelled: Floats,
    use: NDArray[np.int8],
    held: Floats,  # out, like the four that follow: the parts of a Schedule
    gains: Floats,
    variance: Floats,
    innovation: Floats,
    slopes: Floats,
) -> None:
    """The EKF's covariance recursion over one stretch. `cov` holds its lower triangle."""
    noise, lanes = variables(variances, _LANES), rows((2,), np.float32)
    x, row = local_zeros((STATES,), noise), local_zeros((STATES,), noise)
    cov, weights = local_zeros((STATES, STATES), noise), local_zeros((STATES,), reading)
    for i in range(STATES):
        cov[i, i], weights[i] = START_VARIANCE, i != ROUGH
    for n in range(len(reading)):
        before = max(n - 1, 0)
        elapsed_s = max(reading_s[n] - reading_s[before], 1e-6)
        for i in range(STATES):
            held[n, i] = exp(elapsed_s * _RATES[i])
            x[i] *= held[n, i]
            for j in range(i + 1):
                cov[i, j] *= held[n, i] * held[n, j]
        for i in range(MISS):
            cov[i, i] += noise[i] * (1 - held[n, i] ** 2) + LOST_TRACK_VARIANCE * (use[n] == RESUME)
        fed = 1 - held[n, SMOOTH]
        x[SMOOTH] += fed * x[ROUGH]
        cov[SMOOTH, SMOOTH] += fed * (2 * cov[SMOOTH, ROUGH] + fed * cov[ROUGH, ROUGH])
        for i in range(SMOOTH):
            cov[SMOOTH, i] += fed * cov[i, ROUGH]
        rate = (modelled[n] - modelled[before]) / elapsed_s
        cov[MISS, MISS] += noise[MISS] * (rate**2 * elapsed_s)
        cov[GAIN, GAIN] += noise[GAIN] * elapsed_s

        weights[GAIN] = modelled[n]
        total = noise[WHITE] + noise[JITTER] * rate**2
        miss = constant(reading[n] - modelled[n], total)
        for i in range(STATES):
            row[i] = 0.0
            for j in range(FAST, STATES):
                row[i] += weights[j] * cov[max(i, j), min(i, j)]
            miss -= weights[i] * x[i]
            total += weights[i] * row[i]
        innovation[n], variance[n] = value(miss), value(total) if use[n] == SCORE else np.nan
        store(lanes, 0, gradient(miss))
        store(lanes, 1, gradient(total))
        for i in range(len(USUAL)):
            slopes[n, 0, i], slopes[n, 1, i] = lanes[0, i], lanes[1, i]
        if use[n] != SKIP:
            precision = 1 / total
            for i in range(STATES):
                gain = row[i] * precision
                gains[n, i] = value(gain)
                x[i] += gain * miss
                for j in range(i + 1):
                    cov[i, j] -= gain * row[j]
