"""The default estimator on the basic engine with effects, whose sizes are exactly known."""

import numpy as np
import pytest
from scipy.signal import bilinear, lfilter

from bench.benches import draw_bench, draw_simple_bench, sensor_setting_s
from bench.scoring import COVERED, coverage_pct, errors, is_falsely_converged
from mixid.estimation.fit.summary import with_other_bank
from mixid.estimation.methods import estimate
from mixid.estimation.profile.learning import learn
from mixid.signals import Series, Signal
from mixid.simulator.bench import VirtualBench
from tests.support.points import map_points
from tests.support.runs import (
    assert_within_error_bars,
    changed,
    delayed,
    drawn,
    physical,
    simulated,
    without,
)

PRESSURE = Signal.MANIFOLD_PRESSURE_KPA
FULL = {"model": "full"}
NO_LEAD = {"injection_lead_deg": 0}
NO_TAILS = {"sensor_tail_share": 0, "hfm_tail_share": 0}


def assert_honest(run, results):
    """Converged or not, the truth lies within the error bars."""
    for result, truth in run.scored(results):
        assert_within_error_bars(result, truth)


def assert_converged(run, results):
    assert [result.reason for result in results] == [None] * len(run.truth)
    assert_honest(run, results)


@pytest.fixture(scope="module")
def with_pressure():
    return physical(cylinders=3, banks=1, manifold_pressure=True, **NO_TAILS)


def test_errors_and_error_bars_on_drawn_benches():
    """A sample of `make bench`, too small for more than wide bounds on the shares."""
    by_lambda, by_pressure = [], []
    for seed, (speed_rpm, load_pct) in enumerate(map_points()[1::4]):
        point = {"speed_rpm": speed_rpm, "load_pct": load_pct, "seed": seed}
        run = physical.__wrapped__(manifold_pressure=True, **point, **draw_simple_bench(200 + seed))
        by_pressure += run.scored(run.results(engine=NO_LEAD))
        by_lambda += run.scored(run.results(without(run.signals, [PRESSURE]), engine=NO_LEAD))
    for results, least_converged, tau_s in [(by_lambda, 0.35, 9), (by_pressure, 0.8, 2.5)]:
        assert np.mean([result.status == "converged" for result, _ in results]) >= least_converged
        assert not any(is_falsely_converged(*pair) for pair in results)
        table = [errors(*pair) for pair in results]
        for name, limit in {"tau_s": tau_s, "t_d": 3.5, "film": 10}.items():
            assert np.quantile([row[name] for row in table], 0.9) <= limit, name
        assert np.mean([coverage_pct(results, name) for name in COVERED]) >= 88


@pytest.mark.parametrize(("load_pct", "seed"), [(40, 10320), (60, 10321)])
def test_a_sensor_as_quick_as_film_or_manifold_is_not_mistaken_for_them(load_pct, seed):
    point = {"speed_rpm": 5000, "load_pct": load_pct, "seed": seed}
    run = physical.__wrapped__(manifold_pressure=True, **point, **draw_simple_bench(103))
    assert not any(is_falsely_converged(*pair) for pair in run.scored(run.results()))


def test_a_manifold_as_quick_as_the_airs_warming_keeps_its_error_bar():
    """The pressure alone fits best with a tau_s that is four times too long."""
    point = {"speed_rpm": 5000, "load_pct": 60, "seed": 1}
    run = physical.__wrapped__(3, 1, manifold_pressure=True, **point, **draw_bench(50002))
    (result,), true_s = run.results(), run.truth[1]["tau_s"]
    assert result.checks.tau_s_from_pressure_s > 3 * true_s
    assert abs(result.parameters.tau_s.value - true_s) < 2 * result.parameters.tau_s.std


def test_a_sharp_maximum_at_a_short_mixing_does_not_hide_the_ridge_behind_it():
    point = {"speed_rpm": 5000, "load_pct": 40, "seed": 10320}
    run = physical.__wrapped__(**point, **draw_simple_bench(103) | {"film_load_exponent": 0.0})
    results = run.results(sensor={"time_constant_s": sensor_setting_s(103)})
    assert_honest(run, results)


def test_a_small_c_does_not_hide_the_ridge_to_a_longer_dead_time():
    run = drawn(1286)
    assert_honest(run, run.results())


def test_a_second_maximum_counts_with_all_its_light_cells():
    point = {"speed_rpm": 5000, "load_pct": 40, "seed": 10320}
    run = physical.__wrapped__(manifold_pressure=True, **point, **draw_simple_bench(103))
    results = run.results(without(run.signals, [PRESSURE]))
    assert not any(is_falsely_converged(*pair) for pair in run.scored(results))


def test_the_basic_model_is_wrong_on_that_engine_and_says_what_it_assumes():
    run = physical(cylinders=3, banks=1, manifold_pressure=True, **NO_TAILS)
    (result,) = run.results(estimator={"model": "basic"})
    assert abs(result.parameters.t_d.value - run.truth[1]["t_d"]) > 4 * result.parameters.t_d.std
    assert (result.model, result.derived.mixing_s, result.bench_evidence) == ("basic", None, None)
    assert any("basic model assumes" in note for note in result.notes)


