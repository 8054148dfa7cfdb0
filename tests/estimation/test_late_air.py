"""An air flow that is older than its timestamps, on drawn benches where that fits well."""

import re

import pytest

from bench.benches import draw_simple_bench
from bench.draws import AIR, PRESSURE, Case, scored_draw
from bench.scoring import is_falsely_converged
from tests.support.runs import assert_within_error_bars, delayed, drawn


@pytest.mark.parametrize(
    ("seed", "age_s", "has_pressure"),
    [(2076, 0.017, False), (2027, 0.015, False), (2042, 0.012, True)],
    ids=["as a long lag", "as a small c", "with pressure"],
)
def test_the_age_is_named_and_stating_it_is_the_cure(seed, age_s, has_pressure):
    run = drawn(seed, manifold_pressure=has_pressure)
    late = delayed(run.signals, AIR, age_s)
    for result in run.results(late):
        named_ms = int(re.search(r"about (\d+) ms older", result.reason)[1])
        assert named_ms == pytest.approx(1000 * age_s, rel=0.6)
        assert not any(parameter.determined for _, parameter in result.parameters)
        assert result.bench_evidence is None
    for result, truth in run.scored(run.results(late, mapping={"air_flow": stated(age_s)})):
        assert "older" not in (result.reason or "")
        assert_within_error_bars(result, truth)


def stated(age_s):
    return {"signal": "air_flow", "delay_ms": 1000 * age_s}


def test_an_hfm_that_is_only_slow_is_estimated():
    run = drawn(2059, hfm_lag_s=0.037)
    for result, truth in run.scored(run.results()):
        assert "older" not in (result.reason or "")
        assert result.derived.hfm_lag_s == pytest.approx(0.037, rel=0.25)
        assert_within_error_bars(result, truth)


def test_a_pressure_that_is_as_late_does_not_vouch_for_the_air_flow():
    run = drawn(2011, manifold_pressure=True)
    late = delayed(delayed(run.signals, AIR, 0.004), PRESSURE, 0.004)
    assert not any(is_falsely_converged(*pair) for pair in run.scored(run.results(late)))


@pytest.mark.parametrize(
    ("seed", "late"),
    [(3025, (AIR,)), (3105, (AIR, PRESSURE))],
    ids=["two slow films in the second fit", "a rare c in the first"],
)
def test_an_age_of_about_one_firing_does_not_converge_falsely(seed, late):
    results = scored_draw(Case(1, has_pressure=True, late=late), seed, draw_simple_bench)
    assert not any(is_falsely_converged(*pair) for pair in results)
