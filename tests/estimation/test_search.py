"""Runs with a wrong local maximum, or a ridge, that fits almost as well as the truth."""

import pytest

from bench.scoring import as_reported, is_falsely_converged
from mixid.estimation.filter import parameters as p
from mixid.estimation.fit.search import walked
from mixid.estimation.solution import solve
from mixid.pipeline.bank import identify_banks
from mixid.results.result import Result
from mixid.settings import Settings
from tests.support.frozen import frozen
from tests.support.runs import assert_within_error_bars, physical


def scored(name, **sections):
    banks, truths = frozen(name)
    for bank, fields in identify_banks(banks, Settings.model_validate(sections), None).items():
        result = Result(id=name, run_id=name, source=name, bank=bank, method="", **fields)
        yield result, as_reported(result, truths[bank])


@pytest.mark.parametrize("engine", [{}, {"injection_lead_deg": 0}], ids=["any lead", "no lead"])
@pytest.mark.parametrize(
    "name",
    [
        "long_hfm_lag",  # it passes for a fast manifold
        "first_fuel_off_a_film",  # it passes for the direct share, a cycle early
        "no_direct_share",  # an alias one firing early
        "two_slow_films",  # they pass for one
        "alias_fits_better",  # by a little, with a rare direct share
        "flat_ridge",  # above a small direct share
    ],
)
def test_the_truth_is_within_the_error_bars(name, engine):
    for result, truth in scored(name, engine=engine):
        assert_within_error_bars(result, truth, sigmas=3)


def test_a_meter_that_smooths_its_readings_leaves_honest_error_bars():
    for result, truth in scored("lambda_smoothed"):
        assert_within_error_bars(result, truth, sigmas=3)


def test_a_sensor_that_moves_in_steps_is_not_taken_for_an_impossibly_fast_one():
    for result, truth in scored("sensor_in_steps"):
        assert result.derived.sensor_time_constant_s > 0.012
        assert not is_falsely_converged(result, truth)


@pytest.mark.parametrize("structure", ["bank", "cylinder"])
@pytest.mark.parametrize("firings", [-3, -1, 1, 3])
def test_the_walk_comes_back_from_a_firing_or_a_cycle_away(structure, firings):
    run = physical(speed_rpm=3000, load_pct=20, film_structure=structure, air_s=8, fuel_s=8)
    best = solve(run.samples(), run.settings).maxima[0]
    away_s = firings * best.problem.sample_time_s
    start = best.model.moved({p.DEAD_TIME: best.model.dead_time_s + away_s})
    found = walked(best.at(start._replace(structure="bank")))[0]
    assert found.model.structure == structure
    assert found.model.dead_time_s == pytest.approx(run.truth[1]["t_d"], abs=0.005)
