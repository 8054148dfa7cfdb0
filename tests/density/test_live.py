"""The procedure and the proof on engines with no HFM, in a closed loop."""

import dataclasses

import numpy as np
import pytest

from bench.scoring import errors
from mixid.pipeline.evaluate import evaluate
from mixid.pipeline.stream import Pipeline
from mixid.procedure.machine import Phase
from mixid.results.result import Origin
from mixid.signals import Series, Signal
from mixid.simulator.faults import Fault, Mishap
from tests.support.density import FOUR, density_result, density_settings
from tests.support.loop import QUICK_BUS, Loop, NoTimeout, settings_of
from tests.support.proof import prove
from tests.support.runs import without

SLOW_MANIFOLD = {"speed_rpm": 1500, "load_pct": 20}
SHORT = {"max_excitation_s": 12}


def loop_of(sim=(), rewire=None, **sections):
    settings = settings_of(engine=FOUR, sim=QUICK_BUS | dict(sim), **sections)
    return Loop(settings, rewire=rewire)


def started(loop, phase=None):
    loop.run_for(0.2)
    assert loop.start() is None
    loop.run_until(lambda: loop.procedure.phase is (phase or Phase.BOTH))
    return loop


@pytest.mark.parametrize("sim", [SLOW_MANIFOLD, {"speed_rpm": 4500, "load_pct": 60}])
def test_a_run_converges_within_lambdas_budget(sim):
    settings = density_settings(**sim)
    loop = Loop(settings, Pipeline(settings))
    fired = loop.watch_cylinders()
    assert loop.identify().abort_reason is None
    assert min(fired) > 0.85 and max(fired) < 1.15
    assert 7 < max(map(abs, loop.flow_changes_pct)) < 13
    (result,) = evaluate(loop.runs[-1], settings, Origin("bench", "run"))
    assert result.status == "converged", result.reason
    assert errors(result, loop.bench.truth(1))["film"] < 8
    assert sim is not SLOW_MANIFOLD or loop.excitation_s < 30  # no target waits for tau_s


def test_a_ramp_through_a_deadband_waits_for_a_slow_manifold():
    loop = loop_of(SLOW_MANIFOLD | {"pedal_deadband_pct": 1}, procedure={"max_excitation_s": 18})
    assert loop.identify().abort_reason is None
    assert 5 < max(map(abs, loop.flow_changes_pct)) < 15


@pytest.mark.parametrize(
    ("kind", "procedure"), [(NoTimeout, SHORT), (None, SHORT | {"fuel": "fixed"})]
)
def test_the_other_ways_of_fuelling_see_no_enrichment_in_a_swinging_pressure(kind, procedure):
    sim = QUICK_BUS | {"load_pct": 25, "pressure_offset_kpa": 10}
    loop = Loop(settings_of(*filter(None, [kind]), engine=FOUR, sim=sim, procedure=procedure))
    fired = loop.watch_cylinders()
    assert loop.identify().abort_reason is None
    assert min(fired) > 0.8 and max(fired) < 1.2


@pytest.mark.parametrize(
    ("mishap", "words", "within_s"),
    [
        (Mishap(air_jump_pct=150), "manifold pressure jumped from 5", 0.15),
        (Mishap(air_jump_pct=-70), "manifold pressure jumped from 5", 0.25),
        (Mishap(fuel_loss_pct=20), "lean", 2),
        (Fault.PRESSURE_STALE, "manifold_pressure signal is stale", 0.35),
        (Fault.PRESSURE_FROZEN, "manifold pressure is frozen", 4),
    ],
)
def test_the_abort_rules_watch_the_pressure(mishap, words, within_s):
    loop = started(loop_of())
    loop.run_for(1)
    (loop.bench.inject if isinstance(mishap, Fault) else loop.bench.suffer)(mishap)
    loop.run_until(lambda: not loop.bench.overridden, within_s)
    assert words in loop.finish().abort_reason


def test_an_air_flow_that_begins_in_mid_run_ends_it():
    has_hfm = []

    def rewire(batch):
        flow = {Signal.AIR_FLOW_KG_H: Series(np.array([batch.end_s]), np.array([90.0]))}
        return dataclasses.replace(batch, series=batch.series | flow) if has_hfm else batch

    loop = started(loop_of(rewire=rewire), Phase.AIR)
    has_hfm.append(True)
    assert "began in mid-run" in loop.finish().abort_reason


def refusal_with(without_signals, **sections):
    """On an engine that has both sensors."""

    def rewire(batch):
        return dataclasses.replace(batch, series=without(batch.series, without_signals))

    sim = QUICK_BUS | {"manifold_pressure": True}
    loop = Loop(settings_of(sim=sim, **sections), rewire=rewire)
    loop.run_for(2.5)
    return loop.start(), loop


def test_a_run_starts_on_the_pressure_unless_the_settings_need_an_air_flow():
    no_hfm = [Signal.AIR_FLOW_KG_H]
    assert "No air_flow" in refusal_with(no_hfm, engine={"air_input": "hfm"})[0]
    assert "default estimator" in refusal_with(no_hfm, estimator={"model": "basic"})[0]
    refusal, loop = refusal_with([*no_hfm, Signal.LOAD_PCT], procedure=SHORT)
    assert refusal is None
    assert loop.procedure.operating_point.load_pct == pytest.approx(55.7, abs=1)
    fired = loop.watch_cylinders()  # this ECU's fuel leads the pressure
    assert loop.finish().abort_reason is None
    assert min(fired) > 0.84 and max(fired) < 1.16


@pytest.mark.parametrize("per_cycle", [1, 2])
def test_a_proof_does_better_and_as_predicted(per_cycle):
    sim = {"load_pct": 30, "injectors_together": 1}
    result, _ = density_result(per_cycle, **sim)
    loop = Loop(density_settings({"injections_per_cycle": per_cycle}, **sim | QUICK_BUS))
    loop.run_for(0.2)
    proof = prove(loop, [result])
    assert proof.status == "better", proof.reason
    (bank,) = proof.banks
    assert bank.old.measured.rms_pct == pytest.approx(bank.old.predicted.rms_pct, rel=0.35)
    assert bank.new.measured.rms_pct < bank.new.predicted.rms_pct + 2 * bank.new.noise_pct
