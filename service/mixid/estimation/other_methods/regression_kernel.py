"""One recursion for all five regressions: a Kalman filter whose state is the coefficients.

    y(k) = −a1 y(k−1) − a2 y(k−2) + b0 u(k) + b1 u(k−1) + b2 u(k−2) + c1 n(k−1) + c2 n(k−2) + e(k)

The regressions differ in what the noise regressor n is, and in how the covariance grows from
sample to sample. Variances are in units of the variance of e.
"""

import math

import numpy as np

from mixid.estimation.filter.kalman import correct, project
from mixid.signals import Floats
from mixid_drivers.jit import kernel, subkernel

COEFFICIENTS = 7
A1, A2, B0, B1, B2, C1, C2 = range(COEFFICIENTS)

# What n is: absent; the residual, with the regressors filtered by 1 / C; the output error of a
# low-passed copy of the model.
NO_NOISE_MODEL, RESIDUAL, OUTPUT_ERROR = range(3)

COPY_GAIN = 0.1
"""Of the low-pass from the coefficients to the freely running copy."""
MAX_RADIUS = 0.995
"""Of the poles of the copy and of 1 / C, which both run as filters."""
MAX_FILL = 10.0
"""Limits the prediction that stands in for a missing output; an unstable one would overflow."""


@subkernel
def _make_stable(x: Floats, first: int) -> None:
    """Pull the roots of 1 + x[first] z⁻¹ + x[first + 1] z⁻² to within MAX_RADIUS."""
    middle, product = abs(x[first]) / 2, x[first + 1]
    radius = middle + math.sqrt(middle**2 - product) if middle**2 > product else math.sqrt(product)
    if radius > MAX_RADIUS:
        x[first] *= MAX_RADIUS / radius
        x[first + 1] *= (MAX_RADIUS / radius) ** 2


@kernel("void(f8[::1], f8[::1], i8, i8, f8, f8[::1], f8[::1], f8[:, ::1], f8[::1], f8[:, ::1])")
def regress(
    u: Floats,
    measured: Floats,  # NaN where there is none
    lag: int,  # samples per z⁻¹: films that take turns, times marks per firing
    noise_model: int,
    forgetting: float,
    walk: Floats,  # variance added to each state per sample
    x: Floats,  # updated: the coefficients, and then their rates if it is twice as long
    cov: Floats,  # updated
    smooth: Floats,  # updated: the coefficients of the copy
    path: Floats,  # out, per sample: the coefficients
) -> None:
    """Run over one stretch of consecutive samples."""
    states = len(x)
    y, n, copy = np.zeros(len(u)), np.zeros(len(u)), np.zeros(len(u))
    slopes, row, regressors = np.zeros((len(u), states)), np.empty(states), np.empty(COEFFICIENTS)
    for k in range(len(u)):
        known = not math.isnan(measured[k])
        if k < 2 * lag:
            y[k] = copy[k] = measured[k] if known else 0.0
        else:
            for rate in range(COEFFICIENTS, states):
                i = rate - COEFFICIENTS
                x[i] += x[rate]
                for j in range(states):
                    cov[i, j] += cov[rate, j]
                for j in range(states):
                    cov[j, i] += cov[j, rate]
            for i in range(states):
                for j in range(states):
                    cov[i, j] /= forgetting
                cov[i, i] += walk[i]

            last, before = k - lag, k - 2 * lag
            regressors[A1], regressors[A2] = -y[last], -y[before]
            regressors[B0], regressors[B1], regressors[B2] = u[k], u[last], u[before]
            regressors[C1], regressors[C2] = n[last], n[before]
            predicted = 0.0
            for i in range(COEFFICIENTS):
                predicted += x[i] * regressors[i]
                slopes[k, i] = regressors[i]
                if noise_model == RESIDUAL:
                    slopes[k, i] -= x[C1] * slopes[last, i] + x[C2] * slopes[before, i]
            y[k] = measured[k] if known else min(max(predicted, -MAX_FILL), MAX_FILL)
            if known:
                correct(x, cov, row, project(cov, slopes[k], 1.0, row), y[k] - predicted)

            if noise_model == RESIDUAL:
                _make_stable(x, C1)
                n[k] = y[k]
                for i in range(COEFFICIENTS):
                    n[k] -= x[i] * regressors[i]
            elif noise_model == OUTPUT_ERROR:
                # The stable polynomials of second order are a convex set, so the copy stays in it.
                _make_stable(x, A1)
                for i in range(C1):
                    smooth[i] += COPY_GAIN * (x[i] - smooth[i])
                copy[k] = -smooth[A1] * copy[last] - smooth[A2] * copy[before]
                for i in range(B0, C1):
                    copy[k] += smooth[i] * regressors[i]
                n[k] = y[k] - copy[k]
        for i in range(COEFFICIENTS):
            path[k, i] = x[i]
