"""The optimiser's step against numpy's linear algebra."""

import numpy as np
import pytest

from mixid.estimation.filter import parameters as p
from mixid.estimation.fit.quadratic import peak

SCALE = np.geomspace(1e2, 1e7, p.COUNT)
"""The parameters' units differ by many orders."""


@pytest.fixture
def information():
    slopes = np.random.default_rng(0).normal(size=(2 * p.COUNT, p.COUNT)) * SCALE
    return slopes.T @ slopes


def test_within_the_bounds_it_is_the_newton_step(information):
    step = 0.01 / SCALE
    found = peak(p.MEAN, information @ step, information)
    np.testing.assert_allclose(found.step, step, rtol=1e-8)
    assert found.gain == pytest.approx(step @ information @ step / 2)
    assert found.log_determinant == pytest.approx(np.linalg.slogdet(information)[1])
    scale = np.outer(SCALE, SCALE)
    expected = np.linalg.inv(information / scale)
    np.testing.assert_allclose(found.covariance * scale, expected, atol=1e-10)


def test_parameters_stop_at_their_bounds_and_the_others_make_the_best_of_it(information):
    wanted, stopped = np.zeros(p.COUNT), [p.DEAD_TIME, p.BETA]
    theta = p.MEAN.copy()
    theta[stopped], wanted[stopped] = 1e-4, -1e-3
    score = information @ wanted
    step = peak(theta, score, information).step
    assert (theta + step)[stopped].tolist() == [0, 0]
    slope = (score - information @ step) / SCALE
    assert np.flatnonzero(abs(slope) > 1e-6).tolist() == stopped
