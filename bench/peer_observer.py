"""The air-charge observer on filterpy, as a UKF and as an EKF."""

import numpy as np
from filterpy.kalman import ExtendedKalmanFilter, JulierSigmaPoints, UnscentedKalmanFilter

from mixid.opinions import observer
from mixid.opinions.observer import Inputs

_MEASURED = np.eye(observer.STATES)[:1]


def _advance(state: np.ndarray, step_s: float, flow: float) -> np.ndarray:
    pressure, error, log_tau_s, slope = state
    settled = 1 + slope * (flow + error - 1)
    return np.array(
        [settled + np.exp(-step_s / np.exp(log_tau_s)) * (pressure - settled), *state[1:]]
    )


def _process_noise(state: np.ndarray, step_s: float, inputs: Inputs) -> np.ndarray:
    filled = state[3] * (1 - np.exp(-step_s / np.exp(state[2])))
    drift = observer.FLOW_ERROR_VARIANCE_PER_S * step_s
    return np.diag([filled**2 * inputs.flow_variance, drift, 0, 0])


def _run(peer, predict, update, start: np.ndarray, inputs: Inputs) -> np.ndarray:
    peer.x, peer.P = start.copy(), np.diag(observer.START_STD**2)
    peer.R = np.array([[inputs.pressure_variance]])
    states = []
    for step_s, flow, pressure in zip(*inputs[:3], strict=True):
        if np.isnan(flow):
            peer.P[0, 0] += observer.START_STD[0] ** 2
        else:
            peer.Q = _process_noise(peer.x, step_s, inputs)
            predict(step_s, flow)
        if not np.isnan(pressure):
            update(np.array([pressure]))
        states.append(peer.x.copy())
    return np.array(states)


def filterpy_ukf(start: np.ndarray, inputs: Inputs) -> np.ndarray:
    """The state after each sample."""
    points = JulierSigmaPoints(observer.STATES, observer.KAPPA, lambda m: np.linalg.cholesky(m).T)
    peer = UnscentedKalmanFilter(observer.STATES, 1, 1.0, _MEASURED.dot, _advance, points)

    def update(pressure: np.ndarray) -> None:
        peer.sigmas_f = points.sigma_points(peer.x, peer.P)  # drawn anew, with the process noise
        peer.update(pressure)

    return _run(peer, lambda step_s, flow: peer.predict(step_s, flow=flow), update, start, inputs)


def filterpy_ekf(start: np.ndarray, inputs: Inputs) -> np.ndarray:
    """The state after each sample."""
    peer = ExtendedKalmanFilter(observer.STATES, 1)

    def predict(step_s: float, flow: float) -> None:
        pressure, error, log_tau_s, slope = peer.x
        rate = step_s / np.exp(log_tau_s)
        kept, excess = np.exp(-rate), flow + error - 1
        unsettled = pressure - 1 - slope * excess
        peer.F[0] = kept, (1 - kept) * slope, kept * rate * unsettled, (1 - kept) * excess
        ahead = _advance(peer.x, step_s, flow)
        peer.predict()
        peer.x = ahead

    return _run(
        peer, predict, lambda p: peer.update(p, lambda _: _MEASURED, _MEASURED.dot), start, inputs
    )
