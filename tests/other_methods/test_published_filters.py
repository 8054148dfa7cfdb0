"""The published cases of the adaptive KF, the adaptive EKF and the augmented EKF: no noise."""

import numpy as np
import pytest

from mixid.estimation.filter import parameters as p
from mixid.estimation.other_methods.augmented_ekf import parameter_path
from mixid.model.film import Film
from tests.other_methods.sliding_window import PERIOD_S, adapt, model_of, prior_of, problem_of
from tests.support.estimators import prbs, sampled_lambda

TAU_S, T_D = 0.1, 0.0125
FILM = Film(alpha=0.93, beta=0.025, a=0.25, b=0.33, c=0.42)
START_FILM = Film(alpha=0.5, beta=0.01, a=0.1, b=0.2, c=0.7)
TRUTH = model_of(TAU_S, T_D, FILM).theta

AIR = [p.LOG_MANIFOLD, p.DEAD_TIME]
FUEL = [p.ALPHA, p.BETA, p.SHARE_B, p.SHARE_C]
EXACT = 0.005
"""Of the film's parameters, and as a share of the times. The noise variances have floors, which
keep the estimate from coming arbitrarily close."""


def excited(length, air=0.0, fuel=0.0):
    air, fuel = 1 + air * prbs(length, 5), 1 + fuel * prbs(length, 3, seed=1)
    air[0] = fuel[0] = 1.0
    return problem_of(air, fuel, sampled_lambda(air, fuel, PERIOD_S, TAU_S, T_D, FILM))


def errors(path, free):
    error = abs(path - TRUTH[: path.shape[1]])
    error[:, p.DEAD_TIME] /= T_D
    return error[:, free].max(axis=1)


@pytest.mark.parametrize(
    ("inputs", "start", "free", "window", "published_steps"),
    [
        ({"air": 0.06}, model_of(0.03, 0.0175, FILM), AIR, 200, 10),
        ({"air": 0.06}, model_of(0.03, 0.0175, FILM, 0.015), [*AIR, p.LOG_SENSOR], 200, 30),
        ({"fuel": 0.06}, model_of(TAU_S, T_D, START_FILM), FUEL, 200, 20),
        ({"fuel": 0.06}, model_of(TAU_S, 0.0075, START_FILM), [*FUEL, p.DEAD_TIME], 300, 50),
        ({"air": 0.06}, model_of(0.2, 0.0175, FILM), AIR, 300, 240),
        ({"air": 0.06, "fuel": 0.06}, model_of(0.2, 0.0175, FILM), AIR, 300, 240),
    ],
    ids=["KF air", "KF air, sensor", "KF fuel", "KF fuel, t_d", "EKF air", "EKF air, fuel moving"],
)
def test_exact_no_later_than_published(inputs, start, free, window, published_steps):
    """Starts for the sensor and for the fuel's t_d are not published. Others lead to twins."""
    path = adapt(excited(window + published_steps + 10, **inputs), start, free, window)
    error = errors(path, free)
    print("steps:", np.flatnonzero(error > EXACT)[-1] + 2)
    assert error[0] > EXACT
    assert error[published_steps - 1 :].max() < EXACT


def test_the_air_alone_cannot_tell_the_manifold_from_the_sensor():
    start = model_of(0.03, 0.0175, FILM, sensor_s=0.05)
    found = adapt(excited(230, air=0.06), start, [*AIR, p.LOG_SENSOR], 200)[-1]
    swapped = np.exp(found[[p.LOG_SENSOR, p.LOG_MANIFOLD]])
    assert swapped == pytest.approx((TAU_S, 0.03), rel=0.01)


def test_the_fuel_alone_has_a_second_dead_time_at_one_reading_per_firing():
    """The zero of the fractional delay changes places with that of the fast film."""
    problem, start = excited(350, fuel=0.06), model_of(TAU_S, 0.0175, START_FILM)
    found = adapt(problem, start, [*FUEL, p.DEAD_TIME], 300)[-1]
    assert found[p.DEAD_TIME] == pytest.approx(0.0145, abs=0.0003)
    # A sixth of a real sensor's noise.
    assert problem.simulate(start._replace(theta=found)) == pytest.approx(problem.reading, abs=5e-4)


def test_the_augmented_ekf_finds_tau_s_and_unlike_published_also_t_d():
    start = model_of(0.2, 0.0175, FILM)
    path = parameter_path(excited(2000, air=0.06), prior_of(start, AIR), start)
    assert errors(path, [p.LOG_MANIFOLD])[300:].max() < 0.02
    assert errors(path, [p.DEAD_TIME])[1000:].max() < 0.02
