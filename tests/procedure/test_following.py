"""The default course: the fuel follows the air, and the full model ends the run."""

import math

import numpy as np
import pytest

from bench.benches import SIMPLE_BENCH
from mixid.pipeline.evaluate import evaluate
from mixid.pipeline.stream import Pipeline
from mixid.procedure.machine import Phase
from mixid.procedure.transients import Lags
from mixid.results.result import Origin
from tests.support.loop import QUICK_BUS, Loop, settings_of
from tests.support.oracle import Oracle, estimate

ONE_BANK = {"cylinders": 4, "banks": 1}
SMALL_TRANSIENTS = {
    "speed_rpm": 4500,
    "tau_s": 0.025,
    "bus_period_s": None,
    "injection_lead_deg": 0,
}
SHORT = {"min_excitation_s": 10, "max_excitation_s": 10}


def informed_loop(sim=(), procedure=(), lead=(), sections=(), **told):
    """Its running estimates are the truth, but for `told`, and never precise enough to end it."""
    settings = settings_of(
        sim=QUICK_BUS | dict(sim), procedure=SHORT | dict(procedure), **dict(sections)
    )
    loop = Loop(settings)
    values = loop.bench.truth(1) | told
    firing_s = 40 / settings.sim.speed_rpm
    effects = loop.bench.effects()
    lead = {"injection_lead_s": effects["injection_lead_s"] + effects["air_age_s"]} | dict(lead)
    estimates = (estimate(bank, {"c": 1}, firing_s, **values) for bank in (1, 2))
    loop.pipeline = Oracle(*(each.model_copy(update=lead) for each in estimates))
    return loop


def assert_gentle(loop, most=0.15):
    """The run goes through, and no cylinder's lambda is further from 1 than with fixed fuel."""
    lambdas = loop.watch_cylinders()
    assert loop.identify().abort_reason is None
    assert 1 - most < min(lambdas) < max(lambdas) < 1 + most


def test_the_ecu_meters_the_fuel_throughout_and_the_trim_restores_the_mixture():
    loop = informed_loop()
    assert_gentle(loop)
    assert {sent.request.fixed_injection_ms for sent in loop.sent} == {None}
    assert np.mean(loop.lambdas) == pytest.approx(1, abs=0.01)
    assert Phase.BOTH in loop.phases


@pytest.mark.parametrize(
    "sim",
    [
        {"speed_rpm": 1500, "load_pct": 20, "tau_s": 0.8},
        {"speed_rpm": 1500, "load_pct": 40, "film_structure": "cylinder"},
        {"speed_rpm": 1500, "load_pct": 20, "tau_s": 0.02},
    ],
    ids=["slow manifold", "film per cylinder", "slow film"],
)
def test_an_air_step_through_the_uncompensated_film_stays_within_the_budget(sim):
    assert_gentle(informed_loop(sim, {"air_amplitude_pct": 20}))


def test_the_air_swings_beyond_the_lambda_budget_where_its_transient_is_small():
    loop = informed_loop(SMALL_TRANSIENTS, {"air_amplitude_pct": 15})
    assert_gentle(loop)
    assert max(loop.flow_changes_pct) > 13


def test_a_wrong_estimate_does_not_let_lambda_run_away():
    loop = informed_loop({"speed_rpm": 1500, "tau_s": 0.6}, {"air_amplitude_pct": 20}, tau_s=0.07)
    assert_gentle(loop, most=0.2)


@pytest.mark.parametrize("told_s", [0.04, 0.07, 0.12])
def test_nor_does_it_with_the_long_air_bits_of_the_default_swing(told_s):
    assert_gentle(informed_loop({"speed_rpm": 1500, "tau_s": 0.6}, tau_s=told_s), most=0.2)


def test_an_ecu_that_is_slow_to_follow_the_air_gets_a_smaller_swing():
    loop = informed_loop(SMALL_TRANSIENTS, {"air_amplitude_pct": 15})
    steady_ms = loop.bench._measured_air_ms(0.0)
    loop.bench._measured_air_ms = lambda _now_s: steady_ms
    assert_gentle(loop, most=0.2)
    assert max(loop.flow_changes_pct[-200:]) < 10


def test_the_peak_of_a_transient():
    assert Lags(0.2, 0.1).peak == pytest.approx(1, abs=0.01)
    assert Lags(0.2, 0.1, 0.0).peak == pytest.approx(0.25, abs=0.005)
    assert Lags(0.1, 0.1, 0.2).peak == pytest.approx(0.2, abs=0.005)


def ends_after_s(stds, estimator=(), doubts_pct=(None, None), **procedure):
    procedure = {"max_excitation_s": 22} | procedure
    settings = settings_of(procedure=procedure, estimator=dict(estimator), sim=QUICK_BUS)
    banks = zip((estimate(1), estimate(2, stds)), doubts_pct, strict=True)
    estimates = (each.model_copy(update={"compensation_doubt_pct": pct}) for each, pct in banks)
    loop = Loop(settings, Oracle(*estimates), tick_s=0.05)
    assert loop.identify().abort_reason is None
    return round(loop.excitation_s)


