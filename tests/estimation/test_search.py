"""Runs whose first or best fit is a wrong local maximum."""

import random

import pytest

from bench.benches import SIMPLE_BENCH, draw_simple_bench
from bench.excitation import identify, sim_at
from mixid.estimation import full_model
from mixid.estimation.fit import neighbours
from mixid.estimation.fit.optimiser import optimise
from mixid.estimation.fit.search import searched_briefly
from mixid.pipeline.evaluate import evaluate
from mixid.pipeline.stream import Pipeline
from mixid.procedure import excitation
from mixid.results.result import Origin
from tests.support.loop import Loop, settings_of
from tests.support.runs import assert_within_error_bars, physical

FASTEST_POINT = 43


def test_a_long_hfm_lag_does_not_stand_in_for_a_fast_manifold(monkeypatch):
    """Short air bits, as other people's recordings have, make that maximum likelier."""
    monkeypatch.setattr(excitation, "FULL_AIR_BIT_PER_TAU", 0.9)
    for result, truth in identify({}, sim_at(207, FASTEST_POINT, draw_simple_bench)).scored:
        assert_within_error_bars(result, truth)
        assert abs(result.derived.hfm_lag_s - truth["hfm_lag_s"]) < 0.006


def test_the_first_fuel_off_a_cylinder_film_does_not_stand_in_for_the_direct_share():
    for result, truth in identify({}, sim_at(315, FASTEST_POINT, draw_simple_bench)).scored:
        assert_within_error_bars(result, truth)


def test_the_maximum_a_sample_later_is_reached_from_an_alias_with_no_direct_share():
    """Missed, it left c = 0.07 ± 0.02 for a true 0.29."""
    for result, truth in identify({}, sim_at(1023, 33, draw_simple_bench)).scored:
        assert_within_error_bars(result, truth, sigmas=3)


def test_two_slow_films_do_not_stand_in_for_one():
    for result, truth in identify({}, sim_at(1231, 37, draw_simple_bench)).scored:
        assert_within_error_bars(result, truth)
        assert result.parameters.beta.value < 0.5


def test_an_alias_that_fits_a_little_better_does_not_outweigh_a_usual_direct_share():
    for result, truth in identify({}, sim_at(410, 34, draw_simple_bench)).scored:
        assert_within_error_bars(result, truth)


def test_a_flat_ridge_above_a_small_direct_share_reaches_the_error_bars():
    """The best fit has c = 0.08 ± 0.014, but the true 0.19 is nearly as likely."""
    patient, chance = {"ecu_timeout_s": 1.5}, random.Random(99)
    sim = SIMPLE_BENCH | patient
    settings = settings_of(limits=patient, sim=sim, procedure={"max_excitation_s": 20})
    loop = Loop(settings, Pipeline(settings))
    loop.run_for(0.2 + 2 * chance.random())
    loop.start()
    while not loop.runs:
        loop.tick()
        if chance.random() < 0.2:  # the control loop's jitter on a busy computer
            loop.stall(chance.expovariate(100))
    found = evaluate(loop.runs[0], settings, Origin("simulated", "run"))[0].parameters
    assert found.c.value < 0.15, "this run no longer shows the case"
    for name in ("t_d", "c"):
        parameter = getattr(found, name)
        assert abs(parameter.value - loop.bench.truth(1)[name]) < 3 * parameter.std


def test_a_brief_search_leaves_an_alias_and_keeps_a_sound_fit():
    run = physical(speed_rpm=4000, load_pct=50, film_structure="bank")
    best = full_model.solve(run.samples(), run.settings, None).maxima[0]
    _, earlier = neighbours.shifted_on_both_paths(best)
    alias, true_s = optimise(best.at(earlier)), run.truth[1]["t_d"]
    assert alias.model.dead_time_s < true_s - 0.005
    assert searched_briefly(alias).model.dead_time_s == pytest.approx(true_s, abs=0.003)
    assert searched_briefly(best) is best
