"""The other shapes of excitation and the warm-up, each through to its result."""

import numpy as np
import pytest

from mixid.calibration.sites import sites_of
from mixid.maps.selection import select
from mixid.pipeline.evaluate import evaluate
from mixid.pipeline.stream import Pipeline
from mixid.procedure.machine import Phase
from mixid.results.result import Origin
from mixid.simulator.bench import VirtualBench
from mixid.simulator.engine_map import dynamics_at
from mixid.simulator.faults import Fault
from tests.support.loop import QUICK_BUS, TICK_S, Loop, settings_of
from tests.support.runs import SHORT_COURSE, assert_close_to

ONE_BANK = {"cylinders": 4, "banks": 1}
WARMING = {"coolant_c": 20, "warming_k_s": 0.6, "model": "basic", **QUICK_BUS}
BASIC = {"model": "basic"}
"""These tests pin the basic model's figures, and its runs are short."""


def identified(settings, tick_s=0.04):
    loop = Loop(settings, Pipeline(settings), tick_s=tick_s)
    assert loop.identify().abort_reason is None
    (run,) = loop.runs
    return loop, evaluate(run, settings, Origin("simulated", "run"))


@pytest.mark.parametrize(("waveform", "speed_rpm"), [("chirp", 4000), ("steps", 1500)])
def test_a_waveform_finds_the_parameters(waveform, speed_rpm):
    settings = settings_of(
        procedure=SHORT_COURSE | {"waveform": waveform, "fuel": "fixed"},
        sim=BASIC | {"speed_rpm": speed_rpm},
        estimator=BASIC,
    )
    loop, results = identified(settings, TICK_S)
    for result in results:
        assert_close_to(result, loop.bench.truth(result.bank))
    trims = np.array([sent.request.injection_trim_pct for sent in loop.sent])
    changes_per_s = 100 * np.mean(np.diff(np.sign(trims[trims != 0])) != 0)
    at_full_swing = np.mean(abs(trims[trims != 0]) > 0.55 * abs(trims).max())
    assert (at_full_swing < 0.8) if waveform == "chirp" else (changes_per_s < 6)


@pytest.mark.parametrize("waveform", ["chirp", "steps"])
@pytest.mark.parametrize(
    ("fault", "cause"),
    [
        (Fault.PEDAL_NOT_APPLIED, "pedal"),
        (Fault.TRIM_NOT_APPLIED, "trim"),
        (Fault.LAMBDA_FROZEN, "frozen"),
    ],
)
@pytest.mark.parametrize("fuel", ["follow", "fixed"])
def test_the_abort_rules_see_through_every_waveform(waveform, fault, cause, fuel):
    settings = settings_of(procedure={"waveform": waveform, "fuel": fuel}, sim=QUICK_BUS)
    loop = Loop(settings, tick_s=0.02)
    loop.bench.inject(fault)
    assert cause in loop.identify().abort_reason
    assert not loop.bench.overridden


@pytest.mark.parametrize("fuel", ["follow", "fixed"])
def test_a_warm_up_gives_the_film_and_the_oil_share_over_temperature(fuel):
    sections = {"estimator": BASIC, "procedure": {"fuel": fuel}, "warm_up": {"enabled": True}}
    settings = settings_of(engine=ONE_BANK, sim=WARMING, **sections)
    loop, (result,) = identified(settings)
    assert_close_to(result, loop.bench.truth(1))
    assert 0.85 < min(loop.lambdas) < max(loop.lambdas) < 1.15
    found = result.checks.warm_up
    assert len(found.coolant_c) >= 7
    assert found.coolant_c[0] < 30 < 80 < found.coolant_c[-1]
    for i, coolant_c in enumerate(found.coolant_c):
        truth = VirtualBench(settings_of(engine=ONE_BANK, sim={"coolant_c": coolant_c})).truth(1)
        truth["oil_share"] = dynamics_at(2000, 50).film.at(coolant_c).oil_share
        for name, tolerance in (("alpha", 0.04), ("c", 0.05), ("oil_share", 0.006)):
            assert found.curves[name].value[i] == pytest.approx(truth[name], abs=tolerance), name
    assert found.curves["alpha"].value[0] - found.curves["alpha"].value[-1] > 0.1
    assert found.curves["oil_share"].value[0] > 0.06


def test_a_warm_up_that_ends_cold_has_curves_but_is_no_warm_result():
    limits, on = {"max_run_s": 35}, {"enabled": True}
    sections = {"estimator": BASIC, "limits": limits, "warm_up": on}
    _, (result,) = identified(settings_of(engine=ONE_BANK, sim=WARMING, **sections))
    assert result.status == "not_converged"
    assert "before the engine was warm" in result.reason
    assert len(result.checks.warm_up.coolant_c) == 2
    assert result.conditions.coolant_c == result.checks.warm_up.coolant_c[-1]
    assert [site.coolant_c for site in sites_of(select([result]).usable)] == (
        result.checks.warm_up.coolant_c
    )


@pytest.mark.parametrize(("enabled", "coolant_c"), [(False, 20), (True, 0)])
def test_a_cold_start_is_opt_in_and_has_a_limit_of_its_own(enabled, coolant_c):
    loop = Loop(settings_of(sim={"coolant_c": coolant_c}, warm_up={"enabled": enabled}))
    loop.run_for(0.2)
    assert "cold" in loop.start()
    assert loop.procedure.phase is Phase.IDLE


def test_settings_that_contradict_a_warm_up_are_refused():
    with pytest.raises(ValueError, match=r"procedure\.sequence"):
        settings_of(warm_up={"enabled": True}, procedure={"sequence": "air-then-fuel"})
    with pytest.raises(ValueError, match="end_c"):
        settings_of(warm_up={"enabled": True, "end_c": 50})
