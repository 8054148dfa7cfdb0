"""An air flow that is older than its timestamps, on drawn benches where that fits well."""

import pytest

from bench.benches import draw_simple_bench
from bench.draws import AIR, PRESSURE, Case, scored_draw
from bench.scoring import is_falsely_converged
from tests.support.runs import assert_within_error_bars, delayed, drawn

NO_LEAD = {"injection_lead_deg": 0}


@pytest.mark.parametrize("engine", [{}, NO_LEAD], ids=["any lead", "no lead"])
@pytest.mark.parametrize(
    ("seed", "age_s", "has_pressure"),
    [(2076, 0.017, False), (2027, 0.015, False), (2042, 0.012, True)],
    ids=["as a long lag", "as a small c", "with pressure"],
)
def test_the_age_is_estimated_and_stays_out_of_the_seven(seed, age_s, has_pressure, engine):
    run = drawn(seed, manifold_pressure=has_pressure)
    for result, truth in run.scored(run.results(delayed(run.signals, AIR, age_s), engine=engine)):
        assert_within_error_bars(result, truth)
        found = result.derived
        ahead_s = found.air_age_s + found.injection_lead_s + found.hfm_lag_s
        assert ahead_s == pytest.approx(age_s + truth["hfm_lag_s"], abs=0.008)


def test_an_hfm_that_is_only_slow_stays_out_of_the_seven():
    run = drawn(2059, hfm_lag_s=0.037)
    for result, truth in run.scored(run.results(engine=NO_LEAD)):
        assert_within_error_bars(result, truth)


def test_a_pressure_that_is_as_late_does_not_vouch_for_the_air_flow():
    run = drawn(2011, manifold_pressure=True)
    late = delayed(delayed(run.signals, AIR, 0.004), PRESSURE, 0.004)
    assert not any(is_falsely_converged(*pair) for pair in run.scored(run.results(late)))


@pytest.mark.parametrize(("seed", "late"), [(3025, (AIR,)), (3105, (AIR, PRESSURE))])
def test_an_age_of_about_one_firing_does_not_converge_falsely(seed, late):
    results = scored_draw(Case(1, has_pressure=True, late=late, draw=draw_simple_bench), seed)
    assert not any(is_falsely_converged(*pair) for pair in results)


def test_a_cold_engines_air_is_not_called_late():
    run = drawn(20, coolant_c=20, manifold_pressure=True, speed_rpm=2000, load_pct=50)
    for result, truth in run.scored(run.results(limits={"min_coolant_c": 10})):
        assert_within_error_bars(result, truth)
        assert abs(result.derived.air_age_s) < 0.003
        assert not any("air_age_s" in note for note in result.notes)
