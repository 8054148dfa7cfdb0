"""The basic model's filter once more, in plain numpy on filterpy's EKF."""

import numpy as np
from filterpy.kalman import ExtendedKalmanFilter

from mixid.estimation.filter import engine_filter as ekf
from mixid.estimation.filter import parameters as p
from mixid.estimation.filter.problem import Model, Problem


class _Engine(ExtendedKalmanFilter):
    """State: manifold, gain, cylinder, sensor."""

    def predict_x(self, u=0):
        self.x = u


def filterpy_predictions(problem: Problem, model: Model) -> tuple[np.ndarray, np.ndarray]:
    """Each reading's prediction and its variance, for a problem of one stretch."""
    theta = model.theta
    (stretch,) = problem.stretches
    mark_s, air, fuel = stretch.mark_s, stretch.air, stretch.fuel
    steps, response = np.diff(fuel, prepend=fuel[0]), model.film.step_response(len(fuel))
    burnt = 1 + theta[p.SHARE_SUM] * (fuel[0] - 1 + np.convolve(steps, response))
    tau_s, tau_sensor = np.exp(theta[[p.LOG_TAU_S, p.LOG_TAU_SENSOR]])
    var_reading, var_combustion, var_air, var_gain = np.exp(theta[p.in_groups(p.VARIANCES)])
    ripple = theta[[p.RIPPLE_COS, p.RIPPLE_SIN]] @ stretch.ripple
    inflow = 1 + theta[p.AIR_GAIN] * (air - 1) - ripple

    peer = _Engine(dim_x=4, dim_z=1)
    peer.x = np.array([air[0], *[problem.start_gain] * 3])
    peer.P, peer.R = ekf.START_VARIANCE * np.eye(4), np.array([[var_reading]])
    k, out = 0, []
    for time_s, reading in zip(
        problem.reading_s - theta[p.DEAD_TIME], problem.reading, strict=True
    ):
        while k + 1 < len(mark_s) and mark_s[k + 1] <= time_s:
            period_s = mark_s[k + 1] - mark_s[k]
            kept, held = np.exp(-period_s / tau_s), np.exp(-period_s / tau_sensor)
            manifold, gain, cylinder, sensor = peer.x
            manifold = kept * manifold + (1 - kept) * inflow[k]
            k += 1
            a, b = gain / burnt[k], manifold / burnt[k]
            peer.F = np.array(
                [[kept, 0, 0, 0], [0, 1, 0, 0], [a * kept, b, 0, 0], [0, 0, 1 - held, held]]
            )
            entry = np.array([[1 - kept, 0, 0], [0, 1, 0], [a * (1 - kept), b, 1], [0, 0, 0]])
            peer.Q = entry * (var_air, var_gain * period_s, var_combustion) @ entry.T
            peer.predict(
                np.array([manifold, gain, a * manifold, cylinder + held * (sensor - cylinder)])
            )
        held = np.exp(-max(time_s - mark_s[k], 0.0) / tau_sensor)
        row = np.array([[0, 0, 1 - held, held]])
        peer.update(np.array([reading]), lambda _, row=row: row, row.dot)
        out.append((reading - peer.y[0], peer.S[0, 0]))
    return tuple(np.transpose(out))
