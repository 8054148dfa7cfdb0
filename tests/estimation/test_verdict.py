"""A wrong or uncertain number is never called converged."""

import json
from dataclasses import replace

import numpy as np
import pytest

from mixid.estimation.checks.assessment import assess
from mixid.estimation.checks.verdict import ESSENTIAL
from mixid.estimation.filter import parameters as p
from mixid.estimation.methods import estimate
from mixid.sampling.series import between, join
from mixid.signals import Series, Signal
from tests.support.runs import changed, simulated


def assert_not_converged(results, cause):
    for result in results:
        assert result.status == "not_converged"
        assert cause in result.reason
        assert not all(getattr(result.parameters, name).determined for name in ESSENTIAL)
        json.dumps(result.model_dump(), allow_nan=False)


@pytest.mark.parametrize("speed_rpm", [1500, 3000, 5000])
def test_twelve_times_the_noise(speed_rpm):
    assert_not_converged(simulated(noise=12, speed_rpm=speed_rpm).results(), "noise")


@pytest.mark.parametrize(("speed_rpm", "noise"), [(1500, 1), (3000, 1), (5000, 1), (3000, 0)])
def test_a_third_of_a_second_of_excitation(speed_rpm, noise):
    run = simulated(air_s=1 / 3, fuel_s=1 / 3, speed_rpm=speed_rpm, noise=noise)
    first, second = run.results()
    for result in (first, second):
        assert result.status == "not_converged"
        assert "excit" in result.reason


@pytest.mark.parametrize("noise", [0, 1])
def test_no_excitation_determines_nothing(noise):
    results = simulated(air_s=0, fuel_s=0, noise=noise).results()
    assert_not_converged(results, "no excitation")
    assert not any(parameter.determined for _, parameter in results[0].parameters)


def test_one_path_alone_gives_what_it_determines():
    air_only, fuel_only = simulated(fuel_s=0).results(), simulated(air_s=0).results()
    assert_not_converged(air_only, "fuel path")
    assert_not_converged(fuel_only, "air path")

    def determined(result):
        return {name for name in ESSENTIAL if getattr(result.parameters, name).determined}

    assert determined(air_only[0]) == {"tau_s", "t_d"}
    assert determined(fuel_only[0]) == {"t_d", "alpha", "c"}


def test_an_engine_that_changes_in_mid_run():
    before, after = simulated(tau_s=0.18).signals, simulated(tau_s=0.25).signals
    results = simulated().results(join([between(before, 0, 10.5), between(after, 10.5)]))
    assert_not_converged(results, "disagree on tau_s")


def test_a_response_that_the_model_cannot_have():
    run = simulated()
    time_s, value = run.signals[Signal.LAMBDA_1]
    echo = Series(time_s, 0.8 * value + 0.2 * np.interp(time_s - 0.4, time_s, value))
    echoed, sound = run.results(run.signals | {Signal.LAMBDA_1: echo})
    assert_not_converged([echoed], "correlated")
    assert sound.status == "converged"


def test_many_outliers_are_counted():
    run = simulated(speed_rpm=1000)
    spiky = changed(run.signals, Signal.LAMBDA_1, lambda y: y + 0.1 * (np.arange(len(y)) % 35 == 0))
    assert_not_converged(run.results(spiky)[:1], "outliers")


def test_a_poor_fit_is_measured():
    run = simulated()
    time_s, value = run.signals[Signal.LAMBDA_1]
    wandering = Series(time_s, value + 0.1 * np.sin(time_s / 3))
    assert_not_converged(run.results(run.signals | {Signal.LAMBDA_1: wandering})[:1], "unexplained")


def test_an_optimiser_that_stopped_early_is_noticed():
    run = simulated()
    samples, limits = run.samples(), run.settings.estimator.max_std
    found = estimate(samples, run.settings)
    model = found.fit.model
    early = replace(found, fit=found.fit.at(model.moved({p.ALPHA: model.film.alpha + 0.01})))
    assert assess(found, limits, samples.bus_errors).reason is None
    assert "did not settle" in assess(early, limits, samples.bus_errors).reason


def test_a_sensor_that_gives_only_noise():
    run, rng = simulated(), np.random.default_rng(1)
    noise = changed(run.signals, Signal.LAMBDA_1, lambda y: rng.normal(1, 0.003, len(y)))
    assert_not_converged(run.results(noise)[:1], "does not follow")


def test_the_limits_on_std_are_settings():
    assert_not_converged(simulated().results(estimator={"max_std": {"c": 0.001}}), "determine c")


def test_traces_show_the_fit_and_its_convergence():
    result = simulated().results()[0]
    traces = result.traces
    assert np.std(np.subtract(traces.measured, traces.modelled)) < 0.2 * np.std(traces.measured)
    c = traces.history["c"]
    assert c.value[-1] == pytest.approx(result.parameters.c.value, abs=0.003)
    assert c.std[5] > 10 * c.std[-1]