def test_each_effect_is_reported_within_its_error_bar(with_pressure):
    (result,) = results = with_pressure.results()
    assert_converged(with_pressure, results)
    derived, truth = result.derived.model_dump(), VirtualBench(with_pressure.settings).effects()
    for name, std_name, most in [
        ("sensor_time_constant_s", "sensor_time_constant_std_s", 0.012),
        ("sensor_asymmetry", "sensor_asymmetry_std", 0.03),
        ("mixing_s", "mixing_std_s", 0.005),
        ("hfm_lag_s", "hfm_lag_std_s", 0.002),
        ("residual_share", "residual_share_std", 0.045),
        ("film_load_exponent", "film_load_exponent_std", 0.2),
    ]:
        assert abs(derived[name] - truth[name]) < 3 * derived[std_name] < 3 * most, name
    assert result.checks.tau_s_from_pressure_s == pytest.approx(0.2107, rel=0.04)


def test_the_result_says_which_tau_s_it_gives():
    run = physical(cylinders=3, banks=1, manifold_pressure=True, film_load_exponent=-0.8, noise=0.3)
    (own,), (seen,) = run.results(), run.results(without(run.signals, [PRESSURE]))
    assert (own.derived.tau_s_source, seen.derived.tau_s_source) == ("pressure", "lambda")
    assert own.parameters.tau_s.value == pytest.approx(run.truth[1]["tau_s"], rel=0.02)
    assert seen.parameters.tau_s.value > 1.1 * run.truth[1]["tau_s"]
    assert [any("lambda sees" in note for note in each.notes) for each in (own, seen)] == [0, 1]


def test_each_bank_gains_from_the_other_unless_that_is_unsound_or_another_engine():
    run = physical(**NO_TAILS)

    def with_bank_2(lambda_2):
        return run.results(run.signals | {Signal.LAMBDA_2: lambda_2})

    time_s, value = run.signals[Signal.LAMBDA_2]
    alone, invalid = with_bank_2(Series(time_s, np.nan * value))
    assert invalid.status == "rejected"
    both = run.results()
    assert_honest(run, both)
    assert both[0].parameters.tau_s.std < 0.9 * alone.parameters.tau_s.std
    assert both[0].bench_evidence == alone.bench_evidence

    wandering = Series(time_s, value + 0.1 * np.sin(time_s / 3))
    assert with_bank_2(wandering)[0].parameters == alone.parameters
    own_manifold = physical(tau_s=0.32, **NO_TAILS)
    first, second = (each.samples(1) for each in (run, own_manifold))
    own, other = (estimate(samples, run.settings) for samples in (first, second))
    assert with_other_bank(own, other, first.bus_errors) is own


def test_the_fuel_may_follow_the_air():
    """With the sensor unknown, this film could be the quicker of the two, and alpha stays open."""
    run = physical(cylinders=3, banks=1, follow=True, manifold_pressure=True, **NO_TAILS)
    assert_converged(run, run.results(sensor={"time_constant_s": 0.04}))


@pytest.mark.parametrize(
    "point", [{}, {"speed_rpm": 3000, "load_pct": 20, "seed": 8, "air_pct": 9, "fuel_pct": 9}]
)
def test_an_engine_with_none_of_the_effects_converges(point):
    """At the second point, the first fit of bank 2 is an alias with too short a dead time."""
    run = simulated(**point)
    run.assert_found(run.results(estimator=FULL))


def test_a_stated_sensor_narrows_the_error_bars_as_far_as_its_accuracy_allows(with_pressure):
    signals, stds = without(with_pressure.signals, [PRESSURE]), []
    for sensor in ({"time_constant_s": 0.041}, {"time_constant_s": 0.041, "accuracy_pct": 2}):
        (result,) = results = with_pressure.results(signals, sensor=sensor)
        assert_honest(with_pressure, results)
        stds.append(result.derived.sensor_time_constant_std_s / 0.041)
    assert stds[1] < 0.035 < stds[0] < 0.25


def test_a_sensor_that_is_stated_far_off_is_found_and_named():
    run = physical(cylinders=3, banks=1, sensor_time_constant_s=0.11, manifold_pressure=True)
    (result,) = run.results(sensor={"time_constant_s": 0.03, "accuracy_pct": 15})
    assert result.derived.sensor_time_constant_s == pytest.approx(0.11, rel=0.2)
    assert any("sensor_time_constant_s is 0.1" in note for note in result.notes)
    assert result.checks.diagnosis.finding == "slow_sensor"


@pytest.mark.parametrize("delay_s", [0.005, 0.012, 0.025])
def test_an_air_flow_that_comes_late_is_not_put_into_the_film(with_pressure, delay_s):
    late = delayed(with_pressure.signals, Signal.AIR_FLOW_KG_H, delay_s)
    for signals in (late, without(late, [PRESSURE])):
        assert not any(
            is_falsely_converged(*pair)
            for pair in with_pressure.scored(with_pressure.results(signals))
        )


