"""The air-charge observer: a UKF on manifold pressure, which gives τs with no lambda at all.

At one speed, dp/dt = c1 (ω p − k1 ω − k2 w) is a first-order lag from the HFM's flow w to the
pressure p. In units of their means: τs dp/dt = 1 + slope (w + error − 1) − p.
"""

import math
from typing import NamedTuple

import numpy as np

from mixid.estimation.filter.air_noise import denoised
from mixid.estimation.filter.cleaning import MAD_TO_STD
from mixid.estimation.filter.kalman import correct
from mixid.sampling.manifold import ManifoldSamples
from mixid.signals import Floats, Series
from mixid_drivers.jit import kernel, subkernel

STATES = 4
PRESSURE, FLOW_ERROR, LOG_MANIFOLD, SLOPE = range(STATES)
START = np.array([1.0, 0.0, math.log(0.13), 1.0])
START_STD = np.array([0.05, 0.01, 0.5, 0.2])
FLOW_ERROR_VARIANCE_PER_S = 0.001**2
KAPPA = 1.0
"""Julier's spread of the sigma points."""
PASSES = 3
"""Of the filter over the run. Each starts from the last one's result, to forget the first guess."""
MIN_SAMPLES = 100

_LEAST_NOISE = 1e-4


class Inputs(NamedTuple):
    """What the filter takes."""

    step_s: Floats
    flow: Floats
    """NaN after a gap."""
    pressure: Floats
    flow_variance: float
    pressure_variance: float


class AirCharge(NamedTuple):
    """What the observer finds."""

    manifold_s: float
    manifold_s_std: float
    cylinder_flow_kg_h: Series


def observe(samples: ManifoldSamples) -> AirCharge | None:
    """None if there are too few samples, or if the pressure does not follow the flow."""
    if (inputs := inputs_of(samples)) is None:
        return None
    start = START.copy()
    for _ in range(PASSES):
        states, covariance = unscented_filter(start, np.diag(START_STD**2), *inputs)
        start[LOG_MANIFOLD:] = states[-1, LOG_MANIFOLD:]
    if not (np.isfinite(states).all() and start[SLOPE] > 0.1 and abs(start[LOG_MANIFOLD]) < 10):
        return None
    manifold_s = math.exp(start[LOG_MANIFOLD])
    outflow = 1 + (states[:, PRESSURE] - 1) / start[SLOPE]
    manifold_s_std = manifold_s * math.sqrt(covariance[LOG_MANIFOLD, LOG_MANIFOLD])
    return AirCharge(
        manifold_s, manifold_s_std, Series(samples.time_s, outflow * np.nanmean(samples.flow_kg_h))
    )


def inputs_of(samples: ManifoldSamples) -> Inputs | None:
    """In units of the means, with noise variances from the signals' own roughness."""
    known = np.isfinite(samples.flow_kg_h + samples.pressure_kpa)
    if known.sum() < MIN_SAMPLES or samples.pressure_kpa[known].mean() <= 0:
        return None
    flow = samples.flow_kg_h / np.nanmean(samples.flow_kg_h)
    pressure = samples.pressure_kpa / samples.pressure_kpa[known].mean()
    step_s = np.diff(samples.time_s, prepend=samples.time_s[0])
    # Neighbouring flows share a segment; every second one is independent, and twice as noisy.
    variances = 2 * _noise_variance(flow[known][::2]), _noise_variance(pressure[known])
    no_ripple = np.zeros((2, known.sum()))
    flow[known] = denoised(flow[known], no_ripple, 2 * float(np.median(step_s)), 2)[0]
    return Inputs(step_s, flow, pressure, *variances)


def _noise_variance(values: Floats) -> float:
    return max(MAD_TO_STD * float(np.median(abs(np.diff(values, 2)))) / 6**0.5, _LEAST_NOISE) ** 2


@subkernel
def next_pressure(state: Floats, step_s: float, flow: float) -> float:
    """The model; the other states stay as they are."""
    settled = 1 + state[SLOPE] * (flow + state[FLOW_ERROR] - 1)
    kept = math.exp(-step_s * math.exp(-state[LOG_MANIFOLD]))
    return float(settled + kept * (state[PRESSURE] - settled))


@subkernel
def _cholesky(matrix: Floats, lower: Floats) -> None:
    for i in range(STATES):
        for j in range(i + 1):
            rest = matrix[i, j]
            for m in range(j):
                rest -= lower[i, m] * lower[j, m]
            lower[i, j] = math.sqrt(max(rest, 1e-20)) if i == j else rest / lower[j, j]


@subkernel
def _predict(
    x: Floats, cov: Floats, lower: Floats, points: Floats, step_s: float, flow: float
) -> None:
    """The unscented transform."""
    _cholesky(cov, lower)
    spread, weight = math.sqrt(STATES + KAPPA), 0.5 / (STATES + KAPPA)
    for n in range(2 * STATES + 1):
        sign = 0.0 if n == 2 * STATES else 1.0 - 2 * (n % 2)
        for i in range(STATES):
            points[n, i] = x[i] + sign * spread * lower[i, n // 2 % STATES]
        points[n, PRESSURE] = next_pressure(points[n], step_s, flow)
    x[:], cov[:] = 0.0, 0.0
    for n in range(2 * STATES + 1):
        share = weight * (2 * KAPPA if n == 2 * STATES else 1.0)
        for i in range(STATES):
            x[i] += share * points[n, i]
    for n in range(2 * STATES + 1):
        share = weight * (2 * KAPPA if n == 2 * STATES else 1.0)
        for i in range(STATES):
            for j in range(STATES):
                cov[i, j] += share * (points[n, i] - x[i]) * (points[n, j] - x[j])


@kernel("UniTuple(f8[:, ::1], 2)(f8[::1], f8[:, ::1], f8[::1], f8[::1], f8[::1], f8, f8)")
def unscented_filter(
    start: Floats,
    start_covariance: Floats,
    step_s: Floats,
    flow: Floats,
    pressure: Floats,
    flow_variance: float,
    pressure_variance: float,
) -> tuple[Floats, Floats]:
    """The state after each sample, and the last covariance."""
    x, cov = start.copy(), start_covariance.copy()
    lower, points = np.zeros((STATES, STATES)), np.empty((2 * STATES + 1, STATES))
    states, column = np.empty((len(flow), STATES)), np.empty(STATES)
    for k in range(len(flow)):
        if math.isnan(flow[k]):
            cov[PRESSURE, PRESSURE] += start_covariance[PRESSURE, PRESSURE]
        else:
            filled = x[SLOPE] * (1 - math.exp(-step_s[k] * math.exp(-x[LOG_MANIFOLD])))
            _predict(x, cov, lower, points, step_s[k], flow[k])
            cov[PRESSURE, PRESSURE] += filled**2 * flow_variance
            cov[FLOW_ERROR, FLOW_ERROR] += FLOW_ERROR_VARIANCE_PER_S * step_s[k]
        if not math.isnan(pressure[k]):
            # The measurement is a state, so the linear update is exact.
            variance = cov[PRESSURE, PRESSURE] + pressure_variance
            for i in range(STATES):
                column[i] = cov[i, PRESSURE]
            correct(x, cov, column, variance, pressure[k] - x[PRESSURE])
        for i in range(STATES):
            states[k, i] = x[i]
    return states, cov
