"""The kernels against plain numpy and filterpy, and their derivatives against differences."""

import math
from dataclasses import replace

import numpy as np
import pytest
from filterpy.kalman import ExtendedKalmanFilter, KalmanFilter
from scipy.signal import lfilter
from scipy.stats import chi2

from mixid.estimation.filter import noise
from mixid.estimation.filter import parameters as p
from mixid.estimation.other_methods import augmented_ekf, regression, regression_kernel
from mixid.estimation.other_methods.groundwork import SOUGHT, with_readings
from mixid.estimation.other_methods.regression import Regression
from mixid.model.film import Film
from tests.other_methods.sliding_window import PERIOD_S, model_of, prior_of, problem_of
from tests.support.estimators import burnt, prbs, sampled_lambda

FILM = Film(alpha=0.8, beta=0.3, a=0.6, b=0.15, c=0.25)
MEMORY = 80
START_VARIANCE = regression.START_VARIANCE / regression.USUAL_NOISE

U = prbs(300, 2)
Y = burnt(FILM, U) + 0.05 * np.random.default_rng(5).normal(size=len(U))


def regressors(k, noise=None, lag=1):
    past = [k - lag, k - 2 * lag]
    return np.array([*-Y[past], U[k], *U[past], *([] if noise is None else noise[past])])


def stable(pair):
    radius = abs(np.roots([1, *pair])).max(initial=1e-9)
    return pair * min(1, regression_kernel.MAX_RADIUS / radius) ** np.array([1, 2])


def kalman_filter(variances, walk):
    peer = KalmanFilter(len(variances), 1)
    peer.x, peer.P, peer.Q = np.zeros(len(variances)), np.diag(variances), np.diag(walk)
    return peer


@pytest.mark.parametrize("lag", [1, 3])
def test_wrls_solves_the_weighted_normal_equations(lag):
    rows = np.array([regressors(k, lag=lag) for k in range(2 * lag, len(U))])
    weights = (1 - 1 / MEMORY) ** np.arange(len(rows), -1, -1)
    normal = weights[0] / START_VARIANCE * np.eye(5) + rows.T * weights[1:] @ rows
    expected = np.linalg.solve(normal, rows.T * weights[1:] @ Y[2 * lag :])
    assert Regression("wrls", MEMORY, lag).feed(U, Y)[-1] == pytest.approx(expected, abs=1e-9)


@pytest.mark.parametrize("name", ["lkf", "lkf-rate"])
def test_lkf_equals_filterpy(name):
    orders = 1 + (name == "lkf-rate")
    scales = np.repeat([1, MEMORY**-2][:orders], 5)
    peer = kalman_filter(START_VARIANCE * scales, scales / MEMORY**2)
    peer.F += np.eye(5 * orders, k=5)
    path = Regression(name, MEMORY).feed(U, Y)
    for k in range(2, len(U)):
        peer.predict()
        peer.update(Y[k], H=np.pad(regressors(k), (0, 5 * orders - 5))[None])
        assert path[k] == pytest.approx(peer.x[:5], abs=1e-8)


def test_lkf_iv_equals_filterpy():
    peer = kalman_filter([START_VARIANCE] * 7, [MEMORY**-2] * 7)
    path, copy, smooth = Regression("lkf-iv", MEMORY).feed(U, Y), Y.copy(), np.zeros(5)
    for k in range(2, len(U)):
        peer.predict()
        peer.update(Y[k], H=regressors(k, Y - copy)[None])
        peer.x[:2] = stable(peer.x[:2])
        smooth += regression_kernel.COPY_GAIN * (peer.x[:5] - smooth)
        copy[k] = smooth @ [-copy[k - 1], -copy[k - 2], U[k], U[k - 1], U[k - 2]]
        assert path[k] == pytest.approx(peer.x[:5], abs=1e-7)


def test_rml_equals_plain_numpy():
    x, information = np.zeros(7), np.eye(7) / START_VARIANCE
    residual, slopes = np.zeros(len(U)), np.zeros((len(U), 7))
    path = Regression("rml", MEMORY).feed(U, Y)
    for k in range(2, len(U)):
        row = regressors(k, residual)
        slopes[k] = row - x[5:] @ slopes[[k - 1, k - 2]]
        information = (1 - 1 / MEMORY) * information + np.outer(slopes[k], slopes[k])
        x += np.linalg.solve(information, slopes[k]) * (Y[k] - x @ row)
        x[5:] = stable(x[5:])
        residual[k] = Y[k] - x @ row
        assert path[k] == pytest.approx(x[:5], abs=1e-7)


def test_rml_steps_along_the_gradient_of_its_prediction():
    """With a tiny covariance the coefficients all but stay, and their sum of steps is the score."""
    start, tiny = np.array([-1.1, 0.24, 0.25, 0.0, -0.1, -0.6, 0.1]), 1e-9

    def cost(x):
        error = lfilter([1, *x[:2]], 1, Y) - lfilter(x[2:5], 1, U)
        return np.sum(lfilter([1], [1, *x[5:]], error[2:]) ** 2) / 2

    x = start.copy()
    regression_kernel.regress(
        U, Y, 1, regression_kernel.RESIDUAL, 1.0, np.zeros(7), x, tiny * np.eye(7), np.zeros(7),
        np.empty((len(U), 7)),
    )  # fmt: skip
    gradient = [(cost(start + step) - cost(start - step)) / 2e-6 for step in 1e-6 * np.eye(7)]
    assert (start - x) / tiny == pytest.approx(gradient, rel=1e-3)


