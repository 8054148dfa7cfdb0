"""The basic model on the basic engine, over its map and under hard conditions."""

import numpy as np
import pytest

from bench.scoring import COVERED, coverage_pct, errors
from mixid.signals import Signal
from tests.support.points import map_points
from tests.support.runs import changed, simulated


def test_errors_and_error_bars_over_the_map():
    scored = []
    for seed, (speed_rpm, load_pct) in list(enumerate(map_points()))[::4]:
        run = simulated.__wrapped__(speed_rpm=speed_rpm, load_pct=load_pct, seed=seed)
        scored += [(result, run.truth[result.bank]) for result in run.results()]
    assert np.mean([result.status == "converged" for result, _ in scored]) >= 0.95
    table = [errors(*pair) for pair in scored]
    bounds = {
        "tau_s": (1.3, 3),
        "t_d": (0.7, 2.5),
        "alpha": (0.025, 0.025),
        "c": (0.035, 0.035),
        "a, b": (0.09, 0.09),
        "film": (1.6, 3.5),
    }
    for name, limits in bounds.items():
        assert (np.quantile([row[name] for row in table], (0.5, 0.9)) <= limits).all(), name
    assert max(row["a, b"] for row in table) <= 0.3
    assert 88 <= np.mean([coverage_pct(scored, name) for name in COVERED]) <= 99
    assert min(coverage_pct(scored, name) for name in COVERED) >= 88


@pytest.mark.parametrize(
    "conditions",
    [
        {"bus_period_s": 0.01, "speed_rpm": 3500},
        {"cylinders": 5, "banks": 1},
        {"t_d": 0.06},
        {"t_d": 1.0},
        {"t_d": 0.005},
        {"noise": 0},
        {"film_structure": "cylinder"},
        {"film_structure": "cylinder", "cylinders": 4, "banks": 1, "speed_rpm": 1500},
    ],
    ids=str,
)
def test_hard_conditions(conditions):
    """test_accuracy.py has the disturbances, which both models meet with the same code."""
    run = simulated(**conditions)
    results = run.results()
    run.assert_found(results)
    assert {result.film_structure for result in results} == {run.settings.sim.film_structure}


def test_a_slow_sensor_that_is_known_estimated_or_set_wrongly():
    run = simulated(sensor_time_constant_s=0.06)
    for setting in (0.06, "estimate", 0.03):
        results = run.results(sensor={"time_constant_s": setting})
        run.assert_found(results)
        derived = results[0].derived
        assert derived.sensor_time_constant_s == pytest.approx(0.06, rel=0.12)
        assert (derived.sensor_time_constant_std_s > 0) == (setting != 0.06)
        warned = any("sensor.time_constant_s" in note for note in results[0].notes)
        assert warned == (setting == 0.03)


def test_a_setting_forces_the_film_structure_and_a_wrong_one_does_not_converge():
    run = simulated(film_structure="cylinder")
    run.assert_found(run.results(estimator={"film_structure": "cylinder"}))
    wrong = simulated().results(estimator={"film_structure": "cylinder"})
    assert [(r.film_structure, r.status) for r in wrong] == [("cylinder", "not_converged")] * 2


def test_gain_time_constants_and_share_sum():
    run = simulated(hfm_error_pct=8, injector_dead_time_error_ms=0.4, load_pct=20)
    result = run.results()[0]
    fuel_ms = run.samples().firings.fuel_ms.mean()
    too_little = fuel_ms / (fuel_ms - 0.4)
    assert result.derived.gain == pytest.approx(too_little / 1.08, abs=0.01)
    assert result.derived.share_sum == pytest.approx(too_little, abs=0.03)
    slow_s = -0.02 / np.log(run.truth[1]["alpha"])
    assert result.derived.tau_slow_s == pytest.approx(slow_s, rel=0.1)
    assert result.derived.tau_fast_s < result.derived.tau_slow_s
    assert result.derived.unphysical
    assert sum(getattr(result.parameters, name).value for name in "abc") == pytest.approx(1)


def test_a_negative_share_is_reported_and_flagged():
    result = simulated(speed_rpm=3000, load_pct=70, noise=0.2).results()[0]
    assert result.parameters.b.value < -0.1
    assert result.derived.unphysical
    assert not simulated(load_pct=70).results()[0].derived.unphysical


def test_leak_air_does_not_pass_for_a_slow_manifold():
    run = simulated()
    leak_kg_h = 0.1 * run.signals[Signal.AIR_FLOW_KG_H].value.mean()
    results = run.results(changed(run.signals, Signal.AIR_FLOW_KG_H, lambda air: air - leak_kg_h))
    run.assert_found(results)
    assert any("leak air" in note for note in results[0].notes)
