"""The benefit that a result predicts, against what its values leave on the virtual engine."""

import numpy as np
import pytest

from bench.benches import draw_bench, draw_simple_bench
from mixid.cli.terminal import format_results
from mixid.model.compensation import NO_COMPENSATION, Compensation
from mixid.model.load_step import STANDARD_STEP_PCT, Effects, LoadStep, Size, as_measured
from mixid.model.tuning import best_compensation, matched_lag_s
from mixid.procedure.conditions import OperatingPoint
from mixid.procedure.proof.plan import BankPlan, make_plan
from mixid.report.page import render_report
from mixid.results.benefit import SIGMA_STEP, benefit
from mixid.results.load import read_results
from mixid.results.result import Checks
from tests.project.test_stored_results import STORED
from tests.proof.test_compensation import plant_at
from tests.support.load_steps import best_values, departures_pct, size_pct
from tests.support.loop import settings_of
from tests.support.proof import true_plant
from tests.support.results import converged
from tests.support.runs import physical, simulated

PROOF_NOISE_PCT = 0.2


def values_of(result):
    return Compensation(*result.checks.compensation.values.model_dump().values())


@pytest.mark.parametrize(
    "effect",
    [
        {"hfm_lag_s": 0.014},
        {"film_load_exponent": -0.6},
        {"film_load_exponent": -0.6, "film_structure": "cylinder"},
        {"unregulated_rail": True},
        {"brake_yield_pct": 1.5},
    ],
    ids=str,
)
def test_each_effect_that_does_not_cancel_moves_lambda_as_on_the_virtual_engine(effect):
    sim = {"model": "basic", "speed_rpm": 3000, "load_pct": 60}
    structure = {"film_structure": effect.get("film_structure", "bank")}
    with_it, without = settings_of(sim=sim | effect), settings_of(sim=sim | structure)
    values, step = best_compensation(true_plant(without)), LoadStep(40 / 3000, 4)
    up, down = departures_pct(with_it, values, 4) - departures_pct(without, values, 4)
    modelled = STANDARD_STEP_PCT * (
        step.departure(true_plant(with_it), values) - step.departure(true_plant(without), values)
    )
    true = (up - down) / 2
    # The engine's step comes half a firing before the first mark, the model's a whole one.
    modelled = np.interp(0.01 * np.arange(400), (np.arange(len(modelled)) - 0.5) / 75, modelled)
    assert Size.of(true).peak > 0.1
    assert Size.of(modelled - true).rms < 0.3 * Size.of(true).rms


def test_the_exhaust_softens_an_excursion_as_on_the_virtual_engine():
    sharp, soft = (
        settings_of(sim={"model": "basic", "speed_rpm": 5000, "load_pct": 50} | exhaust)
        for exhaust in ({}, {"mixing_s": 0.04, "residual_share": 0.3})
    )
    step = LoadStep(40 / 5000, 1)
    true = [size_pct(each, NO_COMPENSATION, 1).peak for each in (sharp, soft)]
    modelled = [
        Size.of(step.departure(true_plant(each), NO_COMPENSATION)).peak for each in (sharp, soft)
    ]
    assert true[1] / true[0] < 0.85
    assert modelled[1] / modelled[0] == pytest.approx(true[1] / true[0], abs=0.02)


@pytest.mark.parametrize(
    "sim",
    [
        {"speed_rpm": 4500, "load_pct": 50},
        {
            "speed_rpm": 2500,
            "load_pct": 50,
            "film_structure": "cylinder",
            "unregulated_rail": False,
        },
    ],
    ids=["unregulated rail", "film per cylinder"],
)
def test_the_tuned_values_come_near_the_best_and_the_engines_own_do_not(sim):
    settings = settings_of(sim=sim | {"film_load_exponent": -0.5})
    plant = true_plant(settings)
    own = plant.exact.stabilised(plant.sample_time_s)
    own_pct, tuned_pct, best_pct = (
        np.hypot(size_pct(settings, values, plant.hold_s).rms, PROOF_NOISE_PCT)
        for values in (own, best_compensation(plant), best_values(settings, plant.hold_s, [own]))
    )
    assert tuned_pct < 1.1 * best_pct
    assert own_pct > 1.3 * best_pct


@pytest.mark.parametrize(("seed", "speed_rpm", "load_pct"), [(1, 2000, 50), (6, 5000, 50)])
def test_with_a_lead_they_come_near_the_best_and_leave_what_was_predicted(
    seed, speed_rpm, load_pct
):
    settings = settings_of(sim=draw_bench(seed) | {"speed_rpm": speed_rpm, "load_pct": load_pct})
    plant = true_plant(settings)
    unaware = plant._replace(effects=plant.effects._replace(injection_lead_s=0, air_age_s=0))
    values, found = best_compensation(plant), benefit(plant, plant, [plant])
    best = best_values(
        settings, plant.hold_s, [values, plant.exact.stabilised(plant.sample_time_s)]
    )
    none, tuned, unaware, best = (
        size_pct(settings, each, plant.hold_s).rms
        for each in (NO_COMPENSATION, values, best_compensation(unaware), best)
    )
    assert tuned < 1.15 * best < 0.7 * unaware
    assert (none, tuned) == pytest.approx(
        (found.uncompensated.rms_pct, found.compensated.rms_pct), rel=0.2
    )


