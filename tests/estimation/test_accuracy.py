"""The default estimator on the physical engine, over its map and under hard conditions."""

import numpy as np
import pytest

from bench.accuracy import with_profile
from bench.benches import draw_bench
from bench.runs import run_of, scored, settings_at
from bench.scoring import COVERED, coverage_pct, errors, is_falsely_converged
from tests.support.points import map_points
from tests.support.runs import assert_within_error_bars


def run_on(point, seed, sim, engine=None):
    settings = settings_at(point, seed, {"sim": sim, "engine": engine or {}})
    return run_of(settings), settings


def assert_meets(results, converged, tau_s, film):
    """`tau_s` and `film` are the limits on the median and the 90th percentile of the error."""
    assert np.mean([result.status == "converged" for result, _ in results]) >= converged
    assert not any(is_falsely_converged(*pair) for pair in results)
    table = [errors(*pair) for pair in results]
    for name, limits in {"tau_s": tau_s, "t_d": (0.7, 2.5), "film": film}.items():
        assert (np.quantile([row[name] for row in table], (0.5, 0.9)) <= limits).all(), name
    assert min(coverage_pct(results, name) for name in COVERED) >= 85


def test_one_run_on_each_of_many_benches():
    """Every second bench has manifold pressure."""
    results = []
    for seed, point in enumerate(map_points()[1::2], 200):
        sim = draw_bench(seed) | {"manifold_pressure": seed % 2 == 1}
        results += scored(*run_on(point, seed, sim))
    assert_meets(results, converged=0.35, tau_s=(6, 13), film=(8, 17))


@pytest.mark.parametrize(
    ("has_pressure", "bounds"),
    [(False, (0.8, (4, 9), (4.5, 9))), (True, (0.85, (4.5, 8), (4.5, 8)))],
    ids=["lambda alone", "with pressure"],
)
def test_a_profile_of_eleven_runs(has_pressure, bounds):
    sim = draw_bench(230 + has_pressure) | {"manifold_pressure": has_pressure}
    runs = [run_on(point, n, sim) for n, point in enumerate(map_points()[::2])]
    assert_meets(with_profile(runs), *bounds)


@pytest.mark.parametrize(
    ("sim", "engine"),
    [
        ({"frame_loss_pct": 2}, {}),
        ({"misfire_pct": 0.5}, {}),
        ({"bus_period_s": 0.01}, {}),
        ({"bus_period_s": 0.01, "speed_rpm": 3500}, {}),
        ({"hfm_error_pct": 8}, {}),
        ({}, {"cylinders": 3, "banks": 1}),
        ({}, {"cylinders": 5, "banks": 1}),
        ({"speed_rpm": 4000}, {"cylinders": 12}),
        ({"speed_rpm": 1500}, {"cylinders": 4, "banks": 1}),
        ({"t_d": 0.4, "runner_spread_pct": 0}, {}),
        ({"noise": 0}, {}),
        ({"cylinder_imbalance_pct": 6}, {}),
        ({"film_structure": "bank"}, {}),
        ({"injection_lead_deg": 0}, {}),
        ({"injection_lead_deg": 0}, {"injection_lead_deg": 0}),
        ({"injection_lead_deg": 700}, {}),
        ({"meter_filter_s": 0.02}, {}),
        ({"meter_loop_hz": 10, "meter_damping": 0.35}, {}),
        ({"meter_period_s": 0.004, "speed_rpm": 4000, "load_pct": 20}, {}),
    ],
    ids=str,
)
def test_hard_conditions(sim, engine):
    for result, truth in scored(*run_on((2000, 50), 0, sim, engine)):
        assert_within_error_bars(result, truth)
        assert result.bench_evidence, result.reason
        assert not is_falsely_converged(result, truth)
        assert errors(result, truth)["film"] <= 17


def test_a_dead_time_of_a_second_does_not_converge_falsely():
    results = scored(*run_on((2000, 50), 0, {"t_d": 1.0, "runner_spread_pct": 0}))
    assert not any(is_falsely_converged(*pair) for pair in results)


def test_the_lead_is_found_as_it_steps_over_the_map_and_a_stated_one_is_taken():
    leads_deg = []
    for point in [(1500, 20), (5000, 60)]:
        run, settings = run_on(point, 0, {"manifold_pressure": True})
        (result, truth), _ = scored(run, settings)
        found = result.derived.model_dump()
        assert abs(found["injection_lead_s"] - truth["injection_lead_s"]) < min(
            3 * found["injection_lead_std_s"], 0.02
        )
        leads_deg.append(truth["injection_lead_s"] * 6 * point[0])
    assert leads_deg[1] > leads_deg[0] + 100
    stated = settings_at(point, 0, {"engine": {"injection_lead_deg": leads_deg[1]}})
    derived = scored(run, stated)[0][0].derived.model_dump()
    assert derived["injection_lead_s"] == pytest.approx(truth["injection_lead_s"], rel=0.01)
    assert derived["injection_lead_std_s"] == 0


def test_a_rasters_beat_at_the_firings_frequency_is_not_fitted():
    """4 and 5 ms beat at 50 Hz, as a bank fires at 2000 rpm. That gave c = 0.11 for 0.25."""
    sim = draw_bench(30101) | {"manifold_pressure": True}
    for result, truth in scored(*run_on((2000, 70), 30110, sim)):
        assert_within_error_bars(result, truth)
