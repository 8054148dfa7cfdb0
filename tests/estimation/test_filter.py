"""The kernels against filterpy, the sampled model and finite differences."""

import math
from dataclasses import replace

import numpy as np
import pytest
from scipy.signal import lfilter

from bench.peer_filter import filterpy_predictions
from mixid.estimation import filter as ekf
from mixid.estimation.prior import Prior
from mixid.estimation.problem import Model, Problem
from mixid.model.film import Film
from mixid.sampling.samples import BusErrors
from tests.support.runs import simulated

OFF_CENTRE = {
    ekf.DEAD_TIME: 0.0473,
    ekf.SHARE_B: 0.1,
    ekf.SHARE_SUM: 0.95,
    ekf.AIR_SCALE: 1.03,
    ekf.RIPPLE_COS: 0.02,
    ekf.RIPPLE_SIN: -0.01,
}


@pytest.fixture(scope="module")
def problem():
    return Problem.of(simulated(air_s=2, fuel_s=2, bus_period_s=0.007).samples(), 0.05)


def model_of(structure="bank"):
    return Model(Prior.of(0.03, BusErrors()).mean, structure).moved(OFF_CENTRE)


def nudged(model, parameter, step):
    return model.moved({parameter: model.theta[parameter] + step})


@pytest.mark.parametrize("structure", ["bank", "cylinder"])
def test_score_and_information_match_finite_differences(problem, structure):
    model, step = model_of(structure), 1e-7
    at = problem.filter(model)
    scored = problem.use == ekf.SCORE
    d_cost, d_y, d_variance = [], [], []
    for parameter in range(ekf.PARAMETERS):
        up, down = (problem.filter(nudged(model, parameter, each)) for each in (step, -step))
        d_cost.append((up.cost - down.cost) / (2 * step))
        d_y.append((up.prediction - down.prediction)[scored] / (2 * step))
        d_variance.append((up.variance - down.variance)[scored] / (2 * step))
    variance = at.variance[scored]
    of_mean, of_variance = np.array(d_y) / np.sqrt(variance), np.array(d_variance) / variance
    expected = of_mean @ of_mean.T + of_variance @ of_variance.T / 2
    scale = np.sqrt(np.diag(expected)) + 1e-6
    assert np.count_nonzero(np.diag(expected) > 0.01) == ekf.PARAMETERS
    assert at.score.sum(axis=0) / scale == pytest.approx(-np.array(d_cost) / scale, abs=1e-3)
    assert abs((at.information.sum(axis=0) - expected) / np.outer(scale, scale)).max() < 1e-4


def test_every_step_equals_filterpys(problem):
    problem = replace(problem, use=np.full_like(problem.use, ekf.SCORE))
    ours = problem.filter(model_of())
    prediction, variance = filterpy_predictions(problem, model_of())
    np.testing.assert_allclose(ours.prediction, prediction, rtol=1e-10)
    np.testing.assert_allclose(ours.variance, variance, rtol=1e-8)


@pytest.mark.parametrize("dead_time_s", [0.0473, 0.04, 0.02, 1.0])
def test_free_run_at_the_marks_is_the_sampled_model(problem, dead_time_s):
    period_s, tau_s, film = 0.02, 0.15, Film(0.8, 0.3, 0.6, 0.15, 0.25)
    rng = np.random.default_rng(0)
    air, fuel = (np.append(np.ones(3), 1 + 0.06 * rng.choice([-1, 1], 200)) for _ in range(2))

    kept = math.exp(-period_s / tau_s)
    manifold = 1 + lfilter([0, 1 - kept], [1, -kept], air - 1)
    burnt = 1 + np.convolve(np.diff(fuel, prepend=1), film.step_response(len(fuel)))[: len(fuel)]
    n, m = divmod(dead_time_s / period_s, 1)
    held = math.exp(-period_s / 0.03)
    first = 1 - held ** (1 - m)
    taps = [*np.zeros(int(n) + 1), first, 1 - held - first]
    expected = 1 + lfilter(taps, [1, -held], manifold / burnt - 1)

    mark_s = period_s * np.arange(len(air))
    stretch = problem.stretches[0]._replace(
        mark_s=mark_s, air=np.array([air, 0 * air, 0 * air]), fuel=fuel, readings=slice(len(air))
    )
    at_marks = replace(problem, stretches=[stretch], reading_s=mark_s, reading=0 * air)
    values = {ekf.LOG_TAU_S: math.log(tau_s), ekf.DEAD_TIME: dead_time_s, ekf.ALPHA: film.alpha}
    values |= {ekf.BETA: film.beta, ekf.SHARE_B: film.b, ekf.SHARE_C: film.c}
    model = Model(Prior.of(0.03, BusErrors()).mean).moved(values)
    np.testing.assert_allclose(replace(at_marks, start_gain=1.0).free_run(model), expected)


def test_a_film_per_cylinder_answers_in_stairs():
    theta, step = model_of().moved({ekf.SHARE_SUM: 1.0}).theta, np.append(1.0, np.full(12, 2.0))
    per_bank, per_cylinder = (ekf.burnt_fuel(theta, step, films, 1)[0][1:] for films in (1, 3))
    np.testing.assert_allclose(per_cylinder, np.repeat(per_bank[::3], 3))


def test_kernels_release_the_gil_and_never_compile_in_a_run():
    for kernel in (ekf.run_filter, ekf.burnt_fuel):
        assert kernel.targetoptions["nogil"]
    with pytest.raises(TypeError, match="No matching definition"):
        ekf.burnt_fuel(model_of().theta, np.ones(10, np.float32), 1, 1)
