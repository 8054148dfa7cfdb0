"""The kernels against filterpy, the sampled model and finite differences."""

import math
from dataclasses import replace

import numpy as np
import pytest
from scipy.signal import lfilter

from bench.peer_filter import filterpy_predictions
from mixid.estimation.filter import engine_filter as ekf
from mixid.estimation.filter import noise
from mixid.estimation.filter import parameters as p
from mixid.estimation.filter.problem import Model, Problem, Stretch
from mixid.model.film import Film
from mixid.model.sensor import Sensor, onset_delays_s
from mixid.simulator.bench import VirtualBench
from tests.support.runs import basic_theta, physical, simulated

OFF_CENTRE = {
    p.DEAD_TIME: 0.0473,
    p.SHARE_B: 0.1,
    p.SHARE_SUM: 0.95,
    p.AIR_GAIN: 1.03,
    p.RIPPLE_COS: 0.02,
    p.RIPPLE_SIN: -0.01,
}


@pytest.fixture(scope="module")
def problem():
    return Problem.of(simulated(air_s=2, fuel_s=2, bus_period_s=0.007).samples(), 0.05)


def model_of(structure="bank"):
    return Model(basic_theta(), structure).moved(OFF_CENTRE)


def nudged(model, parameter, step):
    return model.moved({parameter: model.theta[parameter] + step})


@pytest.mark.parametrize(("structure", "by_pressure"), [("bank", 0), ("cylinder", 0), ("bank", 1)])
def test_score_and_information_match_finite_differences(structure, by_pressure):
    problem = Problem.of(physical(air_s=2, fuel_s=2, bus_period_s=0.007).samples(), 0.05)
    model, step = Model(p.MEAN, structure).moved(OFF_CENTRE | {p.ASYMMETRY: 0.1, p.LEAD: 0.4}), 1e-7
    model = model.moved({p.PRESSURE_INPUT: by_pressure, p.EARLY_FUEL: 0.3})
    at, free = problem.filter(model), p.TOLD[by_pressure]
    passes = [[problem.filter(nudged(model, i, each)) for each in (step, -step)] for i in free]
    d_cost = np.array([up.cost - down.cost for up, down in passes]) / (2 * step)
    d_y = np.array([up.prediction - down.prediction for up, down in passes]) / (2 * step)
    slopes = (d_y / np.sqrt(at.variance))[:, problem.scored]
    expected, (score, information) = slopes @ slopes.T, at.totals
    scale = np.sqrt(np.diag(expected))
    assert scale.min() > 0.03
    assert score[free] / scale == pytest.approx(-d_cost / scale, abs=1e-3)
    assert abs((information[np.ix_(free, free)] - expected) / np.outer(scale, scale)).max() < 1e-4


def test_a_mixing_of_zero_has_the_slope_of_a_short_one(problem):
    at_zero, short = (
        problem.filter(model_of().moved({p.MIXING: each})).per_block[0][:, p.MIXING]
        for each in (0.0, 1e-8)
    )
    assert at_zero == pytest.approx(short, rel=0.01)


def test_every_step_equals_filterpys(problem):
    problem = replace(problem, use=np.full_like(problem.use, noise.SCORE), around=model_of())
    ours = problem.filter(model_of())
    prediction, variance = filterpy_predictions(problem, model_of())
    np.testing.assert_allclose(ours.prediction, prediction, rtol=1e-8)
    np.testing.assert_allclose(ours.variance, variance, rtol=1e-6)


@pytest.mark.parametrize("dead_time_s", [0.0473, 0.04, 0.02, 1.0])
def test_the_simulation_at_the_marks_is_the_sampled_model(problem, dead_time_s):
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
    stretch = Stretch.of(mark_s, air, fuel, slice(len(air)))
    at_marks = replace(problem, stretches=[stretch], reading_s=mark_s, reading=0 * air)
    values = {p.LOG_MANIFOLD: math.log(tau_s), p.DEAD_TIME: dead_time_s, p.ALPHA: film.alpha}
    values |= {p.BETA: film.beta, p.SHARE_B: film.b, p.SHARE_C: film.c}
    model = Model(basic_theta()).moved(values)
    np.testing.assert_allclose(replace(at_marks, start_gain=1.0).simulate(model), expected)


def at_own_marks(problem, fuel):
    """The air at rest, and a reading just before each next mark."""
    mark_s = 0.02 * np.arange(len(fuel))
    stretch = Stretch.of(mark_s, np.ones(len(fuel)), fuel, slice(len(fuel)))
    return replace(
        problem, stretches=[stretch], reading_s=mark_s + 0.0199, reading=fuel, start_gain=1.0
    )


def test_the_simulation_starts_at_rest_though_that_is_far_from_the_mean(problem):
    modelled = at_own_marks(problem, np.repeat([0.9, 1.1], 20)).simulate(model_of())
    assert modelled[:20] == pytest.approx(1 / (1 - 0.95 * 0.1))


def test_a_film_per_cylinder_answers_in_stairs(problem):
    stepped = at_own_marks(problem, np.append(1.0, np.full(12, 2.0)))
    prompt = {p.DEAD_TIME: 0.0, p.LOG_SENSOR: math.log(1e-4)}
    per_bank, per_cylinder = (
        stepped.simulate(model_of(structure).moved(prompt))[1:]
        for structure in ("bank", "cylinder")
    )
    np.testing.assert_allclose(per_cylinder, np.repeat(per_bank[::3], 3))