def test_the_matched_lag_leaves_as_much_lean_as_rich():
    sim = {"model": "basic", "speed_rpm": 3000, "load_pct": 60}
    settings = settings_of(sim=sim | {"hfm_lag_s": 0.004, "film_load_exponent": -0.6})
    plant = true_plant(settings)
    own, matched = (
        np.diff(departures_pct(settings, plant.exact._replace(ecu_lag_s=lag_s), 2), axis=0).mean()
        for lag_s in (plant.manifold_s, matched_lag_s(plant))
    )
    assert abs(matched) < 0.25 * abs(own)


def test_the_doubt_of_one_parameter_costs_what_an_error_of_its_size_does():
    plant, std_s = plant_at(2000, 60), 0.005

    def off_by(stds):
        return plant.with_manifold(plant.manifold_s + stds * std_s)

    found = benefit(plant, plant, [off_by(SIGMA_STEP)])
    wrong = LoadStep(plant.sample_time_s, plant.hold_s).departure(off_by(1), plant.exact)
    assert found.if_exact.peak_pct == 0
    expected = Size.of(STANDARD_STEP_PCT * as_measured(wrong))
    assert tuple(dict(found.compensated).values()) == pytest.approx(expected, rel=0.03)
    assert found.at_most.rms_pct == pytest.approx(1.96 * expected.rms, rel=0.15)


@pytest.mark.parametrize("model", ["full", "basic"])
@pytest.mark.parametrize("pressure", [True, False])
def test_the_prediction_is_what_the_estimated_values_leave(model, pressure):
    run = physical(speed_rpm=3000, load_pct=50, manifold_pressure=pressure, unregulated_rail=False)
    loose = {"tau_s_pct": 10, "alpha": 0.1, "c": 0.1}  # so that every run gets a prediction
    results = run.results(estimator={"model": model, "max_std": loose})
    for result in results:
        found = result.checks.compensation
        before, after = (
            size_pct(run.settings, values, found.hold_s)
            for values in (NO_COMPENSATION, values_of(result))
        )
        assert before.rms == pytest.approx(found.uncompensated.rms_pct, rel=0.2)
        assert found.if_exact.rms_pct < found.compensated.rms_pct
        assert 0.25 * found.compensated.rms_pct < after.rms < found.at_most.rms_pct
        assert after.peak < found.at_most.peak_pct
        if model == "full":
            assert found.brake.yield_share == pytest.approx(0.11, abs=0.025)
    # What exact values would leave is itself an estimate, and scatters from bank to bank.
    banks = [result.checks.compensation for result in results]
    exact, doubtful = np.mean([(b.if_exact.rms_pct, b.compensated.rms_pct) for b in banks], axis=0)
    assert exact < 0.7 * doubtful

    # A proof derives the same values and the same prediction from the stored result.
    one_bank = settings_of(engine={"cylinders": 3, "banks": 1})
    (bank,) = make_plan(results[:1], one_bank, OperatingPoint(3000, 50)).banks
    found = results[0].checks.compensation
    assert bank.values == pytest.approx(values_of(results[0]), abs=0.001)
    predicted = STANDARD_STEP_PCT * np.array(bank.predicted(bank.values, found.hold_s))
    assert predicted == pytest.approx(tuple(dict(found.compensated).values()), abs=0.002)


def test_the_steps_are_sized_for_the_doubt_and_for_a_lasting_change_of_lambda():
    plant = plant_at(2000, 60)
    slower = plant.with_manifold(plant.manifold_s + 0.02 * SIGMA_STEP)
    found, drooping = (
        benefit(plant, plant, [slower]),
        plant._replace(effects=Effects(rail_droop=0.1)),
    )
    certain, doubtful, on_rail = (
        BankPlan("", each, 0.05, plant.exact, known).reach(plant.exact, found.hold_s)
        for each, known in ((plant, None), (plant, found), (drooping, None))
    )
    assert certain == pytest.approx(0, abs=1e-6)
    assert doubtful == pytest.approx(found.compensated.peak_pct / STANDARD_STEP_PCT, abs=1e-4)
    assert on_rail == pytest.approx(0.15, abs=0.001)


def test_a_result_that_has_not_converged_predicts_nothing():
    results = simulated(air_s=5, fuel_s=0, bus_period_s=0.01).results()
    assert [(r.status, r.checks.compensation) for r in results] == [("not_converged", None)] * 2


@pytest.mark.parametrize(("point", "stable"), [((2000, 60), True), ((2000, 40), False)])
def test_table_and_report_show_it(point, stable):
    plant = plant_at(*point)
    slower = plant.with_manifold(plant.manifold_s + 0.01 * SIGMA_STEP)
    found = benefit(plant, plant, [slower])
    result = converged(*point, checks=Checks(compensation=found))
    for text in (format_results([result]), render_report([result])):
        for each in (found.uncompensated, found.compensated, found.at_most, found.if_exact):
            assert f"{each.peak_pct:.2f}%" in text
        assert ("unstable" in text) != stable


def test_a_prediction_of_the_first_release_is_not_shown_as_certain():
    results = read_results([STORED]).results
    for text in (format_results(results), render_report(results)):
        assert "takes its parameters as exact" in text


def test_the_tuning_does_not_stop_on_a_plateau():
    settings = settings_of(sim=draw_simple_bench(1) | {"speed_rpm": 4000, "load_pct": 70})
    plant = true_plant(settings)
    assert size_pct(settings, best_compensation(plant), plant.hold_s).rms < 0.14