def test_a_filtered_pressure_is_allowed_for():
    run = physical(cylinders=3, banks=1, manifold_pressure=True, pressure_lag_s=0.02, **NO_TAILS)
    (result,) = results = run.results()
    assert_honest(run, results)
    assert result.derived.tau_s_source == "pressure"


@pytest.mark.parametrize(
    "damage",
    [
        lambda kpa: np.full_like(kpa, 50.0),
        lambda kpa: np.random.default_rng(0).normal(50, 1, len(kpa)),
        lambda kpa: 150 - kpa,
    ],
    ids=["stuck", "noise", "inverted"],
)
def test_a_pressure_that_does_not_follow_the_air_is_left_out(with_pressure, damage):
    (result,) = results = with_pressure.results(changed(with_pressure.signals, PRESSURE, damage))
    assert result.derived.tau_s_source == "lambda"
    assert any("does not follow the air flow" in note for note in result.notes)
    assert_honest(with_pressure, results)


def test_a_pressure_that_contradicts_lambda_is_left_out(with_pressure):
    time_s, kpa = with_pressure.signals[PRESSURE]
    # A manifold of 300 ms in place of 211, which still follows the air.
    sluggish = kpa[0] + lfilter(*bilinear([0.2107, 1], [0.3, 1], 1000), kpa - kpa[0])
    results = with_pressure.results(with_pressure.signals | {PRESSURE: Series(time_s, sluggish)})
    assert any("disagree on tau_s" in note for note in results[0].notes)
    assert_honest(with_pressure, results)


def test_spikes_and_a_gap_in_the_pressure_do_no_harm(with_pressure):
    spiky = changed(
        with_pressure.signals, PRESSURE, lambda kpa: kpa + 200 * (np.arange(len(kpa)) % 1500 == 7)
    )
    results = with_pressure.results(changed(spiky, PRESSURE, lambda kpa: np.nan * kpa, 25, 26))
    assert results[0].derived.tau_s_source == "pressure"
    assert_converged(with_pressure, results)


@pytest.mark.parametrize("model", ["full", "basic"])
def test_a_trim_that_is_reported_but_not_applied_does_not_converge(model):
    run, at_rest = simulated(cylinders=3, banks=1), simulated(cylinders=3, banks=1, fuel_pct=0)
    signals = run.signals | {Signal.LAMBDA_1: at_rest.signals[Signal.LAMBDA_1]}
    (result,) = run.results(signals, estimator={"model": model})
    assert "does not follow the injection time" in result.reason
    assert not any(parameter.determined for _, parameter in result.parameters)


@pytest.mark.parametrize("model", ["full", "basic"])
def test_an_air_flow_that_lambda_does_not_answer_does_not_converge(model):
    run, at_rest = simulated(cylinders=3, banks=1), simulated(cylinders=3, banks=1, air_pct=0)
    signals = run.signals | {Signal.LAMBDA_1: at_rest.signals[Signal.LAMBDA_1]}
    (result,) = run.results(signals, estimator={"model": model})
    assert "does not follow the air flow" in result.reason


@pytest.mark.parametrize("model", ["full", "basic"])
@pytest.mark.parametrize(
    ("true_s", "cause"), [(-0.003, "t_d is at its bound"), (-0.006, "clocks"), (-0.015, "signals")]
)
def test_a_lambda_whose_clock_is_ahead_does_not_converge(model, true_s, cause):
    run = simulated(cylinders=3, banks=1)
    early = delayed(run.signals, Signal.LAMBDA_1, true_s - run.truth[1]["t_d"])
    (result,) = run.results(early, estimator={"model": model})
    assert cause in result.reason
    assert not result.parameters.t_d.determined


def test_a_profile_makes_the_next_run_sharper_and_a_changed_sensor_is_named():
    def run_at(point, seed, **sim):
        at = {"speed_rpm": point[0], "load_pct": point[1], "seed": seed}
        return physical.__wrapped__(cylinders=3, banks=1, **at, **NO_TAILS, **sim)

    runs = [run_at(point, seed) for seed, point in enumerate(map_points()[::8])]
    profile = None
    for _ in range(2):
        results = [run.results(profile=profile)[0] for run in runs]
        profile = learn(results, runs[0].settings.sensor)
    assert profile.results == len(runs)
    assert profile.cylinder_log_odds < -3

    fresh = run_at((3000, 50), 99)
    (alone,), (result,) = fresh.results(), fresh.results(profile=profile)
    assert_converged(fresh, [result])
    assert (alone.profile, result.profile) == (None, profile.id)
    assert result.parameters.c.std < 0.7 * alone.parameters.c.std

    aged = run_at((3000, 50), 99, sensor_time_constant_s=0.09)
    (result,) = results = aged.results(profile=profile)
    assert result.profile is None
    assert f"The profile {profile.id} does not fit this run" in result.notes[-1]
    assert "sensor_time_constant_s" in result.notes[-1]
    assert_honest(aged, results)