@pytest.mark.parametrize("name", regression.VARIANTS)
def test_a_regression_bridges_missing_outputs(name):
    u = prbs(3000, 2)
    y = burnt(FILM, u)
    y[np.random.default_rng(0).random(len(y)) < 0.03] = y[1000:1200] = np.nan
    fitted = Regression(name, 100, noise=1e-4).feed(u, y)[-1]
    response = lfilter(fitted[2:], [1, *fitted[:2]], np.ones(50))
    assert response == pytest.approx(FILM.step_response(50), abs=0.01)


def jacobian(function, x):
    steps = 1e-6 * np.eye(len(x))
    return np.transpose([(function(x + step) - function(x - step)) / 2e-6 for step in steps])


def fire(state, noise, air, fuel, next_fuel, turn, films):
    """One firing of the model with its parameters as states, and no derivative by hand."""
    log_tau_s, _, alpha, beta, b, c, share_sum, log_sensor, manifold, gain, cylinder, sensor = (
        state[:12]
    )
    stores = state[12:].reshape(films, 2).copy()
    sensor = cylinder + math.exp(-PERIOD_S / math.exp(log_sensor)) * (sensor - cylinder)
    kept = math.exp(-PERIOD_S / math.exp(log_tau_s))
    manifold = kept * manifold + (1 - kept) * (air + noise[1])
    poles = np.array([alpha, beta]) ** films
    stores[turn % films] = poles * stores[turn % films] + (1 - poles) * (fuel - 1)
    deviation = stores[(turn + 1) % films] @ (1 - b - c, b) + c * (next_fuel - 1)
    gain += noise[2] * PERIOD_S**0.5
    cylinder = gain * manifold / (1 + share_sum * deviation) + noise[0]
    return np.concatenate((state[:8], [manifold, gain, cylinder, sensor], stores.ravel()))


@pytest.mark.parametrize(("structure", "films"), [("bank", 1), ("cylinder", 3)])
def test_the_augmented_ekf_equals_filterpy_with_jacobians_by_differences(structure, films):
    air, fuel = 1 + 0.06 * prbs(80, 5), 1 + 0.06 * prbs(80, 3, seed=1)
    reading = sampled_lambda(air, fuel, PERIOD_S, 0.1, 0.025, FILM)
    reading[40] += 0.02  # fails the χ² test
    reading[50:53] = np.nan
    problem = with_readings(problem_of(air, fuel, reading, cylinders=3), reading)
    problem = replace(problem, variances=noise.USUAL)
    start = model_of(0.12, 0.024, Film(0.75, 0.25, 0.6, 0.1, 0.3))._replace(structure=structure)
    path = augmented_ekf.parameter_path(problem, prior_of(start, SOUGHT), start)

    var_reading, *var_process = augmented_ekf.noise_variances(problem, start)
    expected = np.array(list(augmented_ekf.EXPECTED_ERRORS.values()))
    peer = ExtendedKalmanFilter(12 + 2 * films, 1)
    peer.x = np.concatenate(
        (start.theta[SOUGHT], [air[0], 1, 1, 1], np.full(2 * films, fuel[0] - 1))
    )
    peer.P = np.diag([*expected**2, *[noise.START_VARIANCE] * (4 + 2 * films)])
    k = walks = 0
    for n, reading_s in enumerate(problem.reading_s):
        while (k + 1) * PERIOD_S <= reading_s - peer.x[1]:
            given, x, quiet = (air[k], fuel[k], fuel[k + 1], k, films), peer.x, np.zeros(3)
            by_state = jacobian(lambda x, q=quiet, given=given: fire(x, q, *given), x)
            by_noise = jacobian(lambda q, x=x, given=given: fire(x, q, *given), quiet)
            peer.P = by_state @ peer.P @ by_state.T + by_noise * var_process @ by_noise.T
            peer.x, k = fire(x, quiet, *given), k + 1

        def sensed(x, since_mark_s=reading_s - k * PERIOD_S):
            held = math.exp(-max(since_mark_s - x[1], 0) / math.exp(x[7]))
            return np.array([x[10] + held * (x[11] - x[10])])

        if problem.use[n] != noise.SKIP:
            peer.P[11, 11] += noise.LOST_TRACK_VARIANCE * (problem.use[n] == noise.RESUME)
            peer.update(reading[n], lambda x: jacobian(sensed, x), sensed, var_reading)
            if peer.y[0] ** 2 / peer.S[0, 0] > chi2.ppf(0.995, 1):
                peer.P[:8, :8] += np.diag((0.05 * expected) ** 2)
                walks += 1
        assert path[n] == pytest.approx(peer.x[:8], abs=1e-6)
    assert walks


def test_the_augmented_ekf_has_the_model_of_the_default():
    """On the default's own free run, and started at its parameters, it has nothing to learn."""
    air, fuel = 1 + 0.06 * prbs(600, 15), 1 + 0.06 * prbs(600, 9, seed=1)
    air[0] = fuel[0] = 1.0
    model = model_of(0.1, 0.037, FILM).moved({p.SHARE_SUM: 1.1, p.AIR_GAIN: 0.9})
    model = model._replace(structure="cylinder")
    problem = replace(problem_of(air, fuel, air, cylinders=2), steps=3)
    problem = replace(problem, reading=problem.simulate(model))
    path = augmented_ekf.parameter_path(problem, prior_of(model, SOUGHT), model)
    assert abs(path - model.theta[SOUGHT]).max() < 1e-9