def test_a_run_ends_at_its_targets_or_later_once_it_is_safely_determined():
    assert ends_after_s({"c": 0.024, "tau_s": 0.0049}) == 14
    assert ends_after_s({"c": 0.033, "tau_s": 0.0084}) == 20
    assert ends_after_s({"c": 0.035}) == 22


@pytest.mark.parametrize(
    ("c_std", "doubts_pct", "stated", "expected_s"),
    [
        (0.033, (0.1, 0.1), {}, 8),
        (0.033, (0.1, 0.11), {}, 20),
        (0.033, (0.1, None), {}, 20),
        (0.024, (0.1, 0.11), {}, 14),
        (0.035, (0.0, 0.0), {}, 22),
        (0.033, (0.0, 0.0), {"min_excitation_s": 14}, 14),
        (0.033, (0.0, 0.0), {"c_std": 0.025}, 22),
        (0.024, (0.0, 0.0), {"adaptive": False}, 22),
    ],
)
def test_it_ends_sooner_once_the_compensation_has_little_doubt(
    c_std, doubts_pct, stated, expected_s
):
    assert ends_after_s({"c": c_std}, (), doubts_pct, **stated) == expected_s


def test_a_target_or_a_limit_that_the_user_wrote_holds():
    assert ends_after_s({"c": 0.03}, c_std=0.025) == 22
    assert ends_after_s({"c": 0.02}, {"max_std": {"c": 0.02}}) == 22


def test_the_fuel_stage_of_the_full_model_waits_for_tau_s_too():
    assert ends_after_s({"tau_s": 0.02}, sequence="air-then-fuel", max_excitation_s=12) == 12


def test_auto_gives_way_to_a_shorter_longest_run_and_a_number_does_not():
    assert settings_of(procedure={"max_excitation_s": 10}).procedure.min_excitation_s == 10
    with pytest.raises(ValueError, match="min_excitation_s"):
        settings_of(procedure={"max_excitation_s": 10, "min_excitation_s": 14})


def test_a_small_direct_share_behind_a_slow_sensor_is_not_taken_for_a_longer_dead_time():
    """The run is also told from a proof, in which the fuel follows the air too."""
    # With no mixing, the basic engine's dead time is a pure one, which no short lag blurs.
    sim = SIMPLE_BENCH | {"speed_rpm": 4000, "load_pct": 40, "film_structure": "cylinder"}
    loop = informed_loop(
        sim | {"sensor_time_constant_s": 0.079, "mixing_s": 0, "bus_period_s": None}
    )
    pipeline = Pipeline(loop.settings)
    loop.pipeline.feed = pipeline.feed
    assert loop.identify().abort_reason is None
    (run,) = loop.runs
    for result in evaluate(run, loop.settings, Origin("simulated", "run")):
        truth = loop.bench.truth(result.bank)
        assert result.parameters.t_d.value == pytest.approx(truth["t_d"], abs=0.002)
        assert result.parameters.c.value == pytest.approx(truth["c"], abs=0.04)


def test_a_first_run_on_a_new_bench_converges_under_honest_error_bars():
    settings = settings_of(engine=ONE_BANK)
    loop = Loop(settings, Pipeline(settings))
    assert_gentle(loop)
    (result,) = evaluate(loop.runs[0], settings, Origin("simulated", "run"))
    assert result.status == "converged", result.reason
    truth = loop.bench.truth(1)
    slow_s = -result.sample_time_s / math.log(truth["alpha"])
    truth["tau_s"] -= settings.sim.film_load_exponent * truth["a"] * slow_s
    # The first of the lags behind the pure delay may count as part of it.
    slack_s = loop.bench.effects()["t_d_slack_s"]
    truth["t_d"] += np.clip(result.parameters.t_d.value - truth["t_d"], 0, slack_s)
    for name in ("tau_s", "t_d", "alpha", "c"):
        found = getattr(result.parameters, name)
        assert abs(found.value - truth[name]) < 3 * found.std, name


@pytest.mark.parametrize(("c_std", "is_quick"), [(0.021, True), (0.019, False)])
def test_the_fuels_bits_are_long_again_once_c_and_the_dead_time_are_sharp(c_std, is_quick):
    loop = informed_loop()
    stds, truth = {"c": c_std, "t_d": 0.001}, loop.bench.truth(1)
    loop.pipeline = Oracle(*(estimate(bank, stds, 0.02, **truth) for bank in (1, 2)))
    loop.identify()
    trims = np.array(
        [sent.request.injection_trim_pct for sent in loop.sent if sent.request.override]
    )
    turns = np.count_nonzero(np.diff(np.sign(trims[-450:-50] - np.median(trims))))
    assert (turns > 70) == is_quick, turns