@pytest.mark.parametrize("mixing_s", [0.0, 0.012, 0.03])
def test_the_sensor_that_other_code_asks_is_the_kernels(problem, mixing_s):
    fuel = np.where(np.arange(60) % 3 == 1, 1 / 1.1, 1.0)
    model = model_of().moved({p.DEAD_TIME: 0.007, p.SHARE_B: 0.0, p.SHARE_C: 1.0, p.SHARE_SUM: 1.0})
    model = model.moved({p.MIXING: mixing_s})
    age = (np.arange(57, 60) - 1 + (0.0199 - 0.007) / 0.02) % 3
    expected = 1 + 0.1 * model.sensor.cycle_response(age, 0.02, 3)
    np.testing.assert_allclose(
        at_own_marks(problem, fuel).simulate(model)[57:], expected, rtol=1e-6
    )


def test_the_free_form_that_other_code_asks_is_the_kernels(problem):
    mark_s = 0.02 * np.arange(60)
    reading_s, fuel = np.arange(0, 1, 0.002), np.where(mark_s < 0.19, 1.0, 1 / 1.1)
    stretch = Stretch.of(mark_s, np.ones(60), fuel, slice(len(reading_s)))
    stepped = replace(
        problem, stretches=[stretch], reading_s=reading_s, reading=reading_s, start_gain=1.0
    )
    model = Model(basic_theta()).moved({p.DEAD_TIME: 0.01, p.SHARE_B: 0.0, p.SHARE_C: 1.0})
    model = model.moved(dict(zip(p.SHAPE, (0.6, 1.1, -0.3, 0.1, 0.05, 0.03), strict=True)))
    expected = 1.1 - 0.1 * model.sensor.unsettled(reading_s - 0.21)
    np.testing.assert_allclose(stepped.simulate(model), expected, atol=2e-4)


def test_the_onset_is_later_by_what_the_free_form_takes_to_reach_two_percent():
    slowed = Sensor(0.03, 0.0, (1.0, 1.0, 0.0, 0.0, 0.0, 0.0))
    shapes = np.array([slowed.shape, np.zeros(6)])
    slowed_s, plain_s = onset_delays_s(np.full(2, 0.03), np.zeros(2), shapes)
    onset_s = -0.03 * math.log(0.98) + slowed_s
    assert slowed.unsettled(np.array(onset_s)) == pytest.approx(0.98, abs=3e-4)
    assert plain_s == 0


@pytest.mark.parametrize("name", ["injection_lead_cycles", "air_age_s"])
def test_the_lead_and_the_airs_age_bring_the_air_forward_and_leave_the_fuel(problem, name):
    model = model_of().moved({p.RIPPLE_COS: 0.0, p.RIPPLE_SIN: 0.0, p.DEAD_TIME: 0.08})
    ahead_s = 2 * problem.sample_time_s
    led = model.moved({p.INDEX[name]: ahead_s if name == "air_age_s" else 2 / problem.cylinders})
    sooner = model.moved({p.DEAD_TIME: 0.08 - ahead_s})
    for found, expected in [
        (led.air_path(), sooner.air_path()),
        (led.fuel_path(), model.fuel_path()),
    ]:
        gaps = problem.simulate(found) - problem.simulate(expected)
        assert abs(gaps[100:-20]).max() < 2e-4


def missed(run, without=None):
    """The simulation's RMS error with the virtual engine's own values, or with one effect off."""
    truth = run.truth[1] | VirtualBench(run.settings).effects()
    truth |= {"film_steady_evaporation": 1, "residual_curvature": 1, "rail_droop": 0.075}
    values = {
        index: math.log(truth[row.name]) if row.is_log else truth[row.name]
        for index, row in enumerate(p.TABLE)
        if row.name in truth
    }
    values |= dict.fromkeys(p.ABSENT_IF_IDEAL, 0.0)
    values |= {} if without is None else {without: p.TABLE[without].basic}
    problem = Problem.of(run.samples(), truth["t_d"])
    modelled = problem.simulate(Model(p.MEAN, run.settings.sim.film_structure).moved(values))
    return np.std((problem.reading / modelled)[200:])


@pytest.mark.parametrize("structure", ["bank", "cylinder"])
def test_the_full_model_follows_the_virtual_engine_and_needs_each_effect(structure):
    tails = {"sensor_tail_share": 0, "hfm_tail_share": 0}
    run = physical(air_s=4, fuel_s=4, noise=0, film_structure=structure, **tails)
    assert missed(run) < 0.0002
    for effect in (
        *(p.ASYMMETRY, p.MIXING, p.TRANSPORT, p.RESIDUAL, p.HFM_LAG, p.FILM_LOAD, p.RAIL),
        p.STEADY_EVAPORATION,
    ):
        assert missed(run, effect) > 1.25 * missed(run), p.TABLE[effect].name


def test_kernels_release_the_gil_and_never_compile_in_a_run(problem):
    for kernel in (ekf.run_filter, ekf.simulate):
        assert kernel.targetoptions["nogil"]
    with pytest.raises(TypeError, match="No matching definition"):
        problem.simulate(Model(model_of().theta.astype(np.float32)))
