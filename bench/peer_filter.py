"""The basic model's filter once more, in plain numpy on filterpy's EKF."""

import numpy as np
from filterpy.kalman import ExtendedKalmanFilter

from mixid.estimation.filter import noise
from mixid.estimation.filter import parameters as p
from mixid.estimation.filter.problem import JITTER_WEIGHT, Model, Problem


def _simulated(problem: Problem, model: Model) -> np.ndarray:
    """Lambda at each reading, from the inputs alone."""
    theta = model.theta
    (stretch,) = problem.stretches
    mark_s, air, fuel = stretch.mark_s, stretch.air, stretch.fuel
    steps, response = np.diff(fuel, prepend=fuel[0]), model.film.step_response(len(fuel))
    burnt = 1 + theta[p.SHARE_SUM] * (fuel[0] - 1 + np.convolve(steps, response))
    tau_s, tau_sensor = np.exp(theta[[p.LOG_MANIFOLD, p.LOG_SENSOR]])
    ripple = theta[[p.RIPPLE_COS, p.RIPPLE_SIN]] @ stretch.ripple
    inflow = 1 + theta[p.AIR_GAIN] * (air - 1) - ripple
    k, manifold, sensor, out = 0, air[0], air[0] / burnt[0], []
    for time_s in problem.reading_s - theta[p.DEAD_TIME]:
        while k + 1 < len(mark_s) and mark_s[k + 1] <= time_s:
            period_s, gas = mark_s[k + 1] - mark_s[k], manifold / burnt[k]
            sensor = gas + np.exp(-period_s / tau_sensor) * (sensor - gas)
            manifold = inflow[k] + np.exp(-period_s / tau_s) * (manifold - inflow[k])
            k += 1
        gas = manifold / burnt[k]
        out.append(gas + np.exp(-max(time_s - mark_s[k], 0.0) / tau_sensor) * (sensor - gas))
    return problem.start_gain * np.array(out)


def filterpy_predictions(problem: Problem, model: Model) -> tuple[np.ndarray, np.ndarray]:
    """Each reading's prediction and its variance, for one stretch in which all are scored."""
    modelled, variances, out = _simulated(problem, model), problem.variances, []
    steps_s = np.maximum(np.diff(problem.reading_s, prepend=problem.reading_s[0]), 1e-6)
    rates = np.diff(modelled, prepend=modelled[0]) / steps_s
    peer = ExtendedKalmanFilter(dim_x=noise.STATES, dim_z=1)
    peer.x, peer.P = np.zeros(noise.STATES), noise.START_VARIANCE * np.eye(noise.STATES)
    for reading, level, rate, step_s in zip(problem.reading, modelled, rates, steps_s, strict=True):
        held, feed = np.exp(-step_s / np.array(noise.LAGS_S)), np.eye(noise.STATES)
        feed[noise.SMOOTH, noise.ROUGH] = 1 - held[noise.SMOOTH]
        driven = variances[: noise.STATES] * (1 - held**2)
        driven[noise.MISS] = variances[noise.MISS] * rate**2 * step_s
        driven[noise.GAIN], driven[noise.SMOOTH] = variances[noise.GAIN] * step_s, 0.0
        peer.F, peer.Q = feed * held, feed * driven @ feed.T
        peer.predict()
        row = np.ones((1, noise.STATES))
        row[0, [noise.ROUGH, noise.GAIN]] = 0.0, level
        white = variances[noise.WHITE] + JITTER_WEIGHT * variances[noise.JITTER] * rate**2
        peer.update(np.array([reading - level]), lambda _, row=row: row, row.dot, white)
        out.append((reading - peer.y[0], peer.S[0, 0]))
    return tuple(np.transpose(out))
